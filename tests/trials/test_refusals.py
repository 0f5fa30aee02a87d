import numpy as np
import pandas as pd
import pytest

import bayescov as bc
from tests.trials import by_hand

DATA = by_hand.three_arms(30)


def fitted(data=DATA, formula=by_hand.FORMULA, covariance=None):
    with bc.errors.held_warnings():
        return by_hand.model(data, covariance or bc.CompoundSymmetry(), formula).optimize("reml")


def changed(subject, **values):
    return DATA.assign(**{name: DATA[name].mask(DATA["id"] == subject, value) for name, value in values.items()})


@pytest.fixture(scope="module")
def fit():
    return fitted()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": "Control"}, "Did you mean 'control'"),
        ({"delta": {"hihg": 1}}, "Did you mean 'high'"),
        ({"delta": [1, 2]}, "tipping_point"),
        ({"delta": np.nan}, "finite"),
        ({"strategy": "J2R"}, "Did you mean 'JR'"),
        ({"strategy": "LMCF"}, "id 1 has no earlier visit"),
        ({"events": pd.DataFrame({"id": [77], "week": [2]})}, "id 77, who is not in the data"),
        ({"events": pd.DataFrame({"id": [7], "week": [3]})}, "id 7 is at week 3, which is not a visit"),
        ({"events": pd.DataFrame({"id": [7], "week": [np.nan]})}, "id 7 is at week nan"),
        ({"events": pd.DataFrame({"id": [7, 7], "week": [2, 4]})}, "several rows for id 7"),
        ({"events": pd.DataFrame({"id": [7], "week": [2], "Strategy": ["LOCF"]})}, "event of id 7"),
        ({"events": pd.DataFrame({"id": [7]})}, "lacks the column 'week'"),
        ({"events": {"id": [7]}}, "data frame"),
    ],
)
def test_bad_options(fit, options, message):
    options = {"reference": "control", "strategy": "JR", **options}
    with pytest.raises(bc.BayescovError, match=message):
        fit.imputed_differences("arm", **options)
    with pytest.raises(bc.BayescovError, match=message):
        fit.impute(1, arm="arm", **options)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (changed(1, arm="hihg"), "imputed for id 1.*hihg"),
        (changed(1, arm=None), "'arm' is missing for id 1"),
        (changed(1, base=np.nan), "'base' is missing for id 1"),
        (DATA.assign(arm=DATA["arm"].mask(DATA.index == 12, "low")), "changes within id 3"),
        (DATA.assign(base=DATA["base"] + DATA.index / 100).query("id != 1").dropna(), "'base' is missing for id 2"),
    ],
)
def test_bad_data_name_the_subject(data, message):
    with pytest.raises(bc.DataError, match=message):
        fitted(data).imputed_differences("arm", reference="control", strategy="JR")


def test_bad_covariates():
    fit = fitted(DATA.assign(age=np.where(DATA["id"] == 6, np.nan, DATA["id"]), group=DATA["arm"].str.upper()))
    for name, message in {
        "age": "missing for id 6",
        "group": "determine the arm",
        "y": "response",
        "x": "not a",
        "np.log(x)": "'x', which is not a",
        "np.log(age)": "missing for id 6",
        "np.log(base - 10)": "undefined for id",
        "base * arm": "the arm",
        "base:C(week)": "the time",
        "I(y - base)": "response",
        "y ~ base + sex": "no response",
    }.items():
        with pytest.raises(bc.BayescovError, match=message):
            fit.imputed_differences("arm", covariates=[name])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strategy": "JR"}, "arm="),
        ({"strategy": "JR", "arm": "arm"}, "reference="),
        ({"delta": 1}, "arm="),
        ({"reference": "control"}, "arm="),
        ({"arm": "arm", "reference": "none"}, "not a level"),
    ],
)
def test_impute_never_guesses_the_reference(fit, options, message):
    with pytest.raises(bc.SpecificationError, match=message):
        fit.impute(1, **options)


def test_the_mean_must_depend_on_the_arm():
    with pytest.raises(bc.SpecificationError, match="does not depend on 'arm'"):
        fitted(formula="y ~ base + C(week)").imputed_differences("arm", strategy="JR")


def test_a_refit_that_fails_is_an_error():
    # Only subject 2 of the low arm reaches week 8, and without them the others' means there are unknown.
    lost = (DATA["arm"] == "low") & (DATA["week"] == 8) & (DATA["id"] != 2)
    with pytest.raises(bc.SpecificationError, match="jackknife fails without id 2,"):
        fitted(DATA.assign(y=DATA["y"].mask(lost))).imputed_differences("arm")


def test_nothing_rests_on_an_unidentified_covariance():
    # Nobody has both week 1 and week 8.
    data = by_hand.three_arms(90)
    lost = np.where(data["id"] % 2, data["week"] == 1, data["week"] == 8)
    fit = fitted(data.assign(y=data["y"].mask(lost)), covariance=bc.Unstructured())
    with pytest.raises(bc.DataError, match="cannot identify"):
        fit.imputed_differences("arm")


def test_irregular_times_have_no_missing_visits():
    data = DATA.assign(week=DATA["week"] + DATA["id"] / 100)
    with pytest.raises(bc.SpecificationError, match="nominal visit"):
        fitted(data, "y ~ arm * week").imputed_differences("arm")


def test_shared_effects_allow_only_the_plain_imputation():
    fit = fitted(DATA.assign(site=DATA["id"] % 4), by_hand.FORMULA + " + (1 | site)")
    with pytest.raises(bc.SpecificationError, match="under JR does not take random effects"):
        fit.impute(1, strategy="JR", arm="arm", reference="control")
    with pytest.raises(bc.SpecificationError, match="tipping_point does not take random effects"):
        fit.tipping_point("arm")
    assert fit.impute(1, arm="arm", reference="control")[0]["y"].notna().all()


@pytest.mark.parametrize(
    "options",
    [
        {"family": bc.StudentT(4)},
        {"formula": "y ~ a + b * np.log(week)", "nonlinear": {"a": "1", "b": "arm"}, "start": {"a": 1, "b": 1}},
    ],
)
def test_heavy_tails_and_curves_are_refused(options):
    fit = by_hand.model(DATA, bc.CompoundSymmetry(), **options).optimize("ml")
    with pytest.raises(bc.SpecificationError, match=r"imputed_differences does not take (the t|a nonlinear)"):
        fit.imputed_differences("arm", strategy="JR")
