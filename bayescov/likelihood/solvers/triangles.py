"""Stacks of triangular matrices, (P, n, n), by whichever route is quickest for their number and size."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

TRIANGULAR_SIZE = 8
# From this size on, it pays to call LAPACK for each matrix, in place.
LARGE_SIZE = 64


def invert_lower(root: NDArray) -> NDArray:
    """The inverses of lower-triangular matrices (P, n, n)."""
    count, n, _ = root.shape
    if count < 3 * n:
        # LAPACK inverts a triangle several times faster than NumPy's general inverse, which has no such option.
        if n < TRIANGULAR_SIZE:
            return np.linalg.inv(root)
        return np.array([lapack.dtrtri(each, lower=1)[0] for each in root])
    # With many small matrices, n batched steps beat one LAPACK call each.
    reciprocal = 1 / root.diagonal(axis1=1, axis2=2)
    scaled = root * -reciprocal[..., None]
    inverse = np.eye(n) * reciprocal[..., None]
    for t in range(1, n):
        inverse[:, t : t + 1, :t] = scaled[:, t : t + 1, :t] @ inverse[:, :t, :t]
    return inverse


def inverse_root(matrices: NDArray) -> NDArray:
    """Upper triangles W with WW' = A⁻¹, for positive definite A. It may overwrite A. Raises LinAlgError."""
    if matrices.shape[1] < LARGE_SIZE:
        return invert_lower(np.linalg.cholesky(matrices)).mT
    for matrix in matrices:
        # LAPACK reads by columns, so its lower triangle is the upper one here.
        root, failed = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1)
        if failed:
            raise np.linalg.LinAlgError("The matrix is not positive definite")
        matrix.T[:] = lapack.dtrtri(root, lower=1, overwrite_c=1)[0]
    return matrices


def outer_triangles(uppers: NDArray) -> NDArray:
    """WW' for upper triangles W."""
    if uppers.shape[1] < LARGE_SIZE:
        return uppers @ uppers.mT
    products = np.empty(uppers.shape)
    for upper, product in zip(uppers, products, strict=True):
        half = lapack.dlauum(upper.T, lower=1)[0]
        np.add(half, half.T, out=product)
        np.fill_diagonal(product, half.diagonal())
    return products
