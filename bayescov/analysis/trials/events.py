"""What is assumed of each subject after an intercurrent event: a strategy, and a shift δ."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.analysis.trials.trial_data import Arms, Trial
from bayescov.data import frames
from bayescov.data.subject_columns import with_subject
from bayescov.errors import DataError, SpecificationError, check_choice, listing, suggestion

STRATEGIES = {
    "MAR": "missing at random",
    "JR": "jump to reference",
    "CR": "copy reference",
    "CIR": "copy increments in reference",
    "LMCF": "last mean carried forward",
}
REFERENCE_BASED = ("JR", "CR", "CIR")

Delta = float | Mapping[Any, float]


@dataclass(frozen=True, eq=False)
class Events:
    """Each subject's first affected visit and strategy, both (m,). With no event they are n and ``"MAR"``."""

    trial: Trial
    visit: NDArray
    strategy: NDArray
    is_given: bool

    @property
    def after(self) -> NDArray:
        """(m, n) the visits from each subject's event on."""
        return np.arange(len(self.trial.times)) >= self.visit[:, None]

    @property
    def shifted(self) -> NDArray:
        """(m, n) the values to which δ is added."""
        return self.after & self.trial.missing

    @property
    def withheld(self) -> NDArray:
        """(m, n) the measurements that the imputation model must not be fitted to."""
        return self.after & ~self.trial.missing & (self.strategy != "MAR")[:, None]

    @property
    def use_reference(self) -> bool:
        return bool(np.isin(self.strategy, REFERENCE_BASED).any())

    def notes(self, arms: Arms, by_strategy: bool = True) -> list[str]:
        """What was assumed, and of how many."""
        trial = self.trial
        affected = self.visit < len(trial.times)
        used = pd.Series(self.strategy[affected]).value_counts(sort=False)
        counts = ", ".join(f"{count:,} under {name} ({STRATEGIES[str(name)]})" for name, count in used.items())
        counts = counts if by_strategy or len(used) > 1 else ""
        event = "a listed event" if self.is_given else "an event, at the visit after their last measurement"
        notes = [f"Of {len(affected):,} subjects, {affected.sum():,} have {event}{': ' if counts else ''}{counts}."]
        if self.use_reference:
            notes.append(f"The reference arm is {arms.levels[arms.reference]}.")
        others = (trial.missing & ~affected[:, None]).sum()
        eventless = f", {others:,} of them as missing at random in subjects with no event" if others else ""
        notes.append(f"Imputed: {trial.missing.sum():,} of {trial.missing.size:,} values{eventless}.")
        if withheld := self.withheld.sum():
            notes.append(
                f"{withheld:,} measurements after an event are analysed, but left out of the imputation model."
            )
        return notes


def read_strategy(strategy: object) -> str:
    """A strategy's name, checked."""
    name = strategy.strip().upper() if isinstance(strategy, str) else strategy
    check_choice("strategy", name, STRATEGIES)
    return str(name)


def read_events(trial: Trial, strategy: str, events: object) -> Events:
    """The listed events or, by default, one at the visit after each subject's last measurement."""
    strategies = np.full(len(trial.subjects), read_strategy(strategy), dtype=object)
    visit = trial.dropout
    if events is not None:
        table = _event_table(trial, events)
        who = _subjects(trial, table)
        visit = np.full(len(trial.subjects), len(trial.times))
        visit[who] = _visits(trial, table, who)
        for subject, own in zip(who, table.get("strategy", [None] * len(who)), strict=True):
            if pd.isna(own):
                continue
            try:
                strategies[subject] = read_strategy(own)
            except SpecificationError as error:
                raise SpecificationError(f"In the event of {trial.name(subject)}, {error}") from None
    strategies[visit == len(trial.times)] = "MAR"
    if len(stranded := np.flatnonzero((strategies == "LMCF") & (visit == 0))):
        raise DataError(
            f"LMCF carries forward the mean at the visit before the event, and {trial.name(stranded)} has no "
            "earlier visit. Give them another strategy in events=, or model the baseline as the first visit."
        )
    return Events(trial, visit, strategies, events is not None)


def read_delta(arms: Arms | None, delta: Delta) -> NDArray:
    """δ for each arm. A number serves every arm but the reference."""
    by_arm = dict(delta) if isinstance(delta, Mapping | pd.Series) else None
    given: list[Any] = [delta] if by_arm is None else list(by_arm.values())
    if not all(isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value) for value in given):
        raise SpecificationError(
            f"delta must be a finite number, or a dict of them by arm, not {delta!r}. For a range use tipping_point()."
        )
    if arms is None:
        if any(given):
            raise SpecificationError("delta is added by arm. Name the arm's column with arm=, and its reference=.")
        return np.zeros(1)
    shifts = np.zeros(len(arms.levels))
    if by_arm is None:
        shifts[arms.others] = given
    for level, value in (by_arm or {}).items():
        shifts[arms.locate(level, "delta")] = value
    return shifts


def describe_delta(arms: Arms, shifts: NDArray) -> list[str]:
    """A note on δ, if there is any."""
    parts = [f"{shift:g} in {level}" for level, shift in zip(arms.levels, shifts, strict=True) if shift]
    return [f"Added to each imputed value from the event on: δ = {', '.join(parts)}."] if parts else []


def _event_table(trial: Trial, events: object) -> pd.DataFrame:
    if not (isinstance(events, pd.DataFrame) or hasattr(events, "to_pandas")):
        raise SpecificationError(f"events must be a data frame with a row per subject, not {type(events).__name__}.")
    table = frames.as_frame(events)
    needed = [*trial.design.subject_columns, trial.model.time]
    for role, name in (("subject", needed[0]), ("time", needed[-1])):
        if name not in table.columns and role not in needed:
            table = table.rename(columns={role: name})
    if absent := [name for name in needed if name not in table.columns]:
        raise DataError(
            f"events lacks the column {listing(absent)}. It needs {listing(needed)}, the last of them the first "
            "affected visit, and may have 'strategy'."
        )
    # A column such as STRATEGY must not be passed over.
    table = table.rename(columns=lambda name: "strategy" if str(name).strip().lower() == "strategy" else name)
    frames.require_columns(table, [*needed, "strategy"] if "strategy" in table.columns else needed, "events")
    return with_subject(table, trial.design.subject_columns)


def _subjects(trial: Trial, table: pd.DataFrame) -> NDArray:
    labels = table[trial.subjects.name].astype(object)
    who = trial.subjects.astype(object).get_indexer(labels)
    if len(unknown := labels[who < 0].tolist()):
        raise DataError(
            f"events has {trial.subjects.name} {listing(unknown)}, who is not in the data. "
            + suggestion(unknown[0], trial.subjects[:1000])
        )
    if len(twice := who[pd.Index(who).duplicated()]):
        raise DataError(f"events has several rows for {trial.name(twice)}. Keep each subject's first event.")
    return who


def _visits(trial: Trial, table: pd.DataFrame, who: NDArray) -> NDArray:
    labels = table[trial.model.time]
    places = trial.locate_times(labels)
    if (unknown := places < 0).any():
        raise DataError(
            f"The event of {trial.name(who[unknown])} is at {trial.model.time} "
            f"{listing(labels[unknown].astype(object).unique())}, which is not a visit. Give the first visit that it "
            f"affects, from {listing(trial.labels, 20)}."
        )
    return np.searchsorted(trial.times, trial.design.panel.times[places])
