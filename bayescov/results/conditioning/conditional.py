"""Some values given others: predictions, imputations, random effects, residuals and cross-validation.

`Targets` says what is wanted, and does the normal algebra within each subject. `Conditional` adds the mean, the
effects that subjects share, and the family, so that no caller needs to.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bayescov.design.design import Design
from bayescov.families.law import Law
from bayescov.results.conditioning.moments import Evidence, Moments
from bayescov.results.conditioning.shared import SharedGivenData, SharedRows
from bayescov.specification.problem import Problem


@dataclass(frozen=True, eq=False)
class Observed:
    """R measurements: their `Design.inputs`, their response less their offset, and Z of any shared effects."""

    inputs: NDArray
    response: NDArray
    shared: sparse.csr_array | None = None

    @classmethod
    def of_model(cls, design: Design, rows: slice = slice(None)) -> Observed:
        """A run of the model's own measurements."""
        shared = None if design.shared is None else design.shared.matrix[rows]
        return cls(design.inputs(rows), design.mean.response[rows], shared)


class Targets(ABC):
    """T quantities that are normal with the errors of one subject each.

    Attributes
    ----------
    observed
        The rows of `Observed` that they are conditioned on, in any shape. *Residuals* have D draws and that shape.
    case : (T,)
        Targets of one case are conditioned on the same measurements.
    """

    observed: NDArray
    case: NDArray

    @abstractmethod
    def condition(self, theta: NDArray, values: NDArray) -> tuple[NDArray, NDArray]:
        """Σₜₒ Σₒₒ⁻¹ values, (D, T, c), and Σₜₜ − Σₜₒ Σₒₒ⁻¹ Σₒₜ, (D, T), for θ (D, K) and c columns of residuals."""

    def distances(self, theta: NDArray, residuals: NDArray) -> tuple[NDArray, NDArray]:
        """How many measurements each case is conditioned on, (C,), and their r'Σ⁻¹r, (D, C)."""
        raise NotImplementedError(f"{type(self).__name__} takes the normal family alone.")

    def draw(self, theta: NDArray, residuals: NDArray, law: Law, random: np.random.Generator) -> NDArray:
        """A joint draw, (D, T), with a factor from the ``law`` of each case, (D, C)."""
        raise NotImplementedError(f"{type(self).__name__} cannot be drawn.")

    def gain(self, theta: NDArray, count: int) -> sparse.csr_array:
        """Σₜₒ Σₒₒ⁻¹ at one θ, with a column for each of the ``count`` rows of `Observed`."""
        raise NotImplementedError(f"{type(self).__name__} needs values of the shared effects.")


class Integrated(NamedTuple):
    """The targets less their mean in the population, with shared effects integrated out.

    Attributes
    ----------
    errors
        Their scale leaves out the uncertainty of the effects that the data inform.
    of_effects : (D, T)
        The variance that this uncertainty adds.
    """

    errors: Moments
    of_effects: NDArray


class Conditional:
    """The targets, given the observed measurements.

    *Values* are rows of (β, θ), each followed by the effects that subjects share, if there are any.

    Parameters
    ----------
    inputs
        The targets' `Design.inputs`, or None if their mean is zero.
    shared
        The targets' Z of the shared effects, or None if they have no part in those.
    """

    def __init__(
        self,
        problem: Problem,
        targets: Targets,
        observed: Observed,
        inputs: NDArray | None = None,
        shared: SharedRows | None = None,
    ) -> None:
        self.problem = problem
        self.targets = targets
        self.observed = observed
        self.inputs = inputs
        self.shared = shared

    @property
    def needs_effects(self) -> bool:
        """Whether the shared effects bear on the targets. If not, values may be (β, θ) alone."""
        informed = self.shared is not None and self.shared.known.nnz > 0
        return informed or (self.observed.shared is not None and self.targets.observed.size > 0)

    def population(self, beta: NDArray) -> NDArray:
        """The targets' mean less their offset, before anything is known: (D, T)."""
        if self.inputs is None:
            return np.zeros((len(beta), len(self.targets.case)))
        return self.problem.design.means(beta, self.inputs)

    def residuals(self, values: NDArray) -> NDArray:
        """The observed measurements, less their mean and their shared effects."""
        residuals = self.marginal_residuals(values[:, self.problem.space.beta])
        if self.observed.shared is None or residuals.size == 0:
            return residuals
        matrix = self.observed.shared[self.targets.observed.ravel()]
        return residuals - (self._effects(values) @ matrix.T).reshape(residuals.shape)

    def marginal_residuals(self, beta: NDArray) -> NDArray:
        """The observed measurements, less their mean alone."""
        rows = self.targets.observed
        return self.observed.response[rows] - self.problem.design.means(beta, self.observed.inputs[rows])

    def errors(self, theta: NDArray, residuals: NDArray) -> Moments:
        """The targets' own errors, given some residuals."""
        shift, scale = self.targets.condition(theta, residuals[..., None])
        return Moments(shift[..., 0], scale, self._evidence(theta, residuals, self.targets.case))

    def moments(self, values: NDArray) -> Moments:
        """The targets less their offset, at each of the values."""
        theta = values[:, self.problem.space.theta]
        errors = self._with_new_levels(self.errors(theta, self.residuals(values)), theta)
        return replace(errors, mean=self._known_part(values) + errors.mean)

    def draw(self, values: NDArray, random: np.random.Generator) -> NDArray:
        """One joint draw for each of the values, (D, T), less the offset and the effects of new levels."""
        theta = values[:, self.problem.space.theta]
        residuals = self.residuals(values)
        law = self._evidence(theta, residuals).law
        return self._known_part(values) + self.targets.draw(theta, residuals, law, random)

    def integrated(self, beta: NDArray, thetas: NDArray) -> Integrated:
        """At one β and several θ, given everyone's measurements."""
        residuals = self.marginal_residuals(beta[None])
        errors = self.errors(thetas, np.broadcast_to(residuals, (len(thetas), *residuals.shape[1:])))
        shifts, variances = np.zeros((2, *errors.scale.shape))
        for k, theta in enumerate(thetas if self.needs_effects else ()):
            effects = SharedGivenData(self.problem, theta)
            through = self._through(theta)
            shifts[k] = through @ effects.mean(beta)
            variances[k] = effects.variances(through)
        return Integrated(self._with_new_levels(replace(errors, mean=errors.mean + shifts), thetas), variances)

    def slopes(self, beta: NDArray, theta: NDArray) -> NDArray:
        """The derivatives by β, (T, p), of the targets' mean with shared effects integrated out."""
        design = self.problem.design
        # β enters through the observed residuals too.
        of_observed = design.slopes(beta, self.observed.inputs[self.targets.observed])
        slopes = -self.targets.condition(theta[None], of_observed[None])[0][0]
        if self.inputs is not None:
            slopes += design.slopes(beta, self.inputs)
        if self.needs_effects:
            slopes += self._through(theta) @ SharedGivenData(self.problem, theta).slopes(beta)
        return slopes

    def _evidence(self, theta: NDArray, residuals: NDArray, cases: NDArray | None = None) -> Evidence:
        """That of some cases, or of each."""
        if self.problem.family.is_normal:
            return Evidence.of_normal((len(theta), 1 if cases is None else len(cases)))
        known, squared = self.targets.distances(theta, residuals)
        evidence = Evidence(self.problem.family, self.problem.family_values(theta), known, squared)
        return evidence if cases is None else evidence.take(cases)

    def _effects(self, values: NDArray) -> NDArray:
        return values[:, self.problem.space.size :]

    def _known_part(self, values: NDArray) -> NDArray:
        """The mean, and the shared effects of the levels that the data inform."""
        population = self.population(values[:, self.problem.space.beta])
        if self.shared is None or self.shared.known.nnz == 0:
            return population
        return population + self._effects(values) @ self.shared.known.T

    def _with_new_levels(self, errors: Moments, theta: NDArray) -> Moments:
        return errors if self.shared is None else replace(errors, scale=errors.scale + self.shared.new_variance(theta))

    def _through(self, theta: NDArray) -> sparse.csr_array:
        """How the targets' conditional mean depends on the shared effects: their Z, less its regression on Zₒ."""
        assert self.observed.shared is not None
        regression = self.targets.gain(theta, len(self.observed.response)) @ self.observed.shared
        return -regression if self.shared is None else self.shared.known - regression
