"""The maximum without one subject, by a few steps from the maximum with everyone."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from bayescov.analysis.trials.downdate import Downdate
from bayescov.errors import BayescovError
from bayescov.fitting.optimise.linearised import find_maximum
from bayescov.fitting.optimise.objectives import likelihood_at, posterior_at
from bayescov.fitting.optimise.scoring import Objective
from bayescov.fitting.optimise.solution import Solution, climb
from bayescov.likelihood.information import curvature
from bayescov.likelihood.profile import Profile
from bayescov.specification.problem import Problem

# X has orthonormal columns in the likelihood, so a smaller eigenvalue of X'X is a coefficient with no data.
NO_DATA = 1e-9
NEWTON_STEPS = 8
# On g'H⁻¹g. The step that follows leaves an error far below this root, in standard errors.
NEWTON_TOLERANCE = 1e-8


class WarmStart:
    """Refits near an estimate. Its curvature changes little without one subject, so Newton's steps reuse it."""

    def __init__(self, problem: Problem, solution: Solution) -> None:
        self.problem = problem
        self.solution = replace(solution, profile=None)
        self.downdate = Downdate(problem)
        self.is_map = solution.method == "map"
        space = problem.space
        self.is_hierarchical = self.is_map and not space.prior.is_separable
        self.coordinates = space.coordinates if self.is_map else problem.bound.coordinates
        self.kinks = space.prior.kinks if self.is_map else {}
        with np.errstate(all="ignore"):
            self.start = self.coordinates.locate(solution.values if self.is_map else solution.values[space.theta])
            self.inverse = None if self.is_hierarchical else self._inverse_curvature()

    def without_each(self, subjects: NDArray) -> list[NDArray | None]:
        """`without`, for each of some subjects in turn."""
        return [self.without(subject) for subject in subjects]

    def without(self, subject: int) -> NDArray | None:
        """(β, θ) without one of the panel's subjects. None if that needs a model of its own, or finds no maximum."""
        patterns = self.problem.design.covariance.patterns
        problem = self.downdate.without(subject)
        design = problem.likelihood.centred.values[:, :-1]
        if np.linalg.eigvalsh(design.T @ design).min(initial=1.0) < NO_DATA:
            return None
        if self.is_hierarchical:
            # Its iterations stop at a tolerance, so they start where the full fit's did, and err alike.
            solution = find_maximum(problem, "map")
            return None if solution.failure else solution.values
        # If others have the same visits, every parameter stays identified.
        is_typical = patterns.counts[patterns.of_subject[subject]] > 1
        with np.errstate(all="ignore"):
            u = self._newton(self._objective(problem)) if is_typical else None
            u = self._climb(problem) if u is None else u
        if u is None:
            return None
        values = self.coordinates.values(u)
        return values if self.is_map else np.r_[Profile(problem.likelihood, values, restricted=False).beta, values]

    def _objective(self, problem: Problem) -> Objective:
        if self.is_map:
            return partial(posterior_at, problem, False)
        return partial(likelihood_at, problem, self.solution.method == "reml")

    def _inverse_curvature(self) -> NDArray | None:
        """That of the full fit, if its maximum is smooth and inside the parameters' range."""
        solution = self.solution
        is_regular = not (solution.boundary.any() or solution.flat.any() or self.problem.identification.nullity)
        if self.kinks or not is_regular or not 0 < len(self.start) <= len(self.problem.design.panel.subjects):
            return None
        objective = self._objective(self.problem)

        def gradient(u: NDArray) -> NDArray:
            point = objective(u)
            return np.full(len(u), np.nan) if point is None else point.gradient

        information = curvature(gradient, self.start, np.full(len(self.start), 1e-5))
        is_maximum = np.isfinite(information).all() and np.linalg.eigvalsh(information)[0] > 0
        return np.linalg.inv(information) if is_maximum else None

    def _newton(self, objective: Objective) -> NDArray | None:
        """None unless each step cuts the score statistic at least fourfold."""
        if self.inverse is None:
            return None
        u = self.start
        previous = np.inf
        for _ in range(NEWTON_STEPS):
            if (point := objective(u)) is None:
                return None
            step = self.inverse @ point.gradient
            gain = point.gradient @ step
            if not gain < previous / 4:
                return None
            u = u + step
            if gain < NEWTON_TOLERANCE:
                return u
            previous = gain
        return None

    def _climb(self, problem: Problem) -> NDArray | None:
        starts = [self.start]
        if self.solution.boundary.any():  # the gradient vanishes at a limit, so begin afresh as well
            starts.append(np.zeros(len(self.start)))
        try:
            optimum, failure = climb(problem, self._objective(problem), self.coordinates, starts, self.kinks)
        except BayescovError:
            return None
        return None if failure is not None or (optimum.flat & ~optimum.boundary).any() else optimum.u
