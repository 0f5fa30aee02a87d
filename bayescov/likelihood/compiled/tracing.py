"""Arrays that record the arithmetic done to them, so that code written for NumPy writes its own tape.

Whatever they cannot record raises an error, a branch on their values included. The caller then uses NumPy itself.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial, partialmethod, reduce
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike

from bayescov.likelihood.compiled import tape
from bayescov.likelihood.compiled.tape import Recorder, Tape

# A product with a matrix of numbers stores that matrix once for each row of the other factor.
MOST_PRODUCT_ROWS = 16


class Traced(NDArrayOperatorsMixin):
    """An array of registers. Indexing and reshaping only rearrange them, and cost the tape nothing."""

    def __init__(self, recorder: Recorder, registers: ArrayLike) -> None:
        self.recorder = recorder
        self.registers = np.asarray(registers)
        self.shape = self.registers.shape
        self.ndim = self.registers.ndim
        self.size = self.registers.size
        self.dtype = np.dtype(float)

    def lift(self, values: Traced | ArrayLike) -> Traced:
        """Numbers as registers of the same tape."""
        return values if isinstance(values, Traced) else Traced(self.recorder, self.recorder.constant(values))

    def apply(self, operation: int, *arguments: Traced | ArrayLike) -> Traced:
        """One of the tape's operations, entry by entry."""
        return Traced(self.recorder, self.recorder.apply(operation, *(self.lift(each).registers for each in arguments)))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        (out,) = options.pop("out", (None,))
        name = ufunc.__name__
        if method != "__call__" or options or not (name in OPERATIONS or name in COMPOSED):
            return NotImplemented
        result = self.apply(OPERATIONS[name], *inputs) if name in OPERATIONS else COMPOSED[name](*inputs)
        if out is None:
            return result
        out[...] = result
        return out

    def __array_function__(self, function: Callable[..., Any], types: object, arguments: Any, options: Any) -> Any:
        name = function.__name__
        if name in JOINS:
            parts = [self.lift(part).registers for part in arguments[0]]
            return Traced(self.recorder, function(parts, *arguments[1:], **options))
        if name in REARRANGEMENTS:
            return Traced(self.recorder, function(self.registers, *arguments[1:], **options))
        return COMPOSED[name](*arguments, **options) if name in COMPOSED else NotImplemented

    def __getitem__(self, index: Any) -> Traced:
        return Traced(self.recorder, self.registers[index])

    def __setitem__(self, index: Any, values: Traced | ArrayLike) -> None:
        self.registers[index] = self.lift(values).registers

    def __len__(self) -> int:
        return len(self.registers)

    def _refuse(self, *arguments: object, **options: object) -> NoReturn:
        raise TypeError("A traced array has no values.")

    __array__ = __bool__ = __float__ = _refuse

    def _rearranged(self, method: str, *arguments: object) -> Traced:
        return Traced(self.recorder, getattr(self.registers, method)(*arguments))

    copy = partialmethod(_rearranged, "copy")
    ravel = partialmethod(_rearranged, "ravel")
    reshape = partialmethod(_rearranged, "reshape")
    swapaxes = partialmethod(_rearranged, "swapaxes")
    transpose = partialmethod(_rearranged, "transpose")

    @property
    def T(self) -> Traced:
        return self.transpose()

    @property
    def mT(self) -> Traced:
        return self.swapaxes(-1, -2)

    def sum(self, axis: int | None = None, keepdims: bool = False) -> Traced:
        return _reduce(tape.ADD, self, axis, keepdims)

    def prod(self, axis: int | None = None, keepdims: bool = False) -> Traced:
        return _reduce(tape.MULTIPLY, self, axis, keepdims)


class Namespace:
    """The ``xp`` of traced code: NumPy under another name, so that shortcuts for ``xp is np`` are not taken."""

    def __getattr__(self, name: str) -> Any:
        return getattr(np, name)


def trace(function: Callable[[Traced, Namespace], Sequence[Any]], size: int) -> Tape:
    """The tape of ``function(x, xp)`` for x of length ``size``. Its results are flattened and laid end to end."""
    recorder = Recorder(size)
    point = Traced(recorder, recorder.inputs.copy())
    with np.errstate(all="ignore"):
        results = function(point, Namespace())
    return recorder.finish(np.concatenate([point.lift(result).registers.ravel() for result in results]))


def _traced(*arguments: object) -> Traced:
    return next(argument for argument in arguments if isinstance(argument, Traced))


def _reduce(operation: int, x: Traced, axis: int | None = None, keepdims: bool = False) -> Traced:
    """A sum or a product, by halves, so that a long one takes few steps."""
    terms = x.registers.ravel() if axis is None else np.moveaxis(x.registers, axis, 0)
    if not len(terms):
        terms = np.full((1, *terms.shape[1:]), tape.ZERO if operation == tape.ADD else tape.ONE)
    while half := len(terms) // 2:
        terms = np.concatenate([x.recorder.apply(operation, terms[:half], terms[half : 2 * half]), terms[2 * half :]])
    axes = tuple(range(x.ndim)) if axis is None else axis
    return Traced(x.recorder, np.expand_dims(terms[0], axes) if keepdims else terms[0])


def _accumulate(operation: int, x: Traced, axis: int | None = None) -> Traced:
    terms = x.registers.flatten() if axis is None else np.moveaxis(x.registers, axis, 0).copy()
    for k in range(1, len(terms)):
        terms[k] = x.recorder.apply(operation, terms[k - 1], terms[k])
    return Traced(x.recorder, np.moveaxis(terms, 0, axis or 0))


def _matmul(left: Any, right: Any) -> Traced:
    if right.ndim == 1:
        return _matmul(left, right[:, None])[..., 0]
    if left.ndim == 1:
        return _matmul(left[None], right)[..., 0, :]
    if left.shape[-1] != right.shape[-2]:
        raise ValueError(f"Arrays of shapes {left.shape} and {right.shape} have no product.")
    if not isinstance(left, Traced):
        return _matmul(right.mT, left.swapaxes(-1, -2)).mT
    n_rows = math.prod(left.shape[:-1])
    if isinstance(right, np.ndarray) and right.ndim == 2 and 0 < n_rows <= MOST_PRODUCT_ROWS:
        rows = [left.recorder.product(row, right) for row in left.registers.reshape(n_rows, left.shape[-1])]
        return Traced(left.recorder, np.reshape(rows, (*left.shape[:-1], right.shape[1])))
    return (left[..., None] * right[..., None, :, :]).sum(-2)


def _inverse_of_unit_triangle(matrix: Traced) -> Traced:
    """T⁻¹, by substitution. The tape cannot pivot, so it takes no other matrix."""
    n = matrix.shape[-1]
    if not (np.triu(matrix.registers) == tape.ONE * np.eye(n, dtype=int)).all():
        raise TypeError("Only a unit lower triangular matrix can be inverted on the tape.")
    inverse = matrix.lift(np.broadcast_to(np.eye(n), matrix.shape))
    for j in range(n - 1):
        inverse[..., j + 1 :, :] = inverse[..., j + 1 :, :] - matrix[..., j + 1 :, j, None] * inverse[..., j, None, :]
    return inverse


def _where(condition: Any, chosen: Any, other: Any) -> Traced:
    x = _traced(condition, chosen, other)
    holds = abs(condition) > 0 if isinstance(condition, Traced) else np.asarray(condition, dtype=bool)
    return x.apply(tape.KEEP, chosen, holds) + x.apply(tape.KEEP, other, 1 - holds)


def _power(base: Any, exponent: Any) -> Traced:
    if isinstance(exponent, int | float) and exponent in (2, 3, 4):
        return reduce(np.multiply, [base] * int(exponent))
    return _traced(base, exponent).apply(tape.POWER, base, exponent)


def _expit(x: Traced) -> Traced:
    # The exponent is never positive, so neither tail overflows.
    negative = x < 0
    small = np.exp(x * (2 * negative - 1))
    return (negative * small + (1 - negative)) / (1 + small)


def _log_add_exp(left: Any, right: Any) -> Traced:
    less = left < right
    return _where(less, right, left) + np.log1p(np.exp((left - right) * (2 * less - 1)))


def _filled(value: float, like: Traced) -> Traced:
    return like.lift(np.full(like.shape, value))


OPERATIONS = {
    "add": tape.ADD,
    "subtract": tape.SUBTRACT,
    "multiply": tape.MULTIPLY,
    "divide": tape.DIVIDE,
    "less": tape.LESS,
    "exp": tape.EXP,
    "expm1": tape.EXPM1,
    "log": tape.LOG,
    "log1p": tape.LOG1P,
    "sqrt": tape.SQRT,
    "sin": tape.SIN,
    "cos": tape.COS,
    "arctan": tape.ARCTAN,
}
COMPOSED: dict[str, Callable[..., Any]] = {
    "negative": lambda x: 0 - x,
    "positive": lambda x: x + 0,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "power": _power,
    "greater": lambda x, y: np.less(y, x),
    "less_equal": lambda x, y: 1 - np.less(y, x),
    "greater_equal": lambda x, y: 1 - np.less(x, y),
    "sign": lambda x: (x > 0) - (x < 0),
    "absolute": lambda x: x * np.sign(x),
    "maximum": lambda x, y: _where(x < y, y, x),
    "minimum": lambda x, y: _where(y < x, y, x),
    "clip": lambda x, lower, upper: np.minimum(np.maximum(x, lower), upper),
    "where": _where,
    "expit": _expit,
    "logaddexp": _log_add_exp,
    "log2": lambda x: np.log(x) / math.log(2),
    "log10": lambda x: np.log(x) / math.log(10),
    "arctanh": lambda x: (np.log1p(x) - np.log1p(-x)) / 2,
    "cosh": lambda x: (np.exp(x) + np.exp(-x)) / 2,
    "sinh": lambda x: (np.expm1(x) - np.expm1(-x)) / 2,
    "tan": lambda x: np.sin(x) / np.cos(x),
    "tanh": lambda x: 2 * _expit(2 * x) - 1,
    "matmul": _matmul,
    "inv": _inverse_of_unit_triangle,
    "sum": partial(_reduce, tape.ADD),
    "prod": partial(_reduce, tape.MULTIPLY),
    "cumsum": partial(_accumulate, tape.ADD),
    "cumprod": partial(_accumulate, tape.MULTIPLY),
    "zeros_like": partial(_filled, 0.0),
    "ones_like": partial(_filled, 1.0),
    "shape": lambda x: x.shape,
    "ndim": lambda x: x.ndim,
}
JOINS = {"concatenate", "stack", "hstack", "vstack", "column_stack"}
# Those that fill in zeros work too, as register zero holds zero.
REARRANGEMENTS = {
    *("broadcast_to", "expand_dims", "moveaxis", "ravel", "reshape", "squeeze", "swapaxes", "transpose"),
    *("diag", "diagonal", "flip", "repeat", "roll", "take", "tile", "tril", "triu"),
}
