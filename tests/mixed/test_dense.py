"""Random effects of subjects, sites and raters, with weights and AR(1) errors, against one dense matrix."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayescov as bc
from tests.mixed import sites

pytestmark = pytest.mark.filterwarnings("ignore:On the boundary")


@pytest.fixture(scope="module")
def fit():
    return bc.Model(sites.FORMULA, sites.study(3), "id", "t", bc.Autoregressive(), weights="w").optimize("reml")


def by_name(model, values):
    return {block.name: values[block.place] for block in model.problem.space.blocks}


def dense_log_likelihood(model, values):
    data, named = model.data.dropna(), by_name(model, values)
    return stats.multivariate_normal(sites.mean_matrix(data) @ named["beta"], sites.covariance(data, named)).logpdf(
        data["y"]
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_likelihood_and_its_gradient(seed):
    model = bc.Model(sites.FORMULA, sites.study(seed), "id", "t", bc.Autoregressive(), weights="w")
    space, random = model.problem.space, np.random.default_rng(seed)
    values = space.coordinates.values(random.normal(size=space.size) / 3)
    value, gradient = model.problem.likelihood.joint(values)
    assert value == pytest.approx(dense_log_likelihood(model, values), abs=1e-8)
    step = 1e-6 * random.normal(size=space.size)
    change = dense_log_likelihood(model, values + step) - dense_log_likelihood(model, values - step)
    assert gradient @ step == pytest.approx(change / 2, rel=1e-5)


def test_collapsing_large_sites_changes_nothing():
    data = sites.study(0, sites=2, per_site=60).assign(rater=lambda d: d["site"], y=lambda d: d["y"].fillna(1.0))
    model = bc.Model("y ~ arm + t + (1 + t | site)", data, "id", "t", bc.Autoregressive())
    assert len(model.problem.likelihood.centred.values) < len(data) / 4
    values = model.problem.space.coordinates.values(np.full(model.problem.space.size, 0.2))
    named = by_name(model, values) | {"sd_id": [0, 0], "correlation_id": 0, "sd_rater": [0]}
    law = stats.multivariate_normal(
        sites.mean_matrix(data) @ named["beta"], sites.covariance(data.assign(w=1.0), named)
    )
    assert model.problem.likelihood.joint(values)[0] == pytest.approx(law.logpdf(data["y"]), abs=1e-7)


def test_kenward_roger_and_the_expected_information(fit):
    assert fit.converged and not fit.boundary
    data, values = fit.model.data.dropna(), fit.values[0]
    x, inverse = sites.mean_matrix(data), np.linalg.inv(sites.covariance(data, fit.parameters))
    slopes = [
        (
            sites.covariance(data, by_name(fit.model, values + step))
            - sites.covariance(data, by_name(fit.model, values - step))
        )
        / 2e-6
        for step in 1e-6 * np.eye(len(values))[3:]
    ]
    phi = np.linalg.inv(x.T @ inverse @ x)
    projection = inverse - inverse @ x @ phi @ x.T @ inverse
    weights = np.linalg.inv([[np.sum(projection @ a * (b @ projection)) / 2 for b in slopes] for a in slopes])
    np.testing.assert_allclose(fit.summary()["standard_error"][3:], np.sqrt(weights.diagonal()), rtol=1e-5)
    moved = [slope @ inverse @ x for slope in slopes]
    inner = sum(weights[j, k] * a.T @ projection @ b for j, a in enumerate(moved) for k, b in enumerate(moved))
    np.testing.assert_allclose(fit.beta_covariance(inference="kenward-roger"), phi + 2 * phi @ inner @ phi, rtol=1e-5)


@pytest.mark.parametrize("group", sites.GROUPS)
def test_random_effects_are_the_best_linear_predictions(fit, group):
    data = fit.model.data.dropna()
    x, inverse = sites.mean_matrix(data), np.linalg.inv(sites.covariance(data, fit.parameters))
    projection = inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    z, g = sites.effects(data, fit.parameters, group, sites.GROUPS[group])
    found = fit.random_effects(group)
    np.testing.assert_allclose(found["estimate"], g @ z.T @ projection @ data["y"], atol=1e-8)
    np.testing.assert_allclose(found["standard_error"] ** 2, np.diag(g - g @ z.T @ projection @ z @ g), atol=1e-8)


@pytest.fixture(scope="module")
def targets(fit):
    """Missed visits, a new subject at a known site, and one at a new site with a new rater."""
    data = fit.model.data
    new = pd.DataFrame(
        {
            "id": [900, 901],
            "t": [1.0, 2.0],
            "site": ["s1", "far"],
            "rater": ["r0", "r9"],
            "arm": "a",
            "x": 0.5,
            "w": 2.0,
        }
    )
    return pd.concat([data[data["y"].isna()], new], ignore_index=True)


def conditional(fit, targets, values, effects_only=False):
    data = fit.model.data.dropna()
    both, n = pd.concat([data, targets]), len(data)
    whole, x = sites.covariance(both, values), sites.mean_matrix(both)
    target = sites.random_part(both, values) if effects_only else whole
    gain = target[n:, :n] @ np.linalg.inv(whole[:n, :n])
    beta = np.asarray(values["beta"])
    return (
        x[n:] @ beta + gain @ (data["y"] - x[:n] @ beta),
        target[n:, n:] - gain @ target[:n, n:],
        x[n:] - gain @ x[:n],
    )


@pytest.mark.filterwarnings("ignore:No visits are given", "ignore:The model's data have no")
@pytest.mark.parametrize("kind", ["measurement", "subject"])
def test_an_estimate_predicts_known_and_new_subjects_and_sites(fit, targets, kind, monkeypatch):
    mean, covariance, weights = conditional(fit, targets, fit.parameters, kind == "subject")
    found = fit.predict(targets, kind=kind, given="data")
    np.testing.assert_allclose(found["estimate"], mean, atol=1e-8)
    known = np.diag(covariance + weights @ fit.beta_covariance().to_numpy() @ weights.T)
    # The error in Σ widens all but the last, a new subject at a new site, which is conditioned on nothing.
    assert (found["standard_error"] ** 2 > known).iloc[:-1].all()
    monkeypatch.setattr(fit.uncertainty, "theta_covariance", 0 * fit.uncertainty.theta_covariance)
    np.testing.assert_allclose(fit.predict(targets, kind=kind, given="data")["standard_error"] ** 2, known, rtol=1e-8)


def test_a_new_site_is_named(fit, targets):
    with pytest.warns(bc.BayescovWarning) as caught:
        fit.predict(targets, given="data")
    assert any("no site 'far'" in str(each.message) for each in caught)


def test_a_measurement_of_nobody_in_particular_has_every_variance(fit, targets):
    x = sites.mean_matrix(targets)
    variance = np.diag(sites.covariance(targets, fit.parameters) + x @ fit.beta_covariance().to_numpy() @ x.T)
    np.testing.assert_allclose(fit.predict(targets, kind="measurement")["standard_error"] ** 2, variance, rtol=1e-8)


@pytest.fixture(scope="module")
def point_mass(fit):
    """A posterior whose draws are all the estimate, so that it must reproduce the normal conditionals."""
    chains = fit.model.laplace(100, seed=1).chains
    return bc.Posterior(fit.model, type(chains)(np.tile(fit.values, (1, 1000, 1)), chains.statistics, chains.settings))


@pytest.mark.filterwarnings("ignore::bayescov.BayescovWarning")
def test_a_posterior_predicts_and_draws_from_the_conditional(fit, point_mass, targets):
    mean, covariance, _ = conditional(fit, targets, fit.parameters)
    sd = np.sqrt(covariance.diagonal())
    found = point_mass.predict(targets, given="data")
    assert np.abs((found["estimate"] - mean) / sd).max() < 0.1
    np.testing.assert_allclose(found["standard_error"], sd, rtol=0.05)
    drawn = point_mass.predict(targets, given="data", draws=True).to_numpy()[0]
    assert np.abs((drawn.mean(axis=0) - mean) / sd).max() < 0.13
    assert np.abs((np.cov(drawn.T) - covariance) / np.outer(sd, sd)).max() < 0.15


@pytest.mark.filterwarnings("ignore::bayescov.BayescovWarning")
def test_leaving_a_subject_out_conditions_on_the_others(fit, point_mass):
    data = fit.model.data.dropna()
    whole, residual = (
        sites.covariance(data, fit.parameters),
        data["y"].to_numpy() - sites.mean_matrix(data) @ fit.parameters["beta"],
    )

    def density(rows):
        return stats.multivariate_normal(cov=whole[np.ix_(rows, rows)]).logpdf(residual[rows])

    loo = point_mass.loo()
    exact = [density(np.arange(len(data))) - density(np.flatnonzero(data["id"] != each)) for each in loo.elpd_i.index]
    assert np.abs(loo.elpd_i - exact).mean() < 0.06


def test_simulations_have_the_marginal_covariance(fit):
    data = fit.model.data.dropna()
    whole = sites.covariance(data, fit.parameters)
    random = np.random.default_rng(1)
    simulated = np.array([each["y"][data.index] for each in fit.simulate(count=300, seed=1)])
    replicated = np.array([fit.problem.draw_response(fit.values[0], random) for _ in range(300)])
    order = np.argsort(np.lexsort([data["t"], data["id"]]))
    for draws in (simulated, replicated[:, order]):
        white = np.linalg.solve(
            np.linalg.cholesky(whole), (draws - sites.mean_matrix(data) @ fit.parameters["beta"].to_numpy()).T
        )
        assert np.abs(np.cov(white) - np.eye(len(data))).max() < 0.35
        assert np.mean(white**2) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_a_singular_slope_beside_a_structure_has_the_dense_likelihood(method):
    milk = bc.datasets.load("milk")
    fit = bc.Model(
        "protein ~ diet + week + (1 + week | cow)", milk, "cow", "week", bc.Exponential(nugget=True)
    ).optimize(method)
    values = {name: each.to_numpy() for name, each in fit.parameters.items()}
    sd, total = values["sd_cow"], 0.0
    g = np.outer(sd, sd) * np.where(np.eye(2), 1, values["correlation_cow"])
    for _, cow in milk.assign(residual=fit.residuals()["residual"]).dropna().groupby("cow", observed=True):
        t = cow["week"].to_numpy(float)
        z = np.column_stack([t**0, t])
        sigma = (
            z @ g @ z.T
            + values["sigma"] ** 2 * values["rho"] ** np.abs(t[:, None] - t)
            + values["nugget_sd"] ** 2 * np.eye(len(t))
        )
        total += stats.multivariate_normal(cov=sigma).logpdf(cow["residual"])
    if method == "reml":
        total += np.linalg.slogdet(2 * np.pi * fit.beta_covariance())[1] / 2
    assert fit.boundary
    assert fit.log_likelihood == pytest.approx(total, abs=1e-6)
