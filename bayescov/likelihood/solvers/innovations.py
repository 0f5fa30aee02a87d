"""Series without gaps, straight from T and D: an innovation is a residual less its regression on the past."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack

from bayescov.base.chunks import chunks
from bayescov.design.layout import Layout, ranges
from bayescov.design.occasions import Patterns
from bayescov.likelihood.solvers.base import DENSE_OCCASIONS, Factorisation, Matrix, Score, Solver, as_dense
from bayescov.structures.flat import FlatLayout
from bayescov.structures.forms import Factors, Regression


@dataclass(eq=False)
class Innovations(Factorisation):
    """φ for each pair of measurements, and 1/σ² for each measurement."""

    phi: NDArray
    precision: NDArray


class InnovationSolver(Solver[Innovations]):
    """Costs one operation per pair in the band, and forms no matrix per subject.

    Attributes
    ----------
    rows : (M,)
        Each measurement's grid row.
    attendance : (R,)
        The true number of subjects at each grid row.
    """

    def __init__(
        self, form: type[Factors], grid: Layout, patterns: Patterns, owner: NDArray, layout: FlatLayout
    ) -> None:
        if form is not Regression or layout.additive:
            raise ValueError("Innovations need Σ as a Regression with nothing added. Use DenseSolver.")
        super().__init__(form, grid, patterns, owner, layout)
        self.rows = patterns.rows_of(owner)
        self.attendance = patterns.attendance(grid.n_rows)
        counts = grid.predecessors[self.rows]
        self.pointers = np.r_[0, np.cumsum(counts)]
        self.later = np.repeat(np.arange(self.size), counts)
        self.earlier = ranges(np.arange(self.size) - counts, counts)
        self.pairs = ranges(grid.pair_starts[self.rows], counts)

    def factorise(self, flat: NDArray) -> Innovations:
        log_variances = flat[self.grid.n_pairs : self.grid.n_pairs + self.grid.n_rows]
        precision = np.exp(-log_variances).take(self.rows)
        return Innovations(self.attendance.dot(log_variances), log_variances, flat.take(self.pairs), precision)

    def log_determinants(self, state: Innovations) -> NDArray:
        return np.add.reduceat(state.log_variances.take(self.rows), self.starts[:-1])

    def regression(self, entries: NDArray) -> sparse.csr_array:
        """The sparse (M, M) matrix with one entry per pair; for φ it is I − T."""
        return sparse.csr_array((entries, self.earlier, self.pointers), (self.size, self.size))

    def whiten(self, state: Innovations, values: NDArray) -> NDArray:
        return (values - self.regression(state.phi) @ values) * np.sqrt(state.precision)[:, None]

    def solve(self, state: Innovations, values: NDArray) -> NDArray:
        regression = self.regression(state.phi)
        weighted = (values - regression @ values) * state.precision[:, None]
        return weighted - regression.T @ weighted

    def score(self, state: Innovations, residuals: NDArray) -> Score:
        products, squares, solved = self.moments(state, residuals)
        return Score(squares.sum(), solved, self.gradient(products, squares))

    def moments(self, state: Innovations, residuals: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """εₜrⱼ/σ²ₜ per pair and ε²ₜ/σ²ₜ per row, summed over the columns, and T'D⁻¹Tr."""
        if residuals.shape[1] == 1:  # building a sparse matrix would take most of the time
            before = residuals.take(self.earlier)
            innovation = residuals[:, 0] - np.bincount(self.later, state.phi * before, self.size)
            weighted = innovation * state.precision
            after = weighted.take(self.later)
            solved = weighted - np.bincount(self.earlier, state.phi * after, self.size)
            return after * before, weighted * innovation, solved[:, None]
        regression = self.regression(state.phi)
        innovation = residuals - regression @ residuals
        weighted = innovation * state.precision[:, None]
        products = np.empty(len(self.later))
        for part in chunks(len(products), residuals.shape[1]):
            products[part] = np.einsum("ec,ec->e", weighted[self.later[part]], residuals[self.earlier[part]])
        return products, np.einsum("mc,mc->m", weighted, innovation), weighted - regression.T @ weighted

    def conditionals(self, flats: NDArray, residuals: NDArray, given_others: bool) -> tuple[NDArray, NDArray]:
        """For D values of z and residuals (D, M): each residual less its conditional mean, and that error's precision.

        The condition is the subject's earlier measurements or, with ``given_others``, all their others.
        """
        by_later, by_earlier = (
            sparse.csr_array((np.ones(len(end)), end, np.arange(len(end) + 1)), (len(end), self.size))
            for end in (self.later, self.earlier)
        )
        phi = flats[:, self.pairs]
        precision = np.exp(-flats[:, self.grid.n_pairs + self.rows])
        innovation = residuals - (phi * residuals[:, self.earlier]) @ by_later
        if not given_others:
            return innovation, precision
        weighted = innovation * precision
        diagonal = precision + (phi**2 * precision[:, self.later]) @ by_earlier  # of Σ⁻¹ = T'D⁻¹T
        return (weighted - (phi * weighted[:, self.later]) @ by_earlier) / diagonal, diagonal

    def gradient(self, products: NDArray, squares: NDArray) -> NDArray:
        """The scores of φ and of log σ², from `moments`."""
        by_phi = np.bincount(self.pairs, products, self.grid.n_pairs)
        return np.concatenate([by_phi, 0.5 * (np.bincount(self.rows, squares, self.grid.n_rows) - self.attendance)])

    def regressors(self, residual: NDArray, jacobian: Matrix) -> Matrix:
        """uₜ = Σⱼ rⱼ ∂φₜⱼ/∂u, of shape (M, K)."""
        shape = (self.size, jacobian.shape[0])
        return sparse.csr_array((residual[self.earlier, 0], self.pairs, self.pointers), shape) @ jacobian

    def bands(self, state: Innovations) -> NDArray:
        """(band + 1, M), with T[t, t − j] at [j, t]."""
        unit = np.zeros((self.grid.band + 1, self.size))
        unit[0] = 1.0
        unit[self.later - self.earlier, self.later] = -state.phi
        return unit

    def apply_changes(self, state: Innovations, jacobian: Matrix, values: NDArray) -> NDArray:
        # With w = T⁻ᵀv and Φ = I − T, a change of Σ = T⁻¹DT⁻ᵀ gives T⁻¹(ΦₐΣv + Dₐw + DT⁻ᵀΦₐ'w).
        changes = np.empty((jacobian.shape[1], *values.shape))
        if not changes.size:
            return changes
        upper = np.asfortranarray(self.bands(state)[::-1])  # T' in LAPACK's band storage
        variance = 1 / state.precision[:, None]
        jacobian = as_dense(jacobian)
        by_variance = jacobian[self.grid.n_pairs + self.rows]
        weighted = lapack.dtbtrs(upper, values, uplo="U", diag="U")[0]
        applied = lapack.dtbtrs(upper, weighted * variance, uplo="U", trans="T", diag="U")[0]
        for c in range(values.shape[1]):
            by_pair = sparse.csr_array(
                (weighted[self.later, c], (self.earlier, self.pairs)), (self.size, len(jacobian))
            )
            change = lapack.dtbtrs(upper, by_pair @ jacobian, uplo="U", diag="U")[0]
            change = (change + by_variance * weighted[:, c, None]) * variance
            change += self.regressors(applied[:, c, None], jacobian)
            changes[..., c] = lapack.dtbtrs(upper, change, uplo="U", trans="T", diag="U")[0].T
        return changes

    def information(self, state: Innovations, jacobian: Matrix, residual: NDArray) -> Matrix:
        # Σ uₜuₜ'/σ²ₜ at the residuals in hand stands for its expectation, which would need Σ itself.
        by_phi = self.regressors(residual, jacobian) * np.sqrt(state.precision)[:, None]
        by_variance = jacobian[self.grid.n_pairs :] * np.sqrt(self.attendance / 2)[:, None]
        information = by_phi.T @ by_phi + by_variance.T @ by_variance
        return information if self.keeps_sparse(jacobian) else as_dense(information)

    def keeps_sparse(self, jacobian: Matrix) -> bool:
        return sparse.issparse(jacobian) and self.grid.longest > DENSE_OCCASIONS

    def gram_slopes(self, state: Innovations, jacobian: Matrix, values: NDArray) -> NDArray:
        innovations = values - self.regression(state.phi) @ values
        # Each matrix has a row per measurement, and a column per pair value or row value.
        shape = (self.size, jacobian.shape[0])
        place = self.grid.n_pairs + self.rows
        halves = []
        for column, innovation in zip(values.T, innovations.T, strict=True):
            change = sparse.csr_array((column[self.earlier], self.pairs, self.pointers), shape)
            change += sparse.csr_array((innovation / 2, place, np.arange(self.size + 1)), shape)
            halves.append(jacobian.T @ (change.T @ (innovations * state.precision[:, None])))
        half = np.stack(halves, axis=1)
        return -half - half.mT
