"""The quick fit of an unstructured Σ, against Fisher scoring and the general likelihood."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import bayescov as bc
from bayescov.analysis.regressograms.choice import error_source
from bayescov.analysis.regressograms.sample_points import SampleRegressogram
from bayescov.analysis.regressograms.subjects import Subjects
from bayescov.base import delayed_progress
from bayescov.fitting.optimise import solution as optimising
from bayescov.fitting.optimise.objectives import likelihood_at
from bayescov.fitting.optimise.saturated import fit_saturated
from bayescov.fitting.optimise.scoring import maximise
from bayescov.likelihood.information import differentiate
from bayescov.likelihood.monotone import is_saturated
from bayescov.likelihood.profile import Profile


def visits(seed, n, subjects, dropout, gaps):
    random = np.random.default_rng(seed)
    time = np.arange(n)
    sd = np.exp(random.normal(0, 0.5, n))
    covariance = (0.6 * 0.8 ** np.abs(time[:, None] - time) + 0.3 + 0.1 * np.eye(n)) * np.outer(sd, sd)
    y = 50 + random.multivariate_normal(np.zeros(n), covariance, subjects)
    reach = np.where(random.random(subjects) < dropout, random.integers(1, n, subjects), n)
    kept = (time < reach[:, None]) & (random.random(y.shape) >= gaps)
    subject = np.repeat(np.arange(subjects), n)
    columns = {"id": subject, "t": np.tile(time, subjects), "y": y.ravel(), "arm": subject % 2}
    return pd.DataFrame(columns | {"x": random.normal(size=y.size)})[kept.ravel()]


def problem_of(data, formula="y ~ arm + t", covariance=None):
    covariance = covariance or bc.Unstructured()
    return bc.Model(formula, data, subject="id", time="t", covariance=covariance, occasions="shared").problem


def by_scoring(problem, restricted):
    coordinates = problem.bound.coordinates
    optimum = maximise(partial(likelihood_at, problem, restricted), coordinates, np.zeros(coordinates.size))
    assert optimum.failure is None
    return coordinates.values(optimum.u)


@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.parametrize("formula", ["y ~ arm + t + x", "y ~ C(t)", "I(y - 50) ~ 0"])
@pytest.mark.parametrize(("dropout", "gaps"), [(0, 0), (0.4, 0), (0, 0.25), (0.4, 0.1)])
def test_it_reaches_the_maximum_that_scoring_does(dropout, gaps, formula, restricted):
    problem = problem_of(visits(len(formula), 5, 150, dropout, gaps), formula)
    assert is_saturated(problem.likelihood)
    fit = fit_saturated(problem, restricted)
    assert fit.regular
    np.testing.assert_allclose(fit.theta, by_scoring(problem, restricted), atol=2e-6)


@pytest.mark.parametrize(
    "covariance", [bc.Unstructured(heterogeneous=False), bc.Unstructured(by="arm"), bc.Antedependence(2)], ids=repr
)
def test_restricted_structures_are_left_to_scoring(covariance):
    assert not is_saturated(problem_of(visits(0, 5, 60, 0.2, 0.1), covariance=covariance).likelihood)


@pytest.fixture(scope="module")
def long_problem():
    return problem_of(visits(1, 15, 120, 0.3, 0.03))


@pytest.mark.parametrize("method", ["ml", "reml", "map"])
def test_many_occasions_give_the_estimate_that_scoring_does(long_problem, method, monkeypatch):
    monkeypatch.setattr(optimising, "VERY_MANY_PARAMETERS", 100)
    quick = optimising.optimise(long_problem, method)
    monkeypatch.setattr(optimising, "is_saturated", lambda likelihood: False)
    slow = optimising.optimise(long_problem, method)
    assert quick.failure is None and slow.failure is None
    assert not np.array_equal(quick.values, slow.values)
    np.testing.assert_allclose(quick.values, slow.values, atol=2e-6)


def test_a_likelihood_without_a_maximum_is_not_called_converged():
    data = visits(2, 15, 60, 0, 0)
    problem = problem_of(data[(data["t"] < 14) | (data["id"] < 10)])
    assert not fit_saturated(problem, restricted=False).converged
    assert optimising.optimise(problem, "ml").failure is not None


def test_a_replicate_gets_its_own_ml_points(long_problem):
    source = error_source(long_problem)
    sample = SampleRegressogram(Subjects(source), source.of_data())
    random = np.random.default_rng(0)
    response = long_problem.draw_response(optimising.optimise(long_problem, "reml").values, random)
    points = sample.estimate(response)
    expected = by_scoring(long_problem.variant(response=response), restricted=False)
    np.testing.assert_allclose(np.r_[points.phi, points.log_variance], expected, atol=2e-6)


@pytest.mark.parametrize("covariance", [bc.Unstructured(), bc.Antedependence(3), bc.Unstructured(by="arm")], ids=repr)
def test_the_second_derivatives_of_sigma_agree_with_differences(covariance):
    likelihood = problem_of(visits(3, 14, 80, 0.2, 0.03), covariance=covariance).likelihood
    bound, dense = likelihood.bound, likelihood.solvers.expected
    theta = bound.coordinates.values(bound.generic_point())
    profile = Profile(likelihood, theta, True, dense)
    weights = dense.weights(profile.state, dense.scatter(profile.state, profile.residuals))
    expected = differentiate(
        lambda at: dense.pull_back(weights, dense.assemble(bound.flat(at))) @ profile.jacobian,
        theta,
        np.full(len(theta), 1e-5),
    )
    actual = dense.sigma_hessian(profile.state, profile.jacobian, weights)
    np.testing.assert_allclose(actual, expected, atol=1e-7 * np.abs(expected).max())


def test_only_a_fit_that_lasts_shows_progress(long_problem, monkeypatch, capsys):
    monkeypatch.setattr(delayed_progress, "DELAY_SECONDS", 1e6)
    optimising.optimise(long_problem, "reml", progress=True)
    monkeypatch.setattr(delayed_progress, "DELAY_SECONDS", 0.0)
    optimising.optimise(long_problem, "reml")
    assert capsys.readouterr() == ("", "")
    optimising.optimise(long_problem, "reml", progress=True)
    assert capsys.readouterr() == ("", "Fitting 120 covariance parameters by REML\n")
