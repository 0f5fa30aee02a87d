"""Draws of effects and of Σ, contrasts of covariance parameters, and the options of a posterior's tables."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayescov as bc
from bayescov.results.fit import summarise
from tests.shared import load

pytestmark = pytest.mark.filterwarnings("ignore::bayescov.errors.ConvergenceWarning")

DENTAL = load("dental")
SAMPLE = ("chain", "draw")
GAP = {"gamma[Male, lag]": 1, "gamma[Female, lag]": -1}


def dental(covariance, formula="distance ~ age * sex", data=DENTAL, **options):
    return bc.Model(formula, data, "subject", "age", covariance, **options)


@pytest.fixture(scope="module")
def model():
    return dental(bc.ModifiedCholesky("time", "lag", by="sex"))


@pytest.fixture(scope="module")
def posterior(model):
    return model.sample(100, chains=2, tune=100, seed=1, engine="numpy", progress=False)


@pytest.fixture(scope="module")
def estimate(model):
    return model.optimize("reml")


def parameter(posterior, title):
    """(chains, draws)."""
    return posterior.chains.values[..., list(posterior.space.blocks.titles).index(title)]


def test_each_draw_is_that_of_its_own_coefficients(posterior):
    level, slope = parameter(posterior, "beta[sex[T.Male]]"), parameter(posterior, "beta[age:sex[T.Male]]")
    draws = posterior.differences("sex", by="age", draws=True)
    assert draws.dims == (*SAMPLE, "age", "contrast")
    np.testing.assert_allclose(draws.sel(age=12, contrast="Male - Female"), level + 12 * slope)
    means = posterior.marginal_means("sex", by="age", draws=True)
    np.testing.assert_allclose(means.sel(sex="Male") - means.sel(sex="Female"), draws.squeeze("contrast"))
    assert len(az.summary(means.to_dataset())) == 8


@pytest.mark.parametrize(
    ("method", "arguments", "options"),
    [
        ("marginal_means", (), {}),
        ("marginal_means", (["sex", "age"],), {}),
        ("marginal_means", ("sex", "age"), {"change_from": 10}),
        ("differences", ("age", "sex"), {"pairs": True}),
        ("contrast", ([{"age": 2}, GAP, "lambda"],), {}),
        ("contrast", ({"Male": 1, "Female": -1},), {"over": "sex"}),
    ],
)
def test_draws_follow_the_rows_of_the_table(posterior, method, arguments, options):
    table = getattr(posterior, method)(*arguments, **options)
    draws = getattr(posterior, method)(*arguments, **options, draws=True)
    np.testing.assert_allclose(draws.mean(SAMPLE).to_numpy().ravel(), table["estimate"])
    np.testing.assert_allclose(draws.quantile(0.975, SAMPLE).to_numpy().ravel(), table["upper"])


def test_a_cell_that_is_not_estimable_has_no_draws():
    with pytest.warns(bc.BayescovWarning):
        model = dental(bc.Independent(), "distance ~ C(age) * sex", DENTAL.query("age < 14 or sex == 'Male'"))
    draws = model.laplace(100, seed=1).marginal_means("sex", by="age", draws=True)
    assert draws.sel(age=14, sex="Female").isnull().all()
    assert draws.isnull().any(SAMPLE).sum() == 1


def test_draws_of_sigma_follow_the_regressions(posterior):
    sigma = posterior.covariance(group="Male", draws=True)
    assert sigma.dims == (*SAMPLE, "age", "age_2")
    phi = parameter(posterior, "gamma[Male, Intercept]") + 2 * parameter(posterior, "gamma[Male, lag]")
    np.testing.assert_allclose(sigma.sel(age=10, age_2=8) / sigma.sel(age=8, age_2=8), phi)
    correlation = posterior.correlation(group="Male", draws=True)
    np.testing.assert_allclose(correlation.mean(SAMPLE), posterior.correlation(group="Male"))
    first, second = (sigma.sel(age=age, age_2=age).to_numpy() for age in (8, 10))
    np.testing.assert_allclose(correlation.sel(age=8, age_2=10), phi * np.sqrt(first / second))


def test_a_posterior_contrast_of_gamma(posterior):
    expected = parameter(posterior, "gamma[Male, lag]") - parameter(posterior, "gamma[Female, lag]")
    np.testing.assert_allclose(posterior.contrast(GAP, draws=True)[..., 0], expected)
    row = posterior.contrast(GAP, threshold=0.01).iloc[0]
    assert (row["probability"], row["probability_below"]) == ((expected > 0.01).mean(), (expected < 0.01).mean())


def test_an_estimate_s_contrast_of_gamma(estimate):
    # The sexes share no parameter, so the two estimates are independent.
    summary = estimate.summary().loc[list(GAP)]
    difference, error = summary["estimate"] @ np.array([1, -1]), np.hypot(*summary["standard_error"])
    row = estimate.contrast(GAP, threshold=0).iloc[0]
    np.testing.assert_allclose([row["estimate"], row["standard_error"]], [difference, error], rtol=1e-6)
    assert row["probability_below"] == pytest.approx(stats.norm.cdf(-difference / error), rel=1e-5)
    assert row["p_value"] == pytest.approx(estimate.covariance_test(GAP)["p_value"].item())


def test_independent_covariance_contrasts_are_adjusted_as_sidak_s(estimate):
    plain, adjusted = (estimate.contrast(list(GAP), adjust=adjust)["p_value"] for adjust in (None, "mvt"))
    np.testing.assert_allclose(adjusted, 1 - (1 - plain) ** 2, atol=2e-3)


def test_a_name_of_both_parts_is_the_mean_s():
    fit = dental(bc.Autoregressive(), "distance ~ rho", DENTAL.assign(rho=DENTAL["age"])).optimize("ml")
    assert fit.contrast("rho")["estimate"].item() == fit.parameters["beta"]["rho"]


def test_a_contrast_on_a_boundary_has_no_standard_error():
    with pytest.warns(bc.BayescovWarning, match="boundary"):
        fit = dental(bc.Autoregressive(), priors={"rho": bc.Prior("Uniform", lower=0, upper=0.1)}).optimize("map")
    assert fit.contrast(["rho", "sigma"])["standard_error"].isna().tolist() == [True, False]


@pytest.mark.parametrize("level", [0.5, 0.95])
def test_highest_density_intervals_are_arviz_s(level):
    draws = np.random.default_rng(1).gamma([1, 3, 30], size=(501, 3))
    expected = [az.hdi(column, level) for column in draws.T]
    np.testing.assert_allclose(np.transpose(summarise(draws, level, "hdi")[2:]), expected)
    draws[7, 1] = np.nan
    assert np.isnan(summarise(draws, level, "hdi").lower).tolist() == [False, True, False]


def test_a_table_gives_the_interval_that_it_names(posterior):
    table = posterior.differences("sex", interval="hdi", level=0.9)
    draws = posterior.differences("sex", draws=True).to_numpy().ravel()
    np.testing.assert_allclose(table[["lower", "upper"]].iloc[0], az.hdi(draws, 0.9))
    assert "90% highest-density" in repr(table)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.marginal_means("sex", draws=True), "needs a Posterior"),
        (lambda fit: fit.differences("sex", draws=True), "needs a Posterior"),
        (lambda fit: fit.contrast("age", draws=True), "needs a Posterior"),
        (lambda fit: fit.covariance(group="Male", draws=True), "needs a Posterior"),
        (lambda fit: fit.correlation(group="Male", draws=True), "needs a Posterior"),
        (lambda fit: fit.differences("sex", interval="hdi"), "posterior's draws"),
        (lambda fit: fit.contrast({"age": 1, **GAP}), "two calls"),
        (lambda fit: fit.contrast(GAP, inference="kenward-roger"), "for the mean"),
        (lambda fit: fit.contrast("gamma[Mael, lag]"), r"gamma\[Male, lag\]"),
    ],
)
def test_what_an_estimate_refuses(estimate, call, message):
    with pytest.raises(bc.SpecificationError, match=message):
        call(estimate)


@pytest.mark.parametrize(
    "options",
    [{"threshold": 0}, {"level": 0.9}, {"interval": "hdi"}, {"adjust": "holm"}, {"inference": "cr2"}, {"draws": 9}],
)
def test_draws_ignore_no_option(posterior, options):
    with pytest.raises(bc.SpecificationError, match=next(iter(options))):
        posterior.differences("sex", **{"draws": True, **options})


@pytest.mark.parametrize(
    ("method", "priors", "explained"), [("map", None, True), ("map", "flat", False), ("ml", None, False)]
)
def test_the_map_says_what_its_p_values_mean(method, priors, explained):
    fit = dental(bc.Autoregressive(), priors=priors).optimize(method)
    tables = [
        fit.summary(),
        fit.differences("sex"),
        fit.anova(),
        fit.covariance_test("rho"),
        fit.covariance_intervals(),
    ]
    assert all(("priors count as evidence" in " ".join(table.attrs["notes"])) == explained for table in tables)


def test_the_decomposition_shows_two_tables_and_still_unpacks():
    factors = dental(bc.Autoregressive()).optimize("ml").decomposition()
    unit, diagonal = factors
    assert isinstance(diagonal, pd.DataFrame)
    assert factors._repr_html_().count("<table") == 2
    lines = repr(factors).splitlines()
    assert lines[4].split() == ["10", f"{unit.iloc[1, 0]:.4f}", "1", "0", "0"]
    assert lines[5].split()[1] == "0"
    assert lines[-1].split() == ["14", f"{diagonal.iloc[-1, -1]:.3f}"]
