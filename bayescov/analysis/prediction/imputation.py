"""Multiple imputations of missed visits. See `Estimate.impute`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.analysis.prediction import visits
from bayescov.analysis.prediction.gaps import Gaps
from bayescov.analysis.prediction.history import model_history, read_history
from bayescov.analysis.prediction.parameter_values import uncertain_values
from bayescov.analysis.prediction.response import read_responses
from bayescov.analysis.prediction.simulation import draw_rows, fill_responses
from bayescov.base.validation import check_count, generator
from bayescov.data.frames import as_frame, plain_column
from bayescov.design.occasions import is_subject_level, on_schedule
from bayescov.errors import SpecificationError, listing, warn
from bayescov.results.fit import Fit
from bayescov.specification.specification import Specification


def impute(fit: Fit, count: int, new_data: Any, indicator: str | None, seed: int | None) -> list[pd.DataFrame]:
    """Completed copies of the data, each from its own draw of the parameters."""
    check_count("count", count, 1)
    model, problem, responses, random = fit.model, fit.problem, read_responses(fit.design), generator(seed)
    problem.require("imputation")
    if new_data is not None:
        problem.require("new_visits")
    frame = model.data if new_data is None else as_frame(new_data)
    flags = _indicators(indicator, problem.design.panel.responses, frame)
    origins = visits.first_visits(problem.design, model.data, frame)
    history = model_history(problem.design) if new_data is None else read_history(problem, frame, origins)
    needed = [*visits.measurement_columns(problem.design), *(name for each in responses for name in each.covariates)]
    if problem.design.covariance.grid.schedule.shared:
        frame = with_absent_visits(
            model, frame, [name for each in responses for name in each.measured], needed, origins
        )

    lacks = np.array(
        [np.any([plain_column(frame[name]).isna() for name in each.measured], axis=0) for each in responses]
    )
    missing = np.flatnonzero(lacks.any(axis=0))
    gaps = Gaps(frame.index, "Nothing is imputed in")
    targets = visits.read_visits(problem.design, frame, needed, origins, gaps).for_each_response(len(responses))
    targets = targets.take(np.flatnonzero(lacks[targets.response, targets.rows]))
    gaps.add(Gaps.MISSING, np.setdiff1d(missing, targets.rows))
    values = uncertain_values(fit, count, random)
    targets, drawn = draw_rows(problem, fit, values, targets, history, random, gaps)
    gaps.warn(among=missing)

    filled = np.zeros(lacks.shape, dtype=bool)
    filled[targets.response, targets.rows] = ~np.isnan(drawn[0])
    frame = frame.assign(**dict(zip(flags, filled, strict=False)))
    transformed = np.full(lacks.shape, np.nan)
    transformed[history.visits.response, history.visits.rows] = history.observed.response + history.offset
    return fill_responses(problem, frame, transformed, targets, drawn, values)


def _indicators(indicator: str | None, responses: tuple[str, ...], frame: pd.DataFrame) -> list[str]:
    """The names of the columns that mark imputed values: one for each response, or none."""
    if indicator is None:
        return []
    names = [f"{indicator}_{name}" for name in responses] or [indicator]
    if not isinstance(indicator, str) or frame.columns.isin(names).any():
        raise SpecificationError(f"indicator must name a new column, such as 'imputed', not {indicator!r}.")
    return names


def with_absent_visits(
    model: Specification, frame: pd.DataFrame, responses: list[str], needed: list[str], origins: pd.Series
) -> pd.DataFrame:
    """The frame, followed by a row for each scheduled visit that a subject lacks and whose covariates are known."""
    problem, times = model.problem, model.problem.design.panel.times
    identifier = visits.subject_column(problem.design)
    present = visits.read_visits(problem.design, frame, [identifier, model.time], origins)
    subject, names = pd.factorize(present.table[identifier])
    occasion = pd.Index(times).get_indexer(present.time)
    attended = np.zeros((len(names), len(times)), dtype=bool)
    attended[subject[occasion >= 0], occasion[occasion >= 0]] = True
    who, when = np.nonzero(~attended)
    if len(who) == 0:
        return frame

    rows = frame.iloc[present.rows].reset_index(drop=True)
    measured = rows[responses].notna().all(axis=1).to_numpy()
    added = {}
    for place, name in enumerate(frame.columns):
        column, source = rows.iloc[:, place], np.full(len(who), -1)
        codes = _codes(column)
        # The model's data show better than a few new rows can whether a covariate is fixed.
        steady = name not in problem.design.columns or is_subject_level(problem.design.panel, name)
        timed = name not in problem.design.columns or on_schedule(problem.design.panel, name) is not None
        if name not in (*responses, model.time):
            if (
                steady
                and (found := _exemplars(codes, subject, measured, len(names), name in problem.design.columns)).size
            ):
                source = found[who]
            elif timed and (found := _exemplars(codes, occasion, measured, len(times), False)).size:
                source = found[when]
        added[place] = column.reindex(source).reset_index(drop=True)
    extra = pd.DataFrame(added).set_axis(frame.columns, axis=1)
    extra[model.time] = _times(model, rows[model.time], occasion, when, origins.reindex(names[who].astype(object)))

    known = extra[visits.own_columns(problem.design, needed)].notna()
    if not known.all(axis=None):
        warn(
            f"{(~known.all(axis=1)).sum():,} absent visits get no row, because {listing(known.columns[~known.all()])}"
            " is not known there. To impute them, add their rows with the covariates and an empty response."
        )
    extra = extra[known.all(axis=1)]
    if len(extra) == 0:
        return frame
    if frame.index.dtype.kind in "iu":
        extra.index = pd.RangeIndex(len(extra), name=frame.index.name) + int(frame.index.max()) + 1
    else:
        extra.index = pd.Index([f"added {k + 1}" for k in range(len(extra))], name=frame.index.name)
    return pd.concat([frame, extra])


def _codes(column: pd.Series) -> NDArray:
    try:
        return pd.factorize(column)[0]
    except TypeError:  # lists and the like, in a column that the model does not read
        return np.arange(len(column))


def _exemplars(codes: NDArray, unit: NDArray, measured: NDArray, size: int, trusted: bool) -> NDArray:
    """For each of ``size`` subjects or visits, a row with its one value, or −1. Empty if the value varies within any.

    A blank counts as a value only beside a response. Unless ``trusted``, some unit must show its value twice.
    """
    rows = np.flatnonzero((unit >= 0) & ((codes >= 0) | (measured & (not trusted))))
    source = np.full(size, -1)
    source[unit[rows]] = rows
    repeated = len(rows) > np.sum(source >= 0)
    return source if (trusted or repeated) and np.all(codes[rows] == codes[source[unit[rows]]]) else source[:0]


def _times(model: Specification, column: pd.Series, occasion: NDArray, when: NDArray, origins: pd.Series) -> pd.Series:
    """The time column of the added rows, written as the user writes it."""
    panel, clock = model.problem.design.panel, model.problem.design.panel.clock
    source = np.full(len(panel.times), -1)
    source[occasion[occasion >= 0]] = np.flatnonzero(occasion >= 0)
    if not clock.per_subject and np.all(source[when] >= 0):
        return column.iloc[source[when]].reset_index(drop=True)
    times = panel.times[when] + (origins.to_numpy() if clock.per_subject else 0)
    labels = pd.Series(replace(clock, per_subject=False).label(times))
    if isinstance(column.dtype, pd.CategoricalDtype) and labels.isin(column.cat.categories).all():
        return labels.astype(column.dtype)
    return labels.astype(object) if clock.kind == "label" else labels
