"""The textbook PyMC model: priors on β and θ, Σ⁻¹ = T'D⁻¹T in the graph, and a multivariate normal."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray

from bayescov.errors import SizeError
from bayescov.fitting.distribution import PrecisionNormal
from bayescov.fitting.prior_variables import declare_parameters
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
    with pm.Model(coords=coords, model=None) as model:
        beta, theta = declare_parameters(problem.space)
        mean = (design.reshape(m * n, problem.design.p) @ beta).reshape((m, n)) + offset if problem.design.p else offset
        attended = present[np.unique(patterns.of_subject, return_index=True)[1]]
        precision = _precisions(problem, theta, attended)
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
