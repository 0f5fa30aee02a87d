"""A subject's own random effects beside errors that another solver handles: Σ = B + LL', with no matrix per subject.

Let WW' = (I + L'B⁻¹L)⁻¹, Y = LW and F = B⁻¹Y. Then Woodbury's identity reads Σ⁻¹ = B⁻¹ − FF', and |Σ| = |B|/|W|².
Arrays keep the measurements on their last axis.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from bayescov.likelihood.solvers.base import Factorisation, Matrix, Score, Solver, as_dense, inner_products
from bayescov.likelihood.solvers.dense import DenseFactors, DenseSolver
from bayescov.likelihood.solvers.diagonal import DiagonalSolver

# Σ⁻¹ is a difference, and loses a digit for each tenfold of an effect's variance over the errors'.
MAX_VARIANCE_RATIO = 1e4


@dataclass(eq=False)
class LowRankFactors(Factorisation):
    """For M measurements of Q pseudo-subjects with q effects.

    Attributes
    ----------
    errors
        The factors of B.
    loadings, basis, solved_basis, gain : (q, M)
        The columns of L, of Y, of F, and of Σ⁻¹L = FW'.
    whitener : (q, q, Q)
        W.
    """

    errors: Any
    loadings: NDArray
    basis: NDArray
    solved_basis: NDArray
    gain: NDArray
    whitener: NDArray


class LowRankSolver(Solver[LowRankFactors | DenseFactors]):
    """Costs q² per measurement, beside q more columns for the errors' solver.

    Parameters
    ----------
    errors
        The solver of B, whose z is this one's without the loadings.
    stand_in
        Gives the dense solver of Σ, which keeps its digits where the errors are tiny beside the effects.
    """

    def __init__(self, errors: Solver, n_loadings: int, stand_in: Callable[[], DenseSolver] | None = None) -> None:
        layout = replace(errors.layout, n_loadings=n_loadings)
        super().__init__(errors.form, errors.grid, errors.patterns, errors.owner, layout)
        self.errors = errors
        self.has_expected_information = errors.has_expected_information
        self._stand_in = stand_in
        self._rows = self.patterns.rows_of(self.owner)
        self._lengths = self.patterns.lengths[self.owner]
        self._subject_share = self.shares
        self._share = self._repeat(self._subject_share)

    @cached_property
    def _dense(self) -> DenseSolver:
        assert self._stand_in is not None
        return self._stand_in()

    def factorise(self, flat: NDArray) -> LowRankFactors | DenseFactors:
        split = self.errors.layout.size
        loadings = flat[split : self.layout.size].reshape(self.grid.n_rows, -1).T.take(self._rows, axis=1)
        try:
            errors = self.errors.factorise(flat[:split])
        except np.linalg.LinAlgError:
            if self._stand_in is None:
                raise
            return self._dense.factorise(flat)
        solved = self._solve_errors(errors, loadings)
        if self._stand_in is not None and not (np.abs(loadings * solved) < MAX_VARIANCE_RATIO).all():
            return self._dense.factorise(flat)
        basis, solved_basis, whitener = self._orthonormalise(loadings, solved)
        gain = np.einsum("jkm,km->jm", self._repeat(whitener), solved_basis)
        log_determinant = errors.log_determinant - 2 * self._subject_share.dot(np.log(whitener.diagonal())).sum()
        return LowRankFactors(
            log_determinant, errors.log_variances, errors, loadings, basis, solved_basis, gain, whitener
        )

    def log_determinants(self, state: LowRankFactors | DenseFactors) -> NDArray:
        if isinstance(state, DenseFactors):
            return self._dense.log_determinants(state)
        return self.errors.log_determinants(state.errors) - 2 * np.log(state.whitener.diagonal()).sum(axis=1)

    def _orthonormalise(self, loadings: NDArray, solved: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Y, F and W from L and B⁻¹L, by modified Gram-Schmidt for all subjects at once: Y'F + W'W = I."""
        q = len(loadings)
        both = np.stack([loadings, solved], axis=1)
        whitener = np.zeros((q, q, len(self._lengths)))
        for j in range(q):
            column = whitener[:, j]
            column[j] = 1.0
            for k in range(j):
                overlap = self._sum(both[k, 0] * both[j, 1]) + (whitener[:, k] * column).sum(axis=0)
                both[j] -= self._repeat(overlap) * both[k]
                column -= overlap * whitener[:, k]
            norm = np.sqrt(self._sum(both[j, 0] * both[j, 1]) + (column**2).sum(axis=0))
            both[j] /= self._repeat(norm)
            column /= norm
        return both[:, 0], both[:, 1], whitener

    def whiten(self, state: LowRankFactors | DenseFactors, values: NDArray) -> NDArray:
        if isinstance(state, DenseFactors):
            return self._dense.whiten(state, values)
        # The quadratic form is the minimum of a penalised sum of squares, which subtracts nothing large.
        rest, effects = self._decompose(state, values.T)
        white = self.errors.whiten(state.errors, rest.T)
        return np.concatenate([white.T, effects.reshape(len(rest), -1)], axis=1).T

    def solve(self, state: LowRankFactors | DenseFactors, values: NDArray) -> NDArray:
        if isinstance(state, DenseFactors):
            return self._dense.solve(state, values)
        return self.errors.solve(state.errors, self._decompose(state, values.T)[0].T)

    def score(self, state: LowRankFactors | DenseFactors, residuals: NDArray) -> Score:
        if isinstance(state, DenseFactors):
            return self._dense.score(state, residuals)
        rest, effects = self._decompose(state, residuals.T)
        # ∂ log|W| enters the errors' score exactly as the further residuals Y would.
        inner = self.errors.score(state.errors, np.concatenate([rest, state.basis * np.sqrt(self._share)]).T)
        solved = inner.solved.T[: len(rest)]
        by_loadings = np.einsum("cm,cjm->jm", solved, self._repeat(effects)) - self._share * state.gain
        quadratic = float(np.vdot(rest, solved) + np.vdot(effects, effects))
        return Score(quadratic, solved.T, np.concatenate([inner.gradient, self._on_grid(by_loadings)]))

    def apply_changes(self, state: LowRankFactors | DenseFactors, jacobian: Matrix, values: NDArray) -> NDArray:
        if isinstance(state, DenseFactors):
            return self._dense.apply_changes(state, jacobian, values)
        of_errors, by_errors, of_effects, by_loadings = self._split(jacobian)
        changes = np.zeros((jacobian.shape[1], *values.T.shape))
        changes[of_errors] = self.errors.apply_changes(state.errors, by_errors, values).mT
        for a, change in zip(of_effects, by_loadings, strict=True):
            for left, right in zip([*change, *state.loadings], [*state.loadings, *change], strict=True):
                changes[a] += left * self._repeat(self._sum(right * values.T))
        return changes.mT

    def information(self, state: LowRankFactors | DenseFactors, jacobian: Matrix, residual: NDArray) -> Matrix:
        """½ tr(Σ⁻¹ΣₐΣ⁻¹Σᵦ), where Σₐ = Bₐ + EₐL' + LEₐ', if the errors' solver gives its own part exactly."""
        if isinstance(state, DenseFactors):
            return self._dense.information(state, jacobian, residual)
        if not self.has_expected_information:
            return super().information(state, jacobian, residual)
        of_errors, by_errors, of_effects, by_loadings = self._split(jacobian)
        changed = self.errors.apply_changes(state.errors, by_errors, state.solved_basis.T).mT  # BₐF
        rest, effects = self._decompose(state, by_loadings)
        solved = self._solve_errors(state.errors, rest)  # Σ⁻¹Eₐ
        information = np.zeros((jacobian.shape[1],) * 2)
        information[np.ix_(of_errors, of_errors)] = self.errors.information(state.errors, by_errors, residual)
        information[np.ix_(of_errors, of_errors)] += self._error_traces(state, changed)
        information[np.ix_(of_effects, of_effects)] += self._effect_traces(state, by_loadings, solved, effects)
        changed_gain = np.einsum("jkm,akm->ajm", self._repeat(state.whitener * self._subject_share), changed)
        information[np.ix_(of_errors, of_effects)] += 2 * inner_products(changed_gain, solved)
        return (information + information.T) / 2

    def _error_traces(self, state: LowRankFactors, changed: NDArray) -> NDArray:
        """½ tr(F'BₐFF'BᵦF) − tr(F'BₐB⁻¹BᵦF), from BₐF."""
        traces = -inner_products(changed * self._share, self._solve_errors(state.errors, changed))
        for column in state.solved_basis:
            inside = self._sum(changed * column)
            traces += 0.5 * inner_products(inside * self._subject_share, inside)
        return traces

    def _effect_traces(self, state: LowRankFactors, change: NDArray, solved: NDArray, effects: NDArray) -> NDArray:
        """tr(L'Σ⁻¹EₐL'Σ⁻¹Eᵦ) + tr(Eₐ'Σ⁻¹EᵦL'Σ⁻¹L), from E, Σ⁻¹E and L'Σ⁻¹E."""
        gram = self._sum(state.gain[:, None] * state.loadings) * self._subject_share
        weighted = np.einsum("ajm,jkm->akm", solved, self._repeat(gram))
        return inner_products(effects * self._subject_share, effects.swapaxes(1, 2)) + inner_products(weighted, change)

    def inverse_parts(self, state: LowRankFactors) -> tuple[NDArray, NDArray]:
        """As `DiagonalSolver.inverse_parts`, which must be the errors' solver."""
        return state.errors.precision, state.solved_basis

    def trace_gradient(self, state: LowRankFactors, diagonal: NDArray, product: NDArray) -> NDArray:
        """As `DiagonalSolver.trace_gradient`. It uses Σ⁻¹ = B⁻¹(I − YF')."""
        errors = cast(DiagonalSolver, self.errors)
        rest = self._project(state, product)[0]
        inside = diagonal - np.einsum("jm,jm->m", product + rest, state.basis)
        by_loadings = np.einsum("jkm,km->jm", self._repeat(state.whitener), self._solve_errors(state.errors, rest))
        return np.concatenate([errors.trace_gradient(state.errors, inside, product[:0]), self._on_grid(by_loadings)])

    def _split(self, jacobian: Matrix) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """The parameters that change B, with B's Jacobian, and those that change L, with each Eₐ' (q, M)."""
        by_errors, by_loadings = np.split(as_dense(jacobian)[: self.layout.size], [self.errors.layout.size])
        of_errors = np.flatnonzero(by_errors.any(axis=0))
        of_effects = np.flatnonzero(by_loadings.any(axis=0))
        by_loadings = by_loadings.T[of_effects].reshape(-1, self.grid.n_rows, self.layout.n_loadings)
        return of_errors, by_errors[:, of_errors], of_effects, by_loadings.mT.take(self._rows, axis=2)

    def _decompose(self, state: LowRankFactors, vectors: NDArray) -> tuple[NDArray, NDArray]:
        """Vectors (..., M) as their predicted errors (..., M) and standardised effects (..., q, Q)."""
        rest, along = self._project(state, np.ascontiguousarray(vectors))
        return rest, np.einsum("jkq,...kq->...jq", state.whitener, along)

    def _project(self, state: LowRankFactors, vectors: NDArray) -> tuple[NDArray, NDArray]:
        """v − YF'v (..., M) and F'v (..., q, Q)."""
        along = [self._sum(vectors * column) for column in state.solved_basis]
        for column, length in zip(state.basis, along, strict=True):
            vectors = vectors - self._repeat(length) * column
        return vectors, np.stack(along, axis=-2)

    def _solve_errors(self, errors: Factorisation, vectors: NDArray) -> NDArray:
        """B⁻¹v, (..., M)."""
        return self.errors.solve(errors, vectors.reshape(-1, self.size).T).T.reshape(vectors.shape)

    def _sum(self, values: NDArray) -> NDArray:
        """(..., M) summed within pseudo-subjects."""
        return np.add.reduceat(values, self.starts[:-1], axis=-1)

    def _repeat(self, values: NDArray) -> NDArray:
        """(..., Q) repeated for each measurement."""
        return values.repeat(self._lengths, axis=-1)

    def _on_grid(self, by_loadings: NDArray) -> NDArray:
        """(q, M) summed within the grid's rows, in the order of z."""
        return np.column_stack([np.bincount(self._rows, each, self.grid.n_rows) for each in by_loadings]).ravel()
