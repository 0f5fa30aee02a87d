"""A structure's own φ and log innovation variances, averaged by lag and time, for comparing fits of one model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from bayescov.analysis.regressograms.bins import lag_edges
from bayescov.analysis.regressograms.block_form import name_responses, to_blocks
from bayescov.analysis.regressograms.statistic import DEPENDENCE, SAME_VISIT, VARIANCE
from bayescov.base.binning import quantile_edges
from bayescov.base.chunks import chunks
from bayescov.design.layout import Layout
from bayescov.results.fit import Fit, Interval
from bayescov.specification.problem import Problem
from bayescov.structures.bound import BoundStructure
from bayescov.structures.forms import append

CURVE_POINTS = 24
# A longer series shows the φ of this many predecessors only.
LONG_SERIES = 200
LONG_SERIES_BAND = 20


@dataclass(frozen=True, eq=False)
class Curves:
    """The mean φ at some lags and log σ² at some times: ``function`` maps θ (points, K) to the rows of ``index``."""

    function: Callable[[NDArray], NDArray]
    index: pd.MultiIndex

    def of(self, fit: Fit, level: float) -> pd.DataFrame:
        """A fit's estimates and intervals, NaN where the data cannot identify them."""
        hidden = fit.problem.identification.hidden(self.function)
        values = np.where(hidden, np.nan, fit.interval(self.function, level))
        return pd.DataFrame(values.T, self.index, list(Interval._fields))


class Implied:
    """Every pair and row of a problem's grid, or of one group's part of it.

    Attributes
    ----------
    time : (rows,)
    lag, steps : (pairs,)
    weight : (rows,)
        The subjects of the group who were measured at each row.
    """

    def __init__(self, problem: Problem, group: int | None = None, bound: BoundStructure | None = None) -> None:
        design = problem.design.covariance
        self.problem = problem
        self.bound = bound or problem.bound
        self.group = group
        self.layout = Layout(design.grid.lengths, LONG_SERIES_BAND if design.grid.longest > LONG_SERIES else None)
        self.time = design.grid.time
        self.width = problem.design.panel.width
        self.steps = self.layout.later // self.width - self.layout.earlier // self.width
        self.lag = self.time[self.layout.later] - self.time[self.layout.earlier]
        self.weight = design.patterns.attendance(design.grid.n_rows)
        if group is not None:
            self.weight = self.weight * np.repeat(design.series_group == group, design.grid.lengths)

    @property
    def pair_weight(self) -> NDArray:
        """(pairs,) the weight of each pair's later row, or zero if nobody has the earlier."""
        return self.weight[self.layout.later] * (self.weight[self.layout.earlier] > 0)

    def curves(self, against: str) -> Curves:
        """The means at up to CURVE_POINTS lags (or steps) and times."""
        layout = self.layout
        responses = self.bound.grid.responses
        response = layout.position % self.width
        pair_weight = self.pair_weight
        pair_class = np.full(layout.n_pairs, -1)
        row_class = np.full(layout.n_rows, -1)
        places: list[pd.DataFrame] = []
        distance = getattr(self, against)
        edges = None
        if len(np.unique(distance)) > CURVE_POINTS:
            edges = lag_edges(distance[self.steps == 1], distance.max(), CURVE_POINTS)

        def add(target: NDArray, panel: str, values: NDArray, weight: NDArray, *codes: int) -> None:
            classes, position = _classes(values, weight, edges if panel == DEPENDENCE else None)
            target[classes >= 0] = target.max(initial=-1) + 1 + classes[classes >= 0]
            places.append(pd.DataFrame({"panel": panel, **name_responses(responses, *codes), "position": position}))

        for own, other in np.ndindex(self.width, self.width):
            weight = pair_weight * (response[layout.later] == own) * (response[layout.earlier] == other)
            add(pair_class, DEPENDENCE, distance, weight * (self.steps > 0), own, other)
            if other < own:
                add(pair_class, SAME_VISIT, self.time[layout.later], weight * (self.steps == 0), own, other)
        for own in range(self.width):
            add(row_class, VARIANCE, self.time, self.weight * (response == own), own)
        where = pd.concat([each for each in places if len(each)], ignore_index=True)
        if (groups := self.bound.design.groups) is not None:
            where.insert(1, "group", groups[self.group])
        return Curves(self._averages(pair_class, row_class), pd.MultiIndex.from_frame(where))

    def _averages(self, pair_class: NDArray, row_class: NDArray) -> Callable[[NDArray], NDArray]:
        """A function from θ (points, K) to the mean φ of each class of pairs, then the mean log σ² of each of rows.

        Classes are numbered from 0, and −1 leaves a pair or row out.
        """
        averaging = sparse.block_diag([_means(pair_class, self.pair_weight), _means(row_class, self.weight)], "csr")
        size = averaging.shape[1] if self.bound.is_regression else len(self.layout.lengths) * self.layout.longest**2

        def function(theta: NDArray) -> NDArray:
            return np.concatenate([self._link(theta[some]) @ averaging.T for some in chunks(len(theta), size)])

        return function

    def _link(self, theta: NDArray) -> NDArray:
        values = self._link_of_structure(theta)
        pairs = slice(self.layout.n_pairs)
        values[:, pairs] = to_blocks(values[:, pairs], self.layout, self.width)
        # The points come from the covariance, which heavy tails make larger than Σ, where it exists.
        factor = self.problem.covariance_factor(theta)
        values[:, len(self.steps) :] += np.log(np.where(np.isinf(factor), 1.0, factor))
        return values

    def _link_of_structure(self, theta: NDArray) -> NDArray:
        layout = self.layout
        grid = self.bound.grid
        if self.bound.is_regression:
            factors = self.bound.parts(theta).factors
            return np.hstack([append(factors.pairs, 0.0, np)[:, grid.pair(layout.later, layout.steps)], factors.rows])
        root = np.linalg.cholesky(self.bound.matrices(theta, np.arange(len(grid.lengths))))
        sd = np.diagonal(root, axis1=-2, axis2=-1)
        unit = np.linalg.inv(root / sd[..., None, :])
        series = np.repeat(np.arange(len(grid.lengths)), grid.lengths)
        phi = -unit[:, series[layout.later], layout.position[layout.later], layout.position[layout.earlier]]
        return np.hstack([phi, 2 * np.log(sd[:, series, layout.position])])


def _classes(values: NDArray, weight: NDArray, edges: NDArray | None) -> tuple[NDArray, NDArray]:
    """A class for each value that has weight, and each class's mean. Without ``edges``, classes are equally full."""
    used = weight > 0
    if edges is None:
        edges = quantile_edges(values[used], CURVE_POINTS) if used.any() else np.empty(0)
    classes = np.full(len(values), -1)
    classes[used] = np.unique(np.searchsorted(edges, values[used]), return_inverse=True)[1]
    return classes, np.bincount(classes[used], (values * weight)[used]) / np.bincount(classes[used], weight[used])


def _means(classes: NDArray, weight: NDArray) -> sparse.csr_array:
    used = np.flatnonzero((classes >= 0) & (weight > 0))
    totals = np.bincount(classes[used], weight[used], classes.max(initial=-1) + 1)
    return sparse.csr_array((weight[used] / totals[classes[used]], (classes[used], used)), (len(totals), len(classes)))
