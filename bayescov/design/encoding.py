"""Evaluate terms with formulaic, alike on the model's data and on new data."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn, TypeAlias

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from numpy.typing import NDArray

from bayescov.data.panel import Panel
from bayescov.design import quoting
from bayescov.design.formulas import Terms, own_objects, split_offsets
from bayescov.design.materializer import Materializer, unseen_levels
from bayescov.errors import BayescovError, DataError, SpecificationError, thread_filter

MAX_PROBES = 6
Column: TypeAlias = pd.Series | pd.api.extensions.ExtensionArray
INTERCEPT = "Intercept"
NUMPY_CALL = re.compile(r"np\.(log|log2|log10|log1p|sqrt|exp)\(([A-Za-z_]\w*)\)")


@dataclass(frozen=True, eq=False)
class Encoder:
    """Terms with their factor levels and stateful transforms learnt.

    Plain terms have nothing to learn, so ``learnt`` is None for them, and ``columns`` names the design's columns.
    """

    terms: Terms
    learnt: formulaic.ModelSpec | None
    columns: list[str]
    context: Mapping[str, Any]
    levels: dict[str, pd.Index]

    @cached_property
    def spec(self) -> formulaic.ModelSpec:
        """formulaic's description of the design."""
        if self.learnt is not None:
            return self.learnt
        zeros = {name: pd.Series([0.0]) for name in self.terms.names.variables}
        return _evaluate(self.terms, _new_spec(self.terms), zeros, 1, self.context)[1]

    def matrix(self, frame: pd.DataFrame) -> NDArray:
        """The design for other rows, (rows, columns)."""
        matrix, outside = self.partial_matrix(frame)
        _refuse(outside)
        return matrix

    def partial_matrix(self, frame: pd.DataFrame) -> tuple[NDArray, dict[str, NDArray]]:
        """The design with NaN in rows that have a new level or lie beyond a spline, and their masks by reason."""
        columns = {name: frame[name] for name in self.terms.names.variables if name in frame.columns}
        if self.learnt is None and (plain := plain_design(self.terms, columns, len(frame), self.context)):
            return plain[0], {}
        unseen = {}
        for name, column in columns.items():
            if name in self.levels:
                levels = self.levels[name]
                codes, found = pd.factorize(column)
                codes = np.append(levels.get_indexer(np.asarray(found, dtype=object)), -1)[codes]
                if (codes < 0).any():
                    unseen[f"Column {unseen_levels(name, column[codes < 0], levels)}"] = codes < 0
                columns[name] = pd.Series(pd.Categorical.from_codes(np.maximum(codes, 0), levels), index=frame.index)
            elif _holds_labels(column):
                raise DataError(f"Column {name!r} holds labels, but held numbers in the model's data. Give numbers.")
        matrix, _, outside = _evaluate(self.terms, self.spec, columns, len(frame), self.context)
        outside = unseen | outside
        for rows in outside.values():
            matrix[rows] = np.nan
        return matrix, outside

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
    """The design for ``frame``, and its encoder, without offsets. Transforms in ``state`` do not learn again."""
    terms = split_offsets(terms, context)[0] if "offset" in terms.names.functions else terms
    columns = {name: frame[name] for name in terms.names.variables if name in frame.columns}
    if plain := _encode_plain(terms, columns, len(frame), context):
        return plain
    matrix, spec, outside = _evaluate(terms, _new_spec(terms, state), columns, len(frame), context)
    _refuse(outside)
    levels = {name: column.dtype.categories for name, column in columns.items() if _holds_labels(column)}
    return matrix, Encoder(terms, spec, list(spec.column_names), context, levels)


def encode_if_plain(terms: Terms, panel: Panel, context: Mapping[str, Any]) -> tuple[NDArray, Encoder] | None:
    """`encode` for a panel's measurements, if the terms are so plain that they need no frame."""
    columns = {name: panel.column(name) for name in terms.names.variables if name in panel.table}
    return _encode_plain(terms, columns, len(panel.rows), context)


def _encode_plain(
    terms: Terms, columns: Mapping[str, Column], size: int, context: Mapping[str, Any]
) -> tuple[NDArray, Encoder] | None:
    plain = plain_design(terms, columns, size, context)
    return None if plain is None else (plain[0], Encoder(terms, None, plain[1], context, {}))


def _new_spec(terms: Terms, state: dict[str, Any] | None = None) -> formulaic.ModelSpec:
    return formulaic.ModelSpec(terms.parsed, output="numpy", na_action="ignore", transform_state=state or {})


def _refuse(outside: Mapping[str, NDArray]) -> None:
    if outside:
        raise DataError(f"{next(iter(outside))}.")


def _holds_labels(column: pd.Series) -> bool:
    """Whether a column holds labels. Booleans do not, even if missing values made them categories."""
    return isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.categories.inferred_type != "boolean"


def _for_arithmetic(column: pd.Series) -> Any:
    """Integers as floats, which do not overflow, unless they are too long to be anything but identifiers."""
    if column.dtype.kind in "iu" and np.abs(column.to_numpy()).max(initial=0) < 2**53:
        return column.to_numpy(dtype=float)
    if isinstance(column.dtype, pd.CategoricalDtype) and not _holds_labels(column):
        return column.to_numpy(dtype=bool)
    return column.array


def _evaluate(
    terms: Terms, spec: formulaic.ModelSpec, columns: Mapping[str, pd.Series], size: int, context: Mapping[str, Any]
) -> tuple[NDArray, formulaic.ModelSpec, dict[str, NDArray]]:
    try:
        with thread_filter("error", DataMismatchWarning), np.errstate(all="ignore"):
            arrays = {name: _for_arithmetic(column) for name, column in columns.items()}
            materializer = Materializer(pd.DataFrame(arrays, pd.RangeIndex(size), copy=False), context)
            result = materializer.get_model_matrix(spec)
        matrix = np.asarray(result, dtype=float).reshape(size, len(result.model_spec.column_names))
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
            f"The formula {terms.text!r} cannot be evaluated: {quoting.show_names(str(error)).rstrip('.')}. "
            "Check that each function suits the type of its column."
        ) from error
    matrix[materializer.undefined] = np.nan
    return matrix, result.model_spec, materializer.outside


def plain_design(
    terms: Terms, columns: Mapping[str, Column], size: int, context: Mapping[str, Any]
) -> tuple[NDArray, list[str]] | None:
    """The design that formulaic would give, and its columns' names, in far less time. None unless every term is plain.

    Plain terms are an intercept, columns of numbers, and their logs or roots.
    """
    has_numpy = "np" not in columns and own_objects(context).get("np", np) is np
    design = {}
    for term in terms.parsed:
        factor, *others = term.factors
        kind = factor.eval_method.value
        name = factor.expr
        if others:
            return None
        if kind == "literal" and name == "1":
            design[INTERCEPT] = np.ones(size)
        elif kind == "lookup" and name != INTERCEPT and name.isidentifier() and _holds_numbers(columns.get(name)):
            design[name] = columns[name].to_numpy(float)
        elif kind == "python" and has_numpy and (call := NUMPY_CALL.fullmatch(factor.metadata["code"])):
            if call[0] != name or not _holds_numbers(columns.get(call[2])):
                return None
            with np.errstate(all="ignore"):  # the caller names the rows that have no value
                design[name] = getattr(np, call[1])(columns[call[2]].to_numpy(float))
        else:
            return None
    return (np.column_stack(list(design.values())), list(design)) if design else None


def _holds_numbers(column: Column | None) -> bool:
    return column is not None and column.dtype.name in ("float64", "int64")
