"""Fits by nlme, mmrm, jmcm and dense maximisation. Each case names its source."""

import numpy as np
import pytest

import bayescov as bc
from bayescov.datasets.catalogue import SHIPPED
from benchmarks.common import case_model, reference_cases
from tests.cases import STRUCTURES, dense_log_likelihood
from tests.shared import load

CASES = reference_cases()


def test_every_structure_has_a_reference_on_shipped_data():
    cases = CASES | reference_cases("extended_fits")
    referenced = {case["covariance"].partition("(")[0] for case in cases.values() if case["data"] in SHIPPED}
    assert referenced >= {type(structure).__name__ for structure in STRUCTURES.values()}


@pytest.mark.parametrize("name", CASES)
def test_reference_fit(name):
    case = CASES[name]
    data = load(case["data"], case.get("query"))
    # R read these factors as text, so their levels are in alphabetical order.
    data = data.astype(dict.fromkeys(data.select_dtypes("category"), str))
    fit = case_model(case, data).optimize(case["method"])
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(case["log_likelihood"], abs=1e-3)
    for criterion in {"aic", "bic"} & set(case):
        assert getattr(fit, criterion) == pytest.approx(case[criterion], abs=2e-3)
    if "beta" in case:
        np.testing.assert_allclose(fit.parameters["beta"], list(case["beta"].values()), rtol=1e-4, atol=1e-5)
    if "standard_error" in case:
        errors = fit.standard_errors["beta"]
        if "nlme" in case["source"] and case["method"] == "ml":
            # nlme inflates ML standard errors by √(N/(N − p)).
            rows = len(data.dropna())
            errors *= np.sqrt(rows / (rows - len(errors)))
        np.testing.assert_allclose(errors, list(case["standard_error"].values()), rtol=1e-4)
    for inference in {"satterthwaite", "kenward-roger"} & set(case):
        table = fit.summary(inference=inference).filter(like="beta[", axis=0)
        for column, tolerance in (("standard_error", 1e-4), ("df", 1e-3)):
            np.testing.assert_allclose(table[column], list(case[inference][column].values()), rtol=tolerance)
    for parameter in {"lambda", "gamma", "rho", "power", "variance", "psi"} & set(case):
        np.testing.assert_allclose(fit.parameters[parameter], case[parameter], rtol=1e-4, atol=1e-4)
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
