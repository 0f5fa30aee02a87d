"""Nested priors, the horseshoe and pooling, against densities and integrals written out with SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayescov as bc
from bayescov import Prior
from bayescov.errors import held_warnings
from bayescov.fitting.sample.noncentred import noncentre
from bayescov.priors.prior_draws import draw_prior

DENTAL = bc.datasets.load("dental")
SPREAD = Prior("HalfNormal", sigma=1)
POSITIVE = Prior("Gamma", alpha=8, beta=4)
CENTRE = Prior("Normal", mu=0.4, sigma=0.3)


def dental(priors, covariance=None, formula="distance ~ C(age) + sex"):
    return bc.Model(formula, DENTAL, "subject", "age", covariance or bc.Autoregressive(), priors=priors)


LAWS = {
    "Normal": ({"mu": CENTRE, "sigma": POSITIVE}, lambda mu, sigma: stats.norm(mu, sigma)),
    "HalfNormal": ({"sigma": POSITIVE}, lambda sigma: stats.halfnorm(0, sigma)),
    "StudentT": ({"nu": POSITIVE, "mu": CENTRE, "sigma": POSITIVE}, lambda nu, mu, sigma: stats.t(nu, mu, sigma)),
    "Cauchy": ({"alpha": CENTRE, "beta": POSITIVE}, lambda alpha, beta: stats.cauchy(alpha, beta)),
    "HalfCauchy": ({"beta": POSITIVE}, lambda beta: stats.halfcauchy(0, beta)),
    "Laplace": ({"mu": CENTRE, "b": POSITIVE}, lambda mu, b: stats.laplace(mu, b)),
    "LogNormal": ({"mu": CENTRE, "sigma": POSITIVE}, lambda mu, sigma: stats.lognorm(sigma, 0, np.exp(mu))),
    "Exponential": ({"lam": POSITIVE}, lambda lam: stats.expon(0, 1 / lam)),
    "Gamma": ({"alpha": POSITIVE, "beta": POSITIVE}, lambda alpha, beta: stats.gamma(alpha, 0, 1 / beta)),
    "InverseGamma": ({"alpha": POSITIVE, "beta": POSITIVE}, lambda alpha, beta: stats.invgamma(alpha, 0, beta)),
    "Beta": ({"alpha": POSITIVE, "beta": POSITIVE}, lambda alpha, beta: stats.beta(alpha, beta)),
}


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize(("block", "ends"), [("rho", (-1, 1)), ("sigma", (0, np.inf))])
def test_each_family_is_normalised_over_the_parameters_range(name, block, ends):
    arguments, law = LAWS[name]
    space = dental({block: Prior(name, **arguments)}, bc.Independent() if block == "sigma" else None).problem.space
    (link,) = space.prior.links

    def expected(values):
        at = dict(zip(space.blocks.titles, values, strict=True))
        given = law(**{key: at[f"{block}_{key}"] for key in arguments})
        return given.logpdf(at[block]) - np.log(given.cdf(ends[1]) - given.cdf(ends[0]))

    first, second = draw_prior(space.prior, 2, np.random.default_rng(0))
    gradient = np.zeros(space.size)
    change = link.accumulate(first, gradient) - link.accumulate(second, np.zeros(space.size))
    assert change == pytest.approx(expected(first) - expected(second), abs=1e-9)
    step = 1e-6 * first * np.random.default_rng(1).normal(size=space.size)
    assert 2 * gradient @ step == pytest.approx(expected(first + step) - expected(first - step), rel=1e-4)


CASES = {
    "term": ({"C(age)": Prior("Normal", mu=Prior("Normal", sigma=5), sigma=SPREAD)}, None),
    "horseshoe": ({"phi": Prior("Horseshoe", slab=POSITIVE)}, bc.Unstructured()),
    "bounded": ({"rho": "pooled", "sigma": "pooled"}, bc.Autoregressive(by="sex")),
    "groups": ({"gamma": "pooled"}, bc.ModifiedCholesky("1", "lag", by="sex")),
    "deep": ({"phi": Prior("Laplace", mu=0, b=Prior("HalfNormal", sigma=SPREAD))}, bc.Unstructured()),
}


@pytest.mark.parametrize("case", CASES)
def test_the_samplers_coordinates_carry_their_jacobian(case):
    problem = dental(*CASES[case]).problem
    target, size = noncentre(problem), problem.space.size
    steps, gaps = 1e-6 * np.eye(size), []
    for v in np.random.default_rng(0).normal(size=(2, size)):
        jacobian = (target.values(v + steps) - target.values(v - steps)) / 2e-6
        values, (density, gradient) = target.values(v), target.log_density(v)
        centred = problem.likelihood.joint(values)[0] + problem.space.prior.log_density(values)[0]
        gaps.append(density - centred - np.linalg.slogdet(jacobian)[1])
        slopes = [(target.log_density(v + step)[0] - target.log_density(v - step)[0]) / 2e-6 for step in steps]
        np.testing.assert_allclose(gradient, slopes, rtol=1e-4, atol=1e-4)
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-4)


@pytest.fixture(scope="module")
def centres():
    """Eight centres with a known σ, whose posterior is a one-dimensional integral."""
    data = pd.DataFrame({"id": np.repeat(np.arange(32), 2), "time": np.tile([1, 2], 32)})
    data["centre"] = data["id"] % 8
    data["y"] = np.random.default_rng(3).normal(0.12 * (data["centre"] - 3.5))
    priors = {"beta": Prior("Normal", mu=0, sigma=SPREAD), "sigma": 1.0}
    model = bc.Model("y ~ 0 + C(centre)", data, "id", "time", bc.Independent(), priors=priors)
    means, tau = data.groupby("centre")["y"].mean().to_numpy(), np.linspace(0.0005, 4, 4000)
    density = stats.norm.pdf(means, 0, np.sqrt(tau**2 + 1 / 8)[:, None]).prod(axis=1) * stats.norm.pdf(tau)
    return model, means, tau, density / density.sum()


def test_the_posterior_is_the_integral(centres):
    model, means, tau, density = centres
    with held_warnings():
        posterior = model.sample(1000, chains=1, tune=200, target_accept=0.9, seed=1, progress=False)
    summary, weight = posterior.summary(), tau**2 / (tau**2 + 1 / 8)
    assert posterior.diagnostics()["divergences"] == 0
    assert summary.loc["beta_sigma", "mean"] == pytest.approx(density @ tau, abs=0.025)
    assert np.mean(posterior.values[:, -1] < 0.1) == pytest.approx(density[tau < 0.1].sum(), abs=0.04)
    np.testing.assert_allclose(summary["mean"].iloc[:8], density @ weight * means, atol=0.03)


def test_the_map_is_at_the_marginal_mode(centres):
    model, means, tau, density = centres
    fit, best = model.optimize(), tau[np.argmax(density * tau)]
    weight = best**2 / (best**2 + 1 / 8)
    assert fit.parameters["beta_sigma"].item() == pytest.approx(best, abs=0.003)
    np.testing.assert_allclose(fit.parameters["beta"], weight * means, atol=0.005)
    np.testing.assert_allclose(fit.standard_errors["beta"], np.sqrt(weight / 8), atol=0.003)


def test_ml_and_reml_ignore_the_hierarchy_and_keep_fixed_values():
    nested = dental({**CASES["term"][0], "rho": 0.5})
    assert nested.optimize("reml").aic == dental({"rho": 0.5}).optimize("reml").aic


def test_pooling_has_a_centre_for_each_term_and_draws_the_groups_together():
    structure = bc.ModifiedCholesky("1", "lag", by="sex")
    pooled = dental({"lambda": "pooled", "gamma": "pooled"}, structure).optimize().parameters
    apart = dental(None, structure).optimize("ml").parameters
    assert list(pooled["gamma_mu"].index) == ["Intercept", "lag"]
    assert 0 < np.ptp(pooled["lambda"]) < np.ptp(apart["lambda"])
    assert pooled["lambda"].min() < pooled["lambda_mu"].item() < pooled["lambda"].max()


def test_the_horseshoe_keeps_signals_and_shrinks_noise():
    random = np.random.default_rng(0)
    y = random.normal(size=(60, 6))
    y[:, 5] += 0.9 * y[:, 0]
    data = pd.DataFrame({"id": np.repeat(np.arange(60), 6), "time": np.tile(np.arange(6), 60), "y": y.ravel()})
    model = bc.Model("y ~ 1", data, "id", "time", priors={"phi": Prior("Horseshoe")})
    shrunk, plain = (model.optimize(method).parameters["phi"] for method in ("map", "ml"))
    assert shrunk["5 | 0"] == pytest.approx(plain["5 | 0"], abs=0.1)
    assert shrunk.drop("5 | 0").abs().mean() < 0.5 * plain.drop("5 | 0").abs().mean()


def test_the_horseshoes_draws_follow_its_definition():
    space = dental({"phi": Prior("Horseshoe", scale=0.2, slab=1.5)}, bc.Unstructured()).problem.space
    random = np.random.default_rng(0)
    drawn = draw_prior(space.prior, 4000, random)[:, space.blocks["phi"].place.start]
    spread = 0.2 * random.standard_cauchy(4000) * random.standard_cauchy(4000)
    expected = random.normal(size=4000) * np.sqrt(1.5**2 * spread**2 / (1.5**2 + spread**2))
    assert stats.ks_2samp(np.abs(drawn), np.abs(expected)).pvalue > 0.01


@pytest.mark.parametrize("case", CASES)
def test_the_pymc_model_has_the_same_density(case):
    import pymc as pm

    from bayescov.fitting.pymc.prior_variables import declare_parameters
    from bayescov.priors.symbolic import INTERPRETED, own_graphs

    space = dental(*CASES[case]).problem.space
    with own_graphs() as own:
        vector = pm.math.concatenate(declare_parameters(space))
        outputs = [own.replace_rvs_by_values([vector])[0], own.logp()]
        function = own.compile_fn(outputs, inputs=own.value_vars, mode=INTERPRETED, point_fn=False)
    shapes = [variable.type.shape for variable in own.free_RVs]
    cuts = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1]

    def evaluate(point):
        return function(*(part.reshape(shape) for part, shape in zip(np.split(point, cuts), shapes, strict=True)))

    gaps = []
    for point in np.random.default_rng(0).normal(0, 0.5, (2, space.size)):
        values, density = evaluate(point)
        jacobian = [(evaluate(point + step)[0] - values) / 1e-7 for step in 1e-7 * np.eye(space.size)]
        gaps.append(density - space.prior.log_density(values)[0] - np.linalg.slogdet(jacobian)[1])
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-4)


@pytest.mark.parametrize("case", ["term", "horseshoe", "groups"])
@pytest.mark.parametrize("defaults_change", [False, True])
def test_a_saved_fit_keeps_its_hierarchy(case, defaults_change, tmp_path, monkeypatch):
    with held_warnings():
        fit = dental(*CASES[case]).laplace(100, seed=1, correct=False)
    fit.save(tmp_path / "fit.nc")
    if defaults_change:
        monkeypatch.setattr("bayescov.specification.space.MEAN_SD", 0.5)
        monkeypatch.setattr("bayescov.structures.prior_plan.SCALE", 0.5)
    again = bc.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(again.model.prior_table(), fit.model.prior_table())
    np.testing.assert_array_equal(again.values, fit.values)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Prior("Weibull", alpha=SPREAD, beta=1), "can be nested only in"),
        (lambda: Prior("Normal", tau=SPREAD), "no argument 'tau'"),
        (lambda: Prior("StudentT", sigma=SPREAD), "needs 'nu'"),
        (lambda: Prior("TruncatedNormal", lower=CENTRE), "lower cannot have a prior"),
        (lambda: Prior("Horseshoe", scale=0), "scale > 0"),
        (lambda: dental({"rho": "pooled"}), "does not span several groups"),
        (lambda: dental({"beta": Prior("Normal", sigma=Prior("HalfFlat"))}), "improper"),
        (lambda: dental({"beta": Prior("Normal", sigma=Prior("Uniform", lower=-2, upper=-1))}), "excludes every"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(bc.SpecificationError, match=message):
        make()
