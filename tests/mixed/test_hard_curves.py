"""Curves at a dose of zero, in extreme units, and with subjects who have few samples."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayescov as bc
from bayescov.fitting.sample.density import PosteriorDensity
from bayescov.fitting.sample.noncentred import sampling_coordinates


def grid(subjects, times):
    return pd.DataFrame({"id": np.repeat(np.arange(subjects), len(times)), "t": np.tile(times, subjects)})


def doses():
    random, data = np.random.default_rng(4), grid(12, range(6))
    data["dose"] = np.array([0, 1, 3, 10, 30, 100.0])[data["t"]]
    curve = 2 + 10 * data["dose"] ** 1.4 / (8**1.4 + data["dose"] ** 1.4)
    return data.assign(y=curve + random.normal(size=12)[data["id"]] + random.normal(0, 0.7, 72))


HILL = "e0 + emax / (1 + (ed50 / dose) ** h)"
WEIBULL = "e0 + emax * (1 - np.exp(-np.sqrt((dose / ed50) ** h)))"


def dose_response(curve, data=None):
    start = {"e0": 2, "emax": 10, "ed50": 8, "h": 1}
    options = {"nonlinear": dict.fromkeys(start, "1"), "start": start}
    return bc.Model(f"y ~ {curve}", doses() if data is None else data, "id", "t", bc.CompoundSymmetry(), **options)


@pytest.mark.parametrize(
    "curve",
    [
        HILL,
        "e0 + emax * dose**h / (ed50**h + dose**h)",
        "e0 + emax / (1 + (dose / ed50) ** -h)",
        "e0 + emax / (1 + np.exp(h * (np.log(ed50) - np.log(dose))))",
        "e0 + emax - emax / (1 + 10 ** (h * np.log10(dose / ed50)))",
        "e0 + emax * (1 + np.tanh(h * np.log(dose / ed50) / 2)) / 2",
    ],
)
def test_a_hill_curve_takes_a_dose_of_zero_however_it_is_written(curve):
    fit = dose_response(curve).optimize("ml")
    assert fit.log_likelihood == pytest.approx(-93.9543, abs=1e-3)  # nlme::gnls with corCompSymm
    errors = fit.predict(pd.DataFrame({"dose": [0.0]}))["standard_error"]
    assert errors.item() == pytest.approx(fit.summary().loc["beta[e0]", "standard_error"])


@pytest.mark.parametrize("curve", [HILL, WEIBULL])
def test_the_sampler_and_pymc_have_slopes_at_a_dose_of_zero(curve):
    model = dose_response(curve)
    assert PosteriorDensity(sampling_coordinates(model.problem)).is_compiled
    graph = model.build()
    point = graph.initial_point()
    density = graph.compile_logp(mode="FAST_COMPILE")
    steps = 1e-6 * np.eye(4)
    slopes = [
        density(point | {"beta": point["beta"] + h}) - density(point | {"beta": point["beta"] - h}) for h in steps
    ]
    assert np.isfinite(density(point))
    gradient = graph.compile_dlogp([graph["beta"]], mode="FAST_COMPILE")(point)
    np.testing.assert_allclose(gradient, np.array(slopes) / 2e-6, atol=1e-5)


def test_a_curve_with_no_value_at_zero_names_the_rows():
    with pytest.raises(bc.SpecificationError, match="in 12 rows, such as one with dose = 0"):
        dose_response("e0 + emax * np.log(dose / ed50) + h * dose")


def decay(scale=1.0, shift=0.0, start=None):
    random, data = np.random.default_rng(0), grid(30, range(1, 5))
    data["arm"] = np.where(data["id"] % 2, "drug", "placebo")
    y = random.normal(size=120) + random.normal(size=30)[data["id"]] + 1 + 6 * np.exp(-0.6 * data["t"])
    options = {
        "nonlinear": {"a": "arm", "b": "1", "r": "1"},
        "start": {"a": scale + shift, "b": 6 * scale, "r": 0.6} | (start or {}),
    }
    data["y"] = y * scale + shift
    return bc.Model("y ~ a + b * np.exp(-r * t)", data, "id", "t", bc.CompoundSymmetry(), **options)


@pytest.mark.parametrize("method", ["ml", "reml", "map"])
@pytest.mark.parametrize(
    ("scale", "shift", "start"),
    [(1e10, 0, None), (1e12, 0, {"a": 0}), (1e-9, 0, None), (1e-14, 0, {"a": 0}), (1, 1e9, None), (1e3, -1e12, None)],
)
def test_a_curve_does_not_depend_on_the_response_s_units(method, scale, shift, start):
    fit = decay(scale, shift, start).optimize(method)
    assert fit.converged
    found, right = (each.summary().iloc[:4, :2].to_numpy() for each in (fit, decay().optimize(method)))
    found = (found - shift * np.outer([1, 0, 0, 0], [1, 0])) / np.array([[scale], [scale], [scale], [1]])
    # The default prior of a level is wider when the level is far from zero.
    np.testing.assert_allclose(found, right, rtol=0.2 if method == "map" and shift else 2e-4)


def sparse(priors):
    """Subject 0 has one sample, subject 1 has one at time 0, and subject 2 has two that rise."""
    random, data = np.random.default_rng(0), grid(8, [0, 1, 2, 3, 5, 8])
    a, k = random.normal([[2], [-1]], 0.2, (2, 8))[:, data["id"]]
    data["y"] = np.exp(a - np.exp(k) * data["t"]) + random.normal(0, 0.1, 48)
    data.loc[[16, 17], "y"] = -0.05, 0.1
    data = data.loc[[2, 6, *range(16, 48)]]
    options = {"nonlinear": dict.fromkeys("ak", "0 + C(id)"), "start": {"a": 2, "k": -1}, "priors": priors}
    return bc.Model("y ~ np.exp(a - np.exp(k) * t)", data, "id", "t", bc.Independent(), **options)


def pooled(mu):
    return bc.Prior("Normal", mu=bc.Prior("Normal", mu=mu, sigma=1), sigma=bc.Prior("HalfNormal", sigma=0.5))


def test_nested_priors_determine_a_subject_with_one_sample():
    model = sparse({"beta[a:C(id)]": pooled(2), "beta[k:C(id)]": pooled(-1)})
    fit = model.optimize("map")
    beta = fit.parameters["beta"]
    assert fit.converged
    assert beta["k:C(id)[1]"] == pytest.approx(beta.filter(like="k:").mean(), abs=0.03)
    assert np.isfinite(fit.predict(given="data")["upper"]).all()
    assert np.isfinite(fit.marginal_means("id")["standard_error"]).all()
    assert np.isfinite(fit.anova()["statistic"]).all()
    assert fit.impute(1, seed=1)[0]["y"].notna().all()


@pytest.mark.filterwarnings("ignore::bayescov.ConvergenceWarning")
def test_the_posterior_of_a_sparse_subject_is_that_of_its_prior_and_its_sample():
    priors = {f"beta[{name}:C(id)]": bc.Prior("Normal", mu=mu, sigma=0.2) for name, mu in (("a", 2), ("k", -1))}
    model = sparse(priors | {"sigma": 0.3})
    table = model.sample(1000, tune=300, chains=1, seed=1, progress=False).summary()
    a, k = np.meshgrid(np.linspace(1, 3, 300), np.linspace(-2, 0, 300))
    density = stats.norm.logpdf(model.data["y"].iloc[0], np.exp(a - 2 * np.exp(k)), 0.3)
    weights = special.softmax(density + stats.norm.logpdf(a, 2, 0.2) + stats.norm.logpdf(k, -1, 0.2))
    mean = np.sum(weights * k)
    expected = [[mean, np.sqrt(np.sum(weights * (k - mean) ** 2))], [-1, 0.2]]
    np.testing.assert_allclose(
        table.loc[["beta[k:C(id)[0]]", "beta[k:C(id)[1]]"], ["mean", "sd"]], expected, atol=0.025
    )


def test_without_priors_a_sparse_subject_is_named():
    with pytest.raises(bc.IdentificationError, match=r"cannot determine 'k:C\(id\)\[0\]'"):
        sparse(None)
    model = sparse({"beta": bc.Prior("Normal", sigma=3)})
    assert model.optimize("map").converged
    with pytest.raises(bc.IdentificationError, match="cannot determine"):
        model.optimize("ml")
