"""The normal distribution's functions, without branches or calls, so that a loop over them is vectorised.

That makes a sweep about five times quicker than the C library's functions do. The polynomials are fitted to SciPy's
functions on import, and are within 1e-12 of them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import numpy as np
from llvmlite.ir import IRBuilder, Value
from numba import float64
from numba.core.base import BaseContext
from numba.extending import intrinsic, register_jitable
from numpy.polynomial import Chebyshev, Polynomial
from numpy.typing import NDArray
from scipy import special

from bayescov.likelihood.compiled.kernels.compilation import OPTIONS

Function = TypeVar("Function", bound=Callable[..., object])

LOG_2 = math.log(2)
ROOT_2 = math.sqrt(2)
PEAK = 1 / math.sqrt(2 * math.pi)
# The exponential of anything smaller is taken as zero.
LEAST_EXPONENT = -700.0
# A float's exponent lies this many bits up, and has this bias.
MANTISSA_BITS, BIAS = 52, 1023
MANTISSA = 2**MANTISSA_BITS - 1
# `scaled_tail` maps this point to the middle of its polynomial's range.
TAIL_MIDDLE = 5.0
# The largest argument of `depth`'s polynomial, at a probability of one half.
DEPTH_RANGE = (2 * LOG_2) ** -0.125


def inline(function: Function) -> Function:
    """Compile into the body of the calling loop."""
    options = OPTIONS | {"fastmath": {"contract"}}
    return cast(Function, register_jitable(no_cfunc_wrapper=True, forceinline=True, **options)(function))


def _fitted(function: Callable[[NDArray], NDArray], size: int) -> NDArray:
    """The coefficients of a polynomial on [−1, 1], from the highest."""
    return np.ascontiguousarray(Chebyshev.interpolate(function, size - 1).convert(kind=Polynomial).coef[::-1])


def _tail(t: NDArray) -> NDArray:
    x = TAIL_MIDDLE * (1 + t) / (1 - t)
    return special.erfcx(x / ROOT_2) / 2 * (x + TAIL_MIDDLE)


def _depth(t: NDArray) -> NDArray:
    reach = ((t + 1) / 2 * DEPTH_RANGE) ** -4
    return -special.ndtri_exp(-(reach**2) / 2) / reach


def _polynomial(coefficients: NDArray) -> Callable[[float], float]:
    """For use in a kernel, from an even number of coefficients. It is written out, to be vectorised."""

    def generate(context: BaseContext, builder: IRBuilder, signature: object, arguments: Sequence[Value]) -> Value:
        def step(total: Value, factor: Value, term: Value) -> Value:
            return builder.fadd(builder.fmul(total, factor, flags=["contract"]), term, flags=["contract"])

        (x,) = arguments
        square = builder.fmul(x, x)
        # Odd and even powers are summed apart, so that neither waits for the other.
        odd, even, *rest = (x.type(float(each)) for each in coefficients)
        for next_odd, next_even in zip(rest[::2], rest[1::2], strict=True):
            odd = step(odd, square, next_odd)
            even = step(even, square, next_even)
        return step(odd, x, even)

    return cast(Callable[[float], float], intrinsic(lambda context, x: (float64(float64), generate)))


_tail_series = _polynomial(_fitted(_tail, 20))
_depth_series = _polynomial(_fitted(_depth, 32))
_exp_series = _polynomial(1 / special.factorial(np.arange(14))[::-1])
_arctanh_series = _polynomial(1 / np.arange(23.0, 0, -2))


@inline
def exp(x: float) -> float:
    """eˣ, up to x = 700."""
    held = min(max(x, LEAST_EXPONENT), -LEAST_EXPONENT)
    twos = np.floor(held * (1 / LOG_2) + 0.5)
    power = np.int64((np.int64(np.int32(twos)) + BIAS) << MANTISSA_BITS).view(np.float64)
    value = _exp_series(held - twos * LOG_2) * power
    return 0.0 if x < LEAST_EXPONENT else value


@inline
def log(x: float) -> float:
    """The logarithm of a positive number, and −inf of any other."""
    bits = np.float64(x * ROOT_2).view(np.int64)
    twos = np.float64(np.int32(bits >> MANTISSA_BITS) - BIAS)
    mantissa = np.int64((bits & MANTISSA) | (BIAS << MANTISSA_BITS)).view(np.float64)
    ratio = (mantissa - ROOT_2) / (mantissa + ROOT_2)
    value = twos * LOG_2 + 2 * ratio * _arctanh_series(ratio * ratio)
    return value if x > 0 else -np.inf


@inline
def scaled_tail(x: float) -> float:
    """Φ(−x)·exp(x²/2), for x ≥ 0."""
    inverse = 1 / (x + TAIL_MIDDLE)
    return _tail_series((x - TAIL_MIDDLE) * inverse) * inverse


@inline
def depth(log_probability: float) -> float:
    """The x ≥ 0 at which log Φ(−x) has this value."""
    # Numba's sqrt is a call to the C library, and a power of one half is an instruction.
    reach = (-2 * log_probability) ** 0.5
    return reach * _depth_series(2 / DEPTH_RANGE / (reach**0.5) ** 0.5 - 1)
