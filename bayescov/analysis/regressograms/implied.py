"""The φ and log innovation variances that any structure implies, averaged as a regressogram needs them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bayescov.analysis.regressograms.sample_points import band_for
from bayescov.base.binning import quantile_edges
from bayescov.design.layout import Layout
from bayescov.specification.problem import Problem
from bayescov.structures.forms import Regression, append

CHUNK_VALUES = 4_000_000
CURVE_POINTS = 24


class Implied:
    """Every pair and row of a problem's grid, or of one group's part of it.

    Attributes
    ----------
    time : (rows,)
    lag, steps : (pairs,)
    weight : (rows,)
        The subjects of the group who were measured at each row.
    """

    def __init__(self, problem: Problem, group: int | None = None) -> None:
        self.bound, design = problem.bound, problem.design
        self.layout = Layout(design.grid.lengths, band_for(design.grid.longest))
        self.time, self.steps = design.grid.time, self.layout.steps
        self.lag = self.time[self.layout.later] - self.time[self.layout.earlier]
        self.weight = design.patterns.attendance(design.grid.n_rows)
        if group is not None:
            self.weight = self.weight * np.repeat(design.series_group == group, design.grid.lengths)

    @property
    def pair_weight(self) -> NDArray:
        """(pairs,) the weight of each pair's later row, or zero if nobody has the earlier."""
        return self.weight[self.layout.later] * (self.weight[self.layout.earlier] > 0)

    def curves(self, against: str) -> tuple[Callable[[NDArray], NDArray], NDArray, NDArray]:
        """`averages` at up to CURVE_POINTS lags (or steps) and times, with those lags and times."""
        pair_class, lags = _classes(getattr(self, against), self.pair_weight)
        row_class, times = _classes(self.time, self.weight)
        return self.averages(pair_class, row_class), lags, times

    def averages(self, pair_class: NDArray, row_class: NDArray) -> Callable[[NDArray], NDArray]:
        """A function from θ (points, K) to the mean φ of each class of pairs, then the mean log σ² of each of rows.

        Classes are numbered from 0, and −1 leaves a pair or row out.
        """
        averaging = sparse.block_diag([_means(pair_class, self.pair_weight), _means(row_class, self.weight)], "csr")
        direct = self.bound.form is Regression and not self.bound.structure.nugget
        size = averaging.shape[1] if direct else len(self.layout.lengths) * self.layout.longest**2
        step = max(CHUNK_VALUES // size, 1)

        def function(theta: NDArray) -> NDArray:
            return np.concatenate([self._link(theta[k : k + step]) @ averaging.T for k in range(0, len(theta), step)])

        return function

    def _link(self, theta: NDArray) -> NDArray:
        layout, grid = self.layout, self.bound.grid
        factors, nugget = self.bound.factors(theta)
        if isinstance(factors, Regression) and nugget is None:
            return np.hstack([append(factors.pairs, 0.0, np)[:, grid.pair(layout.later, layout.steps)], factors.rows])
        root = np.linalg.cholesky(self.bound.matrices(theta, np.arange(len(grid.lengths))))
        sd = np.diagonal(root, axis1=-2, axis2=-1)
        unit = np.linalg.inv(root / sd[..., None, :])
        series = np.repeat(np.arange(len(grid.lengths)), grid.lengths)
        phi = -unit[:, series[layout.later], layout.position[layout.later], layout.position[layout.earlier]]
        return np.hstack([phi, 2 * np.log(sd[:, series, layout.position])])


def _classes(values: NDArray, weight: NDArray) -> tuple[NDArray, NDArray]:
    """A class for each value that has weight, and each class's mean."""
    used = weight > 0
    edges = quantile_edges(values[used], CURVE_POINTS) if used.any() else np.empty(0)
    classes = np.where(used, np.searchsorted(edges, values), -1)
    return classes, np.bincount(classes[used], (values * weight)[used]) / np.bincount(classes[used], weight[used])


def _means(classes: NDArray, weight: NDArray) -> sparse.csr_array:
    used = np.flatnonzero((classes >= 0) & (weight > 0))
    totals = np.bincount(classes[used], weight[used], classes.max(initial=-1) + 1)
    return sparse.csr_array((weight[used] / totals[classes[used]], (classes[used], used)), (len(totals), len(classes)))
