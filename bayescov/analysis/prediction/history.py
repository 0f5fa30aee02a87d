"""The observed visits on which predictions and imputations are conditioned."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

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


@dataclass(frozen=True, eq=False)
class History:
    """Visits with their `Design.inputs`, and their response on the formula's scale less their offset, both (R,)."""

    model: Design
    visits: Visits
    design: NDArray
    response: NDArray
    offset: NDArray
    shared: tuple[sparse.csr_array, NDArray] | None = None

    def residuals(self, beta: NDArray, observed: NDArray) -> NDArray:
        """y − Xβ, (D, C, k), for β of shape (D, p) and rows (C, k)."""
        residuals = self.response[observed] - self.model.means(beta, self.design[observed])
        if self.shared is None:
            return residuals
        matrix, effects = self.shared
        return residuals - (effects @ matrix[observed.ravel()].T).reshape(residuals.shape)

    def given_effects(self, matrix: sparse.csr_array, effects: NDArray) -> History:
        """The same visits, whose residuals also lose Zu, for shared effects u of shape (D, E)."""
        return replace(self, shared=(matrix, effects))


def model_history(design: Design) -> History:
    """The measurements to which the model is fitted."""
    return History(design, model_visits(design), design.inputs(), design.mean.response, design.mean.offsets)


def read_history(design: Design, frame: pd.DataFrame, origins: pd.Series) -> History:
    """The rows of a frame that have a response. It warns of those that cannot be used."""
    parts = [_read_response(design, frame, origins, k, each) for k, each in enumerate(read_responses(design))]
    matrix, response, offset = (
        np.concatenate([getattr(part, name) for part in parts]) for name in ("design", "response", "offset")
    )
    return History(design, join_responses([part.visits for part in parts]), matrix, response, offset)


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
    return History(design, kept, matrix, values[np.isin(visits.rows, kept.rows)] - offset, offset)
