"""What a plot of single subjects shows: their data, their own curves, and forecasts."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.analysis.prediction import visits
from bayescov.analysis.prediction.imputation import with_absent_visits
from bayescov.analysis.prediction.predict import predict
from bayescov.analysis.prediction.response import read_responses
from bayescov.base.validation import tail_probability
from bayescov.data.frames import as_frame
from bayescov.design.occasions import is_subject_level
from bayescov.errors import BayescovError, SizeError, SpecificationError, held_warnings
from bayescov.results.conditioning.moments import Evidence, Moments
from bayescov.results.conditioning.shared import with_effects
from bayescov.results.conditioning.standardise import standardise
from bayescov.results.fit import Fit
from bayescov.specification.problem import Problem

USUAL_SUBJECTS = 12
MOST_SUBJECTS = 60
CURVE_POINTS = 60
FORECAST_DRAWS = 200
ENDS = ["estimate", "lower", "upper"]


class SubjectPictures(NamedTuple):
    """Tables with a ``subject`` (their place in the panel), a ``response`` and a numeric ``time``.

    Attributes
    ----------
    data
        With the ``observed`` value.
    curves
        With the ``estimate``: of the subject's own curve if they `have_own_curves`, else of the mean at their
        covariates. Ordered categories count from zero.
    forecasts
        With an ``estimate``, ``lower`` and ``upper``. One ``is_ahead`` if it is of a visit that was not measured.
    """

    subjects: NDArray
    data: pd.DataFrame
    curves: pd.DataFrame
    forecasts: pd.DataFrame


def have_own_curves(problem: Problem) -> bool:
    """Whether random effects give each subject a mean of their own."""
    own = problem.design.own
    return bool(problem.design.groupings if own is None else own.n_in_mean) and problem.allows("subject_curves")


def subject_pictures(fit: Fit, subjects: object, new_data: object, level: float) -> SubjectPictures:
    """See `Estimate.plot_subjects`."""
    fit.problem.require("prediction", "plot_subjects()")
    panel = fit.design.panel
    chosen = _choose(fit, subjects)
    rows = np.flatnonzero(np.isin(panel.subject, chosen))
    places = pd.DataFrame({"subject": panel.subject[rows], "response": panel.response[rows], "time": panel.time[rows]})
    measured = fit.model.data.iloc[np.unique(panel.rows[rows])]
    # A band for a yes or no would always reach both, so theirs is for the probability.
    kind = "mean" if fit.problem.family.is_yes_no else "measurement"
    predicted = partial(_predicted, fit, chosen, level)
    # A row that no one asked for is only left out if it cannot be predicted.
    with held_warnings() if new_data is None else nullcontext():
        further = _unmeasured(fit) if new_data is None else as_frame(new_data)
        ahead = predicted(further, kind, "data", must=new_data is not None)
    # A visit that lacks one response gives its other responses back.
    ahead = ahead[ahead["upper"] > ahead["lower"]]
    if fit.problem.has_intervals:
        data, position = fit.model.data.iloc[panel.rows[rows]], panel.position[rows]
        steps = range(position.max() + 1)
        each = [predicted(data[position == t], kind, data[position < t] if t else None) for t in steps]
        forecasts = pd.concat(each, ignore_index=True).assign(is_ahead=False)
    else:
        forecasts = places.join(_next_visits(fit, chosen, level)).assign(is_ahead=False)
    if len(ahead):
        forecasts = pd.concat([forecasts, ahead.assign(is_ahead=True)], ignore_index=True)
    last = forecasts.groupby("subject")["time"].max()
    data = places.assign(observed=fit.design.mean.observed[rows])
    return SubjectPictures(chosen, data, _curves(fit, measured, further, chosen, last, level), forecasts)


def _choose(fit: Fit, subjects: object) -> NDArray:
    """Their places in the panel."""
    panel = fit.design.panel
    count = len(panel.subjects)
    if subjects is None:
        return np.linspace(0, count - 1, min(count, USUAL_SUBJECTS)).round().astype(int)
    labels = subjects if isinstance(subjects, Iterable) and not isinstance(subjects, str | tuple) else [subjects]
    chosen = pd.unique(np.fromiter(map(panel.locate, labels), dtype=np.intp))
    if len(chosen) == 0:
        raise SpecificationError("subjects is empty. Name some, or leave it out.")
    if len(chosen) > MOST_SUBJECTS:
        raise SizeError(f"One figure holds at most {MOST_SUBJECTS} subjects, not {len(chosen):,}. Name fewer.")
    return chosen


def _next_visits(fit: Fit, chosen: NDArray, level: float) -> pd.DataFrame:
    """Each measurement of some subjects, given their earlier ones and any effects that are not integrated out."""
    problem, panel, tail = fit.problem, fit.design.panel, tail_probability(level)
    kept = slice(None, None, -(-len(fit.values) // FORECAST_DRAWS))
    shifts = None if fit.mean_shifts is None else fit.mean_shifts[kept]
    if problem.own is None:
        values = with_effects(problem, fit.values[kept], np.random.default_rng(0) if fit.has_draws else None)
    elif fit.latent_draws is not None:
        values = np.hstack([fit.values[kept], fit.latent_draws[kept]])
    else:
        rows = np.resize(fit.values[kept], (FORECAST_DRAWS, fit.space.size))
        values = problem.own.with_drawn_effects(rows, np.random.default_rng(0), chosen)
    found = []
    for subject in np.sort(chosen):
        observed = fit.design.mean.observed[panel.starts[subject] : panel.starts[subject + 1]]
        parts = list(standardise(problem, values, subjects=range(subject, subject + 1), shifts=shifts))
        squared = np.concatenate([part.given.evidence.squared for part in parts])
        family = problem.family_values(values[:, problem.space.theta])
        given = Moments(
            np.concatenate([observed - part.residual + part.given.mean for part in parts]),
            np.concatenate([part.given.scale for part in parts]),
            Evidence(problem.family, family, parts[0].given.evidence.known, squared),
        )
        found.append([given.mean.mean(axis=0), given.mixture_quantile(tail), given.mixture_quantile(1 - tail)])
    return pd.DataFrame(np.hstack(found).T, columns=ENDS)


def _unmeasured(fit: Fit) -> pd.DataFrame:
    """The data's rows that lack a response, and the scheduled visits that have no row."""
    design, frame = fit.design, fit.model.data
    measured = [name for each in read_responses(design) for name in each.measured]
    if design.covariance.grid.schedule.shared:
        origins = visits.first_visits(design, frame, frame)
        frame = with_absent_visits(fit.model, frame, measured, visits.measurement_columns(design), origins)
    return frame[frame[measured].isna().any(axis=1)]


def _curves(
    fit: Fit, measured: pd.DataFrame, further: pd.DataFrame, chosen: NDArray, last: pd.Series, level: float
) -> pd.DataFrame:
    """On a fine grid of times, if the model has a value there for every subject, and else at the visits."""
    design, panel = fit.design, fit.design.panel
    kind, given = ("subject", "data") if have_own_curves(fit.problem) else ("mean", None)
    time = panel.clock.column
    terms = [design.mean.encoder.terms, *(encoder.terms for each in design.groupings for encoder in each.encoders)]
    others = {*visits.mean_columns(design), *(name for each in design.groupings for name in each.columns)} - {time}
    is_number = fit.model.data[time].dtype.kind in "iuf" and not panel.clock.per_subject
    is_smooth = is_number and not any(time in each.names.factors for each in terms)
    if is_smooth and all(is_subject_level(panel, name) for name in others):
        firsts = panel.starts[chosen]
        grid = np.linspace(panel.time[firsts], last[chosen].to_numpy(), CURVE_POINTS, axis=1)
        frame = fit.model.data.iloc[np.repeat(panel.rows[firsts], CURVE_POINTS)].assign(**{time: grid.ravel()})
        with held_warnings():
            curves = _predicted(fit, chosen, level, frame, kind, given, must=False)
        if len(curves) == len(frame) * panel.width:
            return curves
    with held_warnings():
        beyond = _predicted(fit, chosen, level, further, kind, given, must=False)
    curves = _predicted(fit, chosen, level, measured, kind, given)
    return pd.concat([curves, beyond], ignore_index=True) if len(beyond) else curves


def _predicted(
    fit: Fit, chosen: NDArray, level: float, frame: pd.DataFrame, kind: str, given: object, must: bool = True
) -> pd.DataFrame:
    """`predict`'s table for the chosen subjects' rows. Unless it ``must`` succeed, a refusal leaves it empty."""
    design, panel = fit.design, fit.design.panel
    subject = visits.subject_column(design)
    empty = pd.DataFrame(columns=["subject", "response", "time", *ENDS], dtype=float)
    origins = visits.first_visits(design, fit.model.data, frame)
    timed = visits.read_visits(design, frame, [subject, panel.clock.column], origins)
    place = panel.subjects.astype(object).get_indexer(timed.table[subject].astype(object))
    kept = np.flatnonzero(np.isin(place, chosen))
    if len(kept) == 0:
        return empty
    try:
        table: pd.DataFrame = predict(fit, frame.iloc[timed.rows[kept]], kind, given, level)
    except BayescovError:
        if must:
            raise
        return empty
    if categories := fit.problem.family.categories:
        table = _as_ranks(table["estimate"].to_numpy().reshape(-1, len(categories)), level)
    row, response = np.divmod(np.arange(len(table)), panel.width)
    places = pd.DataFrame({"subject": place[kept][row], "response": response, "time": timed.time[kept][row]})
    return places.join(pd.DataFrame(table)[ENDS].reset_index(drop=True)).dropna(subset="estimate")


def _as_ranks(probabilities: NDArray, level: float) -> pd.DataFrame:
    """The mean and the quantiles of a category's rank, from each one's probability, (rows, categories)."""
    below, tail = np.cumsum(probabilities, axis=1), tail_probability(level)
    ends = [(below < share).sum(axis=1) for share in (tail, 1 - tail)]
    return pd.DataFrame(np.column_stack([probabilities @ np.arange(below.shape[1]), *ends]), columns=ENDS)
