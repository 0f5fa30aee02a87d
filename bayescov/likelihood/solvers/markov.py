"""`Regression`'s dense algebra where each measurement is regressed on only the one before it.

φ and its changes then have shape (..., S, n − 1), in place of a triangle for each of the S series.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray


def invert_bidiagonal(phi: NDArray) -> NDArray:
    """T⁻¹, (S, n, n). Entry (t, j) is the product of the φ of rows j + 1 to t."""
    count = len(phi)
    n = phi.shape[1] + 1
    # With the series on the last axis, NumPy's inner loops are long.
    inverse = np.zeros((n, n, count))
    inverse.reshape(n * n, count)[:: n + 1] = 1.0
    for t, step in enumerate(np.ascontiguousarray(phi.T), 1):
        np.multiply(inverse[t - 1, :t], step, out=inverse[t, :t])
    return np.ascontiguousarray(inverse.transpose(2, 0, 1))


def pull_back(weight: NDArray, covariance: NDArray, *kept: NDArray) -> tuple[NDArray, NDArray]:
    """As `Factors.pull_back`."""
    inverse, scaled = kept
    weighted = weight @ inverse
    by_phi = 2 * np.einsum("sit,sit->st", weighted[..., 1:], covariance[..., :-1])
    return by_phi, np.einsum("sit,sit->st", weighted, scaled)


def half_change(phi: NDArray, diagonal: NDArray, covariance: NDArray, *kept: NDArray) -> NDArray:
    """As `Factors.half_change`."""
    inverse, scaled = kept
    inner = 0.5 * diagonal[..., None] * np.ascontiguousarray(scaled.mT)
    inner[..., 1:, :] += phi[..., None] * covariance[:, :-1]
    return inverse @ inner
