"""The left side of the mean formula: its value for new rows, and the way back to the data's own column."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.analysis.prediction.visits import columns_of, mean_columns
from bayescov.data.frames import is_factor
from bayescov.design import encoding
from bayescov.design.design import Design
from bayescov.design.occasions import is_subject_level
from bayescov.errors import SpecificationError

Link = Callable[[NDArray], NDArray]
# The left side g(y) can be undone if one of these makes it linear in y. Every real number then has its y.
LINKS: tuple[Link, ...] = (np.positive, np.exp, np.exp2, lambda value: 10.0**value)


class Response:
    """A left side such as ``y``, ``np.log(y + 1)`` or ``I(y - baseline)``.

    Attributes
    ----------
    name
        As the formula writes it.
    columns
        The data's columns that it reads.
    measured
        Those of them that are measurements and not covariates.
    """

    def __init__(self, design: Design, index: int = 0) -> None:
        self.design = design
        self.mean = design.mean.parts[index]
        self.terms = self.mean.response_terms
        self.name = self.mean.response_name
        self.columns = columns_of(design, self.terms)
        self.is_plain = self.terms.factors[0].eval_method.value == "lookup"
        known = {*mean_columns(design), *design.subject_columns, design.panel.clock.column}
        measured = [name for name in self.columns if name not in known] or self.columns
        varying = [name for name in measured if not is_subject_level(self.mean.panel, name)] if measured[1:] else []
        self.measured = varying or measured

    def evaluate(self, table: pd.DataFrame) -> NDArray:
        """Its value, (R,), for plain columns."""
        if self.is_plain or len(table) == 0:
            return table[self.columns[0]].to_numpy(dtype=float)
        if not self._is_rowwise:
            raise SpecificationError(
                f"The response {self.name!r} depends on other rows of the data, so it has no value for new data. "
                "Use center(y) or scale(y), or compute the column beforehand."
            )
        return self._encoder.matrix(table)[:, 0]

    @property
    def is_reversible(self) -> bool:
        """Whether every value of the left side belongs to one value of the measured column."""
        return self.is_plain or self._link is not None

    @property
    def covariates(self) -> list[str]:
        """The other columns that `reverse` needs."""
        return [name for name in self.columns if name not in self.measured] if self.is_reversible else []

    def reverse(self, values: NDArray, table: pd.DataFrame) -> NDArray:
        """The measured column for values (..., R) of a reversible left side, at the table's rows."""
        return values if self._link is None or len(table) == 0 else self._solve(self._link, values, table)

    def _solve(self, link: Link, values: NDArray, table: pd.DataFrame) -> NDArray:
        seen = self._frame[self.measured[0]].to_numpy(dtype=float)
        probes = seen.max(), seen.max() + np.ptp(seen)
        with np.errstate(all="ignore"):
            low, high = (link(self.evaluate(table.assign(**{self.measured[0]: probe}))) for probe in probes)
            slope = (high - low) / (probes[1] - probes[0])
            offset = low - slope * probes[0]
            # Rounding error in the offset would swamp the small values of a plain logarithm.
            return (link(values) - offset * (np.abs(offset) > 1e-12 * np.abs(high))) / slope

    @cached_property
    def _frame(self) -> pd.DataFrame:
        return self.mean.panel.frame(self.columns)

    @cached_property
    def _encoder(self) -> encoding.Encoder:
        return encoding.encode(self.terms, self._frame, self.design.context)[1]

    @cached_property
    def _observed(self) -> NDArray:
        return self._encoder.matrix(self._frame)[:, 0]

    @cached_property
    def _is_rowwise(self) -> bool:
        rows = [0, len(self._frame) // 2, len(self._frame) - 1]
        alone = [self._encoder.matrix(self._frame.iloc[[row]])[0, 0] for row in rows]
        return bool(np.allclose(alone, self._observed[rows], rtol=1e-9, atol=0))

    @cached_property
    def _link(self) -> Link | None:
        """The link under which solving gives back every measurement of the model's data."""
        if self.is_plain or len(self.measured) > 1 or self.measured[0] in mean_columns(self.design):
            return None
        if is_factor(self._frame[self.measured[0]]):
            return None
        seen = self._frame[self.measured[0]].to_numpy(dtype=float)
        for link in LINKS if self._is_rowwise else ():
            solved = self._solve(link, self._observed, self._frame)
            if np.allclose(solved, seen, rtol=0, atol=1e-8 * np.ptp(seen)):
                return link
        return None


def read_responses(design: Design) -> list[Response]:
    """Each of the model's responses."""
    return [Response(design, index) for index in range(design.panel.width)]
