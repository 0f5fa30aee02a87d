"""Arithmetic on runs of numbers and on small matrices, each given by an array and a start."""

from __future__ import annotations

import math

from numpy.typing import NDArray

from bayescov.likelihood.compiled.kernels.compilation import ordered_subroutine, subroutine

# Variances are multiplied up to this size, or down to its inverse, before one logarithm serves them all.
LARGE = 1e100
# A pivot below this share of its diagonal entry is rounding error.
SINGULAR = 1e-15


@subroutine
def dot(x: NDArray, x_start: int, y: NDArray, y_start: int, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += x[x_start + i] * y[y_start + i]
    return total


@ordered_subroutine
def short_dot(x: NDArray, x_start: int, y: NDArray, y_start: int, size: int) -> float:
    """`dot` in order, so that the compiler sets up no vector loop."""
    total = 0.0
    for i in range(size):
        total += x[x_start + i] * y[y_start + i]
    return total


@subroutine
def add(y: NDArray, y_start: int, scale: float, x: NDArray, x_start: int, size: int) -> None:
    """y += scale·x."""
    for i in range(size):
        y[y_start + i] += scale * x[x_start + i]


@subroutine
def copy(y: NDArray, y_start: int, x: NDArray, x_start: int, size: int) -> None:
    """y = x."""
    for i in range(size):
        y[y_start + i] = x[x_start + i]


@subroutine
def clear(x: NDArray, start: int, size: int) -> None:
    for i in range(size):
        x[start + i] = 0.0


@subroutine
def invert(matrix: NDArray, start: int, k: int) -> float:
    """Invert k × k by Gauss-Jordan elimination, and return the log determinant; NaN unless positive definite."""
    log_determinant = 0.0
    determinant = 1.0
    for j in range(k):
        pivot = matrix[start + j * k + j]
        if not pivot > 0:
            return math.nan
        determinant *= pivot
        if not 1 / LARGE < determinant < LARGE:
            log_determinant += math.log(determinant)
            determinant = 1.0
        inverse = 1 / pivot
        for i in range(k):
            if i != j:
                factor = -matrix[start + i * k + j] * inverse
                add(matrix, start + i * k, factor, matrix, start + j * k, k)
                matrix[start + i * k + j] = factor
        for i in range(k):
            matrix[start + j * k + i] *= inverse
        matrix[start + j * k + j] = inverse
    return log_determinant + math.log(determinant)


@ordered_subroutine
def cholesky(matrix: NDArray, k: int) -> None:
    """Replace a positive semidefinite k × k matrix, of which the lower triangle is read, by its lower root."""
    for i in range(k):
        for j in range(i + 1):
            given = matrix[i * k + j]
            entry = given - short_dot(matrix, i * k, matrix, j * k, j)
            if j < i:
                matrix[i * k + j] = entry / matrix[j * k + j] if matrix[j * k + j] else 0.0
                matrix[j * k + i] = 0.0
            else:
                matrix[i * k + i] = math.sqrt(entry) if entry > SINGULAR * given else 0.0
