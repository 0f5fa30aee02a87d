"""Rank-1 lattice rules: the N points i·z/N, modulo one, in the unit cube."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.typing import NDArray

# The primes just below the powers of two, each with a primitive root.
PRIMITIVE_ROOTS = {
    31: 3,
    61: 2,
    127: 3,
    251: 6,
    509: 2,
    1021: 10,
    2039: 7,
    4093: 2,
    8191: 17,
    16381: 2,
    32749: 2,
    65521: 17,
}
SIZES = np.array(list(PRIMITIVE_ROOTS))


def generators(points: NDArray, dimensions: int) -> NDArray:
    """z/N, (U, dimensions), for each number of points. That is one, or one of `SIZES`."""
    sizes, which = np.unique(points, return_inverse=True)
    table = [np.zeros(dimensions) if size == 1 else _generator(int(size), dimensions) for size in sizes]
    return np.array(table)[which]


@cache
def _generator(size: int, dimensions: int) -> NDArray:
    """Each entry in turn minimises the worst-case error for periodic integrands (Nuyens and Cools 2006).

    With candidates and points listed as powers of a primitive root, all their errors are one circular correlation.
    """
    powers = np.ones(1, dtype=np.int64)
    while len(powers) < size - 1:
        powers = np.r_[powers, powers * pow(PRIMITIVE_ROOTS[size], len(powers), size) % size]
    # A point and its mirror image have the same error, so half of the powers serve.
    places = powers[: (size - 1) // 2] / size
    bernoulli = places**2 - places + 1 / 6
    spectrum = np.fft.rfft(bernoulli)
    product = np.ones(len(places))
    chosen = np.empty(dimensions)
    for axis in range(dimensions):
        errors = np.fft.irfft(spectrum * np.fft.rfft(product).conj(), len(places))
        # Candidates tie by symmetry, and rounding error must not choose among them.
        best = int(np.argmax(errors <= errors.min() + 1e-12))
        chosen[axis] = places[best]
        # Later axes matter less, as the least probable intervals come first.
        product *= 1 + np.roll(bernoulli, -best) / (axis + 1)
    return chosen
