"""The observed visits on which predictions and imputations are conditioned."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.analysis.prediction.gaps import Gaps
from bayescov.analysis.prediction.response import Response, read_responses
from bayescov.analysis.prediction.visits import (
    Visits,
    join_responses,
    measurement_columns,
    model_visits,
    read_visits,
    with_mean,
)
from bayescov.design.design import Design
from bayescov.results.conditioning.conditional import Observed
from bayescov.specification.problem import Problem


@dataclass(frozen=True, eq=False)
class History:
    """R visits, their measurements, and their offsets."""

    visits: Visits
    observed: Observed
    offset: NDArray
    is_the_models: bool = False


def model_history(design: Design) -> History:
    """The measurements to which the model is fitted."""
    return History(model_visits(design), Observed.of_model(design), design.mean.offsets, is_the_models=True)


def read_history(problem: Problem, frame: pd.DataFrame, origins: pd.Series) -> History:
    """The rows of a frame that have a response. It warns of those that cannot be used."""
    design, frame = problem.design, problem.family.coded(frame)
    parts = [_read_response(design, frame, origins, k, each) for k, each in enumerate(read_responses(design))]
    inputs = np.concatenate([part.observed.inputs for part in parts])
    response = np.concatenate([part.observed.response for part in parts])
    offset = np.concatenate([part.offset for part in parts])
    visits = join_responses([part.visits for part in parts])
    problem.family.refuse_values(design.mean.response_name, (response + offset).round(10), frame.index, visits.rows)
    return History(visits, Observed(inputs, response), offset)


def _read_response(design: Design, frame: pd.DataFrame, origins: pd.Series, index: int, response: Response) -> History:
    gaps = Gaps(frame.index, "Nothing is conditioned on the response in")
    visits = read_visits(design, frame, [*measurement_columns(design), *response.columns], origins, gaps)
    visits = replace(visits, response=np.full(len(visits), index))
    measured = np.flatnonzero(frame[response.measured].notna().all(axis=1))
    gaps.add(Gaps.MISSING, np.setdiff1d(measured, visits.rows))
    values = response.evaluate(visits.table)
    gaps.add(f"{response.name} is undefined there", visits.rows[~np.isfinite(values)])
    kept, matrix, offset = with_mean(design, visits.take(np.flatnonzero(np.isfinite(values))), gaps)
    gaps.warn(among=measured)
    return History(kept, Observed(matrix, values[np.isin(visits.rows, kept.rows)] - offset), offset)
