"""Random effects that several subjects share, and the clusters of subjects that they tie together."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from bayescov.data.panel import Panel
from bayescov.design.groupings import Grouping, level_labels
from bayescov.errors import SizeError, listing

# A cluster's effects are held in dense matrices, beside one another and beside the measurements.
MAX_CLUSTER_EFFECTS = 1_000
MAX_ENTRIES = 60_000_000


class SharedEffects:
    """E effects u, level by level within each grouping, in B independent clusters of at most Q effects.

    Nested factors give one cluster for each level of the outermost. Crossed factors usually give one in all.

    Attributes
    ----------
    matrix : (N, E)
        Z.
    starts
        Where each grouping's effects begin.
    cluster : (m,)
        Each subject's.
    place : (E,)
        Each effect's position in an array (B, Q), flattened.
    entries : (B, Q, Q)
        For each cluster's block-diagonal Λ, a position among the groupings' own Λ, flattened end to end.
        The position past their end stands for zero.
    """

    def __init__(self, panel: Panel, groupings: Sequence[Grouping]) -> None:
        self.groupings = groupings
        sizes = [len(each.levels) * len(each.terms) for each in groupings]
        self.starts = np.r_[0, np.cumsum(sizes)]
        self.size = int(self.starts[-1])
        self.matrix = sparse.hstack([_spread(each.values, each.codes, len(each.levels)) for each in groupings], "csr")
        effects = np.hstack([self.effects_of(k)[each.codes] for k, each in enumerate(groupings)])
        subjects = len(panel.subjects)
        edges = np.repeat(panel.subject, effects.shape[1]), subjects + effects.ravel()
        graph = sparse.coo_array((np.ones(effects.size, dtype=bool), edges), (subjects + self.size,) * 2)
        self.n_clusters, component = sparse.csgraph.connected_components(graph, directed=False)
        self.cluster, of_effect = np.split(component.astype(np.int64), [subjects])
        counts = np.bincount(of_effect)
        self.width = int(counts.max())
        self._check_size(len(panel.rows))
        rank = np.argsort(np.argsort(of_effect, kind="stable")) - (np.cumsum(counts) - counts)[of_effect]
        self.place = of_effect * self.width + rank
        self.entries = self._entries()

    @property
    def names(self) -> str:
        """The groupings, for a message."""
        return listing(each.name for each in self.groupings)

    def effects_of(self, k: int) -> NDArray:
        """The places in u of one grouping's effects, (levels, q)."""
        return np.arange(self.starts[k], self.starts[k + 1]).reshape(len(self.groupings[k].levels), -1)

    def by_grouping(self, matrix: sparse.csr_array) -> list[sparse.csr_array]:
        """A matrix with E columns, cut into each grouping's."""
        return [matrix[:, first:last] for first, last in pairwise(self.starts)]

    def local(self, rows: NDArray) -> NDArray:
        """Some rows of Z, (rows, Q), each in the columns of its own cluster."""
        part = self.matrix[rows].tocoo()
        local = np.zeros((len(rows), self.width))
        local[part.row, self.place[part.col] % self.width] = part.data
        return local

    def for_rows(self, frame: pd.DataFrame, recognise: bool) -> tuple[sparse.csr_array, list[sparse.csr_array]]:
        """Z of other rows: for the fitted effects, (rows, E), and for each grouping's levels that are new.

        Unless ``recognise``, every level counts as new.
        """
        known, new = [], []
        for grouping in self.groupings:
            values = grouping.matrix(frame)
            codes, labels = level_labels(frame, grouping.keys)
            place = grouping.levels.get_indexer(labels) if recognise else np.full(len(labels), -1)
            known.append(_spread(values, place[codes], len(grouping.levels)))
            fresh = np.where(place < 0, np.cumsum(place < 0) - 1, -1)
            new.append(_spread(values, fresh[codes], int((place < 0).sum())))
        return sparse.hstack(known, "csr"), new

    def _entries(self) -> NDArray:
        firsts = np.r_[0, np.cumsum([len(each.terms) ** 2 for each in self.groupings])]
        entries = np.full((self.n_clusters * self.width, self.width), firsts[-1])
        for k, grouping in enumerate(self.groupings):
            q = len(grouping.terms)
            place = self.place[self.effects_of(k)]
            entries[place[:, :, None], place[:, None, :] % self.width] = firsts[k] + np.arange(q * q).reshape(q, q)
        return entries.reshape(self.n_clusters, self.width, self.width)

    def _check_size(self, measurements: int) -> None:
        entries = self.width * max(measurements, self.n_clusters * self.width)
        limit = min(MAX_CLUSTER_EFFECTS, MAX_ENTRIES * self.width // entries)
        if self.width > limit:
            raise SizeError(
                f"The random effects of {self.names} tie {self.width:,} effects together, and with {measurements:,} "
                f"measurements the limit is {limit:,}. Make the factor with the most levels the subject, whose effects "
                "do not count, or merge levels."
            )


def _spread(values: NDArray, codes: NDArray, levels: int) -> sparse.csr_array:
    """Each row's q values in the columns of its level. A row whose code is −1 is empty."""
    q = values.shape[1]
    rows = np.flatnonzero(codes >= 0)
    cells = np.repeat(rows, q), (codes[rows, None] * q + np.arange(q)).ravel()
    return sparse.csr_array((values[rows].ravel(), cells), (len(values), levels * q))
