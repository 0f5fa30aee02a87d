"""Fits by nlme, mmrm, jmcm and dense maximisation. Each case names its source."""

import json
from pathlib import Path

import numpy as np
import pytest

import bayescov as bc
from tests.cases import dense_log_likelihood
from tests.shared import load

FOLDER = Path(__file__).parent / "reference"
CASES = [case for name in ("fits", "paper_fits") for case in json.loads((FOLDER / f"{name}.json").read_text())]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_reference_fit(case):
    data, structure = load(case["data"], case.get("query")), eval(case["covariance"], vars(bc))
    model = bc.Model(case["formula"], data, subject=case["subject"], time=case["time"], covariance=structure)
    fit = model.optimize(case["method"])
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(case["log_likelihood"], abs=1e-3)
    for criterion in {"aic", "bic"} & set(case):
        assert getattr(fit, criterion) == pytest.approx(case[criterion], abs=2e-3)
    if "beta" in case:
        # nlme inflates ML standard errors by √(N/(N − p)).
        inflation = np.sqrt(len(data) / (len(data) - len(case["beta"]))) if case["method"] == "ml" else 1
        np.testing.assert_allclose(fit.parameters["beta"], list(case["beta"].values()), rtol=1e-4, atol=1e-5)
        errors = fit.standard_errors["beta"] * inflation
        np.testing.assert_allclose(errors, list(case["standard_error"].values()), rtol=1e-4)
    for name in {"lambda", "gamma", "rho", "power", "variance", "psi"} & set(case):
        np.testing.assert_allclose(fit.parameters[name], case[name], rtol=1e-4, atol=1e-4)
    if "mean_coefficients" in case:
        np.testing.assert_allclose(fit.parameters["beta"], case["mean_coefficients"], atol=1e-4)


def cattle_model(structure):
    cattle = load("cattle", "group == 'A'").assign(fortnight=lambda data: data.day / 14 + 1)
    return bc.Model("weight ~ C(day)", cattle, subject="id", time="fortnight", covariance=structure)


def test_structured_ad2_with_unit_powers():
    # Pourahmadi (1999), as published.
    fit = cattle_model(bc.StructuredAntedependence(order=2, power=1)).optimize("ml")
    assert fit.log_likelihood == pytest.approx(-1054.20, abs=0.005)


def test_structured_ad2_with_free_powers_passes_the_published_local_maximum():
    fit = cattle_model(bc.StructuredAntedependence(order=2)).optimize("ml")
    assert fit.converged
    assert fit.log_likelihood >= -1053.405
    assert dense_log_likelihood(fit.model, fit.values[0]) == pytest.approx(fit.log_likelihood)
