"""Typical values of a hierarchical prior's own parameters: their marginal mode, by EM with a Laplace E step.

The joint mode is of no use, as the density grows without limit when a scale and its deviations vanish together.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from bayescov.base.arrays import Array
from bayescov.errors import SpecificationError
from bayescov.fitting.optimise.kinks import maximise_piecewise
from bayescov.fitting.optimise.objectives import posterior_at
from bayescov.fitting.optimise.scoring import Optimum
from bayescov.fitting.optimise.solution import Solution
from bayescov.likelihood.solvers.base import as_dense
from bayescov.likelihood.spectra import equilibration
from bayescov.priors.assignment import JointPrior
from bayescov.priors.links import NestedPrior
from bayescov.specification.problem import Problem

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
# How far one M step may move a scale, on the log scale.
LONGEST_STEP = 2.0


class StandardisedLink(NestedPrior):
    """A level of a hierarchy that a structure holds: its entries are stored divided by their ``sigma``.

    Only that scale's ratios matter, so a factor of it that is fixed or pooled is left out.
    """

    def arguments(self, parents: Mapping[str, Array]) -> dict[str, Array]:
        decayed = np.exp(-parents.get("decay", 0.0) * self.constants["log_distance"])
        return {"mu": 0.0, "sigma": parents.get("spread", 1.0) * decayed}


def standardised_links(problem: Problem) -> list[StandardisedLink]:
    """A link for each group of the deviations that declare their `Spread`, unless a prior bounds or pools them."""
    declared = problem.bound.declared
    prior = problem.space.prior
    pooled = np.zeros(problem.space.size, dtype=bool)
    for link in prior.links:
        pooled[link.index] = True
    plain = ~prior.bounds.limited & ~pooled

    def places(name: str) -> NDArray:
        """Those of a block's entries in (β, θ), (groups, entries). A fixed one has −1."""
        place = declared.blocks[name].place
        free = declared.fixed[name].free if name in declared.fixed else np.ones(place.stop - place.start, dtype=bool)
        return np.where(free, problem.design.p + place.start + np.cumsum(free) - 1, -1).reshape(declared.n_groups, -1)

    links = []
    for parameter in declared.parameters:
        if (spread := parameter.spread) is None:
            continue
        scales = {key: places(name)[:, 0] for key, name in (("spread", spread.name), ("decay", spread.decay)) if name}
        for group, index in enumerate(places(parameter.name)):
            kept = (index >= 0) & plain[index]
            # A scale that is pooled is an entry of the level above, whose own scale would vanish if both were held.
            free = {key: at[group] for key, at in scales.items() if at[group] >= 0 and not pooled[at[group]]}
            parents = {key: np.full(kept.sum(), at) for key, at in free.items()}
            constants = {"log_distance": np.log(np.broadcast_to(spread.distance, len(index))[kept])}
            if parents and kept.any():
                unbounded = np.full(kept.sum(), np.inf)
                links.append(StandardisedLink(index[kept], "Normal", constants, parents, -unbounded, unbounded))
    return links


@dataclass(frozen=True, eq=False)
class MarginalMode:
    """The hyperparameters at their mode on the unconstrained scale, and the rest at their mode given those.

    Attributes
    ----------
    hyperparameters : (p + K,)
        A mask of them.
    root : (p + K, p + K)
        A square root of the rest's covariance on the unconstrained scale. It is zero for hyperparameters.
    settled
        Whether EM stopped moving.
    """

    values: NDArray
    hyperparameters: NDArray
    root: NDArray
    optimum: Optimum
    iterations: int
    settled: bool


@np.errstate(all="ignore")
def marginal_mode(
    problem: Problem, jacobian: bool, tolerance: float, most: int, standardised: Sequence[StandardisedLink] = ()
) -> MarginalMode:
    """Iterate until no scale moves by ``tolerance`` in its log, nor any other parameter in its SDs."""
    problem.bound.declared.refuse_many_parameters()
    space = problem.space
    bounds = space.prior.bounds
    hyper = space.prior.hyperparameters.copy()
    for link in standardised:
        hyper[np.concatenate(list(link.parents.values()))] = True
    values = space.coordinates.values(np.zeros(space.size))
    for iteration in range(1, most + 1):
        before = bounds.release(values)
        values, root, optimum = _conditional_mode(problem, values, hyper, jacobian)
        free = bounds.release(values)
        sd = np.linalg.norm(root, axis=1)
        moved = _maximise_expectation(problem, free, sd, hyper, standardised)
        scales = np.abs(moved - free)[hyper & bounds.limited]
        others = (np.abs(free - before) / sd)[~hyper & ~optimum.boundary]
        settled = bool(np.r_[scales, others].max(initial=0) < tolerance)
        if settled or iteration == most:
            break
        earlier = values
        values = np.where(hyper, bounds.constrain(moved), values)
        for link in standardised:
            values[link.index] *= link.arguments_at(earlier)["sigma"] / link.arguments_at(values)["sigma"]
    return MarginalMode(values, hyper, root, optimum, iteration, settled)


def hierarchical_solution(problem: Problem) -> Solution:
    """The MAP given the hyperparameters' marginal mode. Standard errors treat those as known."""
    mode = marginal_mode(problem, jacobian=False, tolerance=1e-3, most=500)
    optimum = mode.optimum
    hyper = mode.hyperparameters
    failure = optimum.failure or (None if mode.settled else "the hyperparameters were still moving")
    boundary = optimum.boundary & ~hyper & (failure is None)
    return Solution("map", mode.values, mode.iterations, failure, boundary, optimum.flat & (failure is None) | hyper)


def _conditional_mode(
    problem: Problem, values: NDArray, hyper: NDArray, jacobian: bool
) -> tuple[NDArray, NDArray, Optimum]:
    """The E step: the mode given the hyperparameters, and a root of the covariance there."""
    space = problem.space.given(values)
    coordinates = space.coordinates
    objective = partial(posterior_at, replace(problem, space=space), jacobian)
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


def _maximise_expectation(
    problem: Problem, free: NDArray, sd: NDArray, hyper: NDArray, standardised: Sequence[StandardisedLink]
) -> NDArray:
    """The M step, on the unconstrained scale. Entries are independent a priori, so one quadrature serves them all."""
    prior = problem.space.prior
    bounds = prior.bounds
    units = problem.space.coordinates.units[hyper]
    linked = np.isin(np.arange(len(free)), np.concatenate([link.index for link in (*prior.links, *standardised)]))
    sigmas = [link.arguments_at(bounds.constrain(free))["sigma"] for link in standardised]
    # A parameter at a limit of its range has no spread on this scale that means anything.
    points = free + NODES[:, None] * linked * np.where(bounds.limited, np.minimum(sd, 2.0), sd)

    def loss(step: NDArray) -> tuple[float, NDArray]:
        points[:, hyper] = free[hyper] + units * step
        total = 0.0
        gradient = np.zeros(len(free))
        for point, weight in zip(points, WEIGHTS / WEIGHTS.sum(), strict=True):
            values, slope, _, by_jacobian = bounds.linearise(point)
            density, by_values = _centred_prior(prior, values, standardised, sigmas)
            total += weight * (density + np.log(np.abs(slope[hyper])).sum())
            gradient += weight * (by_values * slope + by_jacobian)
        return (-total, -gradient[hyper] * units) if np.isfinite(total) else (1e300, np.zeros(len(step)))

    limits = [(-LONGEST_STEP, LONGEST_STEP) if limited else (None, None) for limited in bounds.limited[hyper]]
    found = optimize.minimize(loss, np.zeros(len(units)), jac=True, bounds=limits, options={"maxiter": 20, "ftol": 0})
    moved = free.copy()
    moved[hyper] += units * found.x
    return moved


def _centred_prior(
    prior: JointPrior, values: NDArray, standardised: Sequence[StandardisedLink], sigmas: Sequence[NDArray]
) -> tuple[float, NDArray]:
    """The log prior, and its slope by the hyperparameters, when each deviation keeps its product with ``sigmas``."""
    log_jacobian = 0.0
    for link, sigma in zip(standardised, sigmas, strict=True):
        ratio = sigma / link.arguments_at(values)["sigma"]
        values[link.index] *= ratio
        log_jacobian += np.log(ratio).sum()
    density, gradient = prior.log_density(values)
    for link in standardised:
        arguments, steps = link.neighbours(values)
        link.add_slopes(gradient, -(1 + (gradient * values)[link.index]) * np.log(arguments["sigma"]), steps)
    return density + log_jacobian, gradient
