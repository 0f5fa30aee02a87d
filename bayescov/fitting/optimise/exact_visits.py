"""Blame a visit that the mean reproduces exactly, when it is what spoiled a fit."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from bayescov.fitting.optimise.scoring import Point
from bayescov.likelihood.exact import refuse_exact_visits
from bayescov.specification.problem import Problem

# A variance below this share of the residual variance may be on its way to zero.
SUSPECT_VARIANCE = 1e-5
MAX_ENTRIES = 10_000_000


def refuse_vanishing_visits(problem: Problem, theta: NDArray, point: Point, failed: bool) -> None:
    """Raise if the mean reproduces a visit exactly, and that explains why a fit stopped where it did.

    It does if each visit has its own variance, as the likelihood is then unbounded, or if a marginal variance
    was vanishing. Other faults, such as a correlation near one, shrink only the innovation variances.
    """
    if not failed and point.least_variance >= SUSPECT_VARIANCE:
        return
    grid = problem.design.covariance.grid
    # Σ itself is too large to form for a very long series, where the innovations must serve.
    at_once = MAX_ENTRIES // grid.longest**2
    least = _least_marginal_variance(problem, theta, at_once) if at_once else point.least_variance
    if least < SUSPECT_VARIANCE or getattr(problem.bound.structure, "per_occasion_variances", False):
        refuse_exact_visits(problem.likelihood)


@np.errstate(all="ignore")
def _least_marginal_variance(problem: Problem, theta: NDArray, at_once: int) -> float:
    """As a share of the residual variance, over at most ``at_once`` series."""
    lengths = problem.design.covariance.grid.lengths
    series = np.arange(0, len(lengths), -(-len(lengths) // at_once))
    try:
        variances = problem.bound.matrices(theta, series).diagonal(axis1=-2, axis2=-1)
    except np.linalg.LinAlgError:
        return np.inf
    present = np.arange(variances.shape[-1]) < lengths[series, None]
    return float(np.fmin.reduce(variances[present]) / problem.design.ols.variance)
