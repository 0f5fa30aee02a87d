"""ML, REML and MAP estimates, and the verdict on whether they were reached."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from bayescov.base.coordinates import Bounds, Coordinates
from bayescov.base.delayed_progress import progress_if_slow
from bayescov.errors import SpecificationError
from bayescov.fitting.optimise.kinks import maximise_piecewise
from bayescov.fitting.optimise.objectives import LikelihoodPoint, likelihood_at, posterior_at
from bayescov.fitting.optimise.saturated import fit_saturated
from bayescov.fitting.optimise.scoring import Objective, Optimum, Point
from bayescov.fitting.optimise.verdict import (
    MAX_PARAMETERS_FOR_SADDLE_CHECK,
    refuse_vanishing_visits,
    saddle_exit,
    singular_exit,
    singular_information,
    variance_vanishes,
)
from bayescov.likelihood.monotone import is_saturated
from bayescov.likelihood.profile import Profile, Profiled
from bayescov.specification.problem import Problem

METHODS = ("map", "ml", "reml")
MAX_RESTARTS = 5
# An unstructured Σ with this many parameters is fitted quicker without its information matrix.
MANY_PARAMETERS = 100
# With this many, scoring from the usual start takes minutes.
VERY_MANY_PARAMETERS = 1000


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
        Parameters that have reached a limit of their range, or the sharp peak of their prior.
    flat : (p + K,)
        As in `Optimum`: the coordinates that standard errors treat as known.
    profile
        The criterion at the estimate, if the optimiser has it in hand. It is not saved.
    """

    method: str
    values: NDArray
    iterations: int
    failure: str | None
    boundary: NDArray
    flat: NDArray
    profile: Profiled | None = None

    @property
    def loose(self) -> NDArray:
        """``flat``, under its name in saved fits and earlier releases."""
        return self.flat


def optimise(problem: Problem, method: str, progress: bool = False) -> Solution:
    """Maximise the posterior, the likelihood or the restricted likelihood.

    With ``progress``, a fit that lasts says so on standard error.
    """
    with fitting_progress(problem, method, progress) as tick:
        return _optimise(problem, method, tick)


def fitting_progress(problem: Problem, method: str, progress: bool) -> AbstractContextManager[Callable[..., None]]:
    """One line for a fit that lasts, however many climbs it takes."""
    message = f"Fitting {problem.bound.size:,} covariance parameters by {method.upper()}"
    if problem.latent is not None:
        message = f"Fitting by {method.upper()}, with the latent values integrated out"
    return progress_if_slow(message if progress else None)


def _optimise(problem: Problem, method: str, tick: Callable[[], None]) -> Solution:
    bound = problem.bound
    if method != "map" and any(parameter.role for parameter in bound.declared.parameters):
        raise SpecificationError(
            f"{type(bound.structure).__name__} is a hierarchical prior, and {method.upper()} ignores priors. "
            "Use sample() or optimize('map'), or fit Unstructured() or ModifiedCholesky()."
        )
    thetas = [
        bound.declared.pack(values, bound.declared.start)
        for values in bound.structure.other_starts(bound.grid, bound.declared.scale)
    ]
    from_origin = True
    iterations = 0
    if bound.size >= (VERY_MANY_PARAMETERS if method == "map" else MANY_PARAMETERS) and _is_free(problem):
        near = fit_saturated(problem, method == "reml", tick)
        if near.regular and method != "map":
            profile = Profile(problem.likelihood, near.theta, method == "reml")
            values = np.r_[profile.beta, near.theta]
            nothing = np.zeros(len(values), dtype=bool)
            return Solution(method, values, near.iterations, None, nothing, nothing, profile.outcome())
        if near.converged or (method != "map" and near.iterations and bound.size >= VERY_MANY_PARAMETERS):
            thetas = [near.theta]
            from_origin = False
            iterations = near.iterations
    criterion: Objective
    if method == "map":
        criterion = partial(posterior_at, problem, False)
        coordinates = problem.space.coordinates
        other_starts = [np.r_[problem.design.ols.coefficients, theta] for theta in thetas]
        kinks = problem.space.prior.kinks
    else:
        criterion = partial(likelihood_at, problem, method == "reml")
        coordinates = bound.coordinates
        other_starts = thetas
        kinks = {}

    def objective(u: NDArray) -> Point | None:
        tick()
        return criterion(u)

    with np.errstate(all="ignore"):
        starts = [coordinates.locate(values) for values in other_starts]
        if from_origin:
            starts.insert(0, np.zeros(coordinates.size))
        optimum, failure = climb(problem, objective, coordinates, starts, kinks)
    values = coordinates.values(optimum.u)
    refuse_vanishing_visits(problem, values[len(values) - bound.size :], optimum.point, failure is not None)
    for entry, points in kinks.items():
        nearest = points[np.abs(points - values[entry]).argmin()]
        if optimum.boundary[entry] and abs(nearest - values[entry]) < _room(coordinates.bounds, entry, values[entry]):
            values[entry] = nearest
    outcome = None
    if isinstance(optimum.point, LikelihoodPoint):
        values = np.r_[optimum.point.profile.beta, values]
        outcome = optimum.point.profile.outcome()
    profiled = np.zeros(len(values) - coordinates.size, dtype=bool)
    boundary = np.r_[profiled, optimum.boundary & (failure is None)]
    flat = np.r_[profiled, optimum.flat & (failure is None)]
    return Solution(method, values, iterations + optimum.iterations, failure, boundary, flat, outcome)


def _is_free(problem: Problem) -> bool:
    """Whether Σ is unrestricted, and the visits identify all of it."""
    return is_saturated(problem.likelihood) and not problem.identification.nullity


def limits_reached(problem: Problem, solution: Solution) -> list[str]:
    """Where each parameter on a boundary lies, such as ``rho at 1``."""
    uses_priors = solution.method == "map"
    bounds = problem.space.prior.bounds if uses_priors else Bounds(*problem.space.blocks.bounds())
    if uses_priors:
        free_start = problem.space.coordinates.origin
    else:
        free_start = np.r_[problem.design.ols.coefficients, problem.bound.coordinates.origin]
    start = bounds.constrain(free_start)
    texts = []
    for entry in np.flatnonzero(solution.boundary):
        value = solution.values[entry]
        lower, upper = bounds.lower[entry], bounds.upper[entry]
        upwards = upper - value < value - lower if np.isfinite(upper - lower) else value > start[entry]
        limit = f"{upper if upwards else lower:.4g}"
        if uses_priors and value in problem.space.prior.kinks.get(int(entry), ()):
            limit = f"{value:.4g}, a sharp peak of its prior"
        texts.append(f"{problem.space.blocks.titles[entry]} at {limit}")
    return texts


def _room(bounds: Bounds, entry: int, value: float) -> float:
    """The distance to the nearer bound."""
    return min(value - bounds.lower[entry], bounds.upper[entry] - value)


def climb(
    problem: Problem,
    objective: Objective,
    coordinates: Coordinates,
    starts: list[NDArray],
    kinks: Mapping[int, NDArray] | None = None,
) -> tuple[Optimum, str | None]:
    """The best maximum from several starts, and why it is not one, if so."""
    padding = np.zeros(coordinates.size - problem.bound.size)
    unidentified = np.r_[padding, np.abs(problem.identification.null).max(axis=1, initial=0)] > 1e-6
    tests_saddle = not problem.bound.linear
    measure_curvature = tests_saddle and coordinates.size <= MAX_PARAMETERS_FOR_SADDLE_CHECK and not unidentified.any()
    outcomes = []

    def attempt(start: NDArray) -> None:
        for _ in range(MAX_RESTARTS):
            if not np.isfinite(start).all():
                return
            optimum = maximise_piecewise(
                objective, coordinates, start, kinks or {}, None, unidentified, measure_curvature
            )
            if optimum is None:
                return
            failure = optimum.failure or singular_information(problem, optimum)
            if not failure and problem.bound.linear and variance_vanishes(objective, optimum, unidentified):
                failure = "an innovation variance has reached zero, so Σ is singular"
            escape = singular_exit(problem.bound.declared, objective, coordinates, optimum)
            if escape is None and not failure and tests_saddle and not optimum.concave:
                escape = saddle_exit(objective, optimum)
            outcomes.append((optimum, failure if escape is None else "it stopped at a saddle point"))
            if escape is None:
                return
            start = escape

    for start in starts:
        attempt(start)
    if not any(failure is None or optimum.point.collapsing for optimum, failure in outcomes):
        # A zero in the start can leave another parameter unidentified there, as ρ = 0 does the nugget.
        attempt(np.r_[padding, 3 * problem.bound.generic_point()])
    if not outcomes:
        raise SpecificationError(
            f"Σ is not positive definite at the start values of {problem.bound.structure!r}, or the priors exclude "
            "them. Choose other start values, or wider priors."
        )
    return max(outcomes, key=lambda outcome: outcome[0].point.value + 1e-6 * (outcome[1] is None))
