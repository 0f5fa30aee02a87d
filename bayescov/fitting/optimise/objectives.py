"""What scoring climbs: the profile or restricted likelihood in θ, and the posterior in (β, θ)."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bayescov.base.coordinates import Bounds, Coordinates
from bayescov.fitting.optimise.scoring import Point
from bayescov.likelihood.information import chain_jacobian
from bayescov.likelihood.joint import Evaluation
from bayescov.likelihood.profile import Profile
from bayescov.specification.problem import Problem

# With fewer subjects than this for each parameter, their scores say too little about the information.
SUBJECTS_PER_PARAMETER = 4


class LikelihoodPoint(Point):
    """The ML or REML criterion at u in the structure's coordinates."""

    def __init__(self, problem: Problem, u: NDArray, restricted: bool) -> None:
        self.u, self.coordinates = u, problem.bound.coordinates
        self.profile = Profile(problem.likelihood, self.coordinates.values(u), restricted)
        self.value = self.profile.value
        self.least_variance = least_variance(problem, self.profile.state.log_variances)

    @cached_property
    def gradient(self) -> NDArray:
        return self.coordinates.chain(self.u, self.profile.gradient)

    @cached_property
    def information(self) -> NDArray:
        profile = self.profile
        jacobian = chain_jacobian(self.coordinates, self.u, profile.jacobian)
        return profile.information(jacobian)


class PosteriorPoint(Point):
    """The log posterior at u in the problem's coordinates.

    With ``jacobian`` it is the density of u, which a sampler follows. Without, it is the
    density of the parameters themselves, whose maximum is the MAP.
    """

    def __init__(self, problem: Problem, u: NDArray, jacobian: bool) -> None:
        self.problem, self.u, self.jacobian = problem, u, jacobian
        self.values = problem.space.coordinates.values(u)
        beta, theta = problem.space.split(self.values)
        self.at = Evaluation(problem.likelihood, theta, beta)
        log_prior, by_prior = self._prior(u)
        self.value = float(self.at.value + log_prior)
        self.gradient = problem.space.coordinates.chain(u, self.at.gradient) + by_prior
        self.least_variance = least_variance(problem, self.at.state.log_variances)

    def _prior(self, u: NDArray) -> tuple[float, NDArray]:
        coordinates = self.problem.space.coordinates
        value, gradient = self.problem.space.prior.log_density(coordinates.values(u))
        gradient = coordinates.chain(u, gradient)
        if not self.jacobian or coordinates.bounds.trivial:
            return value, gradient
        stretch, by_stretch = coordinates.bounds.linearise(coordinates.free(u))[2:]
        return value + stretch, gradient + by_stretch

    @cached_property
    def prior_curvature(self) -> sparse.csr_array:
        """Minus the Hessian of the log prior, with any upward curvature left out."""
        coordinates = self.problem.space.coordinates
        # Independent entries have a diagonal Hessian, so one difference serves them all.
        hyper = self.problem.space.prior.hyperparameters
        alone = ~hyper
        for place, _ in coordinates.bases:
            alone[place] = False
        for piece in self.problem.space.prior.pieces:
            alone[piece.index] &= not piece.prior.multivariate

        def slope(direction: NDArray, at: NDArray = self.u) -> NDArray:
            return (self._prior(at + 1e-6 * direction)[1] - self._prior(at - 1e-6 * direction)[1]) / 2e-6

        diagonal = -slope(alone)
        if (kinked := coordinates.bounds.kinked).any():
            # A difference across a kink is a jump, not a curvature, and at most one side has it.
            sides = [-slope(alone, self.u + shift * kinked) for shift in (-2e-6, 2e-6)]
            diagonal = np.where(kinked, np.minimum(*sides), diagonal)
        tied = np.flatnonzero(~alone & ~hyper)
        hessian = np.array([slope(np.eye(1, len(alone), k)[0])[tied] for k in tied]).reshape(len(tied), len(tied))
        values, vectors = np.linalg.eigh(-(hessian + hessian.T) / 2)
        entries = ((vectors * np.maximum(values, 0)) @ vectors.T).ravel()
        block = sparse.csr_array((entries, (np.repeat(tied, len(tied)), np.tile(tied, len(tied)))), (len(alone),) * 2)
        return sparse.csr_array(block + sparse.diags_array(np.maximum(diagonal, 0)))

    @cached_property
    def information(self) -> Any:
        problem, solver, p = self.problem, self.problem.likelihood.solver, self.problem.design.p
        tangent = problem.space.coordinates.tangent(self.u)
        at = self.at
        design = problem.likelihood.mean_design(at.working, at.flat)
        white = solver.whiten(at.state, design)[:, :p] @ (problem.design.ols.triangle @ tangent[:p, :p])
        by_theta = problem.likelihood.information(solver, at.state, at.flat, at.jacobian @ tangent[p:, p:], at.residual)
        return self.with_prior(white.T @ white, by_theta)

    def with_prior(self, by_beta: NDArray, by_theta: Any) -> Any:
        """The posterior's information, from the likelihood's two blocks."""
        if sparse.issparse(by_theta):
            return sparse.csr_array(sparse.block_diag([by_beta, by_theta]) + self.prior_curvature)
        information, p = self.prior_curvature.toarray(), len(by_beta)
        information[:p, :p] += by_beta
        information[p:, p:] += by_theta
        return information


class IntegratedPoint(Point):
    """The log likelihood, with its latent values integrated out, at u in some coordinates of (β, θ)."""

    def __init__(self, problem: Problem, coordinates: Coordinates, u: NDArray) -> None:
        assert problem.latent is not None
        self.problem = problem
        self.coordinates = coordinates
        self.u = u
        self.counts = problem.latent.counts
        terms = problem.latent.terms(coordinates.values(u))
        self.scores = coordinates.chain(u, terms.scores)
        self.value = float(self.counts @ terms.values)
        self.gradient = self.counts @ self.scores
        self.least_variance = terms.least_variance

    @cached_property
    def information(self) -> NDArray:
        """The sum of the subjects' squared scores or, if they are few, the Hessian with upward curvature mirrored."""
        outer = self.scores.T * self.counts @ self.scores
        if np.count_nonzero(self.counts) >= SUBJECTS_PER_PARAMETER * len(self.u):
            return outer
        hessian = -outer
        for k, step in enumerate(1e-5 * np.eye(len(self.u))):
            if (near := integrated_at(self.problem, self.coordinates, self.u + step)) is not None:
                hessian[k] = (near.gradient - self.gradient) / 1e-5
        # Scaling keeps the little that is known of a parameter near its limit from the rounding error of the others.
        scale = np.sqrt(np.abs(hessian.diagonal()) + 1e-300)
        smaller_first = scale[:, None] <= scale
        values, vectors = np.linalg.eigh(np.where(smaller_first, hessian.T, hessian) / scale / scale[:, None])
        return (vectors * np.abs(values)) @ vectors.T * scale * scale[:, None]


class IntegratedPosteriorPoint(PosteriorPoint):
    """A `PosteriorPoint` whose likelihood is an integral."""

    def __init__(self, problem: Problem, u: NDArray, jacobian: bool) -> None:
        self.problem = problem
        self.u = u
        self.jacobian = jacobian
        self.integrated = IntegratedPoint(problem, problem.space.coordinates, u)
        log_prior, by_prior = self._prior(u)
        self.value = float(self.integrated.value + log_prior)
        self.gradient = self.integrated.gradient + by_prior
        self.least_variance = self.integrated.least_variance

    @cached_property
    def information(self) -> NDArray:
        return self.integrated.information + self.prior_curvature.toarray()


def likelihood_coordinates(problem: Problem) -> Coordinates:
    """Coordinates of (β, θ) that no prior limits."""
    own, ols, p = problem.bound.coordinates, problem.design.ols, problem.design.p
    basis = ols.inverse * np.sqrt(len(problem.design.mean.response) * ols.variance)
    bases = [(slice(0, p), basis), *((slice(at.start + p, at.stop + p), matrix) for at, matrix in own.bases)]
    start = np.r_[ols.coefficients, problem.bound.declared.start]
    units = np.r_[np.linalg.norm(basis, axis=1), problem.bound.declared.units]
    return Coordinates(Bounds(*problem.space.blocks.bounds()), start, units, bases)


def integrated_at(problem: Problem, coordinates: Coordinates, u: NDArray) -> IntegratedPoint | None:
    """The integrated log likelihood, or None where it cannot be evaluated."""
    try:
        point = IntegratedPoint(problem, coordinates, u)
    except np.linalg.LinAlgError:
        return None
    return point if np.isfinite(point.value) else None


def least_variance(problem: Problem, log_variances: NDArray) -> float:
    """The smallest innovation variance, as a share of the smallest residual variance."""
    return float(np.exp(log_variances.min()) / problem.design.scale.variances.min())


def likelihood_at(problem: Problem, restricted: bool, u: NDArray) -> LikelihoodPoint | None:
    """The criterion, or None where it cannot be evaluated."""
    try:
        point = LikelihoodPoint(problem, u, restricted)
    except np.linalg.LinAlgError:
        return None
    return point if np.isfinite(point.value) else None


def posterior_at(problem: Problem, jacobian: bool, u: NDArray) -> PosteriorPoint | None:
    """The log posterior, or None where it cannot be evaluated."""
    kind = PosteriorPoint if problem.latent is None else IntegratedPosteriorPoint
    try:
        point = kind(problem, u, jacobian)
    except np.linalg.LinAlgError:
        return None
    return point if np.isfinite(point.value) else None
