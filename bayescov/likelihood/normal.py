"""The log likelihood: joint in β and θ, or with β profiled or integrated out."""

from __future__ import annotations

from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from bayescov.design.collapse import Collapsed
from bayescov.design.least_squares import LeastSquares
from bayescov.design.occasions import Patterns
from bayescov.design.shared_effects import SharedEffects
from bayescov.likelihood.clusters import ClusterSolver
from bayescov.likelihood.dense import DenseSolver
from bayescov.likelihood.innovations import InnovationSolver
from bayescov.likelihood.latent import LatentSolver
from bayescov.likelihood.solver import DENSE_ENTRIES, DENSE_OCCASIONS, Matrix, Solver
from bayescov.structures.bound import BoundStructure
from bayescov.structures.forms import Regression

LOG_2PI = float(np.log(2 * np.pi))
# Up to this many occasions, batched dense algebra beats the banded kind.
SHORT_SERIES = 32
NARROW_BAND = 12

S = TypeVar("S", bound=Solver)


class Likelihood:
    """The likelihood of collapsed data that `LeastSquares.centre` has centred.

    Attributes
    ----------
    sparse
        Whether information matrices are sparse, which lifts the limit on the number of parameters.
    """

    def __init__(
        self,
        bound: BoundStructure,
        patterns: Patterns,
        centred: Collapsed,
        ols: LeastSquares,
        shared: SharedEffects | None = None,
    ) -> None:
        self.bound, self.patterns, self.centred, self.ols = bound, patterns, centred, ols
        self.n_measurements = int(patterns.counts @ patterns.lengths)
        self.n_coefficients = len(ols.coefficients)
        self.layout = bound.layout
        self.solver: Solver
        if shared is None:
            self.solver = self._build(self._choose_solver())
        else:
            self.solver = ClusterSolver(self._build(DenseSolver), shared, centred)
        self.sparse = bound.linear and self.solver.keeps_sparse(bound.linearise(bound.declared.start)[1])
        if not self.sparse:
            bound.declared.refuse_many_parameters()

    @property
    def is_quadratic(self) -> bool:
        """Whether −2ℓ is a constant plus log|Σ| + r'Σ⁻¹r, with r linear in β and Σ block diagonal by subject."""
        return self.centred.shared is None

    def _choose_solver(self) -> type[Solver]:
        grid, patterns = self.bound.grid, self.patterns
        if self.bound.form is Regression and not self.layout.n_loadings:
            gaps = grid.band > 0 and np.any(patterns.reach(grid) > patterns.lengths)
            if not (gaps or self.layout.additive or (grid.schedule.shared and grid.band > SHORT_SERIES)):
                return InnovationSolver
            if grid.longest > SHORT_SERIES and grid.band <= NARROW_BAND:
                return LatentSolver
        return DenseSolver

    def _build(self, kind: type[S]) -> S:
        return kind(self.bound.form, self.bound.grid, self.patterns, self.centred.pattern, self.layout)

    @cached_property
    def dense(self) -> DenseSolver | ClusterSolver | None:
        """A dense solver, or None where the series are too long for one."""
        if isinstance(self.solver, DenseSolver | ClusterSolver):
            return self.solver
        sizes = self.bound.grid.lengths[self.patterns.series]
        if sizes.max() > DENSE_OCCASIONS or sizes @ sizes > DENSE_ENTRIES:
            return None
        return self._build(DenseSolver)

    def column(self, beta: NDArray) -> NDArray:
        """c such that the centred values times c are the residuals at β."""
        column = np.empty(len(beta) + 1)
        column[:-1], column[-1] = self.ols.triangle.dot(self.ols.coefficients - beta), 1.0
        return column

    def joint(self, values: NDArray) -> tuple[float, NDArray]:
        """The log likelihood at (β, θ), and its gradient. It is −inf where Σ is numerically singular."""
        p = self.n_coefficients
        try:
            return self.from_deviance(*self._deviance(values[p:], self.column(values[:p])))
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros(len(values))

    def _deviance(self, theta: NDArray, column: NDArray) -> tuple[float, NDArray, NDArray]:
        """log|Σ| + r'Σ⁻¹r, V'Σ⁻¹r, and the gradient by θ of minus half the first."""
        flat, jacobian = self.bound.linearise(theta)
        state = self.solver.factorise(flat)
        quadratic, solved, by_flat = self.solver.score(state, self.centred.values.dot(column)[:, None])
        return state.log_determinant + quadratic, solved[:, 0].dot(self.centred.values), by_flat @ jacobian

    def from_deviance(self, deviance: float, product: NDArray, by_theta: NDArray) -> tuple[float, NDArray]:
        """`joint`, from log|Σ| + r'Σ⁻¹r, V'Σ⁻¹r and the gradient by θ."""
        gradient = np.concatenate([product[:-1].dot(self.ols.triangle), by_theta])
        return -0.5 * (self.n_measurements * LOG_2PI + deviance), gradient


class Profile:
    """The likelihood at θ with β at its GLS estimate (ML), or integrated out under a flat prior (REML).

    Raises LinAlgError where Σ is numerically singular.

    Attributes
    ----------
    value
        The log likelihood.
    column : (p + 1,)
        As `Likelihood.column`, at the estimate.
    spread : (p + 1, p)
        A square root of (X'Σ⁻¹X)⁻¹ in centred coordinates, with a last row of zeros.
    """

    def __init__(self, likelihood: Likelihood, theta: NDArray, restricted: bool, solver: Solver | None = None) -> None:
        self.likelihood, self.theta, self.restricted = likelihood, theta, restricted
        self.solver = solver or likelihood.solver
        self.flat, self.jacobian = likelihood.bound.linearise(theta)
        self.state = self.solver.factorise(self.flat)
        white = self.solver.whiten(self.state, likelihood.centred.values)
        p = likelihood.n_coefficients
        self.gram = white.T @ white
        root = np.linalg.cholesky(self.gram[:p, :p])
        self.spread = np.concatenate([np.linalg.inv(root).T, np.zeros((1, p))])
        self.column = -self.spread @ (self.spread.T @ self.gram[:, p])
        self.column[p] = 1.0
        residual = white @ self.column
        deviance = likelihood.n_measurements * LOG_2PI + self.state.log_determinant + residual @ residual
        if restricted:
            deviance += 2 * np.log(np.abs(root.diagonal() * likelihood.ols.triangle.diagonal())).sum() - p * LOG_2PI
        self.value = -0.5 * float(deviance)

    @property
    def residuals(self) -> NDArray:
        """The residual (M, 1) and, under REML, p more columns that carry the uncertainty of β."""
        # ∂ log|X'Σ⁻¹X| = tr(Φ ∂(X'Σ⁻¹X)), so XΦ^½ enters the score exactly as more residuals would.
        columns = np.column_stack([self.spread, self.column]) if self.restricted else self.column[:, None]
        return self.likelihood.centred.values @ columns

    @cached_property
    def gradient(self) -> NDArray:
        """The derivative of ``value`` by θ."""
        return self.solver.score(self.state, self.residuals).gradient @ self.jacobian

    def information(self, jacobian: Matrix) -> Matrix:
        """The solver's information along the columns of ∂z/∂u."""
        return self.solver.information(self.state, jacobian, self.likelihood.centred.values @ self.column[:, None])

    @property
    def beta(self) -> NDArray:
        """The GLS estimate."""
        return self.likelihood.ols.coefficients - self.likelihood.ols.inverse @ self.column[:-1]

    @property
    def beta_covariance(self) -> NDArray:
        """Φ = (X'Σ⁻¹X)⁻¹."""
        root = self.likelihood.ols.inverse @ self.spread[:-1]
        return root @ root.T
