"""The banded solvers against the dense one, and the information against differences and simulation."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayescov as bc
from bayescov.likelihood.compiled.program import CompiledLikelihood
from bayescov.likelihood.information import Information
from bayescov.likelihood.profile import Profile
from bayescov.likelihood.solvers import choice, innovations
from bayescov.likelihood.solvers.banded import BandedSolver
from bayescov.likelihood.solvers.dense import DenseSolver
from bayescov.likelihood.subjects import draw_errors
from tests.cases import (
    STRUCTURES,
    dense_log_likelihood,
    make,
    numerical_gradient,
    random_values,
    simulate,
    subject_covariances,
)

LONG = {
    "ar1": bc.Autoregressive(),
    "ar3": bc.Autoregressive(3),
    "ar1-nugget": bc.Autoregressive(nugget=True),
    "ar2-nugget-by": bc.Autoregressive(2, nugget=True, by="arm"),
    "sad-nugget": bc.StructuredAntedependence(nugget=True),
    "diagonal-nugget": bc.ModifiedCholesky("time", "0", nugget=True),
}


@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.parametrize("name", LONG)
def test_long_series_match_the_dense_solver(name, restricted):
    data = simulate(12, np.arange(1, 41), "gaps")
    if name == "diagonal-nugget":
        data = data.assign(y=data.y * (1 + data.time / 20))
    model = make(data, LONG[name])
    likelihood, theta = model.problem.likelihood, random_values(model)[model.problem.design.p :]
    assert isinstance(likelihood.solver, BandedSolver)
    banded, dense = (
        Profile(likelihood, theta, restricted),
        Profile(likelihood, theta, restricted, likelihood.solvers.expected),
    )
    for quantity in ("value", "gradient", "beta", "beta_covariance"):
        np.testing.assert_allclose(getattr(banded, quantity), getattr(dense, quantity), rtol=1e-8, atol=1e-10)
    if not restricted:
        assert banded.value == pytest.approx(dense_log_likelihood(model, np.r_[banded.beta, theta]), rel=1e-10)


@pytest.mark.parametrize("name", ["ar3", "ar1-nugget"])
def test_banded_information_estimates_the_expected_one(name):
    fit = make(simulate(100, np.arange(1, 41), "gaps"), LONG[name]).optimize("ml")
    profile = Profile(fit.problem.likelihood, fit.uncertainty.theta, restricted=False)
    estimated = profile.information(fit.uncertainty.information.jacobian)
    ratios = np.linalg.eigvals(np.linalg.solve(fit.uncertainty.information.fisher, estimated))
    np.testing.assert_allclose(ratios, 1, atol=0.1)


def test_a_pattern_of_many_long_series_collapses_for_the_banded_solver():
    model = make(simulate(90, np.arange(1, 35), "none"), LONG["ar1-nugget"], "y ~ time + arm")
    assert len(model.problem.likelihood.centred.pattern) == 36
    values, joint = random_values(model), model.problem.likelihood.joint
    assert joint(values)[0] == pytest.approx(dense_log_likelihood(model, values), rel=1e-10)
    np.testing.assert_allclose(joint(values)[1], numerical_gradient(lambda x: joint(x)[0], values), rtol=1e-5)


@pytest.mark.parametrize(
    "structure",
    [
        bc.Autoregressive(2),
        bc.Exponential(nugget=True),
        bc.StructuredAntedependence(),
        bc.Antedependence(1),
        bc.ModifiedCholesky("time", "steps", order=2),
    ],
    ids=repr,
)
def test_five_thousand_occasions_need_no_square_matrix(structure):
    from scipy.signal import lfilter

    random, (m, n) = np.random.default_rng(0), (6, 5000)
    y = lfilter([1], [1, -0.8], random.normal(size=(m, n))) + 0.7 * random.normal(size=(m, n))
    data = pd.DataFrame({"id": np.repeat(range(m), n), "time": np.tile(np.arange(1, n + 1), m), "y": y.ravel()})
    tracemalloc.start()
    fit = make(data, structure, "y ~ time").optimize("reml")
    errors = fit.summary()["standard_error"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.converged
    assert errors.notna().all()
    assert peak < 8 * n * n / 4


@pytest.mark.parametrize("method", ["ml", "map"])
def test_sparse_information_matches_the_dense_one(method, monkeypatch):
    data = simulate(60, np.arange(1.0, 121), "dropout")
    exact = make(data, bc.Antedependence(1)).optimize(method)
    for module in (innovations, choice):
        monkeypatch.setattr(module, "DENSE_OCCASIONS", 100)
    fit = make(data, bc.Antedependence(1)).optimize(method)
    assert fit.problem.likelihood.sparse and not exact.problem.likelihood.sparse
    np.testing.assert_allclose(fit.values, exact.values, atol=1e-6)
    slopes = [each.uncertainty.information.gram_slopes for each in (fit, exact)]
    np.testing.assert_allclose(*slopes, atol=1e-4 * np.abs(slopes[1]).max())
    # Under dropout the residuals' own moments stand in for Σ, so φ's errors agree only on average.
    ratio = fit.summary()["standard_error"] / exact.summary()["standard_error"]
    np.testing.assert_allclose(ratio.filter(regex="beta|log_inn"), 1, rtol=1e-5)
    assert ratio.filter(like="phi").mean() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.parametrize("name", ["mcd", "hpc", "un-by", "sad2", "ar1-nugget-by", "cs-heterogeneous"])
def test_observed_information_is_minus_the_hessian(name, restricted):
    problem = make(simulate(), STRUCTURES[name]).problem
    coordinates, u = problem.bound.coordinates, problem.bound.generic_point()

    def at(u):
        return Profile(problem.likelihood, coordinates.values(u), restricted)

    np.testing.assert_allclose(
        coordinates.chain(u, at(u).gradient), numerical_gradient(lambda u: at(u).value, u), rtol=1e-5, atol=1e-5
    )
    information = Information(problem.likelihood, u, restricted)
    hessian = numerical_gradient(lambda u: coordinates.chain(u, at(u).gradient), u)
    np.testing.assert_allclose(information.observed, -hessian, rtol=1e-5, atol=1e-4)
    np.testing.assert_allclose(information.beta_slopes, numerical_gradient(lambda u: at(u).beta, u), atol=1e-7)


@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.parametrize("name", ["mcd", "un", "exponential-heterogeneous-nugget"])
def test_expected_information_is_half_the_trace(name, restricted):
    from scipy.linalg import block_diag

    model = make(simulate(25), STRUCTURES[name])
    problem, u = model.problem, model.problem.bound.generic_point()

    def covariance(u):
        return block_diag(*(sigma for _, sigma in subject_covariances(model, problem.bound.coordinates.values(u))))

    projector, X = np.linalg.inv(covariance(u)), problem.design.matrix()
    if restricted:
        projector -= projector @ X @ np.linalg.solve(X.T @ projector @ X, X.T @ projector)
    slopes = projector @ numerical_gradient(covariance, u)
    expected = 0.5 * np.einsum("aij,bji->ab", slopes, slopes)
    np.testing.assert_allclose(Information(problem.likelihood, u, restricted).expected, expected, rtol=1e-6, atol=1e-6)


def test_reml_is_the_likelihood_with_beta_integrated_out():
    model = make(simulate(8), STRUCTURES["mcd"], "y ~ x")
    theta = random_values(model)[2:]
    profile = Profile(model.problem.likelihood, theta, restricted=True)
    axes = profile.beta[:, None] + np.sqrt(np.diag(profile.beta_covariance))[:, None] * np.linspace(-7, 7, 25)
    density = [
        [np.exp(dense_log_likelihood(model, np.r_[a, b, theta]) - profile.value) for b in axes[1]] for a in axes[0]
    ]
    assert np.trapezoid(np.trapezoid(density, axes[1]), axes[0]) == pytest.approx(1, rel=1e-6)


def test_collapsed_size_does_not_grow_with_subjects():
    def size(subjects):
        model = make(simulate(subjects, missing="none"), bc.Unstructured(), "y ~ arm * C(time)")
        values = random_values(model)
        assert model.problem.likelihood.joint(values)[0] == pytest.approx(
            dense_log_likelihood(model, values), rel=1e-11
        )
        return len(model.problem.likelihood.centred.pattern)

    assert size(20) == size(400) == 7


def test_dropping_subjects_equals_fitting_without_them():
    data = simulate()
    whole, part = make(data, STRUCTURES["cs"]), make(data[data.id >= 7], STRUCTURES["cs"])
    values = random_values(whole)
    variant = whole.problem.variant(subjects=np.asarray(whole.problem.design.panel.subjects >= 7))
    assert isinstance(variant.likelihood.solver, DenseSolver)
    assert variant.likelihood.joint(values)[0] == pytest.approx(part.problem.likelihood.joint(values)[0])


def test_drawn_errors_have_each_subjects_covariance():
    model = make(simulate(10), STRUCTURES["ar1-nugget-by"])
    theta = random_values(model)[model.problem.design.p :]
    errors = draw_errors(model.problem.bound, np.tile(theta, (4000, 1)), np.random.default_rng(0))
    for rows, sigma in subject_covariances(model, theta):
        distances = np.einsum("di,ij,dj->d", errors[:, rows], np.linalg.inv(sigma), errors[:, rows])
        assert stats.kstest(distances, stats.chi2(len(rows)).cdf).pvalue > 1e-3


@pytest.mark.parametrize("missing", ["dropout", "irregular"])
@pytest.mark.parametrize("name", ["mcd", "mcd-banded", "mcd-diagonal", "mcd-by", "matrices", "un"])
def test_the_kernel_matches_the_solver(name, missing):
    occasions = "own" if missing == "irregular" else "shared"
    model = make(simulate(missing=missing), STRUCTURES[name], occasions=occasions)
    likelihood, values = model.problem.likelihood, random_values(model)
    assert CompiledLikelihood(likelihood).plan is not None
    for found, expected in zip(CompiledLikelihood(likelihood).joint(values), likelihood.joint(values), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(("name", "missing"), [("hpc", "irregular"), ("un-by", "gaps")])
def test_small_buckets_change_no_answer(name, missing, monkeypatch):
    def fit():
        return make(simulate(60, missing=missing), STRUCTURES[name]).optimize("reml")

    whole = fit()
    expected = whole.summary(inference="kenward-roger")
    monkeypatch.setattr("bayescov.likelihood.solvers.dense.BUCKET_ENTRIES", 40)
    split = fit()
    assert len(split.problem.likelihood.solvers.expected.buckets) > len(
        whole.problem.likelihood.solvers.expected.buckets
    )
    np.testing.assert_allclose(split.summary(inference="kenward-roger"), expected, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("missing", ["none", "gaps"])
def test_random_effects_beside_a_band_give_the_dense_fit(missing, monkeypatch):
    data = simulate(15, np.arange(1, 41), missing)
    data["y"] += 3 * np.random.default_rng(1).normal(size=15)[data["id"]]

    def fit():
        return make(data, bc.Autoregressive(2), "y ~ time + (1 | id)").optimize("reml")

    exact = fit()
    expected = exact.summary(inference="kenward-roger")
    monkeypatch.setattr(choice, "DENSE_OCCASIONS", 20)
    long = fit()
    found = long.summary(inference="kenward-roger")
    assert "an estimate of the expected" in str(found) and "an estimate" not in str(expected)
    np.testing.assert_allclose(long.summary().iloc[:2], exact.summary().iloc[:2], rtol=1e-4, atol=1e-9)
    np.testing.assert_allclose(found["standard_error"], expected["standard_error"], rtol=0.1)
    assert long.log_likelihood == pytest.approx(exact.log_likelihood)
    monkeypatch.setattr(choice, "SHORT_SERIES", 100)
    dense = fit()
    assert isinstance(dense.problem.likelihood.solver, DenseSolver)
    assert not isinstance(long.problem.likelihood.solver, DenseSolver)
    np.testing.assert_allclose(long.values, dense.values, rtol=1e-5)
