import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayescov as bc
from tests.shared import load


def shown(outcome, name="parameters"):
    assert outcome.status == 0, outcome.err
    return pd.DataFrame(json.loads(outcome.out)[name])


@pytest.fixture
def dental(run):
    """With weights, and with two clinics whose labels are equal as numbers."""
    data = load("dental")
    clinic = pd.factorize(data["subject"])[0] % 5
    data = data.assign(w=1 + np.arange(len(data)) % 3, clinic=np.array(["1.1", "1.10", "2", "3", "4"])[clinic])
    data["distance"] += 2 * clinic
    data.to_csv("dental.csv", index=False)
    return data


def test_weights_and_equal_baselines(fit, dental):
    model = bc.Model("distance ~ age * sex", dental, "subject", "age", weights="w", equal_at_baseline="sex")
    table = shown(fit("--weights", "w", "--equal-at-baseline", "sex", "--format", "json"))
    assert_allclose(table["estimate"], model.optimize("reml").summary()["estimate"])


def test_random_terms(fit, dental):
    formula = "distance ~ age + (1 | clinic) + (1 | subject)"
    expected = bc.Model(formula, dental, "subject", "age").optimize("reml")
    components, effects = (
        shown(fit("--formula", formula, "--show", name, "--format", "json"), name)
        for name in ("variance-components", "random-effects")
    )
    assert_allclose(components["estimate"], expected.variance_components()["estimate"])
    assert effects["group"].value_counts().to_dict() == {"subject": 27, "clinic": 5}
    clinics = effects[effects["group"] == "clinic"].set_index("level")["estimate"].sort_index()
    assert_allclose(clinics, expected.random_effects("clinic")["estimate"])
    assert "needs a random term" in fit("--show", "random-effects").err


def test_explore_with_a_random_term(fit, dental):
    flags = ["--formula", "distance ~ age + (1 | clinic)", "--covariance", "ar1", "--covariance", "cs"]
    ranking = shown(fit(*flags, "--format", "json", command="explore"), "ranking")
    model = bc.Model(flags[1], dental, "subject", "age", bc.CompoundSymmetry())
    assert np.isclose(ranking["bic"], model.optimize("reml").bic).any()


def test_estimating_equations(fit):
    table = shown(fit("--method", "gee", "--family", "gamma", "--link", "log", "--format", "json"))
    expected = bc.gee("distance ~ age * sex", load("dental"), "subject", "age", family="gamma", link="log")
    assert_allclose(table["estimate"], expected.summary()["estimate"])
    assert "--method gee" in fit("--family", "gamma").err


@pytest.mark.parametrize(("flags", "family"), [([], "t"), (["--nu", "4"], bc.StudentT(4))])
def test_heavy_tails(fit, flags, family):
    table = shown(fit("--method", "ml", "--covariance", "cs", "--family", "t", *flags, "--format", "json"))
    model = bc.Model("distance ~ age * sex", load("dental"), "subject", "age", bc.CompoundSymmetry(), family=family)
    assert_allclose(table["estimate"], model.optimize("ml").summary()["estimate"])


CURVE = ["--formula", "distance ~ size * np.exp(rate * age)", "--method", "ml", "--covariance", "cs"]
PARAMETERS = ["--nonlinear", "size=sex", "--nonlinear", "rate=1", "--start", "size=17"]


def test_a_nonlinear_mean(fit):
    table = shown(fit(*CURVE, *PARAMETERS, "--start", "rate=0.03", "--format", "json"))
    curve = {"nonlinear": {"size": "sex", "rate": "1"}, "start": {"size": 17, "rate": 0.03}}
    model = bc.Model(CURVE[1], load("dental"), "subject", "age", bc.CompoundSymmetry(), **curve)
    assert_allclose(table["estimate"], model.optimize("ml").summary()["estimate"])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--nu", "4"], "--nu needs --family t"),
        (["--start", "a=1"], "--start needs --nonlinear"),
        ([*CURVE, *PARAMETERS], "--start rate=1"),
        ([*CURVE, *PARAMETERS, "--start", "size=2"], "one parameter, once"),
        ([*CURVE, "--nonlinear", "size=1", "--start", "size=2"], "names 'rate', which is not a column"),
        (["--method", "gee", "--family", "t"], "--family t"),
    ],
)
def test_flags_that_do_not_fit_together(fit, flags, message):
    outcome = fit(*flags)
    assert outcome.status == 2
    assert message in outcome.err
