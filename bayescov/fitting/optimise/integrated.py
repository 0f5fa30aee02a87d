"""ML and MAP on a likelihood with latent values: climb under a fixed rule, refine the rule, and climb again."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from bayescov.base.coordinates import Coordinates
from bayescov.base.delayed_progress import progress_if_slow
from bayescov.errors import SpecificationError
from bayescov.fitting.optimise.boundaries import FAR
from bayescov.fitting.optimise.hyperparameters import hierarchical_solution
from bayescov.fitting.optimise.kinks import maximise_piecewise
from bayescov.fitting.optimise.objectives import integrated_at, likelihood_coordinates, posterior_at
from bayescov.fitting.optimise.scoring import Objective, Optimum, Point
from bayescov.fitting.optimise.solution import Solution, climb
from bayescov.fitting.optimise.verdict import singular_information
from bayescov.likelihood.latent.base import Latent
from bayescov.specification.problem import Problem

MOST_ROUNDS = 6
# A rule was made near enough to the maximum if the climb under it gained less than this: a cheap one, and a fine one.
ROUGH_GAIN = 1.0
FINE_GAIN = 0.05
# With less information than this, the likelihood is level in a coordinate.
LEVEL = 1e-4


def fit_integrated(problem: Problem, method: str, progress: bool = False) -> Solution:
    """The maximum of the likelihood or of the posterior."""
    assert problem.latent is not None
    if method != "map" and any(parameter.role for parameter in problem.bound.declared.parameters):
        raise SpecificationError(
            "ML ignores priors, and this model's are hierarchical. Use sample() or optimize('map')."
        )
    problem.latent.refuse_maximum()
    if method == "ml":
        problem.latent.refuse_unbounded()
    message = f"Fitting by {method.upper()}, with the latent values integrated out" if progress else None
    with progress_if_slow(message) as tick, np.errstate(all="ignore"):
        if method == "map" and not problem.space.prior.is_separable:
            rough = hierarchical_solution(near_the_mode(problem))
            return hierarchical_solution(replace(problem, latent=problem.latent.for_climbing(rough.values)))
        return _Rounds(problem, method, tick).solve()


@np.errstate(all="ignore")
def near_the_mode(problem: Problem) -> Problem:
    """The problem under a cheap rule that suits the bulk of its posterior."""
    if problem.latent is None:
        return problem
    space = problem.space
    start = np.zeros(space.size)
    spreads = np.array([block.role == "spread" for block in space.blocks for _ in block.titles], dtype=bool)
    held = spreads | space.prior.hyperparameters
    for _ in range(MOST_ROUNDS):
        objective = partial(posterior_at, problem, True)
        before = objective(start)
        mode = maximise_piecewise(objective, space.coordinates, start, space.prior.kinks, fixed=held)
        if before is None or mode is None or mode.point.collapsing:
            break
        start = mode.u
        assert problem.latent is not None
        problem = replace(problem, latent=problem.latent.adapted(space.coordinates.values(start)))
        if mode.point.value - before.value < ROUGH_GAIN:
            break
    return problem


class _Rounds:
    """One fit. Starts, saddles and singular covariances are dealt with under the cheap rule."""

    def __init__(self, problem: Problem, method: str, tick: Callable[[], None]) -> None:
        self.problem = problem
        self.method = method
        self.tick = tick
        self.iterations = 0
        self.coordinates: Coordinates = (
            problem.space.coordinates if method == "map" else likelihood_coordinates(problem)
        )
        self.kinks = problem.space.prior.kinks if method == "map" else {}

    def solve(self) -> Solution:
        problem, latent = self.problem, self.problem.latent
        assert latent is not None
        optimum, failure = climb(problem, self._objective(latent), self.coordinates, self._starts(), self.kinks)
        self.iterations = optimum.iterations
        if not optimum.point.collapsing:
            optimum = self._until_still(optimum, latent.adapted, ROUGH_GAIN)[0]
            optimum, is_still = self._until_still(optimum, latent.for_climbing, FINE_GAIN)
            failure = optimum.failure or singular_information(problem, optimum)
            if failure is None and not is_still:
                failure = "the maximum kept moving as the integral was refined"
        values = self.coordinates.values(optimum.u)
        for entry, points in self.kinks.items():
            nearest = points[np.abs(points - values[entry]).argmin()]
            if optimum.boundary[entry] and np.isclose(nearest, values[entry], atol=1e-6):
                values[entry] = nearest
        converged = failure is None
        # Intervals set no upper limit to a latent variance, which may run on while the likelihood levels off.
        is_level = optimum.point.information.diagonal() < LEVEL
        escaped = self.coordinates.bounds.limited & (optimum.u > 2 * FAR) & is_level
        boundary = (optimum.boundary | escaped) & converged
        return Solution(self.method, values, self.iterations, failure, boundary, (optimum.flat | escaped) & converged)

    def _starts(self) -> list[NDArray]:
        bound, design = self.problem.bound, self.problem.design
        others = bound.structure.other_starts(bound.grid, bound.declared.scale)
        points = [np.r_[design.ols.coefficients, bound.declared.pack(each, bound.declared.start)] for each in others]
        return [np.zeros(self.coordinates.size), *map(self.coordinates.locate, points)]

    def _objective(self, rule: Latent) -> Objective:
        problem = replace(self.problem, latent=rule)

        def objective(u: NDArray) -> Point | None:
            self.tick()
            if self.method == "map":
                return posterior_at(problem, False, u)
            return integrated_at(problem, self.coordinates, u)

        return objective

    def _until_still(self, optimum: Optimum, rule_at: Callable[[NDArray], Latent], gain: float) -> tuple[Optimum, bool]:
        """Make a rule at the maximum and climb under it, until that gains little. Says whether it came to that."""
        null = np.abs(self.problem.identification.null).max(axis=1, initial=0)
        unidentified = np.r_[np.zeros(self.problem.design.p), null] > 1e-6
        for _ in range(MOST_ROUNDS):
            try:
                objective = self._objective(rule_at(self.coordinates.values(optimum.u)))
            except np.linalg.LinAlgError:
                break
            before = objective(optimum.u)
            moved = maximise_piecewise(
                objective, self.coordinates, optimum.u, self.kinks, None, unidentified, hessian=optimum.hessian
            )
            if before is None or moved is None:
                break
            self.iterations += moved.iterations
            optimum = moved
            if moved.point.value - before.value < gain or moved.point.collapsing:
                return optimum, True
        return optimum, False
