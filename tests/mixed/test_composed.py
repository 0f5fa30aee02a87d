"""A curve beside heavy tails, and beside effects that subjects share, against densities written out in full."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, stats

import bayescov as bc
from bayescov.fitting.sample.density import PosteriorDensity
from bayescov.fitting.sample.precondition import precondition
from tests.mixed import sites

pytestmark = pytest.mark.filterwarnings("ignore::bayescov.ConvergenceWarning")
STUDY = sites.study(4)
TAILS = np.sqrt(np.random.default_rng(0).chisquare(4, 30) / 4)[STUDY["id"]]
DATA = STUDY.assign(y=STUDY["y"] / TAILS + (12 + 3 * (STUDY["arm"] == "b")) * np.exp(-0.5 * STUDY["t"]))
SEEN = DATA.dropna().sort_values(["id", "t"])
CURVE = {"nonlinear": {"a": "arm", "k": "1"}, "start": {"a": 10, "k": 0.3}, "weights": "w"}


def mean(values, rows):
    return (values[0] + values[1] * (rows["arm"] == "b")).to_numpy() * np.exp(-values[2] * rows["t"].to_numpy())


def within(values, rows):
    t, w, subject = (rows[name].to_numpy() for name in ("t", "w", "id"))
    return (
        (subject[:, None] == subject) * values[3] ** 2 * values[4] ** np.abs(t[:, None] - t) / np.sqrt(np.outer(w, w))
    )


def with_sites(values, rows):
    site = rows["site"].to_numpy()
    return within(values, rows) + values[5] ** 2 * (site[:, None] == site)


def heavy_density(values):
    ends = np.cumsum(SEEN.groupby("id").size())
    residual, scale = SEEN["y"].to_numpy() - mean(values, SEEN), within(values, SEEN)
    subjects = map(slice, [0, *ends], ends)
    return sum(stats.multivariate_t(shape=scale[own, own], df=values[5]).logpdf(residual[own]) for own in subjects)


def shared_density(values):
    return stats.multivariate_normal(mean(values, SEEN), with_sites(values, SEEN)).logpdf(SEEN["y"])


CASES = {
    "heavy tails": ("", "t", heavy_density),
    "shared effects": (" + (1 | site)", "normal", shared_density),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    terms, family, density = CASES[request.param]
    model = bc.Model(f"y ~ a * np.exp(-k * t){terms}", DATA, "id", "t", bc.Autoregressive(), family=family, **CURVE)
    return model.optimize("ml"), density


def test_the_maximum_is_the_oracles(case):
    fit, density = case
    values = fit.values[0]
    assert fit.converged and not fit.boundary
    assert fit.log_likelihood == pytest.approx(density(values), abs=1e-8)
    assert np.abs(optimize.approx_fprime(values, density, 1e-6)).max() < 2e-3


def test_observed_standard_errors_are_the_hessians(case):
    fit, _ = case
    values, joint = fit.values[0], fit.problem.likelihood.joint
    hessian = np.array([(joint(values + step)[1] - joint(values - step)[1]) / 2e-5 for step in 1e-5 * np.eye(6)])
    found = fit.model.optimize("ml", information="observed").summary()["standard_error"]
    np.testing.assert_allclose(found, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=2e-3)


def test_the_samplers_follow_the_oracles_density(case):
    fit, density = case
    coordinates = precondition(fit.problem)
    posterior = PosteriorDensity(coordinates).for_thread().density

    def oracle(v):
        return coordinates.log_density(v, lambda values: (density(values), np.zeros(6)))[0]

    v = np.random.default_rng(0).normal(size=6)
    value, gradient = posterior(v)
    assert value == pytest.approx(oracle(v), abs=1e-7)
    np.testing.assert_allclose(gradient, optimize.approx_fprime(v, oracle, 1e-6), atol=1e-4)


@pytest.mark.filterwarnings("ignore:Pareto k")
def test_every_way_of_fitting_agrees_and_is_saved(case, tmp_path):
    fit, _ = case
    posterior = fit.model.sample(200, chains=1, tune=150, seed=1, progress=False)
    for other in (posterior, fit.model.laplace(300, seed=1), fit.model.optimize("map")):
        moved = (other.values.mean(axis=0) - fit.values[0])[:3] / fit.standard_errors["beta"]
        assert np.abs(moved).max() < 0.5
    assert np.isfinite(posterior.loo().elpd)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bc.load(tmp_path / "fit.nc").summary(), fit.summary(), rtol=1e-6)


def test_predictions_and_effects_are_the_normal_conditionals():
    fit = bc.Model("y ~ a * np.exp(-k * t) + (1 | site)", DATA, "id", "t", bc.Autoregressive(), **CURVE).optimize(
        "reml"
    )
    values, missed, count = fit.values[0], DATA[DATA["y"].isna()], len(SEEN)
    whole = with_sites(values, pd.concat([SEEN, missed]))
    solved = np.linalg.solve(whole[:count, :count], SEEN["y"] - mean(values, SEEN))
    expected = mean(values, missed) + whole[count:, :count] @ solved
    np.testing.assert_allclose(fit.predict(missed, given="data")["estimate"], expected, atol=1e-8)
    effects = values[5] ** 2 * pd.get_dummies(SEEN["site"]).to_numpy(float).T @ solved
    np.testing.assert_allclose(fit.random_effects()["estimate"], effects, atol=1e-8)
    # REML is that of the tangent, so β̂ is its GLS estimate and has its covariance.
    slopes = optimize.approx_fprime(values[:3], lambda beta: mean(beta, SEEN), 1e-7)
    np.testing.assert_allclose(slopes.T @ solved, 0, atol=1e-4)
    information = slopes.T @ linalg.solve(whole[:count, :count], slopes)
    np.testing.assert_allclose(fit.beta_covariance(), np.linalg.inv(information), rtol=1e-4)


def test_the_graph_has_the_oracles_density(case):
    import pymc as pm

    fit, density = case
    values = fit.values[0]
    blocks = {block.name: values[block.place].reshape(block.shape) for block in fit.problem.space.blocks}
    built = pm.do(fit.model.build(), blocks)
    if not built.free_RVs:
        assert built.compile_logp(mode="FAST_COMPILE")({}) == pytest.approx(density(values), rel=1e-9)
        return
    # The graph has the sites' effects as variables. It is quadratic in them, so they integrate out exactly.
    joint = built.compile_logp(mode="FAST_COMPILE")
    slope = built.compile_dlogp(mode="FAST_COMPILE")
    zero = np.zeros_like(built.initial_point()["z_site"])
    gradient = slope({"z_site": zero})
    precision = np.array([gradient - slope({"z_site": unit[:, None]}) for unit in np.eye(len(zero))])
    peak = joint({"z_site": zero}) + gradient @ np.linalg.solve(precision, gradient) / 2
    assert peak - np.linalg.slogdet(precision / (2 * np.pi))[1] / 2 == pytest.approx(density(values), rel=1e-9)
