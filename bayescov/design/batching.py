"""Subjects with equally many measurements, grouped for batched algebra."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bayescov.base.chunks import chunks
from bayescov.design.layout import Layout
from bayescov.design.occasions import Patterns


@dataclass(frozen=True, eq=False)
class SubjectBatch:
    """s subjects with k measurements each, in P visit patterns.

    Attributes
    ----------
    subjects, pattern : (s,)
        ``pattern`` counts within the batch.
    measurements : (s, k)
        Places in the panel.
    series : (P,)
    visits : (P, k)
        Places in each pattern's series.
    """

    subjects: NDArray
    pattern: NDArray
    measurements: NDArray
    series: NDArray
    visits: NDArray

    def apply(self, matrices: NDArray, values: NDArray) -> NDArray:
        """One matrix per draw and pattern, (draws, P, k, k), times the subjects' values (draws, s, k)."""
        if matrices.shape[1] == 1:
            return values @ matrices[:, 0].mT
        return (matrices[:, self.pattern] @ values[..., None])[..., 0]


def subject_batches(grid: Layout, patterns: Patterns) -> list[SubjectBatch]:
    """Batches that cover every subject, each small enough to hold a matrix per subject."""
    counts = patterns.lengths[patterns.of_subject]
    starts = np.cumsum(counts) - counts
    by_pattern = np.argsort(patterns.of_subject, kind="stable")
    batches = []
    for k in np.unique(counts):
        alike = by_pattern[counts[by_pattern] == k]
        for some in chunks(len(alike), grid.longest**2) if len(patterns.counts) > 1 else [slice(None)]:
            subjects = alike[some]
            used, pattern = np.unique(patterns.of_subject[subjects], return_inverse=True)
            visits = grid.position[patterns.rows_of(used)].reshape(-1, k)
            measurements = starts[subjects, None] + np.arange(k)
            batches.append(SubjectBatch(subjects, pattern, measurements, patterns.series[used], visits))
    return batches
