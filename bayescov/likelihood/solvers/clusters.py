"""Random effects that subjects share, integrated out by Woodbury's identity.

Within a cluster the covariance is V = Σ + ZΛΛ'Z', where Σ is block diagonal by subject. With S = Σ⁻¹Z, H = Z'S
and M = I + Λ'HΛ, |V| = |Σ||M| and V⁻¹ = Σ⁻¹ − SCS', where C = ΛM⁻¹Λ' is the effects' covariance given the data.
Z and Λ are sparse, and only M and its like are dense.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bayescov.base.chunks import chunks
from bayescov.design.shared_effects import RootEntries
from bayescov.likelihood.solvers.base import (
    Factorisation,
    Matrix,
    Score,
    Solver,
    as_dense,
    inner_products,
    side_by_side,
)
from bayescov.likelihood.solvers.links import Links
from bayescov.likelihood.solvers.triangles import inverse_root, outer_triangles


@dataclass(eq=False)
class ClusterFactors(Factorisation):
    """Σ's factors, the sparse Λ (BQ, BQ), and for each cluster H and a triangle W with WW' = M⁻¹, (B, Q, Q)."""

    within: Any
    root: sparse.csr_array
    gram: NDArray
    whitener: NDArray

    @cached_property
    def root_transpose(self) -> sparse.csc_array:
        """Λ'."""
        return self.root.T

    @cached_property
    def spread(self) -> NDArray:
        """ΛW, a root of C."""
        return by_cluster(self.root, self.whitener)


class ClusterSolver(Solver[ClusterFactors]):
    """Applies V⁻¹. z is the subjects' flat factors, and then each grouping's Λ.

    It costs Q³ per cluster, and a column of the subjects' solver for each effect that one subject meets.

    Parameters
    ----------
    within
        The solver of Σ.
    expected
        Whether to give the expected information, which needs that of Σ, in place of the average information.
    """

    def __init__(self, within: Solver, links: Links, entries: RootEntries, expected: bool) -> None:
        super().__init__(within.form, within.grid, within.patterns, within.owner, within.layout)
        self.within = within
        self.links = links
        self.entries = entries
        self.has_expected_information = expected and within.has_expected_information
        self.n_inputs += entries.size
        self._roots = slice(self.layout.size, self.n_inputs)
        self._pointers = np.searchsorted(entries.row, np.arange(links.design.shape[1] + 1))
        self._root_cells = links.cells(entries.row, entries.column)

    def factorise(self, flat: NDArray) -> ClusterFactors:
        within = self.within.factorise(flat[: self.layout.size])
        root = self._root(flat[self._roots])
        gram = self._gram(within)
        inner = sandwich(root.T, gram)
        np.einsum("bii->bi", inner)[:] += 1.0
        whitener = inverse_root(inner)
        log_determinant = within.log_determinant - 2 * np.log(whitener.diagonal(axis1=1, axis2=2)).sum()
        return ClusterFactors(log_determinant, within.log_variances, within, root, gram, whitener)

    def _gram(self, within: Factorisation) -> NDArray:
        """H."""
        return self.links.gram(self.within.solve(within, self.links.local))

    def effects(self, state: ClusterFactors, values: NDArray) -> NDArray:
        """CS'V, (B, Q, c): for residuals, the effects' mean given the data."""
        return by_cluster(state.root, self._standard_effects(state, values))

    def whiten(self, state: ClusterFactors, values: NDArray) -> NDArray:
        # The quadratic form is the minimum of a penalised sum of squares, which subtracts nothing large.
        rest, standard = self._decompose(state, values)
        return np.concatenate([self.within.whiten(state.within, rest), standard.reshape(-1, values.shape[1])])

    def solve(self, state: ClusterFactors, values: NDArray) -> NDArray:
        return self.within.solve(state.within, self._decompose(state, values)[0])

    def score(self, state: ClusterFactors, residuals: NDArray) -> Score:
        rest, standard = self._decompose(state, residuals)
        inverse = outer_triangles(state.whitener)
        solved, by_within = self._score_within(state, rest, inverse)
        # By Λ the gradient is Z'V⁻¹r·standard' − HΛM⁻¹, of which only Λ's own entries are needed.
        row, column = self.entries.row, self.entries.column
        by_root = _paired(self.links.gather(solved), row, standard, column)
        by_root -= _paired(state.gram, row, by_cluster(state.root, inverse).mT, column)
        by_entry = np.bincount(self.entries.source, by_root, self.entries.size)
        quadratic = float(np.vdot(rest, solved) + np.vdot(standard, standard))
        return Score(quadratic, solved, np.concatenate([by_within, by_entry]))

    def _score_within(self, state: ClusterFactors, rest: NDArray, inverse: NDArray) -> tuple[NDArray, NDArray]:
        """V⁻¹r and the gradient by Σ's factors, from r less its predicted effects, and M⁻¹."""
        # ∂ log|M| enters Σ's score exactly as further residuals with the covariance ZCZ' would.
        inner = self.within.score(state.within, np.hstack([rest, self._spread_residuals(state, inverse)]))
        return np.ascontiguousarray(inner.solved[:, : rest.shape[1]]), inner.gradient

    def _spread_residuals(self, state: ClusterFactors, inverse: NDArray) -> NDArray:
        """R (M, e) with RR' = ZCZ' within each subject."""
        root = self.links.add_up(self._root_cells, state.root.data)
        by_link = np.zeros((len(self.links.effect), self.links.width))
        for links, cells in self.links.blocks():
            by_link[links, : links.shape[1]] = root.take(cells) @ np.linalg.cholesky(inverse.take(cells))
        return self.links.by_link @ by_link

    def apply_changes(self, state: ClusterFactors, jacobian: Matrix, values: NDArray) -> NDArray:
        of_within, by_within, of_effects, by_effects = self._split(jacobian)
        changes = np.zeros((jacobian.shape[1], *values.shape))
        changes[of_within] = self.within.apply_changes(state.within, by_within, values)
        gathered = self.links.gather(values)
        along = by_cluster(state.root_transpose, gathered)
        for a, slope in zip(of_effects, map(self._root, by_effects), strict=True):
            changed = by_cluster(slope, along) + by_cluster(state.root, by_cluster(slope.T, gathered))
            changes[a] += self.links.scatter(changed)
        return changes

    def information(self, state: ClusterFactors, jacobian: Matrix, residual: NDArray) -> Matrix:
        """½ tr(V⁻¹VₐV⁻¹Vᵦ), where Vₐ = Σₐ + ZGₐZ'."""
        if not self.has_expected_information:
            return super().information(state, jacobian, residual)
        of_within, by_within, of_effects, by_effects = self._split(jacobian)
        inverse = outer_triangles(state.whitener)
        covariance = sandwich(state.root, inverse)
        slopes = np.zeros((len(by_effects), *inverse.shape))
        slopes.reshape(len(slopes), inverse.size)[:, self._root_cells] = by_effects[:, self.entries.source]
        slopes = self.links.add_up(self._root_cells, state.root.data) @ slopes.mT
        slopes = slopes + slopes.mT  # Gₐ
        # V⁻¹Z = SR, and Z'V⁻¹Z = HR.
        rest = np.eye(inverse.shape[1]) - covariance @ state.gram
        scaled = state.gram @ rest @ slopes
        moved = self._gram_changes(state, by_within)
        inside = covariance @ moved
        within = self.within.information(state.within, by_within, residual)
        twice = self.within.residual_traces(state.within, by_within, self._spread_residuals(state, inverse))
        information = np.zeros((jacobian.shape[1],) * 2)
        information[np.ix_(of_within, of_within)] = within - twice + 0.5 * inner_products(inside, inside.mT)
        information[np.ix_(of_effects, of_effects)] += 0.5 * inner_products(scaled, scaled.mT)
        information[np.ix_(of_within, of_effects)] += inner_products(moved, rest @ slopes @ rest.mT)
        return (information + information.T) / 2

    def _gram_changes(self, state: ClusterFactors, jacobian: NDArray) -> NDArray:
        """S'ΣₐS, (K, B, Q, Q)."""
        moved = np.empty((jacobian.shape[1], *state.gram.shape))
        solved = self.within.solve(state.within, self.links.local)
        for some in chunks(len(moved), solved.size):
            changed = side_by_side(self.within.apply_changes(state.within, jacobian[:, some], solved))
            changed = self.within.solve(state.within, changed).reshape(*solved.shape, -1)
            moved[some] = [self.links.gram(local) for local in np.moveaxis(changed, -1, 0)]
        return moved

    def _split(self, jacobian: Matrix) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """The parameters that change Σ, with Σ's Jacobian, and those that change Λ, with a row of slopes for each."""
        jacobian = as_dense(jacobian)
        by_within = jacobian[: self.layout.size]
        by_roots = jacobian[self._roots]
        of_within = np.flatnonzero(by_within.any(axis=0))
        of_effects = np.flatnonzero(by_roots.any(axis=0))
        return of_within, by_within[:, of_within], of_effects, by_roots.T[of_effects]

    def _root(self, roots: NDArray) -> sparse.csr_array:
        """Λ, from the groupings' own, flattened end to end."""
        size = self.links.design.shape[1]
        return sparse.csr_array((roots[self.entries.source], self.entries.column, self._pointers), (size, size))

    def _decompose(self, state: ClusterFactors, values: NDArray) -> tuple[NDArray, NDArray]:
        """Values (M, c) less their predicted effects, and those effects in standard units, (B, Q, c)."""
        standard = self._standard_effects(state, values)
        return values - self.links.scatter(by_cluster(state.root, standard)), standard

    def _standard_effects(self, state: ClusterFactors, values: NDArray) -> NDArray:
        """M⁻¹Λ'S'V, (B, Q, c)."""
        gathered = by_cluster(state.root_transpose, self.links.gather(self.within.solve(state.within, values)))
        return state.whitener @ (state.whitener.mT @ gathered)


def by_cluster(matrix: sparse.sparray, stack: NDArray) -> NDArray:
    """A block-diagonal matrix (BQ, BQ) times each cluster's array, (B, Q, c)."""
    return (matrix @ stack.reshape(matrix.shape[1], -1)).reshape(stack.shape)


def sandwich(matrix: sparse.sparray, symmetric: NDArray) -> NDArray:
    """AXA' for a block-diagonal A (BQ, BQ) and each cluster's symmetric X."""
    return by_cluster(matrix, by_cluster(matrix, symmetric).mT)


def _paired(left: NDArray, left_rows: NDArray, right: NDArray, right_rows: NDArray) -> NDArray:
    """The inner products of some rows of one array (B, Q, c) with as many rows of another."""
    width = left.shape[-1]
    left = left.reshape(-1, width)
    right = right.reshape(-1, width)
    parts = chunks(len(left_rows), width)
    return np.concatenate([np.einsum("ic,ic->i", left[left_rows[some]], right[right_rows[some]]) for some in parts])
