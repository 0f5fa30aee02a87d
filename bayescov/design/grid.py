"""The times and covariates on which a structure builds its factors."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.design.layout import Layout

ROW_VARIABLES = ("time", "occasion")
PAIR_VARIABLES = ("lag", "steps", "earlier_time")


@dataclass(frozen=True)
class Schedule:
    """What a model learnt about time. It stays the same for new data.

    Attributes
    ----------
    shared
        Whether all subjects have one set of occasions.
    labels
        One per occasion: its time when shared, otherwise 1, 2, ...
    times
        The distinct times, in order.
    gap
        The median time between successive occasions.
    """

    shared: bool
    labels: tuple[str, ...]
    times: NDArray
    gap: float

    @property
    def size(self) -> int:
        """The number of occasions."""
        return len(self.labels)


class Grid(Layout):
    """Every series that has its own Σ: one under shared occasions, or one per kind of subject.

    A structure returns one value per row and one per pair. Each attribute has one of those two lengths.

    Attributes
    ----------
    time, occasion : (rows,)
        ``occasion`` counts from 1, and ``position`` from 0.
    lag, steps, earlier_time : (pairs,)
    later, earlier : (pairs,)
        Each pair's two rows.
    covariates
        The data's columns that the structure asked for, by row.
    unknown : (rows,)
        Missed visits whose covariates are only placeholders.
    designs, terms
        The matrix and the column names of each of the structure's formulas.
    """

    responses: tuple[str, ...] = ()

    def __init__(
        self, lengths: NDArray, band: int | None, time: NDArray, covariates: pd.DataFrame, schedule: Schedule
    ) -> None:
        super().__init__(lengths, band)
        self.time = time
        self.covariates = covariates
        self.schedule = schedule
        self.unknown = np.zeros(self.n_rows, dtype=bool)
        self.designs: dict[str, NDArray] = {}
        self.terms: dict[str, list[str]] = {}

    @property
    def visits(self) -> Grid:
        """The grid with one row per visit, which this is unless there are several responses."""
        return self

    @property
    def response(self) -> NDArray:
        """(rows,) each row's place among the responses."""
        return np.zeros(self.n_rows, dtype=int)

    @property
    def occasion(self) -> NDArray:
        return self.position + 1

    @cached_property
    def earlier_time(self) -> NDArray:
        return self.time[self.earlier]

    @cached_property
    def lag(self) -> NDArray:
        return _equate(self.time[self.later] - self.earlier_time, np.abs(self.time).max())

    def variable(self, name: str, paired: bool) -> NDArray | pd.Categorical:
        """A name that formulas see. For pairs, a row's variable is that of the later measurement."""
        if name in PAIR_VARIABLES:
            return getattr(self, name)
        values = getattr(self, name) if name in ROW_VARIABLES else self.covariates[name].values
        return values[self.later] if paired else values

    def section(self, first: int, last: int) -> Grid:
        """The series from ``first`` up to, but not including, ``last``."""
        if last - first == len(self.lengths):
            return self
        rows = slice(self.starts[first], self.starts[last])
        pairs = slice(self.pair_starts[rows.start], self.pair_starts[rows.stop])
        part = Grid(self.lengths[first:last], self.band, self.time[rows], self.covariates.iloc[rows], self.schedule)
        part.terms = self.terms
        part.designs = {name: design[pairs if is_paired(name) else rows] for name, design in self.designs.items()}
        return part


def _equate(lags: NDArray, size: float) -> NDArray:
    """Make lags equal that differ only by the rounding of times of this size, as 0.3 − 0.2 and 0.2 − 0.1 do."""
    if np.all(lags == np.round(lags)):
        return lags
    distinct, place = np.unique(lags, return_inverse=True)
    new = np.r_[True, np.diff(distinct) > 8 * np.spacing(size)]
    tidy = np.round(distinct[new], 13 - int(np.ceil(np.log10(size))))
    return np.where(np.abs(tidy - distinct[new]) < 1e-7 * tidy, tidy, distinct[new])[np.cumsum(new) - 1][place]


def is_paired(role: str) -> bool:
    """Whether a structure's formula, or a random term in it, has one row per pair."""
    return role == "dependence" or role.startswith("dependence effects (")
