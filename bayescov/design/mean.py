"""The mean side of a design: the response and X."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.data.frames import describe_rows
from bayescov.data.panel import Panel
from bayescov.design import formulas
from bayescov.errors import DataError, SizeError, SpecificationError, listing

MAX_MEAN_TERMS = 10_000


@dataclass(frozen=True, eq=False)
class MeanDesign:
    """The response and every column that the mean formula makes, aliased ones included.

    Attributes
    ----------
    response : (N,)
        In the panel's order.
    """

    panel: Panel
    response_terms: formulas.Terms
    response: NDArray
    encoder: formulas.Encoder
    stored: NDArray

    @property
    def response_name(self) -> str:
        """The left side of the formula."""
        return str(self.response_terms.factors[0].expr)

    def rows(self, index: NDArray | slice = slice(None)) -> NDArray:
        """X for some of the panel's measurements."""
        return self.stored[index]

    @property
    def column_sums(self) -> NDArray:
        """The sum of each column of X."""
        return self.stored.sum(axis=0)

    def matrix(self, frame: pd.DataFrame) -> NDArray:
        """X for new rows of plain columns."""
        if not self._is_rowwise:
            raise SpecificationError(
                f"A term of {self.encoder.terms.text!r} depends on other rows of the data, as x - x.mean() does, so "
                "it has no value for new data. Use center(x) or scale(x), or compute the column beforehand."
            )
        return self.encoder.matrix(frame)

    @cached_property
    def _is_rowwise(self) -> bool:
        if not any(factor.eval_method.value == "python" for factor in self.encoder.terms.factors):
            return True
        frame = self.panel.frame(_columns(self.encoder.terms, self.panel))
        probes = [np.array([row]) for row in (0, len(frame) // 2, len(frame) - 1)]
        return all(
            np.allclose(self.encoder.matrix(frame.iloc[probe]), self.rows(probe), rtol=1e-9, atol=1e-300)
            for probe in probes
        )


def build_mean_design(
    panel: Panel, left: formulas.Terms, right: formulas.Terms, context: Mapping[str, Any], index: pd.Index
) -> MeanDesign:
    """Evaluate both sides of the mean formula. ``index`` is the input's, for naming rows."""
    frame = panel.frame(_columns(left, panel))
    if left.factors[0].eval_method.value == "lookup":
        response = frame.to_numpy(dtype=float)
    else:
        response = formulas.encode(left, frame, context)[0]
    if response.shape[1] != 1:
        raise SpecificationError(f"The left side of {left.text!r} must give one column of numbers.")
    _refuse_undefined(response, [left.factors[0].expr], panel, index)

    frame = panel.frame(_columns(right, panel))
    _refuse_huge_factors(right, frame)
    matrix, encoder = formulas.encode(right, frame, context)
    _refuse_undefined(matrix, encoder.columns, panel, index)
    return MeanDesign(panel, left, response[:, 0], encoder, matrix)


def _columns(terms: formulas.Terms, panel: Panel) -> list[str]:
    return [name for name in terms.names.variables if name in panel.table.columns]


def _refuse_huge_factors(terms: formulas.Terms, frame: pd.DataFrame) -> None:
    levels = {name: frame[name].nunique() for name in terms.names.factors if name in frame.columns}
    levels |= {name: len(frame[name].cat.categories) for name in frame if frame[name].dtype == "category"}
    for term in terms.parsed:
        names = [formulas.names_in(factor).variables for factor in term.factors]
        cells = np.prod([float(levels.get(name[0], 1)) for name in names if len(name) == 1])
        if cells > MAX_MEAN_TERMS:
            raise SizeError(
                f"The mean term {str(term)!r} has {cells:,.0f} levels, and the limit is {MAX_MEAN_TERMS:,}. "
                "For a continuous variable use poly(x, 3) or bs(x, df=5) in place of a factor."
            )


def _refuse_undefined(matrix: NDArray, names: list[str], panel: Panel, index: pd.Index) -> None:
    if (bad := ~np.isfinite(matrix)).any():
        rows = np.sort(panel.rows[bad.any(axis=1)])
        raise DataError(
            f"{listing(np.array(names)[bad.any(axis=0)])} is infinite or undefined in {describe_rows(index, rows)}. "
            "Check for the log or root of zero or a negative number, or a division by zero."
        )
