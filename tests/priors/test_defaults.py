"""What the default priors predict, and how little they move a fit."""

import numpy as np
import pytest

import bayescov as bc

CASES = {
    "btheb": ("bdi ~ bdi_pre + drug + length + treatment * C(month)", "subject", "month", bc.Unstructured()),
    "chicks": (
        "np.log(weight) ~ C(day) + C(diet)",
        "chick",
        "day",
        bc.ModifiedCholesky("poly(time, 3)", "poly(lag, 3)"),
    ),
}


def model(name, **options):
    formula, *rest = CASES[name]
    return bc.Model(formula, bc.datasets.load(name), *rest, **options)


@pytest.mark.parametrize("name", CASES)
def test_the_prior_predictive_stays_near_the_data(name):
    check = model(name).check_prior_response(400, seed=1)
    assert 3 < check.attrs["reach"] < 15
    assert check["lower"]["mean"] < check["observed"]["mean"] < check["upper"]["mean"]


def test_a_well_informed_fit_barely_moves():
    plain, posterior = (model("btheb").optimize(method) for method in ("ml", "map"))
    for name in ("beta", "phi", "log_innovation_variance"):
        assert np.abs((posterior.parameters[name] - plain.parameters[name]) / plain.standard_errors[name]).max() < 0.25


def test_the_check_has_the_distribution_that_the_priors_imply():
    priors = {"beta": bc.Prior("Normal", mu=20, sigma=3), "sigma": 4.0}
    dental = bc.Model("distance ~ 1", bc.datasets.load("dental"), "subject", "age", bc.Independent(), priors=priors)
    check = dental.check_prior_response(1000, seed=1)
    np.testing.assert_allclose(check.loc["mean", ["lower", "upper"]], 20 + 3.025 * np.array([-1.96, 1.96]), atol=0.6)
    assert check.loc["sd", "median"] == pytest.approx(4, abs=0.1)


def test_both_checks_notice_a_prior_on_beta_in_the_wrong_units():
    priors = {"beta": bc.Prior("Normal", sigma=0.1)}
    dental = bc.Model("distance ~ 1", bc.datasets.load("dental"), "subject", "age", bc.Independent(), priors=priors)
    assert "outside the range in: mean" in repr(dental.check_prior_response(100, seed=1))
    with pytest.warns(bc.BayescovWarning, match="far below"):
        dental.check_prior(40, seed=1)
