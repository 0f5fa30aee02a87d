"""The density of residuals from a mean that is computed elsewhere, as in a user's PyMC model."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from bayescov.base.arrays import Array, Namespace
from bayescov.errors import thread_filter
from bayescov.families.base import LOG_2PI
from bayescov.likelihood.compiled.function import KernelFunction
from bayescov.likelihood.compiled.outputs import family_tape
from bayescov.likelihood.compiled.program import CompiledLikelihood, Evaluator, Program
from bayescov.likelihood.compiled.tracing import Traced, trace
from bayescov.likelihood.joint import Likelihood
from bayescov.structures.base import Values


class ResidualDensity(KernelFunction):
    """The log density, as a function of θ and of ``size`` residuals.

    Parameters
    ----------
    likelihood
        One of whole, independent subjects. Its mean is not used.
    rows : (N,)
        Where each of the panel's measurements lies among the residuals. The others are ignored.
    """

    def __init__(self, likelihood: Likelihood, rows: NDArray, size: int) -> None:
        super().__init__(likelihood.bound, size)
        self.likelihood = likelihood
        self.rows = rows
        assert likelihood.centred.rows is not None
        self._by_pattern = rows[likelihood.centred.rows]
        self._counts = likelihood.patterns.lengths[likelihood.patterns.of_subject]
        # Each subject's place in the solver's order.
        self._places = np.argsort(likelihood.centred.rows[likelihood.solver.starts[:-1]])

    def family_values(self, theta: Array) -> Values:
        """The family's own parameters by name."""
        values = self.bound.declared.unpack(theta)
        return {parameter.name: values[parameter.name] for parameter in self.likelihood.family.parameters()}

    def from_distances(self, theta: Array, log_determinants: Array, squared: Array, xp: Namespace) -> Array:
        """Each subject's log density, from their log|Σ| and d²."""
        deviance = self.likelihood.family.deviance(self.family_values(theta), squared, self._counts, xp)
        return -0.5 * (LOG_2PI * self._counts + log_determinants + deviance)

    @np.errstate(all="ignore")
    def by_subject(self, theta: NDArray, residual: NDArray) -> NDArray:
        """(m,) log densities, which are −inf where a Σ is singular."""
        solver = self.likelihood.solver
        try:
            state = self.likelihood.factorise(solver, self.bound.flat(theta))
        except np.linalg.LinAlgError:
            return np.full(len(self._counts), -np.inf)
        squared = solver.quadratic_forms(state, residual[self._by_pattern, None])[self._places, 0]
        return self.from_distances(theta, solver.log_determinants(state)[self._places], squared, np)

    def total(self, point: NDArray) -> tuple[float, NDArray]:
        return self._by_solver(point) if self.program is None else super().total(point)

    @cached_property
    def program(self) -> Program | None:
        """`total` for the kernel, if that serves, and gives the solver's value and gradient at a random point."""
        if (plan := CompiledLikelihood(self.likelihood).plan) is None:
            return None
        try:
            with thread_filter("ignore"):
                tape = trace(self._outputs, self.bound.size + self.size)
                program = Program(plan, tape, np.empty((0, plan.size)), family_tape(self.likelihood))
        except Exception:
            return None  # if the fault is not the tracing's, NumPy meets it too
        point = np.zeros(self.bound.size + self.size)
        point[: self.bound.size] = self.bound.generic_theta()
        point[self.bound.size + self._by_pattern] = self.likelihood.mean.residual(self.likelihood.ols.coefficients)
        value, gradient = self._by_solver(point)
        found, slope = Evaluator(program)(point)
        # NumPy's gradient may itself come from differences.
        agrees = math.isclose(found, value, rel_tol=1e-10, abs_tol=1e-6) and np.allclose(slope, gradient, 1e-4, 1e-4)
        return program if agrees and math.isfinite(value) else None

    def _outputs(self, point: Traced, xp: Namespace) -> list[Array]:
        theta = point[: self.bound.size]
        factors, diagonal, loadings = self.bound.parts(theta, xp)
        flat = [part for part in (factors.pairs, factors.rows, diagonal, loadings) if part is not None]
        residual = point[self.bound.size + self._by_pattern]
        return [*flat, residual, *self.family_values(theta).values(), -0.5 * len(self.rows) * LOG_2PI]

    @np.errstate(all="ignore")
    def _by_solver(self, point: NDArray) -> tuple[float, NDArray]:
        likelihood = self.likelihood
        family = likelihood.family
        solver = likelihood.solver
        theta = point[: self.bound.size]
        residual = point[self.bound.size + self._by_pattern, None]
        gradient = np.zeros(len(point))
        flat, jacobian = self.bound.linearise(theta)
        try:
            state = likelihood.factorise(solver, flat)
        except np.linalg.LinAlgError:
            return -np.inf, gradient
        by_flat = np.zeros(len(flat))
        if family.is_normal:
            deviance, solved, by_flat[: self.bound.layout.size] = solver.score(state, residual)
        else:
            # Any family's score is the normal one of residuals scaled by the roots of its weights.
            given = self.family_values(theta), solver.quadratic_forms(state, residual)[:, 0], likelihood.lengths
            roots = np.repeat(np.sqrt(family.weights(*given)), likelihood.lengths)[:, None]
            _, solved, by_flat[: self.bound.layout.size] = solver.score(state, roots * residual)
            solved = roots * solved
            deviance = family.deviance(*given, np).sum()
            by_flat[len(flat) - len(given[0]) :] = family.scores(*given).sum(axis=1)
        value = -0.5 * (len(self.rows) * LOG_2PI + state.log_determinant + deviance)
        gradient[: self.bound.size] = by_flat @ jacobian
        gradient[self.bound.size + self._by_pattern] = -solved[:, 0]
        return (value, gradient) if np.isfinite(value + gradient.sum()) else (-np.inf, np.zeros(len(point)))
