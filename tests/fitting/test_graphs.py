"""The textbook PyMC model and the sampled density, against SciPy and each other."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import bayescov as bc
from bayescov.fitting.sample.precondition import precondition
from tests.cases import dense_log_likelihood, graph_density, make, numerical_gradient, simulate

STRUCTURE = bc.ModifiedCholesky("time + arm", "lag")
FAST = {"mode": "FAST_COMPILE"}


@pytest.mark.parametrize("subjects", [5, 13], ids=["subjects equal occasions", "more subjects"])
@pytest.mark.parametrize("missing", ["none", "dropout", "gaps", "irregular"])
@pytest.mark.parametrize("structure", [bc.ModifiedCholesky("time", "lag"), STRUCTURE], ids=["common", "covariate"])
def test_scipy_numpy_and_the_graph_agree(structure, missing, subjects):
    model = make(simulate(subjects, missing=missing, seed=subjects), structure)
    preconditioner, textbook = precondition(model.problem), graph_density(model)
    constants = []
    for v in np.random.default_rng(0).normal(size=(3, model.problem.space.size)):
        values = preconditioner.values(v)
        likelihood, total, gradient = textbook(values)
        assert likelihood == pytest.approx(dense_log_likelihood(model, values), rel=1e-9)
        assert likelihood == pytest.approx(model.problem.likelihood.joint(values)[0], rel=1e-9)
        expected = gradient @ preconditioner.root
        np.testing.assert_allclose(preconditioner.log_density(v)[1], expected, rtol=1e-7, atol=1e-7)
        constants.append(preconditioner.log_density(v)[0] - total)
    assert np.ptp(constants) < 1e-7
    dense = numerical_gradient(lambda x: dense_log_likelihood(model, x), values)
    np.testing.assert_allclose(model.problem.likelihood.joint(values)[1], dense, rtol=1e-5, atol=1e-4)


PRIORS = {
    "beta[x]": bc.Prior("HalfNormal", sigma=0.3),
    "beta[time]": bc.Prior("SkewNormal", mu=0, sigma=0.2, alpha=2),
    "rho": bc.Prior("Normal", mu=0.2, sigma=0.2),
    "sigma": bc.Prior("StudentT", nu=4, mu=1, sigma=0.3),
}


def test_the_sampler_has_the_textbook_density_with_bounds_and_any_prior():
    model = make(simulate(), bc.Autoregressive(), priors=PRIORS)
    built, preconditioner = model.build(), precondition(model.problem)
    textbook, sampled = built.compile_logp(**FAST), preconditioner.log_density
    differences = []
    for v in np.random.default_rng(0).normal(size=(3, 6)):
        free = preconditioner.centre + preconditioner.root @ v
        point = dict(zip(built.initial_point(), [free[[1]], free[[3]], free[[0, 2]], free[4], free[5]], strict=True))
        differences.append(textbook(point) - sampled(v)[0])
        np.testing.assert_allclose(sampled(v)[1], numerical_gradient(lambda x: sampled(x)[0], v), atol=1e-5)
    assert np.ptp(differences) < 1e-8


@pytest.mark.parametrize(
    ("structure", "priors"),
    [
        (STRUCTURE, None),
        (STRUCTURE, "flat"),
        (STRUCTURE, {"gamma": bc.Prior("MvNormal", mu=[0, 0], cov=[[0.01, 0.001], [0.001, 0.01]])}),
        (bc.Autoregressive(), PRIORS),
        (bc.CompoundSymmetry(), "flat"),
    ],
)
def test_find_map_agrees_with_optimize(structure, priors):
    import pytensor

    model = make(simulate(missing="dropout"), structure, priors=priors)
    with model.build(), pytensor.config.change_flags(**FAST):
        found = pm.find_MAP(progressbar=False, tol=1e-13)
    fit = model.optimize()
    for block in model.problem.space.blocks:
        np.testing.assert_allclose(np.ravel(found[block.name]), fit.parameters[block.name], atol=2e-4)
    if priors == "flat":
        np.testing.assert_allclose(fit.values, model.optimize("ml").values, atol=1e-6)


@pytest.mark.parametrize("missing", ["none", "gaps"])
def test_predictive_sampling_and_pointwise_likelihood_work_on_the_textbook_model(missing):
    model = make(simulate(12, missing=missing), bc.ModifiedCholesky("time", "lag"))
    built = model.build()
    assert isinstance(built["y"].owner.op, pm.MvNormal) == (missing == "none")
    with pytest.warns(bc.ConvergenceWarning):
        posterior = model.sample(20, chains=1, seed=1, engine="numpy", progress=False)
    with built:
        prior = pm.sample_prior_predictive(5, random_seed=1, compile_kwargs={**FAST})
        replicates = pm.sample_posterior_predictive(posterior.idata, progressbar=False, compile_kwargs={**FAST})
        pointwise = pm.compute_log_likelihood(
            posterior.idata, extend_inferencedata=False, progressbar=False, compile_kwargs={**FAST}
        )
    assert prior["prior_predictive"]["y"].dims == ("chain", "draw", "subject", "occasion")
    assert list(prior["prior"]["gamma"]["gamma_term"]) == ["Intercept", "lag"]
    assert replicates["posterior_predictive"]["y"].mean() == pytest.approx(
        built.rvs_to_values[built["y"]].data.mean(), abs=0.4
    )
    assert pointwise["y"].shape == (1, 20, 12)
    assert float(pointwise["y"][0, 3].sum()) == pytest.approx(dense_log_likelihood(model, posterior.values[3]))


@pytest.mark.parametrize("missing", ["none", "dropout", "gaps"])
def test_prior_predictive_sampling_survives_explosive_draws(missing):
    priors = {"gamma": bc.Prior("Normal", sigma=3)}
    model = make(simulate(8, np.arange(20.0), missing), bc.ModifiedCholesky("1", "1"), "y ~ 1", priors=priors)
    with model.build():
        y = np.asarray(pm.sample_prior_predictive(100, random_seed=1, compile_kwargs={**FAST})["prior_predictive"]["y"])
    assert np.isfinite(y).all() and np.abs(y).max() > 1e6


def test_precision_normal_is_right_where_rows_equal_columns():
    random = np.random.default_rng(0)
    roots, y = random.normal(size=(3, 3, 5)), random.normal(size=(3, 3))
    tau = roots @ roots.mT
    with pm.Model() as model:
        bc.PrecisionNormal("y", pm.Flat("mu"), tau, observed=y)
    expected = sum(stats.multivariate_normal.logpdf(y[i] - 0.3, cov=np.linalg.inv(tau[i])) for i in range(3))
    assert model.compile_logp(**FAST)({"mu": 0.3}) == pytest.approx(expected)
    draws = pm.draw(bc.PrecisionNormal.dist(0.0, tau, size=(20_000, 3)), random_seed=1, **FAST)
    np.testing.assert_allclose(np.linalg.inv(np.cov(draws[:, 1].T)), tau[1], atol=0.05 * tau[1].max())
