"""A parameter space's priors, as variables of the open PyMC model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from bayescov.base.parameter_blocks import Block
from bayescov.errors import SpecificationError, listing
from bayescov.fitting.pymc.known_normal import known_normal
from bayescov.priors.links import NestedPrior
from bayescov.priors.normalising import LOCATION_AND_SCALE
from bayescov.priors.pieces import Piece
from bayescov.priors.prior import Prior
from bayescov.priors.symbolic import pymc_arguments
from bayescov.specification.space import ParameterSpace

# From places in one block of the flat vector to their values.
Entries = Callable[[NDArray], TensorVariable]


def declare_parameters(
    space: ParameterSpace, prefix: str = "", supplied: Mapping[str, TensorVariable] | None = None, rising: str = ""
) -> tuple[TensorVariable, TensorVariable]:
    """Declare each block that is not supplied, and return β and θ as vectors.

    ``prefix`` starts the name of every variable and dimension. A supplied tensor has its block's shape.
    ``rising`` names a block whose entries must rise.
    """
    vectors = {name: tensor.ravel() for name, tensor in (supplied or {}).items()}

    def vector(block: Block) -> TensorVariable:
        if block.name not in vectors:
            vectors[block.name] = _block_variable(space, block, prefix, entries, block.name == rising)
        return vectors[block.name]

    def entries(places: NDArray) -> TensorVariable:
        block = next(block for block in space.blocks if block.holds(places[0]))
        return vector(block)[places - block.place.start]

    beta, *theta = map(vector, space.blocks)
    return beta, pt.concatenate(theta) if theta else pt.zeros(0)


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


def _block_variable(space: ParameterSpace, block: Block, prefix: str, entries: Entries, must_rise: bool) -> Any:
    """Register a block under its name, and return it as a vector."""
    links = [link for link in space.prior.links if block.holds(link.index[0])]
    priors: list[Piece | NestedPrior] = [*space.prior.by_block[block.name], *links]
    if not priors:
        return pt.zeros(0)

    def declare(name: str, prior: Piece | NestedPrior, shape: tuple[int, ...], **options: Any) -> Any:
        if isinstance(prior, NestedPrior):
            return _linked_variable(name, prior, entries, shape, **options)
        return _variable(space, name, prior, shape, **options)

    name = prefix + block.name
    dims = add_dimensions(block.axes, prefix) or None
    is_multivariate = isinstance(priors[0], Piece) and priors[0].prior.multivariate
    if len(priors) == 1 and isinstance(priors[0], Piece) and (by_group := _by_group(priors[0].prior, block.shape)):
        return known_normal(name, **by_group, dims=dims).ravel()
    if must_rise and len(priors) == 1 and isinstance(priors[0], Piece) and block.shape > (1,):
        start = space.coordinates.values(np.zeros(space.size))[block.place]
        rising = {"default_transform": pm.distributions.transforms.ordered, "initval": start}
        return declare(name, priors[0], block.shape, dims=dims, **rising)
    if len(priors) == 1 and not (is_multivariate and len(block.shape) != 1):
        return declare(name, priors[0], block.shape, dims=dims).ravel()
    parts = [declare(f"{name}_{k + 1}", prior, prior.index.shape) for k, prior in enumerate(priors)]
    joined = pt.concatenate(parts)[np.argsort(np.concatenate([prior.index for prior in priors]))]
    return pm.Deterministic(name, joined.reshape(block.shape), dims=dims).ravel()


def _by_group(prior: Prior, shape: tuple[int, ...]) -> dict[str, NDArray] | None:
    """A correlated normal's arguments for a shape (groups, terms), if the groups are alike and independent."""
    if not prior.is_correlated_normal or len(shape) != 2:
        return None
    root = prior.arguments["chol"][: shape[1], : shape[1]]
    is_repeated = np.array_equal(prior.arguments["chol"], np.kron(np.eye(shape[0]), root))
    return {"mu": prior.arguments["mu"].reshape(shape), "chol": root} if is_repeated else None


def _linked_variable(name: str, link: NestedPrior, entries: Entries, shape: tuple[int, ...], **options: Any) -> Any:
    """One level of a hierarchy: non-centred, through ``<name>_offset``, where it has a location and no limits."""
    given = link.arguments({key: entries(places) for key, places in link.parents.items()})
    arguments = {key: value.reshape(shape) for key, value in given.items() if key not in ("lower", "upper")}
    family = "Normal" if link.family == "TruncatedNormal" else link.family
    if link.is_truncated:
        ends = {"lower": link.lower, "upper": link.upper}
        limits = {key: end.reshape(shape) if np.isfinite(end).any() else None for key, end in ends.items()}
        if family == "Normal":
            return pm.TruncatedNormal(name, **arguments, **limits, shape=shape, **options)
        return pm.Truncated(name, getattr(pm, family).dist(**arguments), **limits, shape=shape, **options)
    if family not in LOCATION_AND_SCALE or family.startswith("Half"):
        return getattr(pm, family)(name, **arguments, shape=shape, **options)
    location, scale = LOCATION_AND_SCALE[family]
    standard = getattr(pm, "Normal" if family == "LogNormal" else family)
    offset = standard(f"{name}_offset", **{**arguments, location: 0.0, scale: 1.0}, shape=shape, **options)
    value = arguments[location] + arguments[scale] * offset
    return pm.Deterministic(name, pt.exp(value) if family == "LogNormal" else value, **options)


def _variable(space: ParameterSpace, name: str, piece: Piece, shape: tuple[int, ...], **options: Any) -> Any:
    prior, bounds = piece.prior, space.prior.bounds
    if prior.is_correlated_normal:
        return known_normal(name, prior.arguments["mu"], prior.arguments["chol"], **options)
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
