"""A trial's data as subjects by visits, with everyone who was randomised, measured or not."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from bayescov.analysis.prediction import visits
from bayescov.analysis.prediction.gaps import Gaps
from bayescov.analysis.prediction.imputation import with_absent_visits
from bayescov.analysis.prediction.response import Response
from bayescov.data import frames
from bayescov.data.subject_columns import with_subject
from bayescov.design.design import Design
from bayescov.errors import BayescovError, DataError, SpecificationError, held_warnings, listing, suggestion
from bayescov.specification.specification import Specification


@dataclass(frozen=True, eq=False)
class Arms:
    """The randomised groups: each subject's place in ``levels``, (m,), and that of the reference."""

    column: str
    levels: pd.Index
    codes: NDArray
    reference: int

    @property
    def others(self) -> NDArray:
        """The places of the arms other than the reference."""
        return np.delete(np.arange(len(self.levels)), self.reference)

    @property
    def contrasts(self) -> list[str]:
        """The names of their differences from it."""
        return [f"{self.levels[other]} - {self.levels[self.reference]}" for other in self.others]

    def locate(self, level: object, option: str) -> int:
        """A level's place."""
        if types.is_list_like(level) or level not in self.levels.tolist():
            raise SpecificationError(
                f"{option} names {level!r}, which is not a level of {self.column!r}. {suggestion(level, self.levels)}"
            )
        return self.levels.tolist().index(level)


@dataclass(frozen=True, eq=False)
class Trial:
    """m subjects at the n visits at which the model has any measurement.

    Attributes
    ----------
    frame
        The data's rows, followed by one for each absent visit whose covariates are known.
    is_new
        Whether those are other data than the model's.
    subject, visit : (rows of frame,)
        Each row's place in ``subjects`` and in ``times``, or −1.
    rows : (m, n)
        The frame's row for each subject and visit, or −1.
    response : (m, n)
        The left side of the formula, or NaN where it is missing.
    """

    model: Specification
    frame: pd.DataFrame
    is_new: bool
    origins: pd.Series
    subjects: pd.Index
    times: NDArray
    subject: NDArray
    visit: NDArray
    rows: NDArray
    response: NDArray

    @property
    def design(self) -> Design:
        return self.model.problem.design

    @cached_property
    def missing(self) -> NDArray:
        """(m, n) True where a value must be imputed."""
        return np.isnan(self.response)

    @cached_property
    def labels(self) -> pd.Index:
        """The visits, as the user writes them."""
        return self.design.panel.clock.label(self.times)

    @cached_property
    def dropout(self) -> NDArray:
        """(m,) the visit after each subject's last measurement; n for those measured at the last."""
        return (~self.missing * np.arange(1, len(self.times) + 1)).max(axis=1)

    def name(self, subjects: NDArray) -> str:
        """Some subjects, for a message."""
        return f"{self.subjects.name} {listing(self.subjects[np.unique(subjects)].tolist())}"

    def column(self, name: str) -> pd.Series:
        """A plain column for the m × n cells, by subject and then visit."""
        return frames.plain_column(self.frame[name]).reindex(self.rows.ravel()).reset_index(drop=True)

    def refuse_blank(self, name: str, subjects: NDArray, purpose: str) -> None:
        """Refuse a column that is missing at any visit of some subjects."""
        blank = self.column(name).isna().to_numpy().reshape(self.rows.shape)[subjects]
        if blank.any():
            who, when = np.nonzero(blank)
            raise DataError(
                f"{name!r} is missing for {self.name(subjects[who])}, first at {self.model.time} "
                f"{self.labels[when[0]]}, where {purpose}. Fill it in, adding rows with an empty response for absent "
                "visits, or leave the column or those subjects out."
            )

    def locate_times(self, labels: pd.Series) -> NDArray:
        """Each time's place on the model's whole schedule, or −1."""
        panel = self.design.panel
        labels = labels.astype(object)
        places = panel.clock.label(panel.times).astype(object).get_indexer(labels)
        if panel.clock.kind == "date" and not panel.clock.per_subject and (places < 0).any():
            dates = pd.to_datetime(labels, errors="coerce", format="ISO8601")
            return panel.clock.label(panel.times).get_indexer(dates)
        return places


class Refusals(Gaps):
    """Raises an error that names the subjects, where a prediction would leave a gap. Rows are those of the frame."""

    def __init__(self, trial: Trial) -> None:
        super().__init__(trial.frame.index, "")
        self.trial = trial

    def add(self, reason: str, rows: NDArray) -> None:
        self.add_outside(DataError(f"That is because {reason}. Simplify the model, or correct the data."), rows)

    def add_outside(self, error: BayescovError, rows: NDArray) -> None:
        if len(rows):
            raise DataError(f"Nothing can be imputed for {self.trial.name(self.trial.subject[rows])}. {error}")


def read_trial(model: Specification, new_data: object = None) -> Trial:
    """Lay out the model's data, or other subjects' rows."""
    design = model.problem.design
    panel = model.problem.design.panel
    model.problem.require("one_response", "A trial's analysis")
    if not design.covariance.grid.schedule.shared and len(panel.times) > 2 * panel.longest:
        raise SpecificationError(
            f"A trial's missing values are those at planned visits, but {model.time!r} has {len(panel.times):,} "
            f"distinct times and no subject has more than {panel.longest}. Use the nominal visit as the time."
        )
    identifier = visits.subject_column(design)
    response = Response(design)
    frame = model.data if new_data is None else frames.as_frame(new_data)
    frames.require_columns(frame, [*design.subject_columns, model.time, *response.columns], "The model")
    frame = _with_untimed_subjects(model, frame, response)
    origins = visits.first_visits(design, model.data, frame)
    with held_warnings():  # a visit that gets no row is an error later, if it is needed
        frame = with_absent_visits(model, frame, response.measured, [identifier, model.time], origins)

    labels = frames.plain_column(with_subject(frame, design.subject_columns)[identifier])
    codes, subjects = pd.factorize(labels, sort=True)
    subjects = pd.Index(subjects.tolist(), name=identifier)
    times = panel.times[np.unique(panel.occasion)]
    timed = visits.read_visits(design, frame, [identifier, model.time], origins)
    visit = np.full(len(frame), -1)
    visit[timed.rows] = pd.Index(times).get_indexer(timed.time)
    measured = np.all([frames.plain_column(frame[name]).notna() for name in response.measured], axis=0)
    rows = np.full((len(subjects), len(times)), -1)
    for chosen in (np.flatnonzero((visit >= 0) & ~measured), np.flatnonzero((visit >= 0) & measured)):
        rows[codes[chosen], visit[chosen]] = chosen
    values = np.full(rows.shape, np.nan)
    trial = Trial(model, frame, new_data is not None, origins, subjects, times, codes, visit, rows, values)

    placed = np.flatnonzero(measured & np.isin(np.arange(len(frame)), timed.rows))
    if len(stray := placed[(visit[placed] < 0) | (rows[codes[placed], visit[placed]] != placed)]):
        raise DataError(
            f"{trial.name(codes[stray])} has two measurements at one visit, or one at a time at which the model has "
            "none. Keep one for each of the model's visits."
        )
    values[codes[placed], visit[placed]] = _left_side(trial, response, placed)
    return trial


def read_arms(trial: Trial, column: str, reference: object) -> Arms:
    """Each subject's arm. The default reference is the first level, as in `Estimate.differences`."""
    if not isinstance(column, str):
        raise SpecificationError(f"arm must name the column of randomised groups, not {column!r}.")
    frames.require_columns(trial.frame, [column], "arm")
    plain = frames.plain_column(trial.frame[column])
    frames.refuse_padded_twins(plain)
    known = np.flatnonzero(plain.notna().to_numpy() & (trial.subject >= 0))
    by_row, levels = pd.factorize(plain.iloc[known], sort=True)
    codes = np.full(len(trial.subjects), -1)
    codes[trial.subject[known]] = by_row
    if (codes < 0).any():
        raise DataError(f"{column!r} is missing for {trial.name(np.flatnonzero(codes < 0))}. Fill in their arm.")
    if len(changing := known[codes[trial.subject[known]] != by_row]):
        raise DataError(
            f"{column!r} changes within {trial.name(trial.subject[changing])}. Give the arm as it was randomised."
        )
    names = levels.tolist()
    if trial.is_new:  # the reference may have no subjects among them
        frames.require_columns(trial.model.data, [column], "arm")
        fitted = pd.factorize(frames.plain_column(trial.model.data[column]), sort=True)[1].tolist()
        merged = list(dict.fromkeys([*fitted, *names]))
        codes = np.array([merged.index(name) for name in names])[codes]
        names = merged
    if len(names) < 2:
        raise DataError(f"{column!r} has the one level {names[0]!r}, so there are no arms to compare.")
    arms = Arms(column, pd.Index(names), codes, 0)
    return arms if reference is None else Arms(column, arms.levels, codes, arms.locate(reference, "reference"))


def every_visit(design: Design, trial: Trial, subjects: NDArray) -> visits.Visits:
    """Every visit of some subjects, by subject and then time."""
    needed = visits.measurement_columns(design)
    for name in visits.own_columns(design, needed):
        if name in trial.frame.columns:
            trial.refuse_blank(name, subjects, "their missing values must be imputed")
    rows = trial.rows[subjects].ravel()
    gaps = Refusals(trial)
    # Blank rows elsewhere are passed over, so that positions stay those of the frame.
    is_wanted = np.isin(np.arange(len(trial.frame)), rows)
    frame = trial.frame.assign(**{trial.model.time: trial.frame[trial.model.time].where(is_wanted)})
    found = visits.read_visits(design, frame, needed, trial.origins, gaps)
    return found.take(np.searchsorted(found.rows, rows))


def _with_untimed_subjects(model: Specification, frame: pd.DataFrame, response: Response) -> pd.DataFrame:
    """The frame, in which a subject whose only rows have no time and no response has one at the first visit."""
    design = model.problem.design
    subject = frames.plain_column(with_subject(frame, design.subject_columns)[visits.subject_column(design)])
    timed = frames.plain_column(frame[model.time]).notna()
    untimed = subject.notna() & ~subject.isin(subject[timed]) & ~subject.duplicated()
    if not untimed.any():
        return frame
    rows = np.flatnonzero(untimed)
    if len(measured := rows[frame[response.measured].iloc[rows].notna().all(axis=1)]):
        raise DataError(
            f"{subject.name} {listing(subject[measured].tolist())} is measured at no {model.time!r}. Fill it in."
        )
    first = design.panel.rows[design.panel.occasion.argmin()]
    frame = frame.copy()
    frame.iloc[rows, frame.columns.get_loc(model.time)] = model.data[model.time].iloc[first]
    return frame


def _left_side(trial: Trial, response: Response, rows: NDArray) -> NDArray:
    """The left side of the formula at some measured rows of the frame."""
    design = trial.design
    values = np.full(len(trial.frame), np.nan)
    if not trial.is_new:
        values[design.panel.rows] = design.mean.observed
    if len(rest := rows[np.isnan(values[rows])]):
        found = visits.read_visits(
            design, trial.model.problem.family.coded(trial.frame.iloc[rest]), response.columns, trial.origins
        )
        values[rest[found.rows]] = response.evaluate(found.table)
    if len(undefined := rows[~np.isfinite(values[rows])]):
        raise DataError(
            f"{response.name} is undefined at a measurement of {trial.name(trial.subject[undefined])}. "
            f"Correct or fill in {listing(response.columns)}."
        )
    trial.model.problem.family.refuse_values(response.name, values[rows], trial.frame.index, rows)
    return values[rows]
