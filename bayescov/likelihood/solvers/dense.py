"""Any Σ and any visit pattern, by batched Cholesky factors of the sub-matrices."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import prod

import numpy as np
from numpy.typing import NDArray

from bayescov.design.layout import Layout, ranges
from bayescov.design.occasions import Patterns
from bayescov.errors import SizeError
from bayescov.likelihood.solvers.base import Factorisation, Matrix, Score, Solver, as_dense
from bayescov.likelihood.solvers.buckets import Bucket
from bayescov.likelihood.solvers.entrywise import Entries
from bayescov.likelihood.solvers.footprint import fewer_matrices
from bayescov.likelihood.solvers.triangles import invert_lower
from bayescov.structures.flat import FlatLayout
from bayescov.structures.forms import Factors, Regression, append

MAX_MATRIX_ENTRIES = 100_000_000
# Small enough for the processor's cache.
CACHE_VALUES = 250_000
BUCKET_ENTRIES = 40_000
# With fewer occasions, a matrix per parameter costs less than a loop over the occasions.
ENTRYWISE_OCCASIONS = 14
# Padding matrices by this many entries in all costs as much as the NumPy calls of one more bucket.
PADDING_ENTRIES = 1_200


@dataclass(eq=False)
class Assembly:
    """For a bucket's series: the form's Σ with its by-products, the loadings (S, n, q), and the whole Σ."""

    covariance: NDArray
    kept: tuple[NDArray, ...]
    loadings: NDArray | None
    total: NDArray


@dataclass(eq=False)
class DenseFactors(Factorisation):
    """For each bucket, its assembly and, per pattern, W and Σ⁻¹ = W'W, which are zero at missed visits."""

    assemblies: list[Assembly]
    whiteners: list[NDArray]
    precisions: list[NDArray]


class DenseSolver(Solver[DenseFactors]):
    """Costs n³ per pattern. It takes any Σ, and its information is exactly the expected one."""

    has_expected_information = True

    def __init__(
        self, form: type[Factors], grid: Layout, patterns: Patterns, owner: NDArray, layout: FlatLayout
    ) -> None:
        super().__init__(form, grid, patterns, owner, layout)
        sizes = grid.lengths[patterns.series]
        if (entries := np.sum(sizes.astype(float) ** 2)) > MAX_MATRIX_ENTRIES:
            raise SizeError(
                f"The {len(sizes):,} visit patterns need matrices with {entries:,.0f} entries in all, and the limit is "
                f"{MAX_MATRIX_ENTRIES:,}. {fewer_matrices(form, grid.band)}"
            )
        self._uncorrelated = form is Regression and grid.n_pairs == 0
        # All buckets' slabs lie end to end. Each measurement has a place there, and the other places are padding.
        self.buckets: list[Bucket] = []
        self._spans: list[slice] = []
        self._place = np.empty(self.size, dtype=np.intp)
        end = 0
        self._allows_entrywise = form is Regression and not layout.additive and grid.longest >= ENTRYWISE_OCCASIONS
        sizes = sizes if self._allows_entrywise else _padded(sizes)
        for members in _batches(sizes[owner], patterns.series[owner]):
            bucket = Bucket(grid, patterns, owner[members])
            self._place[ranges(self.starts[members], patterns.lengths[owner[members]])] = end + bucket.place
            self.buckets.append(bucket)
            self._spans.append(slice(end, end := end + prod(bucket.shape)))
        self._source = np.full(end, -1)
        self._source[self._place] = np.arange(self.size)
        self._padding = np.flatnonzero(self._source < 0)

    def _slabs(self, values: NDArray) -> list[NDArray]:
        """Values (M, c) as each bucket's slabs (L, n, w·c)."""
        padded = values.take(self._source, axis=0)
        padded[self._padding] = 0.0
        return [padded[span].reshape(*b.shape[:2], -1) for b, span in zip(self.buckets, self._spans, strict=True)]

    def _join(self, slabs: list[NDArray]) -> NDArray:
        """Slabs end to end, as c columns with the padding left in."""
        parts = [slab.reshape(span.stop - span.start, -1) for slab, span in zip(slabs, self._spans, strict=True)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _apply(self, matrices: list[NDArray], values: NDArray) -> list[NDArray]:
        """Per-pattern matrices times values (M, c), as slabs."""
        return list(map(Bucket.apply, self.buckets, matrices, self._slabs(values)))

    def assemble(self, flat: NDArray) -> list[Assembly]:
        """Each series' Σ at z."""
        parts = self.layout.split(flat)
        pairs = append(parts.pairs, 0.0, np)
        assemblies = []
        for bucket in self.buckets:
            covariance, kept = self._assemble_form(pairs.take(bucket.pair_index), parts.rows.take(bucket.row_source))
            total = covariance
            loadings = None
            if parts.loadings is not None:
                loadings = parts.loadings.take(bucket.row_source, axis=0)
                total = _outer(loadings, loadings)
                total += covariance
            if parts.diagonal is not None:
                total = total.copy() if total is covariance else total
                _diagonals(total)[:] += parts.diagonal.take(bucket.row_source)
            assemblies.append(Assembly(covariance, kept, loadings, total))
        return assemblies

    def _assemble_form(self, lower: NDArray, rows: NDArray) -> tuple[NDArray, tuple[NDArray, ...]]:
        """As the form's own `assemble`, but a Regression's T is inverted as a triangle."""
        if self.form is not Regression:
            return self.form.assemble(lower, rows)
        unit = np.eye(rows.shape[-1]) - lower
        inverse = unit if self._uncorrelated else invert_lower(unit)
        scaled = inverse * np.exp(rows)[:, None]
        return scaled if self._uncorrelated else _outer(scaled, inverse), (inverse, scaled)

    def factorise(self, flat: NDArray) -> DenseFactors:
        assemblies = self.assemble(flat)
        whiteners = []
        logs = []
        log_determinant = 0.0
        for bucket, assembly in zip(self.buckets, assemblies, strict=True):
            total = assembly.total
            if not bucket.complete:
                total = total.take(bucket.pattern_series, axis=0) * bucket.seen + bucket.filler
            root = np.linalg.cholesky(total)
            log_variances = 2 * np.log(root.diagonal(axis1=1, axis2=2))
            log_determinant += bucket.counts @ log_variances.sum(axis=1)
            whiteners.append(invert_lower(root) if bucket.complete else invert_lower(root) * bucket.seen)
            logs.append(log_variances[bucket.attended > 0])
        precisions = [np.ascontiguousarray(whitener.mT) @ whitener for whitener in whiteners]
        return DenseFactors(log_determinant, np.concatenate(logs), assemblies, whiteners, precisions)

    def log_determinants(self, state: DenseFactors) -> NDArray:
        diagonals = [
            np.repeat(whitener.diagonal(axis1=1, axis2=2)[bucket.slab_pattern], bucket.shape[2])
            for bucket, whitener in zip(self.buckets, state.whiteners, strict=True)
        ]
        return -2 * np.add.reduceat(np.log(np.concatenate(diagonals).take(self._place)), self.starts[:-1])

    def whiten(self, state: DenseFactors, values: NDArray) -> NDArray:
        return self._join(self._apply(state.whiteners, values))

    def solve(self, state: DenseFactors, values: NDArray) -> NDArray:
        return self._join(self._apply(state.precisions, values)).take(self._place, axis=0)

    def score(self, state: DenseFactors, residuals: NDArray) -> Score:
        slabs = self._apply(state.precisions, residuals)
        weights = self.weights(state, list(map(Bucket.pattern_squares, self.buckets, slabs)))
        solved = self._join(slabs).take(self._place, axis=0)
        return Score(float(np.vdot(residuals, solved)), solved, self.pull_back(weights, state.assemblies))

    def scatter(self, state: DenseFactors, residuals: NDArray) -> list[NDArray]:
        """For each bucket's patterns Σ αα', where α = Σ⁻¹r."""
        return list(map(Bucket.pattern_squares, self.buckets, self._apply(state.precisions, residuals)))

    def weights(self, state: DenseFactors, scatter: list[NDArray]) -> list[NDArray]:
        """The log likelihood's derivative by each series' Σ: ½ Σᵢ (αᵢαᵢ' − Σᵢ⁻¹)."""
        return [
            0.5 * bucket.series_sums(squares - bucket.counts[:, None, None] * precision)
            for bucket, precision, squares in zip(self.buckets, state.precisions, scatter, strict=True)
        ]

    def pull_back(self, weights: list[NDArray], assemblies: list[Assembly]) -> NDArray:
        """The gradient by z of Σ tr(weight·Σ)."""
        # One more pair and one more row receive the padding.
        _, parts = replace(self.layout, n_pairs=self.grid.n_pairs + 1, n_rows=self.grid.n_rows + 1).zeros()
        for bucket, weight, assembly in zip(self.buckets, weights, assemblies, strict=True):
            if self._uncorrelated:
                parts.rows[bucket.row_index] = np.einsum("sii,sii->si", weight, assembly.covariance)
            else:
                by_form = self.form.pull_back(weight, assembly.covariance, *assembly.kept)
                parts.pairs[bucket.pair_index], parts.rows[bucket.row_index] = by_form
            if parts.diagonal is not None:
                parts.diagonal[bucket.row_index] = weight.diagonal(axis1=1, axis2=2)
            if parts.loadings is not None:
                parts.loadings[bucket.row_index] = 2 * (weight @ assembly.loadings)
        return np.concatenate([part[:-1].ravel() for part in parts if part is not None])

    def _changes(self, state: DenseFactors, jacobian: Matrix) -> Iterator[NDArray]:
        """For each bucket, ∂Σ/∂u of shape (K, S, n, n)."""
        slopes = self.layout.split(np.ascontiguousarray(as_dense(jacobian).T))
        # Beside an addend, the form and the loadings each depend on only some of the parameters.
        of_form: NDArray | slice = slice(None)
        if self.layout.additive:
            of_form = np.flatnonzero(slopes.pairs.any(axis=1) | slopes.rows.any(axis=1))
        if slopes.loadings is not None:
            of_loadings = np.flatnonzero(slopes.loadings.any(axis=(1, 2)))
            by_loadings = slopes.loadings[of_loadings]
        by_pairs = append(slopes.pairs[of_form], 0.0, np)
        by_rows = slopes.rows[of_form]
        for bucket, assembly in zip(self.buckets, state.assemblies, strict=True):
            # Unlike indexing, take keeps each small matrix contiguous for the products that follow.
            rows = by_rows.take(bucket.row_source, axis=1)
            if self._uncorrelated:
                half = 0.5 * rows[..., None] * assembly.covariance
            else:
                lower = by_pairs.take(bucket.pair_index, axis=1)
                half = self.form.half_change(lower, rows, assembly.covariance, *assembly.kept)
            if not self.layout.additive:
                yield half + half.mT
                continue
            change = np.zeros((len(slopes.rows), *assembly.total.shape))
            change[of_form] = half + half.mT
            if slopes.diagonal is not None:
                _diagonals(change)[:] += slopes.diagonal.take(bucket.row_source, axis=1)
            if assembly.loadings is not None:
                half = _outer(by_loadings.take(bucket.row_source, axis=1), assembly.loadings)
                change[of_loadings] += half + half.mT
            yield change

    def apply_changes(self, state: DenseFactors, jacobian: Matrix, values: NDArray) -> NDArray:
        parts = []
        for bucket, change, slabs in zip(
            self.buckets, self._changes(state, jacobian), self._slabs(values), strict=True
        ):
            changed = change.take(bucket.pattern_series[bucket.slab_pattern], axis=1) @ slabs
            parts.append(changed.reshape(len(change), prod(bucket.shape), values.shape[1]))
        return np.concatenate(parts, axis=1).take(self._place, axis=1)

    def _is_entrywise(self, jacobian: Matrix) -> bool:
        """Whether it is quicker to differentiate by every entry of z, and then apply the Jacobian."""
        return self._allows_entrywise and self.layout.size <= 2 * jacobian.shape[1]

    def _entries(self, state: DenseFactors) -> Iterator[tuple[int, NDArray, Entries]]:
        """For each series: its bucket's number, a mask of its patterns there, and its entries."""
        for b, (bucket, assembly) in enumerate(zip(self.buckets, state.assemblies, strict=True)):
            for s, parts in enumerate(zip(bucket.row_index, assembly.covariance, *assembly.kept, strict=True)):
                yield b, bucket.pattern_series == s, Entries(self.grid, *parts)

    def traces(self, state: DenseFactors, jacobian: Matrix, rights: list[NDArray]) -> NDArray:
        """Σ over patterns of tr(Σₐ Σ⁻¹ Σᵦ B), for one symmetric B per pattern of each bucket."""
        return self._traces(state, jacobian, state.precisions, rights)

    def residual_traces(self, state: DenseFactors, jacobian: Matrix, residuals: NDArray) -> NDArray:
        return self.traces(state, jacobian, self.scatter(state, residuals))

    def information(self, state: DenseFactors, jacobian: Matrix, residual: NDArray) -> NDArray:
        scaled = [np.sqrt(b.counts / 2)[:, None, None] * p for b, p in zip(self.buckets, state.precisions, strict=True)]
        return self._traces(state, jacobian, scaled, scaled)

    def _traces(self, state: DenseFactors, jacobian: Matrix, lefts: list[NDArray], rights: list[NDArray]) -> NDArray:
        total = np.zeros((jacobian.shape[1],) * 2)
        if self._is_entrywise(jacobian):
            for b, mine, entries in self._entries(state):
                entries.add_traces(total, jacobian, lefts[b][mine], None if rights is lefts else rights[b][mine])
            return total
        for arguments in zip(self.buckets, self._changes(state, jacobian), lefts, rights, strict=True):
            total += _bucket_traces(*arguments)
        return (total + total.T) / 2

    def weighted_sigma(self, state: DenseFactors, residuals: NDArray) -> HeldWeights:
        return HeldWeights(self, state, self.weights(state, self.scatter(state, residuals)))

    def sigma_hessian(self, state: DenseFactors, jacobian: Matrix, weights: list[NDArray]) -> NDArray | None:
        """The Hessian (K, K) of Σ tr(weight·Σ), if z is linear in u. None where differences are as quick."""
        if not self._is_entrywise(jacobian):
            return None
        total = np.zeros((jacobian.shape[1],) * 2)
        by_series = (weight for bucket in weights for weight in bucket)
        for (_, _, entries), weight in zip(self._entries(state), by_series, strict=True):
            slopes = jacobian[entries.places].T
            total += slopes @ (slopes @ entries.sigma_hessian(weight)).T
        return total

    def gram_slopes(self, state: DenseFactors, jacobian: Matrix, values: NDArray) -> NDArray:
        width = values.shape[1]
        slopes = np.zeros((jacobian.shape[1], width, width))
        slabs = self._apply(state.precisions, values)
        if self._is_entrywise(jacobian):
            for b, mine, entries in self._entries(state):
                solved = slabs[b][mine[self.buckets[b].slab_pattern]].swapaxes(0, 1)
                forms = entries.quadratic_forms(solved.reshape(len(solved), -1, width))
                slopes -= (jacobian[entries.places].T @ forms.reshape(len(forms), -1)).reshape(slopes.shape)
            return slopes
        for bucket, change, solved in zip(self.buckets, self._changes(state, jacobian), slabs, strict=True):
            series = bucket.pattern_series[bucket.slab_pattern]
            for slope, direction in zip(slopes, change, strict=True):
                slope -= solved.reshape(-1, width).T @ (direction[series] @ solved).reshape(-1, width)
        return slopes

    def gram_products(self, state: DenseFactors, jacobian: Matrix, values: NDArray, weights: NDArray) -> NDArray:
        # The sum is taken once per pattern, before it meets V.
        middles = []
        for bucket, change, precision in zip(
            self.buckets, self._changes(state, jacobian), state.precisions, strict=True
        ):
            mixed = np.tensordot(weights, change, 1)
            middles.append(np.empty(precision.shape))
            step = max(CACHE_VALUES // (len(change) * bucket.size**2), 1)
            for first in range(0, len(precision), step):
                some = slice(first, first + step)
                series = bucket.pattern_series[some]
                middles[-1][some] = np.sum(change[:, series] @ precision[some] @ mixed[:, series], axis=0)
        solved = self._apply(state.precisions, values)
        return self._join(solved).T @ self._join(list(map(Bucket.apply, self.buckets, middles, solved)))


@dataclass(eq=False)
class HeldWeights:
    """The dense solver's `WeightedSigma`."""

    solver: DenseSolver
    state: DenseFactors
    weights: list[NDArray]

    def gradient(self, flat: NDArray) -> NDArray:
        return self.solver.pull_back(self.weights, self.solver.assemble(flat))

    def hessian(self, jacobian: Matrix) -> NDArray | None:
        return self.solver.sigma_hessian(self.state, jacobian, self.weights)


def _padded(sizes: NDArray) -> NDArray:
    """The size of each pattern's matrices, raised to that of a longer series where this saves time."""
    lengths, place, counts = np.unique(sizes, return_inverse=True, return_counts=True)
    for k in reversed(range(len(lengths) - 1)):
        if counts[k] * (lengths[k + 1] ** 2 - lengths[k] ** 2) <= PADDING_ENTRIES:
            lengths[k] = lengths[k + 1]
    return lengths[place]


def _batches(sizes: NDArray, series: NDArray) -> Iterator[NDArray]:
    """The pseudo-subjects of each bucket, given their sizes and series: whole series of one size, and not too many."""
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
    step = max(CACHE_VALUES // max(count * n * n, 1), 1)
    for first in range(0, len(left) if count else 0, step):
        part = slice(first, first + step)
        slopes = change.take(bucket.pattern_series[part], axis=1)
        product = slopes @ left[part]
        other = product.mT if right is left else right[part] @ slopes
        total += product.reshape(count, -1) @ other.reshape(count, -1).T
    return total


def _diagonals(matrices: NDArray) -> NDArray:
    """A view of the diagonals of (..., n, n), to write to."""
    return np.einsum("...ii->...i", matrices)


def _outer(left: NDArray, right: NDArray) -> NDArray:
    """left·right' for stacks of n × q matrices. NumPy multiplies small matrices quickest when they are contiguous."""
    return left @ np.ascontiguousarray(right.mT)
