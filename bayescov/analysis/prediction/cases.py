"""Lay each subject's observed visits and wanted rows along a series on which the structure gives Σ."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.analysis.prediction.gaps import Gaps
from bayescov.analysis.prediction.times import Timeline
from bayescov.analysis.prediction.visits import Visits, covariance_columns, subject_column
from bayescov.design.materializer import unseen_levels
from bayescov.errors import BayescovError, DataError, SpecificationError, listing, warn
from bayescov.specification.problem import Problem

NOTHING = np.empty(0, dtype=int)


class Case(NamedTuple):
    """One series of n times, with k observed visits and j wanted rows.

    Attributes
    ----------
    times, source : (n,)
        ``source`` is the row of `Cases.covariates` that holds at each time.
    observed, observed_place : (k,)
        Rows of the history, and their places in the series, which has a place for each response at each time.
    wanted, wanted_place : (j,)
        The same for the targets, several of which may share a place.
    """

    times: NDArray
    source: NDArray
    observed: NDArray
    observed_place: NDArray
    wanted: NDArray
    wanted_place: NDArray


class Cases:
    """The series for some target rows, given a history of visits. Targets that have none are noted in ``gaps``.

    Attributes
    ----------
    covariates
        The columns that Σ needs: the history's rows, and then the targets'.
    effects_only
        Whether a target is its subject's random effects alone, without its own error.
    subject : (targets,)
        Where subjects have their own parameters, whose effects each target has.
    kind : (rows of covariates,)
        Equal for rows with the same values.
    """

    def __init__(
        self,
        problem: Problem,
        targets: Visits,
        gaps: Gaps,
        history: Visits | None = None,
        effects_only: bool = False,
        subject: NDArray | None = None,
    ) -> None:
        self.subject = np.zeros(len(targets), dtype=int) if subject is None else subject
        self.effects_only = effects_only
        self.problem, self.targets, self.timeline = problem, targets, Timeline(problem)
        self.gaps = gaps
        self.history = history = targets.take(slice(0)) if history is None else history
        names, self.shared = covariance_columns(problem.design), self.timeline.schedule.shared
        parts = [visits for visits in (history, targets) if len(visits)] or [targets]
        self.covariates = pd.concat([visits.table[names] for visits in parts], ignore_index=True)
        self.time = np.r_[history.time, targets.time]
        self.response = np.r_[history.response, targets.response]
        self.width = problem.design.panel.width
        self._on_schedule = set(self.timeline.schedule.times.tolist())
        self.kind = self._kinds(names)
        # Under shared occasions a subject keeps these columns throughout.
        self.constant = [name for name in names if name not in problem.design.covariance.per_visit]
        self.group, by = np.zeros(len(self.time), dtype=int), problem.design.covariance.needs.by
        if by is not None and (groups := problem.design.covariance.groups) is not None:
            self.group = groups.get_indexer(self.covariates[by].astype(object))
            unseen = self.group < 0
            if unseen.any():
                error = DataError(
                    f"Column {unseen_levels(by, self.covariates[by][unseen], groups)}. A new group has a Σ only in a "
                    "posterior whose priors pool every parameter over the groups, and with none of its visits given."
                )
                self.leave_out(error, np.flatnonzero(unseen[len(history) :]))

    def leave_out(self, error: BayescovError, wanted: NDArray) -> None:
        """Note targets for which the structure gives no Σ."""
        self.gaps.add_outside(error, self.targets.rows[wanted])

    def joint(self) -> Iterator[Case]:
        """One case per subject, for draws of all their rows together."""
        for name, observed, wanted in self._by_subject():
            wanted = self._possible(name, observed, wanted, in_order=True)
            if len(wanted) == 0:
                continue
            try:
                times = self._series(observed, np.setdiff1d(self.targets.time[wanted], self.time[observed]))
            except SpecificationError as error:  # new times that are possible alone, but not together
                self.leave_out(error, wanted)
                continue
            yield self._case(observed, wanted, times)

    def marginal(self, conditional: bool) -> Iterator[Case]:
        """Cases in which no target's series holds another's new time, so that rows cannot alter each other.

        Unless ``conditional``, the history only says which visits came before, and nothing is observed.
        """
        continuous, first_visits, crowded = self.timeline.is_continuous, 0, []
        for name, observed, wanted in self._by_subject() if len(self.history) else self._by_kind():
            wanted = self._possible(name, observed, wanted, in_order=conditional)
            if len(wanted) == 0:
                continue
            time, base = self.targets.time[wanted], self._series(observed)
            known, seen = (
                np.append(base, np.nan)[np.searchsorted(base, time)] == time,
                observed if conditional else NOTHING,
            )
            for rows in self._layers(wanted[known]) if known.any() else ():
                yield self._case(observed, rows, base, seen)
            if known.all():
                continue
            new = np.unique(time[~known])
            if not (continuous or self.shared):
                first_visits += 0 if conditional or len(observed) else len(wanted)
                if len(new) > 1 and (conditional or len(observed) > 0):
                    crowded.append(name)
            for moment, rows in _grouped(time[~known], wanted[~known]):
                # In a forward recursion, later visits have no bearing on a variance.
                before = observed if conditional else observed[self.time[observed] < moment]
                # Under own occasions two rows at one time may still differ in their covariates.
                for _, alike in _grouped(self.kind[len(self.history) + rows], rows):
                    yield self._case(before, alike, self._series(before, np.array([moment])), seen)
        structure = type(self.timeline.structure).__name__
        if first_visits:
            warn(
                f"{structure} builds Σ on each subject's own visits, and {first_visits:,} rows belong to no subject "
                "of the model's data, so each is taken as a first visit. For a whole new series use simulate()."
            )
        if crowded:
            warn(
                f"{structure} builds Σ on each subject's own visits, so each new time of subject {listing(crowded, 4)}"
                " is taken as their only further visit. For a series of further visits use impute()."
            )

    def scheduled(self, times: NDArray) -> dict[str, pd.Series]:
        """The columns that follow time, at times on the shared schedule or of the targets."""
        design, columns = self.problem.design.covariance, {}
        for name, values in design.scheduled.items():
            values = values.set_axis(self.timeline.schedule.times)
            if len(new := np.setdiff1d(times, values.index)):
                values = pd.concat([values, self._beyond_schedule(name, new)])
            columns[name] = values.loc[times].reset_index(drop=True)
        return columns

    def _beyond_schedule(self, name: str, times: NDArray) -> pd.Series:
        clock = self.problem.design.panel.clock
        if name == clock.column and clock.kind != "label":
            return pd.Series(times, times)
        given = self.targets.table.get(name, pd.Series(np.nan, self.targets.table.index))
        given = given.set_axis(self.targets.time).dropna()
        unknown = times[given.groupby(level=0).nunique().reindex(times).to_numpy() != 1]
        if len(unknown):
            raise SpecificationError(
                f"The covariance needs one value of {name!r} at {self.timeline.show(unknown)}. "
                "Add rows that give it for those times."
            )
        return given[~given.index.duplicated()].loc[times]

    def _series(self, observed: NDArray, new: NDArray = NOTHING) -> NDArray:
        """The times of a series that holds the observed visits and some new times."""
        times = {*self.time[observed].tolist(), *new.tolist()}
        if self.shared and not self.timeline.is_continuous:
            return self.timeline.extended(np.array(sorted(times - self._on_schedule)))
        return np.array(sorted(times))

    def _possible(self, name: object, observed: NDArray, wanted: NDArray, in_order: bool) -> NDArray:
        """One subject's targets, less those of an unknown group or at a time that would change the fitted Σ."""
        wanted = wanted[self.group[len(self.history) + wanted] >= 0]
        if self.timeline.is_continuous:
            return wanted
        time = self.targets.time[wanted]
        refused = np.zeros(len(wanted), dtype=bool)
        if self.shared:
            for moment in sorted(set(time.tolist()) - self._on_schedule):
                try:
                    self.timeline.extended(np.array([moment]))
                except SpecificationError as error:
                    self.leave_out(error, wanted[time == moment])
                    refused |= time == moment
        elif in_order and len(observed):
            refused = (time < self.time[observed[-1]]) & ~np.isin(time, self.time[observed])
            if refused.any():
                self.leave_out(self.timeline.refuse_insertion(name, np.unique(time[refused])), wanted[refused])
        return wanted[~refused]

    def _case(self, visited: NDArray, wanted: NDArray, times: NDArray, observed: NDArray | None = None) -> Case:
        observed, rows = visited if observed is None else observed, len(self.history) + wanted
        source = np.full(len(times), rows[0])
        source[np.searchsorted(times, self.time[rows])] = rows
        source[np.searchsorted(times, self.time[visited])] = visited
        return Case(times, source, observed, self._places(times, observed), wanted, self._places(times, rows))

    def _places(self, times: NDArray, rows: NDArray) -> NDArray:
        return np.searchsorted(times, self.time[rows]) * self.width + self.response[rows]

    def _kinds(self, names: list[str]) -> NDArray:
        """For each row of ``covariates``, a number that rows with equal values in these columns share."""
        if not names:
            return np.zeros(len(self.time), dtype=int)
        return self.covariates.groupby(names, observed=True, sort=False).ngroup().to_numpy()

    def _layers(self, wanted: NDArray) -> Iterator[NDArray]:
        """The targets in groups, within which rows at one time have the same covariates."""
        pairs = np.column_stack([self.targets.time[wanted], self.kind[len(self.history) + wanted]])
        if np.ptp(pairs[:, 1]) == 0:
            return iter([wanted])
        distinct, place = np.unique(pairs, axis=0, return_inverse=True)
        layer = np.arange(len(distinct)) - np.searchsorted(distinct[:, 0], distinct[:, 0])
        return (rows for _, rows in _grouped(layer[place.ravel()], wanted))

    def _by_kind(self) -> Iterator[tuple[object, NDArray, NDArray]]:
        for kind, rows in _grouped(self.kind, np.arange(len(self.kind))):
            yield kind, NOTHING, rows

    def _by_subject(self) -> Iterator[tuple[object, NDArray, NDArray]]:
        """Each subject who has targets, with their history in order of time."""
        subject, size = subject_column(self.problem.design), len(self.history)
        labels = [visits.table[subject].to_numpy(dtype=object) for visits in (self.history, self.targets)]
        codes, names = pd.factorize(np.concatenate(labels), use_na_sentinel=False)
        order = np.lexsort((self.response, self.time))
        fixed = self._kinds(self.constant) if self.shared else self.group
        for code, rows in _grouped(codes[order], order):
            observed, wanted = rows[rows < size], rows[rows >= size] - size
            if len(wanted) == 0:
                continue
            if np.any(fixed[rows] != fixed[rows[0]]):
                columns = self.constant if self.shared else [self.problem.design.covariance.needs.by]
                raise DataError(
                    f"The covariance takes {listing(columns)} as constant within a subject, but the rows of "
                    f"{subject} {names[code]} disagree. Correct them, or give the new rows a new subject."
                )
            if np.any((np.diff(self.time[observed]) == 0) & (np.diff(self.response[observed]) == 0)):
                raise DataError(f"Duplicate measurements: {subject} {names[code]} has two at one time. Keep one.")
            yield names[code], observed, wanted


def _grouped(keys: NDArray, rows: NDArray) -> Iterator[tuple[int, NDArray]]:
    """Each distinct key with its rows, which keep their order."""
    if len(rows) == 0:
        return iter(())
    order = np.argsort(keys, kind="stable")
    distinct, firsts = np.unique(keys[order], return_index=True)
    return zip(distinct, np.split(rows[order], firsts[1:]), strict=True)
