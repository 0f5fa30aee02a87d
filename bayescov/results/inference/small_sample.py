"""Satterthwaite's degrees of freedom, and Kenward and Roger's adjustment in its linear variant.

Below Φ is the covariance of the mean coefficients, W that of the covariance parameters u,
Σₐ = ∂Σ/∂uₐ and Pₐ = ∂(X'Σ⁻¹X)/∂uₐ.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from bayescov.likelihood.information import Information
from bayescov.results.inference.sampling_distribution import Inference


class Satterthwaite(Inference):
    """A variance v gets 2v²/var(v) degrees of freedom, with var(v) by the delta method."""

    def __init__(self, information: Information, centred: NDArray, theta_covariance: NDArray, notes: list[str]) -> None:
        super().__init__(information.likelihood.ols, centred, notes)
        p = len(centred)
        self.unadjusted = centred
        self.theta_covariance = theta_covariance
        self.slopes = information.gram_slopes[:, :p, :p] if theta_covariance.shape[0] else np.empty((0, p, p))

    def _degrees_of_freedom(self, rows: NDArray) -> NDArray:
        solved = rows @ self.unadjusted
        gradient = np.array([np.sum(solved @ slope * solved, axis=1) for slope in self.slopes])
        gradient = gradient.reshape(len(self.slopes), len(rows))
        with np.errstate(divide="ignore"):
            return 2 * np.sum(solved * rows, axis=1) ** 2 / np.sum(self.theta_covariance @ gradient * gradient, axis=0)


class KenwardRoger(Satterthwaite):
    """Φ + 2Φ{Σ Wₐᵦ(Qₐᵦ − PₐΦPᵦ)}Φ, with Qₐᵦ = X'Σ⁻¹ΣₐΣ⁻¹ΣᵦΣ⁻¹X. One row has Satterthwaite's degrees of freedom."""

    def __init__(self, information: Information, centred: NDArray, theta_covariance: NDArray, notes: list[str]) -> None:
        super().__init__(information, centred, theta_covariance, notes)
        if theta_covariance.shape[0]:
            mixed = np.tensordot(theta_covariance, self.slopes, 1)
            inner = _weighted_q(information, theta_covariance) - np.sum(self.slopes @ centred @ mixed, axis=0)
            self.centred = centred + centred @ (inner + inner.T) @ centred

    def _f_distribution(self, rows: NDArray) -> tuple[float, float]:
        # The letters are those of Kenward and Roger's moment matching.
        q = len(rows)
        solved = np.linalg.solve(np.linalg.cholesky(rows @ self.unadjusted @ rows.T), rows) @ self.unadjusted
        changes = solved @ self.slopes @ solved.T
        traces = np.trace(changes, axis1=1, axis2=2)
        flat = changes.reshape(len(changes), q * q)
        a1 = traces @ self.theta_covariance @ traces
        a2 = np.sum(self.theta_covariance @ flat * flat)
        if a2 < 1e-14:
            return 1.0, np.inf
        if abs(a1 - q * a2) < 1e-9 * a1:  # an exact F test, at which the general formula can be 0/0
            return 1.0, float(2 * q / a2)
        b = (a1 + 6 * a2) / (2 * q)
        g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
        with np.errstate(all="ignore"):
            rho = (1 + c1 * b) / (q * (1 - c3 * b)) * ((1 - a2 / q) / (1 - c2 * b)) ** 2
            df = 4 + (q + 2) / (q * rho - 1)
            scale = df * (1 - a2 / q) / (df - 2)
        return (float(scale), float(df)) if df > 0 and scale > 0 else (np.nan, np.nan)


def _weighted_q(information: Information, weights: NDArray) -> NDArray:
    """Σ Wₐᵦ Qₐᵦ."""
    profile = information.profile
    return profile.solver.gram_products(profile.state, information.jacobian, profile.values, weights)[:-1, :-1]
