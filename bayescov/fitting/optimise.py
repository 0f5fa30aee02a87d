"""ML, REML and MAP estimates, and the verdict on whether they were reached."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from bayescov.errors import SpecificationError
from bayescov.fitting.objectives import likelihood_at, posterior_at
from bayescov.fitting.scoring import Objective, Optimum, maximise, relative_curvature
from bayescov.likelihood.exact import refuse_exact_visits
from bayescov.likelihood.normal import Profile
from bayescov.likelihood.spectra import null_space, submatrix
from bayescov.parameters import Coordinates
from bayescov.problem import Problem

METHODS = ("map", "ml", "reml")
KINKED = ("Laplace", "AsymmetricLaplace", "Triangular")
# Checking for a saddle costs one gradient per parameter.
MAX_PARAMETERS_FOR_SADDLE_CHECK = 40
# Information on a log or logit that counts as none, and a share of the residual variance that is suspect.
NO_INFORMATION, SUSPECT_VARIANCE = 1e-14, 1e-5


@dataclass(frozen=True, eq=False)
class Solution:
    """The outcome of an optimisation, as plain data.

    Attributes
    ----------
    values : (p + K,)
        β, then θ.
    failure
        Why it did not converge, or None.
    boundary : (p + K,)
        Parameters that have reached a bound.
    loose : (p + K,)
        Those, and bounded parameters in which the criterion is flat. They have no standard error.
    """

    method: str
    values: NDArray
    iterations: int
    failure: str | None
    boundary: NDArray
    loose: NDArray


def optimise(problem: Problem, method: str) -> Solution:
    """Maximise the posterior, the likelihood or the restricted likelihood."""
    bound, p = problem.bound, problem.p
    if method != "map" and any(parameter.role for parameter in bound.parameters):
        raise SpecificationError(
            f"{type(bound.structure).__name__} is a hierarchical prior, and {method.upper()} ignores priors. "
            "Use sample() or optimize('map'), or fit Unstructured() or ModifiedCholesky()."
        )
    thetas = [bound.pack(values, bound.start) for values in bound.structure.other_starts(bound.grid, problem.scale)]
    objective: Objective
    if method == "map":
        objective, coordinates = partial(posterior_at, problem, False), problem.coordinates
        others = [np.r_[problem.ols.coefficients, theta] for theta in thetas]
    else:
        objective, coordinates, others = partial(likelihood_at, problem, method == "reml"), bound.coordinates, thetas
    with np.errstate(all="ignore"):
        starts = [np.zeros(coordinates.size), *(coordinates.locate(values) for values in others)]
        optimum, failure = climb(problem, objective, coordinates, starts)
    if failure or optimum.point.least_variance < SUSPECT_VARIANCE:
        refuse_exact_visits(problem.likelihood)
    values, padding = coordinates.values(optimum.u), np.zeros(0 if method == "map" else p, dtype=bool)
    if method != "map":
        values = np.r_[Profile(problem.likelihood, values, restricted=False).beta, values]
    if failure and method == "map" and any(piece.prior.name in KINKED for piece in problem.prior.pieces):
        failure += ", perhaps because the mode is at the prior's sharp peak, where no gradient vanishes"
    settled = failure is None
    boundary, loose = (np.r_[padding, mask & settled] for mask in (optimum.boundary, optimum.loose))
    return Solution(method, values, optimum.iterations, failure, boundary, loose)


def climb(
    problem: Problem, objective: Objective, coordinates: Coordinates, starts: list[NDArray]
) -> tuple[Optimum, str | None]:
    """The best maximum from several starts, and why it is not one, if so."""
    padding = np.zeros(coordinates.size - problem.bound.size)
    slack = np.r_[padding, np.abs(problem.identification.null).max(axis=1, initial=0)] > 1e-6
    outcomes = []

    def attempt(start: NDArray) -> None:
        for _ in range(3):
            optimum = maximise(objective, coordinates, start, slack=slack) if np.isfinite(start).all() else None
            if optimum is None:
                return
            optimum = _hold_exhausted(problem, coordinates, optimum, slack)
            failure = optimum.failure or _singular(problem, optimum)
            if not failure and problem.bound.linear and _has_lost_a_variance(objective, optimum, slack):
                failure = "an innovation variance has reached zero, so Σ is singular"
            escape = None if failure or problem.bound.linear else _saddle_exit(objective, optimum)
            outcomes.append((optimum, failure if escape is None else "it stopped at a saddle point"))
            if escape is None:
                return
            start = escape

    for start in starts:
        attempt(start)
    if not any(failure is None or optimum.point.collapsing for optimum, failure in outcomes):
        # Zeros in a start can hide a direction, as ρ = 0 hides the nugget.
        attempt(np.r_[padding, 3 * problem.bound.generic_point()])
    if not outcomes:
        raise SpecificationError(
            f"Σ is not positive definite at the start values of {problem.bound.structure!r}, or the priors exclude "
            "them. Choose other start values, or wider priors."
        )
    return max(outcomes, key=lambda outcome: outcome[0].point.value + 1e-6 * (outcome[1] is None))


def _hold_exhausted(problem: Problem, coordinates: Coordinates, optimum: Optimum, slack: NDArray) -> Optimum:
    """Mark as loose the parameters that have gone so far that the criterion no longer feels them."""
    allowed = coordinates.bounds.limited.copy()
    if problem.bound.structure.linear and problem.bound.structure.nugget:
        # The nugget keeps Σ positive definite, so a free innovation variance may reach zero.
        allowed[:] = True
        for place, _ in coordinates.bases:
            allowed[place] = False
    spent = allowed & ~slack & (optimum.point.information.diagonal() < NO_INFORMATION)
    return replace(optimum, loose=optimum.loose | spent, boundary=optimum.boundary | spent & (np.abs(optimum.u) > 4))


def _has_lost_a_variance(objective: Objective, optimum: Optimum, slack: NDArray) -> bool:
    """With gaps the criterion can level off as a variance falls to zero, and then its gradient vanishes too."""
    point, firm = optimum.point, np.flatnonzero(~optimum.loose & ~slack)
    if point.least_variance > SUSPECT_VARIANCE or not isinstance(point.information, np.ndarray) or not len(firm):
        return False
    return bool(abs(relative_curvature(objective, optimum.u, point, firm)[0][0]) < 1e-4)


def _singular(problem: Problem, optimum: Optimum) -> str | None:
    nullity = problem.identification.nullity
    if null_space(submatrix(optimum.point.information, ~optimum.loose), 1e-13).shape[1] > nullity:
        return "the information matrix is singular, as when a variance has reached 0 or a correlation ±1"
    return None


def _saddle_exit(objective: Objective, optimum: Optimum) -> NDArray | None:
    """A higher point nearby, if the criterion curves upwards in some direction."""
    point = optimum.point
    firm = np.flatnonzero(~optimum.loose & (point.information.diagonal() > 1e-14))
    if not 0 < len(firm) <= MAX_PARAMETERS_FOR_SADDLE_CHECK:
        return None
    values, vectors = relative_curvature(objective, optimum.u, point, firm)
    if values[0] > -1e-3:
        return None
    direction = np.zeros(len(optimum.u))
    direction[firm] = vectors[:, 0] / max(1.0, np.abs(vectors[:, 0]).max())
    for length in (1.0, -1.0, 0.2, -0.2):
        trial = objective(optimum.u + length * direction)
        if trial is not None and trial.value > point.value + 1e-7:
            return optimum.u + length * direction
    return None
