"""Exponentials and logarithms in loops that run as vector instructions, which calls to the C library do not."""

from __future__ import annotations

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from bayescov.likelihood.compiled.kernels.compilation import ordered_subroutine

# Adding this rounds to an integer n, and leaves the exponent of 2ⁿ in the sum's last bits.
ROUNDER = 1.5 * 2**52 + 1023
# log 2 in two parts. The first is short enough that its products with integers are exact.
LOG_2_HEAD, LOG_2_TAIL = 0.6931471803691238, 1.9082149292705877e-10
# Taylor's series of (eʳ − 1)/r, highest power first. It reaches machine precision for |r| ≤ ½ log 2.
EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, 0, -1))
# That of log((1 + s)/(1 − s))/s in s², likewise for |s| ≤ 0.172.
LOG_SERIES = tuple(2 / k for k in range(21, 0, -2))
BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD


@intrinsic
def _bits(typing_context: Any, number: Any) -> Any:
    """A double's bits, as an integer."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.IntType(64))

    return types.int64(types.float64), generate


@intrinsic
def _number(typing_context: Any, bits: Any) -> Any:
    """The inverse of `_bits`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.DoubleType())

    return types.float64(types.int64), generate


@ordered_subroutine
def _power_of_two(rounded: float) -> float:
    """2ⁿ, from n + `ROUNDER`."""
    return _number(_bits(rounded) << 52)  # type: ignore[call-arg, return-value, operator]


@ordered_subroutine
def exponentiate(x: NDArray, start: int, size: int, less_one: bool) -> None:
    """Replace x by eˣ, or by eˣ − 1."""
    for i in range(size):
        value = x[start + i]
        value = -750.0 if value < -750 else 710.0 if value > 710 else value
        # eˣ = 2ⁿeʳ. The power comes in two halves, so that overflow and underflow happen as usual.
        n = (value * (1 / math.log(2)) + ROUNDER) - ROUNDER
        r = (value - n * LOG_2_HEAD) - n * LOG_2_TAIL
        series = 0.0
        for coefficient in EXP_SERIES:
            series = series * r + coefficient
        half = n * 0.5 + ROUNDER
        rest = (n - (half - ROUNDER)) + ROUNDER
        whole = (1 + r * series) * _power_of_two(half) * _power_of_two(rest)
        x[start + i] = whole if not less_one else r * series if n == 0 else whole - 1


@ordered_subroutine
def take_logarithms(x: NDArray, start: int, size: int) -> None:
    """Replace x by log x."""
    for i in range(size):
        value = x[start + i]
        # x = 2ⁿm with √½ ≤ m < √2. A tiny x is scaled first, since its bits may hold no exponent.
        is_tiny = value < 1e-300
        bits: int = _bits(value * 2.0**54 if is_tiny else value)  # type: ignore[call-arg, assignment]
        exponent = (bits - BITS_OF_ROOT_HALF) >> 52
        m: float = _number(bits - (exponent << 52))  # type: ignore[call-arg, assignment]
        n = exponent - (54.0 if is_tiny else 0.0)
        s = (m - 1) / (m + 1)
        series = 0.0
        for coefficient in LOG_SERIES:
            series = series * (s * s) + coefficient
        logarithm = n * LOG_2_HEAD + (s * series + n * LOG_2_TAIL)
        outside = -math.inf if value == 0 else value if value > 0 else math.nan
        x[start + i] = logarithm if (value > 0) & (value < math.inf) else outside
