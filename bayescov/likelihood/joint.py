"""The log likelihood of β and θ together: a mean, a family and a solver, round one density of residuals."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayescov.base.delayed_progress import pulse
from bayescov.design.occasions import Patterns
from bayescov.design.shared_effects import SharedEffects
from bayescov.families.base import LOG_2PI, Family
from bayescov.likelihood.mean import Mean
from bayescov.likelihood.mixture import MixtureInformation, moments
from bayescov.likelihood.solvers.base import Factorisation, Matrix, Solver, State
from bayescov.likelihood.solvers.choice import SolverChoice
from bayescov.structures.base import Values
from bayescov.structures.bound import BoundStructure

MAX_MEAN_STEPS = 500
# The fall in the weighted sum of squares that a further step in β promises, as a share of that sum: the aim, and
# the size below which a fall is lost in rounding error.
MEAN_TOLERANCE = 1e-18
MEAN_ROUNDING = 1e-10


class Working(NamedTuple):
    """The linear, normal model that has a likelihood's gradient at one point. For that model it is the data itself.

    A curve gives way to its tangent. Under heavy tails, each subject's rows are scaled by the root of their weight.

    Attributes
    ----------
    values : (M, p + 1)
        As in `Mean`: their product with `Mean.column` is the working residual.
    excess
        What −2ℓ has beyond the normal deviance of that residual.
    by_family
        The gradient by the family's parameters, which end z.
    unweighted : (M, p + 1)
        The values before that scaling, if there was any.
    """

    values: NDArray
    excess: float = 0.0
    by_family: NDArray = np.empty(0)
    unweighted: NDArray | None = None


class Likelihood:
    """The family's density of the mean's residuals, with Σ⁻¹ applied by a solver.

    Attributes
    ----------
    sparse
        Whether information matrices are sparse, which lifts the limit on the number of parameters.
    lengths : (Q,)
        Each pseudo-subject's number of measurements.
    """

    def __init__(
        self, mean: Mean, family: Family, bound: BoundStructure, patterns: Patterns, shared: SharedEffects | None = None
    ) -> None:
        self.mean = mean
        self.family = family
        self.bound = bound
        self.patterns = patterns
        self.shared = shared
        self.centred = mean.centred
        self.ols = mean.ols
        self.layout = bound.layout
        self.lengths = patterns.lengths[self.centred.pattern]
        self.n_measurements = int(patterns.counts @ patterns.lengths)
        self.n_coefficients = len(self.ols.coefficients)
        self._family_names = [parameter.name for parameter in family.parameters()]
        self.solvers = SolverChoice(bound, patterns, self.centred, shared)
        self.solver = self.solvers.quick
        may_be_sparse = self.is_quadratic and bound.linear
        self.sparse = may_be_sparse and self.solver.keeps_sparse(bound.linearise(bound.declared.start)[1])
        if not self.sparse:
            bound.declared.refuse_many_parameters()

    @property
    def is_quadratic(self) -> bool:
        """Whether −2ℓ is a constant plus log|Σ| + r'Σ⁻¹r, with r linear in β."""
        return self.family.is_normal and self.mean.is_linear

    def linearised(self, beta: NDArray) -> Likelihood:
        """The likelihood under the mean's tangent at β."""
        return Likelihood(self.mean.linearised(beta), self.family, self.bound, self.patterns, self.shared)

    def joint(self, values: NDArray) -> tuple[float, NDArray]:
        """The log likelihood at (β, θ), and its gradient. It is −inf where Σ is numerically singular."""
        try:
            point = Evaluation(self, values[self.n_coefficients :], values[: self.n_coefficients])
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros(len(values))
        return point.value, point.gradient

    def factorise(self, solver: Solver[State], flat: NDArray) -> State:
        """The solver's factors, from its own part of z."""
        pulse()
        return solver.factorise(flat[: solver.n_inputs])

    def family_values(self, flat: NDArray) -> Values:
        """The family's parameters by name, from the end of z."""
        first = len(flat) - len(self._family_names)
        return {name: flat[first + k, None] for k, name in enumerate(self._family_names)}

    def working(self, solver: Solver, state: Factorisation, flat: NDArray, beta: NDArray | None) -> Working:
        """At β, or for None at the β that maximises the likelihood at this Σ."""
        if self.is_quadratic:
            return Working(self.centred.values)
        own = self.family_values(flat)
        beta = self._best_beta(solver, state, own) if beta is None else beta
        values = self.mean.values(beta)
        if self.family.is_normal:
            return Working(values)
        squared = solver.quadratic_forms(state, values.dot(self.mean.column(beta))[:, None])[:, 0]
        weights = self.family.weights(own, squared, self.lengths)
        excess = float(np.sum(self.family.deviance(own, squared, self.lengths, np) - weights * squared))
        by_family = self.family.scores(own, squared, self.lengths).sum(axis=1)
        return Working(self._scaled(values, weights), excess, by_family, values)

    def mean_design(self, working: Working, flat: NDArray) -> NDArray:
        """Values whose whitened cross-products are the expected information of β."""
        if working.unweighted is None:
            return working.values
        return self._scaled(working.unweighted, moments(self.family, self.family_values(flat), self.lengths).of_mean)

    def information(
        self, solver: Solver, state: Factorisation, flat: NDArray, jacobian: Matrix, residual: NDArray
    ) -> Matrix:
        """As `Solver.information`."""
        if self.family.is_normal:
            return solver.information(state, jacobian, residual)
        return self._mixture_information(flat, jacobian, self.family_values(flat))

    @cached_property
    def _mixture_information(self) -> MixtureInformation:
        return MixtureInformation(self.family, self.bound, self.patterns)

    def _scaled(self, values: NDArray, weights: NDArray) -> NDArray:
        """Each subject's rows, times the root of their weight."""
        return values * np.repeat(np.sqrt(weights), self.lengths)[:, None]

    def _best_beta(self, solver: Solver, state: Factorisation, own: Values) -> NDArray:
        """By reweighted Gauss-Newton steps from the least-squares fit."""

        def deviance(at: NDArray) -> float:
            residual = self.mean.residual(at)
            if not np.isfinite(residual).all():
                return np.inf
            squared = solver.quadratic_forms(state, residual[:, None])[:, 0]
            return float(self.family.deviance(own, squared, self.lengths, np).sum())

        beta = self.ols.coefficients
        values = solved = None
        promised_before = np.inf
        for _ in range(MAX_MEAN_STEPS):
            if values is None or solved is None or not self.mean.is_linear:
                values = self.mean.values(beta)
                solved = solver.solve(state, values)
            column = self.mean.column(beta)
            squared = np.add.reduceat(values.dot(column) * solved.dot(column), solver.starts[:-1])
            weights = self.family.weights(own, squared, self.lengths)
            gram = values[:, :-1].T @ (solved * np.repeat(weights, self.lengths)[:, None])
            slope = gram @ column
            move = np.linalg.solve(gram[:, :-1], slope)
            promised = move @ slope / (weights @ squared)
            if promised <= MEAN_TOLERANCE or MEAN_ROUNDING > promised >= promised_before:
                return beta
            promised_before = promised
            step = self.ols.inverse @ move
            # Reweighting alone never overshoots, and nor does a step that is too short to check.
            if not self.mean.is_linear and promised > MEAN_ROUNDING:
                step = _halved_until_lower(deviance, beta, step)
            beta = beta + step
        raise np.linalg.LinAlgError("the mean has no best fit at this Σ")

    def from_deviance(self, deviance: float, product: NDArray, by_theta: NDArray) -> tuple[float, NDArray]:
        """`joint`, from log|Σ| + r'Σ⁻¹r, V'Σ⁻¹r and the gradient by θ."""
        gradient = np.concatenate([product[:-1].dot(self.ols.triangle), by_theta])
        return -0.5 * (self.n_measurements * LOG_2PI + deviance), gradient


def _halved_until_lower(function: Callable[[NDArray], float], point: NDArray, step: NDArray) -> NDArray:
    current = function(point)
    length = 1.0
    while length > 1e-8 and not function(point + length * step) < current:
        length /= 2
    return length * step


class Evaluation:
    """The log likelihood ``value`` at (β, θ), and its ``gradient``. Raises LinAlgError where Σ is singular."""

    def __init__(self, likelihood: Likelihood, theta: NDArray, beta: NDArray) -> None:
        solver = likelihood.solver
        self.flat, self.jacobian = likelihood.bound.linearise(theta)
        self.state = likelihood.factorise(solver, self.flat)
        self.working = working = likelihood.working(solver, self.state, self.flat, beta)
        self.residual = working.values.dot(likelihood.mean.column(beta))[:, None]
        quadratic, solved, by_flat = solver.score(self.state, self.residual)
        self.value, self.gradient = likelihood.from_deviance(
            self.state.log_determinant + quadratic + working.excess,
            solved[:, 0].dot(working.values),
            np.concatenate([by_flat, working.by_family]) @ self.jacobian,
        )
