"""Estimates and intervals for what depends on (β, θ) through points of integration, from a maximum or from draws."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import special

from bayescov.base.validation import tail_probability
from bayescov.families.links import Link
from bayescov.results.fit import Fit, Interval, summarise
from bayescov.results.integrated_uncertainty import IntegratedUncertainty

# The step of the delta method, in standard errors.
STEP = 1e-4
# Each of a posterior's draws costs an integral, so no more than this many are used.
MOST_DRAWS = 500
POINTS_FOR_A_MAXIMUM = 1021
POINTS_FOR_A_DRAW = 61
HALVINGS = 30
TINY = 1e-300

# From one (β, θ), a number of points and a seed, to mixtures of normals: means (T, P), SDs (T,) and weights (T, P).
Mixtures = Callable[[NDArray, int, int], tuple[NDArray, NDArray, NDArray]]


class MixtureSummary:
    """Says at which values a function is needed, and summarises it.

    Attributes
    ----------
    values : (D, p + K)
        Some of a posterior's draws or else the estimate, followed by a small step along each axis of its covariance.
    seeds : (D,)
        Those of the points at each. Draws have their own, so that their errors average out.
    """

    def __init__(self, fit: Fit, level: float, most_draws: int = MOST_DRAWS) -> None:
        self.level = level
        self.tail = tail_probability(level)
        self.typical = fit.values.mean(axis=0)
        self.has_draws = fit.has_draws
        uncertainty = getattr(fit, "uncertainty", None)
        if isinstance(uncertainty, IntegratedUncertainty):
            self._is_known = bool(np.isfinite(uncertainty.root).all())
            steps = uncertainty.values_at(STEP * np.eye(uncertainty.root.shape[1]))
            self.values = np.r_[fit.values, steps] if self._is_known else fit.values
        else:
            self._is_known = True
            self.values = fit.values[:: -(-len(fit.values) // most_draws)]
        self.seeds = np.arange(len(self.values)) if self.has_draws else np.zeros(len(self.values), dtype=int)
        self.points = POINTS_FOR_A_DRAW if self.has_draws else POINTS_FOR_A_MAXIMUM
        self.description = "equal-tailed posterior intervals" if self.has_draws else "large-sample intervals"

    @property
    def depth(self) -> int:
        """How many numbers it holds for each target."""
        return self.points * (len(self.values) if self.has_draws else 4)

    @property
    def central(self) -> slice:
        """The ``values`` that a prediction averages over."""
        return slice(None) if self.has_draws else slice(1)

    def of_means(self, means: NDArray, link: Link) -> Interval:
        """For means (D, ...) at the ``values``. A maximum's intervals are formed on the link's scale."""
        if self.has_draws:
            return summarise(means, self.level)
        error = np.linalg.norm(means[1:] - means[0], axis=0) / STEP if self._is_known else np.nan * means[0]
        with np.errstate(all="ignore"):
            eta = link.apply(means[0])
            width = -special.ndtri(self.tail) * error / link.slope(eta)
            is_certain = np.isinf(eta) | (error == 0)
            ends = [np.where(is_certain, means[0], link.inverse(eta + sign * width)) for sign in (-1, 1)]
        return Interval(means[0], error, *ends)

    def of_mixtures(self, mixtures: Mixtures, link: Link, spread: bool) -> Interval:
        """For the mean of T normal mixtures or, with ``spread``, for a value from each."""
        centres = []
        kept: list[tuple[NDArray, NDArray, NDArray]] = []
        for values, seed in zip(self.values, self.seeds, strict=True):
            means, sd, weights = mixtures(values, self.points, int(seed))
            centres.append(np.sum(weights * means, axis=1))
            if spread and (self.has_draws or not kept):
                kept.append((means, np.broadcast_to(sd[:, None], means.shape), weights))
        found = self.of_means(np.array(centres), link)
        rounding = 1e-9 * np.abs(found.estimate)
        found.standard_error[found.standard_error < rounding] = 0.0
        if not spread:
            return found
        means, sd, weights = (np.hstack(parts) for parts in zip(*kept, strict=True))
        weights = weights / len(kept)
        if not self.has_draws:
            sd = np.hypot(sd, found.standard_error[:, None])
        error = np.sqrt(np.sum(weights * ((means - found.estimate[:, None]) ** 2 + sd**2), axis=1))
        error[error < rounding] = 0.0
        ends = (_quantile(means, sd, weights, found.estimate, error, tail) for tail in (self.tail, 1 - self.tail))
        return Interval(found.estimate, error, *ends)


def _quantile(means: NDArray, sd: NDArray, weights: NDArray, centre: NDArray, error: NDArray, share: float) -> NDArray:
    """By halving, within the range that Chebyshev's inequality allows."""
    found = centre
    step = error / np.sqrt(min(share, 1 - share))
    with np.errstate(over="ignore"):
        for _ in range(HALVINGS):
            step = step / 2
            below = np.sum(weights * special.ndtr((found[:, None] - means) / (sd + TINY)), axis=1)
            found = found + np.where(below < share, step, -step)
    return found
