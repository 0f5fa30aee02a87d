"""Each real subject's own Σ, for what collapsed data cannot give: replicates, residuals, pointwise densities."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bayescov.structures.bound import BoundStructure

CHUNK_VALUES = 4_000_000


@dataclass(frozen=True, eq=False)
class Batch:
    """Some draws of θ, and s subjects who each have k measurements.

    Attributes
    ----------
    draws
        Which rows of θ.
    subjects : (s,)
    measurements : (s, k)
        Places in the panel.
    covariance : (draws, patterns, k, k)
        Σ of the measurements that were made.
    pattern : (s,)
        Each subject's place along the second axis of ``covariance``.
    """

    draws: slice
    subjects: NDArray
    measurements: NDArray
    covariance: NDArray
    pattern: NDArray

    def apply(self, matrices: NDArray, values: NDArray) -> NDArray:
        """Matrices laid out as ``covariance``, times the subjects' values (draws, s, k)."""
        if matrices.shape[1] == 1:
            return values @ matrices[:, 0].mT
        return (matrices[:, self.pattern] @ values[..., None])[..., 0]


def batches(bound: BoundStructure, theta: NDArray) -> Iterator[Batch]:
    """Cover every row of θ (draws, K) and every subject of the structure's design, in bounded memory."""
    grid, patterns = bound.grid, bound.design.patterns
    counts = patterns.lengths[patterns.of_subject]
    starts = np.cumsum(counts) - counts
    by_pattern = np.argsort(patterns.of_subject, kind="stable")
    step = max(CHUNK_VALUES // (len(counts) * grid.longest**2), 1)
    plans = []
    for k in np.unique(counts):
        alike = by_pattern[counts[by_pattern] == k]
        width = max(CHUNK_VALUES // grid.longest**2, 1) if len(patterns.counts) > 1 else len(alike)
        for subjects in np.split(alike, range(width, len(alike), width)):
            used, pattern = np.unique(patterns.of_subject[subjects], return_inverse=True)
            series, of_pattern = np.unique(patterns.series[used], return_inverse=True)
            place = grid.position[patterns.rows_of(used)].reshape(-1, k)
            cells = of_pattern[:, None, None], place[:, :, None], place[:, None, :]
            plans.append((subjects, starts[subjects, None] + np.arange(k), series, cells, pattern))
    for first in range(0, len(theta), step):
        draws = slice(first, first + step)
        factors = bound.factors(theta[draws])
        for subjects, measurements, series, cells, pattern in plans:
            yield Batch(draws, subjects, measurements, bound.assemble(*factors, series)[:, *cells], pattern)


def draw_errors(bound: BoundStructure, theta: NDArray, random: np.random.Generator) -> NDArray:
    """One vector of errors (N,) on the design's measurements for each row of θ."""
    patterns = bound.design.patterns
    errors = random.normal(size=(len(theta), int(patterns.counts @ patterns.lengths)))
    for batch in batches(bound, theta):
        place = batch.draws, batch.measurements
        errors[place] = batch.apply(np.linalg.cholesky(batch.covariance), errors[place])
    return errors
