import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import bayescov as bc
from bayescov.workflows.classical import working as moments
from tests.inference.trials import WEEKS, fit, trial
from tests.shared import load

DENTAL, FORMULA = load("dental", "subject != 'M16'"), "distance ~ I(age - 8) * sex"
COLUMNS = ["estimate", "naive_standard_error", "robust_standard_error"]
OLS, ROBUST = [21.2090909, 0.4795455, 1.4909091, 0.3204545], [0.5604314, 0.0631326, 0.7939739, 0.1213679]
# R's gee: the three columns, and the scale.
FROM_R = {
    "independence": ([OLS, [0.5700227, 0.1523450, 0.7504697, 0.2005715], ROBUST], 5.105977),
    "exchangeable": ([OLS, [0.6393743, 0.0960732, 0.8417753, 0.1264862], ROBUST], 5.105977),
    "unstructured": (
        [
            [21.2212826, 0.4784452, 1.5043743, 0.3167658],
            [0.6234615, 0.1026902, 0.8208252, 0.1351980],
            [0.5550678, 0.0647566, 0.7846992, 0.1243559],
        ],
        5.10616,
    ),
}
# R's gee with tol=1e-12, after the dropout below.
WITH_DROPOUT = {
    "exchangeable": ([21.19298833, 0.66957651, 0.5617116894], 0.6632554622),
    "ar1": ([21.17538346, 0.690561711, 0.5805026487], 0.578661749),
}


@pytest.mark.parametrize("working", FROM_R)
def test_the_dental_table_matches_r(working):
    result = bc.gee(FORMULA, DENTAL.sample(frac=1, random_state=0), subject="subject", time="age", working=working)
    assert_allclose(result.summary()[COLUMNS].T, FROM_R[working][0], atol=2e-7)
    assert result.scale == pytest.approx(FROM_R[working][1], abs=1e-6)


@pytest.mark.parametrize("working", WITH_DROPOUT)
def test_dropout_matches_r(working):
    number = DENTAL["subject"].factorize()[0] + 1
    lost = ((number % 3 == 0) & (DENTAL["age"] == 14)) | ((number % 6 == 0) & (DENTAL["age"] == 12))
    result = bc.gee(FORMULA, DENTAL[~lost], "subject", "age", working, tolerance=0)
    assert_allclose(result.summary()[COLUMNS].iloc[0], WITH_DROPOUT[working][0], rtol=1e-7)
    assert result.correlation().loc[8, 10] == pytest.approx(WITH_DROPOUT[working][1])


@pytest.mark.parametrize("working", ["exchangeable", "ar1", "unstructured"])
def test_gaps_agree_with_dense_algebra(working):
    data = trial(60).sort_values(["id", "week"])
    result = bc.gee("y ~ week + base", data, "id", "week", working, schedule=sorted(set(data["week"])))
    blocks = [result.correlation().loc[weeks, weeks] for _, weeks in data.groupby("id")["week"]]
    X, y = np.column_stack([np.ones(len(data)), data[["week", "base"]]]), data["y"].to_numpy()
    weighted = np.linalg.solve(linalg.block_diag(*blocks), X).T
    bread = np.linalg.inv(weighted @ X)
    residual = y - X @ bread @ weighted @ y
    scores = bread @ weighted * residual @ (data["id"].to_numpy()[:, None] == data["id"].unique())
    naive = bread.diagonal() * (residual @ residual) / (len(y) - 3)
    expected = [bread @ weighted @ y, np.sqrt(naive), np.linalg.norm(scores, axis=1)]
    assert_allclose(result.summary()[COLUMNS].T, expected, rtol=1e-8)


def test_missed_visits_do_not_shrink_the_unstructured_correlation():
    whole, holed = (
        bc.gee("y ~ base + arm * visit + sex", trial(4000, lost), "id", "week", "unstructured") for lost in (0, 0.4)
    )
    assert_allclose(holed.correlation(), whole.correlation(), atol=0.05)


def test_a_large_mean_does_not_end_the_iteration():
    data = trial(30)
    plain = bc.gee("y ~ 1", data, "id", "week", "unstructured", tolerance=0)
    shifted = bc.gee("I(y + 1e7) ~ 1", data, "id", "week", "unstructured")
    assert shifted.coefficients.item() - 1e7 == pytest.approx(plain.coefficients.item(), abs=1e-3)


def test_given_weights_reproduce_gls():
    data = trial()
    estimate = fit("y ~ arm + week", data)
    sigma = estimate.covariance()
    own = {name: np.linalg.inv(sigma.loc[sorted(w), sorted(w)]) for name, w in data.groupby("id")["week"]}
    for weights in (np.linalg.inv(sigma), own):
        result = bc.gee("y ~ arm + week", data, "id", "week", weights=weights)
        assert_allclose(result.coefficients, estimate.parameters["beta"])
        assert_allclose(result.summary()["naive_standard_error"], estimate.standard_errors["beta"])
        assert_allclose(result.anova(2, inference="cr2"), estimate.anova(2, inference="cr2"))


def test_wald_tests_use_the_robust_errors():
    result = bc.gee(FORMULA, DENTAL, "subject", "age")
    assert result.wald_test("sex")["p_value"].item() == pytest.approx(2 * stats.norm.sf(OLS[2] / ROBUST[2]), 1e-5)


def test_failures_are_reported(monkeypatch):
    spread = trial(40, missing=0).assign(y=lambda d: (d["base"] - 50) * np.where(d["week"] == 2, 0.01, 1))
    with pytest.raises(bc.IdentificationError, match="not positive definite"):
        bc.gee("y ~ 1", spread, "id", "week", "unstructured")
    monkeypatch.setattr(moments, "MAX_ITERATIONS", 1)
    with pytest.warns(bc.ConvergenceWarning):
        assert not bc.gee(FORMULA, DENTAL, "subject", "age", "unstructured").converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"working": "exchangable"}, "Did you mean"),
        ({"working": np.eye(3)}, "weights="),
        ({"working": "ar1", "weights": np.eye(3)}, "not both"),
        ({"weights": np.eye(len(WEEKS) + 1)}, "has shape"),
        ({"weights": pd.DataFrame(np.eye(3), list("abc"), list("abc"))}, "is labelled"),
        ({"weights": -np.eye(3)}, "positive definite"),
        ({"weights": {0: np.eye(3)}}, "no matrix for subject"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(bc.BayescovError, match=message):
        bc.gee("y ~ week", trial(), "id", "week", **options)


def test_two_stage_on_the_dental_data():
    table = bc.two_stage("distance ~ I(age - 8)", DENTAL, "subject", "age", between="sex").summary()
    assert_allclose(table.loc[("Intercept", "sex[T.Male]")][:2], [1.4909, 0.8466], atol=5e-5)


def test_two_stage_is_a_t_test_of_slopes():
    data = trial(40, missing=0.3)
    with pytest.warns(bc.BayescovWarning, match="left out"):
        row = bc.two_stage("y ~ week", data, "id", "week", "sex").summary().loc[("week", "sex[T.M]")]
    slopes = [
        [np.polyfit(own["week"], own["y"], 1)[0] for _, own in data[data["sex"] == sex].groupby("id") if len(own) > 1]
        for sex in "MF"
    ]
    expected = stats.ttest_ind(*slopes)
    assert_allclose(row[["df", "statistic", "p_value"]], [expected.df, expected.statistic, expected.pvalue])


def test_two_stage_refuses_terms_in_the_wrong_stage():
    with pytest.raises(bc.SpecificationError, match="varies within"):
        bc.two_stage("y ~ 1", trial(), "id", "week", "week")
    with pytest.raises(bc.IdentificationError, match="between="):
        bc.two_stage("y ~ week + base", trial(), "id", "week")
