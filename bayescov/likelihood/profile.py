"""The likelihood at θ, with β profiled out (ML) or integrated out (REML)."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayescov.families.base import LOG_2PI
from bayescov.likelihood.joint import Likelihood
from bayescov.likelihood.solvers.base import Matrix, Solver


class Profiled(NamedTuple):
    """What an estimate needs of its `Profile`, without the factors, which can be large."""

    value: float
    spread: NDArray
    beta: NDArray
    beta_covariance: NDArray


class Profile:
    """The likelihood at θ with β at its GLS estimate (ML), or integrated out under a flat prior (REML).

    Raises LinAlgError where Σ is numerically singular.

    Attributes
    ----------
    value
        The log likelihood.
    values : (M, p + 1)
        As in `Working`.
    column : (p + 1,)
        As `Mean.column`, at the estimate.
    spread : (p + 1, p)
        A square root of (X'Σ⁻¹X)⁻¹ in centred coordinates, with a last row of zeros.
    """

    def __init__(self, likelihood: Likelihood, theta: NDArray, restricted: bool, solver: Solver | None = None) -> None:
        self.likelihood = likelihood
        self.theta = theta
        self.restricted = restricted
        self.solver = solver or likelihood.solver
        self.flat, self.jacobian = likelihood.bound.linearise(theta)
        self.state = likelihood.factorise(self.solver, self.flat)
        self.working = likelihood.working(self.solver, self.state, self.flat, None)
        self.values = self.working.values
        white = self.solver.whiten(self.state, self.values)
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
        self.value = -0.5 * float(deviance + self.working.excess)
        if self.working.unweighted is not None:
            white = self.solver.whiten(self.state, likelihood.mean_design(self.working, self.flat))
            self.gram = white.T @ white
            self.spread[:p] = np.linalg.inv(np.linalg.cholesky(self.gram[:p, :p])).T

    @property
    def residuals(self) -> NDArray:
        """The residual (M, 1) and, under REML, p more columns that carry the uncertainty of β."""
        # ∂ log|X'Σ⁻¹X| = tr(Φ ∂(X'Σ⁻¹X)), so XΦ^½ enters the score exactly as more residuals would.
        columns = np.column_stack([self.spread, self.column]) if self.restricted else self.column[:, None]
        return self.values @ columns

    @cached_property
    def gradient(self) -> NDArray:
        """The derivative of ``value`` by θ."""
        score = self.solver.score(self.state, self.residuals)
        return np.concatenate([score.gradient, self.working.by_family]) @ self.jacobian

    def information(self, jacobian: Matrix) -> Matrix:
        """The solver's information along the columns of ∂z/∂u."""
        return self.likelihood.information(
            self.solver, self.state, self.flat, jacobian, self.values @ self.column[:, None]
        )

    @property
    def beta(self) -> NDArray:
        """The GLS estimate."""
        return self.likelihood.ols.coefficients - self.likelihood.ols.inverse @ self.column[:-1]

    @property
    def beta_covariance(self) -> NDArray:
        """Φ = (X'Σ⁻¹X)⁻¹."""
        root = self.likelihood.ols.inverse @ self.spread[:-1]
        return root @ root.T

    def outcome(self) -> Profiled:
        """The results alone."""
        return Profiled(self.value, self.spread, self.beta, self.beta_covariance)
