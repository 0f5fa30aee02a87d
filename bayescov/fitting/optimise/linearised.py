"""Any model's maximum, with REML for a nonlinear mean defined on its linearisation."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayescov.fitting.optimise.hyperparameters import hierarchical_solution
from bayescov.fitting.optimise.integrated import fit_integrated
from bayescov.fitting.optimise.solution import Solution, optimise
from bayescov.likelihood.profile import Profile
from bayescov.specification.problem import Problem

MAX_ROUNDS = 50
# In standard errors of β.
TOLERANCE = 1e-6


def find_maximum(problem: Problem, method: str, progress: bool = False) -> Solution:
    """The maximum of a model's ``problem_for(method)``. For REML a curve is linearised about its fit, in rounds."""
    likelihood = problem.likelihood
    if method == "reml":
        problem.require("reml")
    if problem.latent is not None:
        return fit_integrated(problem, method, progress)
    if method == "map" and not problem.space.prior.is_separable:
        return hierarchical_solution(problem)
    if method != "reml" or likelihood.mean.is_linear:
        return optimise(problem, method, progress)
    beta = problem.design.ols.coefficients
    for _ in range(MAX_ROUNDS):
        solution = optimise(replace(problem, likelihood=likelihood.linearised(beta)), method, progress)
        solution = replace(solution, profile=None)  # that of the linearised model, not of the curve
        theta = solution.values[problem.space.theta]
        try:
            profile = Profile(likelihood, theta, restricted=True)
        except np.linalg.LinAlgError as error:
            return replace(solution, failure=solution.failure or str(error))
        moved, beta = profile.beta - beta, profile.beta
        solution = replace(solution, values=np.r_[beta, theta])
        if solution.failure or moved @ np.linalg.solve(profile.beta_covariance, moved) < TOLERANCE**2:
            return solution
    return replace(solution, failure="the linearisation of the mean did not settle")
