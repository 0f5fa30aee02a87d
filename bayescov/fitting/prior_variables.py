"""A parameter space's priors, as variables of the open PyMC model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from bayescov.base.parameter_blocks import Block
from bayescov.errors import SpecificationError, listing
from bayescov.priors.assignment import Piece
from bayescov.priors.symbolic import pymc_arguments
from bayescov.specification.space import ParameterSpace


def declare_parameters(
    space: ParameterSpace, prefix: str = "", supplied: Mapping[str, TensorVariable] | None = None
) -> tuple[TensorVariable, TensorVariable]:
    """Declare each block that is not supplied, and return β and θ as vectors.

    ``prefix`` starts the name of every variable and dimension. A supplied tensor has its block's shape.
    """
    supplied = supplied or {}
    beta, *theta = (
        supplied[block.name].ravel() if block.name in supplied else _block_variable(space, block, prefix)
        for block in space.blocks
    )
    return beta, pt.concatenate(theta)


def add_dimensions(axes: Mapping[str, list[str]], prefix: str = "") -> tuple[str, ...]:
    """Give the open model these dimensions, unless it has them, and return their names."""
    model = pm.modelcontext(None)
    for axis, labels in axes.items():
        name = prefix + axis
        if name not in model.coords:
            model.add_coord(name, labels)
        elif (given := model.coords[name]) is None or [str(label) for label in given] != labels:
            raise SpecificationError(
                f"The PyMC model has a dimension {name!r} whose labels are not {listing(labels)}. "
                "Rename it, or give RepeatedNormal a prefix=."
            )
    return tuple(prefix + axis for axis in axes)


def _block_variable(space: ParameterSpace, block: Block, prefix: str) -> Any:
    """Register a block under its name, and return it as a vector."""
    pieces = space.prior.by_block[block.name]
    if not pieces:
        return pt.zeros(0)
    name = prefix + block.name
    dims = add_dimensions(block.axes, prefix) or None
    if len(pieces) == 1 and not (pieces[0].prior.multivariate and len(block.shape) != 1):
        return _variable(space, name, pieces[0], block.shape, dims=dims).ravel()
    parts = [_variable(space, f"{name}_{k + 1}", piece, piece.index.shape) for k, piece in enumerate(pieces)]
    joined = pt.concatenate(parts)[np.argsort(np.concatenate([piece.index for piece in pieces]))]
    return pm.Deterministic(name, joined.reshape(block.shape), dims=dims).ravel()


def _variable(space: ParameterSpace, name: str, piece: Piece, shape: tuple[int, ...], **options: Any) -> Any:
    prior, bounds = piece.prior, space.prior.bounds
    if prior.multivariate:
        return getattr(pm, prior.name)(name, **prior.arguments, **options)
    options["shape"] = shape
    lower, upper = bounds.lower[piece.index].reshape(shape), bounds.upper[piece.index].reshape(shape)
    limits = {key: end if np.isfinite(end).any() else None for key, end in (("lower", lower), ("upper", upper))}
    start = space.coordinates.values(np.zeros(space.size))[piece.index].reshape(shape)
    if prior.is_flat or prior.name == "Uniform":
        if np.isfinite(upper - lower).all():
            return pm.Uniform(name, lower, upper, **options)
        return _flat(name, start, lower, upper, **options)
    arguments = {key: value.reshape(shape + prior.table_shape) for key, value in prior.arguments.items()}
    arguments = pymc_arguments(prior.name, arguments)
    if prior.name in ("Normal", "TruncatedNormal") and any(end is not None for end in limits.values()):
        return pm.TruncatedNormal(name, arguments.pop("mu", 0), **{**arguments, **limits}, **options)
    if np.all(lower.ravel() == prior.support[0]) and np.all(upper.ravel() == prior.support[1]):
        return getattr(pm, prior.name)(name, **arguments, **options)
    return _truncated(name, getattr(pm, prior.name).dist(**arguments), lower, upper, start, **options)


def _truncated(name: str, whole: Any, lower: NDArray, upper: NDArray, start: NDArray, **options: Any) -> Any:
    """``pm.Truncated``. Where PyMC has no log CDF, the density lacks its normalising constant."""
    try:
        pm.logcdf(whole, start)
    except NotImplementedError:
        return pm.CustomDist(
            name,
            start,
            dist=lambda start, size: pm.Truncated.dist(whole, lower=lower, upper=upper, size=size),
            logp=lambda value, start: pt.switch((lower <= value) & (value <= upper), pm.logp(whole, value), -np.inf),
            support_point=lambda variable, size, start: start,
            default_transform=_interval(lower, upper),
            class_name="Truncated",
            **options,
        )
    return pm.Truncated(name, whole, lower=lower, upper=upper, **options)


def _interval(lower: NDArray, upper: NDArray) -> Any:
    ends = tuple(pt.as_tensor(end) if np.isfinite(end).any() else None for end in (lower, upper))
    return pm.distributions.transforms.Interval(bounds_fn=lambda *_: ends)


def _flat(name: str, start: NDArray, lower: NDArray, upper: NDArray, **options: Any) -> Any:
    """``pm.Flat``, but starting at the data's scale: ``initval`` would break ``pm.compute_log_likelihood``."""
    if np.isfinite([lower, upper]).any():
        options["default_transform"] = _interval(lower, upper)
    return pm.CustomDist(
        name,
        start,
        logp=lambda value, start: pt.zeros_like(value),
        support_point=lambda variable, size, start: start,
        class_name="Flat",
        **options,
    )
