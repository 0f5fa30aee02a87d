import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayescov as bc
from tests.shared import load
from tests.trials import by_hand

RBMI = json.loads((Path(__file__).parents[1] / "reference" / "rbmi_fits.json").read_text())
OPTIONS = {"reference": "control", "covariates": ["base"]}
DATA = by_hand.three_arms()


@pytest.fixture(scope="module")
def fit():
    return by_hand.model(DATA).optimize("reml")


@pytest.fixture(scope="module")
def antidepressant():
    return bc.Model(RBMI["formula"], load("antidepressant"), "patient", "week").optimize("reml")


@pytest.mark.parametrize(("strategy", "delta"), [*((name, 0) for name in RBMI["strategies"]), ("MAR", 3)])
def test_matches_rbmi(antidepressant, strategy, delta):
    expected = RBMI["strategies"][strategy]
    expected = expected["plus_3_after_dropout_in_the_treated_arm"] if delta else expected
    table = antidepressant.imputed_differences(
        "arm", reference="PLACEBO", strategy=strategy, covariates=["baseline"], delta=delta
    )
    for name in ("estimate", "standard_error"):
        assert_allclose(table[name], expected[name], atol=1e-4)


@pytest.mark.parametrize("strategy", ["MAR", "JR", "CR", "CIR"])
def test_three_arms_with_a_sigma_each(fit, strategy):
    delta = {"high": 2.0, "control": -1.0}
    table = fit.imputed_differences("arm", strategy=strategy, delta=delta, **OPTIONS)
    assert_allclose(table["estimate"], by_hand.estimates(fit, DATA, strategy, delta=delta), atol=1e-9)
    plain = fit.differences("arm", by="week", reference="control")
    assert list(table) == list(plain)
    pd.testing.assert_frame_equal(table.iloc[:, :3], plain.iloc[:, :3], check_frame_type=False)


@pytest.mark.parametrize(
    ("method", "covariance"),
    [("reml", bc.Unstructured()), ("ml", bc.Autoregressive(by="arm"))],
    ids=repr,
)
def test_the_jackknife_is_that_of_whole_refits(method, covariance):
    data = by_hand.three_arms(18).query("id != 4")
    # Subject 5 has a site to themselves, so one refit lacks a coefficient.
    data = data.assign(site=np.where(data["id"] == 5, "c", np.where(data["id"] % 2, "a", "b")))

    def fitted(rows):
        with bc.errors.held_warnings():
            return by_hand.model(rows, covariance, by_hand.FORMULA + " + site").optimize(method)

    parts = [data[data["id"] != subject] for subject in data["id"].unique()]
    replicates = [by_hand.estimates(fitted(rows), rows, "CIR", delta={"high": 2, "low": 2}) for rows in parts]
    table = fitted(data).imputed_differences("arm", strategy="CIR", delta=2, **OPTIONS)
    assert_allclose(table["standard_error"], np.sqrt((len(parts) - 1) * np.var(replicates, axis=0)), rtol=1e-4)


def test_measurements_after_an_event_are_analysed_but_not_fitted(fit):
    events = pd.DataFrame({"id": [1, 2, 4, 5, 7, 8, 9], "week": [1, 2, 4, 4, 2, 2, 4]})
    events["strategy"] = [None, "JR", "LMCF", "cr", "CIR", "MAR", "LMCF"]
    strategies = dict(zip(events["id"], events["strategy"].fillna("CIR").str.upper(), strict=True))
    first = DATA["id"].map(events[events["strategy"] != "MAR"].set_index("id")["week"])
    before = by_hand.model(DATA.assign(y=DATA["y"].mask(DATA["week"] >= first))).optimize("reml")
    assert len(before.design.panel.rows) < len(fit.design.panel.rows)
    places = dict(zip(events["id"], events["week"].map(by_hand.WEEKS.index), strict=True))
    table = fit.imputed_differences("arm", strategy="CIR", events=events, delta=1, **OPTIONS)
    expected = by_hand.estimates(before, DATA, strategies, places, {"high": 1, "low": 1})
    assert_allclose(table["estimate"], expected, atol=1e-8)
    assert "left out of the imputation model" in " ".join(table.attrs["notes"])

    for data in fit.impute(2, strategy="CIR", arm="arm", reference="control", events=events, seed=1):
        assert data["y"].notna().all()
        assert data["y"].where(DATA["y"].notna()).equals(DATA["y"])


def test_draws_have_the_conditional_law(fit):
    strategy = "JR"
    # A posterior with all its mass at the estimate.
    with bc.errors.held_warnings():
        posterior = fit.model.laplace(100, seed=1, correct=False)
    posterior.chains.values[:] = fit.values
    completed = posterior.impute(1500, strategy=strategy, arm="arm", reference="control", seed=1)
    draws = np.array([data["y"] for data in completed]).reshape(1500, -1, 4)
    gaps = DATA["y"].isna().to_numpy().reshape(-1, 4)
    for k, (mean, covariance) in enumerate(by_hand.conditional_laws(fit, DATA, strategy, by_hand.default_events(DATA))):
        if gaps[k].any():
            white = np.linalg.solve(np.linalg.cholesky(covariance), (draws[:, k] - mean)[:, gaps[k]].T)
            assert_allclose(white.mean(axis=1), 0, atol=0.11)
            assert_allclose(white @ white.T / 1500, np.eye(len(white)), atol=0.15)


def test_multiple_imputation_is_impute_then_pool(fit):
    options = {"reference": "control", "strategy": "JR", "delta": {"high": 3, "control": 1}, "seed": 2}
    pooled = bc.pool([by_hand.least_squares(data) for data in fit.impute(8, arm="arm", **options)])
    table = fit.imputed_differences("arm", covariates="base", count=8, **options)
    assert_allclose(table[pooled.columns], pooled, rtol=1e-8)


def test_a_posterior_is_sampled_again_without_measurements_after_events():
    spoilt = DATA.assign(y=DATA["y"] + 40 * ((DATA["id"] == 2) & (DATA["week"] == 8)))
    events = pd.DataFrame({"id": [2], "week": [8]})
    with bc.errors.held_warnings():
        posterior = by_hand.model(spoilt, bc.CompoundSymmetry()).sample(60, chains=1, tune=60, seed=1, progress=False)
        data = posterior.impute(1, strategy="JR", arm="arm", reference="control", events=events, seed=1)[0]
    assert data.attrs["parameters"]["sigma"] < 3 < posterior.summary().loc["sigma", "mean"]


def test_absent_rows_order_and_labels_change_nothing(fit):
    expected = fit.imputed_differences("arm", strategy="JR", **OPTIONS)
    # The subject with no measurement keeps one row, which has no time.
    data = pd.concat([DATA.dropna(), DATA[DATA["id"] == 1].head(1).assign(week=np.nan)]).sample(frac=1, random_state=1)
    data = data.assign(week=data["week"].map("Week {:.0f}".format, na_action="ignore"), centre=data["id"] // 10)
    data = data.assign(id=data["id"] % 10).set_axis(["row"] * len(data))
    other = bc.Model(by_hand.FORMULA, data, ["centre", "id"], "week", bc.Unstructured(by="arm")).optimize("reml")
    table = other.imputed_differences("arm", strategy="JR", **OPTIONS)
    assert_allclose(table[["estimate", "standard_error"]], expected[["estimate", "standard_error"]], atol=1e-5)
    assert table["week"].tolist()[::2] == ["Week 1", "Week 2", "Week 4", "Week 8"]
    completed = other.impute(1, strategy="JR", arm="arm", reference="control", indicator="imputed")[0]
    assert completed["y"].notna().sum() == len(DATA)
    assert completed["imputed"].sum() == DATA["y"].isna().sum()


def test_columns_made_from_the_arm_jump_with_it():
    data = DATA.assign(dose=DATA["arm"].map({"control": 0, "low": 1, "high": 2}))
    data["exposure"] = data["dose"] * data["week"]
    tables = [
        by_hand.model(data, bc.CompoundSymmetry(), f"y ~ C(week) + {terms}")
        .optimize("ml")
        .imputed_differences("arm", strategy="JR", **OPTIONS)
        for terms in ("exposure", "dose:week", "I(week * (1 * (arm == 'low') + 2 * (arm == 'high')))")
    ]
    assert_allclose(tables[0]["estimate"], tables[2]["estimate"], atol=1e-7)
    assert_allclose(tables[1]["estimate"], tables[2]["estimate"], atol=1e-7)


def test_transformed_responses_and_offsets():
    data = DATA.assign(score=np.exp(DATA["y"] / 4), change=DATA["y"] - DATA["base"]).drop(columns="y")
    options = {"strategy": "JR", "delta": 2, "reference": "control", "seed": 1}

    def fitted(formula, rows):
        return by_hand.model(rows, bc.CompoundSymmetry(), formula).optimize("reml")

    expected = fitted("change ~ arm * C(week)", data).impute(1, arm="arm", **options)[0]["change"] + data["base"]
    offset = fitted("y ~ offset(base) + arm * C(week)", DATA).impute(1, arm="arm", **options)[0]["y"]
    logged = fitted("I(4 * np.log(score)) ~ offset(base) + arm * C(week)", data)
    change = fitted("I(y - base) ~ arm * C(week)", DATA).impute(1, arm="arm", **options)[0]["y"]
    assert_allclose(offset, expected, atol=1e-6)
    assert_allclose(change, expected, atol=1e-6)
    drawn = logged.imputed_differences("arm", **options)["estimate"]
    assert_allclose(
        drawn, fitted("y ~ offset(base) + arm * C(week)", DATA).imputed_differences("arm", **options)["estimate"]
    )


def test_new_subjects_borrow_from_the_fitted_reference(fit):
    new = pd.DataFrame({"id": 99, "arm": "high", "base": 10.0, "week": [1], "y": np.nan})
    completed = fit.impute(200, strategy="JR", arm="arm", reference="control", new_data=new, seed=1)
    expected = fit.predict(completed[0].assign(arm="control"))["estimate"]
    assert_allclose(np.mean([data["y"] for data in completed], axis=0), expected, atol=0.5)


def test_missing_at_random_is_the_plain_imputation(fit):
    named = fit.impute(1, strategy="mar", arm="arm", reference="control", seed=1)[0]
    assert named.equals(fit.impute(1, seed=1)[0])


def test_equal_baselines():
    data = DATA.query("id not in (1, 4)").assign(base=lambda rows: rows.groupby("id")["y"].transform("first"))
    formula = "y ~ arm * C(week)"
    fit = by_hand.model(data, bc.Unstructured(), formula, equal_at_baseline="arm").optimize("reml")
    table = fit.imputed_differences("arm", strategy="CIR", **OPTIONS)
    assert_allclose(table["estimate"], by_hand.estimates(fit, data, "CIR"), atol=1e-9)
    # The baseline is its own covariate, so the first visit has no test.
    assert table["p_value"].isna().tolist() == [True] * 2 + [False] * 6


def test_random_effects_and_weights_reach_the_imputations():
    data = DATA.query("id < 24").assign(w=1 + DATA.index.to_series() % 3)
    formula = by_hand.FORMULA + " + (1 | id)"
    fit = by_hand.model(data, bc.Independent(), formula, weights="w").optimize("reml")
    completed = data.assign(y=fit.predict(data, given="data")["estimate"])
    table = fit.imputed_differences("arm", **OPTIONS)
    assert_allclose(table["estimate"], by_hand.least_squares(completed)["estimate"], atol=1e-9)
