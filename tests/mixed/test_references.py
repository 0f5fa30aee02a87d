"""Random effects, variance formulas, ARMA, Matérn and weights, against lme4, nlme and mmrm."""

import numpy as np
import pytest

from benchmarks.common import case_model, reference_cases
from tests.shared import load

CASES = reference_cases("extended_fits")


def fit_case(case):
    data = load(case["data"], case.get("query"))
    data = data.astype(dict.fromkeys(data.select_dtypes("category"), str))  # as R read them
    return case_model(case, data).optimize(case["method"])


def ordered(values):
    """R orders some terms otherwise."""
    return np.sort(list(values.values()) if isinstance(values, dict) else values)


@pytest.mark.filterwarnings("ignore:On the boundary")
@pytest.mark.parametrize(
    "name", [name for name, case in CASES.items() if case["kind"] in ("random", "structure", "weights")]
)
def test_reference_fit(name):
    case = CASES[name]
    fit = fit_case(case)
    assert fit.converged
    if fit.boundary:  # nlme stops short of a boundary; test_dense.py confirms these likelihoods
        assert "milk-slope" in name
        assert -1e-3 < fit.log_likelihood - case["log_likelihood"] < 0.1
        return
    assert fit.log_likelihood == pytest.approx(case["log_likelihood"], abs=1e-5)
    np.testing.assert_allclose(np.sort(fit.parameters["beta"]), ordered(case["beta"]), rtol=1e-3, atol=1e-4)
    if "standard_error" in case:
        np.testing.assert_allclose(np.sort(fit.standard_errors["beta"]), ordered(case["standard_error"]), rtol=1e-4)
    for inference in {"satterthwaite", "kenward-roger"} & set(case):
        table = fit.summary(inference=inference).filter(like="beta[", axis=0)
        for column in ("standard_error", "df"):
            np.testing.assert_allclose(np.sort(table[column]), ordered(case[inference][column]), rtol=1e-5)
    if "random_effects" in case:
        group = case["formula"].rpartition("|")[2].strip(" )")
        found = fit.random_effects(group).astype({group: str}).set_index([group, "term"])["estimate"]
        for row in case["random_effects"]:
            for term in set(row) - {"level", "_row"}:
                assert found[row["level"], term.strip("()")] == pytest.approx(row[term], abs=2e-5)
