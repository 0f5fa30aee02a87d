"""Arithmetic on runs of numbers, each given by an array and a start."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from bayescov.likelihood.compiled.frame import LANES
from bayescov.likelihood.compiled.kernels.compilation import NUMBERS, ordered_subroutine, subroutine

# Variances are multiplied up to this size, or down to its inverse, before one logarithm serves them all.
LARGE = 1e100


@intrinsic
def _add_lanes(typing_context: Any, y: Any, y_start: Any, scale: Any, x: Any, x_start: Any) -> Any:
    """y += scale·x for `LANES` entries, in one instruction."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.DoubleType(), LANES)
        target, source = (
            builder.bitcast(builder.gep(arguments[k], [arguments[k + 1]]), vector.as_pointer()) for k in (0, 3)
        )
        scales = ir.Constant(vector, None)
        for lane in range(LANES):
            scales = builder.insert_element(scales, arguments[2], ir.IntType(32)(lane))
        product = builder.fmul(scales, builder.load(source, align=8))
        builder.store(builder.fadd(builder.load(target, align=8), product), target, align=8)
        return context.get_dummy_value()

    return types.none(NUMBERS, types.int64, types.float64, NUMBERS, types.int64), generate


@subroutine
def add_padded(y: NDArray, y_start: int, scale: float, x: NDArray, x_start: int, size: int) -> None:
    """`add`, for short rows that are padded to a multiple of `LANES`. A loop's set-up would cost more than they do."""
    i = 0
    while i < size:
        _add_lanes(y, y_start + i, scale, x, x_start + i)  # type: ignore[call-arg]
        i += LANES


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
