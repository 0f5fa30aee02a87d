"""The subjects in one regressogram: where their errors lie, and their Σ.

Under weights, errors are multiplied by √weight, so the picture is that of a measurement whose weight is one.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from bayescov.analysis.regressograms.source import ErrorSource
from bayescov.analysis.regressograms.statistic import Alike, Covariances, Measurements
from bayescov.base.chunks import chunks
from bayescov.design.weights import WEIGHTS


class Subjects:
    """Those of a problem, or of one ``by`` group.

    Attributes
    ----------
    rows : (measurements,)
        Their places in the panel.
    """

    def __init__(self, source: ErrorSource, group: int | None = None) -> None:
        self.source = source
        self.group = group
        self.problem = problem = source.problem
        design = problem.design.covariance
        panel = problem.design.panel
        patterns = design.patterns
        members = np.full(len(panel.subjects), True)
        if group is not None:
            members = design.series_group[patterns.series[patterns.of_subject]] == group
        self.rows = np.flatnonzero(members[panel.subject])
        self._pattern = patterns.of_subject[members]
        self._grid_rows = patterns.rows_of(self._pattern)
        weights = design.grid.designs.get(WEIGHTS)
        self.is_weighted = weights is not None
        self._root_weight = np.ones(len(self.rows)) if weights is None else np.sqrt(weights[self._grid_rows, 0])

    @cached_property
    def measurements(self) -> Measurements:
        design = self.problem.design
        panel = design.panel
        rows = self.rows
        return Measurements(
            subject=np.repeat(np.arange(len(self._pattern)), design.covariance.patterns.lengths[self._pattern]),
            occasion=panel.occasion[rows],
            response=panel.response[rows],
            times=panel.times,
            responses=panel.responses,
            scheduled=design.covariance.grid.schedule.shared,
            basis=_basis(self.source.mean_columns(rows), self._root_weight, panel.response[rows]),
        )

    def take(self, residuals: NDArray) -> NDArray:
        """Their part of the panel's residuals (..., N), at unit weight."""
        return residuals[..., self.rows] * self._root_weight

    @cached_property
    def size(self) -> int:
        """About how many numbers their distinct Σ hold."""
        return len(np.unique(self._pattern)) * self.problem.bound.grid.longest**2

    def covariances(self, theta: NDArray) -> Covariances:
        """Σ of what `take` gives, for θ of shape (D, K)."""
        bound = self.problem.bound
        parts = bound.parts(theta)
        patterns, examples, counts = np.unique(self._pattern, return_index=True, return_counts=True)

        def batches(places: NDArray) -> Iterator[Alike]:
            for some in chunks(len(patterns), len(theta) * bound.grid.longest**2):
                own = places[examples[some]]
                series, which = np.unique(bound.design.patterns.series[patterns[some]], return_inverse=True)
                position = np.where(own >= 0, bound.grid.position[self._grid_rows[own]], 0)
                scale = np.where(own >= 0, self._root_weight[own], 0.0)
                cells = which[:, None, None], position[:, :, None], position[:, None]
                sigma = self.source.matrices(parts, series)[:, *cells]
                yield Alike(examples[some], counts[some], sigma * (scale[:, :, None] * scale[:, None]))

        return batches


def _basis(columns: NDArray, root_weight: NDArray, response: NDArray) -> NDArray:
    """An orthonormal basis of some rows of orthonormal ``columns``, once weighted. Each response keeps its own."""
    bases = []
    for own in np.unique(response):
        mine = columns * (response == own)[:, None]
        squares, vectors = np.linalg.eigh(mine.T @ mine)
        spanning = (mine @ vectors[:, squares > 1e-10]) * root_weight[:, None]
        spanning /= np.linalg.norm(spanning, axis=0)
        bases.append(spanning @ np.linalg.inv(np.linalg.cholesky(spanning.T @ spanning)).T)
    return np.hstack(bases)
