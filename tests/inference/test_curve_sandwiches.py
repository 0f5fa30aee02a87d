"""Sandwiches of a nonlinear mean, against the textbook's formulas with derivatives taken by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayescov as bc
from tests.classical.gee_oracle import sandwiches
from tests.mixed import sites


def decays(seed=0):
    """Heavy-tailed errors whose spread differs by arm, with missed visits, in shuffled rows."""
    random = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.repeat(np.arange(24), 5), "t": np.tile(np.arange(5), 24)})
    data["dosed"] = data["id"] % 2
    data["w"] = random.uniform(0.5, 2, len(data))
    errors = random.normal(size=24)[data["id"]] + (1 + data["dosed"]) * random.standard_t(5, len(data))
    data["y"] = (10 + 3 * data["dosed"]) * np.exp(-0.4 * data["t"]) + 0.4 * errors
    return data.sample(frac=0.85, random_state=seed)


DATA = decays()
CURVE = {"nonlinear": {"top": "dosed", "rate": "1"}, "start": {"top": 8, "rate": 0.3}}


def pieces(fit, beta, free):
    """Each subject's slopes, Σ and residuals."""
    sigma = fit.parameters["sigma"].item()
    rho = fit.parameters["rho"].item()
    found = []
    for _, rows in DATA.groupby("id"):
        t, dosed, w = rows[["t", "dosed", "w"]].to_numpy().T
        decay = np.exp(-beta[2] * t)
        mean = (beta[0] + beta[1] * dosed) * decay
        slopes = np.column_stack([decay, dosed * decay, -t * mean])[:, free]
        covariance = sigma**2 * rho ** np.abs(t[:, None] - t).astype(int) / np.sqrt(np.outer(w, w))
        found.append((slopes, covariance, rows["y"].to_numpy() - mean))
    return found


def model(**options):
    return bc.Model(
        "y ~ top * np.exp(-rate * t)", DATA, "id", "t", bc.Autoregressive(), weights="w", **CURVE, **options
    )


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_each_sandwich(method):
    fit = model().optimize(method)
    expected = sandwiches(pieces(fit, fit.parameters["beta"].to_numpy(), slice(None)))[1]
    for name in ("cr0", "cr2", "cr3"):
        assert_allclose(fit.beta_covariance(inference=name), expected[name], rtol=1e-4)
    rate, gap = fit.parameters["beta"].iloc[[2, 1]]
    slope = np.exp(-2 * rate) * np.array([0, 1, -2 * gap])
    table = fit.contrast(np.r_[0, 0, -1, 0, 0, 0, 0, 1, 0, 0], over=["dosed", "t"], inference="cr2")
    assert table["standard_error"].item() == pytest.approx(np.sqrt(slope @ expected["cr2"] @ slope), rel=1e-4)


def test_a_line_written_as_a_curve_has_the_same_degrees_of_freedom():
    data, options = sites.study(1), {"nonlinear": {"a": "arm", "b": "1"}, "start": {"a": 1, "b": 1}}
    line = bc.Model("y ~ arm + t + (1 | id)", data, "id", "t").optimize("reml")
    curve = bc.Model("y ~ a + b * t + (1 | id)", data, "id", "t", **options).optimize("reml")
    assert_allclose(curve.summary(inference="cr2")[:3], line.summary(inference="cr2")[:3], rtol=1e-4)


def test_a_fixed_coefficient_has_no_slope():
    fit = model(priors={"beta[rate]": 0.4}).optimize("ml")
    expected = sandwiches(pieces(fit, np.r_[fit.parameters["beta"], 0.4], slice(2)))[1]
    assert_allclose(fit.beta_covariance(inference="cr3"), expected["cr3"], rtol=1e-4)
