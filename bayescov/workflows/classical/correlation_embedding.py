"""Find a smaller discrete model's latent correlations among those of a larger one, by least squares."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from bayescov.api.estimate import Estimate
from bayescov.specification.problem import Problem
from bayescov.workflows.classical.embedding import Embedding

# Differences of a correlation that count as none: after a fit, and after a move towards a bound with no refit.
NO_DIFFERENCE = 1e-4
NO_DIFFERENCE_AT_BOUND = 1e-3
# On the log or logit scale.
TOWARDS_BOUND = 8.0


def embed_correlations(smaller: Estimate, larger: Estimate, subjects: NDArray) -> Embedding:
    """As `embed`. Such data show no variances, so a structure contains another if it has its correlations."""
    ours, theirs = (fit.design.covariance.patterns.of_subject for fit in (smaller, larger))
    examples = np.unique(np.column_stack([ours, theirs[subjects]]), axis=0, return_index=True)[1]
    wanted = _correlations(smaller.problem, examples)(smaller.uncertainty.theta)
    of_larger = _correlations(larger.problem, subjects[examples])
    declared = larger.problem.bound.declared
    coordinates = larger.problem.bound.coordinates

    def misses(u: NDArray) -> NDArray:
        return np.nan_to_num(of_larger(coordinates.values(u)) - wanted, nan=2.0)

    def is_within(u: NDArray, tolerance: float) -> bool:
        return bool(np.abs(misses(u)).max(initial=0) < tolerance)

    u = np.zeros(coordinates.size)
    with np.errstate(all="ignore"):
        for start in (u, larger.uncertainty.u) if len(u) and len(wanted) else ():
            u = optimize.least_squares(misses, start, gtol=1e-14, max_nfev=200).x
            if is_within(u, NO_DIFFERENCE):
                break
        may_reach = coordinates.bounds.limited & ~np.asarray(larger.problem.identification.hidden(lambda theta: theta))
        for parameter in larger.problem.family.parameters():
            may_reach[declared.blocks[parameter.name].place] = False
        moves = TOWARDS_BOUND * np.eye(len(u))
        at_limit = [
            k
            for k in np.flatnonzero(may_reach)
            if any(is_within(u + s * moves[k], NO_DIFFERENCE_AT_BOUND) for s in (-1, 1))
        ]
        return Embedding(u, is_within(u, NO_DIFFERENCE), False, list(declared.blocks.titles[at_limit]))


def _correlations(problem: Problem, subjects: NDArray) -> Callable[[NDArray], NDArray]:
    """From θ to the correlation of each pair of these subjects' measurements."""
    bound = problem.bound
    patterns = problem.design.covariance.patterns
    cells = []
    for pattern in patterns.of_subject[subjects]:
        visit = bound.grid.position[patterns.rows_of(np.array([pattern]))]
        later, earlier = np.tril_indices(len(visit), -1)
        cells.append(np.array([np.full(len(later), patterns.series[pattern]), visit[later], visit[earlier]]))
    series, later, earlier = np.hstack(cells)

    def at(theta: NDArray) -> NDArray:
        sigma = bound.matrices(theta, np.arange(len(bound.grid.lengths)))
        return sigma[series, later, earlier] / np.sqrt(sigma[series, later, later] * sigma[series, earlier, earlier])

    return at
