"""Typical values of a hierarchical prior's own parameters: their marginal mode, by EM with a Laplace E step.

The joint mode is of no use, as the density grows without limit when a scale and its deviations vanish together.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from bayescov.errors import SpecificationError
from bayescov.fitting.optimise.kinks import maximise_piecewise
from bayescov.fitting.optimise.objectives import posterior_at
from bayescov.fitting.optimise.scoring import Optimum
from bayescov.fitting.optimise.solution import Solution
from bayescov.likelihood.solvers.base import as_dense
from bayescov.likelihood.spectra import equilibration
from bayescov.specification.problem import Problem

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
# How far one M step may move a scale, on the log scale.
LONGEST_STEP = 2.0


@dataclass(frozen=True, eq=False)
class MarginalMode:
    """The hyperparameters at their mode on the unconstrained scale, and the rest at their mode given those.

    Attributes
    ----------
    root : (p + K, p + K)
        A square root of the rest's covariance on the unconstrained scale. It is zero for hyperparameters.
    settled
        Whether EM stopped moving.
    """

    values: NDArray
    root: NDArray
    optimum: Optimum
    iterations: int
    settled: bool


@np.errstate(all="ignore")
def marginal_mode(problem: Problem, jacobian: bool, tolerance: float, most: int) -> MarginalMode:
    """Iterate until no scale moves by ``tolerance`` in its log, nor any other parameter in its SDs."""
    problem.bound.declared.refuse_many_parameters()
    space = problem.space
    bounds, hyper = space.prior.bounds, space.prior.hyperparameters
    values = space.coordinates.values(np.zeros(space.size))
    for iteration in range(1, most + 1):
        before = bounds.release(values)
        values, root, optimum = _conditional_mode(problem, values, jacobian)
        free, sd = bounds.release(values), np.linalg.norm(root, axis=1)
        moved = _maximise_expectation(problem, free, sd)
        scales = np.abs(moved - free)[hyper & bounds.limited]
        others = (np.abs(free - before) / sd)[~hyper & ~optimum.boundary]
        settled = bool(np.r_[scales, others].max(initial=0) < tolerance)
        if settled or iteration == most:
            break
        values[hyper] = bounds.constrain(moved)[hyper]
    return MarginalMode(values, root, optimum, iteration, settled)


def hierarchical_solution(problem: Problem) -> Solution:
    """The MAP given the hyperparameters' marginal mode. Standard errors treat those as known."""
    mode = marginal_mode(problem, jacobian=False, tolerance=1e-3, most=500)
    optimum, hyper = mode.optimum, problem.space.prior.hyperparameters
    failure = optimum.failure or (None if mode.settled else "the hyperparameters were still moving")
    boundary = optimum.boundary & ~hyper & (failure is None)
    return Solution("map", mode.values, mode.iterations, failure, boundary, optimum.flat & (failure is None) | hyper)


def _conditional_mode(problem: Problem, values: NDArray, jacobian: bool) -> tuple[NDArray, NDArray, Optimum]:
    """The E step: the mode given the hyperparameters, and a root of the covariance there."""
    hyper, space = problem.space.prior.hyperparameters, problem.space.given(values)
    coordinates, objective = space.coordinates, partial(posterior_at, replace(problem, space=space), jacobian)
    start = np.clip(np.nan_to_num(coordinates.locate(values)), -1e6, 1e6)
    optimum = maximise_piecewise(objective, coordinates, start, space.prior.kinks, fixed=hyper)
    if optimum is None:
        raise SpecificationError(
            "The posterior density is zero at the start values. Check that the priors allow the data's scale."
        )
    # A Laplace prior has no curvature, so that of a normal with its variance stands in.
    precision = np.zeros(space.size)
    for link in problem.space.prior.links:
        if link.name == "Laplace":
            precision[link.index] = 0.5 / link.arguments_at(values)["b"] ** 2
    tangent = coordinates.tangent(optimum.u)
    information = as_dense(optimum.point.information) + as_dense(tangent.T @ (tangent * precision[:, None]))
    information = information[np.ix_(~hyper, ~hyper)]
    scale = equilibration(information)
    curvatures, vectors = np.linalg.eigh(information / scale / scale[:, None])
    root = np.zeros((space.size, space.size))
    root[np.ix_(~hyper, ~hyper)] = (vectors / np.sqrt(np.maximum(curvatures, 1e-14))) @ vectors.T / scale
    return coordinates.values(optimum.u), coordinates.stretch(root).T, optimum


def _maximise_expectation(problem: Problem, free: NDArray, sd: NDArray) -> NDArray:
    """The M step, on the unconstrained scale. Entries are independent a priori, so one quadrature serves them all."""
    prior = problem.space.prior
    hyper, bounds = prior.hyperparameters, prior.bounds
    units = problem.space.coordinates.units[hyper]
    linked = np.isin(np.arange(len(free)), np.concatenate([link.index for link in prior.links]))
    # A parameter at a limit of its range has no spread on this scale that means anything.
    points = free + NODES[:, None] * linked * np.where(bounds.limited, np.minimum(sd, 2.0), sd)

    def loss(step: NDArray) -> tuple[float, NDArray]:
        points[:, hyper] = free[hyper] + units * step
        total, gradient = 0.0, np.zeros(len(free))
        for point, weight in zip(points, WEIGHTS / WEIGHTS.sum(), strict=True):
            values, slope, _, by_jacobian = bounds.linearise(point)
            density, by_values = prior.log_density(values)
            total += weight * (density + np.log(np.abs(slope[hyper])).sum())
            gradient += weight * (by_values * slope + by_jacobian)
        return (-total, -gradient[hyper] * units) if np.isfinite(total) else (1e300, np.zeros(len(step)))

    limits = [(-LONGEST_STEP, LONGEST_STEP) if limited else (None, None) for limited in bounds.limited[hyper]]
    found = optimize.minimize(loss, np.zeros(len(units)), jac=True, bounds=limits, options={"maxiter": 20, "ftol": 0})
    moved = free.copy()
    moved[hyper] += units * found.x
    return moved
