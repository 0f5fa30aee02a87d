"""Evaluate terms with formulaic, alike on the model's data and on new data."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from formulaic.transforms import TRANSFORMS, poly
from formulaic.utils.stateful_transforms import stateful_transform
from numpy.typing import NDArray

from bayescov.design.formulas import Terms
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


def _whole_levels(data: Any, *args: Any, **options: Any) -> Any:
    # Integers reach formulas as floats, but a level should still be called 14, not 14.0.
    if getattr(data, "dtype", None) == np.float64 and np.all((data == np.round(data)) & (np.abs(data) < 2**53)):
        data = data.astype(np.int64)
    return TRANSFORMS["C"](data, *args, **options)


# formulaic's own exp10 computes x**10.
CORRECTED = {"poly": _checked_poly, "C": _whole_levels, "exp10": lambda x: 10.0**x}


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
            elif _holds_labels(column):
                raise DataError(f"Column {name!r} holds labels, but held numbers in the model's data. Give numbers.")
        return _evaluate(self.terms, self.spec, columns, len(frame), self.context)[0]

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
    columns = {name: frame[name] for name in terms.names.variables if name in frame.columns}
    spec = formulaic.ModelSpec(terms.parsed, output="numpy", na_action="ignore", transform_state=state or {})
    matrix, spec = _evaluate(terms, spec, columns, len(frame), context)
    levels = {name: column.dtype.categories for name, column in columns.items() if _holds_labels(column)}
    return matrix, Encoder(terms, spec, context, levels)


def _holds_labels(column: pd.Series) -> bool:
    """Whether a column is a factor. True and False are numbers, even if missing values made them categories."""
    return isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.categories.inferred_type != "boolean"


def _for_arithmetic(column: pd.Series) -> Any:
    """Integers as floats, which do not overflow, unless they are too long to be anything but identifiers."""
    if column.dtype.kind in "iu" and np.abs(column.to_numpy()).max(initial=0) < 2**53:
        return column.to_numpy(dtype=float)
    if isinstance(column.dtype, pd.CategoricalDtype) and not _holds_labels(column):
        return column.to_numpy(dtype=bool)
    return column.array


def _evaluate(
    terms: Terms, spec: Any, columns: Mapping[str, pd.Series], size: int, context: Mapping[str, Any]
) -> tuple[NDArray, Any]:
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            arrays = {name: _for_arithmetic(column) for name, column in columns.items()}
            result = spec.get_model_matrix(
                pd.DataFrame(arrays, pd.RangeIndex(size), copy=False), context={**CORRECTED, **context}
            )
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
            f"The formula {terms.text!r} cannot be evaluated: {str(error).rstrip('.')}. "
            "Check that each function suits the type of its column."
        ) from error
    return matrix, result.model_spec
