"""Long banded series with gaps or a nugget, in O(n).

The error-free series x has the banded precision Q = T'D⁻¹T. Given the data, its unknown part has a
banded precision A: Q + I/τ² on the visits attended under a nugget, or Q on the missed visits without
one. Then |Σ| = |D||A| (times τ² per visit), and a score is the complete-data score's expectation.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from bayescov.design.layout import Layout, ranges
from bayescov.design.occasions import Patterns
from bayescov.likelihood.solvers.base import Factorisation, Matrix, Score, Solver, as_dense
from bayescov.likelihood.solvers.innovations import Innovations, InnovationSolver
from bayescov.structures.flat import FlatLayout
from bayescov.structures.forms import Factors


@dataclass(eq=False)
class BandedFactors(Factorisation):
    """The factors of x, the bands of T and of A's Cholesky factor, and each visit's τ² (one without a diagonal)."""

    complete: Innovations
    unit: NDArray
    root: NDArray
    error: NDArray


class BandedSolver(Solver[BandedFactors]):
    """Fills each pseudo-subject out to its last visit, and integrates out what was not observed.

    Attributes
    ----------
    complete
        The solver of the filled series x.
    place : (M,)
        Where each measurement lies in x.
    """

    def __init__(
        self, form: type[Factors], grid: Layout, patterns: Patterns, owner: NDArray, layout: FlatLayout
    ) -> None:
        super().__init__(form, grid, patterns, owner, layout)
        reach = grid.position[patterns.rows[patterns.starts[1:] - 1]] + 1
        filled = replace(patterns, lengths=reach, rows=ranges(grid.starts[patterns.series], reach))
        self.complete = InnovationSolver(form, grid, filled, owner, replace(layout, has_diagonal=False))
        self.place = np.repeat(self.complete.starts[:-1], patterns.lengths[owner])
        self.place += grid.position[patterns.rows_of(owner)]
        self.observed = np.bincount(self.place, minlength=self.complete.size).astype(float)
        self.unknown = np.ones(self.complete.size) if layout.has_diagonal else 1 - self.observed
        self.share = np.repeat(self.shares, reach[owner])
        self.steps = self.complete.later - self.complete.earlier

    def factorise(self, flat: NDArray) -> BandedFactors:
        plain = self.complete.factorise(flat)
        size = self.complete.size
        unit = self.complete.bands(plain)
        banded = np.zeros_like(unit)  # banded[d, i] = A[i + d, i]
        for d in range(len(unit)):
            for k in range(len(unit) - d):
                banded[d, : size - d - k] += (unit[k] * unit[k + d] * plain.precision)[d + k :]
            banded[d, : size - d] *= self.unknown[d:] * self.unknown[: size - d]
        diagonal = self.layout.split(flat).diagonal
        error = np.ones(size) if diagonal is None else diagonal[self.complete.rows]
        banded[0] += self.observed / error
        root, failed = lapack.dpbtrf(banded, lower=1)
        if failed:
            raise np.linalg.LinAlgError("Σ is not positive definite")
        log_determinant = plain.log_determinant + self.share @ (2 * np.log(root[0]) + self.observed * np.log(error))
        log_variances = plain.log_variances if diagonal is None else np.log(1 / plain.precision + error)
        return BandedFactors(log_determinant, log_variances, plain, unit, root, error)

    def log_determinants(self, state: BandedFactors) -> NDArray:
        unknown = 2 * np.log(state.root[0]) + self.observed * np.log(state.error)
        return self.complete.log_determinants(state.complete) + np.add.reduceat(unknown, self.complete.starts[:-1])

    def _fill(self, values: NDArray) -> NDArray:
        """Values in their places in x, with zeros at missed visits."""
        filled = np.zeros((self.complete.size, values.shape[1]))
        filled[self.place] = values
        return filled

    def _smooth(self, state: BandedFactors, values: NDArray) -> tuple[NDArray, NDArray]:
        """E[x | r], and r − E[x | r] = A⁻¹Qr, which is found directly so that a small τ costs no digits."""
        filled = self._fill(values)
        right = self.complete.solve(state.complete, filled) * self.unknown[:, None]
        correction = banded_solve(state.root, right)
        return filled - correction, correction

    def whiten(self, state: BandedFactors, values: NDArray) -> NDArray:
        smooth, correction = self._smooth(state, values)
        innovations = self.complete.whiten(state.complete, smooth)
        if not self.layout.has_diagonal:
            return innovations
        return np.concatenate([innovations, correction * (self.observed / np.sqrt(state.error))[:, None]])

    def solve(self, state: BandedFactors, values: NDArray) -> NDArray:
        return self.complete.solve(state.complete, self._smooth(state, values)[0])[self.place]

    def score(self, state: BandedFactors, residuals: NDArray) -> Score:
        complete, unit, error = self.complete, state.unit, state.error
        smooth, correction = self._smooth(state, residuals)
        products, squares, solved = complete.moments(state.complete, smooth)
        errors = (correction**2).sum(axis=1) * self.observed / error

        spread = banded_inverse(state.root) * self.unknown * self.share  # spread[d, i] = Cov(xᵢ₊ₐ, xᵢ | data)
        cross = np.zeros_like(unit)  # cross[j, t] = Cov(εₜ, xₜ₋ⱼ | data) / σ²ₜ
        for j, k in product(range(len(unit)), repeat=2):
            far = max(j, k)
            cross[j, far:] += unit[k, far:] * spread[abs(j - k), : complete.size - far]
        cross *= state.complete.precision
        products += cross[self.steps, complete.later]
        gradient = complete.gradient(products, squares + (unit * cross).sum(axis=0))
        if self.layout.has_diagonal:
            by_error = 0.5 * (errors + self.observed * (spread[0] / error - self.share)) / error
            gradient = np.concatenate([gradient, np.bincount(complete.rows, by_error, self.grid.n_rows)])
        return Score(squares.sum() + errors.sum(), solved[self.place], gradient)

    def apply_changes(self, state: BandedFactors, jacobian: Matrix, values: NDArray) -> NDArray:
        changes = self.complete.apply_changes(state.complete, jacobian, self._fill(values))[:, self.place]
        diagonal = self.layout.split(as_dense(jacobian).T).diagonal
        if diagonal is not None:
            changes += diagonal[:, self.complete.rows[self.place], None] * values
        return changes


def banded_solve(root: NDArray, right: NDArray) -> NDArray:
    """(LL')⁻¹ times some columns, for L in LAPACK's lower banded form."""
    if len(root) != 2:
        return lapack.dpbtrs(root, right, lower=1)[0]
    # The tridiagonal routine is several times quicker.
    return lapack.dpttrs(root[0] ** 2, (root[1] / root[0])[:-1], right)[0]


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
