"""The expected and the observed information of the covariance parameters, for ML and REML."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bayescov.base.coordinates import Coordinates
from bayescov.likelihood.joint import Likelihood
from bayescov.likelihood.profile import Profile
from bayescov.likelihood.solvers.base import Matrix
from bayescov.likelihood.solvers.clusters import ClusterSolver
from bayescov.likelihood.solvers.dense import DenseSolver
from bayescov.likelihood.solvers.innovations import InnovationSolver


def differentiate(function: Callable[[NDArray], NDArray], u: NDArray, steps: NDArray) -> NDArray:
    """Central differences of an array-valued function: one row per coordinate."""
    rows = []
    for k, step in enumerate(steps):
        move = np.zeros(len(u))
        move[k] = step
        rows.append((function(u + move) - function(u - move)) / (2 * step))
    return np.array(rows)


def chain_jacobian(coordinates: Coordinates, u: NDArray, jacobian: Matrix) -> Matrix:
    """∂z/∂u from ∂z/∂θ."""
    chained = coordinates.chain(u, jacobian)
    return chained if isinstance(chained, np.ndarray) else sparse.csr_array(chained)


class Information:
    """Second derivatives at one point u of the structure's coordinates.

    With Σₐ = ∂Σ/∂uₐ, α = Σ⁻¹r, Φ = (X'Σ⁻¹X)⁻¹ and Aₐ = ∂(X'Σ⁻¹X)/∂uₐ, they are sums of traces
    tr(Σₐ Σ⁻¹ Σᵦ B). Series too long for dense algebra use differences of the score.

    Attributes
    ----------
    profile
        The likelihood at u, through the dense solver where there is one.
    jacobian : (Z, K)
        ∂z/∂u.
    """

    def __init__(self, likelihood: Likelihood, u: NDArray, restricted: bool) -> None:
        self.likelihood, self.u, self.restricted = likelihood, u, restricted
        self.coordinates, self.dense = likelihood.bound.coordinates, likelihood.dense
        self.profile = Profile(likelihood, self.coordinates.values(u), restricted, self.dense)
        self.jacobian = chain_jacobian(self.coordinates, u, self.profile.jacobian)

    @cached_property
    def fisher(self) -> NDArray:
        """½ Σᵢ tr(Σᵢ⁻¹ Σₐ Σᵢ⁻¹ Σᵦ), the expected information under ML."""
        return self.profile.information(self.jacobian)

    @cached_property
    def expected(self) -> NDArray:
        """The expected information. Under REML it allows for the estimation of β."""
        if not self.restricted or self.dense is None or not self.profile.spread.size:
            return self.fisher
        return self.fisher - self._traces(self.profile.values @ self.profile.spread) + self._mean_term

    @cached_property
    def observed(self) -> NDArray:
        """Minus the Hessian of the profile or restricted log likelihood."""
        if len(self.u) == 0:
            return np.empty((0, 0))
        if self.likelihood.sparse:
            return self.fisher  # built from the residuals, so it is the Hessian at fixed β
        if not (isinstance(self.dense, DenseSolver) and self._is_linear):
            hessian = differentiate(lambda u: self.coordinates.chain(u, self._at(u).gradient), self.u, self._steps)
            return -(hessian + hessian.T) / 2
        dense, state, bound = self.dense, self.profile.state, self.likelihood.bound
        outer = dense.scatter(state, self.profile.residuals)
        shift = self.gram_slopes @ self.profile.column @ self.profile.spread
        linear = dense.traces(state, self.jacobian, outer) - self.fisher - shift @ shift.T
        weights = dense.weights(state, outer)

        def score_through_sigma(u: NDArray) -> NDArray:
            # Holding ∂ℓ/∂Σ fixed isolates the term in Σ's own second derivatives.
            flat, jacobian = bound.linearise(self.coordinates.values(u))
            return self.coordinates.chain(u, dense.pull_back(weights, dense.assemble(flat)) @ jacobian)

        is_linear = bound.linear and self.coordinates.bounds.trivial
        bending = dense.bending(state, self.jacobian, weights) if is_linear else None
        if bending is None:
            bending = differentiate(score_through_sigma, self.u, self._steps)
        return linear - (bending + bending.T) / 2 - (self._mean_term if self.restricted else 0)

    @cached_property
    def gram_slopes(self) -> NDArray:
        """The derivatives of `Profile.gram`, (K, p + 1, p + 1)."""
        solver = self.profile.solver
        if isinstance(solver, DenseSolver | InnovationSolver | ClusterSolver) and self.likelihood.family.is_normal:
            return solver.gram_slopes(self.profile.state, self.jacobian, self.profile.values)
        return differentiate(lambda u: self._at(u).gram, self.u, self._steps)

    @property
    def beta_slopes(self) -> NDArray:
        """∂β̂/∂u, (K, p)."""
        if not self._is_linear:
            return differentiate(lambda u: self._at(u).beta, self.u, self._steps)
        spread = self.profile.spread
        return self.gram_slopes @ self.profile.column @ spread @ (self.likelihood.ols.inverse @ spread[:-1]).T

    @cached_property
    def _mean_term(self) -> NDArray:
        """½ tr(Φ Aₐ Φ Aᵦ)."""
        scaled = self.profile.spread.T @ self.gram_slopes @ self.profile.spread
        # Each matrix is symmetric, so one triangle serves.
        rows, columns = np.tril_indices(scaled.shape[1])
        triangles = scaled[:, rows, columns] * np.where(rows == columns, np.sqrt(0.5), 1.0)
        return triangles @ triangles.T

    @property
    def _is_linear(self) -> bool:
        """Whether the criterion is that of its working model. REML of a nonlinear mean is defined so."""
        return self.restricted or self.likelihood.is_quadratic

    @property
    def observed_beta_covariance(self) -> NDArray:
        """The inverse of minus the Hessian in β, at fixed θ."""
        profile = self.profile
        if self._is_linear:
            return profile.beta_covariance
        root, p = np.linalg.cholesky(profile.beta_covariance), self.likelihood.n_coefficients

        def score(v: NDArray) -> NDArray:
            return self.likelihood.joint(np.r_[profile.beta + root @ v, profile.theta])[1][:p] @ root

        hessian = differentiate(score, np.zeros(p), np.full(p, 1e-4))
        return root @ np.linalg.solve(-(hessian + hessian.T) / 2, root.T)

    def _traces(self, residuals: NDArray) -> NDArray:
        """tr(α'ΣₐΣ⁻¹Σᵦα), where α = Σ⁻¹·residuals."""
        dense, state = self.dense, self.profile.state
        if isinstance(dense, ClusterSolver):
            return dense.residual_traces(state, self.jacobian, residuals)
        assert dense is not None
        return dense.traces(state, self.jacobian, dense.scatter(state, residuals))

    @property
    def _steps(self) -> NDArray:
        return np.minimum(1e-3 / np.sqrt(np.abs(self.fisher.diagonal()) + 1e-300), 1e-4)

    def _at(self, u: NDArray) -> Profile:
        return Profile(self.likelihood, self.coordinates.values(u), self.restricted)
