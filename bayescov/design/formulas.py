"""Parse formulas with formulaic, and evaluate them alike on the model's data and on new data."""

from __future__ import annotations

import ast
import builtins
import inspect
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NoReturn

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from formulaic.transforms import TRANSFORMS, poly
from formulaic.utils.stateful_transforms import stateful_transform
from numpy.typing import NDArray

from bayescov.errors import BayescovError, DataError, IdentificationError, SpecificationError, listing


@stateful_transform
def _checked_poly(x: Any, degree: int = 1, raw: bool = False, _state: Any = None) -> Any:
    # Past the number of distinct values, formulaic's basis is rounding noise scaled to look real.
    if not _state and not raw and (distinct := len(pd.unique(np.asarray(x)))) <= degree:
        raise IdentificationError(
            f"poly({getattr(x, 'name', 'x')}, {degree}) has more terms than the data can identify: it needs "
            f"{degree + 1} distinct values and there are {distinct}. Use a degree below {distinct}."
        )
    return poly(x, degree, raw=raw, _state=_state)


MAX_PROBES = 6
# formulaic's own exp10 computes x**10.
CORRECTED = {"poly": _checked_poly, "exp10": lambda x: 10.0**x}


@dataclass(frozen=True)
class Names:
    """What an expression refers to: data, functions or modules, and the data inside ``C(...)`` or a comparison."""

    variables: tuple[str, ...]
    functions: tuple[str, ...]
    factors: tuple[str, ...]


@lru_cache(maxsize=1024)
def _names_in_code(code: str) -> Names:
    quoted: dict[str, str] = {}

    def unquote(match: re.Match[str]) -> str:
        alias = f"_quoted_{len(quoted)}"
        quoted[alias] = match[1] or match[3]
        return alias

    tree = ast.parse(re.sub(r"`([^`]+)`|\bQ\((['\"])(.+?)\2\)", unquote, code).strip(), mode="eval")
    called, factors = set(), []
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in ("np", "contr"):
            called.add(node.value)
        if isinstance(node, ast.Call):
            called.add(node.func)
            if getattr(node.func, "id", None) == "C" and node.args:
                factors += [part.id for part in ast.walk(node.args[0]) if isinstance(part, ast.Name)]
                called.update([*node.args[1:2], *(word.value for word in node.keywords if word.arg == "contrasts")])
    outermost = tree.body
    if isinstance(outermost, ast.Call) and getattr(outermost.func, "id", None) == "I" and outermost.args:
        outermost = outermost.args[0]
    if isinstance(outermost, ast.Compare):  # true or false is a factor, with or without C()
        factors += [part.id for part in ast.walk(outermost) if isinstance(part, ast.Name)]
    found = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    return Names(
        tuple(quoted.get(node.id, node.id) for node in found if node not in called),
        tuple(node.id for node in found if node in called),
        tuple(quoted.get(name, name) for name in factors),
    )


def names_in(factor: Any) -> Names:
    """The names in one of formulaic's factors."""
    method = factor.eval_method.value
    if method == "python":
        return _names_in_code(factor.expr)
    return Names((factor.expr,) if method == "lookup" else (), (), ())


@dataclass(frozen=True, eq=False)
class Terms:
    """One side of a parsed formula."""

    text: str
    parsed: Any

    @cached_property
    def factors(self) -> list[Any]:
        """formulaic's factors, once each."""
        return list({factor.expr: factor for term in self.parsed for factor in term.factors}.values())

    def only(self, factors: list[Any]) -> Terms:
        """Some of the factors, each as a term of its own."""
        return Terms(self.text, formulaic.SimpleFormula([formulaic.parser.types.Term([factor]) for factor in factors]))

    @cached_property
    def names(self) -> Names:
        """Every name in the terms."""
        each = [names_in(factor) for factor in self.factors]
        return Names(
            tuple(dict.fromkeys(name for names in each for name in names.variables)),
            tuple(dict.fromkeys(name for names in each for name in names.functions)),
            tuple(dict.fromkeys(name for names in each for name in names.factors)),
        )


@lru_cache(maxsize=256)
def _parse(text: str) -> tuple[Terms | None, Terms]:
    try:
        parsed = formulaic.Formula(text)
        sides = (parsed.lhs, parsed.rhs) if hasattr(parsed, "lhs") else (None, parsed)
        if not all(side is None or isinstance(side, formulaic.SimpleFormula) for side in sides):
            raise SyntaxError("'|' is not supported; the covariance structure takes the place of random effects")
        left, right = None if sides[0] is None else Terms(text, sides[0]), Terms(text, sides[1])
        _ = right.names, left and left.names
    except Exception as error:
        cause = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).split("\n")[0].rstrip(".")
        raise SpecificationError(
            f"The formula {text!r} cannot be read: {cause}. Put backticks round a name with spaces, "
            "as in `body weight`, and I(...) round arithmetic."
        ) from error
    return left, right


def parse_mean(text: str) -> tuple[Terms, Terms]:
    """The response and the terms of ``response ~ terms``."""
    left, right = _parse(text) if isinstance(text, str) else (None, None)
    if left is None or right is None or len(left.parsed) != 1 or len(left.factors) != 1 or not left.names.variables:
        raise SpecificationError(
            f"The mean formula needs one response left of '~', as in 'weight ~ day', but is {text!r}. "
            "Put I(...) round arithmetic."
        )
    return left, right


def parse_terms(text: str, role: str) -> Terms:
    """The terms of a formula that has no response."""
    left, right = _parse(text) if isinstance(text, str) else (None, None)
    if left is not None or right is None:
        raise SpecificationError(f"{role} must be a formula with no response, such as 'poly(time, 2)', not {text!r}.")
    return right


def resolve_functions(formulas: list[Terms], context: Mapping[str, Any] | None) -> dict[str, Any]:
    """The user's own objects that the formulas name: from ``context``, or functions in the caller's scope."""
    context = context or {}
    found = {name: context[name] for terms in formulas for name in terms.names.variables if name in context}
    for terms in formulas:
        for name in terms.names.functions:
            if name in context:
                found[name] = context[name]
            elif name not in TRANSFORMS:
                own = _from_caller(name)
                if own is not None:
                    found[name] = own
                elif not hasattr(builtins, name):
                    raise SpecificationError(
                        f"The formula {terms.text!r} calls {name!r}, which is not known. Use a NumPy function such "
                        f"as np.sqrt, or pass your own with context={{{name!r}: function}}."
                    )
    return found


def _from_caller(name: str) -> Any:
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in ("bayescov", "functools"):
        frame = frame.f_back
    return None if frame is None else frame.f_locals.get(name, frame.f_globals.get(name))


@dataclass(frozen=True, eq=False)
class Encoder:
    """Terms with their factor levels and stateful transforms learnt."""

    terms: Terms
    spec: Any
    context: Mapping[str, Any]
    levels: dict[str, pd.Index]

    @property
    def columns(self) -> list[str]:
        """Names of the design's columns."""
        return list(self.spec.column_names)

    def matrix(self, frame: pd.DataFrame) -> NDArray:
        """The design for other rows, (rows, columns)."""
        columns = {name: frame[name] for name in self.terms.names.variables if name in frame.columns}
        for name, column in columns.items():
            if name in self.levels:
                codes, found = pd.factorize(column)
                codes = np.append(self.levels[name].get_indexer(np.asarray(found, dtype=object)), -1)[codes]
                if (codes < 0).any():
                    raise DataError(
                        f"Column {name!r} has {listing(column[codes < 0].unique())}, which the model has not seen. "
                        f"Its levels are {listing(self.levels[name], 20)}."
                    )
                columns[name] = pd.Series(pd.Categorical.from_codes(codes, self.levels[name]), index=frame.index)
            elif isinstance(column.dtype, pd.CategoricalDtype):
                raise DataError(f"Column {name!r} holds labels, but held numbers in the model's data. Give numbers.")
        return _evaluate(self.terms, self.spec, pd.DataFrame(columns, index=frame.index), self.context)[0]

    def depends_on_other_rows(self, frame: pd.DataFrame, matrix: NDArray) -> bool:
        """Whether the design that ``frame`` gave changes when rows are evaluated alone, as x − x.mean() does."""
        if not matrix.size or not any(factor.eval_method.value == "python" for factor in self.terms.factors):
            return False
        # A column's extremes show any such change; a dummy's are a row inside its level and one outside.
        rows = np.unique(np.r_[matrix.argmax(axis=0), matrix.argmin(axis=0)])
        rows = rows[np.unique(np.linspace(0, len(rows) - 1, MAX_PROBES).astype(int))]
        tolerance = 1e-12 * np.abs(matrix[rows]).max(axis=0)
        alone = np.concatenate([self.matrix(frame.iloc[[row]]) for row in rows])
        return not np.allclose(alone, matrix[rows], rtol=1e-9, atol=tolerance)

    def refuse_new_rows(self) -> NoReturn:
        """For a design that `depends_on_other_rows`."""
        raise SpecificationError(
            f"A term of {self.terms.text!r} depends on other rows of the data, as x - x.mean() does, so it has no "
            "value for new data. Use center(x) or scale(x), or compute the column beforehand."
        )


def encode(
    terms: Terms, frame: pd.DataFrame, context: Mapping[str, Any], state: dict[str, Any] | None = None
) -> tuple[NDArray, Encoder]:
    """The design for ``frame``, and its encoder. Transforms that ``state`` holds do not learn again."""
    frame = frame[[name for name in terms.names.variables if name in frame.columns]]
    spec = formulaic.ModelSpec(terms.parsed, output="numpy", na_action="ignore", transform_state=state or {})
    matrix, spec = _evaluate(terms, spec, frame, context)
    levels = {name: frame[name].cat.categories for name in frame if isinstance(frame[name].dtype, pd.CategoricalDtype)}
    return matrix, Encoder(terms, spec, context, levels)


def _evaluate(terms: Terms, spec: Any, frame: pd.DataFrame, context: Mapping[str, Any]) -> tuple[NDArray, Any]:
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            result = spec.get_model_matrix(frame, context={**CORRECTED, **context})
        matrix = np.asarray(result, dtype=float).reshape(len(frame), len(result.model_spec.column_names))
    except Exception as error:
        cause = error.__cause__ or error
        if isinstance(cause, BayescovError):
            raise cause from None
        if isinstance(cause, DataMismatchWarning):
            unseen = re.search(r"\{.*\}", re.sub(r"np\.\w+\((.*?)\)", r"\1", str(cause)))
            raise DataError(
                f"A factor in {terms.text!r} has a level that the model has not seen: {unseen[0] if unseen else cause}"
                ". Use the levels of the model's data, or a numeric term in place of C(...)."
            ) from None
        raise SpecificationError(
            f"The formula {terms.text!r} cannot be evaluated: {str(error).rstrip('.')}. "
            "Check that each function suits the type of its column."
        ) from error
    return matrix, result.model_spec
