"""A short cut for samplers: with φ linear in θ, an innovation is bilinear in θ and the residual's column."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from bayescov.likelihood.innovations import InnovationSolver
from bayescov.likelihood.solver import Matrix

MAX_VALUES = 20_000_000


class BilinearDeviance:
    """ε = Vc − Σₖ θₖUₖc, where Uₖ sums each row's predecessors with weights ∂φ/∂θₖ. No pair is visited again.

    Parameters
    ----------
    jacobian : (Z, K)
        The matrix that takes θ to the flat factors.
    """

    def __init__(self, solver: InnovationSolver, jacobian: NDArray) -> None:
        by_pair, by_row = np.split(jacobian, [solver.grid.n_pairs])
        self.dependence = np.flatnonzero(by_pair.any(axis=0))
        sums = [-(solver.regression(by_pair[solver.pairs, k]) @ vars(solver)["values"]) for k in self.dependence]
        self.stack = np.ascontiguousarray(np.concatenate([vars(solver)["values"], *sums], axis=1).T)
        self.log_precision = np.ascontiguousarray(-by_row[solver.rows].T)
        self.log_determinant = solver.attendance @ by_row

    @staticmethod
    def pays(solver: InnovationSolver, jacobian: Matrix) -> bool:
        """Whether its arrays are about as small as those that the solver would go through."""
        if not isinstance(jacobian, np.ndarray):
            return False
        terms = int(jacobian[: solver.grid.n_pairs].any(axis=0).sum())
        size = (terms + 1) * vars(solver)["values"].size + solver.size * jacobian.shape[1]
        return size <= min(2 * (jacobian.size + 8 * len(solver.pairs)), MAX_VALUES)

    def __call__(self, theta: NDArray, column: NDArray) -> tuple[float, NDArray, NDArray]:
        """log|Σ| + c'Gc, Gc, and the gradient by θ of minus half the first."""
        weights = np.empty(len(self.dependence) + 1)
        weights[0], weights[1:] = 1.0, theta.take(self.dependence)
        innovation = (weights[:, None] * column).ravel().dot(self.stack)
        weighted = innovation * np.exp(theta.dot(self.log_precision))
        products = self.stack.dot(weighted).reshape(len(weights), -1)
        gradient = -0.5 * (self.log_precision.dot(weighted * innovation) + self.log_determinant)
        gradient[self.dependence] -= products[1:].dot(column)
        return self.log_determinant.dot(theta) + weighted.dot(innovation), weights.dot(products), gradient
