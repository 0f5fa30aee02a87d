"""Coordinates in which the posterior is close to a standard normal."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from bayescov.errors import IdentificationError, SpecificationError, listing
from bayescov.fitting.optimise.kinks import maximise_piecewise
from bayescov.fitting.optimise.objectives import posterior_at
from bayescov.fitting.optimise.scoring import Objective, Optimum
from bayescov.fitting.optimise.verdict import refuse_vanishing_visits
from bayescov.likelihood.solvers.base import as_dense
from bayescov.likelihood.spectra import equilibration, null_space
from bayescov.specification.problem import Problem

Density = Callable[[NDArray], tuple[float, NDArray]]


@dataclass(frozen=True, eq=False)
class Preconditioner:
    """values = constrain(centre + root·v), where root·root' is the inverse information at the mode."""

    problem: Problem
    centre: NDArray
    root: NDArray

    def values(self, v: NDArray) -> NDArray:
        """(β, θ) for v of shape (..., p + K)."""
        return self.problem.space.prior.bounds.constrain(self.centre + v @ self.root.T)

    def log_density(self, v: NDArray, likelihood: Density | None = None) -> tuple[float, NDArray]:
        """The log posterior density of v, up to a constant, and its gradient. ``likelihood`` stands in for `joint`."""
        likelihood = likelihood or self.problem.joint
        bounds = self.problem.space.prior.bounds
        # Here and in the calls below, dot starts faster than @, and small arrays cost little else.
        free = self.centre + self.root.dot(v)
        if bounds.trivial:
            value, gradient = self._log_posterior(free, likelihood)
            return value, gradient.dot(self.root)
        values, slope, log_jacobian, by_jacobian = bounds.linearise(free)
        value, gradient = self._log_posterior(values, likelihood)
        return value + log_jacobian, (gradient * slope + by_jacobian).dot(self.root)

    def _log_posterior(self, values: NDArray, likelihood: Density) -> tuple[float, NDArray]:
        log_likelihood, by_likelihood = likelihood(values)
        log_prior, by_prior = self.problem.space.prior.log_density(values)
        return log_likelihood + log_prior, by_likelihood + by_prior


def precondition(problem: Problem) -> Preconditioner:
    """Find the mode of the unconstrained posterior and its curvature there. Refuses an improper posterior."""
    problem.bound.declared.refuse_many_parameters()
    coordinates = problem.space.coordinates
    objective = partial(posterior_at, problem, True)
    start = np.zeros(coordinates.size)
    with np.errstate(all="ignore"):
        mode = maximise_piecewise(objective, coordinates, start, problem.space.prior.kinks)
        if mode is None:
            raise SpecificationError(
                "The posterior density is zero at the start values. Check that the priors allow the data's scale."
            )
        check_mode(problem, mode)
        # A mode in the neck of a funnel would misplace every chain.
        u, point = (start, objective(start) or mode.point) if mode.point.collapsing else (mode.u, mode.point)
        scale = equilibration(point.information)
        values, vectors = np.linalg.eigh(as_dense(point.information) / scale / scale[:, None])
    root = (vectors / np.sqrt(np.maximum(values, 1e-14))) @ vectors.T / scale
    return Preconditioner(problem, coordinates.free(u), np.ascontiguousarray(coordinates.stretch(root).T))


@np.errstate(all="ignore")
def check_mode(problem: Problem, mode: Optimum) -> None:
    """Refuse a posterior whose mode shows it to be improper."""
    theta = problem.space.coordinates.values(mode.u)[problem.space.theta]
    refuse_vanishing_visits(problem, theta, mode.point, mode.failure is not None)
    if problem.space.prior.improper.any():
        _refuse_improper(problem, partial(posterior_at, problem, True), mode)


def _refuse_improper(problem: Problem, objective: Objective, mode: Optimum) -> None:
    flat, cause = problem.space.prior.improper, None
    if mode.failure is not None:
        cause = "the likelihood has no maximum, as when there are too few subjects for the structure"
    elif (null := null_space(mode.point.information)).size:
        cause = f"the data say nothing about {listing(problem.space.blocks.titles[np.abs(null).max(axis=1) > 1e-4])}"
    else:
        for k in np.flatnonzero(flat & problem.space.prior.bounds.limited):
            far = objective(mode.u + 30 * np.eye(1, len(flat), k)[0])
            if far is not None and far.value > mode.point.value - 5:
                cause = f"the likelihood does not fall fast enough as {problem.space.blocks.titles[k]} grows"
        if problem.likelihood.n_measurements - problem.design.p <= 1:
            cause = "the mean leaves a single residual"
    if cause:
        raise IdentificationError(
            f"The posterior is improper under flat priors: {cause}. Use the default priors (priors=None), "
            "or a structure with fewer parameters."
        )
