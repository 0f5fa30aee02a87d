"""The likelihood of subjects' own parameters: against brute force and the references, in every way of fitting."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayescov as bc
from bayescov.likelihood.compiled.tracing import trace
from bayescov.likelihood.information import differentiate
from bayescov.likelihood.latent.own import rules
from benchmarks.common import case_model, reference_cases
from tests.own.brute_force import CASES, by_name, visits
from tests.shared import load

REFERENCES = reference_cases("own_parameter_fits")


@cache
def somewhere(name):
    """A case's problem, some values with no zeros among them, and those by name."""
    problem = CASES[name].model().problem
    values = problem.space.coordinates.values(np.random.default_rng(0).uniform(-0.3, 0.3, problem.space.size) / 3)
    return problem, values, by_name(problem, values)


@pytest.mark.parametrize("name", CASES)
def test_each_subjects_integral(name):
    problem, values, named = somewhere(name)
    rule = problem.latent.settled(values)
    expected = CASES[name].log_likelihoods(named)
    assert abs(rule.joint(values)[0] - expected.sum()) < rule.error + 1e-4 < 0.05
    assert_allclose(rule.pointwise(np.array([values, values])), [expected] * 2, atol=0.005)


@pytest.mark.parametrize("points", [1, 3])
@pytest.mark.parametrize("name", CASES)
def test_a_coarse_rule_has_the_gradient_of_its_own_value(name, points):
    problem, values, _ = somewhere(name)
    rule = problem.latent._under(rules.hermite(points, problem.latent.dimensions))
    expected = differentiate(lambda at: rule.terms(at, False).values, values, np.full(len(values), 1e-4))
    assert_allclose(rule.terms(values).scores, expected.T, rtol=2e-3, atol=1e-3)


@pytest.mark.parametrize("name", CASES)
def test_the_samplers_density_is_the_joint_one_in_its_coordinates(name):
    case = CASES[name]
    problem, values, named = somewhere(name)
    augmented = problem.latent.augmented(values * 1.05)
    size, q = len(values), problem.own.shape[1]
    tape = trace(lambda point, xp: augmented.outputs(point[:size], point[size:], xp), size + augmented.size)
    extra = np.random.default_rng(1).normal(size=augmented.size)

    def effects(at):
        return augmented.recorded(values[None, None], at[None, None].copy())[0, 0]

    b, root = effects(extra).reshape(-1, q), case.root(named)
    expected = sum(case.log_density(rows, named, own[None])[0] for rows, own in zip(case.subjects(), b, strict=True))
    expected += stats.multivariate_normal(cov=root @ root.T).logpdf(b).sum() + len(extra) * np.log(2 * np.pi) / 2
    expected += np.linalg.slogdet(differentiate(effects, extra, np.ones(len(extra))))[1]
    assert augmented.evaluator(tape)(np.r_[values, extra])[0] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("name", ["decay", "dynamic"])
def test_the_built_model_is_conditional_on_the_effects(name):
    case = CASES[name]
    _, _, named = somewhere(name)
    built = case.model().build()
    z = np.random.default_rng(2).normal(size=(14, len(case.root(named))))
    from pymc.model.transform.conditioning import remove_value_transforms

    plain = remove_value_transforms(built)
    point = {rv.name: named.get(rv.name, z) for rv in plain.free_RVs}
    point = {key: value.reshape(()) if plain[key].ndim == 0 else value for key, value in point.items()}
    point |= {key: point[key].reshape(2, 1) for key in ("lambda", "gamma") if key in point}
    options = {"inputs": plain.value_vars, "on_unused_input": "ignore", "mode": "FAST_COMPILE"}
    found = plain.compile_fn(plain.logp([plain["y"]], sum=False)[0], **options)
    b = z @ case.root(named).T
    expected = [case.log_density(rows, named, own[None])[0] for rows, own in zip(case.subjects(), b, strict=True)]
    assert_allclose(found(point), expected, rtol=1e-9)


@pytest.mark.parametrize("name", [name for name in REFERENCES if name != "mood-dynamic"])
def test_reference_fit(name):
    case = REFERENCES[name]
    fit = case_model(case, load(case["data"])).optimize("ml")
    assert fit.converged and fit.integration_error < 0.05
    assert fit.log_likelihood == pytest.approx(case["log_likelihood"], abs=0.01)
    beta = fit.parameters["beta"]
    assert_allclose(beta, [case["estimates"][term] for term in beta.index], rtol=1e-3, atol=1e-3)
    components = fit.variance_components().query("group == @case['subject']")
    assert_allclose(components.query("quantity == 'sd'")["estimate"], case["effect_sd"], rtol=2e-3)
    correlations = [each for each in case["effect_correlation"] if each]
    assert_allclose(components.query("quantity == 'correlation'")["estimate"], correlations, atol=2e-3)


@pytest.mark.parametrize("name", ["theophylline", "ovary-cycle"])
def test_the_sampler_does_not_diverge_at_its_defaults(name):
    case = REFERENCES[name]
    posterior = case_model(case, load(case["data"])).sample(chains=2, seed=1, engine="numpy", progress=False)
    assert posterior.diagnostics()["divergences"] == 0
    beta = posterior.summary().iloc[: len(case["options"]["start"])]
    assert (np.abs(beta["mean"] - list(case["estimates"].values())[: len(beta)]) < 0.3 * beta["sd"]).all()


def test_an_effect_that_is_linear_gives_the_linear_mixed_model():
    data = bc.datasets.load("dental")
    curve = {"nonlinear": {"a": "1 + (1 | p | subject)", "b": "1 + (1 | p | subject)"}, "start": {"a": 17, "b": 1}}
    own = bc.Model("distance ~ a + b * age", data, "subject", "age", **curve).optimize("ml")
    plain = bc.Model("distance ~ age + (1 + age | subject)", data, "subject", "age")
    plain = plain.optimize("ml", information="observed")
    assert own.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-7)
    assert_allclose(own.summary().iloc[:, :2], plain.summary().iloc[:, :2], rtol=2e-3)
    for total in (False, True):
        expected = plain.random_effects(total=total)["estimate"]
        assert_allclose(own.random_effects(total=total)["estimate"], expected, atol=1e-4)


def test_a_label_joins_terms_of_the_mean_formula():
    data = bc.datasets.load("dental")
    fits = [
        bc.Model(f"distance ~ age + {terms}", data, "subject", "age").optimize("reml").log_likelihood
        for terms in ("(1 | p | subject) + (0 + age | p | subject)", "(1 + age | subject)")
    ]
    assert fits[0] == pytest.approx(fits[1], abs=1e-8)


def test_the_fit_does_not_depend_on_units_or_labels():
    case = CASES["decay"]
    data = visits()
    other = data.assign(y=1000 * data["y"], id=[f"s{99 - each}" for each in data["id"]]).iloc[::-1]
    scaled = bc.Model(case.formula, other, "id", "t", case.structure, **case.options | {"start": {"a": 4e3, "k": -1}})
    first, second = case.model().optimize("map"), scaled.optimize("map")
    assert second.log_likelihood + len(data) * np.log(1000) == pytest.approx(first.log_likelihood, abs=1e-5)


def same_variances():
    """Everyone's squares are alike, so their variances differ by less than chance."""
    random = np.random.default_rng(0)
    signs = random.choice([-1.0, 1.0], 120) * random.uniform(0.5, 1.5, 120)
    return pd.DataFrame({"id": np.repeat(np.arange(20), 6), "t": np.tile(np.arange(6), 20), "y": signs})


def test_an_sd_of_zero_is_a_boundary():
    plain = bc.Model("y ~ 1", same_variances(), "id", "t", bc.Independent()).optimize("ml")
    with pytest.warns(bc.BayescovWarning, match=r"boundary: sd_id\[variance\] at 0"):
        fit = plain.model.replace(covariance=bc.Independent(variance="1 + (1 | id)")).optimize("ml")
    assert fit.converged and fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-6)
    assert np.isfinite(fit.predict(kind="measurement")["upper"]).all()
    assert_allclose(fit.random_effects()["estimate"], 0, atol=1e-4)


def test_standard_errors_settle_too_or_are_reported(monkeypatch):
    """This likelihood settles at 61 points, whose curvature gives the correlation an error that is 30% too small."""
    model = bc.Model(
        "np.log(weight) ~ birth + gain * (1 - np.exp(-np.exp(lrate) * day))",
        bc.datasets.load("chicks"),
        "chick",
        "day",
        nonlinear={"birth": "1", "gain": "diet + (1 | p | chick)", "lrate": "1 + (1 | p | chick)"},
        start={"birth": 3.7, "gain": 2.5, "lrate": -3},
    )
    fit = model.optimize("ml")
    finest = fit.uncertainty.rule.to_confirm_curvature()[-1]
    # Along a column of the root, the log likelihood must fall as a standard normal's does.
    steps = 0.1 * np.eye(fit.uncertainty.root.shape[1])
    moved = fit.uncertainty.values_at(np.r_[0 * steps[:1], steps, -steps])
    top, *others = (finest.joint(values, differentiate=False)[0] for values in moved)
    curvatures = (2 * top - np.reshape(others, (2, -1)).sum(axis=0)) / 0.1**2
    assert_allclose(curvatures, 1, atol=0.05)
    monkeypatch.setattr(rules, "MOST_POINTS", 101)
    with pytest.warns(bc.BayescovWarning, match="standard errors did not settle"):
        model.optimize("ml")


def test_an_integral_that_does_not_settle_is_reported(monkeypatch):
    monkeypatch.setattr(rules, "POINTS_AN_AXIS", (1, 3))
    with pytest.warns(bc.BayescovWarning, match=r"did not settle.*sample\(\)"):
        fit = bc.Model("y ~ t", visits(), "id", "t", bc.Independent(variance="1 + (1 | id)"), priors={"sd_id": 1.5})
        fit.optimize("ml")


def test_many_effects_are_left_to_the_sampler():
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.normal(size=(240, 5)), columns=[*"abcd", "y"])
    data = data.assign(id=np.repeat(np.arange(12), 20), t=np.tile(np.arange(20), 12))
    model = bc.Model("y ~ 1", data, "id", "t", bc.Independent(variance="1 + (1 + a + b + c + d || id)"))
    for method in ("ml", "map"):
        with pytest.raises(bc.SizeError, match=r"at most 4 .* has 5: .*sample\(\)"):
            model.optimize(method)
    with bc.errors.held_warnings():
        posterior = model.sample(50, chains=1, tune=100, seed=1, engine="numpy", progress=False)
    assert posterior.diagnostics()["divergences"] == 0 and len(posterior.random_effects()) == 60


@pytest.mark.parametrize(
    ("formula", "structure", "rows", "message"),
    [
        ("y ~ t", bc.Independent(variance="1 + (1 | arm)"), None, "for 'arm', which is not the subject"),
        ("y ~ t", bc.Independent(variance="1 + (1 | id)"), 1, "own variance .* no id has two measurements to spare"),
        ("y ~ (1 | id)", bc.Independent(variance="1 + (1 | id)"), 2, "no id has two measurements to spare"),
        ("y ~ t", bc.Independent(variance="1 + (1 + arm | id)"), None, "do not vary apart within any id"),
        ("y ~ t", bc.Independent(variance="C(id) + (1 | id)"), None, "already gives each id a fixed variance"),
        ("y ~ t", bc.Independent(variance="1 + (1 | id)", by="id"), None, "already gives each id a fixed variance"),
        ("y ~ t", bc.Independent(variance="(1 | id) + (1 | id)"), None, "only what the terms before it do"),
        ("y ~ t", bc.ModifiedCholesky("1", "1 + (1 | id)", order=0), None, "has nothing to act on"),
        ("y ~ t", bc.ModifiedCholesky("1", "1 + (1 | id)", order=1), 2, "two pairs of measurements"),
        ("y ~ (1 | id)", bc.CompoundSymmetry(variance="1 + (1 | id)"), None, "cannot be identified beside Compound"),
        ("y ~ (1 | p || id)", bc.Independent(), None, "A label between two bars"),
        ("y ~ t", bc.Independent(variance="1 + (1 + y | id)"), None, "uses the response"),
    ],
)
def test_refusals(formula, structure, rows, message):
    data = visits() if rows is None else visits().groupby("id").head(rows)
    with pytest.raises(bc.BayescovError, match=message):
        bc.Model(formula, data, "id", "t", structure)
