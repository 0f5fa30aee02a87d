"""Maximise a posterior whose priors have sharp peaks, as the Laplace has, at which no gradient vanishes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from bayescov.base.coordinates import Coordinates
from bayescov.fitting.optimise.scoring import Objective, Optimum, maximise

# A coordinate stops this far short of a kink, where the gradient is still that of its own side.
MARGIN = 1e-8
MAX_CROSSINGS = 200


def maximise_piecewise(
    objective: Objective,
    coordinates: Coordinates,
    start: NDArray,
    kinks: Mapping[int, NDArray],
    fixed: NDArray | None = None,
    unidentified: NDArray | None = None,
    measure_curvature: bool = False,
    hessian: NDArray | None = None,
) -> Optimum | None:
    """`maximise` between the kinks, crossing one whenever the objective goes on rising beyond it.

    ``kinks`` holds the values, by entry. An entry that ends on one is reported as on a boundary.
    """
    if not kinks:
        return maximise(objective, coordinates, start, fixed, unidentified, None, measure_curvature, hessian)
    edges = {entry: _edges(coordinates, entry, values) for entry, values in kinks.items()}
    if any(len(values) > 1 for values in kinks.values()):
        # A tabulated density is nearly smooth, so ignoring its kinks gets close without crossing each in turn.
        rough = maximise(objective, coordinates, start, fixed, unidentified)
        start = start if rough is None else rough.u
    iterations = 0
    for _ in range(MAX_CROSSINGS):
        low = np.full(len(start), -np.inf)
        high = np.full(len(start), np.inf)
        for entry, points in edges.items():
            above = np.searchsorted(points, start[entry])
            low[entry] = points[above - 1] + MARGIN
            high[entry] = points[above] - MARGIN
        optimum = maximise(objective, coordinates, np.clip(start, low, high), fixed, unidentified, (low, high))
        if optimum is None:
            return None
        iterations += optimum.iterations
        outwards = (optimum.u > high - MARGIN / 2) * 1.0 - (optimum.u < low + MARGIN / 2)
        if fixed is not None:
            outwards[fixed] = 0.0
        beyond = objective(optimum.u + 2 * MARGIN * outwards)
        crossing = outwards * (0.0 if beyond is None else beyond.gradient) > 0
        if not crossing.any():
            on_kink = outwards != 0
            flat = optimum.flat | on_kink
            return replace(optimum, iterations=iterations, flat=flat, boundary=optimum.boundary | on_kink)
        start = optimum.u + 2 * MARGIN * outwards * crossing
    assert optimum is not None
    return replace(optimum, iterations=iterations, failure="it kept crossing the sharp peaks of the priors")


def _edges(coordinates: Coordinates, entry: int, kinks: NDArray) -> NDArray:
    """One entry's kinks in the coordinates, in order, between −inf and inf."""
    values = np.tile(coordinates.values(np.zeros(coordinates.size)), (len(kinks), 1))
    values[:, entry] = kinks
    return np.r_[-np.inf, np.sort([coordinates.locate(row)[entry] for row in values]), np.inf]
