"""Random effects that several subjects share, and the clusters of subjects that they tie together."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from bayescov.data.panel import Panel
from bayescov.design.groupings import Grouping, level_labels
from bayescov.errors import SizeError, listing

# Each cluster's effects are held in dense square matrices. A fit keeps about ten such sets at a time.
MAX_EFFECT_PAIRS = 25_000_000
# A cluster of so few effects is treated as if every subject met them all, if its subjects then collapse.
NARROW_CLUSTER = 24


class RootEntries(NamedTuple):
    """The entries of the block-diagonal Λ (BQ, BQ), by rows.

    Attributes
    ----------
    source
        Each one's position among the groupings' own Λ, which have ``size`` entries when flattened end to end.
    """

    row: NDArray
    column: NDArray
    source: NDArray
    size: int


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
    alike : (m,)
        A label that subjects share only if `places` gives them the same effects at their first, second, ... visit.
    """

    def __init__(self, panel: Panel, groupings: Sequence[Grouping], n_patterns: int) -> None:
        self.groupings = groupings
        sizes = [len(each.levels) * len(each.terms) for each in groupings]
        self.starts = np.r_[0, np.cumsum(sizes)]
        self.size = int(self.starts[-1])
        self.matrix = sparse.hstack([_spread(each.values, each.codes, len(each.levels)) for each in groupings], "csr")
        effects = self._effects_at(slice(None))
        self.cluster, of_effect = _clusters(panel, effects, self.size)
        counts = np.bincount(of_effect)
        self.n_clusters = len(counts)
        self.width = int(counts.max())
        self._check_size(len(panel.subjects))
        rank = np.argsort(np.argsort(of_effect, kind="stable")) - (np.cumsum(counts) - counts)[of_effect]
        self.place = of_effect * self.width + rank
        self.entries = self._entries()
        changing = np.any(effects != effects[panel.starts[panel.subject]])
        # Collapsing leaves about this many pseudo-subjects, each with a wider Z.
        collapsed = n_patterns * self.n_clusters * panel.longest * self.width
        self._whole_clusters = changing and self.width <= NARROW_CLUSTER and collapsed < len(panel.subjects)
        self.alike = self.cluster if self._whole_clusters else _sequence_labels(panel, effects)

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

    def values(self, rows: NDArray) -> NDArray:
        """The entries of some rows of Z, (rows, r), at their `places`."""
        values = np.hstack([each.values[rows] for each in self.groupings])
        if not self._whole_clusters:
            return values
        whole = np.zeros((len(rows), self.width))
        np.put_along_axis(whole, self.place[self._effects_at(rows)] % self.width, values, axis=1)
        return whole

    def places(self, rows: NDArray) -> NDArray:
        """For some rows, the r effects that each meets, as in ``place``."""
        places = self.place[self._effects_at(rows)]
        return places[:, :1] // self.width * self.width + np.arange(self.width) if self._whole_clusters else places

    def for_rows(
        self, frame: pd.DataFrame, response: NDArray, recognise: bool
    ) -> tuple[sparse.csr_array, list[sparse.csr_array]]:
        """Z of other rows: for the fitted effects, (rows, E), and for each grouping's levels that are new.

        Unless ``recognise``, every level counts as new.
        """
        known, new = [], []
        for grouping in self.groupings:
            values = grouping.placed(grouping.matrix(frame), response)
            codes, labels = level_labels(frame, grouping.keys)
            place = grouping.levels.get_indexer(labels) if recognise else np.full(len(labels), -1)
            known.append(_spread(values, place[codes], len(grouping.levels)))
            fresh = np.where(place < 0, np.cumsum(place < 0) - 1, -1)
            new.append(_spread(values, fresh[codes], int((place < 0).sum())))
        return sparse.hstack(known, "csr"), new

    def _effects_at(self, rows: NDArray | slice) -> NDArray:
        """The places in u of the effects that some rows meet."""
        return np.hstack([self.effects_of(k)[each.codes[rows]] for k, each in enumerate(self.groupings)])

    def _entries(self) -> RootEntries:
        parts = []
        size = 0
        for k, grouping in enumerate(self.groupings):
            q = len(grouping.terms)
            place = self.place[self.effects_of(k)]
            row, column = np.divmod(np.arange(q * q), q)
            source = np.tile(size + np.arange(q * q), len(place))
            parts.append([place[:, row].ravel(), place[:, column].ravel(), source])
            size += q * q
        entries = np.hstack(parts)
        row, column, source = entries[:, np.argsort(entries[0], kind="stable")]
        return RootEntries(row, column, source, size)

    def _check_size(self, subjects: int) -> None:
        if self.n_clusters * self.width**2 <= MAX_EFFECT_PAIRS or self.width <= NARROW_CLUSTER:
            return
        largest = max(self.groupings, key=lambda each: len(each.levels) * len(each.terms))
        if len(largest.levels) > subjects:
            remedy = f"Pass subject={largest.name!r}, since the subjects' own effects do not count."
        else:
            remedy = f"Give {largest.name!r} fewer levels or terms, or fit a part of the data."
        where = "" if self.n_clusters == 1 else f" in each of {self.n_clusters:,} clusters"
        limit = math.isqrt(MAX_EFFECT_PAIRS // self.n_clusters)
        raise SizeError(
            f"The random effects of {self.names} tie up to {self.width:,} effects together{where}, and the limit is "
            f"{max(limit, NARROW_CLUSTER):,}. {remedy}"
        )


def _clusters(panel: Panel, effects: NDArray, n_effects: int) -> tuple[NDArray, NDArray]:
    """The cluster of each subject and of each effect, from the effects that each measurement meets."""
    subjects = len(panel.subjects)
    edges = np.repeat(panel.subject, effects.shape[1]), subjects + effects.ravel()
    graph = sparse.coo_array((np.ones(effects.size, dtype=bool), edges), (subjects + n_effects,) * 2)
    component = sparse.csgraph.connected_components(graph, directed=False)[1].astype(np.int64)
    sizes = np.bincount(component[subjects:])
    if sizes.max() > NARROW_CLUSTER:
        component = _pack(sizes)[component]
    return component[:subjects], component[subjects:]


def _pack(sizes: NDArray) -> NDArray:
    """A cluster for each set of connected effects. Small sets share one, as every cluster is padded to the largest."""
    cluster = np.empty(len(sizes), dtype=np.int64)
    capacity = sizes.max()
    current = used = 0
    for k in np.argsort(-sizes, kind="stable"):
        if used + sizes[k] > capacity:
            current += 1
            used = 0
        cluster[k] = current
        used += sizes[k]
    return cluster


def _sequence_labels(panel: Panel, effects: NDArray) -> NDArray:
    """(m,) a label for each distinct sequence of effects, by a 64-bit hash."""
    hashes = pd.util.hash_pandas_object(pd.DataFrame(effects).assign(position=panel.position), index=False)
    return pd.factorize(np.add.reduceat(pd.util.hash_array(hashes.to_numpy()), panel.starts[:-1]))[0]


def _spread(values: NDArray, codes: NDArray, levels: int) -> sparse.csr_array:
    """Each row's q values in the columns of its level. A row whose code is −1 is empty."""
    q = values.shape[1]
    rows = np.flatnonzero(codes >= 0)
    cells = np.repeat(rows, q), (codes[rows, None] * q + np.arange(q)).ravel()
    return sparse.csr_array((values[rows].ravel(), cells), (len(values), levels * q))
