"""Responses as users write them, mistakes, and the default priors."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayescov as bc
from bayescov.workflows.selection.candidates import default_structures
from tests.intervals.oracle import FLOOR, GRADES, fit, model, study


def changed(kind, value, rows=(4,)):
    data = study(kind).copy()
    data.loc[list(rows), "y"] = value
    return data


@pytest.mark.parametrize(
    ("coding", "yes"),
    [
        (lambda y: y.map({0: False, 1: True}), "True"),
        (lambda y: y.map({0: "No", 1: "Yes"}), "'Yes'"),
        (lambda y: pd.Categorical(y.map({0: "well", 1: "ill"}), ["well", "ill"]), "'ill'"),
    ],
)
def test_yes_and_no_may_be_written_in_several_ways(coding, yes):
    found = model("binomial", data=study("binomial").assign(y=lambda data: coding(data["y"]))).optimize("ml")
    np.testing.assert_allclose(found.values, fit("binomial").values)
    assert f"is {yes} (yes)" in " ".join(found.notes)


def test_ordinal_numbers_count_by_their_order():
    data = study("ordinal").assign(
        y=lambda data: data["y"].astype(object).map(dict(zip(GRADES, (-5, 2.5, 10), strict=True)))
    )
    np.testing.assert_allclose(model("ordinal", data=data).optimize("ml").values, fit("ordinal").values)
    assert list(fit("ordinal").parameters["threshold"].index) == ["none|mild", "mild|severe"]
    assert "Intercept" not in fit("ordinal").parameters["beta"]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: model("binomial", data=changed("binomial", 2)), "'y' is 2 in row 4.*Recode"),
        (lambda: model("binomial", data=changed("binomial", 0.5)), "'y' is 0.5 in row 4"),
        (lambda: model("binomial", data=study("binomial").assign(y=1)), "constant"),
        (lambda: model("poisson", data=changed("poisson", -9)), "'y' is -9 in row 4.*never negative"),
        (lambda: model("negative_binomial", data=changed("poisson", 2.5)), "'y' is 2.5 in row 4.*whole number.*offset"),
        (lambda: model("ordinal", data=study("ordinal").astype({"y": object})), "'y' have no order.*ordered=True"),
        (
            lambda: model("ordinal", data=changed("ordinal", "none", study("ordinal").query("y == 'mild'").index)),
            "'y' in the category 'mild'.*remove_unused",
        ),
        (lambda: model("ordinal", "y ~ 0 + arm"), "intercept's place"),
        (lambda: model("censored", family=bc.Censored(lower=50)), "censors all.*'y'.*scale"),
        (lambda: model("censored", family=bc.Censored(lower=1, upper=0)), "swapped"),
        (lambda: model("censored", family=bc.Censored(lower="flor")), "flor"),
        (lambda: model("censored", family=bc.Censored(lower="np.log(x)")), "undefined in rows"),
        (lambda: model("censored", family=bc.Censored(lower="open('a')")), "cannot be read"),
        (lambda: bc.Censored(), "needs a limit"),
        (lambda: bc.Censored(lower=[1, 2]), "must be a number"),
        (lambda: model("poisson", link="probit"), "does not suit"),
        (lambda: model("censored", family="normal", link="logit"), "does not suit"),
        (lambda: model("binomial", covariance=bc.ModifiedCholesky()), "Write variance='1'"),
        (lambda: model("binomial", covariance=bc.Independent(variance="t")), "Write variance=None"),
        (lambda: model("ordinal", covariance=bc.Autoregressive(heterogeneous=True)), "Write heterogeneous=False"),
        (lambda: model("binomial", "y ~ t + (1 | id)", bc.CompoundSymmetry()), "cannot be identified"),
        (lambda: model("binomial", covariance=bc.CovariateMatrices([np.eye(3), np.ones((3, 3))])), "Fix or remove"),
        (lambda: model("binomial", data=study("binomial", 3, 101)), "at most 100 occasions"),
    ],
)
def test_mistakes(build, message):
    with pytest.raises(bc.BayescovError, match=message):
        build()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: model("censored", family=bc.Censored(FLOOR, 750_000)), "upper limit 750000 lies far beyond"),
        (lambda: model("censored", family=bc.Censored(FLOOR - 1e-5)), "just inside"),
        (lambda: model("ordinal", data=changed("binomial", 9)), "between 1 and 9"),
    ],
)
def test_doubts(build, message):
    with pytest.warns(bc.BayescovWarning, match=message):
        build()


@pytest.mark.parametrize(
    ("kind", "value"), [("binomial", 0), ("ordinal", "severe"), ("poisson", 0), ("censored", FLOOR)]
)
def test_ml_refuses_a_separated_arm_and_the_priors_keep_it_finite(kind, value):
    separated = model(kind, data=changed(kind, value, study(kind).query("arm == 'treated'").index))
    with pytest.raises(bc.IdentificationError, match=r"Separation.*arm\[T.treated\].*90 of.*sample\(\)"):
        separated.optimize("ml")
    mode = separated.optimize("map")
    assert mode.converged
    assert 2 < abs(mode.parameters["beta"]["arm[T.treated]"]) < 8


@pytest.mark.parametrize(("formula", "structure"), [("y ~ C(t)", bc.Autoregressive()), ("y ~ t", bc.Unstructured())])
def test_a_visit_that_is_wholly_censored(formula, structure):
    with pytest.warns(bc.BayescovWarning, match="Every value of 'y' is censored at t 2"):
        found = model(
            "censored", formula, structure, changed("censored", FLOOR, study("censored").query("t == 2").index)
        )
    with pytest.raises(bc.IdentificationError, match=r"censored at t 2.*Leave the visit out"):
        found.optimize("ml")


def test_the_summary_sets_a_random_term_beside_glmer():
    assert "√(1 + σ²)" in repr(model("binomial", "y ~ t + (1 | id)", bc.Independent(), link="probit"))
    assert "differs from glmer" in " ".join(model("binomial", "y ~ t + (1 | id)", bc.Independent()).problem.notes)


def test_a_response_of_labels_is_led_to_its_family():
    with pytest.raises(bc.DataError, match=r"has the labels.*family='ordinal'"):
        bc.Model("y ~ 1", study("ordinal"), "id", "t")


def test_a_search_tries_only_structures_that_a_discrete_response_takes():
    candidates = default_structures(model("binomial")).values()
    assert bc.ModifiedCholesky("1", "poly(lag, 1)") in candidates
    for structure in candidates:
        model("binomial").replace(covariance=structure)


def test_counts_that_vary_too_much_for_the_poisson_get_a_warning():
    epilepsy = bc.datasets.load("epilepsy")
    # Within each arm, the counts' variance over their mean.
    arms = epilepsy.groupby("trt", observed=True)["seizures"]
    ratio = (arms.var(ddof=0) * arms.size()).sum() / epilepsy["seizures"].sum() * 236 / 234
    with pytest.warns(bc.BayescovWarning, match=f"{ratio:.1f} times its mean.*negative_binomial"):
        poisson = bc.Model("seizures ~ trt + (1 | subject)", epilepsy, "subject", "period", family="poisson")
    assert not poisson.replace(family="negative_binomial").problem.cautions


@pytest.mark.parametrize("level", [0.2, 3, 500])
def test_correlated_poisson_counts_get_none(level):
    data = pd.DataFrame({"id": np.repeat(range(12), 5), "t": np.tile(range(5), 12)})
    for seed in range(10):
        random = np.random.default_rng(seed)
        data["exposure"] = random.uniform(0.2, 5, 60)
        latent = 0.95 * random.normal(size=12)[data["id"]] + np.sqrt(1 - 0.95**2) * random.normal(size=60)
        data["y"] = stats.poisson.ppf(stats.norm.cdf(latent), level * data["exposure"] * np.exp(0.3 * data["t"]))
        assert not model("poisson", "y ~ t + offset(np.log(exposure))", data=data).problem.cautions
