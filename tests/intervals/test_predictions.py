"""Predictions, simulations and imputations, against ratios of SciPy's rectangles."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayescov as bc
from tests.intervals import oracle
from tests.intervals.oracle import FLOOR, GRADES, KINDS, fit, model, posterior, study

pytestmark = pytest.mark.filterwarnings("ignore::bayescov.ConvergenceWarning")


def history(kind, subject=3):
    """One subject's three visits, of which the first two are known."""
    values = {"censored": [0.5, FLOOR], "binomial": [1, 0], "ordinal": ["severe", "mild"]}.get(kind, [7, 2])
    rows = study(kind).query("id == @subject").copy()
    rows["y"] = pd.Series([*values, np.nan], rows.index).astype(rows["y"].dtype)
    return rows


def chance(kind, rows, value, estimate=None, eta=None):
    """Of a value at the last visit, given the others. For a censored response it is a density."""
    estimate = estimate or fit(kind)
    eta = oracle.predictor(rows, estimate.parameters) if eta is None else eta
    sigma = estimate.covariance().to_numpy()
    whole = rows.assign(y=rows["y"].fillna(value))
    before = oracle.subject_likelihood(kind, rows[:2], eta[:2], sigma[:2, :2], estimate.parameters)
    with np.errstate(divide="ignore"):
        return np.exp(oracle.subject_likelihood(kind, whole, eta, sigma, estimate.parameters) - before)


@pytest.mark.parametrize("kind", KINDS)
def test_the_populations_mean(kind):
    data, found = study(kind), fit(kind).predict()
    eta = oracle.predictor(data, fit(kind).parameters)
    if kind == "ordinal":
        below = [oracle.distribution(kind, np.full(len(eta), k), eta, fit(kind).parameters) for k in range(-1, 3)]
        np.testing.assert_allclose(found["estimate"], np.diff(below, axis=0).T.ravel())
        assert list(found["category"][:3]) == GRADES
        return
    inverse = {"censored": np.positive, "binomial": special.expit}.get(kind, np.exp)
    rows = np.column_stack([np.ones(len(data)), data["arm"] == "treated", data["x"], data["t"]])
    error = np.sqrt(np.sum(rows @ fit(kind).beta_covariance().to_numpy() * rows, axis=1))
    np.testing.assert_allclose(found["estimate"], inverse(eta))
    np.testing.assert_allclose(found["upper"], inverse(eta + stats.norm.ppf(0.975) * error), rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize(("kind", "values"), [("binomial", [1]), ("ordinal", GRADES)])
def test_probabilities_given_a_history(kind, values):
    rows = history(kind)
    found = fit(kind).predict(rows[2:], given=rows)
    np.testing.assert_allclose(found["estimate"], [chance(kind, rows, value) for value in values], atol=5e-4)
    assert ((found["lower"] > 0) & (found["lower"] < found["estimate"]) & (found["upper"] < 1)).all()
    sampled = posterior(kind).predict(rows[2:], given=rows)
    np.testing.assert_allclose(sampled["estimate"], found["estimate"], atol=0.02)
    np.testing.assert_allclose(sampled["standard_error"], found["standard_error"], rtol=0.2)
    draws = posterior(kind).predict(rows[2:], given=rows, draws=True)
    np.testing.assert_allclose(draws.mean(["chain", "draw"]).to_numpy().ravel(), sampled["estimate"])


@pytest.mark.parametrize("kind", ["poisson", "negative_binomial"])
def test_a_count_given_a_history(kind):
    rows, counts = history(kind), np.arange(30)
    chances = np.array([chance(kind, rows, count) for count in counts])
    found = fit(kind).predict(rows[2:], given=rows).iloc[0]
    assert found["estimate"] == pytest.approx(chances @ counts, rel=3e-3)
    assert found["standard_error"] ** 2 == pytest.approx(chances @ (counts - chances @ counts) ** 2, rel=0.01)
    assert [found["lower"], found["upper"]] == list(np.searchsorted(chances.cumsum(), [0.025, 0.975]))
    draws = posterior(kind).predict(rows[2:], given=rows, draws=True).to_numpy()
    assert (draws == draws.round()).all()
    assert draws.mean() == pytest.approx(found["estimate"], abs=0.35)


def test_large_counts_are_predicted_in_steps():
    data = study("negative_binomial").assign(y=lambda data: 1000 * data["y"] + 500 + data["id"])
    large = model("negative_binomial", data=data).optimize("ml")
    mean, found = large.predict(data[:3])["estimate"], large.predict(data[:3], kind="measurement")
    shape = large.parameters["shape"].item()
    np.testing.assert_allclose(found["estimate"], mean, rtol=5e-3)
    np.testing.assert_allclose(found["upper"], stats.nbinom.ppf(0.975, shape, shape / (shape + mean)), rtol=0.01)


def test_the_values_behind_a_censored_history():
    rows, estimate = history("censored"), fit("censored")
    eta, sigma = oracle.predictor(rows, estimate.parameters), estimate.covariance().to_numpy()
    centre = eta[1] + sigma[1, 0] / sigma[0, 0] * (0.5 - eta[0])
    sd = np.sqrt(sigma[1, 1] - sigma[1, 0] ** 2 / sigma[0, 0])
    hidden = stats.truncnorm(-np.inf, (FLOOR - centre) / sd, centre, sd)
    found = estimate.predict(rows, given="new_data")
    following = eta[2] + estimate.parameters["rho"].item() * (hidden.mean() - eta[1])
    np.testing.assert_allclose(found["estimate"], [0.5, hidden.mean(), following], atol=1e-3)
    assert found["standard_error"].iloc[0] == 0
    assert found["lower"].iloc[1] == pytest.approx(hidden.ppf(0.025), abs=0.02)


def test_a_history_is_checked_as_the_data_are():
    with pytest.raises(bc.DataError, match="'y' is 2 in row 9"):
        fit("binomial").predict(given=history("binomial").replace({"y": {1: 2}}))
    with pytest.raises(bc.DataError, match="'grave'"):
        fit("ordinal").predict(given=history("ordinal").assign(y="grave"))


@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_recovers_what_it_simulated(kind):
    new = study(kind, 1500).drop(columns="y")
    simulated = fit(kind).simulate(new, seed=1)
    assert simulated["y"].dtype == study(kind)["y"].dtype
    again = model(kind, data=simulated).optimize("ml").summary()
    assert ((again["estimate"] - fit(kind).summary()["estimate"]) / again["standard_error"]).abs().max() < 3.5


def test_simulated_answers_keep_their_labels():
    data = study("binomial").assign(y=lambda data: data["y"].map({0: "no", 1: "yes"}))
    simulated = bc.simulate(model("binomial", data=data), {"beta": [0, 0, 0, 0], "rho": 0.5}, seed=1)["y"]
    assert set(simulated.dropna()) == {"no", "yes"}
    assert simulated.isna().equals(data["y"].isna())
    with pytest.raises(bc.SpecificationError, match="must rise"):
        bc.simulate(model("ordinal"), {"beta": [0, 0, 0], "rho": 0.5, "threshold": [1, 0]})


def test_limits_in_columns_hold_for_new_rows_on_the_datas_own_scale():
    data = study("censored").assign(
        y=lambda data: 10 ** data["y"], floor=lambda data: np.where(data["t"] < 2, 0.9, np.nan)
    )
    logged = model("censored", "np.log10(y) ~ t", data=data, family=bc.Censored("np.log10(floor)")).optimize("ml")
    least = logged.simulate(data, seed=1).groupby("t")["y"].min()
    np.testing.assert_allclose(least[:2], 0.9)
    assert least[2] < 0.5
    assert logged.impute(1, seed=1)[0]["y"].notna().all()
    with pytest.raises(bc.BayescovError, match="floor"):
        logged.simulate(data.drop(columns="floor"))


@pytest.mark.parametrize("kind", ["binomial", "ordinal"])
@pytest.mark.parametrize("formula", ["y ~ arm + x + t", "y ~ arm * C(t)"])
def test_the_default_priors_predict_sensible_probabilities(kind, formula):
    simulated = bc.simulate(model(kind, formula), count=200, seed=1)
    commonest = np.array([each["y"].value_counts(normalize=True).max() for each in simulated])
    assert np.mean(commonest > 0.97) < 1 / 7
    assert np.median(commonest) < 0.8
    assert np.quantile(commonest, 0.9) > 0.75


def test_thresholds_with_priors_of_their_own_are_drawn_in_order():
    own = model("ordinal", priors={"threshold": bc.Prior("Normal", mu=[0, 1], sigma=1)}).problem
    gaps = np.diff(own.draw_prior(4000, np.random.default_rng(1))[:, own.space.blocks["threshold"].place])
    assert gaps.mean() == pytest.approx(stats.truncnorm(-(0.5**0.5), np.inf, 1, 2**0.5).mean(), abs=0.06)


@pytest.mark.parametrize("strategy", ["MAR", "JR", "CR"])
def test_imputations_take_the_strategys_distribution(strategy):
    """One history many times over, from a fit with next to no uncertainty."""
    known = {"beta[x]": 0.3, "beta[t]": -0.2, "beta[arm[T.treated]]": 2.0, "rho": 0.6}
    estimate = model("binomial", data=study("binomial", 1500), priors=known).optimize("ml")
    rows = history("binomial")
    many = pd.concat(
        [rows.assign(id=k) for k in range(300)] + [study("binomial").query("id == 0").assign(id=-1)], ignore_index=True
    )
    completed = estimate.impute(20, strategy=strategy, arm="arm", reference="control", new_data=many, seed=1)
    eta = estimate.parameters["beta"]["Intercept"] + 0.3 * rows["x"].to_numpy() - 0.2 * np.arange(3)
    eta = eta + 2.0 * np.array({"MAR": [1, 1, 1], "JR": [1, 1, 0], "CR": [0, 0, 0]}[strategy])
    share = np.mean([each.query("id >= 0 and t == 2")["y"].mean() for each in completed])
    assert share == pytest.approx(chance("binomial", rows, 1, estimate, eta), abs=0.025)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("strategy", ["MAR", "JR"])
def test_imputation_keeps_the_measurements_and_fills_in_possible_values(kind, strategy):
    data = study(kind)
    (completed,) = posterior(kind).impute(1, strategy=strategy, arm="arm", reference="control", seed=1)
    pd.testing.assert_frame_equal(completed[data["y"].notna()], data.dropna())
    assert completed["y"].notna().all()
    assert model(kind, data=completed).optimize("ml").converged
    assert kind != "censored" or completed["y"].min() == FLOOR


def test_delta_acts_on_the_links_scale():
    (completed,) = fit("binomial").impute(1, arm="arm", reference="control", delta=30, indicator="new", seed=1)
    assert (completed.query("new and t == 2 and arm == 'treated'")["y"] == 1).all()
