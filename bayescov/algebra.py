"""The modified Cholesky decomposition TΣT' = D, its link function, and first-order antedependence.

`compose`, `decompose`, `inverse_link` and the two ``ad1_`` functions also take PyTensor's tensors, and then return one.
A tensor's values are not checked.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from bayescov.base.arrays import Array
from bayescov.base.tensors import as_tensor, holds_tensor, known_shape
from bayescov.errors import DataError


def decompose(covariance: ArrayLike) -> tuple[NDArray, NDArray]:
    """Factor Σ as TΣT' = D.

    Parameters
    ----------
    covariance : (..., n, n)
        Symmetric and positive definite.

    Returns
    -------
    T : (..., n, n)
        Unit lower triangular. −T[t, j] is the coefficient of measurement j in the regression of
        measurement t on its predecessors.
    D : (..., n, n)
        Diagonal, with those regressions' error variances.

    Examples
    --------
    >>> T, D = decompose([[1, 1, 1], [1, 5, 5], [1, 5, 14]])
    >>> D.diagonal()
    array([1., 4., 9.])
    """
    if holds_tensor(covariance):
        return _decompose_tensor(as_tensor(covariance))
    matrix = _square(covariance, "covariance")
    sd = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)))
    if np.any(np.abs(matrix - matrix.mT) > 1e-8 * sd[..., None] * sd[..., None, :]):
        raise DataError("The covariance is not symmetric. Give both triangles.")
    try:
        root = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise DataError(
            f"The covariance is not positive definite: it has the eigenvalue {np.linalg.eigvalsh(matrix).min():.3g}."
            " A sample covariance needs more subjects than occasions."
        ) from None
    innovation_sd = np.diagonal(root, axis1=-2, axis2=-1)
    identity = np.eye(matrix.shape[-1])
    unit = np.tril(np.linalg.inv(root / innovation_sd[..., None, :]), -1) + identity
    return unit, identity * innovation_sd[..., None] ** 2


def compose(T: ArrayLike, D: ArrayLike) -> NDArray:
    """Σ = T⁻¹DT⁻ᵀ, the inverse of `decompose`. ``D`` may be given as its diagonal."""
    if holds_tensor(T, D):
        return _compose_tensors(as_tensor(T), as_tensor(D))
    unit = _square(T, "T")
    variances = np.asarray(D, dtype=float)
    identity = np.eye(unit.shape[-1])
    if not np.allclose(np.triu(unit), identity):
        raise DataError("T must be lower triangular with ones on its diagonal.")
    if variances.shape == unit.shape and not np.any(variances * (1 - identity)):
        variances = np.diagonal(variances, axis1=-2, axis2=-1)
    if variances.shape != unit.shape[:-1] or not np.all(variances > 0):
        raise DataError(f"D must be diagonal with {len(identity)} positive innovation variances, or be that diagonal.")
    root = np.linalg.inv(unit) * np.sqrt(variances)[..., None, :]
    return root @ root.mT


def link(covariance: ArrayLike) -> NDArray:
    """h(Σ) = (φ₂, ..., φₙ, log σ²₁, ..., log σ²ₙ), where φₜ is row t of −T below the diagonal.

    Examples
    --------
    >>> link([[1, 1, 1], [1, 5, 5], [1, 5, 14]]).round(3) + 0
    array([1.   , 0.   , 1.   , 0.   , 1.386, 2.197])
    """
    matrix = link_matrix(covariance)
    later, earlier = np.tril_indices(matrix.shape[-1], -1)
    return np.concatenate([matrix[..., later, earlier], np.diagonal(matrix, axis1=-2, axis2=-1)], axis=-1)


def inverse_link(values: ArrayLike) -> NDArray:
    """The positive-definite Σ whose link is ``values``: any n(n + 1)/2 real numbers."""
    if holds_tensor(values):
        return _inverse_link_tensor(as_tensor(values))
    vector = np.atleast_1d(np.asarray(values, dtype=float))
    n = _link_size(vector.shape[-1])
    unit = np.zeros((*vector.shape[:-1], n, n)) + np.eye(n)
    later, earlier = np.tril_indices(n, -1)
    unit[..., later, earlier] = -vector[..., :-n]
    return compose(unit, np.exp(vector[..., -n:]))


def link_matrix(covariance: ArrayLike) -> NDArray:
    """The link as a symmetric matrix, with log σ² on the diagonal and φ off it."""
    unit, diagonal = decompose(_square(covariance, "covariance"))
    identity = np.eye(unit.shape[-1])
    return 2 * identity - unit - unit.mT + identity * np.log(np.diagonal(diagonal, axis1=-2, axis2=-1))[..., None]


def inverse_link_matrix(matrix: ArrayLike) -> NDArray:
    """The Σ whose `link_matrix` has this lower triangle."""
    values = _square(matrix, "link matrix")
    unit = np.eye(values.shape[-1]) - np.tril(values, -1)
    return compose(unit, np.exp(np.diagonal(values, axis1=-2, axis2=-1)))


def ad1_log_determinant(sd: ArrayLike, correlation: ArrayLike) -> float:
    """log|Σ| = Σ log σᵢ² + Σ log(1 − ρᵢ²) under first-order antedependence, in O(n).

    Parameters
    ----------
    sd : (n,)
        Marginal standard deviations.
    correlation : (n − 1,)
        Between neighbours.
    """
    total = np.log(_ad1_factors(sd, correlation)[1]).sum()
    return total if holds_tensor(total) else float(total)


def ad1_precision(sd: ArrayLike, correlation: ArrayLike) -> sparse.csr_array:
    """The tridiagonal Σ⁻¹ under first-order antedependence, as a sparse array or a dense tensor.

    The arguments are those of `ad1_log_determinant`.
    """
    phi, variances = _ad1_factors(sd, correlation)
    if holds_tensor(phi):
        import pytensor.tensor as pt

        n = variances.shape[0]
        dense = pt.eye(n) - pt.eye(n, k=-1) * pt.concatenate([pt.zeros(1), phi])[:, None]
        return dense.T @ (dense / variances[:, None])
    unit = sparse.diags_array([np.ones(len(variances)), -phi], offsets=[0, -1], shape=(len(variances),) * 2)
    return sparse.csr_array(unit.T @ sparse.diags_array(1 / variances) @ unit)


def _ad1_factors(sd: ArrayLike, correlation: ArrayLike) -> tuple[NDArray, NDArray]:
    if holds_tensor(sd, correlation):
        return _ad1_tensors(as_tensor(sd), as_tensor(correlation))
    sigma = np.asarray(sd, dtype=float)
    rho = np.asarray(correlation, dtype=float)
    if sigma.ndim != 1 or rho.shape != (len(sigma) - 1,):
        raise DataError(f"Give n standard deviations and n − 1 correlations, not {sigma.size} and {rho.size}.")
    if not (np.all(sigma > 0) and np.all(np.abs(rho) < 1)):
        raise DataError("Standard deviations must be positive, and correlations strictly between −1 and 1.")
    return rho * sigma[1:] / sigma[:-1], sigma**2 * np.r_[1, 1 - rho**2]


def _ad1_tensors(sigma: Array, rho: Array) -> tuple[Array, Array]:
    import pytensor.tensor as pt

    sizes = known_shape(sigma), known_shape(rho)
    if (sigma.ndim, rho.ndim) != (1, 1) or (sizes[0] and sizes[1] and sizes[0][0] != sizes[1][0] + 1):
        raise DataError(f"Give n standard deviations and n − 1 correlations, not shapes {sizes[0]} and {sizes[1]}.")
    return rho * sigma[1:] / sigma[:-1], sigma**2 * pt.concatenate([pt.ones(1), 1 - rho**2])


def _decompose_tensor(covariance: Array) -> tuple[Array, Array]:
    import pytensor.tensor as pt

    root = pt.linalg.cholesky(covariance)
    innovation_sd = pt.diagonal(root, axis1=-2, axis2=-1)
    identity = pt.eye(covariance.shape[-1])
    unit = pt.tril(pt.linalg.inv(root / innovation_sd[..., None, :]), -1) + identity
    return unit, identity * innovation_sd[..., None] ** 2


def _compose_tensors(unit: Array, variances: Array) -> Array:
    import pytensor.tensor as pt

    if unit.ndim < 2 or variances.ndim not in (unit.ndim, unit.ndim - 1):
        raise DataError("T must be a square matrix, and D a diagonal matrix of the same shape, or that diagonal.")
    if variances.ndim == unit.ndim:
        variances = pt.diagonal(variances, axis1=-2, axis2=-1)
    inverse = pt.linalg.inv(unit)
    return (inverse * variances[..., None, :]) @ inverse.mT


def _inverse_link_tensor(values: Array) -> Array:
    import pytensor.tensor as pt

    vector = pt.atleast_1d(values)
    count = vector.type.shape[-1] or (known_shape(vector) or (None,))[-1]
    if count is None:
        raise DataError("inverse_link needs the length of the tensor's last axis. Give it with pt.specify_shape.")
    n = _link_size(count)
    place = np.zeros((n, n), dtype=int)
    place[np.tril_indices(n, -1)] = np.arange(count - n)
    return _compose_tensors(np.eye(n) - vector[..., place] * np.tri(n, k=-1), pt.exp(vector[..., -n:]))


def _link_size(count: int) -> int:
    n = (math.isqrt(8 * count + 1) - 1) // 2
    if n == 0 or n * (n + 1) // 2 != count:
        raise DataError(f"A link has n(n + 1)/2 values (1, 3, 6, 10, ...), not {count}.")
    return n


def _square(values: ArrayLike, name: str) -> NDArray:
    if holds_tensor(values):
        raise DataError(f"The {name} must be numbers here. compose, decompose and inverse_link take tensors.")
    matrix = np.asarray(values, dtype=float)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise DataError(f"The {name} must be a square matrix, but has shape {matrix.shape}.")
    if not np.isfinite(matrix).all():
        raise DataError(f"The {name} has missing or infinite entries. Leave out the occasions that have them.")
    return matrix
