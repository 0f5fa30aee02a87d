"""The maximum without one subject, by a few steps from the maximum with everyone."""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import NDArray

from bayescov.errors import BayescovError
from bayescov.fitting.optimise.objectives import likelihood_at, posterior_at
from bayescov.fitting.optimise.scoring import Objective
from bayescov.fitting.optimise.solution import climb
from bayescov.likelihood.information import differentiate
from bayescov.likelihood.profile import Profile
from bayescov.results.point_estimate import PointEstimate
from bayescov.specification.problem import Problem

# X has orthonormal columns in the likelihood, so a smaller eigenvalue of X'X is a coefficient with no data.
NO_DATA = 1e-9
NEWTON_STEPS = 8
# On g'H⁻¹g. The step that follows leaves an error far below this root, in standard errors.
NEWTON_TOLERANCE = 1e-8


class WarmStart:
    """Refits near an estimate. Its curvature changes little without one subject, so Newton's steps reuse it."""

    def __init__(self, fit: PointEstimate) -> None:
        self.fit = fit
        self.is_map = fit.method == "map"
        space = fit.problem.space
        self.coordinates = space.coordinates if self.is_map else fit.problem.bound.coordinates
        self.kinks = space.prior.kinks if self.is_map else {}
        with np.errstate(all="ignore"):
            self.start = self.coordinates.locate(fit.values[0] if self.is_map else fit.values[0, space.theta])
            self.inverse = self._inverse_curvature()

    def without(self, subject: int) -> NDArray | None:
        """(β, θ) without one of the panel's subjects. None if that needs a model of its own, or finds no maximum."""
        patterns = self.fit.design.covariance.patterns
        problem = self.fit.problem.variant(subjects=np.arange(len(patterns.of_subject)) != subject)
        design = problem.likelihood.centred.values[:, :-1]
        if np.linalg.eigvalsh(design.T @ design).min(initial=1.0) < NO_DATA:
            return None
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
        return partial(likelihood_at, problem, self.fit.method == "reml")

    def _inverse_curvature(self) -> NDArray | None:
        """That of the full fit, if its maximum is smooth and inside the parameters' range."""
        fit = self.fit
        is_regular = not (fit.solution.boundary.any() or fit.solution.flat.any() or fit.problem.identification.nullity)
        if self.kinks or not is_regular or not 0 < len(self.start) <= len(fit.design.panel.subjects):
            return None
        objective = self._objective(fit.problem)

        def gradient(u: NDArray) -> NDArray:
            point = objective(u)
            return np.full(len(u), np.nan) if point is None else point.gradient

        hessian = differentiate(gradient, self.start, np.full(len(self.start), 1e-5))
        curvature = -(hessian + hessian.T) / 2
        is_maximum = np.isfinite(curvature).all() and np.linalg.eigvalsh(curvature)[0] > 0
        return np.linalg.inv(curvature) if is_maximum else None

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
        if self.fit.solution.boundary.any():  # the gradient vanishes at a limit, so begin afresh as well
            starts.append(np.zeros(len(self.start)))
        try:
            optimum, failure = climb(problem, self._objective(problem), self.coordinates, starts, self.kinks)
        except BayescovError:
            return None
        return None if failure is not None or (optimum.flat & ~optimum.boundary).any() else optimum.u
