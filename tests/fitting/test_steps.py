"""Steps of the quadratic model, against BFGS updates written out in full."""

import numpy as np
import pytest
from scipy import optimize

from bayescov.fitting.optimise.steps import QuadraticModel, Secant


@pytest.mark.parametrize("size", [6, 120])
@pytest.mark.parametrize("limit", [np.inf, 0.05])
def test_a_corrected_step_maximises_the_updated_model(size, limit):
    random = np.random.default_rng(size)
    information, truth = (np.cov(random.normal(size=(size, 4 * size))) for _ in range(2))
    gradient = random.normal(size=size)
    secants = [Secant(step, truth @ step) for step in random.normal(size=(4, size))]
    updated = information
    for step, change in secants:
        predicted = updated @ step
        updated = updated + np.outer(change, change) / (step @ change)
        updated = updated - np.outer(predicted, predicted) / (step @ predicted)
    root = np.linalg.cholesky(updated)
    expected = optimize.lsq_linear(root.T, np.linalg.solve(root, gradient), (-limit, limit), method="bvls").x
    model = QuadraticModel(information, gradient, np.full(size, -limit), np.full(size, limit))
    np.testing.assert_allclose(model.corrected_step(secants), expected, atol=1e-8)
