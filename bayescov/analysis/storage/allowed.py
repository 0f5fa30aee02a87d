"""What a formula from a file may hold. Formulas are Python, so this is checked before any is parsed."""

from __future__ import annotations

import ast
from collections.abc import Collection, Iterator

from formulaic.parser.algos.sanitize_tokens import sanitize_tokens
from formulaic.parser.algos.tokenize import tokenize
from formulaic.utils.code import sanitize_variable_names

from bayescov.design.quoting import hide_names, name_of, show_names

STATEFUL = {"Q", "bs", "cc", "center", "cr", "cs", "lag", "ns", "poly", "scale", "standardize"}
CONTRASTS = {"Diff", "Helmert", "Poly", "Sum", "Treatment"}
STATELESS = {
    *("C", "I", "offset", *CONTRASTS),
    *("abs", "exp", "exp10", "exp2", "log", "log10", "log2", "max", "min", "pow", "round"),
}
MODULES = {
    "contr": {"SAS", "custom", "diff", "helmert", "poly", "sum", "treatment"},
    "np": {
        *("e", "inf", "nan", "pi", "abs", "absolute", "cbrt", "power", "reciprocal", "sign", "sqrt", "square"),
        *("exp", "exp2", "expm1", "log", "log10", "log1p", "log2", "ceil", "floor", "mod", "rint", "round", "trunc"),
        *("sin", "cos", "tan", "sinh", "cosh", "tanh", "arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh"),
        *("array", "clip", "digitize", "heaviside", "isin", "maximum", "minimum", "where"),
        *("logical_and", "logical_not", "logical_or", "max", "mean", "median", "min", "std"),
    },
}
METHODS = {"abs", "between", "clip", "isin", "max", "mean", "median", "min", "std"}
_OPERATIONS = (ast.BinOp, ast.BoolOp, ast.UnaryOp, ast.Compare, ast.IfExp, ast.Subscript, ast.Slice)
_OPERATORS = (ast.operator, ast.boolop, ast.unaryop, ast.cmpop, ast.Load)
_LITERALS = (ast.Constant, ast.List, ast.Tuple, ast.Set, ast.Dict)


def unlisted(formula: str, names: Collection[str], functions: Collection[str]) -> list[str]:
    """The parts of a formula that are not allowed.

    Parameters
    ----------
    names
        The columns and constants.
    functions
        What the user has handed over.
    """
    found: list[str] = []
    # Tokens, because formulaic's parser already evaluates arguments on the left of "~".
    for token in sanitize_tokens(tokenize(hide_names(formula))):
        if token.kind.value == "python":
            aliases: dict[str, str] = {}
            tree = ast.parse(sanitize_variable_names(token.token, {}, aliases), mode="eval")
            found += _Inspector(aliases, names, functions).faults(tree.body)
    return list(dict.fromkeys(map(show_names, found)))


class _Inspector:
    def __init__(self, aliases: dict[str, str], names: Collection[str], functions: Collection[str]) -> None:
        self.aliases = aliases
        self.names = names
        self.functions = functions

    def faults(self, node: ast.AST) -> Iterator[str]:
        if isinstance(node, ast.Call):
            yield from self._call_faults(node)
        elif isinstance(node, ast.Name):
            name = name_of(self.aliases.get(node.id, node.id))
            if not (name in self.names or name in self.functions or name in CONTRASTS):
                yield name
        elif isinstance(node, (*_OPERATIONS, *_OPERATORS, *_LITERALS)):
            for child in ast.iter_child_nodes(node):
                yield from self.faults(child)
        elif not _in_module(node):
            yield ast.unparse(node)

    def _call_faults(self, call: ast.Call) -> Iterator[str]:
        function = call.func
        if isinstance(function, ast.Name):
            name = name_of(self.aliases.get(function.id, function.id))
            stateful = name in STATEFUL or name in self.functions
            if name != function.id or not (stateful or name in STATELESS):
                yield name
            # formulaic pastes a stateful call's text between double quotes, and parses the result.
            elif stateful and '"' in ast.unparse(call):
                yield ast.unparse(call)
        elif isinstance(function, ast.Attribute) and function.attr in METHODS and not _in_module(function):
            yield from self.faults(function.value)
        elif not _in_module(function):
            yield ast.unparse(function)
        for keyword in call.keywords:
            if keyword.arg is None or keyword.arg.startswith("_") or keyword.arg in ("out", "like"):
                yield ast.unparse(keyword)
        for argument in (*call.args, *(keyword.value for keyword in call.keywords)):
            yield from self.faults(argument)


def _in_module(node: ast.AST) -> bool:
    return (
        isinstance(node, ast.Attribute)
        and isinstance(node.value, ast.Name)
        and node.attr in MODULES.get(node.value.id, ())
    )
