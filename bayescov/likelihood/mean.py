"""The normal likelihood of a nonlinear mean. Its working model is the Gauss-Newton linearisation."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from bayescov.design.collapse import Collapsed
from bayescov.design.curve import CurveMean
from bayescov.design.least_squares import LeastSquares
from bayescov.design.occasions import Patterns
from bayescov.likelihood.joint import Likelihood, Working
from bayescov.likelihood.solvers.base import Factorisation, Solver
from bayescov.structures.bound import BoundStructure

MAX_ITERATIONS = 200
# The fall in the quadratic form that a further step promises, as a share of that form.
TOLERANCE = 1e-18


class NonlinearLikelihood(Likelihood):
    """Subjects stay whole, in the order of ``centred.rows``."""

    def __init__(
        self, bound: BoundStructure, patterns: Patterns, centred: Collapsed, ols: LeastSquares, mean: CurveMean
    ) -> None:
        super().__init__(bound, patterns, centred, ols)
        bound.declared.refuse_many_parameters()
        self.sparse = False
        self.curve = mean.curve
        self.inputs = mean.inputs[centred.rows]
        self.response = mean.response[centred.rows]

    @property
    def is_quadratic(self) -> bool:
        return False

    def working(self, solver: Solver, state: Factorisation, flat: NDArray, beta: NDArray | None) -> Working:
        return Working(self.linearised(self._best(solver, state) if beta is None else beta))

    def linearised(self, beta: NDArray) -> NDArray:
        """Centred values (M, p + 1) of the model that is linear about β. Raises LinAlgError where it is undefined."""
        mean, jacobian = self.curve.linearise(beta, self.inputs)
        values = np.column_stack(
            [jacobian @ self.ols.inverse, self.response - mean + jacobian @ (beta - self.ols.coefficients)]
        )
        if not np.isfinite(values).all():
            raise np.linalg.LinAlgError("the mean is undefined")
        return values

    def _best(self, solver: Solver, state: Factorisation) -> NDArray:
        """Generalised least squares, by Gauss-Newton steps from the ordinary fit, halved until they gain."""

        def quadratic(at: NDArray) -> float:
            residual = self.response - self.curve.means(at[None], self.inputs)[0]
            return (
                float(np.sum(solver.whiten(state, residual[:, None]) ** 2)) if np.isfinite(residual).all() else np.inf
            )

        beta = self.ols.coefficients
        for _ in range(MAX_ITERATIONS):
            white = solver.whiten(state, self.linearised(beta))
            design, residual = white[:, :-1], white @ self.column(beta)
            move = np.linalg.solve(design.T @ design, design.T @ residual)
            step, current, promised = self.ols.inverse @ move, residual @ residual, np.sum((design @ move) ** 2)
            if promised <= TOLERANCE * current:
                return beta
            length = 1.0
            # A gain near rounding error cannot be confirmed, and so short a step needs no check.
            while promised > 1e-12 * current and not quadratic(beta + length * step) < current and length > 1e-8:
                length /= 2
            beta = beta + length * step
        raise np.linalg.LinAlgError("the mean has no best fit at this Σ")
