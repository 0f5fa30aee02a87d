import json

import numpy as np
import pytest
from scipy import special, stats

import bayescov as bc
from bayescov.fitting.sample.nuts import Chains
from tests.checks.cases import QUICK, dental
from tests.shared import load

FEW = load("dental", "subject in ['M01', 'M02', 'M03']")


def test_importance_weights_correct_the_normal_approximation():
    data = load("dental", "sex == 'Female'")
    model = dental(bc.ModifiedCholesky("1", "0"), "distance ~ age", data, priors="flat")
    squares = np.polyfit(data["age"], data["distance"], 1, full=True)[1][0]
    # σ² is the residual sum of squares over a χ² on 42 degrees of freedom, and the mode of its log is at RSS/44.
    corrected, plain = (model.laplace(3000, seed=1, correct=correct).summary() for correct in (True, False))
    assert corrected["mean"].iloc[2] == pytest.approx(np.log(squares / 2) - special.digamma(21), abs=0.015)
    assert corrected["sd"].iloc[2] == pytest.approx(np.sqrt(special.polygamma(1, 21)), rel=0.05)
    assert plain["mean"].iloc[2] == pytest.approx(np.log(squares / 44), abs=0.015)


def test_the_correction_reaches_the_t_tails_of_a_small_sample():
    data = load("dental", "subject in ['F01', 'F02']")
    summary = dental(bc.ModifiedCholesky("1", "0"), "distance ~ age", data, priors="flat").laplace(seed=1).summary()
    # Under flat priors the slope's posterior interval is the t interval of least squares.
    width = 2 * stats.t.ppf(0.975, 6) * stats.linregress(data["age"], data["distance"]).stderr
    assert summary.loc["beta[age]", "upper"] - summary.loc["beta[age]", "lower"] == pytest.approx(width, rel=0.08)


def test_a_laplace_posterior_claims_no_chains_and_lives_in_its_chains():
    posterior = dental(bc.ModifiedCholesky("1", "1")).laplace(800, seed=1)
    assert posterior.summary()["r_hat"].isna().all()
    assert "NUTS" not in repr(posterior)
    assert posterior.diagnostics()["ess"] <= len(np.unique(posterior.values, axis=0))
    chains = posterior.chains
    copy = Chains(chains.values, chains.statistics, json.loads(json.dumps(chains.settings, allow_nan=False)))
    assert repr(bc.Posterior(posterior.model, copy)) == repr(posterior)
    np.testing.assert_array_equal(posterior.model.laplace(800, seed=1).values, posterior.values)


def test_a_poor_approximation_warns():
    with pytest.warns(bc.ConvergenceWarning, match="Laplace approximation is poor"):
        dental(bc.Unstructured(), "distance ~ C(age)", FEW).laplace(500, seed=1)


@pytest.mark.filterwarnings("ignore::bayescov.errors.ConvergenceWarning")
def test_methods_part_where_a_prior_is_strong():
    prior = {"beta[age]": bc.Prior("Normal", mu=0.2, sigma=0.02)}
    model = dental(bc.ModifiedCholesky("1", "1", order=1), "distance ~ age", priors=prior)
    comparison = model.compare_methods(draws=400, **QUICK)
    summary = comparison.summary()
    assert list(summary.columns[:5]) == ["ML", "REML", "MAP", "Laplace", "NUTS"]
    assert summary.loc["beta[age]", "differs"] == "ML, REML"
    assert summary.loc["beta[age]", "REML"] == model.optimize("reml").parameters["beta"]["age"]
    phi = comparison.regressogram.query("panel == 'dependence' and method == 'ML'")
    np.testing.assert_allclose(phi["estimate"], [model.optimize("ml").parameters["gamma"].item(), 0, 0])
    assert not phi["differs"][1:].any()
    assert all(ax.get_xlabel() and ax.get_ylabel() for ax in comparison.plot())
    with pytest.raises(bc.SpecificationError, match="this model's sample"):
        model.compare_methods(comparison.fits["Laplace"])


@pytest.mark.filterwarnings("ignore::bayescov.errors.ConvergenceWarning")
def test_methods_that_do_not_apply_are_left_out():
    comparison = dental(bc.Shrinkage("1", "0", order=1)).compare_methods(
        draws=20, tune=20, chains=1, seed=1, progress=False
    )
    assert "ML" not in comparison.fits
    assert "ML is left out" in repr(comparison)


@pytest.mark.filterwarnings("ignore::bayescov.errors.ConvergenceWarning")
def test_the_plot_leaves_out_many_coefficients_that_agree():
    model = bc.Model("protein ~ C(week)", load("milk"), "cow", "week", bc.ModifiedCholesky("1", "1", order=1))
    comparison = model.compare_methods(draws=400, **QUICK)
    differing = [name for name in comparison.summary().query("differs != ''").index if name.startswith("beta")]
    shown = [label.get_text() for label in comparison.plot()[0].get_yticklabels()]
    assert shown == ["lambda[Intercept]", "gamma[Intercept]", *differing]
    assert len(shown) < 10
