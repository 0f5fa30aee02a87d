"""Completed data sets under a trial's assumptions. See `Estimate.impute`."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayescov.analysis.prediction import visits
from bayescov.analysis.prediction.imputation import impute
from bayescov.analysis.prediction.parameter_values import uncertain_values
from bayescov.analysis.prediction.response import Response
from bayescov.analysis.prediction.simulation import fill_responses
from bayescov.analysis.prediction.visits import Visits
from bayescov.analysis.trials.events import REFERENCE_BASED, Delta, read_delta, read_events, read_strategy
from bayescov.analysis.trials.imputer import Imputer
from bayescov.analysis.trials.interval_imputer import complete_intervals
from bayescov.analysis.trials.refits import imputation_fit
from bayescov.analysis.trials.trial_data import Arms, read_arms, read_trial
from bayescov.base.validation import check_count, generator
from bayescov.data import frames
from bayescov.errors import SpecificationError, listing, warn
from bayescov.results.fit import Fit


def impute_trial(
    fit: Fit,
    count: int,
    *,
    strategy: str,
    arm: str | None,
    reference: object,
    events: object,
    delta: Delta,
    new_data: object,
    indicator: str | None,
    seed: int | None,
) -> list[pd.DataFrame]:
    """Completed copies of the data, each from its own draw of the parameters."""
    check_count("count", count, 1)
    random = generator(seed)
    strategy = read_strategy(strategy)
    if arm is None and reference is not None:
        raise SpecificationError("reference is a level of the arm. Name its column with arm=.")
    is_plain = strategy == "MAR" and events is None and np.isscalar(delta) and delta == 0
    if is_plain:
        if arm is not None:
            _check_reference(fit, arm, reference)
        return impute(fit, count, new_data, indicator, seed)

    fit.problem.require(
        "strategies", f"Imputation under {strategy}" if strategy != "MAR" else "Imputation with events or δ"
    )
    trial = read_trial(fit.model, new_data)
    if indicator is not None and (not isinstance(indicator, str) or indicator in trial.frame.columns):
        raise SpecificationError(f"indicator must name a new column, such as 'imputed', not {indicator!r}.")
    arms = None if arm is None else read_arms(trial, arm, reference)
    shifts = read_delta(arms, delta)
    found = read_events(trial, strategy, events)
    if reference is None and (found.use_reference or strategy in REFERENCE_BASED or (np.isscalar(delta) and delta)):
        _require_stated_order(fit, arms)
    used = imputation_fit(fit, found)
    imputer = Imputer(used.problem, found, arms)
    values = uncertain_values(used, count, random)
    added = found.shifted * (0.0 if arms is None else shifts[arms.codes, None])
    if used.problem.has_intervals:
        completed = complete_intervals(imputer, values, added, random)
    else:
        completed = imputer.complete(values, random) + added

    response = Response(trial.design)
    for name in response.covariates:
        trial.refuse_blank(name, imputer.subjects, f"{response.name} must be imputed")
    placed = trial.visit >= 0
    observed = np.where(placed, trial.response[trial.subject, trial.visit], np.nan)
    is_imputed = placed & np.isnan(observed)
    if len(unattended := np.setdiff1d(trial.design.panel.times, trial.times)):
        labels = trial.design.panel.clock.label(unattended)
        warn(f"Nothing is imputed at {fit.model.time} {listing(labels)}, where nobody was measured.")
    rows = trial.rows[trial.subject[is_imputed], trial.visit[is_imputed]]
    table = visits.read_visits(trial.design, trial.frame.iloc[rows], response.covariates, trial.origins).table
    imputed = np.flatnonzero(is_imputed)
    targets = Visits(imputed, table, trial.times[trial.visit[imputed]], np.zeros_like(imputed))
    frame = trial.frame if indicator is None else trial.frame.assign(**{indicator: is_imputed})
    drawn = completed[:, trial.subject[is_imputed], trial.visit[is_imputed]]
    return fill_responses(used.problem, frame, observed[None], targets, drawn, values)


def _check_reference(fit: Fit, arm: str, reference: object) -> None:
    """Missing at random needs no arms, but a loop over strategies passes them, and a slip should show."""
    frames.require_columns(fit.model.data, [arm], "arm")
    if reference is not None:
        levels = pd.Index(fit.model.data[arm].dropna().unique().tolist())
        Arms(arm, levels, np.empty(0, dtype=int), 0).locate(reference, "reference")


def _require_stated_order(fit: Fit, arms: Arms | None) -> None:
    """Completed data do not show their reference, so the alphabet must not choose it."""
    if arms is None:
        raise SpecificationError(
            "This strategy borrows from a reference arm. Name them, as in arm='arm', reference='Placebo'."
        )
    if not frames.is_factor(fit.model.data[arms.column]):
        raise SpecificationError(f"Say which level of {arms.column!r} is the reference=, from {listing(arms.levels)}.")
