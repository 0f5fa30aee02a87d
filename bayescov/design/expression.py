"""The right side of a nonlinear formula: arithmetic and a few functions, read without running any code."""

from __future__ import annotations

import ast
import operator
import re
from collections.abc import Callable, Mapping
from copy import copy
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayescov.base.arrays import Array, Namespace
from bayescov.base.tensors import as_tensor, holds_tensor
from bayescov.errors import SpecificationError

COMPLEX_STEP = 1e-30
FUNCTIONS = (
    "exp",
    "expm1",
    "log",
    "log1p",
    "log2",
    "log10",
    "sqrt",
    "sin",
    "cos",
    "tan",
    "arctan",
    "sinh",
    "cosh",
    "tanh",
)
CONSTANTS = {"pi": np.pi, "e": np.e}
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: lambda value: value,
}


class Expression:
    """It is evaluated on real or complex arrays, or on tensors.

    Attributes
    ----------
    names
        The parameters, columns and constants that it reads.
    """

    def __init__(self, text: str) -> None:
        self.text = text.strip()
        quoted = list(dict.fromkeys(re.findall(r"`([^`]+)`", text)))
        self._aliases = {f"_quoted_{k}": name for k, name in enumerate(quoted)}
        code = re.sub(r"`([^`]+)`", lambda match: f"_quoted_{quoted.index(match[1])}", self.text)
        try:
            # Nothing here has a coefficient, so an offset is only its argument.
            self._tree = ast.parse(re.sub(r"(?<![\w.])offset\(", "(", code), mode="eval").body
        except (SyntaxError, ValueError) as error:
            raise SpecificationError(f"The nonlinear mean {self.text!r} cannot be read: {error.args[0]}.") from None
        self.names = list(dict.fromkeys(self._names(self._tree)))

    def __call__(self, values: Mapping[str, Array], xp: Namespace = np) -> Array:
        if holds_tensor(*values.values()) and any(_has_zeros(values[name]) for name in self._singular_at_zero):
            return self._evaluate(self._tree, values, xp, _tensor_limit)
        result = self._evaluate(self._tree, values, xp, operator.call)
        if isinstance(result, np.ndarray) and np.iscomplexobj(result) and not np.isfinite(result).all():
            return self._evaluate(self._tree, values, xp, _complex_limit)
        return result

    @property
    def _singular_at_zero(self) -> set[str]:
        """The names beneath a divisor, a logarithm, a root, or the base of a power."""
        parts = []
        for node in ast.walk(self._tree):
            match node:
                case ast.BinOp(_, ast.Div(), part) | ast.BinOp(part, ast.Pow(), _):
                    parts.append(part)
                case ast.Call(ast.Name(name) | ast.Attribute(_, name), [part]) if name.startswith(("log", "sqrt")):
                    parts.append(part)
        return {name for part in parts for name in self._names(part)}

    def slope(self, values: Mapping[str, Array], name: str) -> NDArray:
        """The derivative by one name, entry by entry."""
        return np.imag(self({**values, name: values[name] + 1j * COMPLEX_STEP})) / COMPLEX_STEP

    def coefficient(self, name: str) -> Expression | None:
        """The b for which the expression is a + b·name, where neither holds that name. None if there is none."""
        if (tree := self._coefficient(self._tree, name)) is None:
            return None
        found = copy(self)
        found._tree = tree
        found.text = f"the coefficient of {name} in {self.text}"
        found.names = list(dict.fromkeys(self._names(tree)))
        return found

    def _coefficient(self, node: ast.expr, name: str) -> ast.expr | None:
        if name not in self._names(node):
            return ast.Constant(0)
        match node:
            case ast.Name():
                return ast.Constant(1)
            case ast.UnaryOp(op, operand):
                inner = self._coefficient(operand, name)
                return inner and ast.UnaryOp(op, inner)
            case ast.BinOp(left, ast.Add() | ast.Sub() as op, right):
                first = self._coefficient(left, name)
                second = self._coefficient(right, name)
                return first and second and ast.BinOp(first, op, second)
            case ast.BinOp(left, ast.Mult() | ast.Div() as op, right) if name not in self._names(right):
                inner = self._coefficient(left, name)
                return inner and ast.BinOp(inner, op, right)
            case ast.BinOp(left, ast.Mult() as op, right) if name not in self._names(left):
                inner = self._coefficient(right, name)
                return inner and ast.BinOp(left, op, inner)
        return None

    def _names(self, node: ast.expr) -> list[str]:
        """The names beneath a node. Refuses whatever `_evaluate` does not know."""
        match node:
            case ast.Name(name):
                return [self._aliases.get(name, name)]
            case ast.Constant(int() | float()):
                return []
            case ast.Attribute(ast.Name("np"), name) if name in CONSTANTS:
                return []
            case ast.BinOp(left, op, right) if type(op) in OPERATORS:
                return self._names(left) + self._names(right)
            case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
                return self._names(operand)
            case ast.Call(ast.Name(name) | ast.Attribute(ast.Name("np"), name), [argument], []) if name in FUNCTIONS:
                return self._names(argument)
        raise SpecificationError(
            f"A nonlinear mean cannot hold {ast.unparse(node)!r}. It takes columns, parameters, numbers, + - * / **, "
            f"np.pi, and NumPy's {', '.join(FUNCTIONS)}. Compute anything else as a column beforehand."
        )

    def _evaluate(
        self, node: ast.expr, values: Mapping[str, Array], xp: Namespace, apply: Callable[..., Array]
    ) -> Array:
        """``apply(function, *operands)`` does each step of the arithmetic."""
        match node:
            case ast.Name(name):
                return values[self._aliases.get(name, name)]
            case ast.Constant(int() | float() as number):
                return np.float64(number)
            case ast.Attribute(_, name):
                return CONSTANTS[name]
            case ast.BinOp(left, op, right):
                return apply(OPERATORS[type(op)], *(self._evaluate(each, values, xp, apply) for each in (left, right)))
            case ast.UnaryOp(op, operand):
                return apply(OPERATORS[type(op)], self._evaluate(operand, values, xp, apply))
            case ast.Call(ast.Name(name) | ast.Attribute(_, name), [argument]):
                return apply(getattr(xp, name), self._evaluate(argument, values, xp, apply))
        raise AssertionError(node)


def _has_zeros(value: Array) -> bool:
    return isinstance(value, np.ndarray) and not value.all()


def _complex_limit(function: Callable[..., NDArray], *operands: NDArray) -> NDArray:
    """One step, with no slope where it meets infinity. 1 / (1 + (ed50 / dose) ** h) stays at 0 for a dose of 0."""
    value = function(*operands)
    is_finite = reduce(operator.and_, map(np.isfinite, (value, *operands)))
    return np.where(is_finite, value, function(*map(np.real, operands)))


def _tensor_limit(function: Callable[..., Array], *operands: Array) -> Array:
    """The same in PyTensor, where a slope of zero times an infinite one is NaN, unless the operands are replaced."""
    import pytensor.tensor as pt

    def stand_in(x: Array) -> Array:
        """A number with the same limits, made by comparisons so that it has no slope. Zero keeps its sign."""
        size = pt.switch(pt.isinf(x), np.inf, 0.5 * pt.neq(x, 0) + 0.5 * (abs(x) >= 1) + (abs(x) > 1))
        return pt.switch(pt.arctan2(x, -1.0) < 0, -size, size).astype("float64")

    operands = tuple(map(as_tensor, operands))
    at_limit = reduce(operator.or_, map(pt.isinf, operands))
    if function is operator.truediv:
        at_limit |= pt.eq(operands[1], 0)
    elif function in (operator.pow, pt.sqrt, pt.log, pt.log2, pt.log10):
        at_limit |= pt.eq(operands[0], 0)
    elsewhere = function(*(pt.switch(at_limit, 1.0, each) for each in operands))
    return pt.switch(at_limit, function(*map(stand_in, operands)), elsewhere)
