"""Independent errors beside a subject's own random effects, Σ = D + LL', with no matrix per subject.

Let U = D^(−½)L, and let W make the columns of [U; I]W = [B; W] orthonormal. Then Woodbury's identity reads
Σ⁻¹ = D^(−½)PD^(−½) with P = I − BB', and |Σ| = |D|/|W|². Arrays keep the measurements on their last axis.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
from numpy.typing import NDArray

from bayescov.design.layout import Layout
from bayescov.design.occasions import Patterns
from bayescov.likelihood.solvers.base import Factorisation, Matrix, Score, Solver, as_dense
from bayescov.likelihood.solvers.dense import DenseFactors, DenseSolver
from bayescov.structures.flat import FlatLayout
from bayescov.structures.forms import Factors, Regression

# P is a difference, and loses a digit for each tenfold of an effect's variance over the errors'.
MAX_VARIANCE_RATIO = 1e4


@dataclass(eq=False)
class LowRankFactors(Factorisation):
    """For M measurements of Q pseudo-subjects with q effects.

    Attributes
    ----------
    scale, own_share : (M,)
        D^(−½), and the part of D that is the structure's and not the added diagonal.
    loadings, basis, projected : (q, M)
        The columns of U, of B, and of PU = BW'.
    whitener : (q, q, Q)
        W.
    """

    scale: NDArray
    own_share: NDArray
    loadings: NDArray
    basis: NDArray
    projected: NDArray
    whitener: NDArray


class LowRankSolver(Solver[LowRankFactors | DenseFactors]):
    """Costs q² per measurement, and gives exactly the expected information.

    Where the errors are tiny beside the effects it hands over to the dense solver, which keeps its digits there.
    """

    def __init__(
        self, form: type[Factors], grid: Layout, patterns: Patterns, owner: NDArray, layout: FlatLayout
    ) -> None:
        if form is not Regression or grid.n_pairs or not layout.n_loadings:
            raise ValueError("A low rank needs uncorrelated errors and loadings. Use DenseSolver.")
        super().__init__(form, grid, patterns, owner, layout)
        self._rows = patterns.rows_of(owner)
        self._lengths = patterns.lengths[owner]
        # Each pseudo-subject stands for an equal share of its pattern's subjects.
        self._subject_share = patterns.counts[owner] / np.bincount(owner)[owner]
        self._share = self._repeat(self._subject_share)

    @cached_property
    def dense(self) -> DenseSolver:
        """The dense solver of the same Σ."""
        return DenseSolver(self.form, self.grid, self.patterns, self.owner, self.layout)

    def factorise(self, flat: NDArray) -> LowRankFactors | DenseFactors:
        parts = self.layout.split(flat)
        assert parts.loadings is not None
        own = np.exp(parts.rows).take(self._rows)
        variances = own if parts.diagonal is None else own + parts.diagonal.take(self._rows)
        raw = parts.loadings.T.take(self._rows, axis=1)
        if not (raw * raw < MAX_VARIANCE_RATIO * variances).all():
            return self.dense.factorise(flat)
        scale = 1 / np.sqrt(variances)
        loadings = raw * scale
        basis, whitener = self._orthonormalise(loadings)
        projected = np.einsum("jkm,km->jm", self._repeat(whitener), basis)
        log_variances = np.log(variances)
        by_effects = -2 * self._subject_share.dot(np.log(whitener.diagonal())).sum()
        log_determinant = self._share.dot(log_variances) + by_effects
        return LowRankFactors(
            log_determinant, log_variances, scale, own / variances, loadings, basis, projected, whitener
        )

    def _orthonormalise(self, loadings: NDArray) -> tuple[NDArray, NDArray]:
        """B and W, by modified Gram-Schmidt for all subjects at once."""
        q = len(loadings)
        basis = loadings.copy()
        whitener = np.zeros((q, q, len(self._lengths)))
        for j in range(q):
            column = whitener[:, j]
            column[j] = 1.0
            for k in range(j):
                overlap = self._sum(basis[k] * basis[j]) + (whitener[:, k] * column).sum(axis=0)
                basis[j] -= self._repeat(overlap) * basis[k]
                column -= overlap * whitener[:, k]
            norm = np.sqrt(self._sum(basis[j] ** 2) + (column**2).sum(axis=0))
            basis[j] /= self._repeat(norm)
            column /= norm
        return basis, whitener

    def whiten(self, state: LowRankFactors | DenseFactors, values: NDArray) -> NDArray:
        if isinstance(state, DenseFactors):
            return self.dense.whiten(state, values)
        # The quadratic form is the minimum of a penalised sum of squares, which subtracts nothing large.
        errors, effects = self._decompose(state, values)
        return np.concatenate([errors, effects.reshape(len(errors), -1)], axis=1).T

    def solve(self, state: LowRankFactors | DenseFactors, values: NDArray) -> NDArray:
        if isinstance(state, DenseFactors):
            return self.dense.solve(state, values)
        return (self._decompose(state, values)[0] * state.scale).T

    def score(self, state: LowRankFactors | DenseFactors, residuals: NDArray) -> Score:
        if isinstance(state, DenseFactors):
            return self.dense.score(state, residuals)
        return self._score(state, *self._decompose(state, residuals))

    def score_whitened(self, state: LowRankFactors, white: NDArray, columns: NDArray) -> Score:
        """`score` of the residuals ``values @ columns``, from the whitened values, which saves a projection."""
        errors, effects = (columns.T @ part.T for part in (white[: self.size], white[self.size :]))
        return self._score(state, errors, effects.reshape(len(errors), len(state.basis), -1))

    def _score(self, state: LowRankFactors, errors: NDArray, effects: NDArray) -> Score:
        squares = np.einsum("cm,cm->m", errors, errors)
        by_log_variance = 0.5 * (squares - self._share * (1 - _leverage(state)))
        by_loadings = np.einsum("cm,cjm->jm", errors, self._repeat(effects)) - self._share * state.projected
        gradient, parts = self.layout.zeros()
        assert parts.loadings is not None
        parts.rows[:] = self._on_grid(by_log_variance * state.own_share)
        if parts.diagonal is not None:
            parts.diagonal[:] = self._on_grid(by_log_variance * state.scale**2)
        for j, by_loading in enumerate(by_loadings * state.scale):
            parts.loadings[:, j] = self._on_grid(by_loading)
        return Score(float(squares.sum() + np.vdot(effects, effects)), (errors * state.scale).T, gradient)

    def information(self, state: LowRankFactors | DenseFactors, jacobian: Matrix, residual: NDArray) -> NDArray:
        """½ tr(PAₐPAᵦ), where Aₐ = Δₐ + EₐU' + UEₐ' is the whitened change of Σ, and Δₐ is diagonal."""
        if isinstance(state, DenseFactors):
            return self.dense.information(state, jacobian, residual)
        slopes = self.layout.split(as_dense(jacobian).T)
        assert slopes.loadings is not None
        diagonal = slopes.rows.take(self._rows, axis=1) * state.own_share
        if slopes.diagonal is not None:
            diagonal += slopes.diagonal.take(self._rows, axis=1) * state.scale**2
        # Few parameters, if any, change both the errors and the effects.
        of_errors = np.flatnonzero(diagonal.any(axis=1))
        of_effects = np.flatnonzero(slopes.loadings.any(axis=(1, 2)))
        diagonal = diagonal[of_errors]
        change = slopes.loadings[of_effects].mT.take(self._rows, axis=2) * state.scale
        rest, along = self._project(state, change)

        information = np.zeros((jacobian.shape[1],) * 2)
        information[np.ix_(of_errors, of_errors)] = self._error_traces(state, diagonal)
        information[np.ix_(of_effects, of_effects)] += self._effect_traces(state, change, rest, along)
        cross = diagonal * self._share @ np.einsum("ajm,jm->am", rest, state.projected).T
        information[np.ix_(of_errors, of_effects)] += 2 * cross
        return (information + information.T) / 2

    def _error_traces(self, state: LowRankFactors, diagonal: NDArray) -> NDArray:
        """½ tr(PΔₐPΔᵦ)."""
        traces = diagonal * (self._share * (1 - 2 * _leverage(state))) @ diagonal.T
        for column in state.basis:
            inside = self._sum(diagonal[:, None] * (column * state.basis))  # a row of B'ΔB
            traces += _inner(inside * self._subject_share, inside)
        return traces / 2

    def _effect_traces(self, state: LowRankFactors, change: NDArray, rest: NDArray, along: NDArray) -> NDArray:
        """tr(U'PEₐU'PEᵦ) + tr(Eₐ'PEᵦU'PU), from E, PE and B'E."""
        moved = np.einsum("ikq,ajkq->aijq", state.whitener, along)  # U'PE = WB'E
        gram = self._sum(state.projected[:, None] * state.loadings) * self._subject_share
        weighted = np.einsum("ajm,jkm->akm", rest, self._repeat(gram))
        return _inner(moved * self._subject_share, moved.swapaxes(1, 2)) + _inner(weighted, change)

    def _decompose(self, state: LowRankFactors, values: NDArray) -> tuple[NDArray, NDArray]:
        """Values (M, c) as standardised errors (c, M) and standardised effects (c, q, Q)."""
        errors, along = self._project(state, np.multiply(values.T, state.scale, order="C"))
        return errors, np.einsum("jkq,ckq->cjq", state.whitener, along)

    def _project(self, state: LowRankFactors, vectors: NDArray) -> tuple[NDArray, NDArray]:
        """Pv (..., M) and B'v (..., q, Q)."""
        along = [self._sum(vectors * column) for column in state.basis]
        for column, length in zip(state.basis, along, strict=True):
            vectors = vectors - self._repeat(length) * column
        return vectors, np.stack(along, axis=-2)

    def _sum(self, values: NDArray) -> NDArray:
        """(..., M) summed within pseudo-subjects."""
        return np.add.reduceat(values, self.starts[:-1], axis=-1)

    def _repeat(self, values: NDArray) -> NDArray:
        """(..., Q) repeated for each measurement."""
        return values.repeat(self._lengths, axis=-1)

    def _on_grid(self, values: NDArray) -> NDArray:
        """(M,) summed within the grid's rows."""
        return np.bincount(self._rows, values, self.grid.n_rows)


def _leverage(state: LowRankFactors) -> NDArray:
    """The diagonal of BB'."""
    return np.einsum("jm,jm->m", state.basis, state.basis)


def _inner(left: NDArray, right: NDArray) -> NDArray:
    """The inner product of each array along the first axis of one stack with each of the other's."""
    size = prod(left.shape[1:])
    return left.reshape(len(left), size) @ right.reshape(len(right), size).T
