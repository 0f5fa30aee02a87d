"""Find a smaller model's covariance among those of a larger one.

No structure knows which others it contains. So the larger one is fitted to pseudo-data whose
scatter is exactly the smaller fit's Σ: it reproduces that Σ if, and only if, it contains it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from bayescov.api.estimate import Estimate
from bayescov.design.collapse import Collapsed
from bayescov.design.layout import ranges
from bayescov.design.least_squares import LeastSquares
from bayescov.families.base import LOG_2PI
from bayescov.families.normal import Normal
from bayescov.fitting.optimise.objectives import likelihood_at
from bayescov.fitting.optimise.solution import climb
from bayescov.likelihood.joint import Likelihood
from bayescov.likelihood.mean import LinearMean
from bayescov.likelihood.subjects import subject_covariances
from bayescov.specification.problem import Problem
from bayescov.workflows.classical.own_nesting import typical_subject
from bayescov.workflows.classical.shared_nesting import within_clusters

MAX_PSEUDO_VALUES = 5_000_000
# Losses in expected log likelihood that count as none: after a fit, and after a move to a bound with no refit.
NO_LOSS = 1e-4
NO_LOSS_AT_BOUND = 1e-3
# On the log or logit scale.
FAR = 15.0


@dataclass(frozen=True, eq=False)
class Embedding:
    """The larger model's coordinates u (K,) nearest to the smaller fit's Σ.

    Attributes
    ----------
    exact
        Whether they reproduce it.
    approached
        Whether, failing that, they still draw nearer past the optimiser's limits, as ρ^lag does at tiny lags.
    boundary
        The parameters that are at a limit of their range there.
    """

    u: NDArray
    exact: bool
    approached: bool
    boundary: list[str]


def embed(smaller: Estimate, larger: Estimate, subjects: NDArray) -> Embedding | None:
    """None if the series are too long to tell. ``subjects`` (m,) places the smaller's subjects in the larger."""
    within = typical_subject if smaller.problem.own or larger.problem.own else within_clusters
    small, large = within(smaller), within(larger)
    matched = _pseudo_problem(small, smaller.uncertainty.theta[: small.bound.size], large, subjects)
    if matched is None:
        return None
    (pseudo, best) = matched
    coordinates = large.bound.coordinates
    objective = partial(likelihood_at, pseudo, False)
    with np.errstate(all="ignore"):
        for start in (np.zeros(coordinates.size), larger.uncertainty.u[: coordinates.size]):
            optimum = climb(pseudo, objective, coordinates, [start])[0]
            if exact := best - optimum.point.value < NO_LOSS + 1e-11 * abs(best):
                break
        at_limit = np.zeros(coordinates.size, dtype=bool)
        approached = False
        if not exact and (falling := coordinates.bounds.limited & (optimum.u < -FAR)).any():
            beyond = objective(optimum.u - 500 * falling)
            approached = beyond is not None and best - beyond.value < 0.95 * (best - optimum.point.value)
            at_limit = falling & approached
        for k in np.flatnonzero(coordinates.bounds.limited & exact):
            moves = [objective(optimum.u + sign * 8 * np.eye(1, coordinates.size, k)[0]) for sign in (-1, 1)]
            at_limit[k] = any(move and optimum.point.value - move.value < NO_LOSS_AT_BOUND for move in moves)
    at_limit &= ~np.asarray(large.identification.hidden(lambda theta: theta))
    return Embedding(optimum.u, bool(exact), approached, list(large.bound.declared.blocks.titles[at_limit]))


def _pseudo_problem(
    smaller: Problem, theta: NDArray, larger: Problem, subjects: NDArray
) -> tuple[Problem, float] | None:
    """The larger model on the pseudo-data, and the log likelihood that the smaller fit's Σ has on them."""
    ours = smaller.design.covariance.patterns
    patterns = larger.design.covariance.patterns
    theirs = patterns.of_subject[subjects]
    _, examples, counts = np.unique(ours.of_subject * len(patterns.counts) + theirs, True, return_counts=True)
    longest = smaller.design.covariance.grid.longest
    if max(np.sum(ours.lengths[ours.of_subject[examples]] ** 2), longest**2) > MAX_PSEUDO_VALUES:
        return None
    weight = np.zeros(len(subjects))
    weight[examples] = counts
    values = []
    owners = []
    deviance = larger.likelihood.n_measurements * (LOG_2PI + 1)
    for _, batch, covariance in subject_covariances(smaller.bound, theta[None]):
        chosen = weight[batch.subjects] > 0
        roots = np.linalg.cholesky(covariance[0, batch.pattern[chosen]])
        count = weight[batch.subjects[chosen]]
        deviance += 2 * count @ np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        # Each column of a root is one pseudo-subject.
        values.append((roots.mT * np.sqrt(count)[:, None, None]).ravel())
        owners.append(np.repeat(theirs[batch.subjects[chosen]], roots.shape[-1]))
    owner = np.concatenate(owners)
    order = np.argsort(owner, kind="stable")
    lengths = patterns.lengths[owner]
    rows = ranges((np.cumsum(lengths) - lengths)[order], lengths[order])
    nothing = np.empty((0, 0))
    no_mean = LeastSquares(np.zeros(0, dtype=bool), nothing, np.zeros(0), nothing, nothing, larger.design.ols.variance)
    collapsed = Collapsed(np.concatenate(values)[rows, None], owner[order])
    likelihood = Likelihood(LinearMean(collapsed, no_mean), Normal(), larger.bound, patterns)
    return replace(larger, likelihood=likelihood), -deviance / 2
