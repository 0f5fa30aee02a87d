"""The multivariate t, against SciPy's density."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import bayescov as bc
from bayescov.likelihood.information import Information
from tests.mixed import sites
from tests.mixed.test_references import CASES, fit_case

pytestmark = pytest.mark.filterwarnings("ignore:On the boundary")


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case["kind"] == "family"])
def test_reference_fit(name):
    case = CASES[name]
    fit = fit_case(case)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(case["log_likelihood"], abs=1e-7)
    if "nu" in case:
        assert fit.parameters["nu"].item() == pytest.approx(case["nu"], rel=1e-4)


def heavy(seed, nu=4):
    data = sites.study(seed)
    return data.assign(y=data["y"] / np.sqrt(np.random.default_rng(seed).chisquare(nu, 30) / nu)[data["id"]])


@pytest.fixture(scope="module")
def fit():
    return bc.Model("y ~ arm + t + (1 | id)", heavy(2), "id", "t", bc.Autoregressive(), family="t").optimize("ml")


def law(values, rows):
    """One subject's distribution. The values are β, σ, ρ, the intercepts' SD and ν."""
    (sigma, rho, sd, nu), t = values[3:], rows["t"].to_numpy()
    return stats.multivariate_t(
        sites.mean_matrix(rows) @ values[:3], sd**2 + sigma**2 * rho ** np.abs(t[:, None] - t), nu
    )


def log_likelihood(values, data):
    return sum(law(values, rows).logpdf(rows["y"]) for _, rows in data.dropna().groupby("id"))


@pytest.mark.parametrize("nu", [2.5, 30, 3e5])
def test_the_likelihood_and_its_gradient(fit, nu):
    values = np.array([0.3, -0.2, 0.1, 1.4, 0.4, 1.1, nu])
    value, gradient = fit.problem.likelihood.joint(values)
    assert value == pytest.approx(log_likelihood(values, fit.model.data), abs=1e-6)
    for step in 1e-3 * np.diag(values):
        change = log_likelihood(values + step, fit.model.data) - log_likelihood(values - step, fit.model.data)
        assert gradient @ step == pytest.approx(change / 2, rel=1e-3, abs=3e-8)


def test_the_expected_information_is_the_variance_of_the_score(fit):
    problem, values, random = fit.problem, fit.values[0], np.random.default_rng(1)
    scores = np.array(
        [
            problem.variant(response=problem.draw_response(values, random)).likelihood.joint(values)[1]
            for _ in range(1500)
        ]
    )
    expected = Information(problem.likelihood, fit.uncertainty.u, False).expected
    found = np.cov(problem.bound.coordinates.chain(fit.uncertainty.u, scores[:, 3:]).T)
    assert np.abs((found - expected) / np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))).max() < 0.12
    np.testing.assert_allclose(
        np.diag(np.linalg.inv(np.cov(scores[:, :3].T))), fit.standard_errors["beta"] ** 2, rtol=0.12
    )


def test_the_observed_information_is_the_hessian(fit):
    values, joint = fit.values[0], fit.problem.likelihood.joint
    hessian = np.array(
        [(joint(values + step)[1] - joint(values - step)[1]) / 2e-5 for step in 1e-5 * np.eye(len(values))]
    )
    found = fit.model.optimize("ml", information="observed").summary()["standard_error"]
    np.testing.assert_allclose(found, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=1e-3)


@pytest.fixture(scope="module")
def point_mass(fit):
    chains = fit.model.laplace(100, seed=1).chains
    return bc.Posterior(fit.model, type(chains)(np.tile(fit.values, (1, 4000, 1)), chains.statistics, chains.settings))


@pytest.mark.filterwarnings("ignore::bayescov.BayescovWarning")
def test_conditionals_are_ratios_of_densities(fit, point_mass):
    data, values = fit.model.data, fit.values[0]
    own = next(rows for _, rows in data.sort_values("t").groupby("id") if rows["y"].isna().sum() == 1)
    seen, missed = own.dropna(), own[own["y"].isna()]

    def probability(below):
        total = law(values, seen).pdf(seen["y"])
        return integrate.quad(lambda y: law(values, own).pdf(own["y"].fillna(y)) / total, -np.inf, below)[0]

    found = point_mass.predict(missed, given="data").iloc[0]
    assert [probability(found["lower"]), probability(found["upper"])] == pytest.approx([0.025, 0.975], abs=1e-6)
    drawn = point_mass.predict(missed, given="data", draws=True).to_numpy()
    assert np.mean((drawn > found["lower"]) & (drawn < found["upper"])) == pytest.approx(0.95, abs=0.012)
    plugged = fit.predict(missed, given="data").iloc[0]
    assert plugged["estimate"] == pytest.approx(found["estimate"])
    assert 0.975 < probability(plugged["upper"]) < 0.995

    subject = own["id"].iloc[0]
    whole, rest = law(values, seen).logpdf(seen["y"]), law(values, seen[1:]).logpdf(seen["y"][1:])
    assert point_mass.loo().elpd_i[subject] == pytest.approx(whole)
    assert point_mass.loo("observation").elpd_i[subject].iloc[0] == pytest.approx(whole - rest)
    first = law(values, seen[:1])
    score = special.ndtri(stats.t.cdf(seen["y"].iloc[0], values[-1], first.loc, np.sqrt(first.shape.item())))
    assert fit.residuals()["standardised_innovation"][seen.index[0]] == pytest.approx(score.item())


def test_the_scale_matrix_is_not_the_covariance(fit):
    nu = fit.parameters["nu"].item()
    np.testing.assert_allclose(
        fit.scale_matrix(), law(fit.values[0], fit.model.data.query("id == 0").sort_values("t")).shape
    )
    np.testing.assert_allclose(fit.covariance(), fit.scale_matrix() * nu / (nu - 2))


def test_the_known_outliers_get_the_least_weight():
    model = bc.Model("distance ~ age * sex + (1 + age | subject)", bc.datasets.load("dental"), "subject", "age")
    robust = model.replace(family="t").optimize("ml")
    weights = robust.subject_weights()["weight"]
    assert set(weights.nsmallest(2).index) == {"M09", "M13"}
    assert weights.mean() == pytest.approx(1, abs=1e-6)  # a likelihood equation
    assert "boundary for 'nu'" in bc.likelihood_ratio_test(model.optimize("ml"), robust).attrs["notes"][-1]


def test_light_tails_end_on_the_boundary_with_the_normal_fit():
    data = sites.study(0).assign(y=lambda d: np.random.default_rng(0).uniform(size=len(d)))
    normal, fit = (
        bc.Model("y ~ t", data, "id", "t", bc.Autoregressive(), family=each).optimize("ml") for each in ("normal", "t")
    )
    assert fit.converged and fit.boundary == ["nu"]
    assert fit.log_likelihood == pytest.approx(normal.log_likelihood, abs=1e-6)


def test_what_the_t_cannot_do_is_refused(fit):
    with pytest.raises(bc.SpecificationError, match="REML is not defined"):
        fit.model.optimize("reml")
    with pytest.raises(bc.SpecificationError, match="both the t family and random effects of 'site'"):
        fit.model.replace(formula="y ~ t + (1 | site)")
