"""Read new rows as the model read its own: the same clock, levels and mean design."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.analysis.prediction.gaps import Gaps
from bayescov.data import frames
from bayescov.data.clock import merge_rounding
from bayescov.data.subject_columns import with_subject
from bayescov.design.design import Design
from bayescov.design.formulas import Terms
from bayescov.design.materializer import unseen_levels
from bayescov.errors import DataError, listing
from bayescov.results.inference.contrasts import estimable


@dataclass(frozen=True, eq=False)
class Visits:
    """R rows that have every value needed.

    Attributes
    ----------
    rows : (R,)
        Their positions in the frame that they came from.
    table
        Their plain columns, with time as formulas see it.
    time : (R,)
        Numeric time, or NaN if it was not needed.
    response : (R,)
        Each one's place among the model's responses. Several may share a row of the frame.
    """

    rows: NDArray
    table: pd.DataFrame
    time: NDArray
    response: NDArray

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, index: NDArray | slice) -> Visits:
        """Some of the rows."""
        table = self.table.iloc[index].reset_index(drop=True)
        return Visits(self.rows[index], table, self.time[index], self.response[index])

    def for_each_response(self, width: int) -> Visits:
        """Each row once for each of ``width`` responses."""
        row, response = np.divmod(np.arange(len(self) * width), width)
        return self if width == 1 else replace(self.take(row), response=response)

    def cells(self, width: int) -> NDArray:
        """Their places in the frame's rows, each repeated for ``width`` responses."""
        return self.rows * width + self.response


def join_responses(parts: Sequence[Visits]) -> Visits:
    """The visits of each response in turn, as one."""
    if len(parts) == 1:
        return parts[0]
    return Visits(
        np.concatenate([part.rows for part in parts]),
        pd.concat([part.table for part in parts if len(part)] or [parts[0].table], ignore_index=True),
        np.concatenate([part.time for part in parts]),
        np.repeat(np.arange(len(parts)), [len(part) for part in parts]),
    )


def subject_column(design: Design) -> str:
    """The name of the subject column."""
    return str(design.panel.subjects.name)


def columns_of(design: Design, terms: Terms) -> list[str]:
    """The data's columns that one side of the mean formula reads."""
    return [name for name in terms.names.variables if name in design.columns]


def mean_columns(design: Design) -> list[str]:
    """The columns that the mean needs."""
    return list(dict.fromkeys([*columns_of(design, design.mean.encoder.terms), *design.mean.offset_columns]))


def covariance_columns(design: Design) -> list[str]:
    """The columns that Σ needs, beyond those that the schedule fixes."""
    covariance = design.covariance
    names = [*covariance.columns, *filter(None, [covariance.needs.by])]
    return [name for name in dict.fromkeys(names) if name not in covariance.scheduled]


def measurement_columns(design: Design) -> list[str]:
    """The columns that the distribution of a subject's measurement needs."""
    shared = [name for each in design.groupings if not each.of_subjects for name in (*each.keys, *each.columns)]
    return [
        subject_column(design),
        design.panel.clock.column,
        *mean_columns(design),
        *covariance_columns(design),
        *shared,
        *(design.own.columns if design.own else ()),
    ]


def _open_columns(design: Design) -> set[str]:
    """The columns that may hold labels which the model has not seen: the subject, and factors that are only random."""
    keys = {name for each in design.groupings for name in each.keys}
    coded = {
        *mean_columns(design),
        *covariance_columns(design),
        *(name for each in design.groupings for name in each.columns),
    }
    # Under a hierarchical prior a new group has a Σ too, and `Cases` refuses any that has none.
    by = {design.covariance.needs.by} - {None, *mean_columns(design), *design.covariance.columns}
    return {subject_column(design), *filter(None, by), *(keys - coded - {design.panel.clock.column})}


def own_columns(design: Design, names: Iterable[str]) -> list[str]:
    """The names as the user's data have them, with a joint subject column as its parts."""
    subject = subject_column(design)
    parts = (design.subject_columns if name == subject else [name] for name in names)
    return list(dict.fromkeys(name for part in parts for name in part))


def model_visits(design: Design) -> Visits:
    """The measurements to which the model is fitted."""
    panel = design.panel
    return Visits(panel.rows, panel.table.iloc[panel.rows].reset_index(drop=True), panel.time, panel.response)


def read_visits(
    design: Design, frame: pd.DataFrame, needed: Iterable[str], origins: pd.Series, gaps: Gaps | None = None
) -> Visits:
    """The rows of a frame that are complete in the ``needed`` columns. See `first_visits` for ``origins``.

    Rows with a label that the model has not seen, or before their subject's origin, are left out and noted in ``gaps``.
    """
    gaps = gaps or Gaps(frame.index, "")
    clock, subject, needed = design.panel.clock, subject_column(design), list(dict.fromkeys(needed))
    required = own_columns(design, needed)
    if absent := [name for name in required if name not in frame.columns]:
        raise DataError(f"The new data lack the column {listing(absent)}. This needs {listing(required, 20)}.")
    frame = with_subject(frame, design.subject_columns)
    timed = clock.column in needed
    if timed and clock.per_subject and subject in frame.columns:
        needed.append(subject)
    names = list(dict.fromkeys([subject, *design.columns]))
    names = [name for name in names if name in needed or (name in frame and _is_optional(design, name))]
    frames.require_columns(frame, names, "The model")
    table = {name: frames.plain_column(frame[name]) for name in names}
    complete = np.ones(len(frame), dtype=bool)
    for name in needed:
        frames.refuse_infinite(table[name], frame.index)
        complete &= table[name].notna().to_numpy()
    for name in needed:
        if name not in _open_columns(design) and frames.is_factor(model := design.panel.table[name]):
            levels = model.cat.categories
            unseen = complete & (levels.get_indexer(table[name].astype(object)) < 0)
            if unseen.any():
                reason = unseen_levels(name, table[name][unseen], model.cat.remove_unused_categories().cat.categories)
                gaps.add_outside(DataError(f"Column {reason}."), np.flatnonzero(unseen))
                complete &= ~unseen
    rows = np.flatnonzero(complete)
    table = {name: column.iloc[rows].reset_index(drop=True) for name, column in table.items()}
    time = np.full(len(rows), np.nan)
    if timed and len(rows):
        time = _snap(_elapsed(design, table, origins), design)
        if clock.kind != "label":
            table[clock.column] = pd.Series(time)
    for name in needed if len(rows) else []:
        if name not in _open_columns(design):
            table[name] = _as_in_model(table[name], design.panel.table[name])
    found = Visits(rows, pd.DataFrame(table, index=pd.RangeIndex(len(rows))), time, np.zeros_like(rows))
    if clock.per_subject and subject in table and (early := time < 0).any():
        error = DataError(
            f"Time runs from each subject's first visit, but {subject} {listing(table[subject][early].unique())} has a "
            "row before their first in the model's data. Correct the time, or give a new subject a new name."
        )
        gaps.add_outside(error, rows[early])
        return found.take(np.flatnonzero(~early))
    return found


def first_visits(design: Design, data: pd.DataFrame, *others: pd.DataFrame) -> pd.Series:
    """Where time is per subject, each one's first visit in the model's ``data`` or, failing that, in the others."""
    clock, subject = design.panel.clock, subject_column(design)
    if not clock.per_subject:
        return pd.Series(dtype=float)
    known, *new = (
        pd.Series(clock.read(frames.plain_column(table[clock.column])), table[subject].to_numpy(dtype=object))
        .groupby(level=0, sort=False)
        .min()
        for table in (with_subject(each, design.subject_columns) for each in (data, *others))
        if subject in table and clock.column in table and table[clock.column].notna().any()
    )
    if not new:
        return known
    both = pd.concat([known.dropna(), pd.concat(new).groupby(level=0, sort=False).min()])
    return both[~both.index.duplicated()]


def _is_optional(design: Design, name: str) -> bool:
    return name == subject_column(design) or name in design.covariance.scheduled or name in design.limit_columns


def _elapsed(design: Design, table: dict[str, pd.Series], origins: pd.Series) -> NDArray:
    clock, subject = design.panel.clock, subject_column(design)
    time = clock.read(table[clock.column])
    if not clock.per_subject:
        return time
    if subject not in table:
        if clock.kind == "date":
            raise DataError(f"Time runs from each subject's first visit, so dates need the column {subject!r} too.")
        return time
    return time - origins.reindex(table[subject].to_numpy(dtype=object)).to_numpy()


def _snap(time: NDArray, design: Design) -> NDArray:
    """Times that differ from the model's only by rounding error become the model's."""
    known = design.panel.times
    distinct = np.union1d(known, time)
    canonical = merge_rounding(distinct)
    wanted, scheduled = (canonical[np.searchsorted(distinct, values)] for values in (time, known))
    place = np.minimum(np.searchsorted(scheduled, wanted), len(known) - 1)
    return np.where(scheduled[place] == wanted, known[place], wanted)


def _as_in_model(column: pd.Series, model: pd.Series) -> pd.Series:
    if frames.is_factor(model):
        codes = model.cat.categories.get_indexer(column.astype(object))
        return pd.Series(pd.Categorical.from_codes(codes, dtype=model.dtype))
    column = frames.plain_column(column.astype(object).infer_objects()) if frames.is_factor(column) else column
    numeric = [series.dtype.kind in "biuf" for series in (column, model)]
    if numeric[0] != numeric[1] or frames.is_factor(column):
        raise DataError(
            f"Column {model.name!r} has {listing(column.unique()[:3])}, but held {model.dtype} values in the "
            "model's data. Give values of that kind."
        )
    if all(numeric) and (column.astype(model.dtype) == column).all():
        return column.astype(model.dtype)
    return column


def with_mean(design: Design, visits: Visits, gaps: Gaps) -> tuple[Visits, NDArray, NDArray]:
    """The R visits that have a mean, their `Design.inputs`, and their offset, (R,)."""
    if len(visits) == 0:
        return visits, design.inputs(slice(0)), np.empty(0)
    matrix, inputs, offset, outside = design.mean.new_rows(visits.table, visits.response, design.ols.kept)
    with np.errstate(invalid="ignore"):
        defined = estimable(matrix, design.ols) & np.isfinite(offset)
    unexplained = ~defined
    for reason, rows in outside.items():
        gaps.add_outside(DataError(f"{reason}."), visits.rows[rows])
        unexplained &= ~rows
    gaps.add(Gaps.NO_MEAN, visits.rows[unexplained])
    return visits.take(np.flatnonzero(defined)), inputs[defined], offset[defined]
