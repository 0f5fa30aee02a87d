"""The likelihood and its maximum, against references and SciPy, and every way of fitting against the others."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayescov as bc
from bayescov.families.interval import COUNT
from bayescov.likelihood.information import differentiate
from bayescov.likelihood.latent.rectangles import likelihood
from bayescov.likelihood.latent.rectangles.rule import interval_ends
from benchmarks.validation import binary_dropout
from tests.intervals import oracle
from tests.intervals.oracle import KINDS, fit, model, posterior, study
from tests.shared import load

pytestmark = pytest.mark.filterwarnings("ignore::bayescov.ConvergenceWarning")
REFERENCES = json.loads((Path(__file__).parents[1] / "reference" / "latent_fits.json").read_text("utf-8"))


@pytest.mark.parametrize("case", REFERENCES, ids=lambda case: case["name"])
def test_reference_fits(case):
    options = {key: eval(text, vars(bc)) if "(" in text else text for key, text in case["options"].items()}
    data = load(case["data"])
    data = data.astype(dict.fromkeys(data.select_dtypes("category"), str))  # the references order levels by name
    structure = eval(case["covariance"], vars(bc))
    found = bc.Model(case["formula"], data, case["subject"], case["time"], structure, **options).optimize("ml")
    errors = pd.Series(case["observed_standard_error"])
    assert found.converged
    assert found.information == "observed"
    assert found.integration_error < 0.05
    assert found.log_likelihood == pytest.approx(case["log_likelihood"], abs=found.integration_error + 0.01)
    assert ((found.parameters["beta"] - pd.Series(case["beta"])) / errors).abs().max(skipna=False) < 0.03
    np.testing.assert_allclose(found.standard_errors["beta"], errors, rtol=0.02)
    np.testing.assert_allclose(found.correlation().iloc[0], case["first_row_of_correlation"], atol=0.01)
    for block, key in (("threshold", "thresholds"), ("shape", "shape")):
        if key in case:
            np.testing.assert_allclose(found.parameters[block], case[key], atol=0.005)


@pytest.mark.parametrize("kind", KINDS)
def test_the_likelihood_is_scipys(kind):
    assert fit(kind).log_likelihood == pytest.approx(oracle.log_likelihoods(kind, fit(kind)).sum(), abs=0.03)


@pytest.mark.parametrize(
    ("kind", "terms", "structure", "options"),
    [
        ("binomial", "", bc.Unstructured(by="arm"), {}),
        ("binomial", "+ (1 + t || id)", bc.Independent(), {}),
        ("binomial", "", bc.Hyperspherical("1", "lag"), {}),
        ("ordinal", "", bc.Exponential(nugget=True), {"occasions": "own"}),
        ("ordinal", "", bc.Toeplitz(), {"priors": {"threshold[none|mild]": -0.4}}),
        ("poisson", "+ offset(w)", bc.MovingAverageCholesky("1", "1"), {}),
        ("negative_binomial", "", bc.StructuredAntedependence(power=1), {"priors": {"shape": 3}}),
        ("poisson", "", bc.Unstructured(heterogeneous=False), {}),
        ("censored", "+ offset(w)", bc.CompoundSymmetry(heterogeneous=True), {"weights": "w"}),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:On the boundary")
def test_other_structures_and_options(kind, terms, structure, options):
    data = study(kind, 40).assign(w=lambda data: 1 + data["x"].abs() / 4)
    found = model(kind, f"y ~ arm + x + t {terms}", structure, data, **options).optimize("ml")
    assert found.converged
    parameters = dict(found.parameters)
    expected = oracle.log_likelihoods(kind, found, offset="w" if "offset" in terms else None)
    assert found.log_likelihood == pytest.approx(expected.sum(), abs=0.03)
    assert kind == "censored" or not {"sigma", "lambda", "log_innovation_variance"} & set(parameters)


@pytest.mark.parametrize("kind", KINDS)
def test_the_gradient_is_that_of_the_likelihood(kind):
    problem = fit(kind).problem
    values = fit(kind).values[0] + np.random.default_rng(1).normal(0, 0.05, problem.space.size)
    expected = differentiate(lambda at: np.array(problem.joint(at)[0]), values, np.full(len(values), 1e-5))
    np.testing.assert_allclose(problem.joint(values)[1], expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("shape", [0.2, 3.0, 500.0, np.inf])
def test_the_ends_of_a_counts_interval_hold_far_into_both_tails(shape):
    counts, means = np.array([0, 1, 3, 40, 400, 5000.0])[:, None], np.array([0.01, 2, 45, 900, 4800])
    law = stats.poisson(means) if np.isinf(shape) else stats.nbinom(shape, shape / (shape + means))
    ends = interval_ends(COUNT, counts, np.log(means), np.array(1 / shape))[0][..., 1]
    below, above = law.cdf(counts), law.sf(counts)
    expected = np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))
    known = np.abs(expected) < 35
    np.testing.assert_allclose(ends[known], expected[known], atol=1e-6)
    assert (np.abs(ends[~known]) > 34).all()
    assert np.isfinite(ends).all()


@pytest.mark.parametrize("kind", ["censored", "binomial"])
def test_the_order_of_rows_and_the_labels_change_nothing(kind):
    data = study(kind).sample(frac=1, random_state=1)
    data = data.assign(id=[f"s{(37 * each) % 61}" for each in data["id"]], arm=data["arm"].replace("control", "z"))
    again = model(kind, data=data).optimize("ml")
    assert again.log_likelihood == pytest.approx(fit(kind).log_likelihood, abs=1e-5)
    assert again.parameters["beta"]["x"] == pytest.approx(fit(kind).parameters["beta"]["x"], abs=1e-5)


def test_how_a_censored_value_is_written_changes_nothing():
    data = study("censored")
    lower = data.assign(y=data["y"].where(data["y"] != oracle.FLOOR, -50.0))
    np.testing.assert_array_equal(model("censored", data=lower).optimize().values, model("censored").optimize().values)


def test_limits_that_censor_nothing_give_the_normal_fit():
    data = study("censored").assign(ceiling=lambda data: np.where(data["t"] == 1, 6.0, np.nan))
    found = model("censored", data=data, family=bc.Censored(upper="ceiling")).optimize("ml")
    normal = model("censored", family="normal").optimize("ml", information="observed")
    assert found.integration_error == 0
    assert found.log_likelihood == pytest.approx(normal.log_likelihood, abs=1e-7)
    np.testing.assert_allclose(found.summary().iloc[:, :2], normal.summary().iloc[:, :2], rtol=1e-3)


def test_an_integral_that_does_not_settle_draws_a_warning(monkeypatch):
    monkeypatch.setattr(likelihood, "MOST_GROWTH", 1)
    with pytest.warns(bc.BayescovWarning, match="did not settle"):
        found = model("binomial", data=study("binomial", 60, 12)).optimize("ml")
    assert found.integration_error > 0.05


@pytest.mark.parametrize("kind", KINDS)
def test_the_ways_of_fitting_agree(kind):
    sampled, best = posterior(kind).summary(), fit(kind).summary()
    assert posterior(kind).diagnostics()["divergences"] == 0
    assert ((sampled["mean"] - best["estimate"]) / sampled["sd"]).abs().max() < 0.5
    np.testing.assert_allclose(sampled["sd"][:3], best["standard_error"][:3], rtol=0.2)
    assert ((model(kind).optimize("map").summary()["estimate"] - best["estimate"]) / sampled["sd"]).abs().max() < 0.6


def test_nuts_and_importance_sampling_find_one_posterior():
    """The first carries the latent values, and the second integrates them out."""
    small = model("ordinal", "y ~ arm", data=study("ordinal", 30))
    sampled, weighted = small.sample(1500, chains=2, seed=1).summary(), small.laplace(1000, seed=1).summary()
    assert ((sampled["mean"] - weighted["mean"]) / sampled["sd"]).abs().max() < 0.15
    np.testing.assert_allclose(sampled["sd"], weighted["sd"], rtol=0.1)


def test_a_structure_that_cannot_be_traced_is_sampled_on_the_integral():
    def phi(lag, rho):
        return np.asarray(rho) * (lag == 1)

    own = bc.NonlinearCholesky(phi, lambda time: 0 * time, {"rho": 0.5})
    found = model("binomial", "y ~ arm", own, study("binomial", 30))
    sampled = found.sample(60, chains=1, tune=40, seed=1).summary()
    assert ((sampled["mean"] - found.optimize().summary()["estimate"]) / sampled["sd"]).abs().max() < 1


def test_a_censored_curve():
    data = study("censored")
    curve = model(
        "censored", "y ~ a + np.log(b) * x", data=data, nonlinear={"a": "arm + t", "b": "1"}, start={"a": 0, "b": 1}
    )
    assert curve.optimize("ml").log_likelihood == pytest.approx(fit("censored").log_likelihood, abs=0.03)


def test_nested_priors():
    prior = bc.Prior("Normal", mu=0, sigma=bc.Prior("HalfNormal", sigma=1))
    nested = model("binomial", priors={"beta": prior})
    mode, sampled = nested.optimize("map"), nested.sample(150, chains=2, seed=1).summary()
    assert mode.converged
    assert np.abs((sampled["mean"] - mode.summary()["estimate"]) / sampled["sd"])[:4].max() < 0.6
    assert nested.optimize("ml").log_likelihood == pytest.approx(fit("binomial").log_likelihood, abs=1e-6)


def test_a_latent_correlation_that_runs_to_singular_stops_the_climb():
    data = binary_dropout.trial(62)
    with pytest.warns(bc.ConvergenceWarning, match="singular"):
        estimate = bc.Model("y ~ arm * C(time)", data, "id", "time", family="binomial").optimize("ml")
    assert not estimate.converged and estimate.solution.iterations < 150
