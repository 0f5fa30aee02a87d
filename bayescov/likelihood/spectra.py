"""Null spaces and inverses of information matrices: dense, or sparse with small independent blocks."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack

from bayescov.likelihood.solvers.base import Matrix, as_dense

NULL_EIGENVALUE = 1e-11


def is_finite(matrix: Matrix) -> bool:
    """Whether every entry is."""
    return bool(np.isfinite(matrix if isinstance(matrix, np.ndarray) else matrix.data).all())


def submatrix(matrix: Matrix, kept: NDArray) -> Matrix:
    """The rows and columns in a mask."""
    return matrix if kept.all() else matrix[kept][:, kept]


def equilibration(information: Matrix) -> NDArray:
    """Scales that give a unit diagonal, except where that would magnify rounding error."""
    diagonal = np.abs(information.diagonal())
    return np.sqrt(np.maximum(diagonal, 1e-300 + 1e-18 * diagonal.max(initial=0)))


def scaled_eigh(information: Matrix, scale: NDArray) -> tuple[NDArray, Matrix]:
    """Eigenvalues of the equilibrated matrix, and its eigenvectors in the original units."""
    scaled = information * (1 / scale) * (1 / scale[:, None])
    values, vectors = (
        np.linalg.eigh(scaled) if isinstance(scaled, np.ndarray) else _block_eigh(sparse.csr_array(scaled))
    )
    vectors = vectors * (1 / scale[:, None])
    return values, vectors if isinstance(vectors, np.ndarray) else sparse.csc_array(vectors)


def _block_eigh(matrix: Matrix) -> tuple[NDArray, Matrix]:
    block = sparse.csgraph.connected_components(matrix != 0, directed=False)[1]
    order = np.argsort(block, kind="stable")
    sizes = np.bincount(block)
    values = np.empty(len(block))
    vectors = sparse.csr_array(matrix.shape)
    for size in np.unique(sizes):
        members = order[sizes[block[order]] == size].reshape(-1, size)
        rows, columns = np.repeat(members, size), np.tile(members, size).ravel()
        values[members], axes = np.linalg.eigh(matrix[rows, columns].reshape(-1, size, size))
        vectors += sparse.csr_array((axes.ravel(), (rows, columns)), matrix.shape)
    return values, vectors


def null_space(information: Matrix, tolerance: float = NULL_EIGENVALUE) -> NDArray:
    """An orthonormal basis (K, nullity) of the directions with no information."""
    scale = equilibration(information)
    if isinstance(information, np.ndarray):
        try:
            np.linalg.cholesky(information / scale / scale[:, None] - tolerance * np.eye(len(scale)))
            return np.empty((len(scale), 0))
        except np.linalg.LinAlgError:
            pass
    values, vectors = scaled_eigh(information, scale)
    return np.linalg.qr(as_dense(vectors[:, values < tolerance]))[0]


def generalised_inverse(information: Matrix, nullity: int, kept: NDArray | None = None) -> Matrix:
    """The inverse among the ``kept`` parameters, less its ``nullity`` weakest directions, and zero elsewhere.

    It is NaN if what remains is not positive definite.
    """
    kept = np.ones(information.shape[0], dtype=bool) if kept is None else kept
    inner = submatrix(information, kept)
    if not is_finite(inner):
        return information * np.nan
    scale = equilibration(inner)
    if not nullity and isinstance(inner, np.ndarray) and (inverse := _regular_inverse(inner, scale)) is not None:
        if kept.all():
            return inverse
        whole = np.zeros(information.shape)
        whole[np.ix_(kept, kept)] = inverse
        return whole
    if nullity and len(scale):  # rounding error on a diagonal that should be zero must stay small
        scale = np.maximum(scale, 1e-4 * np.median(scale))
    values, vectors = scaled_eigh(inner, scale)
    retained = np.argsort(np.abs(values))[nullity:]
    if np.any(values[retained] <= 1e-14):
        return information * np.nan
    root = vectors[:, retained] * values[retained] ** -0.5
    if not kept.all():
        root = sparse.eye_array(len(kept), format="csc")[:, kept] @ root
    return root @ root.T


def _regular_inverse(information: NDArray, scale: NDArray) -> NDArray | None:
    """The inverse by Cholesky, which is many times quicker than by eigenvectors. None if it is nearly singular."""
    if not len(scale):
        return None
    root, failed = lapack.dpotrf(information / scale / scale[:, None], lower=1)
    if failed:
        return None
    lower, failed = lapack.dpotri(root, lower=1, overwrite_c=1)
    # The inverse's trace is at least the reciprocal of the least eigenvalue.
    if failed or not lower.trace() < 1 / NULL_EIGENVALUE:
        return None
    inverse = lower + np.tril(lower, -1).T
    inverse /= scale
    inverse /= scale[:, None]
    return inverse
