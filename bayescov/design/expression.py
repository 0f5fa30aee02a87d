"""The right side of a nonlinear formula: arithmetic and a few functions, read without running any code."""

from __future__ import annotations

import ast
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bayescov.errors import SpecificationError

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
        try:
            self._tree = ast.parse(
                re.sub(r"`([^`]+)`", lambda match: f"_quoted_{quoted.index(match[1])}", self.text), mode="eval"
            ).body
        except (SyntaxError, ValueError) as error:
            raise SpecificationError(f"The nonlinear mean {self.text!r} cannot be read: {error.args[0]}.") from None
        self.names = list(dict.fromkeys(self._names(self._tree)))

    def __call__(self, values: Mapping[str, Any], xp: Any = np) -> Any:
        return self._evaluate(self._tree, values, xp)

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

    def _evaluate(self, node: ast.expr, values: Mapping[str, Any], xp: Any) -> Any:
        match node:
            case ast.Name(name):
                return values[self._aliases.get(name, name)]
            case ast.Constant(int() | float() as number):
                return np.float64(number)
            case ast.Attribute(_, name):
                return CONSTANTS[name]
            case ast.BinOp(left, op, right):
                return OPERATORS[type(op)](self._evaluate(left, values, xp), self._evaluate(right, values, xp))
            case ast.UnaryOp(op, operand):
                return OPERATORS[type(op)](self._evaluate(operand, values, xp))
            case ast.Call(ast.Name(name) | ast.Attribute(_, name), [argument]):
                return getattr(xp, name)(self._evaluate(argument, values, xp))
        raise AssertionError(node)
