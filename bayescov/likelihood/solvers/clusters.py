"""Random effects that subjects share, integrated out by Woodbury's identity.

Within a cluster the covariance is V = Σ + ZΛΛ'Z', where Σ is block diagonal by subject. With S = Σ⁻¹Z, H = Z'S
and M = I + Λ'HΛ, |V| = |Σ||M| and V⁻¹ = Σ⁻¹ − SCS', where C = ΛM⁻¹Λ' is the effects' covariance given the data.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bayescov.design.collapse import Collapsed
from bayescov.design.shared_effects import SharedEffects
from bayescov.likelihood.solvers.base import Factorisation, Matrix, Score, Solver, as_dense
from bayescov.likelihood.solvers.dense import DenseFactors, DenseSolver


@dataclass(eq=False)
class ClusterFactors(Factorisation):
    """Σ's factors, S (M, Q), S' (BQ, M), and for each cluster Λ, H and a root W of M⁻¹ = WW', all (B, Q, Q)."""

    within: DenseFactors
    solved: NDArray
    solved_transpose: Matrix
    root: NDArray
    gram: NDArray
    whitener: NDArray

    @cached_property
    def spread(self) -> NDArray:
        """ΛW, a root of C."""
        return self.root @ self.whitener


class ClusterSolver(Solver[ClusterFactors]):
    """Applies V⁻¹. z is the subjects' flat factors, and then each grouping's Λ.

    Each row of the data lies in one cluster, so an array (M, Q) holds a matrix with Q columns for every cluster.
    """

    def __init__(self, within: DenseSolver, shared: SharedEffects, collapsed: Collapsed) -> None:
        super().__init__(within.form, within.grid, within.patterns, within.owner, within.layout)
        assert collapsed.shared is not None
        self.within = within
        self.design = collapsed.shared.values
        self.entries = shared.entries
        self._n_entries = sum(len(grouping.terms) ** 2 for grouping in shared.groupings)
        self.shape = shared.n_clusters, shared.width
        self.cluster = np.repeat(collapsed.shared.cluster, np.diff(self.starts))
        columns = (self.cluster[:, None] * shared.width + np.arange(shared.width)).ravel()
        self._pattern = columns, np.arange(0, len(columns) + 1, shared.width)
        self._design = self._transpose(self.design).T
        self._design_transpose = self._design.T

    def factorise(self, flat: NDArray) -> ClusterFactors:
        within = self.within.factorise(flat[: self.layout.size])
        solved = self.within.solve(within, self.design)
        root = np.append(flat[self.layout.size :], 0.0)[self.entries]
        gram = self._gather(self._design_transpose, solved)
        lower = np.linalg.cholesky(np.eye(self.shape[1]) + root.mT @ gram @ root)
        log_determinant = within.log_determinant + 2 * np.log(lower.diagonal(axis1=1, axis2=2)).sum()
        whitener = np.linalg.inv(lower).mT
        return ClusterFactors(
            log_determinant, within.log_variances, within, solved, self._transpose(solved), root, gram, whitener
        )

    def effects(self, state: ClusterFactors, values: NDArray) -> NDArray:
        """CS'V, (B, Q, c): for residuals, the effects' mean given the data."""
        return state.root @ self._standard_effects(state, values)

    def whiten(self, state: ClusterFactors, values: NDArray) -> NDArray:
        # The quadratic form is the minimum of a penalised sum of squares, which subtracts nothing large.
        standard = self._standard_effects(state, values)
        rest = values - self._scatter(self._design, state.root @ standard)
        return np.concatenate([self.within.whiten(state.within, rest), standard.reshape(-1, values.shape[1])])

    def solve(self, state: ClusterFactors, values: NDArray) -> NDArray:
        return self.within.solve(state.within, values - self._scatter(self._design, self.effects(state, values)))

    def score(self, state: ClusterFactors, residuals: NDArray) -> Score:
        standard = self._standard_effects(state, residuals)
        rest = residuals - self._scatter(self._design, state.root @ standard)
        # ∂ log|M| enters Σ's score exactly as the further residuals ZΛW would.
        spread = state.spread
        inner = self.within.score(state.within, np.hstack([rest, self._scatter(self._design, spread)]))
        solved = np.ascontiguousarray(inner.solved[:, : rest.shape[1]])
        by_root = self._gather(self._design_transpose, solved) @ standard.mT - state.gram @ spread @ state.whitener.mT
        by_entry = np.bincount(self.entries.ravel(), by_root.ravel(), self._n_entries + 1)[:-1]
        quadratic = float(np.vdot(rest, solved) + np.vdot(standard, standard))
        return Score(quadratic, solved, np.concatenate([inner.gradient, by_entry]))

    def information(self, state: ClusterFactors, jacobian: Matrix, residual: NDArray) -> NDArray:
        """½ tr(V⁻¹VₐV⁻¹Vᵦ), where Vₐ = Σₐ + ZGₐZ'."""
        own, acting, by_effects = self._split(state, jacobian)
        count = len(by_effects)
        spread = state.spread
        # V⁻¹Z = SR, and Z'V⁻¹Z = HR.
        rest = np.eye(self.shape[1]) - spread @ spread.mT @ state.gram
        scaled = state.gram @ rest @ by_effects
        information = 0.5 * scaled.reshape(count, -1) @ scaled.mT.reshape(count, -1).T
        changed = self.within.apply_changes(state.within, own, state.solved)
        moved = np.array([self._gather(state.solved_transpose, change) for change in changed])  # S'ΣₐS
        cross = 0.5 * (rest.mT @ moved @ rest).reshape(len(moved), -1) @ by_effects.reshape(count, -1).T
        information[acting] += cross
        information[:, acting] += cross.T
        inside = (spread.mT @ moved @ spread).reshape(len(moved), -1)
        applied = [self._scatter(self._transpose(change).T, spread) for change in changed]
        twice = (
            np.reshape(applied, (len(moved), -1))
            @ np.array([self.within.solve(state.within, each).ravel() for each in applied]).T
        )
        within = self.within.information(state.within, own, residual)
        information[np.ix_(acting, acting)] += within - twice + 0.5 * inside @ inside.T
        return (information + information.T) / 2

    def apply_changes(self, state: ClusterFactors, jacobian: Matrix, values: NDArray) -> NDArray:
        """VₐX for values X, of shape (K, M, c)."""
        own, acting, by_effects = self._split(state, jacobian)
        gathered = self._gather(self._design_transpose, values)
        changes = np.array([self._scatter(self._design, change @ gathered) for change in by_effects])
        changes[acting] += self.within.apply_changes(state.within, own, values)
        return changes

    def gram_slopes(self, state: ClusterFactors, jacobian: Matrix, values: NDArray) -> NDArray:
        """∂(X'V⁻¹X)/∂uₐ, of shape (K, c, c)."""
        solved = self.solve(state, values)
        return -solved.T @ self.apply_changes(state, jacobian, solved)

    def gram_products(self, state: ClusterFactors, jacobian: Matrix, values: NDArray, weights: NDArray) -> NDArray:
        """Σ Wₐᵦ X'V⁻¹VₐV⁻¹VᵦV⁻¹X, of shape (c, c)."""
        changes = self.apply_changes(state, jacobian, self.solve(state, values))
        mixed = np.tensordot(weights, changes, 1)
        return np.sum(
            [first.T @ self.solve(state, second) for first, second in zip(changes, mixed, strict=True)], axis=0
        )

    def residual_traces(self, state: ClusterFactors, jacobian: Matrix, residuals: NDArray) -> NDArray:
        """tr(r'V⁻¹VₐV⁻¹VᵦV⁻¹r), of shape (K, K)."""
        changes = self.apply_changes(state, jacobian, self.solve(state, residuals))
        return changes.reshape(len(changes), -1) @ np.array([self.solve(state, each).ravel() for each in changes]).T

    def _split(self, state: ClusterFactors, jacobian: Matrix) -> tuple[NDArray, NDArray, NDArray]:
        """The columns of ∂z/∂u that change Σ, their places, and every Gₐ, (K, B, Q, Q)."""
        own, roots = np.split(as_dense(jacobian), [self.layout.size])
        acting = np.flatnonzero(~roots.any(axis=0))
        half = np.pad(roots.T, [(0, 0), (0, 1)])[:, self.entries] @ state.root.mT
        return own[:, acting], acting, half + half.mT

    def _standard_effects(self, state: ClusterFactors, values: NDArray) -> NDArray:
        """M⁻¹Λ'S'V, (B, Q, c)."""
        return state.whitener @ (state.spread.mT @ self._gather(state.solved_transpose, values))

    def _transpose(self, local: NDArray) -> Matrix:
        """A' (BQ, M), for the matrix A that an array (M, Q) stands for. Transposing a sparse matrix later is slow."""
        if self.shape[0] == 1:
            return local.T
        return sparse.csc_array((local.ravel(), *self._pattern), (self.shape[0] * self.shape[1], len(local)))

    def _gather(self, transpose: Matrix, values: NDArray) -> NDArray:
        """A'V for each cluster, (B, Q, c), from A'."""
        return (transpose @ values).reshape(*self.shape, -1)

    def _scatter(self, matrix: Matrix, coefficients: NDArray) -> NDArray:
        """A times each cluster's coefficients (B, Q, c), as (M, c)."""
        return matrix @ coefficients.reshape(matrix.shape[1], -1)
