"""Random effects whose covariance is singular at the maximum, against a search over its Cholesky factor."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import bayescov as bc
from bayescov.fitting.optimise.solution import optimise

SUBJECTS, VISITS = 15, 5
TERMS = {2: "1 + t", 3: "1 + t + x"}


def weak_effects(seed, size):
    """Responses (subjects, visits), and the effects' design, with a true G of rank zero or one."""
    random = np.random.default_rng(seed)
    design = np.column_stack([np.ones(VISITS), np.arange(VISITS) - seed % 3, random.normal(size=VISITS)])[:, :size]
    loading = random.normal(0, 0.5, size) * (random.random(size) < 0.5)
    return random.normal(size=(SUBJECTS, VISITS)) + np.outer(random.normal(size=SUBJECTS), design @ loading), design


def best_by_cholesky(y, design):
    """The ML maximum over lme4's parameters, with β and σ² profiled out, for the mean 1 + t."""
    size, mean = design.shape[1], design[:, :2]

    def deviance(entries):
        root = np.zeros((size, size))
        root[np.tril_indices(size)] = entries
        covariance = np.eye(VISITS) + design @ root @ root.T @ design.T
        precision = np.linalg.inv(covariance)
        residual = y - mean @ np.linalg.solve(mean.T @ precision @ mean, mean.T @ precision @ y.mean(axis=0))
        variance = np.sum(residual @ precision * residual) / y.size
        return y.size * (np.log(2 * np.pi * variance) + 1) + SUBJECTS * np.linalg.slogdet(covariance)[1]

    found = optimize.minimize(deviance, 0.5 * np.eye(size)[np.tril_indices(size)], method="BFGS")
    root = np.zeros((size, size))
    root[np.tril_indices(size)] = found.x
    return -found.fun / 2, np.linalg.eigvalsh(root @ root.T)[0] < 1e-8


def model_of(y, design):
    subject, visit = np.indices(y.shape).reshape(2, -1)
    data = pd.DataFrame({"id": subject, "t": design[visit, 1], "x": design[visit, -1], "y": y.ravel()})
    formula = f"y ~ t + ({TERMS[design.shape[1]]} | id)"
    return bc.Model(formula, data, subject="id", time="t", covariance=bc.Independent())


@pytest.mark.parametrize("size", TERMS)
@pytest.mark.parametrize("seed", range(6))
def test_a_singular_fit_is_a_converged_boundary_at_the_maximum(seed, size):
    y, design = weak_effects(seed, size)
    expected, singular = best_by_cholesky(y, design)
    model = model_of(y, design)
    solution = optimise(model.problem, "ml")
    assert solution.failure is None
    assert model.problem.likelihood.joint(solution.values)[0] > expected - 1e-6
    assert solution.boundary.any() == singular
