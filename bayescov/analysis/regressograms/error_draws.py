"""Many draws of a design's normal errors. Where φ is banded, the cost is in proportion to the rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from bayescov.base.chunks import chunks
from bayescov.design.layout import ranges
from bayescov.structures.bound import BoundStructure, Parts
from bayescov.structures.forms import Regression


class Cohort(NamedTuple):
    """The series that have ``width`` subjects each, laid end to end with a column for each subject.

    ``rows`` are theirs in the grid. Each of the ``measurements`` lies at a ``place`` in them, and in a ``column``.
    """

    series: NDArray
    width: int
    rows: NDArray
    measurements: NDArray
    place: NDArray
    column: NDArray


class ErrorDraws:
    """Draws whole series, and keeps the visits that were made."""

    def __init__(self, bound: BoundStructure) -> None:
        self.bound = bound
        grid = bound.grid
        patterns = bound.design.patterns
        series = patterns.series[patterns.of_subject]
        self.subject = np.repeat(np.arange(len(series)), patterns.lengths[patterns.of_subject])
        self.grid_row = patterns.rows_of(patterns.of_subject)
        widths = np.bincount(series)
        column = np.empty(len(series), dtype=int)
        column[np.argsort(series, kind="stable")] = ranges(np.zeros(len(widths), dtype=int), widths)
        self.cohorts = []
        for width in np.unique(widths[widths > 0]):
            own = np.flatnonzero(widths == width)
            rows = ranges(grid.starts[own], grid.lengths[own])
            measurements = np.flatnonzero(widths[series[self.subject]] == width)
            place = np.searchsorted(rows, self.grid_row[measurements])
            self.cohorts.append(Cohort(own, width, rows, measurements, place, column[self.subject[measurements]]))

    def draw(self, theta: NDArray, count: int, random: np.random.Generator) -> NDArray:
        """(count, N), at one θ."""
        parts = self.bound.parts(theta)
        recursive = self.bound.form is Regression
        correlate = self._by_recursion if recursive else self._by_cholesky
        errors = np.empty((count, len(self.subject)))
        for cohort in self.cohorts:
            noise = random.standard_normal((count * cohort.width, len(cohort.rows)))
            series = correlate(parts, cohort, noise).reshape(count, cohort.width, -1)
            errors[:, cohort.measurements] = series[:, cohort.column, cohort.place]
        if recursive and parts.diagonal is not None:
            errors += np.sqrt(parts.diagonal[self.grid_row]) * random.standard_normal(errors.shape)
        if recursive and parts.loadings is not None:
            for loading in parts.loadings[self.grid_row].T:
                errors += loading * random.standard_normal((count, self.subject[-1] + 1))[:, self.subject]
        return errors

    def _by_recursion(self, parts: Parts, cohort: Cohort, noise: NDArray) -> NDArray:
        """Solve Te = √D·noise, without the addends."""
        grid = self.bound.grid
        banded = np.zeros((grid.n_rows, grid.band + 1))
        banded[grid.earlier, grid.steps] = -parts.factors.pairs
        innovations = noise * np.exp(parts.factors.rows[cohort.rows] / 2)
        return lapack.dtbtrs(banded[cohort.rows].T, innovations.T, uplo="L", diag="U")[0].T

    def _by_cholesky(self, parts: Parts, cohort: Cohort, noise: NDArray) -> NDArray:
        """From the whole Σ, since a structure may be singular without its addends."""
        grid = self.bound.grid
        lengths = grid.lengths[cohort.series]
        starts = np.r_[0, np.cumsum(lengths)]
        for some in chunks(len(lengths), grid.longest * (grid.longest + len(noise))):
            root = np.linalg.cholesky(self.bound.assemble(parts, cohort.series[some]))
            inside = np.arange(root.shape[-1]) < lengths[some, None]
            rows = slice(starts[some.start], starts[some.stop])
            padded = np.zeros((*inside.shape, len(noise)))
            padded[inside] = noise[:, rows].T
            noise[:, rows] = (root @ padded)[inside].T
        return noise
