"""Marginal means of a nonlinear mean: the curve itself is averaged, not its inputs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.design.curve import CurveMean
from bayescov.results.inference.reference_grid import ReferenceGrid, average_within_cells


class CurveGrid(ReferenceGrid):
    """For one β, the rows and offsets of the linearisation there. For D draws, p zeros and then each draw's mean."""

    def __init__(
        self,
        mean: CurveMean,
        data: pd.DataFrame,
        named: Sequence[str],
        weights: str,
        at: Mapping[str, Any] | None,
        beta: NDArray,
    ) -> None:
        super().__init__(mean, data, named, weights, at)
        points = self._points(self._needed(self.roles.used))
        inputs = mean.curve.inputs(self._frame(points))[0]
        if len(beta) == 1:
            means, jacobian = mean.curve.linearise(beta[0], inputs)
            values = np.column_stack([jacobian, means - jacobian @ beta[0]])
        else:
            values = np.pad(mean.curve.means(beta, inputs).T, [(0, 0), (beta.shape[1], 1)])
        self._values = average_within_cells(points, values)
        self._values[self._ruled_out() | ~np.isfinite(self._values).all(axis=1)] = np.nan

    def rows(self) -> NDArray:
        return self._values[:, :-1]

    def offsets(self) -> NDArray:
        return self._values[:, -1]
