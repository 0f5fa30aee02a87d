import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayescov as bc
from bayescov.analysis.prediction import blocks
from bayescov.results.conditioning.moments import Evidence, Moments
from tests.shared import load

COLUMNS = ["estimate", "standard_error", "lower", "upper"]


def gappy():
    """The dental data, shuffled, with a sixth of the responses blank."""
    data = load("dental").sample(frac=1, random_state=1)
    return data.assign(distance=data["distance"].mask(np.arange(len(data)) % 6 == 0))


def fitted(structure=None, formula="distance ~ age * sex", data=None, method="reml", **options):
    data = gappy() if data is None else data
    return bc.Model(formula, data, "subject", "age", structure or bc.Unstructured(), **options).optimize(method)


def design(rows):
    male = (rows["sex"] == "Male").to_numpy(dtype=float)
    return np.column_stack([np.ones(len(rows)), rows["age"], male, male * rows["age"]])


def dense(covariance, residuals):
    """The weights, mean and variance of the last entry given the others."""
    weights = np.linalg.solve(covariance[:-1, :-1], covariance[:-1, -1])
    return weights, weights @ residuals, covariance[-1, -1] - weights @ covariance[:-1, -1]


def noise(fit, rows, **options):
    """The conditional variance: what a measurement adds to its mean's squared standard error, were θ known."""
    fit = bc.Estimate(fit.model, fit.solution)
    fit.uncertainty.theta_covariance = np.zeros((fit.problem.bound.size,) * 2)
    whole, mean = (fit.predict(rows, kind=kind, **options)["standard_error"] for kind in ("measurement", "mean"))
    return (whole**2 - mean**2).to_numpy()


def check_against_dense(fit, rows, covariance):
    """``covariance(subject, times)`` is the oracle's Σ."""
    beta, seen = fit.parameters["beta"].to_numpy(), fit.model.data.dropna(subset="distance")
    found, variances = fit.predict(rows, given="data"), noise(fit, rows, given="data")
    for k, row in enumerate(rows.itertuples()):
        past = seen[seen["subject"] == row.subject].sort_values("age")
        sigma = covariance(row.subject, np.r_[past["age"], row.age])
        _, shift, variance = dense(sigma, past["distance"] - design(past) @ beta)
        assert found["estimate"].iloc[k] == pytest.approx(design(rows)[k] @ beta + shift, rel=1e-9)
        assert variances[k] == pytest.approx(variance, rel=1e-7)


@pytest.fixture(scope="module")
def estimate():
    return fitted()


@pytest.fixture(scope="module")
def posterior():
    model = bc.Model("distance ~ age * sex", gappy(), "subject", "age", bc.Autoregressive())
    with pytest.warns(bc.ConvergenceWarning):
        return model.sample(60, chains=2, tune=100, seed=1, engine="numpy", progress=False)


def test_the_mean_needs_only_its_own_columns_and_keeps_the_index(estimate, posterior):
    rows = pd.DataFrame({"sex": ["Male", "Female", "Male"], "age": [20, 8.5, 9]}, index=["c", "a", "a"])
    found = estimate.predict(rows)
    assert list(found) == COLUMNS and list(found.index) == ["c", "a", "a"]
    np.testing.assert_allclose(found["estimate"], design(rows) @ estimate.parameters["beta"])
    draws = posterior.values[:, :4] @ design(rows).T
    expected = [draws.mean(axis=0), draws.std(axis=0, ddof=1), *np.quantile(draws, [0.1, 0.9], axis=0)]
    np.testing.assert_allclose(posterior.predict(rows, level=0.8).T, expected)
    assert estimate.predict().index.equals(gappy().index) and estimate.predict().notna().all(axis=None)
    for options in ({}, {"given": "data"}):
        assert estimate.predict(gappy().iloc[:0], **options).shape == (0, 4)


@pytest.mark.parametrize("kind", ["mean", "measurement"])
def test_independent_errors_give_the_textbook_regression_intervals(kind):
    data, rows = load("dental"), pd.DataFrame({"sex": ["Male", "Female"], "age": [17, 9]})
    x, new = design(data), design(rows)
    beta, (squares,), *_ = np.linalg.lstsq(x, data["distance"])
    error = np.sqrt(squares / 104 * (np.diag(new @ np.linalg.solve(x.T @ x, new.T)) + (kind == "measurement")))
    width = stats.t.isf(0.025, 104) * error
    found = fitted(bc.Independent(), data=data).predict(rows, kind=kind)
    np.testing.assert_allclose(found.T, [new @ beta, error, new @ beta - width, new @ beta + width], rtol=1e-6)


@pytest.mark.parametrize(
    "structure",
    [
        bc.Unstructured(),
        bc.Antedependence(1, by="sex"),
        bc.ModifiedCholesky("time + sex", "lag"),
        bc.ModifiedCholesky("age", "1", order=1),
        bc.Hyperspherical("time", "lag"),
        bc.MovingAverageCholesky("time", "lag"),
        bc.Toeplitz(heterogeneous=True),
        bc.CompoundSymmetry(by="sex"),
        bc.Exponential(nugget=True),
        bc.StructuredAntedependence(variance_degree=1),
        bc.Shrinkage("time", "lag"),
    ],
    ids=repr,
)
def test_missed_visits_agree_with_dense_conditioning(structure):
    fit = fitted(structure, method="map")
    rows = gappy()[gappy()["distance"].isna()]
    check_against_dense(fit, rows, lambda subject, times: fit.covariance(subject).loc[times, times].to_numpy())
    marginal = [fit.covariance(row.subject).loc[row.age, row.age] for row in rows.itertuples()]
    np.testing.assert_allclose(noise(fit, rows.drop(columns="subject")), marginal)


def test_an_observed_visit_is_known(estimate, posterior):
    seen = gappy().dropna()
    for fit in (estimate, posterior):
        found = fit.predict(seen, given="data")
        np.testing.assert_allclose(found[["estimate", "lower", "upper"]].T, [seen["distance"]] * 3)
        assert found["standard_error"].max() < 1e-10


def test_a_forecast_carries_the_uncertainty_of_the_regression_on_the_past():
    # With a saturated mean, the last row of T is an ordinary regression on the earlier visits.
    data = load("dental")
    fit = fitted(formula="distance ~ C(age)", data=data, method="ml")
    wide = data.pivot(index="subject", columns="age", values="distance").to_numpy()
    x, new = np.column_stack([np.ones(27), wide[:, :3]]), np.array([1, 30.0, 22, 31])
    coefficients, (squares,), *_ = np.linalg.lstsq(x, wide[:, 3])
    rows = pd.DataFrame({"subject": "new", "age": [8, 10, 12, 14], "distance": [*new[1:], np.nan]})
    found = fit.predict(rows, given="new_data").iloc[-1]
    assert found["estimate"] == pytest.approx(new @ coefficients)
    leverage, mean = new @ np.linalg.solve(x.T @ x, new), fit.predict(rows, given="new_data", kind="mean").iloc[-1]
    assert mean["standard_error"] ** 2 == pytest.approx(squares / 27 * leverage, rel=1e-5)
    # A measurement's variance gets back the three degrees of freedom that the slopes took.
    expected = squares / 24 * (1 + 1 / 27 + (leverage - 1 / 27) * 27 / 24)
    assert found["standard_error"] ** 2 == pytest.approx(expected, rel=1e-5)
    assert expected == pytest.approx(squares / 23 * (1 + leverage), rel=0.03)  # least squares' own


def test_a_posterior_forecast_is_the_mixture_over_draws(posterior):
    past = pd.DataFrame({"subject": "new", "sex": "Male", "age": [12, 8], "distance": [29.0, 21.0]})
    row = past.iloc[:1].assign(age=18).drop(columns="distance")
    steps, means, sds = np.array([2, 0, 5]), [], []
    for *beta, sigma, rho in posterior.values:
        residuals = past["distance"] - design(past) @ beta
        _, shift, variance = dense(sigma**2 * rho ** np.abs(steps[:, None] - steps), residuals)
        means.append(design(row)[0] @ beta + shift)
        sds.append(np.sqrt(variance))
    found = posterior.predict(row, given=past).iloc[0]
    assert found["estimate"] == pytest.approx(np.mean(means))
    assert found["standard_error"] ** 2 == pytest.approx(np.var(means, ddof=1) + np.mean(np.square(sds)))
    tails = [stats.norm.cdf(found[end], means, sds).mean() for end in ("lower", "upper")]
    assert tails == pytest.approx([0.025, 0.975], abs=1e-7)


def test_mixture_quantiles_cross_empty_ground():
    means = np.r_[np.full(3, -1e3), np.zeros(97)][:, None]
    expected = stats.norm.ppf(0.025 / 0.03, -1e3)
    assert Moments(means, np.ones_like(means), Evidence.of_normal(means.shape)).mixture_quantile(
        0.025
    ) == pytest.approx(expected, abs=1e-6)


def new_times(ages):
    return pd.DataFrame({"subject": "M03", "sex": "Male", "age": ages})


@pytest.mark.parametrize("occasions", ["shared", "own"])
def test_continuous_time_takes_any_time(occasions):
    fit = fitted(bc.Exponential(nugget=True), method="map", occasions=occasions)
    sigma, rho, tau = (fit.parameters[name].item() for name in ("sigma", "rho", "nugget_sd"))

    def covariance(_, times):
        return sigma**2 * rho ** np.abs(times[:, None] - times) + tau**2 * np.eye(len(times))

    check_against_dense(fit, new_times([15.3, 7, 9.5, 9.6, 40]), covariance)


def test_a_step_structure_continues_the_schedule():
    fit = fitted(bc.ModifiedCholesky("time", "lag"))
    (a, b), (c, d), grid = fit.parameters["lambda"], fit.parameters["gamma"], np.arange(8, 20, 2)
    inverse = np.linalg.inv(np.eye(6) - np.tril(c + d * (grid[:, None] - grid), -1))
    sigma = pd.DataFrame(inverse * np.exp(a + b * grid) @ inverse.T, grid, grid)
    check_against_dense(fit, new_times([18, 16]), lambda _, times: sigma.loc[times, times].to_numpy())
    for age in (9, 6, 15, 17):
        with pytest.raises(bc.SpecificationError, match="own steps: 16, 18"):
            fit.predict(new_times([age]), given="data")


def test_per_occasion_structures_refuse_new_times(estimate):
    with pytest.raises(bc.SpecificationError, match="says nothing about a measurement at 16"):
        estimate.predict(new_times([16]), kind="measurement")


def test_own_occasions_take_a_next_visit_but_no_insertion():
    fit = fitted(bc.ModifiedCholesky("time", "lag"), occasions="own")
    (a, b), (c, d) = fit.parameters["lambda"], fit.parameters["gamma"]

    def covariance(_, times):
        inverse = np.linalg.inv(np.eye(len(times)) - np.tril(c + d * (times[:, None] - times), -1))
        return inverse * np.exp(a + b * times) @ inverse.T

    with pytest.warns(bc.BayescovWarning, match="only further visit"):
        check_against_dense(fit, new_times([15.5, 14.5]), covariance)
    with pytest.raises(bc.SpecificationError, match="would change the Σ that was fitted"):
        fit.predict(new_times([9]), given="data")
    seen = gappy().dropna().query("subject == 'M03'").sort_values("age")
    np.testing.assert_allclose(noise(fit, seen), np.diag(fit.covariance("M03")))
    with pytest.warns(bc.BayescovWarning, match="first visit"):
        np.testing.assert_allclose(noise(fit, new_times([9, 13]).drop(columns="subject")), np.exp(a + b * np.r_[9, 13]))


@pytest.mark.parametrize("options", [{"kind": "measurement"}, {"given": "data"}])
def test_rows_do_not_alter_each_other(posterior, options, monkeypatch):
    rows = pd.concat([new_times([20, 16, 10, 16]), gappy().iloc[:8].drop(columns="distance")])
    alone = pd.concat([posterior.predict(rows.iloc[[k]], **options) for k in range(len(rows))])
    np.testing.assert_allclose(posterior.predict(rows, **options), alone, atol=1e-9)
    monkeypatch.setattr("bayescov.base.chunks.CHUNK_VALUES", 250)
    np.testing.assert_allclose(posterior.predict(rows, **options), alone, atol=1e-9)


@pytest.mark.parametrize(
    "structure", [bc.Autoregressive(2, nugget=True), bc.Exponential(), bc.Independent(), bc.Antedependence(2)], ids=repr
)
def test_the_recursion_for_long_series_equals_dense_algebra(structure, monkeypatch):
    data = load("milk")
    fit = bc.Model("protein ~ week", data, "cow", "week", structure).optimize("map")
    rows = pd.MultiIndex.from_product([data["cow"].unique()[::4], range(1, 20)], names=["cow", "week"]).to_frame()
    expected = fit.predict(rows, given="data")
    monkeypatch.setattr(blocks, "LONG_FOR_BAND", 1)
    np.testing.assert_allclose(fit.predict(rows, given="data"), expected, atol=1e-8)


@pytest.mark.parametrize("family", ["normal", bc.StudentT(4)], ids=["normal", "t"])
def test_the_recursion_keeps_random_effects_and_heavy_tails(family, monkeypatch):
    data = load("milk").query("diet == diet.iloc[0]")
    model = bc.Model("protein ~ week + (1 + week | cow)", data, "cow", "week", bc.Autoregressive(), family=family)
    fit = model.optimize("map")
    rows = pd.MultiIndex.from_product([data["cow"].unique()[::6], range(1, 20)], names=["cow", "week"]).to_frame()
    expected = [fit.predict(rows, kind=kind, given="data") for kind in ("measurement", "subject")]
    monkeypatch.setattr(blocks, "LONG_FOR_BAND", 1)
    for kind, dense in zip(("measurement", "subject"), expected, strict=True):
        np.testing.assert_allclose(fit.predict(rows, kind=kind, given="data"), dense, atol=1e-7)
    new = pd.DataFrame({"cow": np.repeat(np.arange(3000), 19), "week": np.tile(np.arange(1, 20), 3000)})
    drawn = fit.simulate(new, seed=1)["protein"].to_numpy().reshape(-1, 19)
    np.testing.assert_allclose(np.corrcoef(drawn[:, [0, 9]].T)[0, 1], fit.correlation().iloc[0, 9], atol=0.07)


@pytest.mark.parametrize(
    ("recode", "options"),
    [
        (lambda rows: pd.Timestamp("2001-03-01") + pd.to_timedelta(rows["age"], unit="D"), {}),
        (lambda rows: pd.to_timedelta(rows["age"], unit="D"), {}),
        (lambda rows: "Year " + rows["age"].astype(str), {}),
        (lambda rows: rows["age"] * 0.1, {}),
        (lambda rows: rows["age"] + 100 * rows["subject"].str[1:].astype(int), {"time_origin": "subject"}),
    ],
)
def test_new_rows_are_read_by_the_models_clock(recode, options):
    data, formula = gappy(), "distance ~ C(age) + sex"
    rows = data[data["distance"].isna() & (data["age"] > 8)].drop(columns="distance")
    plain, fit = fitted(formula=formula), fitted(formula=formula, data=data.assign(age=recode(data)), **options)
    new = rows.assign(age=recode(rows))
    if new["age"].dtype == float:
        new["age"] = rows["age"] / 10  # differs from the model's in the last digit
    for request in ({}, {"given": "data"}):
        np.testing.assert_allclose(fit.predict(new, **request), plain.predict(rows, **request), rtol=1e-5)
    imputed = [each.impute(1, seed=1)[0]["distance"] for each in (fit, plain)]
    np.testing.assert_allclose(*imputed, rtol=1e-4)


def test_bad_rows_are_nan_or_refused(estimate):
    rows = pd.DataFrame({"sex": ["Male", None, "Male"], "age": [8, 10, np.nan]}, index=[5, 6, 7])
    with pytest.warns(bc.BayescovWarning, match="rows 6, 7, because a covariate"):
        assert list(estimate.predict(rows)["estimate"].isna()) == [False, True, True]
    with pytest.raises(bc.DataError, match="'male', which the model has not seen"):
        estimate.predict(rows.assign(sex="male"))
    with pytest.raises(bc.DataError, match="lack the column 'sex'"):
        estimate.predict(rows[["age"]])
    with pytest.raises(bc.DataError, match="Duplicate"):
        estimate.predict(pd.concat([gappy()] * 2), given="new_data")
    with pytest.raises(bc.DataError, match="disagree"):
        fitted(bc.Autoregressive(by="sex")).predict(new_times([16]).assign(sex="Female"), given="data")
    with pytest.warns(bc.BayescovWarning, match="No visits are given for subject 'm03'"):
        stranger = estimate.predict(new_times([14]).assign(subject="m03"), given="data")
    np.testing.assert_allclose(stranger, estimate.predict(new_times([14]), kind="measurement"))


def test_an_empty_cell_is_not_estimable():
    data = load("dental")
    empty = (data["sex"] == "Female") & (data["age"] == 12)
    with pytest.warns(bc.BayescovWarning, match="Mean terms dropped"):
        fit = fitted(bc.CompoundSymmetry(), "distance ~ C(age) * sex", data[~empty])
    with pytest.warns(bc.BayescovWarning, match="not estimable"):
        found = fit.predict(data)["estimate"]
    np.testing.assert_allclose(found, data.groupby(["sex", "age"])["distance"].transform("mean").mask(empty))


def test_what_rests_on_an_unidentified_covariance_is_nan():
    data = load("dental")
    data = data[data["age"] != np.where(data["subject"].str[1:].astype(int) % 2, 8, 14)]
    with pytest.warns(bc.BayescovWarning, match="never seen together"):
        fit = fitted(data=data)
    rows = pd.DataFrame({"subject": "new", "sex": "Male", "age": [8, 12, 14], "distance": [24, np.nan, np.nan]})
    with pytest.warns(bc.BayescovWarning, match="row 2, because it rests on a part of Σ"):
        assert list(fit.predict(rows, given="new_data")["estimate"].isna()) == [False, False, True]
    assert fit.predict(rows, kind="measurement").notna().all(axis=None)


def test_a_transformed_response_is_predicted_on_its_own_scale():
    data = gappy().assign(logged=lambda rows: np.log(rows["distance"]))
    found, expected = (
        fitted(formula=f"{left} ~ age", data=data).predict(data, given="new_data")
        for left in ("np.log(distance)", "logged")
    )
    np.testing.assert_allclose(found, expected, atol=1e-10)
    assert "not transformed back" in repr(found)


@pytest.mark.parametrize("method", ["reml", "ml", "map"])
def test_a_predicted_mean_is_the_marginal_mean_of_its_cell(method):
    fit = fitted(formula="distance ~ C(age) * sex", method=method)
    cells = fit.marginal_means("sex", by="age")
    np.testing.assert_allclose(fit.predict(cells[["sex", "age"]]), cells[COLUMNS], rtol=1e-7)


def test_a_true_or_false_covariate_may_be_missing():
    fit = fitted(formula="distance ~ male", data=gappy().assign(male=lambda rows: rows["sex"] == "Male"))
    with pytest.warns(bc.BayescovWarning, match="row 1"):
        found = fit.predict(pd.DataFrame({"male": [True, None, False]}))["estimate"]
    beta = fit.parameters["beta"]
    np.testing.assert_allclose(found, [beta.sum(), np.nan, beta.iloc[0]])
