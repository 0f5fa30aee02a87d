"""Several responses: effects, predictions, regressograms, sampling and files."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayescov as bc
from bayescov.cli import main
from tests.responses import dense
from tests.responses.dense import FORMULA, NAMES, UNITS

DATA = dense.simulate()
COMPLETE = dense.simulate(2, missing=0)
IRREGULAR = dense.simulate(1, irregular=True)
CHOLESKY = bc.ModifiedCholesky("time", "lag")


def model(structure=CHOLESKY, data=DATA, formula=FORMULA):
    return bc.Model(formula, data, "id", "time", structure)


@pytest.fixture(scope="module")
def fit():
    return model().optimize("ml")


@pytest.fixture(scope="module")
def posterior():
    return model().sample(1000, chains=2, seed=1, progress=False)


def test_on_complete_data_a_free_covariance_gives_each_response_its_own_analysis():
    right = "arm * C(time)"
    joint = model(bc.Unstructured(), COMPLETE, f"a + b + c ~ {right}").optimize("reml")
    columns = ["estimate", "standard_error", "df", "p_value"]
    differences, anova = joint.differences("arm", by="time", adjust="holm"), joint.anova()
    means = joint.marginal_means("arm", by=["response", "time"], change_from=1)
    for name in NAMES:
        alone = model(bc.Unstructured(), COMPLETE, f"{name} ~ {right}").optimize("reml")
        own = alone.differences("arm", by="time", adjust="holm")
        np.testing.assert_allclose(differences.query("response == @name")[columns], own[columns], rtol=1e-4)
        own = alone.marginal_means("arm", by="time", change_from=1)
        np.testing.assert_allclose(means.query("response == @name")[columns[:3]], own[columns[:3]], rtol=1e-4)
        np.testing.assert_allclose(anova.filter(like=f"{name}:", axis=0), alone.anova(), rtol=1e-3)


def test_a_term_can_be_tested_in_all_responses_at_once(fit):
    names = [f"{name}:arm[T.B]" for name in NAMES]
    np.testing.assert_allclose(fit.wald_test("arm"), fit.wald_test(names))
    smaller = model(formula="a + b + c ~ time").optimize("ml")
    assert bc.likelihood_ratio_test(smaller, fit)["df"].iloc[-1] == 3


def test_the_mean_is_predicted_for_each_row_and_response(fit):
    new = pd.DataFrame({"arm": ["B", None, "A"], "time": [2.5, 1, 4]}, index=["x", "y", "z"])
    with pytest.warns(bc.BayescovWarning, match="missing"):
        found = fit.predict(new)
    assert list(found.index) == list("xxxyyyzzz")
    assert list(found["response"]) == NAMES * 3
    expected = np.array([[1, 1, 2.5], [np.nan] * 3, [1, 0, 4]]) @ fit.parameters["beta"].to_numpy().reshape(3, 3).T
    np.testing.assert_allclose(found["estimate"], expected.ravel())


@pytest.mark.parametrize(
    ("structure", "covariance", "data"),
    [
        (CHOLESKY, dense.block_cholesky, DATA),
        (CHOLESKY, dense.block_cholesky, IRREGULAR),
        (bc.Exponential(), dense.kronecker(dense.autoregressive), IRREGULAR),
    ],
)
def test_a_missing_value_is_predicted_from_all_that_the_subject_has(structure, covariance, data):
    fit = model(structure, data).optimize("ml")
    rows = data[data["id"] < 12].sort_values(["id", "time"])
    found = fit.predict(rows, given="data")
    np.testing.assert_allclose(fit.predict(rows, given="new_data")["estimate"], found["estimate"], rtol=1e-9)
    for _, own in rows.groupby("id"):
        mean, variance = dense.conditional(fit.parameters, own, covariance, shared=data is DATA)
        visits = np.isin(dense.TIMES, own["time"]) if data is DATA else slice(None)
        np.testing.assert_allclose(found.loc[own.index, "estimate"], mean[visits].ravel(), rtol=1e-7)
        lacks = own[NAMES].isna().to_numpy().ravel()
        # The error of the parameters adds a little to the conditional SD.
        ratio = found.loc[own.index, "standard_error"][lacks] / np.sqrt(variance[visits].ravel()[lacks])
        assert ratio.between(1, 1.3).all()


def test_imputations_fill_single_values_and_whole_visits(fit):
    completed = fit.impute(400, indicator="imputed", seed=1)
    first = completed[0]
    assert len(first) == 4 * DATA["id"].nunique() and first[NAMES].notna().all(axis=None)
    pd.testing.assert_frame_equal(first.loc[DATA.index, NAMES].where(DATA[NAMES].notna()), DATA[NAMES])
    assert (first.loc[DATA.index, "imputed_b"] == DATA["b"].isna()).all()
    draws = np.array([each.sort_values(["id", "time"])[NAMES] for each in completed])
    mean, variance = np.concatenate(
        [dense.conditional(fit.parameters, rows, dense.block_cholesky) for _, rows in DATA.groupby("id")], axis=1
    )
    lacks = first.sort_values(["id", "time"]).filter(like="imputed").to_numpy()
    scores = (draws[:, lacks] - mean[lacks]) / np.sqrt(variance[lacks])
    assert np.abs(scores.mean(axis=0)).max() < 0.25
    assert 1 < scores.std() < 1.1


def test_simulated_data_have_the_fitted_covariance(fit):
    new = pd.DataFrame({"id": np.repeat(np.arange(3000), 4), "time": np.tile(dense.TIMES, 3000), "arm": "A"})
    values = fit.simulate(new, seed=1)[NAMES].to_numpy().reshape(-1, 12)
    sigma = dense.block_cholesky(fit.parameters, dense.TIMES)
    assert np.abs((np.cov(values.T) - sigma) / np.sqrt(np.outer(sigma.diagonal(), sigma.diagonal()))).max() < 0.09
    assert fit.simulate(seed=1)[NAMES].isna().equals(DATA[NAMES].isna())


def test_residuals_name_their_response(fit):
    found = fit.residuals()
    for name in NAMES:
        pd.testing.assert_series_equal(
            found.query("response == @name")["observed"], DATA[name].dropna(), check_names=False
        )
    assert stats.kstest(found["standardised_innovation"], "norm").pvalue > 0.01


def test_the_regressogram_is_the_regression_on_earlier_visits():
    sample = bc.regressogram("a + b + c ~ C(time)", COMPLETE, "id", "time")
    wide = COMPLETE.sort_values(["id", "time"])[NAMES].to_numpy().reshape(-1, 12)
    wide = wide - wide.mean(axis=0)
    last = sample.phi.query("time == 4 and response == 'c'")
    assert list(last["predictor"]) == [*NAMES * 3, "a", "b"]
    np.testing.assert_allclose(last["phi"][:9], np.linalg.lstsq(wide[:, :9], wide[:, 11])[0], rtol=1e-7)
    np.testing.assert_allclose(last["phi"][9:], np.linalg.lstsq(wide[:, :11], wide[:, 11])[0][9:], rtol=1e-7)
    assert sample.table.loc["4 c", "3 a"] == last["phi"].iloc[6]


@pytest.mark.parametrize("irregular", [False, True])
def test_the_regressogram_shows_which_response_leads(irregular):
    sample = bc.regressogram(
        FORMULA, dense.simulate(3, 300, irregular=irregular), "id", "time", bins=irregular * 3 or None
    )
    assert sample.method == ("binned" if irregular else "ml")
    lagged = sample.phi.query("lag > 0")
    nearest = lagged[lagged["lag"] == lagged["lag"].min()].groupby(["response", "predictor"])["phi"].mean()
    assert nearest["b", "a"] * UNITS[0] / UNITS[1] == pytest.approx(0.5, abs=0.15)
    assert nearest["a", "b"] * UNITS[1] / UNITS[0] == pytest.approx(0, abs=0.15)
    assert len(sample.plot()) == 18 and len(sample.table)


def test_each_panel_draws_the_regression_that_it_names():
    fit = model(data=COMPLETE).optimize("ml")
    axes = {ax.get_title(): ax for ax in fit.plot_regressogram()}
    for title, block, key, variable in [
        ("c\non earlier a", "gamma", "c | a", "lag"),
        ("c\non b at the same visit", "within_visit", "c | b", "time"),
        ("b\nvariance", "lambda", "b", "time"),
    ]:
        x, y = axes[title].lines[0].get_data()
        values = fit.parameters[block]
        np.testing.assert_allclose(y, values[f"{key}: Intercept"] + values[f"{key}: {variable}"] * x, rtol=1e-8)


def test_the_check_finds_the_lead_that_a_kronecker_product_cannot_have():
    data = dense.simulate(4, 400, missing=0)
    wrong, right = (
        model(structure, data).optimize("ml").check_regressogram(100, seed=1)
        for structure in (bc.Autoregressive(heterogeneous=True), bc.Antedependence(1))
    )
    assert wrong.overall["dependence"] < 0.02 < right.overall.min()
    assert len(wrong.plot()) == 18


def test_other_plots_have_a_panel_for_each_response(fit):
    for axes in (fit.plot_profiles(), fit.plot_marginal_means("arm", "time"), fit.plot_differences("arm")):
        assert [ax.get_ylabel()[-1] for ax in axes] == NAMES
    assert fit.plot_correlation().get_yticklabels()[1].get_text() == "1 b"


def test_the_posterior_agrees_with_the_maximum_and_has_the_subjects_densities(fit, posterior):
    assert posterior.diagnostics()["divergences"] == 0
    ours, theirs = posterior.differences("arm"), fit.differences("arm")
    assert (np.abs(ours["estimate"] - theirs["estimate"]) < 0.3 * theirs["standard_error"]).all()
    assert posterior.differences("arm", draws=True).dims == ("chain", "draw", "response", "contrast")
    drawn = posterior.predict(DATA.head(5), given="data", draws=True).sel(response="b").mean(["chain", "draw"])
    np.testing.assert_allclose(drawn[DATA["b"].head().notna().to_numpy()], DATA["b"].head().dropna())

    posterior.compute_log_likelihood()
    groups = posterior.idata
    values = {name: each[0, 0].to_series() for name, each in groups["posterior"].data_vars.items()}
    expected = dense.log_densities(values, DATA, dense.block_cholesky)
    np.testing.assert_allclose(groups["log_likelihood"]["y"][0, 0], expected, rtol=1e-8)
    assert set(groups["constant_data"]["response"].to_numpy()) == set(NAMES)


def test_a_saved_fit_and_its_report(posterior, tmp_path):
    posterior.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bc.load(tmp_path / "fit.nc").differences("arm"), posterior.differences("arm"))
    small = model(bc.Autoregressive(), COMPLETE).optimize("reml")
    small.report(tmp_path / "report.html", replicates=20, seed=1)
    page = (tmp_path / "report.html").read_text()
    assert "could not be made" not in page and "c SD" in page


def test_searches_compare_the_joint_forms():
    data = dense.simulate(4, 400, missing=0)
    ranking = bc.search(
        model(bc.Independent(), data), [bc.Autoregressive(), bc.Antedependence(1), bc.Unstructured()], criterion="aic"
    )
    assert list(ranking.index[[0, -1]]) == ["Antedependence()", "Autoregressive()"]


def test_the_command(tmp_path, capsys):
    DATA.to_csv(path := tmp_path / "data.csv", index=False)
    flags = [str(path), "--formula", FORMULA, "--subject", "id", "--time", "time", "--covariance", "Autoregressive()"]
    assert main(["fit", *flags, "--method", "ml", "--show", "differences", "--format", "json"]) == 0
    found = pd.DataFrame(json.loads(capsys.readouterr().out)["differences"])
    expected = model(bc.Autoregressive()).optimize("ml").differences("arm")
    np.testing.assert_allclose(found.set_index("response").loc[NAMES, "estimate"], expected["estimate"], rtol=1e-6)
    assert main(["fit", *flags, "--method", "ml", "--show", "correlation"]) == 0
    assert "4 c" in capsys.readouterr().out
    assert main(["explore", *flags, "--plot", str(tmp_path / "grid.png")]) == 0
