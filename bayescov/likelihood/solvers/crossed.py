"""Crossed factors beside uncorrelated errors, where one subject meets many shared effects.

A subject's Σ⁻¹ is then diag(d) − FF', so H = Z'diag(d)Z − AA' with a sparse A = Z'F, and Σ⁻¹Z is never formed.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bayescov.design.shared_effects import RootEntries
from bayescov.likelihood.solvers.base import Factorisation
from bayescov.likelihood.solvers.clusters import ClusterFactors, ClusterSolver, sandwich
from bayescov.likelihood.solvers.diagonal import DiagonalSolver
from bayescov.likelihood.solvers.links import Links
from bayescov.likelihood.solvers.low_rank import LowRankSolver


class CrossedSolver(ClusterSolver):
    """Costs Q³ per cluster, and one operation for each pair of effects that a subject meets."""

    within: DiagonalSolver | LowRankSolver

    def __init__(
        self, within: DiagonalSolver | LowRankSolver, links: Links, entries: RootEntries, expected: bool
    ) -> None:
        super().__init__(within, links, entries, expected)
        design = links.design
        self._rows = np.flatnonzero(np.diff(design.indptr))
        values = design.data.reshape(len(self._rows), -1)
        places = design.indices.reshape(values.shape).astype(np.int64)
        # The outer product of each row of Z with itself.
        self._cells = links.cells(places[:, :, None], places[:, None]).reshape(len(values), -1)
        self._products = (values[:, :, None] * values[:, None]).reshape(len(values), -1)
        self._link_pointers = np.r_[0, np.cumsum(links.counts)]

    def _gram(self, within: Factorisation) -> NDArray:
        links = self.links
        n_clusters, width = links.shape
        precision, basis = self.within.inverse_parts(within)  # type: ignore[arg-type]
        gram = links.add_up(self._cells, self._products * precision[self._rows, None])
        for column in basis:
            along = links.gather_links(column)
            left = sparse.csc_array((along, links.effect, self._link_pointers), (n_clusters * width, len(links.counts)))
            right = sparse.csr_array((along, links.effect % width, self._link_pointers), (len(links.counts), width))
            gram -= (left.tocsr() @ right).toarray().reshape(gram.shape)
        return gram

    def _score_within(self, state: ClusterFactors, rest: NDArray, inverse: NDArray) -> tuple[NDArray, NDArray]:
        # ∂ log|M| is that of tr(Σ⁻¹K), at a fixed K = ZCZ'.
        links = self.links
        covariance = sandwich(state.root, inverse)
        diagonal = np.zeros(self.size)
        diagonal[self._rows] = np.einsum("mk,mk->m", self._products, covariance.take(self._cells))
        along = links.gather_links(self.within.inverse_parts(state.within)[1].T)
        for some, cells in links.blocks() if along.size else []:
            along[some] = covariance.take(cells) @ along[some]
        inner = self.within.score(state.within, rest)
        by_determinant = self.within.trace_gradient(state.within, diagonal, (links.by_link @ along).T)
        return inner.solved, inner.gradient + by_determinant
