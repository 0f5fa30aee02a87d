"""Leave a singular covariance G of random effects that only looks like a maximum.

At an SD of zero a correlation has no gradient, so scoring cannot see that another sign would help. In G itself
there is no such trap: a singular G is a maximum only if M = ∂ℓ/∂G has no positive eigenvalue.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from bayescov.base.coordinates import Coordinates
from bayescov.fitting.optimise.scoring import Objective, Optimum
from bayescov.structures.declared import CovarianceParameters
from bayescov.structures.random_covariance import RandomEffects

# For G in units of the start values: an eigenvalue that counts as zero, and what is added to make G regular.
SINGULAR = 1e-5
MARGIN = 1e-9
LEAST_RISE = 1e-7


def singular_exit(
    declared: CovarianceParameters, objective: Objective, coordinates: Coordinates, optimum: Optimum
) -> NDArray | None:
    """A higher point, if some correlated effects have a singular G that is no maximum. θ ends the coordinates."""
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
