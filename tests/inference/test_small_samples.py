import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import bayescov as bc
from bayescov.results.inference import sandwich
from tests.inference import references
from tests.inference.trials import NUMBERS, dense, fit, trial
from tests.shared import load

INFERENCES = ["satterthwaite", "kenward-roger", "asymptotic", "cr0", "cr2", "cr3"]


@pytest.fixture(scope="module")
def fev():
    return bc.Model("FEV1 ~ RACE + SEX + ARMCD * AVISIT", load("fev"), "USUBJID", "VISITN").optimize("reml")


@pytest.mark.parametrize("inference", references.STANDARD_ERRORS)
def test_marginal_means_match_mmrm(fev, inference):
    means, differences = (f("ARMCD", by="AVISIT", inference=inference) for f in (fev.marginal_means, fev.differences))
    assert list(means["ARMCD"] + means["AVISIT"]) == [f"{arm}VIS{k}" for k in range(1, 5) for arm in ("PBO", "TRT")]
    both = pd.concat([means, differences])
    assert_allclose(both["estimate"], references.ESTIMATES, atol=5e-4)
    assert_allclose(both["standard_error"], references.STANDARD_ERRORS[inference], rtol=1e-4)
    assert_allclose(both["df"], references.DEGREES_OF_FREEDOM[inference], rtol=1e-4)


@pytest.mark.parametrize(("covariance", "estimate", "error", "df"), references.SAS, ids=str)
def test_kenward_roger_matches_sas(covariance, estimate, error, df):
    fitted = bc.Model("FEV1 ~ ARMCD", load("fev"), "USUBJID", "VISITN", covariance).optimize("reml")
    row = fitted.differences("ARMCD", inference="kenward-roger")[["estimate", "standard_error", "df"]]
    assert_allclose(row.iloc[0], [estimate, error, df], rtol=1e-3)


def test_kenward_roger_is_the_paired_t_test():
    data = trial(9, missing=0).query("week < 10")
    wide = data.pivot(index="id", columns="week", values="y")
    expected = stats.ttest_rel(wide[4], wide[2])
    row = fit("y ~ visit", data).differences("visit", inference="kenward-roger").iloc[0]
    found = row[["statistic", "p_value", "df", "lower", "upper"]].astype(float)
    assert_allclose(found, [expected.statistic, expected.pvalue, 8, *expected.confidence_interval()], rtol=1e-5)


def test_satterthwaite_is_welchs_test():
    data = trial(17, missing=0).query("week == 10")
    expected = stats.ttest_ind(*(data.query("sex == @sex")["y"] for sex in "MF"), equal_var=False)
    row = fit("y ~ sex", data, bc.Unstructured(by="sex")).differences("sex").iloc[0]
    found = row[["statistic", "p_value", "df"]].astype(float)
    assert_allclose(found, [expected.statistic, expected.pvalue, expected.df], rtol=1e-5)


def test_kenward_roger_is_hotellings_test():
    data = trial(10, missing=0)
    steps = np.diff(data.pivot(index="id", columns="week", values="y"))
    t_squared = 10 * steps.mean(axis=0) @ np.linalg.solve(np.cov(steps.T), steps.mean(axis=0))
    row = fit("y ~ visit", data).wald_test("visit", inference="kenward-roger").iloc[0]
    assert_allclose(row[:3], [t_squared * 8 / (2 * 9), 2, 8], rtol=1e-5)


@pytest.mark.parametrize(
    "covariance", [bc.Unstructured(), bc.Autoregressive(by="sex"), bc.ModifiedCholesky("time + base", "1")], ids=str
)
def test_kenward_roger_agrees_with_dense_algebra(covariance):
    estimate = fit("y ~ arm + week", trial(30), covariance)
    X, y, sigma, _ = dense(estimate)
    at, u = estimate.problem.bound.coordinates.values, estimate.uncertainty.u
    moves = 1e-3 * np.diag(np.sqrt(estimate.uncertainty.theta_covariance.diagonal()))

    def restricted(point):
        S = np.linalg.inv(sigma(at(point)))
        r = y - X @ np.linalg.solve(X.T @ S @ X, X.T @ S @ y)
        return (np.linalg.slogdet(S)[1] - np.linalg.slogdet(X.T @ S @ X)[1] - r @ S @ r) / 2

    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [[sum(s * t * restricted(u + s * a + t * b) for s, t in signs) / 4 for a in moves] for b in moves]
    W, S = -np.linalg.inv(hessian), np.linalg.inv(sigma(at(u)))
    phi = np.linalg.inv(X.T @ S @ X)
    D = np.array([(sigma(at(u + a)) - sigma(at(u - a))) / 2 @ S @ X for a in moves])
    P = X.T @ S @ D
    inner = sum(W[a, b] * (D[a].T @ S @ D[b] - P[a] @ phi @ P[b]) for a, b in np.ndindex(W.shape))
    added = estimate.beta_covariance(inference="kenward-roger") - phi
    assert_allclose(added, 2 * phi @ inner @ phi, rtol=1e-3, atol=1e-7)
    gradient = np.diagonal(phi @ P @ phi, axis1=1, axis2=2)
    df = 2 * phi.diagonal() ** 2 / np.sum(gradient * (W @ gradient), axis=0)
    assert_allclose(estimate.summary()["df"][: len(phi)], df, rtol=1e-3)


@pytest.mark.parametrize(("kind", "power"), [("cr0", 0), ("cr2", -0.5), ("cr3", -1)])
@pytest.mark.parametrize("formula", ["y ~ arm * visit", "y ~ 1"])
@pytest.mark.parametrize("small", [0.0, 0.6], ids=["eigenvalues", "series"])
def test_sandwiches_agree_with_dense_algebra(kind, power, formula, small, monkeypatch):
    monkeypatch.setattr(sandwich, "SMALL_LEVERAGE", small)
    monkeypatch.setattr("bayescov.base.chunks.CHUNK_VALUES", 150)
    estimate = fit(formula, trial(30), bc.Exponential(by="sex"))
    X, y, sigma, subject = dense(estimate)
    whitener = np.linalg.inv(linalg.sqrtm(sigma(estimate.uncertainty.theta)))
    X, y, member = whitener @ X, whitener @ y, subject[:, None] == np.unique(subject)
    maker = np.eye(len(y)) - X @ np.linalg.pinv(X)
    values, vectors = np.linalg.eigh(maker * (subject[:, None] == subject))
    influence = np.linalg.pinv(X) @ (vectors * values**power @ vectors.T)
    scores = influence * (maker @ y) @ member
    assert_allclose(estimate.beta_covariance(inference=kind), scores @ scores.T, rtol=1e-7, atol=1e-12)
    spectra = [np.linalg.svd(maker @ (row[:, None] * member))[1] ** 2 for row in influence]
    df = [spectrum.sum() ** 2 / (spectrum @ spectrum) for spectrum in spectra]
    assert_allclose(estimate.summary(inference=kind)["df"][: len(df)], df, rtol=1e-7)


def test_a_sandwich_says_when_one_subject_determines_a_coefficient():
    table = fit("y ~ week + C(id == 3)", trial(), bc.CompoundSymmetry()).summary(inference="cr3")
    assert "alone determine a coefficient: 1" in table.attrs["notes"][0]
    assert np.isfinite(table["standard_error"]).all()


@pytest.mark.parametrize("inference", INFERENCES)
def test_every_accessor_agrees_with_the_summary(inference):
    estimate, name = fit("y ~ sex + visit", trial()), "sex[T.M]"
    row = estimate.summary(inference=inference).loc[f"beta[{name}]"]
    for table in (estimate.contrast(name, inference=inference), estimate.differences("sex", inference=inference)):
        assert_allclose(table[NUMBERS].iloc[0], row[NUMBERS], rtol=1e-9)
    for test in (estimate.wald_test("sex", inference=inference), estimate.anova(inference=inference)):
        assert_allclose(test.iloc[0], [row["statistic"] ** 2, 1, row["df"], row["p_value"]], rtol=1e-7)
    assert estimate.beta_covariance(inference=inference).loc[name, name] == pytest.approx(row["standard_error"] ** 2)


@pytest.mark.parametrize("information", ["expected", "observed"])
@pytest.mark.parametrize("method", ["reml", "ml", "map"])
def test_the_default_works_for_every_method(method, information):
    estimate = bc.Model("y ~ sex + visit", trial(), "id", "week").optimize(method, information=information)
    table = estimate.summary()[:4]
    assert_allclose(table["standard_error"], estimate.standard_errors["beta"], rtol=1e-9)
    assert table["df"].between(30, 55).all()


def test_a_flat_map_has_the_degrees_of_freedom_of_ml():
    model = bc.Model("y ~ sex + visit", trial(), "id", "week", bc.Autoregressive(), priors="flat", schedule=[2, 4, 10])
    found, expected = (model.optimize(method, information="observed").summary()["df"] for method in ("map", "ml"))
    assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("method", "inference", "message"),
    [("ml", "kenward-roger", "a REML fit"), ("map", "cr2", "ML or REML"), ("reml", "kenward", "Did you mean")],
)
def test_unsuitable_inference_is_refused(method, inference, message):
    with pytest.raises(bc.SpecificationError, match=message):
        fit("y ~ week", trial(), method=method).summary(inference=inference)


def test_a_parameter_on_its_boundary_counts_as_known():
    data = trial(20, missing=0)
    data["y"] = np.where(data["week"] == 4, -1, 1) * (data["base"] - 50) / 6 + np.random.default_rng(0).normal(
        size=len(data)
    )
    with pytest.warns(bc.BayescovWarning, match="boundary"):
        estimate = fit("y ~ visit", data.replace({"week": {10: 6}}), bc.Exponential())
    assert_allclose(estimate.marginal_means("visit", inference="kenward-roger")["df"], 57, rtol=1e-4)
