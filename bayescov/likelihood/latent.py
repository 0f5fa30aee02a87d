"""Long banded series with gaps or a nugget, in O(n).

The error-free series x has the banded precision Q = T'D⁻¹T. Given the data, its unknown part has a
banded precision A: Q + I/τ² on the visits attended under a nugget, or Q on the missed visits without
one. Then |Σ| = |D||A| (times τ² per visit), and a score is the complete-data score's expectation.
"""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from bayescov.design.collapse import Collapsed
from bayescov.design.grid import Grid
from bayescov.design.layout import ranges
from bayescov.design.occasions import Patterns
from bayescov.likelihood.innovations import InnovationSolver
from bayescov.likelihood.solver import Factorisation, as_dense


class LatentSolver(InnovationSolver):
    """Fills each pseudo-subject out to its last visit, and integrates out what was not observed."""

    def __init__(self, grid: Grid, patterns: Patterns, collapsed: Collapsed, nugget: bool) -> None:
        owner = collapsed.pattern
        reach, seen = patterns.reach(grid)[owner], patterns.lengths[owner]
        rows = ranges(grid.starts[patterns.series[owner]], reach)
        place = np.repeat(np.cumsum(reach) - reach, seen) + grid.position[patterns.rows_of(owner)]
        values = np.zeros((len(rows), collapsed.values.shape[1]))
        values[place] = collapsed.values
        self.observed = np.bincount(place, minlength=len(rows)).astype(float)
        self.unknown = np.ones(len(rows)) if nugget else 1 - self.observed
        # Each pseudo-subject stands for an equal share of its pattern's subjects.
        self.share = np.repeat(patterns.counts[owner] / np.bincount(owner)[owner], reach)
        super().__init__(grid, values, rows, np.bincount(rows, self.share, grid.n_rows))
        self.nugget, self.band, self.steps = nugget, grid.band, self.later - self.earlier

    def factorise(self, flat: NDArray) -> Factorisation:
        plain = super().factorise(flat)
        phi, precision = plain.parts
        unit = np.zeros((self.band + 1, self.size))  # unit[j, t] = T[t, t − j]
        unit[0], unit[self.steps, self.later] = 1.0, -phi
        banded = np.zeros_like(unit)  # banded[d, i] = A[i + d, i]
        for d in range(self.band + 1):
            for k in range(self.band + 1 - d):
                banded[d, : self.size - d - k] += (unit[k] * unit[k + d] * precision)[d + k :]
            banded[d, : self.size - d] *= self.unknown[d:] * self.unknown[: self.size - d]
        error = flat[-self.grid.n_rows :][self.rows] if self.nugget else np.ones(self.size)
        banded[0] += self.observed / error
        root, failed = lapack.dpbtrf(banded, lower=1)
        if failed:
            raise np.linalg.LinAlgError("Σ is not positive definite")
        log_determinant = plain.log_determinant + self.share @ (2 * np.log(root[0]) + self.observed * np.log(error))
        log_variances = np.log(1 / precision + error) if self.nugget else plain.log_variances
        return Factorisation(log_determinant, log_variances, (phi, precision, unit, root, error))

    def _correction(self, state: Factorisation, residual: NDArray) -> NDArray:
        """r − E[x | r] = A⁻¹Qr for (M, c) residuals, found directly so that a small τ costs no digits."""
        phi, precision, _, root, _ = state.parts
        regression = self.regression(phi)
        weighted = (residual - regression @ residual) * precision[:, None]
        return lapack.dpbtrs(root, (weighted - regression.T @ weighted) * self.unknown[:, None], lower=1)[0]

    def _whiten(self, state: Factorisation, values: NDArray) -> NDArray:
        phi, precision, _, _, error = state.parts
        correction = self._correction(state, values)
        smooth = values - correction
        innovations = (smooth - self.regression(phi) @ smooth) * np.sqrt(precision)[:, None]
        if not self.nugget:
            return innovations
        return np.concatenate([innovations, correction * (self.observed / np.sqrt(error))[:, None]])

    def whiten(self, state: Factorisation) -> NDArray:
        return self._whiten(state, self.values)

    def score(self, state: Factorisation, columns: NDArray) -> tuple[float, NDArray, NDArray]:
        _, precision, unit, root, error = state.parts
        residual = self.values @ columns
        correction = self._correction(state, residual.reshape(self.size, -1))
        products, squares, solved = self.moments(state, residual - correction.reshape(residual.shape))
        errors = (correction**2).sum(axis=1) * self.observed / error

        spread = banded_inverse(root) * self.unknown * self.share  # spread[d, i] = Cov(xᵢ₊ₐ, xᵢ | data)
        cross = np.zeros_like(unit)  # cross[j, t] = Cov(εₜ, xₜ₋ⱼ | data) / σ²ₜ
        for j, k in product(range(self.band + 1), repeat=2):
            far = max(j, k)
            cross[j, far:] += unit[k, far:] * spread[abs(j - k), : self.size - far]
        cross *= precision
        gradient = self.gradient(products + cross[self.steps, self.later], squares + (unit * cross).sum(axis=0))
        if self.nugget:
            by_error = 0.5 * (errors + self.observed * (spread[0] / error - self.share)) / error
            gradient = np.concatenate([gradient, np.bincount(self.rows, by_error, self.grid.n_rows)])
        return squares.sum() + errors.sum(), self.values.T @ solved, gradient

    def keeps_sparse(self, jacobian: Any) -> bool:
        return False

    def information(self, state: Factorisation, jacobian: Any, column: NDArray) -> NDArray:
        # The average information ½ (∂Σ α)'Σ⁻¹(∂Σ α), with α = Σ⁻¹r, needs only banded solves.
        _, precision, unit, _, _ = state.parts
        residual = self.values @ column
        smooth = residual - self._correction(state, residual[:, None])[:, 0]
        weighted = (smooth - self.regression(state.parts[0]) @ smooth) * precision
        jacobian, n_pairs = as_dense(jacobian), self.grid.n_pairs
        backward = np.zeros((self.size, jacobian.shape[1]))
        np.add.at(backward, self.earlier, jacobian[self.pairs] * weighted[self.later, None])
        upper = unit[::-1]  # T' in LAPACK's band storage
        change = lapack.dtbtrs(upper, backward, uplo="U")[0] + jacobian[n_pairs + self.rows] * weighted[:, None]
        change = change / precision[:, None] + self.regressors(smooth, jacobian)
        change = lapack.dtbtrs(upper, change, uplo="U", trans="T")[0]
        if self.nugget:
            alpha = self.moments(state, smooth)[2]
            change += jacobian[n_pairs + self.grid.n_rows + self.rows] * alpha[:, None]
        white = self._whiten(state, change * self.observed[:, None])
        return 0.5 * white.T @ white


def banded_inverse(root: NDArray) -> NDArray:
    """The band of A⁻¹ from the Cholesky factor of A, both stored as [d, i] for entry (i + d, i).

    Takahashi's recursion S[i + d, i] = δ/C²ᵢᵢ − Σⱼ (Cᵢ₊ⱼ,ᵢ/Cᵢᵢ) S[i + d, i + j] is linear in S, so it is
    solved as one banded triangular system in place of a Python loop over i.
    """
    width, size = root.shape
    reach = max((width - 1) ** 2, 1)
    system = np.zeros((reach + 1, (size + width) * width))
    for d, j in product(range(width), range(1, width)):
        offset = min(j, d) * width + abs(j - d) - d
        system[reach - offset, d + offset :: width][:size] += root[j] / root[0]
    right = np.zeros((size, width))
    right[:, 0] = root[0] ** -2
    solution = lapack.dtbtrs(system[:, : size * width], right.reshape(-1, 1), uplo="U", diag="U")[0]
    return solution.reshape(size, width).T
