"""The latent errors of measurements that give only intervals, given those intervals."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayescov.likelihood.latent.rectangles.rule import Sides, interval_ends, make_rule
from bayescov.specification.problem import Problem

# A draw is chosen by weight among this many points or, where a posterior's many draws are wanted, among the fewer.
POINTS_FOR_A_DRAW = 251
POINTS_FOR_MANY = 61
MANY = 100
# Points are held for at most this many measurements × points.
MOST_HELD = 30_000_000


class Known(NamedTuple):
    """R measurements: their bounds (R, 2), their `Design.inputs`, and their offsets."""

    bounds: NDArray
    inputs: NDArray
    offsets: NDArray

    @classmethod
    def of_model(cls, problem: Problem) -> Known:
        design = problem.design
        return cls(problem.interval_family.own_bounds(design.mean), design.inputs(), design.mean.offsets)

    def take(self, rows: NDArray) -> Known:
        """Some of them."""
        return Known(*(each[rows] for each in self))


def predictors(problem: Problem, values: NDArray, inputs: NDArray, offsets: NDArray) -> NDArray:
    """η, (D, R), for D rows of (β, θ)."""
    return problem.design.means(values[:, problem.space.beta], inputs) + offsets


def latent_ends(problem: Problem, values: NDArray, eta: NDArray, bounds: NDArray) -> NDArray:
    """The ends, (R, 2), at one (β, θ). A discrete family's are for standard normal values."""
    family = problem.interval_family
    numbers = family.numbers(problem.family_values(values[problem.space.theta]), eta, bounds, np)
    return interval_ends(family.margin, bounds[:, 0], *numbers)[0]


class WithinIntervals:
    """The errors of M measurements of U subjects, which are N(0, Σ) before anything is known.

    Parameters
    ----------
    covariance
        From one θ to the matrices (S, n, n) that ``sides`` refers to.
    typical
        The (β, θ) that the rule is made to suit.
    is_standard
        Whether a discrete family's intervals are for the errors themselves, and not for the errors over their SDs.
    """

    def __init__(
        self,
        problem: Problem,
        known: Known,
        lengths: NDArray,
        series: NDArray,
        visit: NDArray,
        covariance: Callable[[NDArray], NDArray],
        typical: NDArray,
        is_standard: bool = False,
    ) -> None:
        self.problem = problem
        self.known = known
        self.covariance = covariance
        family = problem.interval_family
        self._is_scaled = family.is_discrete and not is_standard
        self.sides = Sides(lengths, series, visit, family.is_exact(known.bounds))
        self.owner = self.sides.owner
        self._rule = make_rule(self.sides, *self._rectangles(typical), unplaced=0)

    @classmethod
    def of_model(cls, problem: Problem, typical: NDArray) -> WithinIntervals:
        """The model's own measurements, in the panel's order."""
        bound = problem.bound
        patterns = problem.design.covariance.patterns
        every = np.arange(len(bound.grid.lengths))
        return cls(
            problem,
            Known.of_model(problem),
            problem.design.panel.counts,
            patterns.series[patterns.of_subject],
            bound.grid.position[patterns.rows_of(patterns.of_subject)],
            lambda theta: bound.matrices(theta, every),
            typical,
        )

    def points(self, values: NDArray, count: int, seed: int | np.random.Generator) -> tuple[NDArray, NDArray]:
        """Errors (M, P) and their weights (U, P), at one (β, θ). With one seed they are smooth in the values."""
        return self._rule.with_points(np.array(count), seed).points(*self._rectangles(values))

    def draw(self, values: NDArray, random: np.random.Generator) -> NDArray:
        """One draw for each of D rows of (β, θ), (D, M)."""
        is_large = len(values) > MANY or len(self.owner) * POINTS_FOR_A_DRAW > MOST_HELD
        drawn = np.empty((len(values), len(self.owner)))
        for row, at in zip(drawn, values, strict=True):
            errors, weights = self.points(at, POINTS_FOR_MANY if is_large else POINTS_FOR_A_DRAW, random)
            total = weights.cumsum(axis=1)
            chosen = (total < random.uniform(size=(len(total), 1)) * total[:, -1:]).sum(axis=1)
            row[:] = errors[np.arange(len(row)), chosen[self.owner]]
        return drawn

    def sd(self, covariance: NDArray) -> NDArray:
        """(M,) that of each error."""
        return np.sqrt(covariance[self.sides.series[self.owner], self.sides.visit, self.sides.visit])

    def _rectangles(self, values: NDArray) -> tuple[NDArray, NDArray]:
        problem = self.problem
        known = self.known
        covariance = self.covariance(values[problem.space.theta])
        eta = predictors(problem, values[None], known.inputs, known.offsets)[0]
        ends = latent_ends(problem, values, eta, known.bounds)
        return covariance, ends * self.sd(covariance)[:, None] if self._is_scaled else ends
