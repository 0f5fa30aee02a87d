"""The derived quantities that each structure reports, put into its textbook formula, give the oracle's Σ."""

import numpy as np
import pytest
from scipy import linalg, special

import bayescov as bc
from tests import oracle
from tests.cases import STRUCTURES, TIMES, make, simulate, study
from tests.oracle import from_regressions, scaled

N = len(TIMES)
LAG = np.abs(TIMES[:, None] - TIMES)
STEPS = np.abs(np.subtract.outer(np.arange(N), np.arange(N)))
DATA = simulate(100, missing="none")


def evaluate(structure):
    model = make(DATA, structure)
    fit = model.optimize("map")
    values = {name: series.to_numpy() for name, series in fit.parameters.items()}
    return values, oracle.covariance(structure, fit.parameters, study(model), subject=0)


def ar2(v):
    (a, b), rho = v["phi"], [1, v["phi"][0] / (1 - v["phi"][1])]
    for _ in range(N - 2):
        rho.append(a * rho[-1] + b * rho[-2])
    np.testing.assert_allclose(v["rho"], rho[1:3])
    return scaled(linalg.toeplitz(rho), v["sigma"])


def sad1(v):
    f = special.boxcox(TIMES, v["power"][0])
    variances = v["variance"] * (1 + v["psi"][0] * TIMES + v["psi"][1] * TIMES**2)
    return scaled(v["rho"] ** np.abs(f[:, None] - f), np.sqrt(variances))


def sad2(v):
    phi, variances = np.zeros((N, N)), v["variance"] * (1 + v["psi"] * TIMES)
    phi[1, 0], variances[:2] = v["initial_phi"][0], np.exp(v["initial_log_variance"])
    for t in range(2, N):
        for j in (1, 2):
            f = special.boxcox(TIMES, v["power"][j - 1])
            phi[t, t - j] = v["phi"][j - 1] ** (f[t] - f[t - j])
    return from_regressions(phi, variances)


def free(v):
    correlation = np.zeros((N, N))
    correlation[np.tril_indices(N, -1)] = v["rho"]
    return scaled(correlation + correlation.T + np.eye(N), v["sigma"])


FORMULAS = {
    "un": free,
    "un-equal": free,
    "sad1": sad1,
    "sad1-log": lambda v: (
        v["variance"] * v["rho"] ** np.abs(np.log((TIMES[:, None] + 1) / (TIMES + 1))) + v["nugget_sd"] ** 2 * np.eye(N)
    ),
    "sad2": sad2,
    "ar2-heterogeneous": ar2,
    "toeplitz-heterogeneous": lambda v: scaled(linalg.toeplitz(np.r_[1, v["rho"]]), v["sigma"]),
    "exponential": lambda v: scaled(np.exp(-LAG / v["range"]), v["sigma"]),
    "exponential-heterogeneous-nugget": lambda v: scaled(v["rho"] ** LAG, v["sigma"]) + v["nugget_sd"] ** 2 * np.eye(N),
    "damped": lambda v: scaled(v["rho"] ** LAG ** v["theta"], v["sigma"]),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_covariance_follows_the_formula(name):
    values, sigma = evaluate(STRUCTURES[name])
    np.testing.assert_allclose(sigma, FORMULAS[name](values), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", ["ad2", "ad2-equal", "ad-variable", "ad-variable-equal"])
def test_antedependence_zeroes_exactly_the_distant_coefficients(name):
    structure = STRUCTURES[name]
    values, sigma = evaluate(structure)
    near = np.tril(np.broadcast_to(structure.order, N)[:, None] >= STEPS)
    np.testing.assert_array_equal(np.abs(oracle.to_regressions(sigma)[0]) > 1e-10, near)
    np.testing.assert_allclose(np.diag(sigma), np.broadcast_to(values["sigma"] ** 2, N))


def test_the_oracle_and_the_cases_cover_every_structure():
    exported = [getattr(bc, name) for name in bc.__all__]
    classes = {each for each in exported if isinstance(each, type) and issubclass(each, bc.Structure)} - {bc.Structure}
    assert {type(structure) for structure in STRUCTURES.values()} == classes
    assert set(oracle.FORMULAS) == {each.__name__ for each in classes}


def test_a_function_with_no_complex_extension_still_gets_its_gradient():
    def fit(phi):
        structure = bc.NonlinearCholesky(phi, lambda level: level, {"gamma": 0.5, "level": 0.0})
        return make(DATA, structure).optimize("ml")

    smooth, kinked = fit(lambda gamma, steps: gamma**steps), fit(lambda gamma, steps: np.abs(gamma) ** steps)
    np.testing.assert_allclose(kinked.summary().iloc[:, :2], smooth.summary().iloc[:, :2], rtol=1e-5)
