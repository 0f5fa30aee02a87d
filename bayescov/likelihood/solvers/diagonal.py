"""Uncorrelated errors, for the solvers that add random effects to them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bayescov.design.layout import Layout
from bayescov.design.occasions import Patterns
from bayescov.likelihood.solvers.base import Factorisation, Matrix, Score, Solver, as_dense
from bayescov.structures.flat import FlatLayout
from bayescov.structures.forms import Factors, Regression


@dataclass(eq=False)
class Variances(Factorisation):
    """For each measurement, 1/variance, and the part of that variance which is the structure's and not added."""

    precision: NDArray
    own: NDArray


class DiagonalSolver(Solver[Variances]):
    """Costs one operation per measurement."""

    has_expected_information = True

    def __init__(
        self, form: type[Factors], grid: Layout, patterns: Patterns, owner: NDArray, layout: FlatLayout
    ) -> None:
        if form is not Regression or grid.n_pairs or layout.n_loadings:
            raise ValueError("A diagonal Σ has no pairs and no loadings. Use DenseSolver.")
        super().__init__(form, grid, patterns, owner, layout)
        self._rows = patterns.rows_of(owner)
        self._share = np.repeat(self.shares, patterns.lengths[owner])

    def factorise(self, flat: NDArray) -> Variances:
        parts = self.layout.split(flat)
        own = np.exp(parts.rows)
        total = own if parts.diagonal is None else own + parts.diagonal
        log_variances = np.log(total).take(self._rows)
        precision = (1 / total).take(self._rows)
        return Variances(self._share.dot(log_variances), log_variances, precision, own.take(self._rows))

    def log_determinants(self, state: Variances) -> NDArray:
        return np.add.reduceat(state.log_variances, self.starts[:-1])

    def whiten(self, state: Variances, values: NDArray) -> NDArray:
        return values * np.sqrt(state.precision)[:, None]

    def solve(self, state: Variances, values: NDArray) -> NDArray:
        return values * state.precision[:, None]

    def score(self, state: Variances, residuals: NDArray) -> Score:
        solved = self.solve(state, residuals)
        squares = np.einsum("mc,mc->m", solved, solved)
        gradient = self._pull_back(state, 0.5 * (squares - self._share * state.precision))
        return Score(float(np.sum(squares / state.precision)), solved, gradient)

    def apply_changes(self, state: Variances, jacobian: Matrix, values: NDArray) -> NDArray:
        return (self._changes(state, jacobian)[:, None] * values.T).mT

    def information(self, state: Variances, jacobian: Matrix, residual: NDArray) -> NDArray:
        relative = self._changes(state, jacobian) * state.precision
        return 0.5 * (relative * self._share) @ relative.T

    def inverse_parts(self, state: Variances) -> tuple[NDArray, NDArray]:
        """d (M,) and F' (q, M), such that each subject's Σ⁻¹ is diag(d) − FF'. Here q is zero."""
        return state.precision, np.empty((0, self.size))

    def trace_gradient(self, state: Variances, diagonal: NDArray, product: NDArray) -> NDArray:
        """The gradient by z of −½ tr(Σ⁻¹K) for a fixed K, from K's diagonal (M,) and each subject's (KF)' (q, M)."""
        return self._pull_back(state, 0.5 * diagonal * state.precision**2)

    def _pull_back(self, state: Variances, by_variance: NDArray) -> NDArray:
        """A gradient by z, from that by each measurement's variance."""
        parts = [by_variance * state.own, by_variance] if self.layout.has_diagonal else [by_variance * state.own]
        return np.concatenate([np.bincount(self._rows, part, self.grid.n_rows) for part in parts])

    def _changes(self, state: Variances, jacobian: Matrix) -> NDArray:
        """The variances' derivatives, (K, M)."""
        slopes = self.layout.split(as_dense(jacobian).T)
        changes = slopes.rows.take(self._rows, axis=1) * state.own
        return changes if slopes.diagonal is None else changes + slopes.diagonal.take(self._rows, axis=1)
