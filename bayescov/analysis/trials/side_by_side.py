"""A trial's whole analysis: the model's own differences, each strategy's, and the tipping point."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayescov.analysis.trials.adjustment import Covariates
from bayescov.analysis.trials.events import STRATEGIES, Events, read_events, read_strategy
from bayescov.analysis.trials.imputed_effects import ImputedEffects, analyse, prepare
from bayescov.analysis.trials.jackknife import Running
from bayescov.analysis.trials.tipping import DeltaRange, TippingPoint, locate_visit, read_ranges, tip
from bayescov.analysis.trials.trial_data import Arms, Trial
from bayescov.base.tables import Table, with_notes
from bayescov.base.validation import resolve_seed, tail_probability
from bayescov.errors import DataError, SpecificationError, warn
from bayescov.results.fit import Fit

SHOWN = ("estimate", "standard_error", "lower", "upper", "p_value", "mcse", "missing_information")


@dataclass(frozen=True, eq=False)
class TrialAnalysis:
    """The tables of a trial's report.

    Attributes
    ----------
    visit
        The place of the visit of chief interest.
    strategies
        `Estimate.imputed_differences` under each strategy in turn, with the column ``strategy``.
    tipping
        Under the first strategy. None if δ would change nothing.
    cautions
        What is left out, and why.
    """

    fit: Fit
    trial: Trial
    arms: Arms
    visit: int
    level: float
    primary: Table
    strategies: Table
    tipping: TippingPoint | None
    cautions: list[str]

    @property
    def outcome(self) -> str:
        """The response at the visit of chief interest, in words."""
        trial = self.trial
        return f"{trial.design.mean.response_name} at {trial.model.time} {trial.labels[self.visit]}"

    @property
    def at_visit(self) -> Table:
        """The strategies side by side, at the visit of chief interest."""
        table = self.strategies
        rows = table[table[self.fit.model.time] == self.trial.labels[self.visit]]
        columns = ["strategy", "contrast", *(name for name in SHOWN if name in table)]
        return with_notes(rows[columns].reset_index(drop=True), table.attrs["notes"])

    def overview(self) -> list[str]:
        """Who and what was analysed."""
        trial = self.trial
        arms = self.arms
        sizes = np.bincount(arms.codes, minlength=len(arms.levels))
        members = ", ".join(f"{size:,} in {level}" for level, size in zip(arms.levels, sizes, strict=True))
        measured = ~trial.missing[:, self.visit]
        gone = trial.dropout <= self.visit
        return [
            f"{sizes.sum():,} subjects are analysed: {members}. The reference is {arms.levels[arms.reference]}.",
            f"The chief outcome is {self.outcome}. There {measured.sum():,} were measured, {gone.sum():,} had dropped "
            f"out, and {(~measured & ~gone).sum():,} were absent but seen later.",
        ]

    def attendance(self) -> pd.DataFrame:
        """For each arm and visit, the subjects who were measured, absent but seen later, and never seen again."""
        trial = self.trial
        gone = np.arange(len(trial.times)) >= trial.dropout[:, None]
        states = {"measured": ~trial.missing, "missed, seen later": trial.missing & ~gone, "dropped out": gone}
        tables = []
        for code, level in enumerate(self.arms.levels):
            members = self.arms.codes == code
            counts = {name: state[members].sum(axis=0) for name, state in states.items()}
            tables.append(pd.DataFrame({"arm": level, "visit": trial.labels, "subjects": members.sum(), **counts}))
        return pd.concat(tables, ignore_index=True)

    def means_by_last_visit(self) -> pd.DataFrame:
        """The observed mean at each visit's ``place``, for each ``arm`` and place of the ``last`` measurement."""
        trial = self.trial
        who, when = np.nonzero(~trial.missing)
        keys = {"arm": self.arms.codes[who], "last": trial.dropout[who] - 1, "place": when}
        frame = pd.DataFrame(keys | {"mean": trial.response[who, when]})
        return frame.groupby(list(keys), as_index=False).mean()


def analyse_trial(
    fit: Fit,
    arm: str,
    *,
    reference: object,
    strategies: str | Sequence[str] | None,
    covariates: Covariates,
    events: object,
    delta: DeltaRange,
    visit: object,
    inference: str | None,
    count: int | None,
    seed: int | None,
    level: float,
    running: Running,
) -> TrialAnalysis:
    """See `Estimate.trial_report`."""
    tail_probability(level)
    seed = resolve_seed(getattr(fit, "seed", None) if seed is None else seed)
    ancova = prepare(fit, "A trial's analysis", arm, reference, covariates)
    trial = ancova.trial
    arms = ancova.arms
    place = locate_visit(trial, visit)
    ranges = read_ranges(arms, delta)
    primary = fit.differences(
        arm, by=fit.model.time, reference=arms.levels[arms.reference], level=level, inference=inference
    )
    assumed, cautions = _read_strategies(trial, strategies, events)
    effects = {name: analyse(fit, each, ancova, count, seed, running) for name, each in assumed.items()}
    first = next(iter(effects.values()))
    tipping = None
    if ranges[0] or first.shifted[arms.others, :, place].any():
        tipping = tip(first, ranges, place, level)
    else:
        cautions.append("There is no tipping point: outside the reference arm, δ reaches no value at this visit.")
    for caution in cautions:
        warn(caution)
    return TrialAnalysis(fit, trial, arms, place, level, primary, _stack(effects, level), tipping, cautions)


def _read_strategies(
    trial: Trial, strategies: str | Sequence[str] | None, events: object
) -> tuple[dict[str, Events], list[str]]:
    """The events under each strategy. LMCF, which some data rule out, gives way unless it is asked for."""
    if strategies is not None:
        names = [read_strategy(name) for name in ([strategies] if isinstance(strategies, str) else strategies)]
        if not names:
            raise SpecificationError("strategies is empty. Name one or more, or leave it out for all five.")
        return {name: read_events(trial, name, events) for name in names}, []
    assumed = {name: read_events(trial, name, events) for name in STRATEGIES if name != "LMCF"}
    try:
        return assumed | {"LMCF": read_events(trial, "LMCF", events)}, []
    except DataError as error:
        return assumed, [f"One strategy is left out. {error}"]


def _stack(effects: dict[str, ImputedEffects], level: float) -> Table:
    tables = {name: each.table(np.zeros(len(each.arms.levels)), level) for name, each in effects.items()}
    stacked = pd.concat({name: pd.DataFrame(table) for name, table in tables.items()}, names=["strategy"])
    notes = ["; ".join(f"{name}: {STRATEGIES[name]}" for name in effects) + "."]
    for each in effects.values():
        notes += [*each.events.notes(each.arms, by_strategy=False), each.ancova.describe(), *each.method_notes(level)]
    return with_notes(stacked.reset_index("strategy").reset_index(drop=True), dict.fromkeys(notes))
