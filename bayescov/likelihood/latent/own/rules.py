"""Points and weights for an integral over d effects whose integrand is near a standard normal density."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

# Quadrature takes this many effects that enter nonlinearly. With more, scattered points take its place.
MAX_DIMENSIONS = 4
POINTS_AN_AXIS = (3, 5, 7, 9, 13, 19, 27, 41, 61, 101, 161, 241)
MOST_POINTS = 7_000
SCATTERED_POINTS = (64, 256, 1024, 4096)
# Points an axis for moments, by the number of axes.
POINTS_FOR_MOMENTS = (1, 15, 9, 7, 5)
SCATTERED_FOR_MOMENTS = 512
# Scattered points have a t's tails, so that none gets a huge weight.
TAIL_DF = 6


class QuadratureRule(NamedTuple):
    """Σ exp(log_weights) h(points) stands for the integral of h(z)/√(2π)ᵈ. The points have shape (k, ..., d)."""

    points: NDArray
    log_weights: NDArray
    description: str


@lru_cache(maxsize=32)
def hermite(count: int, d: int) -> QuadratureRule:
    """Gauss-Hermite quadrature with so many points an axis. One point is Laplace's method."""
    if d == 0:
        return QuadratureRule(
            np.zeros((1, 0)), np.zeros(1), "the exact formula, as the effects enter the mean linearly"
        )
    points, weights = np.polynomial.hermite_e.hermegauss(count)
    index = np.indices((count,) * d).reshape(d, -1).T
    log_weights = np.log(weights / np.sqrt(2 * np.pi)) + points**2 / 2
    each = "" if d == 1 else f" for each of {d} effects"
    description = f"adaptive Gauss-Hermite quadrature, with {count} points{each}"
    return QuadratureRule(points[index], log_weights[index].sum(axis=1), description)


def even_shares(count: int, d: int) -> NDArray:
    """Points that fill the unit cube evenly, in opposite pairs, (count, d). They are the same on every call."""
    from scipy.stats import qmc

    half = qmc.Sobol(d, seed=0).random(count // 2) if d else np.empty((count // 2, 0))
    return np.concatenate([half, 1 - half])


def scattered(shares: NDArray) -> QuadratureRule:
    """Importance sampling from points (k, ..., d) in the unit cube."""
    points = special.stdtrit(TAIL_DF, shares)
    constant = special.gammaln((TAIL_DF + 1) / 2) - special.gammaln(TAIL_DF / 2) - np.log(TAIL_DF / 2) / 2
    log_densities = constant - (TAIL_DF + 1) / 2 * np.log1p(points**2 / TAIL_DF)
    log_weights = -log_densities.sum(axis=-1) - np.log(len(points))
    return QuadratureRule(points, log_weights, f"importance sampling, with {len(points):,} Sobol points")


def cheap(d: int) -> QuadratureRule:
    """A rule to climb by."""
    return hermite(3 if d <= MAX_DIMENSIONS else 1, d)


def for_moments(d: int) -> QuadratureRule:
    """A rule for means and variances."""
    if d > MAX_DIMENSIONS:
        return scattered(even_shares(SCATTERED_FOR_MOMENTS, d))
    return hermite(POINTS_FOR_MOMENTS[d], d)


def finer_and_finer(d: int) -> Iterator[QuadratureRule]:
    """Every rule, from the coarsest."""
    if d > MAX_DIMENSIONS:
        return (scattered(even_shares(count, d)) for count in SCATTERED_POINTS)
    return (hermite(count, d) for count in POINTS_AN_AXIS if count**d <= MOST_POINTS)
