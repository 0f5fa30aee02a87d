"""The uncertainty of an estimate whose likelihood is an integral over latent values."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayescov.base.coordinates import Coordinates
from bayescov.errors import IdentificationError, check_choice
from bayescov.fitting.optimise.boundaries import FAR
from bayescov.fitting.optimise.objectives import integrated_at, likelihood_coordinates, posterior_at
from bayescov.fitting.optimise.scoring import Objective, relative_curvature
from bayescov.fitting.optimise.solution import Solution
from bayescov.likelihood.latent.base import TOLERANCE, Latent
from bayescov.likelihood.profile import Profiled
from bayescov.likelihood.solvers.base import as_dense
from bayescov.results.inference.sampling_distribution import Inference
from bayescov.results.inference.sandwich import POWERS
from bayescov.results.uncertainty import INFERENCES, Uncertainty
from bayescov.specification.problem import Problem

# The step of the delta method, in standard errors.
NEARBY = 0.01
# How far from the estimate, in standard errors, the maximum of a rule that gives the curvature may lie.
FURTHEST_MAXIMUM = 0.5
# Two rules agree if no standard error differs by more than this share.
STEADY = 0.03


class Confirmed(NamedTuple):
    """A root of the estimates' covariance, and whether the rule before its own gave the same."""

    root: NDArray
    is_steady: bool


class IntegratedUncertainty(Uncertainty):
    """The inverse of the observed information of (β, θ) together. The expected one has no closed form."""

    def __init__(self, problem: Problem, solution: Solution) -> None:
        super().__init__(problem, solution, "observed")

    @cached_property
    def rule(self) -> Latent:
        """The likelihood, integrated accurately at the estimate."""
        assert self.problem.latent is not None
        try:
            return self.problem.latent.settled(self.solution.values)
        except np.linalg.LinAlgError:
            raise IdentificationError(
                "Σ is singular where this fit stopped, so it has no likelihood. Use a structure with fewer parameters."
            ) from None

    @cached_property
    def log_likelihood(self) -> float:
        return self.rule.joint(self.solution.values, differentiate=False)[0]

    @property
    def notes(self) -> list[str]:
        error = f" The log likelihood's error is under {self.rule.error:.1g}." if self.rule.error else ""
        return [f"Integrated by {self.rule.description}.{error}"]

    @property
    def cautions(self) -> list[str]:
        if self.solution.failure is not None:
            return []
        # The curvature is costly, and in doubt only far from the start.
        if np.abs(self.u).max(initial=0) > FAR and not np.isfinite(self.root).all():
            return [
                "The likelihood is level where this fit stopped, so it has no standard errors. A latent correlation "
                "may be nearing ±1, as when an answer never changes back. Use a simpler structure, or sample()."
            ]
        if not self.rule.error < TOLERANCE:
            return [
                f"The integral did not settle: the log likelihood may be wrong by {self.rule.error:.2g}, and the "
                "estimates with it. sample() makes no such approximation."
            ]
        if self._confirmed is not None and not self._confirmed.is_steady:
            return [
                f"The standard errors did not settle: the two finest rules of integration differ by over {STEADY:.0%} "
                "in some. sample() makes no such approximation."
            ]
        return []

    @cached_property
    def profile(self) -> Profiled:
        """The same figures for an integral. ``spread`` allows for the estimation of θ."""
        triangle = self.problem.design.ols.triangle
        spread = np.r_[triangle @ self.root[: len(triangle)], np.zeros((1, self.root.shape[1]))]
        return Profiled(
            self.log_likelihood, spread, self.solution.values[self.problem.space.beta], self.beta_covariance
        )

    @cached_property
    def root(self) -> NDArray:
        """A such that AA' is the covariance of β and ``u`` together, (p + K, ·). NaN unless this is a maximum."""
        if self._confirmed is not None:
            return self._confirmed.root
        return self._root_under([self.rule.for_curvature(self.solution.values), self.rule])

    @cached_property
    def _confirmed(self) -> Confirmed | None:
        """The root under the first rule that agrees with the one before it. None if no such check is needed."""
        found = None
        errors = np.nan
        for rule in self.rule.to_confirm_curvature():
            root = self._root_under([rule])
            before, errors = errors, np.linalg.norm(root, axis=1)
            found = Confirmed(root, is_steady=np.allclose(before, errors, rtol=STEADY, atol=0))
            if found.is_steady:
                break
        return found

    def _root_under(self, rules: list[Latent]) -> NDArray:
        """A cheaper rule may agree in value by chance, so the first whose maximum is here too serves."""
        problem = self.problem
        values = self.solution.values
        p = self.problem.design.p
        estimated = np.flatnonzero(~self.solution.flat)
        with np.errstate(all="ignore"):
            for rule in rules:
                coordinates, objective = self._criterion(rule)
                at = coordinates.locate(values)
                point = objective(at)
                if point is None or not np.isfinite(point.information).all():
                    return np.full((len(at), 1), np.nan)
                gradient = point.gradient[estimated]
                step = np.linalg.lstsq(point.information[np.ix_(estimated, estimated)], gradient)[0]
                if gradient @ step < FURTHEST_MAXIMUM**2:
                    break
            assert point is not None
            curvatures, axes = relative_curvature(objective, at, point, estimated)
        nullity = problem.identification.nullity
        hidden = np.argsort(np.abs(curvatures))[:nullity]
        informed = np.setdiff1d(np.arange(len(curvatures)), hidden[np.abs(curvatures[hidden]) < 1e-3])
        if not (curvatures[informed] > 0).all():
            return np.full((len(at), 1), np.nan)
        root = np.zeros((len(at), len(informed)))
        root[estimated] = axes[:, informed] / np.sqrt(curvatures[informed])
        root = coordinates.tangent(at) @ root
        own = as_dense(problem.bound.coordinates.tangent(self.u))
        return np.r_[root[:p], np.linalg.solve(own, root[p:])]

    @cached_property
    def beta_covariance(self) -> NDArray:
        root = self.root[self.problem.space.beta]
        return root @ root.T

    @cached_property
    def theta_covariance(self) -> NDArray:
        root = self.root[self.problem.space.theta]
        return root @ root.T

    @cached_property
    def joint_covariance(self) -> NDArray:
        return self.root @ self.root.T

    def values_at(self, normals: NDArray) -> NDArray:
        """(β, θ), (D, p + K), at some standard normal deviations (D, ·) from the estimate."""
        beta, moved = self.problem.space.split(normals @ self.root.T)
        beta = self.solution.values[self.problem.space.beta] + beta
        return np.column_stack([beta, self.problem.bound.coordinates.values(self.u + moved)])

    def nearby(self) -> NDArray:
        """The estimate, and then a step of `NEARBY` along each of some independent directions, (1 + ·, p + K).

        If the estimate has no covariance, it stands alone.
        """
        count = self.root.shape[1] if np.isfinite(self.root).all() else 0
        return np.vstack([self.solution.values, self.values_at(NEARBY * np.eye(count, self.root.shape[1]))])

    def inference(self, name: str | None) -> Inference:
        """Large-sample inference, the only kind."""
        name = name.lower() if isinstance(name, str) else name
        if name not in (None, "asymptotic"):
            check_choice("inference", name, INFERENCES)
            self.problem.require("sandwich" if name in POWERS else "small_sample")
        ols = self.problem.design.ols
        centred = ols.triangle @ self.beta_covariance @ ols.triangle.T
        return Inference(ols, centred, ["Large-sample (normal) inference on the mean."])

    def _criterion(self, rule: Latent) -> tuple[Coordinates, Objective]:
        problem = replace(self.problem, latent=rule)
        if self.solution.method == "map":
            return problem.space.coordinates, lambda u: posterior_at(problem, False, u)
        coordinates = likelihood_coordinates(problem)
        return coordinates, lambda u: integrated_at(problem, coordinates, u)


def delta_variance(values: NDArray) -> NDArray:
    """The variance of a function, from its values at `IntegratedUncertainty.nearby`, along the first axis."""
    if len(values) == 1:
        return np.full(values.shape[1:], np.nan)
    return np.sum((values[1:] - values[0]) ** 2, axis=0) / NEARBY**2
