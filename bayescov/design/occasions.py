"""Decide which subjects share a Σ, and which of its rows each one has."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.base.memory import Need, require_memory
from bayescov.data.frames import is_factor
from bayescov.data.panel import Panel
from bayescov.design.grid import Grid, Schedule
from bayescov.design.layout import Layout, ranges
from bayescov.errors import DataError, SizeError

MAX_PAIRS = 60_000_000
# The least that a fit holds for each: its places, its lag, its terms and its derivatives.
NUMBERS_PER_PAIR = 20


@dataclass(frozen=True, eq=False)
class Patterns:
    """Subjects grouped by series and by the visits they attended. P patterns, sorted by series.

    Attributes
    ----------
    of_subject : (m,)
    series, counts, lengths : (P,)
        Each pattern's series, subjects and measurements.
    rows : (sum of lengths,)
        The grid rows of each pattern in turn.
    """

    of_subject: NDArray
    series: NDArray
    counts: NDArray
    lengths: NDArray
    rows: NDArray

    @cached_property
    def starts(self) -> NDArray:
        """(P + 1,) where each pattern begins in ``rows``."""
        return np.r_[0, np.cumsum(self.lengths)]

    def rows_of(self, patterns: NDArray) -> NDArray:
        """The grid rows of the given patterns, end to end."""
        return self.rows[ranges(self.starts[patterns], self.lengths[patterns])]

    def attendance(self, n_rows: int) -> NDArray:
        """(R,) the number of subjects measured at each grid row."""
        return np.bincount(self.rows, np.repeat(self.counts, self.lengths), n_rows)

    def reach(self, grid: Layout) -> NDArray:
        """(P,) occasions up to each pattern's last visit; more than its length where it has gaps."""
        return grid.position[self.rows[self.starts[1:] - 1]] + 1


def is_subject_level(panel: Panel, name: str) -> bool:
    """Whether a column is constant within every subject."""
    codes = pd.factorize(panel.table[name])[0][panel.rows]
    return bool(np.all(codes == codes[panel.starts[panel.subject]]))


def on_schedule(panel: Panel, name: str) -> pd.Series | None:
    """A column's value at each scheduled time, or None if it is not a known function of time."""
    column = panel.table[name]
    if name == panel.clock.column:
        if not is_factor(column):
            return pd.Series(panel.times)
        return pd.Series(pd.Categorical(panel.clock.label(panel.times), dtype=column.dtype))
    codes = pd.factorize(column)[0]
    known = np.flatnonzero((codes >= 0) & (panel.table_occasion >= 0))
    source = np.full(len(panel.times), -1)
    source[panel.table_occasion[known]] = known
    if (source < 0).any() or np.any(codes[known] != codes[source[panel.table_occasion[known]]]):
        return None
    return column.iloc[source].reset_index(drop=True)


def by_visit(panel: Panel, name: str, missed: float | None) -> pd.Series:
    """A column at every subject's every scheduled visit, (m × n,).

    At a missed visit it is ``missed`` if given, else its value at that time if time fixes it, else blank.
    """
    source = np.full((len(panel.subjects), len(panel.times)), -1)
    if missed is None and (fixed := on_schedule(panel, name)) is not None:
        return fixed.iloc[np.tile(np.arange(len(fixed)), len(source))].reset_index(drop=True)
    source[panel.subject, panel.occasion] = panel.rows
    values = panel.table[name].reindex(source.ravel()).reset_index(drop=True)
    return values if missed is None else values.fillna(missed)


def learn_schedule(panel: Panel, shared: bool) -> Schedule:
    """The facts about time that structures may use."""
    if shared:
        labels = panel.clock.label(panel.times).astype(str)
        gaps = np.diff(panel.times)
    else:
        labels = pd.RangeIndex(1, panel.counts.max() + 1).astype(str)
        gaps = np.diff(panel.time)[np.diff(panel.subject) == 0]
    times = panel.times if shared else panel.times[np.flatnonzero(np.bincount(panel.occasion))]
    return Schedule(shared, tuple(labels), times, float(np.median(gaps)) if len(gaps) else 1.0)


def group_codes(panel: Panel, by: str | None) -> tuple[NDArray, pd.Index | None]:
    """Each subject's group, and the groups' labels."""
    if by is None:
        return np.zeros(len(panel.subjects), dtype=np.int64), None
    codes, labels = pd.factorize(panel.frame([by])[by], sort=True)
    first = codes[panel.starts[:-1]]
    if (varies := codes != first[panel.subject]).any():
        raise DataError(
            f"by={by!r} must be constant within each subject, but it varies within subject "
            f"{panel.subjects[panel.subject[varies.argmax()]]}. Correct the data, or put {by!r} in a "
            "ModifiedCholesky formula, where it may change over time."
        )
    return first, pd.Index(labels.tolist(), name=by)


def arrange(
    panel: Panel,
    schedule: Schedule,
    band: int | None,
    columns: list[str],
    scheduled: dict[str, pd.Series],
    group: NDArray,
    per_visit: dict[str, pd.Series],
) -> tuple[Grid, Patterns, NDArray]:
    """The grid, the visit patterns, and each series' group. ``scheduled`` holds the columns that follow time.

    ``per_visit`` holds further columns of a shared schedule, as `by_visit` gives them.
    """
    own = panel.frame([name for name in columns if name not in scheduled and name not in per_visit])
    first_rows = panel.starts[:-1]
    if schedule.shared:
        hashes = _row_hashes(own.iloc[first_rows])
        visits = pd.DataFrame(per_visit)
        if per_visit:
            by_cell = _row_hashes(visits).reshape(-1, schedule.size) + _scramble(np.arange(schedule.size))
            hashes = hashes + _scramble(by_cell.ravel()).reshape(by_cell.shape).sum(axis=1)
        series, exemplars = _classify(group, hashes)
        lengths = np.full(len(exemplars), schedule.size)
        check_pairs(lengths, band)
        rows = np.repeat(first_rows[exemplars], schedule.size)
        place = np.tile(np.arange(schedule.size), len(exemplars))
        time = panel.times[place]
        position = panel.occasion
        covariates = own.iloc[rows].reset_index(drop=True)
        for name, values in scheduled.items():
            covariates[name] = values.values[place]
        for name, values in per_visit.items():
            covariates[name] = values.values[np.repeat(exemplars, schedule.size) * schedule.size + place]
    else:
        position = panel.position
        hashes = _scramble(_row_hashes(own) + _scramble(panel.occasion))
        series, exemplars = _classify(group, np.add.reduceat(hashes, first_rows))
        lengths = panel.counts[exemplars]
        check_pairs(lengths, band)
        rows = ranges(first_rows[exemplars], lengths)
        time = panel.time[rows]
        covariates = own.iloc[rows].reset_index(drop=True)
    grid = Grid(lengths, band, time, covariates, schedule)
    for name in per_visit:
        # A missed visit never reaches the likelihood, so any valid value serves there.
        grid.unknown |= covariates[name].isna().to_numpy()
        covariates[name] = covariates[name].ffill().bfill().infer_objects()

    return grid, visit_patterns(grid, panel, series, position), group[exemplars]


def visit_patterns(grid: Grid, panel: Panel, series: NDArray, position: NDArray) -> Patterns:
    """Group the subjects by their series, (m,), and by where in it their measurements lie, (N,)."""
    first_rows = panel.starts[:-1]
    pattern, examples = _classify(series, np.add.reduceat(_scramble(np.arange(grid.longest))[position], first_rows))
    sizes = panel.counts[examples]
    grid_rows = np.repeat(grid.starts[series[examples]], sizes) + position[ranges(first_rows[examples], sizes)]
    return Patterns(pattern, series[examples], np.bincount(pattern), sizes, grid_rows)


def check_pairs(lengths: NDArray, band: int | None) -> None:
    """Refuse series with too many pairs of measurements."""
    reach = lengths - 1.0 if band is None else np.minimum(lengths - 1.0, band)
    pairs = np.sum(reach * lengths - reach * (reach + 1) / 2)
    remedy = "Use a banded structure, which looks only a few steps back" if band is None else "Fit fewer rows"
    remedy += ", or round the times so that subjects share them."
    if pairs > MAX_PAIRS:
        raise SizeError(
            f"The covariance would have {pairs:,.0f} distinct pairs of measurements, and the limit is {MAX_PAIRS:,}. "
            f"{remedy}"
        )
    require_memory(Need(NUMBERS_PER_PAIR * pairs, f"{pairs:,.0f} distinct pairs of measurements", remedy))


def _row_hashes(frame: pd.DataFrame) -> NDArray:
    if frame.shape[1] == 0:
        return np.zeros(len(frame), dtype=np.uint64)
    return pd.util.hash_pandas_object(frame, index=False).to_numpy()


def _scramble(values: NDArray) -> NDArray:
    """64-bit hashes, whose sum identifies a set without sorting it."""
    return pd.util.hash_array(values.astype(np.uint64) + np.uint64(1))


def _classify(major: NDArray, minor: NDArray) -> tuple[NDArray, NDArray]:
    """Number the distinct (major, minor) pairs in order of ``major``; also one member of each class."""
    codes, distinct = pd.factorize(minor)
    _, members, classes = np.unique(major * len(distinct) + codes, return_index=True, return_inverse=True)
    return classes, members
