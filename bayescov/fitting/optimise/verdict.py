"""Whether scoring stopped at a maximum: why not, and the way on from a saddle or a singular covariance of effects."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from bayescov.base.coordinates import Coordinates
from bayescov.fitting.optimise.boundaries import NO_INFORMATION
from bayescov.fitting.optimise.scoring import Objective, Optimum, Point, relative_curvature
from bayescov.likelihood.exact import refuse_exact_visits
from bayescov.likelihood.spectra import null_space, submatrix
from bayescov.specification.problem import Problem
from bayescov.structures.declared import CovarianceParameters
from bayescov.structures.random_covariance import RandomEffects

# Checking for a saddle costs one gradient per parameter.
MAX_PARAMETERS_FOR_SADDLE_CHECK = 40
# A variance below this share of the residual variance may be on its way to zero.
SUSPECT_VARIANCE = 1e-5
MAX_ENTRIES = 10_000_000
# For G in units of the start values: an eigenvalue that counts as zero, and what is added to make G regular.
SINGULAR = 1e-5
MARGIN = 1e-9
LEAST_RISE = 1e-7


def variance_vanishes(objective: Objective, optimum: Optimum, unidentified: NDArray) -> bool:
    """With gaps the criterion can level off as a subject's Σ turns singular, and then its gradient vanishes too."""
    point = optimum.point
    estimated = np.flatnonzero(~optimum.flat & ~unidentified)
    if point.least_variance > SUSPECT_VARIANCE or not isinstance(point.information, np.ndarray) or not len(estimated):
        return False
    return bool(abs(relative_curvature(objective, optimum.u, point, estimated)[0][0]) < 1e-4)


def singular_information(problem: Problem, optimum: Optimum) -> str | None:
    nullity = problem.identification.nullity
    if null_space(submatrix(optimum.point.information, ~optimum.flat), 1e-13).shape[1] > nullity:
        return "the information matrix is singular, as when a variance has reached 0 or a correlation ±1"
    return None


def saddle_exit(objective: Objective, optimum: Optimum) -> NDArray | None:
    """A higher point nearby, if the criterion curves upwards in some direction."""
    point = optimum.point
    estimated = np.flatnonzero(~optimum.flat & (point.information.diagonal() > NO_INFORMATION))
    if not 0 < len(estimated) <= MAX_PARAMETERS_FOR_SADDLE_CHECK:
        return None
    values, vectors = relative_curvature(objective, optimum.u, point, estimated)
    if values[0] > -1e-3:
        return None
    direction = np.zeros(len(optimum.u))
    direction[estimated] = vectors[:, 0] / max(1.0, np.abs(vectors[:, 0]).max())
    for length in (1.0, -1.0, 0.2, -0.2):
        trial = objective(optimum.u + length * direction)
        if trial is not None and trial.value > point.value + 1e-7:
            return optimum.u + length * direction
    return None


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


def singular_exit(
    declared: CovarianceParameters, objective: Objective, coordinates: Coordinates, optimum: Optimum
) -> NDArray | None:
    """A higher point, if some correlated effects have a singular G that is no maximum. θ ends the coordinates.

    At an SD of zero a correlation has no gradient, so scoring cannot see that another sign would help. In G itself
    there is no such trap: a singular G is a maximum only if M = ∂ℓ/∂G has no positive eigenvalue.
    """
    values = coordinates.values(optimum.u)
    others, theta = np.split(values, [len(values) - declared.size])

    def locate(effects: RandomEffects, units: NDArray, covariance: NDArray) -> NDArray:
        moved = declared.pack(effects.parameters_of(covariance * units), theta)
        return coordinates.locate(np.r_[others, moved])

    for effects in declared.addends:
        if not (isinstance(effects, RandomEffects) and effects.pair_labels):
            continue
        units = np.outer(effects.start, effects.start)
        covariance = effects.covariance(declared.unpack(theta)) / units
        if not np.isfinite(covariance).all():
            continue
        eigenvalues = np.linalg.eigvalsh(covariance)
        size = max(eigenvalues[-1], 1.0)
        if eigenvalues[0] > SINGULAR * size:
            continue
        place = partial(locate, effects, units)
        margin = size * np.eye(effects.size)
        together = effects.grouping.block[:, None] == effects.grouping.block
        slope = _slope(objective, place, covariance + 100 * MARGIN * margin, together, MARGIN * size)
        if slope is None:
            continue
        for candidate in _ascents(covariance, slope):
            u = place(candidate + MARGIN * margin)
            trial = objective(u) if np.isfinite(u).all() else None
            if trial is not None and trial.value > optimum.point.value + LEAST_RISE:
                return u
    return None


def _slope(
    objective: Objective, place: Callable[[NDArray], NDArray], covariance: NDArray, free: NDArray, step: float
) -> NDArray | None:
    """M at a regular G, by the chain rule through the coordinates. None where it is undefined."""
    u = place(covariance)
    point = objective(u) if np.isfinite(u).all() else None
    if point is None:
        return None
    slope = np.zeros(covariance.shape)
    for row, column in np.argwhere(np.tril(free)):
        change = np.zeros(covariance.shape)
        change[row, column] = step / 20
        change += change.T
        move = place(covariance + change) - place(covariance - change)
        slope[row, column] = slope[column, row] = point.gradient @ move / (step / 5)
    return slope if np.isfinite(slope).all() else None


def _ascents(covariance: NDArray, slope: NDArray) -> Iterator[NDArray]:
    """Values of G that turn its axes towards M's rising direction, or add variance along it. Longest first."""
    eigenvalues, vectors = np.linalg.eigh(slope)
    if eigenvalues[-1] <= LEAST_RISE:
        return
    rising = np.outer(vectors[:, -1], vectors[:, -1])
    for length in 4.0 ** -np.arange(8):
        turn = np.eye(len(slope)) + length * slope / np.abs(eigenvalues).max()
        yield turn @ covariance @ turn
        yield covariance + length**2 * rising
