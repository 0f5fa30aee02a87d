"""Arithmetic on runs of numbers, each given by an array and a start."""

from __future__ import annotations

from numpy.typing import NDArray

from bayescov.likelihood.compiled.kernels.compilation import ordered_subroutine, subroutine

# Variances are multiplied up to this size, or down to its inverse, before one logarithm serves them all.
LARGE = 1e100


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
def clear(x: NDArray, start: int, size: int) -> None:
    for i in range(size):
        x[start + i] = 0.0
