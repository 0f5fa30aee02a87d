"""The expected and the observed information of the covariance parameters, for ML and REML."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bayescov.base.coordinates import Coordinates
from bayescov.base.delayed_progress import progress_in_passing
from bayescov.likelihood.joint import Likelihood
from bayescov.likelihood.profile import Profile
from bayescov.likelihood.solvers.base import Matrix


def differentiate(function: Callable[[NDArray], NDArray], u: NDArray, steps: NDArray) -> NDArray:
    """Central differences of an array-valued function: one row per coordinate."""
    rows = []
    with progress_in_passing("Measuring the likelihood's curvature", len(steps)) as tick:
        for k, step in enumerate(steps):
            move = np.zeros(len(u))
            move[k] = step
            rows.append((function(u + move) - function(u - move)) / (2 * step))
            tick(k + 1)
    return np.array(rows)


def curvature(gradient: Callable[[NDArray], NDArray], u: NDArray, steps: NDArray) -> NDArray:
    """Minus the Hessian, from central differences of the gradient."""
    hessian = differentiate(gradient, u, steps)
    return -(hessian + hessian.T) / 2


def chain_jacobian(coordinates: Coordinates, u: NDArray, jacobian: Matrix) -> Matrix:
    """∂z/∂u from ∂z/∂θ."""
    chained = coordinates.chain(u, jacobian)
    return chained if isinstance(chained, np.ndarray) else sparse.csr_array(chained)


class Information:
    """Second derivatives at one point u of the structure's coordinates.

    With Σₐ = ∂Σ/∂uₐ, α = Σ⁻¹r, Φ = (X'Σ⁻¹X)⁻¹ and Aₐ = ∂(X'Σ⁻¹X)/∂uₐ, they are sums of traces
    tr(Σₐ Σ⁻¹ Σᵦ B). Where a solver forms no Σ, the observed information comes from differences of the score.

    Attributes
    ----------
    profile
        The likelihood at u, through a solver that has the expected information, if one is affordable.
    jacobian : (Z, K)
        ∂z/∂u.
    """

    def __init__(self, likelihood: Likelihood, u: NDArray, restricted: bool) -> None:
        self.likelihood = likelihood
        self.u = u
        self.restricted = restricted
        self.coordinates = likelihood.bound.coordinates
        self.profile = Profile(likelihood, self.coordinates.values(u), restricted, likelihood.solvers.expected)
        self.jacobian = chain_jacobian(self.coordinates, u, self.profile.jacobian)

    @cached_property
    def fisher(self) -> NDArray:
        """½ Σᵢ tr(Σᵢ⁻¹ Σₐ Σᵢ⁻¹ Σᵦ), the expected information under ML."""
        return self.profile.information(self.jacobian)

    @cached_property
    def expected(self) -> NDArray:
        """The expected information. Under REML it allows for the estimation of β."""
        profile = self.profile
        # The average information is made from residuals, which already lack what β absorbs.
        if not (self.restricted and profile.solver.has_expected_information and profile.spread.size):
            return self.fisher
        return self.fisher - self._traces(profile.values @ profile.spread) + self._mean_term

    @cached_property
    def observed(self) -> NDArray:
        """Minus the Hessian of the profile or restricted log likelihood."""
        if len(self.u) == 0:
            return np.empty((0, 0))
        if self.likelihood.sparse:
            return self.fisher  # built from the residuals, so it is the Hessian at fixed β
        profile = self.profile
        weighted = profile.solver.weighted_sigma(profile.state, profile.residuals) if self._is_working_model else None
        if weighted is None:
            return curvature(lambda u: self.coordinates.chain(u, self._at(u).gradient), self.u, self._steps)
        bound = self.likelihood.bound
        shift = self.gram_slopes @ profile.column @ profile.spread
        linear = self._traces(profile.residuals) - self.fisher - shift @ shift.T

        def score_through_sigma(u: NDArray) -> NDArray:
            flat, jacobian = bound.linearise(self.coordinates.values(u))
            return self.coordinates.chain(u, weighted.gradient(flat) @ jacobian)

        is_linear = bound.linear and self.coordinates.bounds.trivial
        of_sigma = weighted.hessian(self.jacobian) if is_linear else None
        if of_sigma is None:
            of_sigma = differentiate(score_through_sigma, self.u, self._steps)
        return linear - (of_sigma + of_sigma.T) / 2 - (self._mean_term if self.restricted else 0)

    @cached_property
    def gram_slopes(self) -> NDArray:
        """The derivatives of `Profile.gram`, (K, p + 1, p + 1)."""
        solver = self.profile.solver
        if self.likelihood.family.is_normal:
            return solver.gram_slopes(self.profile.state, self.jacobian, self.profile.values)
        return differentiate(lambda u: self._at(u).gram, self.u, self._steps)

    @property
    def beta_slopes(self) -> NDArray:
        """∂β̂/∂u, (K, p)."""
        if not self._is_working_model:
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
    def _is_working_model(self) -> bool:
        """Whether the criterion is that of its working model. REML of a nonlinear mean is defined so."""
        return self.restricted or self.likelihood.is_quadratic

    @property
    def observed_beta_covariance(self) -> NDArray:
        """The inverse of minus the Hessian in β, at fixed θ."""
        profile = self.profile
        if self._is_working_model:
            return profile.beta_covariance
        root = np.linalg.cholesky(profile.beta_covariance)
        p = self.likelihood.n_coefficients

        def score(v: NDArray) -> NDArray:
            return self.likelihood.joint(np.r_[profile.beta + root @ v, profile.theta])[1][:p] @ root

        return root @ np.linalg.solve(curvature(score, np.zeros(p), np.full(p, 1e-4)), root.T)

    def _traces(self, residuals: NDArray) -> NDArray:
        """tr(α'ΣₐΣ⁻¹Σᵦα), where α = Σ⁻¹·residuals."""
        return self.profile.solver.residual_traces(self.profile.state, self.jacobian, residuals)

    @property
    def _steps(self) -> NDArray:
        return np.minimum(1e-3 / np.sqrt(np.abs(self.fisher.diagonal()) + 1e-300), 1e-4)

    def _at(self, u: NDArray) -> Profile:
        return Profile(self.likelihood, self.coordinates.values(u), self.restricted)
