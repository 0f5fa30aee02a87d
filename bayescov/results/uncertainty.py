"""The uncertainty of an estimate."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bayescov.base.validation import read_choice
from bayescov.errors import IdentificationError, SpecificationError
from bayescov.fitting.optimise.objectives import PosteriorPoint
from bayescov.fitting.optimise.solution import Solution
from bayescov.likelihood.information import Information, curvature
from bayescov.likelihood.profile import Profile, Profiled
from bayescov.likelihood.solvers.base import as_dense
from bayescov.likelihood.spectra import generalised_inverse, is_finite, null_space, submatrix
from bayescov.results.inference.sampling_distribution import Inference
from bayescov.results.inference.sandwich import POWERS, Sandwich, weighted_fit
from bayescov.results.inference.small_sample import KenwardRoger, Satterthwaite
from bayescov.specification.problem import Problem

INFERENCES = ("satterthwaite", "kenward-roger", "asymptotic", *POWERS)
SLOPES_AT_ONCE = 200


class Uncertainty:
    """Covariance matrices of β and of θ, from the expected or the observed information.

    Parameters on a boundary are held there. For the MAP, the prior's curvature is added.

    Attributes
    ----------
    u : (K,)
        θ in the structure's unconstrained coordinates, to which `theta_covariance` refers.
    """

    def __init__(self, problem: Problem, solution: Solution, kind: str) -> None:
        self.problem = problem
        self.solution = solution
        self.kind = kind
        self.theta = solution.values[problem.space.theta]
        self.u = problem.bound.coordinates.locate(self.theta)
        self.estimated = ~solution.flat[problem.space.theta]
        self._inferences: dict[str, Inference] = {}

    @cached_property
    def profile(self) -> Profiled:
        """The likelihood at the estimate of θ."""
        if self.solution.profile is not None:
            return self.solution.profile
        try:
            return Profile(self.problem.likelihood, self.theta, self.solution.method == "reml").outcome()
        except np.linalg.LinAlgError:
            raise IdentificationError(
                "Σ is singular where this fit stopped, so it has no standard errors. Use a structure with fewer "
                "parameters."
            ) from None

    @cached_property
    def log_likelihood(self) -> float:
        """The restricted one for REML, and the plain one at the MAP."""
        if self.solution.method == "map":
            return float(self.problem.joint(self.solution.values)[0])
        return self.profile.value

    @property
    def notes(self) -> list[str]:
        """How the log likelihood was found, if that is not exact."""
        return []

    @property
    def cautions(self) -> list[str]:
        """Why it may be wrong."""
        return []

    @cached_property
    def information(self) -> Information:
        """Second derivatives at the estimate of θ."""
        return Information(self.problem.likelihood, self.u, self.solution.method == "reml")

    def invert(self, information: NDArray, estimated: NDArray | None = None) -> NDArray:
        """The inverse of an information matrix, with zeros for parameters that are held."""
        estimated = self.estimated if estimated is None else estimated
        nullity = self.problem.identification.nullity
        if nullity and self.solution.method == "map" and is_finite(information):
            # A curved prior fills in a direction that the data leave open, and a uniform one does not.
            nullity = min(nullity, null_space(submatrix(information, estimated), 1e-7).shape[1])
        return generalised_inverse(information, nullity, estimated)

    @cached_property
    def beta_covariance(self) -> NDArray:
        """(p, p)."""
        if self.solution.method == "map":
            return self._posterior_covariance[0]
        if self.kind == "observed" and self.solution.method == "ml":
            slopes = self.information.beta_slopes
            return self.information.observed_beta_covariance + slopes.T @ self.theta_covariance @ slopes
        return self.profile.beta_covariance

    @cached_property
    def theta_covariance(self) -> NDArray:
        """(K, K), for ``u``."""
        if self.solution.method == "map":
            return self._posterior_covariance[1]
        try:
            return self.invert(getattr(self.information, self.kind))
        except np.linalg.LinAlgError:
            return np.full((len(self.u),) * 2, np.nan)

    @cached_property
    def joint_covariance(self) -> NDArray:
        """(p + K, p + K), for β and ``u`` together."""
        if self.solution.method == "map":
            across = self._posterior_covariance[2]
        elif self.kind == "observed" and self.solution.method == "ml":
            across = self.information.beta_slopes.T @ self.theta_covariance
        else:  # the expected information has no block between the mean and the covariance
            across = np.zeros((self.problem.design.p, len(self.u)))
        return np.block([[self.beta_covariance, across], [across.T, as_dense(self.theta_covariance)]])

    def slopes(self, function: Callable[[NDArray], NDArray]) -> NDArray:
        """The derivatives by u, (K, k), of a function that maps (points, K) to (points, k)."""
        values = self.problem.bound.coordinates.values
        if not len(self.u):  # every parameter of Σ is fixed
            return function(values(self.u[None]))[:0]
        steps = np.clip(1e-3 * np.nan_to_num(np.sqrt(np.abs(self.theta_covariance.diagonal()))), 1e-9, 1e-4)
        chunks = []
        for first in range(0, len(steps), SLOPES_AT_ONCE):
            some = steps[first : first + SLOPES_AT_ONCE, None]
            moves = some * np.eye(len(some), len(steps), first)
            chunks.append((function(values(self.u + moves)) - function(values(self.u - moves))) / (2 * some))
        return np.concatenate(chunks)

    @property
    def theta_errors(self) -> NDArray:
        """The standard errors of θ itself."""
        tangent = self.problem.bound.coordinates.tangent(self.u)
        return np.sqrt(np.maximum((tangent * (tangent @ self.theta_covariance)).sum(axis=1), 0))

    def standard_errors(self, function: Callable[[NDArray], NDArray]) -> NDArray:
        """The delta method's, for such a function."""
        slopes = self.slopes(function)
        return np.sqrt(np.maximum(np.sum(slopes * (self.theta_covariance @ slopes), axis=0), 0))

    def inference(self, name: str | None) -> Inference:
        """The distribution of β̂ under one of `INFERENCES`; None means the first."""
        name = read_choice("inference", INFERENCES[0] if name is None else name, INFERENCES)
        if name not in self._inferences:
            self._inferences[name] = self._infer(name)
        return self._inferences[name]

    def _infer(self, name: str) -> Inference:
        method = self.solution.method
        ols = self.problem.design.ols
        if (name == "kenward-roger" and method != "reml") or (name in POWERS and method == "map"):
            needed = "an ML or REML" if name in POWERS else "a REML"
            raise SpecificationError(
                f"inference={name!r} needs {needed} fit, and this one is {method.upper()}. Fit with "
                "optimize('reml'), or use inference='satterthwaite'."
            )
        if name in POWERS:
            try:
                return Sandwich(ols, weighted_fit(self.problem, self.solution.values), name)
            except np.linalg.LinAlgError:
                raise IdentificationError(
                    "Σ, or the mean's slopes, are singular where this fit stopped, so it has no sandwich. Use a model "
                    "with fewer parameters."
                ) from None
        if method == "reml" or (method, self.kind) == ("ml", "expected"):
            centred = self.profile.spread[:-1] @ self.profile.spread[:-1].T
        else:
            centred = ols.triangle @ self.beta_covariance @ ols.triangle.T
        if name == "asymptotic":
            return Inference(ols, centred, ["Large-sample (normal) inference on the mean."])
        try:
            weights, notes = self._small_sample_covariance
            if name == "kenward-roger" and self.problem.design.groupings:
                weights = self.invert(self.information.expected)  # as in pbkrtest
                notes = []
            if name == "satterthwaite":
                return Satterthwaite(self.information, centred, weights, ["Satterthwaite degrees of freedom.", *notes])
            notes = ["Kenward-Roger (linear) standard errors and degrees of freedom.", *notes]
            return KenwardRoger(self.information, centred, weights, notes)
        except np.linalg.LinAlgError:
            return Inference(ols, centred, ["Σ is nearly singular, so inference on the mean is large-sample (normal)."])

    @cached_property
    def _small_sample_covariance(self) -> tuple[NDArray, list[str]]:
        """The covariance of ``u`` behind degrees of freedom, with a note if it is not the usual one."""
        if self.solution.method == "map":
            return self.theta_covariance, []
        if is_finite(observed := self.invert(self.information.observed)):
            return observed, []
        note = "The observed information is not positive definite, so degrees of freedom use the expected."
        return self.invert(self.information.expected), [note]

    @cached_property
    def _posterior_covariance(self) -> tuple[NDArray, NDArray, NDArray]:
        """That of β, that of ``u``, and the block between them."""
        problem = self.problem
        coordinates = self.problem.space.coordinates
        p = self.problem.design.p
        u = coordinates.locate(self.solution.values)
        point = PosteriorPoint(problem, u, jacobian=False)
        tangent = coordinates.tangent(u)
        # The priors' support may differ from the structure's, and with it the coordinates.
        own = problem.bound.coordinates.tangent(self.u)
        change = tangent[p:, p:]
        if problem.bound.declared.bases:
            change = np.linalg.solve(own.toarray(), change.toarray())
        else:
            change = sparse.diags_array(change.diagonal() / own.diagonal(), format="csr")
        information = point.information
        if self.kind == "observed" and not problem.likelihood.sparse:
            steps = np.minimum(1e-3 / np.sqrt(information.diagonal() + 1e-300), 1e-4)
            information = curvature(lambda at: PosteriorPoint(problem, at, False).gradient, u, steps)
        elif problem.design.mean.anchors is None:  # otherwise β has no estimate from the data alone
            by_beta = as_dense(information[:p, :p] - point.prior_curvature[:p, :p])
            information = point.with_prior(by_beta, change.T @ self.information.fisher @ change)
        inverse = self.invert(information, ~self.solution.flat)
        of_beta = tangent[:p, :p] @ as_dense(inverse[:p, :p]) @ tangent[:p, :p].T
        across = tangent[:p, :p] @ as_dense(inverse[:p, p:]) @ change.T
        return of_beta, change @ inverse[p:, p:] @ change.T, across
