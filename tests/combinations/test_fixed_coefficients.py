"""A fixed coefficient in a curve, and in one of several responses, against densities written out in full."""

import numpy as np
import pymc as pm
import pytest
from scipy import linalg, optimize, stats

import bayescov as bc
from tests.combinations import trial

pytestmark = pytest.mark.filterwarnings("ignore::bayescov.ConvergenceWarning")
DATA = trial.simulate(24, seed=5).dropna().sort_values(["id", "t"])
T = DATA["t"].to_numpy()
X = DATA["x"].to_numpy()
TREATED = 1.0 * (DATA["arm"] == "b").to_numpy()
SAME = DATA["id"].to_numpy()[:, None] == DATA["id"].to_numpy()
LAGS = np.abs(T[:, None] - T)


class Curve:
    """b's effect of the arm is fixed at 3, and all of a at 4."""

    names = ("beta[b]", "beta[k]", "sigma", "rho")
    response = DATA["decay"].to_numpy()
    p = 2

    def model(self):
        curve = {"nonlinear": {"a": "1", "b": "arm", "k": "1"}, "start": {"a": 1, "b": 10, "k": 0.5}}
        return trial.model("decay ~ a + b * np.exp(-k * t)", data=DATA, priors={"beta[a]": 4, "b:arm": 3}, **curve)

    def mean(self, beta):
        return 4 + (beta[0] + 3 * TREATED) * np.exp(-beta[1] * T)

    def covariance(self, theta):
        return SAME * theta[0] ** 2 * theta[1] ** LAGS


class Responses:
    """z's slope in x is fixed at 1.2, and y's is free."""

    names = (
        *("beta[y:Intercept]", "beta[y:x]", "beta[z:Intercept]"),
        *("sigma[y]", "sigma[z]", "rho", "response_correlation[y, z]"),
    )
    response = np.r_[DATA["y"], DATA["z"]]
    p = 3

    def model(self):
        return trial.model("y + z ~ x", data=DATA, priors={"z:x": 1.2})

    def mean(self, beta):
        return np.r_[beta[0] + beta[1] * X, beta[2] + 1.2 * X]

    def covariance(self, theta):
        between = np.outer(theta[:2], theta[:2]) * np.array([[1, theta[3]], [theta[3], 1]])
        return np.kron(between, SAME * theta[2] ** LAGS)


@pytest.fixture(scope="module", params=[Curve, Responses])
def case(request):
    return request.param(), request.param().model()


def density(oracle, values):
    root = np.linalg.cholesky(oracle.covariance(values[oracle.p :]))
    errors = linalg.solve_triangular(root, oracle.response - oracle.mean(values[: oracle.p]), lower=True)
    return stats.norm.logpdf(errors).sum() - np.log(root.diagonal()).sum()


def estimates(oracle, fit):
    return fit.summary().loc[list(oracle.names), "estimate"].to_numpy()


def test_ml_is_the_maximum_of_the_density(case):
    oracle, model = case
    fit = model.optimize("ml")
    found = estimates(oracle, fit)
    assert fit.n_parameters == len(found)
    assert fit.log_likelihood == pytest.approx(density(oracle, found))
    np.testing.assert_allclose(optimize.approx_fprime(found, lambda at: density(oracle, at)), 0, atol=2e-3)


def test_reml_integrates_out_the_free_coefficients_only(case):
    oracle, model = case
    fit = model.optimize("reml")
    beta, theta = np.split(estimates(oracle, fit), [oracle.p])
    slopes = optimize.approx_fprime(beta, oracle.mean)

    def restricted(theta):
        precision = np.linalg.inv(oracle.covariance(theta))
        information = slopes.T @ precision @ slopes
        return density(oracle, np.r_[beta, theta]) - np.linalg.slogdet(information / (2 * np.pi))[1] / 2

    assert fit.log_likelihood == pytest.approx(restricted(theta), abs=1e-4)
    np.testing.assert_allclose(optimize.approx_fprime(theta, restricted), 0, atol=2e-3)


def test_the_map_under_flat_priors_is_ml(case):
    oracle, model = case
    flat = dict.fromkeys({name.partition("[")[0] for name in oracle.names}, "flat")
    fit = model.replace(priors={**flat, **model.priors}).optimize("map")
    np.testing.assert_allclose(estimates(oracle, fit), estimates(oracle, model.optimize("ml")), rtol=1e-4)


@pytest.mark.parametrize("way", ["laplace", "sample"])
def test_draws_are_the_posterior_s_and_hold_the_value(case, way):
    oracle, model = case
    flat = model.replace(priors={"beta": "flat", **model.priors})
    if way == "laplace":
        posterior = flat.laplace(800, seed=1)
    else:
        posterior = flat.sample(400, chains=2, tune=150, seed=1, engine="numpy", progress=False)
    beta, theta = np.split(posterior.values[::2], [oracle.p], axis=1)
    scores = np.array(
        [
            optimize.approx_fprime(b, oracle.mean).T
            @ linalg.solve(oracle.covariance(t), oracle.response - oracle.mean(b), assume_a="pos")
            for b, t in zip(beta, theta, strict=True)
        ]
    )
    # By parts, under a flat prior the score has mean zero and covariance −1 with β. The errors are about 0.07 and 0.1.
    np.testing.assert_allclose(scores.mean(axis=0) / scores.std(axis=0), 0, atol=0.25)
    np.testing.assert_allclose(np.mean(scores * (beta - beta.mean(axis=0)), axis=0), -1, atol=0.35)
    held = posterior.summary().filter(like="beta_fixed", axis=0).iloc[:, 0]
    np.testing.assert_allclose(held, list(model.priors.values()))


def test_the_pymc_model_has_the_density(case):
    oracle, model = case
    fit, built = model.optimize("ml"), model.build()
    given = {each: fit.parameters[each.name].to_numpy().reshape(each.type.shape) for each in built.free_RVs}
    found = pm.do(built, given).observedlogp.eval(mode="FAST_COMPILE")
    assert found == pytest.approx(density(oracle, estimates(oracle, fit)))


def test_effects_include_the_fixed_part():
    fit = Curve().model().optimize("ml")
    rate = fit.parameters["beta"]["k"]
    found = fit.differences("arm", at={"t": 2}).iloc[0]
    error = 6 * np.exp(-2 * rate) * fit.standard_errors["beta"]["k"]
    assert (found["estimate"], found["standard_error"]) == pytest.approx((3 * np.exp(-2 * rate), error))
    fit = Responses().model().optimize("ml")
    means = fit.marginal_means("x", at={"x": [0, 1]}).set_index(["response", "x"])["estimate"]
    assert means["z", 1] - means["z", 0] == pytest.approx(1.2)
    assert means["y", 1] - means["y", 0] == pytest.approx(fit.parameters["beta"]["y:x"])


def test_a_curve_may_be_known_entirely():
    model = Curve().model()
    fit = model.replace(priors={"beta": [4, 12, 3, 0.6]}).optimize("ml")
    theta = fit.summary().loc[["sigma", "rho"], "estimate"]
    assert fit.log_likelihood == pytest.approx(density(Curve(), np.r_[12, 0.6, theta]))
    np.testing.assert_allclose(fit.predict()["estimate"], Curve().mean([12, 0.6]))


def test_a_curve_that_is_linear_has_the_linear_mean_s_anova():
    curve = trial.ml("y ~ a + b * t", nonlinear={"a": "arm", "b": "arm"}, start={"a": 1, "b": 1}).anova()
    np.testing.assert_allclose(curve, trial.ml("y ~ arm * t").anova().loc[["arm", "arm:t"]], rtol=1e-4)


@pytest.mark.parametrize("kind", [2, 3])
@pytest.mark.parametrize(
    ("formula", "priors", "by_hand"),
    [
        ("y ~ arm * t + C(site) + x", {"t": 0.5}, "y ~ arm + C(site) + x + I(t * (arm == 'b')) + offset(t / 2)"),
        ("y ~ C(t) + arm * x", {"C(t)[T.2]": 1}, "y ~ later + arm * x + offset(1.0 * (t == 2))"),
        ("y ~ arm + x", {"Intercept": 3}, "y ~ 0 + I(1.0 * (arm == 'b')) + x + offset(3 + 0 * x)"),
    ],
)
def test_anova_tests_what_is_free_of_an_incomplete_term(formula, priors, by_hand, kind):
    data = trial.DATA.assign(later=trial.DATA["t"].clip(lower=2).astype(str))
    found = trial.ml(formula, data=data, priors=priors).anova(kind).sort_values("statistic")
    np.testing.assert_allclose(found, trial.ml(by_hand, data=data).anova(kind).sort_values("statistic"), rtol=1e-4)


def test_a_fixed_coefficient_takes_no_test():
    with pytest.raises(bc.SpecificationError, match="priors fixes 'z:x'"):
        Responses().model().optimize("ml").wald_test("z:x")


@pytest.mark.parametrize(
    ("formula", "priors"),
    [
        ("y ~ arm * t + offset(2 * (arm == 'b'))", None),
        ("y ~ arm * t", {"arm:t": 0.5}),
        ("y + z ~ arm * t + offset(t * (arm == 'b'))", None),
        ("y + z ~ arm * t", {"z:arm[T.b]:t": 0.5}),
    ],
)
def test_equal_at_baseline_counts_the_known_part_of_the_mean(formula, priors):
    table = trial.ml(formula, priors=priors, equal_at_baseline="arm").differences("arm", by="t")
    np.testing.assert_allclose(table.loc[table["t"] == 1, "estimate"], 0, atol=1e-9)
    assert table.loc[table["t"] == 4, "estimate"].abs().min() > 1e-3


@pytest.mark.parametrize(
    ("formula", "priors"), [("y ~ t + offset(1.0 * (arm == 'b'))", None), ("y ~ arm * C(t)", {"arm": 1})]
)
def test_a_known_difference_at_baseline_is_refused(formula, priors):
    with pytest.raises(bc.SpecificationError, match="no free term can undo"):
        trial.model(formula, priors=priors, equal_at_baseline="arm")
