"""Series without gaps, straight from T and D: an innovation is a residual less its regression on the past."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bayescov.design.layout import Layout, ranges
from bayescov.likelihood.solver import DENSE_OCCASIONS, Factorisation, Solver, as_dense

CHUNK_VALUES = 4_000_000


class InnovationSolver(Solver):
    """Costs one operation per pair in the band, and forms no matrix per subject.

    Parameters
    ----------
    values : (M, p + 1)
        Pseudo-subjects end to end, each from its series' first row.
    rows : (M,)
        Their grid rows.
    attendance : (R,)
        The true number of subjects at each grid row.
    """

    def __init__(self, grid: Layout, values: NDArray, rows: NDArray, attendance: NDArray) -> None:
        self.grid, self.values, self.rows, self.attendance = grid, values, rows, attendance
        counts = grid.predecessors[rows]
        self.size = len(rows)
        self.pointers = np.r_[0, np.cumsum(counts)]
        self.later = np.repeat(np.arange(self.size), counts)
        self.earlier = ranges(np.arange(self.size) - counts, counts)
        self.pairs = ranges(grid.pair_starts[rows], counts)

    def factorise(self, flat: NDArray) -> Factorisation:
        log_variances = flat[self.grid.n_pairs : self.grid.n_pairs + self.grid.n_rows]
        parts = flat.take(self.pairs), np.exp(-log_variances).take(self.rows)
        return Factorisation(self.attendance.dot(log_variances), log_variances, parts)

    def regression(self, entries: NDArray) -> Any:
        """The sparse (M, M) matrix with one entry per pair; for φ it is I − T."""
        return sparse.csr_array((entries, self.earlier, self.pointers), (self.size, self.size))

    def whiten(self, state: Factorisation) -> NDArray:
        phi, precision = state.parts[:2]
        return (self.values - self.regression(phi) @ self.values) * np.sqrt(precision)[:, None]

    def score(self, state: Factorisation, columns: NDArray) -> tuple[float, NDArray, NDArray]:
        products, squares, solved = self.moments(state, self.values.dot(columns))
        return squares.sum(), self.values.T.dot(solved), self.gradient(products, squares)

    def moments(self, state: Factorisation, residual: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """εₜrⱼ/σ²ₜ per pair and ε²ₜ/σ²ₜ per row, summed over any columns, and T'D⁻¹Tr."""
        phi, precision = state.parts[:2]
        if residual.ndim == 1:  # the sampler's path, where building a sparse matrix would take most of the time
            before = residual.take(self.earlier)
            innovation = residual - np.bincount(self.later, phi * before, self.size)
            weighted = innovation * precision
            after = weighted.take(self.later)
            return after * before, weighted * innovation, weighted - np.bincount(self.earlier, phi * after, self.size)
        regression = self.regression(phi)
        innovation = residual - regression @ residual
        weighted = innovation * precision[:, None]
        products = np.empty(len(self.later))
        step = max(CHUNK_VALUES // residual.shape[1], 1)
        for first in range(0, len(products), step):
            part = slice(first, first + step)
            products[part] = np.einsum("ec,ec->e", weighted[self.later[part]], residual[self.earlier[part]])
        return products, np.einsum("mc,mc->m", weighted, innovation), weighted - regression.T @ weighted

    def gradient(self, products: NDArray, squares: NDArray) -> NDArray:
        """The scores of φ and of log σ², from `moments`."""
        by_phi = np.bincount(self.pairs, products, self.grid.n_pairs)
        return np.concatenate([by_phi, 0.5 * (np.bincount(self.rows, squares, self.grid.n_rows) - self.attendance)])

    def regressors(self, residual: NDArray, jacobian: Any) -> Any:
        """uₜ = Σⱼ rⱼ ∂φₜⱼ/∂u, of shape (M, K)."""
        shape = (self.size, jacobian.shape[0])
        return sparse.csr_array((residual[self.earlier], self.pairs, self.pointers), shape) @ jacobian

    def information(self, state: Factorisation, jacobian: Any, column: NDArray) -> NDArray:
        # Σ uₜuₜ'/σ²ₜ at the residuals in hand stands for its expectation, which would need Σ itself.
        by_phi = self.regressors(self.values @ column, jacobian) * np.sqrt(state.parts[1])[:, None]
        by_variance = jacobian[self.grid.n_pairs :] * np.sqrt(self.attendance / 2)[:, None]
        information = by_phi.T @ by_phi + by_variance.T @ by_variance
        return information if self.keeps_sparse(jacobian) else as_dense(information)

    def keeps_sparse(self, jacobian: Any) -> bool:
        return sparse.issparse(jacobian) and self.grid.longest > DENSE_OCCASIONS

    def gram_slopes(self, state: Factorisation, jacobian: Any) -> NDArray:
        """∂G/∂u, of shape (K, p + 1, p + 1)."""
        phi, precision = state.parts
        innovations = self.values - self.regression(phi) @ self.values
        # Each matrix has a row per measurement, and a column per pair value or row value.
        shape, place = (self.size, jacobian.shape[0]), self.grid.n_pairs + self.rows
        halves = []
        for values, innovation in zip(self.values.T, innovations.T, strict=True):
            change = sparse.csr_array((values[self.earlier], self.pairs, self.pointers), shape)
            change += sparse.csr_array((innovation / 2, place, np.arange(self.size + 1)), shape)
            halves.append(jacobian.T @ (change.T @ (innovations * precision[:, None])))
        half = np.stack(halves, axis=1)
        return -half - half.mT
