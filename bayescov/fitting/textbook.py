"""The textbook PyMC model: priors on β and θ, Σ⁻¹ = T'D⁻¹T in the graph, and a multivariate normal."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray

from bayescov.base.parameter_blocks import Block
from bayescov.errors import SizeError
from bayescov.fitting.distribution import PrecisionNormal
from bayescov.priors.assignment import Piece
from bayescov.priors.symbolic import pymc_arguments
from bayescov.specification.problem import Problem
from bayescov.structures.forms import transpose

MAX_ENTRIES = 200_000_000


def build_model(problem: Problem) -> Any:
    """The model, with the measurements as ``y`` of dimensions (subject, occasion)."""
    panel, grid, patterns = problem.design.panel, problem.design.covariance.grid, problem.design.covariance.patterns
    m, n = len(panel.subjects), grid.longest
    common = len(patterns.counts) == 1 and patterns.lengths[0] == n
    if (entries := m * n * (problem.design.p + (1 if common else n))) > MAX_ENTRIES:
        raise SizeError(
            f"The textbook model would hold {entries:,} numbers, and the limit is {MAX_ENTRIES:,}. "
            "Use sample() or optimize(), which collapse the data."
        )
    cells = panel.subject, grid.position[patterns.rows_of(patterns.of_subject)]
    y, present, design = np.zeros((m, n)), np.zeros((m, n), dtype=bool), np.zeros((m, n, problem.design.p))
    y[cells], present[cells], design[cells] = problem.design.mean.observed, True, problem.design.matrix()

    offset = np.zeros((m, n))
    offset[cells] = problem.design.mean.offsets
    coords = {"subject": [str(label) for label in panel.subjects], "occasion": list(grid.schedule.labels)}
    coords |= {name: labels for block in problem.space.blocks if block.labels for name, labels in block.axes.items()}
    with pm.Model(coords=coords, model=None) as model:
        beta, *theta = (_block_variable(problem, block) for block in problem.space.blocks)
        mean = (design.reshape(m * n, problem.design.p) @ beta).reshape((m, n)) + offset if problem.design.p else offset
        attended = present[np.unique(patterns.of_subject, return_index=True)[1]]
        precision = _precisions(problem, pt.concatenate(theta), attended)
        if common:
            # The method serves only to draw, and a Cholesky factor fails at a prior's explosive values of φ.
            tau = _invertible(precision[0], n)
            pm.MvNormal("y", mu=mean, tau=tau, method="svd", observed=y, dims=("subject", "occasion"))
        else:
            tau = precision[patterns.of_subject]
            PrecisionNormal("y", mean, tau, present, observed=y, dims=("subject", "occasion"))
    return model


def _precisions(problem: Problem, theta: Any, attended: NDArray) -> Any:
    """Each visit pattern's Σ⁻¹, (patterns, n, n). Rows of missed visits are arbitrary."""
    bound, grid, patterns = problem.bound, problem.design.covariance.grid, problem.design.covariance.patterns
    series, identity = np.arange(len(grid.lengths)), np.eye(grid.longest)
    if bound.regresses_measurements:
        # After a dropout, the leading rows of T and D still factor the leading block of Σ.
        phi, log_variance = bound.parts(theta, pt)[0].arrange(*grid.triangles(series, grid.longest), pt)
        unit = (identity - phi)[patterns.series]
        return transpose(unit) @ (unit * (pt.exp(-log_variance)[patterns.series] * attended)[..., None])
    # A gap needs the sub-matrix of Σ, which is not that of T or of the precision.
    seen = attended[:, :, None] & attended[:, None, :]
    covariance = bound.matrices(theta, series, pt)[patterns.series] * seen + identity * ~attended[:, None]
    return pt.linalg.inv(_invertible(covariance, grid.longest))


def _invertible(matrices: Any, size: int) -> Any:
    """Raise the diagonal by a few units in the last place, so that a prior's explosive draw is not exactly singular."""
    return matrices * (1 + 16 * np.finfo(float).eps * np.eye(size))


def _block_variable(problem: Problem, block: Block) -> Any:
    """Register a block under its name, and return it as a vector."""
    pieces, dims = problem.space.prior.by_block[block.name], tuple(block.axes) or None
    if not pieces:
        return pt.zeros(0)
    if len(pieces) == 1 and not (pieces[0].prior.multivariate and len(block.shape) != 1):
        return _variable(problem, block.name, pieces[0], block.shape, dims=dims).ravel()
    parts = [_variable(problem, f"{block.name}_{k + 1}", piece, piece.index.shape) for k, piece in enumerate(pieces)]
    joined = pt.concatenate(parts)[np.argsort(np.concatenate([piece.index for piece in pieces]))]
    return pm.Deterministic(block.name, joined.reshape(block.shape), dims=dims).ravel()


def _variable(problem: Problem, name: str, piece: Piece, shape: tuple[int, ...], **options: Any) -> Any:
    prior, bounds = piece.prior, problem.space.prior.bounds
    if prior.multivariate:
        return getattr(pm, prior.name)(name, **prior.arguments, **options)
    options["shape"] = shape
    lower, upper = bounds.lower[piece.index].reshape(shape), bounds.upper[piece.index].reshape(shape)
    limits = {key: end if np.isfinite(end).any() else None for key, end in (("lower", lower), ("upper", upper))}
    if prior.is_flat or prior.name == "Uniform":
        if np.isfinite(upper - lower).all():
            return pm.Uniform(name, lower, upper, **options)
        start = problem.space.coordinates.values(np.zeros(problem.space.size))[piece.index].reshape(shape)
        return _flat(name, start, limits, **options)
    arguments = {key: value.reshape(shape + prior.table_shape) for key, value in prior.arguments.items()}
    arguments = pymc_arguments(prior.name, arguments)
    if prior.name in ("Normal", "TruncatedNormal") and any(end is not None for end in limits.values()):
        return pm.TruncatedNormal(name, arguments.pop("mu", 0), **{**arguments, **limits}, **options)
    if np.all(lower.ravel() == prior.support[0]) and np.all(upper.ravel() == prior.support[1]):
        return getattr(pm, prior.name)(name, **arguments, **options)
    return pm.Truncated(name, getattr(pm, prior.name).dist(**arguments), lower=lower, upper=upper, **options)


def _flat(name: str, start: NDArray, limits: dict[str, Any], **options: Any) -> Any:
    """``pm.Flat``, but starting at the data's scale: ``initval`` would break ``pm.compute_log_likelihood``."""
    if any(end is not None for end in limits.values()):
        ends = tuple(None if end is None else pt.as_tensor(end) for end in limits.values())
        options["default_transform"] = pm.distributions.transforms.Interval(bounds_fn=lambda *_: ends)
    return pm.CustomDist(
        name,
        start,
        logp=lambda value, start: pt.zeros_like(value),
        support_point=lambda variable, size, start: start,
        class_name="Flat",
        **options,
    )
