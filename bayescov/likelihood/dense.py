"""Any Σ and any visit pattern, by batched Cholesky factors of the sub-matrices."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayescov.design.collapse import Collapsed
from bayescov.design.layout import ranges
from bayescov.design.occasions import Patterns
from bayescov.errors import SizeError
from bayescov.likelihood.solver import Factorisation, Solver, as_dense
from bayescov.structures.bound import BoundStructure
from bayescov.structures.forms import append

MAX_MATRIX_ENTRIES = 100_000_000
# Small enough for the processor's cache.
CHUNK_VALUES, BUCKET_ENTRIES = 250_000, 40_000


class Bucket:
    """S series of one length n, with their P patterns.

    A missed visit keeps its place as a unit variance with zero data, so all matrices are n × n.
    Pseudo-subjects sit in L slabs of w, each slab of one pattern, so that products are batched.

    Attributes
    ----------
    values : (L, n, w, p + 1)
    slab_pattern : (L,)
    pattern_series, counts : (P,)
    attended : (P, n)
    """

    def __init__(self, bound: BoundStructure, patterns: Patterns, collapsed: Collapsed, members: NDArray) -> None:
        grid, owner = bound.grid, collapsed.pattern[members]
        used, local, sizes = np.unique(owner, return_inverse=True, return_counts=True)
        series, self.pattern_series = np.unique(patterns.series[used], return_inverse=True)
        self.size = n = int(grid.lengths[series[0]])
        self.pair_index, self.row_index = grid.triangles(series, n)
        self.counts = patterns.counts[used].astype(float)

        width = -(-len(owner) // len(used))
        slabs = -(-sizes // width)
        self.slab_pattern = np.repeat(np.arange(len(used)), slabs)
        self.slab_starts = np.cumsum(slabs) - slabs
        self.pattern_starts = np.searchsorted(self.pattern_series, np.arange(len(series)))
        rank = np.arange(len(owner)) - (np.cumsum(sizes) - sizes)[local]
        lengths = patterns.lengths[collapsed.pattern]
        visits, position = lengths[members], grid.position[patterns.rows_of(owner)]
        source = ranges((np.cumsum(lengths) - lengths)[members], visits)
        self.values = np.zeros((len(self.slab_pattern), n, width, collapsed.values.shape[1]))
        slab = np.repeat(self.slab_starts[local] + rank // width, visits)
        self.values[slab, position, np.repeat(rank % width, visits)] = collapsed.values[source]

        self.attended = np.zeros((len(used), n))
        self.attended[np.repeat(local, visits), position] = 1.0
        self.complete = bool(self.attended.all())
        if not self.complete:
            self.seen = self.attended[:, :, None] * self.attended[:, None, :]
            self.filler = np.eye(n) * (1 - self.attended)[:, None]

    def by_slab(self, matrices: NDArray) -> NDArray:
        """Per-pattern matrices, repeated for each slab."""
        return matrices if len(matrices) == len(self.slab_pattern) else matrices[self.slab_pattern]

    def apply(self, matrices: NDArray, values: NDArray) -> NDArray:
        """Per-pattern matrices times slabs (L, n, ...), as (L, n, the rest)."""
        return self.by_slab(matrices) @ values.reshape(len(values), self.size, -1)

    def pattern_sums(self, slabs: NDArray) -> NDArray:
        """Per-slab matrices, summed within patterns."""
        return _sum_runs(slabs, self.slab_starts)

    def series_sums(self, matrices: NDArray) -> NDArray:
        """Per-pattern matrices, summed within series."""
        return _sum_runs(matrices, self.pattern_starts)


@dataclass(eq=False)
class BucketFactors:
    """A bucket's Σ per series without the nugget, and per pattern W and Σ⁻¹ = W'W, zero at missed visits."""

    covariance: NDArray
    kept: tuple[NDArray, ...]
    whitener: NDArray
    precision: NDArray


class DenseSolver(Solver):
    """Costs n³ per pattern. Its information is exactly the expected one."""

    def __init__(self, bound: BoundStructure, patterns: Patterns, collapsed: Collapsed) -> None:
        self.bound, self.form, self.grid = bound, bound.form, bound.grid
        sizes = self.grid.lengths[patterns.series]
        if (entries := np.sum(sizes.astype(float) ** 2)) > MAX_MATRIX_ENTRIES:
            raise SizeError(
                f"The {len(sizes):,} visit patterns need matrices with {entries:,.0f} entries in all, and the limit is "
                f"{MAX_MATRIX_ENTRIES:,}. Use a banded structure such as Exponential() or ModifiedCholesky(order=2)."
            )
        self.buckets = [Bucket(bound, patterns, collapsed, members) for members in _batches(bound, patterns, collapsed)]

    def assemble(self, flat: NDArray) -> Iterator[tuple[NDArray, tuple[NDArray, ...], NDArray | None]]:
        """For each bucket: Σ per series, the form's by-products, and the nugget variances."""
        pairs, rows, nugget = self.bound.split(flat)
        pairs = np.append(pairs, 0.0)
        for bucket in self.buckets:
            covariance, kept = self.form.assemble(pairs[bucket.pair_index], rows[bucket.row_index])
            yield covariance, kept, None if nugget is None else nugget[bucket.row_index]

    def factorise(self, flat: NDArray) -> Factorisation:
        parts, logs, total = [], [], 0.0
        for bucket, (covariance, kept, nugget) in zip(self.buckets, self.assemble(flat), strict=True):
            full = covariance if nugget is None else covariance + np.eye(bucket.size) * nugget[..., None]
            if not bucket.complete:
                full = full[bucket.pattern_series] * bucket.seen + bucket.filler
            root = np.linalg.cholesky(full)
            log_variances = 2 * np.log(root.diagonal(axis1=1, axis2=2))
            total += bucket.counts @ log_variances.sum(axis=1)
            whitener = invert_lower(root) if bucket.complete else invert_lower(root) * bucket.seen
            parts.append(BucketFactors(covariance, kept, whitener, whitener.mT @ whitener))
            logs.append(log_variances[bucket.attended > 0])
        return Factorisation(total, np.concatenate(logs), parts)

    def whiten(self, state: Factorisation) -> NDArray:
        width = self.buckets[0].values.shape[-1]
        return np.concatenate([b.apply(part.whitener, b.values).reshape(-1, width) for b, part in self.each(state)])

    def each(self, state: Factorisation) -> Iterator[tuple[Bucket, BucketFactors]]:
        """The buckets with their factors."""
        return zip(self.buckets, state.parts, strict=True)

    def scatter(self, state: Factorisation, columns: NDArray) -> tuple[float, NDArray, list[NDArray]]:
        """tr(C'GC), GC, and for each bucket's patterns Σ αα', where α = Σ⁻¹VC."""
        quadratic, product, outer = 0.0, np.zeros(columns.shape), []
        for bucket, part in self.each(state):
            values = bucket.values.reshape(-1, len(columns))
            residual = values @ columns
            solved = bucket.apply(part.precision, residual.reshape(len(bucket.values), -1))
            quadratic += float(np.vdot(residual, solved))
            product += values.T @ solved.reshape(residual.shape)
            outer.append(bucket.pattern_sums(solved @ solved.mT))
        return quadratic, product, outer

    def weights(self, state: Factorisation, outer: list[NDArray]) -> list[NDArray]:
        """The log likelihood's derivative by each series' Σ: ½ Σᵢ (αᵢαᵢ' − Σᵢ⁻¹)."""
        return [
            0.5 * bucket.series_sums(squares - bucket.counts[:, None, None] * part.precision)
            for (bucket, part), squares in zip(self.each(state), outer, strict=True)
        ]

    def pull_back(self, weights: list[NDArray], assembled: list[tuple[NDArray, tuple[NDArray, ...]]]) -> NDArray:
        """The gradient by z of Σ tr(weight·Σ)."""
        pairs, (rows, nugget) = np.zeros(self.grid.n_pairs + 1), np.zeros((2, self.grid.n_rows))
        for bucket, weight, (covariance, kept) in zip(self.buckets, weights, assembled, strict=True):
            pairs[bucket.pair_index], rows[bucket.row_index] = self.form.pull_back(weight, covariance, *kept)
            nugget[bucket.row_index] = weight.diagonal(axis1=1, axis2=2)
        return np.concatenate([pairs[:-1], rows, nugget] if self.bound.structure.nugget else [pairs[:-1], rows])

    def score(self, state: Factorisation, columns: NDArray) -> tuple[float, NDArray, NDArray]:
        quadratic, product, outer = self.scatter(state, columns)
        assembled = [(part.covariance, part.kept) for part in state.parts]
        return quadratic, product, self.pull_back(self.weights(state, outer), assembled)

    def changes(self, state: Factorisation, jacobian: Any) -> Iterator[NDArray]:
        """For each bucket, ∂Σ/∂u of shape (K, S, n, n)."""
        pairs, rows, nugget = self.bound.split(np.ascontiguousarray(as_dense(jacobian).T))
        pairs = append(pairs, 0.0, np)
        for bucket, part in self.each(state):
            # Unlike indexing, take keeps each small matrix contiguous for the products that follow.
            lower, diagonal = pairs.take(bucket.pair_index, axis=1), rows.take(bucket.row_index, axis=1)
            half = self.form.half_change(lower, diagonal, part.covariance, *part.kept)
            if nugget is not None:
                half = half + np.eye(bucket.size) * nugget[:, bucket.row_index, None] / 2
            yield half + half.mT

    def traces(self, state: Factorisation, jacobian: Any, rights: list[NDArray]) -> NDArray:
        """Σ over patterns of tr(Σₐ Σ⁻¹ Σᵦ B), for one symmetric B per pattern of each bucket."""
        total = np.zeros((jacobian.shape[1],) * 2)
        for (bucket, part), change, right in zip(self.each(state), self.changes(state, jacobian), rights, strict=True):
            total += _bucket_traces(bucket, change, part.precision, right)
        return (total + total.T) / 2

    def information(self, state: Factorisation, jacobian: Any, column: NDArray) -> NDArray:
        return self.traces(state, jacobian, [0.5 * b.counts[:, None, None] * p.precision for b, p in self.each(state)])

    def gram_slopes(self, state: Factorisation, jacobian: Any) -> NDArray:
        """∂G/∂u = −V'Σ⁻¹(∂Σ)Σ⁻¹V, of shape (K, p + 1, p + 1)."""
        width = self.buckets[0].values.shape[-1]
        slopes = np.zeros((jacobian.shape[1], width, width))
        for (bucket, part), change in zip(self.each(state), self.changes(state, jacobian), strict=True):
            solved = bucket.apply(part.precision, bucket.values)
            series = bucket.pattern_series[bucket.slab_pattern]
            for slope, direction in zip(slopes, change, strict=True):
                slope -= solved.reshape(-1, width).T @ (direction[series] @ solved).reshape(-1, width)
        return slopes


def _batches(bound: BoundStructure, patterns: Patterns, collapsed: Collapsed) -> Iterator[NDArray]:
    """The pseudo-subjects of each bucket: whole series of one length, and not too many of them."""
    series = patterns.series[collapsed.pattern]
    sizes = bound.grid.lengths[series]
    for n in np.unique(sizes):
        members = np.flatnonzero(sizes == n)
        batch = np.unique(series[members], return_inverse=True)[1] // max(BUCKET_ENTRIES // int(n) ** 2, 1)
        yield from np.split(members[np.argsort(batch, kind="stable")], np.cumsum(np.bincount(batch))[:-1])


def _bucket_traces(bucket: Bucket, change: NDArray, left: NDArray, right: NDArray) -> NDArray:
    count, series, n, _ = change.shape
    total = np.zeros((count, count))
    if n <= 80 and n * n * (len(left) + count * series) + 50_000 * series < len(left) * count * (4 * n + count + 200):
        # Many patterns of one series: sum their Kronecker products first, so that K never meets P.
        bounds = np.r_[bucket.pattern_starts, len(left)]
        for s in range(series):
            mine = slice(bounds[s], bounds[s + 1])
            outer = left[mine].reshape(-1, n * n).T @ right[mine].reshape(-1, n * n)
            flat = change[:, s].reshape(count, n * n)
            total += flat @ outer.reshape(n, n, n, n).transpose(3, 0, 1, 2).reshape(n * n, n * n) @ flat.T
        return total
    step = max(CHUNK_VALUES // max(count * n * n, 1), 1)
    for first in range(0, len(left) if count else 0, step):
        part = slice(first, first + step)
        slopes = change.take(bucket.pattern_series[part], axis=1)
        total += (slopes @ left[part]).reshape(count, -1) @ (right[part] @ slopes).reshape(count, -1).T
    return total


def invert_lower(root: NDArray) -> NDArray:
    """The inverses of lower-triangular matrices (P, n, n)."""
    count, n, _ = root.shape
    if count < 3 * n:
        return np.linalg.inv(root)
    # With many small matrices, n batched steps beat one LAPACK call each.
    reciprocal = 1 / root.diagonal(axis1=1, axis2=2)
    scaled, inverse = root * -reciprocal[..., None], np.eye(n) * reciprocal[..., None]
    for t in range(1, n):
        inverse[:, t : t + 1, :t] = scaled[:, t : t + 1, :t] @ inverse[:, :t, :t]
    return inverse


def _sum_runs(matrices: NDArray, starts: NDArray) -> NDArray:
    if len(starts) == len(matrices):
        return matrices
    return matrices.sum(axis=0, keepdims=True) if len(starts) == 1 else np.add.reduceat(matrices, starts)
