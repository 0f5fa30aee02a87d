"""The multivariate t likelihood. Subjects stay whole, as each has its own weight w = (ν + n)/(ν + d²).

With d² = r'Σ⁻¹r, its score is the normal one of the rows scaled by √w.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import special

from bayescov.base.chunks import chunks
from bayescov.design.collapse import Collapsed
from bayescov.design.layout import ranges
from bayescov.design.least_squares import LeastSquares
from bayescov.design.occasions import Patterns
from bayescov.errors import SizeError, SpecificationError
from bayescov.likelihood.joint import Likelihood, Working
from bayescov.likelihood.solvers.base import Factorisation, Matrix, Solver, as_dense
from bayescov.likelihood.solvers.dense import DenseSolver
from bayescov.structures.bound import BoundStructure

MAX_ITERATIONS = 500
MAX_ENTRIES = 100_000_000
# Beyond this ν the exact derivatives are lost in rounding error, and their leading terms take over.
NEARLY_NORMAL = 1e5


def log_density_excess(nu: NDArray | float, n: NDArray | float, squared: NDArray) -> NDArray:
    """−2 log density of an n-variate t at d² = ``squared``, less n log 2π + log|Σ|."""
    constant = special.gammaln(n / 2) - special.betaln(nu / 2, n / 2) - n / 2 * np.log(nu / 2)
    exact = (nu + n) * np.log1p(squared / nu) - 2 * constant
    # Far out, the constant is a difference of large numbers.
    return np.where(nu > NEARLY_NORMAL, (nu + n) * np.log1p(squared / nu) - n * (n - 2) / (2 * nu), exact)


class StudentLikelihood(Likelihood):
    """ν is fixed, or else it is the last entry of z."""

    def __init__(
        self, bound: BoundStructure, patterns: Patterns, centred: Collapsed, ols: LeastSquares, nu: float | None
    ) -> None:
        super().__init__(bound, patterns, centred, ols)
        bound.declared.refuse_many_parameters()
        self.nu = nu
        self.sparse = False
        self.lengths = patterns.lengths[centred.pattern]

    @property
    def is_quadratic(self) -> bool:
        return False

    def check_restricted(self) -> None:
        raise SpecificationError("REML is not defined for the t family. Use optimize('ml'), or sample().")

    def working(self, solver: Solver, state: Factorisation, flat: NDArray, beta: NDArray | None) -> Working:
        nu, n, values = self._nu(flat), self.lengths, self.centred.values
        if beta is None:
            squared = self._reweight(solver, state, nu)
        else:
            squared = solver.quadratic_forms(state, values.dot(self.column(beta))[:, None])[:, 0]
        weights = (nu + n) / (nu + squared)
        excess = float(np.sum(log_density_excess(nu, n, squared) - weights * squared))
        by_nu = np.array([_score(nu, n, squared)] if self.nu is None else [])
        scaled, expected = (np.repeat(np.sqrt(each), n)[:, None] for each in (weights, (nu + n) / (nu + n + 2)))
        return Working(values * scaled, excess, by_nu, values * expected)

    def information(
        self, solver: Solver, state: Factorisation, flat: NDArray, jacobian: Matrix, residual: NDArray
    ) -> NDArray:
        """With c = 1/(ν + n + 2) and tₐ = tr(Σ⁻¹Σₐ), a subject gives c((ν + n) tr(Σ⁻¹ΣₐΣ⁻¹Σᵦ) − tₐtᵦ)/2.

        With ν it shares −c·tₐ/(ν + n).
        """
        dense, identity = self._by_pattern
        nu, n, counts = self._nu(flat), self.patterns.lengths, self.patterns.counts
        within, by_nu = self._split(jacobian)
        factors = dense.factorise(flat[: self.layout.size])
        size, inside = identity.shape[1], np.arange(identity.shape[1]) < n[:, None]
        # Σ⁻¹Σₐ of each pattern, padded with zeros.
        products = np.zeros((len(by_nu), len(n), size, size))
        for some in chunks(len(by_nu), identity.size):
            changes = dense.apply_changes(factors, within[:, some], identity)
            products[some][:, inside] = [dense.solve(factors, change) for change in changes]
        traces, share = np.trace(products, axis1=2, axis2=3), counts / (nu + n + 2)
        weighted = (products * (share * (nu + n))[:, None, None]).reshape(len(by_nu), -1)
        information = (weighted @ products.mT.reshape(len(by_nu), -1).T - traces * share @ traces.T) / 2
        cross = np.outer(-traces @ (share / (nu + n)), by_nu)
        return information + cross + cross.T + np.outer(by_nu, by_nu) * (counts @ _information(nu, n))

    @cached_property
    def _by_pattern(self) -> tuple[DenseSolver, NDArray]:
        """A solver with one subject per pattern, and the rows of an identity matrix for each."""
        lengths = self.patterns.lengths
        if (entries := self.bound.size * len(lengths) * float(lengths.max()) ** 2) > MAX_ENTRIES:
            raise SizeError(
                f"The t family needs {entries:,.0f} numbers for its information here (parameters × visit patterns × "
                f"visits²), and the limit is {MAX_ENTRIES:,}. Use a structure with fewer parameters, or fewer visits."
            )
        solver = DenseSolver(self.bound.form, self.bound.grid, self.patterns, np.arange(len(lengths)), self.layout)
        return solver, np.eye(lengths.max())[ranges(0 * lengths, lengths)]

    def _nu(self, flat: NDArray) -> float:
        return float(flat[-1]) if self.nu is None else self.nu

    def _split(self, jacobian: Matrix) -> tuple[NDArray, NDArray]:
        """The rows of ∂z/∂u that the solver reads, and that of ν."""
        jacobian = as_dense(jacobian)
        return jacobian[: self.layout.size], jacobian[-1] * (self.nu is None)

    def _reweight(self, solver: Solver, state: Factorisation, nu: float) -> NDArray:
        """Each subject's d² at the best β, by iteratively reweighted least squares."""
        values, n = self.centred.values, self.lengths
        solved, weights = solver.solve(state, values), np.ones(len(n))
        for _ in range(MAX_ITERATIONS):
            gram = values.T @ (solved * np.repeat(weights, n)[:, None])
            column = np.append(-np.linalg.solve(gram[:-1, :-1], gram[:-1, -1]), 1.0)
            squared = np.add.reduceat(values.dot(column) * solved.dot(column), solver.starts[:-1])
            previous, weights = weights, (nu + n) / (nu + squared)
            if np.abs(weights / previous - 1).max() < 1e-10:
                break
        return squared


def _score(nu: float, n: NDArray, squared: NDArray) -> float:
    """∂ℓ/∂ν."""
    if nu > NEARLY_NORMAL:
        return float(np.sum(2 * n - (squared - n) ** 2)) / (4 * nu**2)
    gammas = special.digamma((nu + n) / 2) - special.digamma(nu / 2)
    return float(np.sum(gammas - np.log1p(squared / nu) + (squared - n) / (nu + squared))) / 2


def _information(nu: float, n: NDArray) -> NDArray:
    """The expected information about ν in a subject with n measurements."""
    if nu > NEARLY_NORMAL / 10:
        return n * (n + 6) / (2 * nu**4)
    gammas = special.polygamma(1, nu / 2) - special.polygamma(1, (nu + n) / 2)
    return gammas / 4 - n * (nu + n + 4) / (2 * nu * (nu + n) * (nu + n + 2))
