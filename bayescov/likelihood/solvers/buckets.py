"""Pseudo-subjects arranged so that NumPy can treat many small matrices in one call."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from bayescov.design.layout import Layout
from bayescov.design.occasions import Patterns


class Bucket:
    """S series of at most n occasions, with their P patterns.

    A missed visit, or a place past a series' end, is a unit variance with zero data, so all matrices are n × n.
    Pseudo-subjects sit in L slabs of w, each slab of one pattern, so that products are batched.

    Attributes
    ----------
    shape
        (L, n, w).
    place
        Where each of the pseudo-subjects' measurements lies in the flattened slabs.
    pair_index, row_index
        As from `Layout.triangles`.
    row_source : (S, n)
        ``row_index``, but with a real row for each place past the end. What is read there is masked later.
    slab_pattern : (L,)
    pattern_series, counts : (P,)
    attended : (P, n)
    """

    def __init__(self, grid: Layout, patterns: Patterns, owner: NDArray) -> None:
        used, local, sizes = np.unique(owner, return_inverse=True, return_counts=True)
        series, self.pattern_series = np.unique(patterns.series[used], return_inverse=True)
        self.size = n = int(grid.lengths[series].max())
        self.pair_index, self.row_index = grid.triangles(series, n)
        self.row_source = np.where(self.row_index < grid.n_rows, self.row_index, self.row_index[:, :1])
        self.counts = patterns.counts[used].astype(float)

        width = -(-len(owner) // len(used))
        slabs = -(-sizes // width)
        self.slab_pattern = np.repeat(np.arange(len(used)), slabs)
        self.slab_starts = np.cumsum(slabs) - slabs
        self.pattern_starts = np.searchsorted(self.pattern_series, np.arange(len(series)))
        self.shape = (len(self.slab_pattern), n, width)
        rank = np.arange(len(owner)) - (np.cumsum(sizes) - sizes)[local]
        visits = patterns.lengths[owner]
        position = grid.position[patterns.rows_of(owner)]
        slab = self.slab_starts[local] + rank // width
        self.place = np.repeat(slab * n * width + rank % width, visits) + position * width

        self.attended = np.zeros((len(used), n))
        self.attended[np.repeat(local, visits), position] = 1.0
        self.complete = bool(self.attended.all())
        if not self.complete:
            self.seen = self.attended[:, :, None] * self.attended[:, None, :]
            self.filler = np.eye(n) * (1 - self.attended)[:, None]

    def apply(self, matrices: NDArray, slabs: NDArray) -> NDArray:
        """Per-pattern matrices times slabs (L, n, w·c)."""
        return (matrices if len(matrices) == len(slabs) else matrices[self.slab_pattern]) @ slabs

    def pattern_squares(self, slabs: NDArray) -> NDArray:
        """Σ vv' over each pattern's pseudo-subjects and columns."""
        return _sum_runs(slabs @ slabs.mT, self.slab_starts)

    def series_sums(self, matrices: NDArray) -> NDArray:
        """Per-pattern matrices, summed within series."""
        return _sum_runs(matrices, self.pattern_starts)


def _sum_runs(matrices: NDArray, starts: NDArray) -> NDArray:
    if len(starts) == len(matrices):
        return matrices
    return matrices.sum(axis=0, keepdims=True) if len(starts) == 1 else np.add.reduceat(matrices, starts)
