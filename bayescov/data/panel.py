"""A long table as subjects by occasions."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.data import frames
from bayescov.data.clock import Clock, learn_clock, merge_rounding
from bayescov.data.subject_columns import joint_label
from bayescov.errors import DataError, SpecificationError, listing, suggestion, warn

MISSING_RESPONSE = "missing response"
# The column of a result that says which of several responses a row is about.
RESPONSE = "response"


@dataclass(frozen=True, eq=False)
class Panel:
    """Measurements sorted by subject, then time, then response. N rows, m subjects, n distinct times.

    Attributes
    ----------
    table
        The model's columns for every input row, in input order. Dates and durations in the time
        column are days.
    table_occasion : (input rows,)
        Each input row's place in ``times``, or -1.
    rows : (N,)
        Each measurement's position in the input.
    subject, occasion : (N,)
        Each measurement's place in ``subjects`` and in ``times``.
    times : (n,)
        The schedule, which includes visits at which nothing was measured.
    longest
        The most rows that any subject has, counting those with a missing response.
    dropped
        The number of unused rows, by reason.
    responses
        Their names, if there are several. An input row then holds a measurement of each that it has.
    unstacked, measured
        With several, the panel of the V visits, and a mask (V, responses) of what was measured at each.
    """

    table: pd.DataFrame
    table_occasion: NDArray
    rows: NDArray
    subject: NDArray
    occasion: NDArray
    subjects: pd.Index
    times: NDArray
    clock: Clock
    longest: int
    dropped: dict[str, int]
    notes: tuple[str, ...] = ()
    responses: tuple[str, ...] = ()
    unstacked: Panel | None = None
    measured: NDArray | None = None

    @property
    def visits(self) -> Panel:
        """The panel with one row per visit."""
        return self.unstacked or self

    @property
    def width(self) -> int:
        """The number of responses."""
        return len(self.responses) or 1

    @cached_property
    def visit(self) -> NDArray:
        """(N,) each measurement's place in `visits`."""
        return np.arange(len(self.rows)) if self.measured is None else np.nonzero(self.measured)[0]

    @cached_property
    def response(self) -> NDArray:
        """(N,) each measurement's place in ``responses``, or zero."""
        return np.zeros(len(self.rows), dtype=int) if self.measured is None else np.nonzero(self.measured)[1]

    def take(self, index: NDArray) -> Panel:
        """Some of the rows, in order. All subjects and times stay listed."""
        return replace(self, rows=self.rows[index], subject=self.subject[index], occasion=self.occasion[index])

    def labels(self, times: NDArray, response: NDArray) -> pd.Index:
        """Numeric times as the user wrote them and, if there are several responses, their names beside them."""
        labels = self.clock.label(times)
        if not self.responses:
            return labels
        return pd.MultiIndex.from_arrays([labels, pd.Index(self.responses, name=RESPONSE)[response]])

    def measurement_labels(self) -> pd.MultiIndex:
        """Each measurement's subject and `labels`."""
        labels = self.labels(self.time, self.response)
        levels = [labels.get_level_values(level) for level in range(labels.nlevels)]
        return pd.MultiIndex.from_arrays([self.subjects[self.subject], *levels])

    @cached_property
    def starts(self) -> NDArray:
        """(m + 1,) where each subject's measurements begin."""
        return np.r_[0, np.cumsum(np.bincount(self.subject, minlength=len(self.subjects)))]

    @cached_property
    def counts(self) -> NDArray:
        """(m,) measurements per subject."""
        return np.diff(self.starts)

    @property
    def time(self) -> NDArray:
        """(N,) each measurement's time."""
        return self.times[self.occasion]

    @property
    def position(self) -> NDArray:
        """(N,) each measurement's place among the subject's own, from 0."""
        return np.arange(len(self.rows)) - self.starts[self.subject]

    @cached_property
    def _arrays(self) -> dict[str, Any]:
        return {name: column.array for name, column in self.table.items()}

    def column(self, name: str) -> Any:
        """A column's values for the N measurements, as a pandas array."""
        return self._arrays[name].take(self.rows)

    def frame(self, columns: Sequence[str] | None = None) -> pd.DataFrame:
        """Columns for the N measurements, without the factor levels that none of them has."""
        names = self.table.columns if columns is None else columns
        taken = {name: self.column(name) for name in names}
        for name, values in taken.items():
            if isinstance(values, pd.Categorical):
                used = np.bincount(values.codes, minlength=len(values.categories)) > 0
                taken[name] = values if used.all() else values.remove_unused_categories()
        return pd.DataFrame(taken, index=pd.RangeIndex(len(self.rows)), copy=False)

    def require_subjects(self, method: str, remedy: str) -> None:
        """Refuse one long series, for a method that compares subjects."""
        if len(self.subjects) < 2:
            raise DataError(f"{method} needs several subjects, and the data have one ({self.subjects[0]}). {remedy}")

    def locate(self, subject: Hashable | list[Hashable]) -> int:
        """A subject's place in ``subjects``."""
        if isinstance(subject, tuple | list) and self.subjects.inferred_type == "string":
            subject = joint_label(subject)
        place = int(self.subjects.get_indexer([subject])[0])
        if place < 0:
            raise SpecificationError(f"No subject is called {subject!r}. {suggestion(subject, self.subjects[:1000])}")
        return place


def build_panel(
    data: pd.DataFrame,
    subject: str,
    time: str,
    response: Sequence[str],
    covariates: Sequence[str],
    *,
    declared_factors: Collection[str] = (),
    labelled: Collection[str] = (),
    per_subject_origin: bool = False,
    schedule: Sequence[Any] | None = None,
    several: Mapping[str, Sequence[str]] | None = None,
) -> Panel:
    """Check, mask and sort a table. One mask serves every formula.

    ``several`` gives the columns of each of several responses. A row is kept if it has any one of them.
    A response's columns must hold numbers, but for the ``labelled``, from whose text the formula may compute it.
    """
    if len(data) == 0:
        raise DataError("The data have no rows. Check the filter or the file that produced them.")
    if subject == time:
        raise SpecificationError(f"subject and time are both {time!r}. Name two different columns.")
    table = {name: frames.plain_column(data[name]) for name in dict.fromkeys([subject, time, *response, *covariates])}
    for name, column in table.items():
        frames.refuse_infinite(column, data.index)
        frames.refuse_padded_twins(column)
        declared = name in declared_factors or name in (subject, time) or frames.is_factor(data[name])
        must_be_numeric = name in response and name not in labelled
        if must_be_numeric:
            frames.refuse_labelled_response(column)
        if must_be_numeric or not declared:
            frames.refuse_numbers_as_text(column, data.index, must_be_numeric)

    each = several.values() if several else [response]
    measured = np.column_stack([np.all([~table[name].array.isna() for name in names], axis=0) for names in each])
    kept = measured.any(axis=1)
    dropped = {} if kept.all() else {MISSING_RESPONSE: int((~kept).sum())}
    for name in dict.fromkeys([subject, time, *covariates]):
        if name not in response and (missing := kept & table[name].array.isna()).any():
            dropped[f"missing {name}"] = int(missing.sum())
            kept &= ~missing
    if not kept.any():
        raise DataError(f"No row is complete ({describe_dropped(dropped)}). Fill in or leave out the empty column.")

    codes, labels = _subject_codes(table[subject])
    clock = learn_clock(table[time], per_subject_origin)
    numeric = np.where(codes >= 0, clock.read(table[time]), np.nan)
    if per_subject_origin:
        numeric = numeric - pd.Series(numeric).groupby(codes).transform("min").to_numpy()
    times, occasion, merged = _schedule(numeric, clock, schedule)
    table[time] = _time_for_formulas(table[time], clock, times, occasion, merged)

    order = np.flatnonzero(occasion >= 0)
    key = codes[order] * len(times) + occasion[order]
    if np.any(key[1:] <= key[:-1]):
        order = order[np.argsort(key, kind="stable")]
    rows = order[kept[order]]
    repeated = (np.diff(codes[rows]) == 0) & (np.diff(occasion[rows]) == 0)
    if repeated.any():
        first = rows[repeated.argmax()]
        twins = np.flatnonzero((codes == codes[first]) & (occasion == occasion[first]) & kept)
        raise DataError(
            f"Duplicate measurements: {subject} {labels[codes[first]]} has {len(twins)} at {time} "
            f"{data[time].iloc[first]}, in {frames.describe_rows(data.index, twins)} ({repeated.sum()} extra in "
            f"all). Keep one row per subject and time, or check that {subject!r} is unique across groups. "
            "If it is not, give subject= a list of columns."
        )
    present = np.bincount(codes[rows], minlength=len(labels)) > 0
    distinct = np.r_[True, (np.diff(codes[order]) != 0) | (np.diff(occasion[order]) != 0)]

    notes = [clock.note] if clock.note else []
    if merged:
        notes.append("Times that differ only by rounding error are one occasion.")
    if dropped:
        notes.append(f"Rows dropped: {describe_dropped(dropped)}.")
    if not present.all():
        notes.append(f"Subjects left out, with no usable measurement: {(~present).sum()}.")
    if lost := {reason: count for reason, count in dropped.items() if reason != MISSING_RESPONSE}:
        warn(
            f"Rows that have a response were dropped: {describe_dropped(lost)}. "
            "Fill in those values, or drop the rows yourself."
        )
    panel = Panel(
        table=pd.DataFrame(table, copy=False),
        table_occasion=occasion,
        rows=rows,
        subject=(np.cumsum(present) - 1)[codes[rows]],
        occasion=occasion[rows],
        subjects=pd.Index(labels[present], name=subject),
        times=times,
        clock=clock,
        longest=int(np.bincount(codes[order][distinct]).max()),
        dropped=dropped,
        notes=tuple(notes),
    )
    return _stacked(panel, tuple(several), measured[rows]) if several else panel


def _stacked(visits: Panel, responses: tuple[str, ...], measured: NDArray) -> Panel:
    if (empty := ~measured.any(axis=0)).any():
        raise DataError(f"No usable row has the response {listing(np.array(responses)[empty])}. Leave it out.")
    return replace(visits.take(np.nonzero(measured)[0]), responses=responses, unstacked=visits, measured=measured)


def describe_dropped(dropped: dict[str, int]) -> str:
    """Counts by reason, as a phrase."""
    return ", ".join(f"{count} {reason}" for reason, count in dropped.items())


def _subject_codes(column: pd.Series) -> tuple[NDArray, pd.Index]:
    if frames.is_factor(column):
        used = column.cat.remove_unused_categories().cat
        return used.codes.to_numpy(dtype=np.int64), used.categories
    codes, labels = pd.factorize(column, sort=True)
    return codes.astype(np.int64, copy=False), labels


def _schedule(numeric: NDArray, clock: Clock, planned: Sequence[Any] | None) -> tuple[NDArray, NDArray, bool]:
    """The distinct times, each row's place among them, and whether any were merged."""
    codes, seen = pd.factorize(numeric, sort=True)
    # An ordered category between two visits is a visit that nobody attended.
    extra = np.array([number for number in clock.numbers.values() if seen[0] < number < seen[-1]])
    if planned is not None:
        column = frames.plain_column(pd.Series(list(planned), name="schedule"))
        extra = column.to_numpy(dtype=float) if clock.per_subject else clock.read(column)
        if not np.isfinite(extra).all():
            raise SpecificationError("schedule holds a missing or infinite time. List the planned visits only.")
    candidates = np.union1d(seen, extra)
    canonical = merge_rounding(candidates)
    times, place = np.unique(canonical, return_inverse=True)
    if planned is not None and len(stray := np.setdiff1d(times, canonical[np.searchsorted(candidates, extra)])):
        raise DataError(
            f"{clock.column!r} has times that are not in the schedule: {listing(clock.label(stray))}. "
            "Add them to it, or correct the data."
        )
    return times, np.append(place[np.searchsorted(candidates, seen)], -1)[codes], len(times) < len(candidates)


def _time_for_formulas(column: pd.Series, clock: Clock, times: NDArray, occasion: NDArray, merged: bool) -> pd.Series:
    if clock.kind == "label":
        alphabetical = list(column.cat.categories) == sorted(column.cat.categories, key=str)
        if column.cat.ordered or not alphabetical:
            return column  # the user chose these levels, and with them the reference
        return column.cat.set_categories(list(clock.numbers))
    if clock.kind == "number" and not (merged or clock.per_subject):
        return column
    return pd.Series(np.append(times, np.nan)[occasion], name=column.name)
