"""The observed visits on which predictions and imputations are conditioned."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.analysis.prediction.gaps import Gaps
from bayescov.analysis.prediction.response import Response
from bayescov.analysis.prediction.visits import Visits, measurement_columns, model_visits, read_visits, with_mean
from bayescov.specification.problem import Problem


@dataclass(frozen=True, eq=False)
class History:
    """Visits with their X, (R, p), and their response on the formula's scale less their offset, both (R,)."""

    visits: Visits
    design: NDArray
    response: NDArray
    offset: NDArray

    def residuals(self, beta: NDArray, observed: NDArray) -> NDArray:
        """y − Xβ, (D, C, k), for β of shape (D, p) and rows (C, k)."""
        return self.response[observed] - np.moveaxis(self.design[observed] @ beta.T, -1, 0)


def model_history(problem: Problem) -> History:
    """The measurements to which the model is fitted."""
    return History(model_visits(problem), problem.design_matrix(), problem.mean.response, problem.mean.offsets)


def read_history(problem: Problem, frame: pd.DataFrame, origins: pd.Series) -> History:
    """The rows of a frame that have a response. It warns of those that cannot be used."""
    response, gaps = Response(problem), Gaps(frame.index, "Nothing is conditioned on the response in")
    visits = read_visits(problem, frame, [*measurement_columns(problem), *response.columns], origins, gaps)
    measured = np.flatnonzero(frame[response.measured].notna().all(axis=1))
    gaps.add(Gaps.MISSING, np.setdiff1d(measured, visits.rows))
    values = response.evaluate(visits.table)
    gaps.add(f"{response.name} is undefined there", visits.rows[~np.isfinite(values)])
    kept, design, offset = with_mean(problem, visits.take(np.flatnonzero(np.isfinite(values))), gaps)
    gaps.warn(among=measured)
    return History(kept, design, values[np.isin(visits.rows, kept.rows)] - offset, offset)
