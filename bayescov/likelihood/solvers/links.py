"""The sparse design Z of shared effects, arranged by the effects that each subject meets."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bayescov.base.chunks import chunk_length
from bayescov.design.collapse import SharedColumns


class Links:
    """A link is a pseudo-subject and an effect that it meets. No subject has more than e links.

    Σ is block diagonal, so Σ⁻¹Z is as narrow as Z: a *local* array (M, e) holds either, with a column for each of a
    subject's links. Matrices over the effects have shape (B, Q, Q), a block for each cluster.

    Attributes
    ----------
    design : (M, BQ)
        Z.
    by_link : (M, links)
        Z with a column for each link.
    effect, subject : (links,)
    counts : (subjects,)
        Each one's links.
    width
        e.
    """

    def __init__(self, columns: SharedColumns, starts: NDArray, shape: tuple[int, int]) -> None:
        self.shape = shape
        n_effects = shape[0] * shape[1]
        lengths = np.diff(starts)
        # Contrasts between twins meet no effect. Other zeros stay, so that a subject meets all of a level's terms.
        meets = np.repeat(np.logical_or.reduceat(columns.values.any(axis=1), starts[:-1]), lengths)
        values = columns.values[meets].ravel()
        places = columns.places[meets]
        pointers = np.r_[0, np.cumsum(meets)] * places.shape[1]
        subject = np.repeat(np.arange(len(lengths)), lengths)[meets]
        pairs, link = np.unique((subject[:, None] * n_effects + places).ravel(), return_inverse=True)
        self.subject, self.effect = np.divmod(pairs, n_effects)
        self.counts = np.bincount(self.subject, minlength=len(lengths))
        self.width = int(self.counts.max())
        self._firsts = np.cumsum(self.counts) - self.counts
        self.design = sparse.csr_array((values, places.ravel(), pointers), (len(meets), n_effects))
        self.by_link = sparse.csr_array((values, link, pointers), (len(meets), len(pairs)))
        # Transposing a sparse matrix at every use would be slow.
        self._design_transpose = self.design.T
        self._by_link_transpose = self.by_link.T

    @cached_property
    def local(self) -> NDArray:
        """Z as a local array."""
        column = np.arange(len(self.effect)) - self._firsts[self.subject]
        parts = self.by_link.data, column[self.by_link.indices], self.by_link.indptr
        return sparse.csr_array(parts, (self.by_link.shape[0], self.width)).toarray()

    @cached_property
    def met(self) -> NDArray:
        """(subjects, e) the effect of each local column. Past a subject's links, where Z is zero, it is any effect."""
        return self.effect[np.minimum(self._firsts[:, None] + np.arange(self.width), len(self.effect) - 1)]

    def gather(self, values: NDArray) -> NDArray:
        """Z'V for values (M, c), as (B, Q, c)."""
        return (self._design_transpose @ values).reshape(*self.shape, -1)

    def scatter(self, effects: NDArray) -> NDArray:
        """Z times effects (B, Q, c), as (M, c)."""
        return self.design @ effects.reshape(self.design.shape[1], -1)

    def gather_links(self, values: NDArray) -> NDArray:
        """Z'V of each subject alone, (links, c)."""
        return self._by_link_transpose @ values

    def gram(self, local: NDArray) -> NDArray:
        """Z'X for a local array X, (B, Q, Q)."""
        return self.add_up(self._gram_cells, self.gather_links(local))

    def cells(self, rows: NDArray, columns: NDArray) -> NDArray:
        """Where the entries for two effects of one cluster lie in a flattened (B, Q, Q)."""
        return rows * self.shape[1] + columns % self.shape[1]

    def add_up(self, cells: NDArray, values: NDArray) -> NDArray:
        """(B, Q, Q), with the sum of the values in each cell."""
        n_clusters, width = self.shape
        return np.bincount(cells.ravel(), values.ravel(), n_clusters * width**2).reshape(n_clusters, width, width)

    def blocks(self) -> Iterator[tuple[NDArray, NDArray]]:
        """For some subjects with k links each: those links, (n, k), and the cells of their pairs, (n, k, k)."""
        for links in self._batches:
            effects = self.effect[links]
            yield links, self.cells(effects[:, :, None], effects[:, None])

    @cached_property
    def _batches(self) -> list[NDArray]:
        batches = []
        for count in np.unique(self.counts[self.counts > 0]):
            links = self._firsts[self.counts == count, None] + np.arange(count)
            step = chunk_length(count**2)
            batches += np.split(links, np.arange(step, len(links), step))
        return batches

    @cached_property
    def _gram_cells(self) -> NDArray:
        return self.cells(self.effect[:, None], self.met[self.subject])
