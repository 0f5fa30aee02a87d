"""Writing a coefficient as fixed, or its term as an offset, changes no result of any method."""

from functools import cache

import pandas as pd
import pytest

import bayescov as bc
from tests.combinations import trial

pytestmark = pytest.mark.filterwarnings("ignore::bayescov.BayescovWarning")
DATA = trial.simulate(24, seed=3).assign(one=1.0)
NEW = trial.simulate(3, seed=4).assign(one=1.0, id=lambda data: data["id"] + 100)
EVENTS = pd.DataFrame({"id": [1, 3], "t": [3.0, 2.0], "strategy": "JR"})


def pair(formula, priors, with_offsets, **options):
    return {"formula": formula, "priors": priors, **options}, {"formula": with_offsets, **options}


CURVE = {"formula": "decay ~ a + b * np.exp(-k * t)", "start": {"a": 4, "b": 10, "k": 0.5}}
CASES = {
    "covariates": pair(
        "y ~ arm * C(t) + age + x + np.log(base)",
        {"x": 0.8, "np.log(base)": -2},
        "y ~ arm * C(t) + age + offset(0.8 * x) + offset(-2 * np.log(np.abs(base)))",
    ),
    "time": pair("y ~ arm + t + age", {"t": 0.7}, "y ~ arm + age + offset(0.7 * t)", weights="w"),
    "arm": pair("y ~ arm + C(t)", {"arm": 1.5}, "y ~ C(t) + offset(1.5 * (arm == 'b'))"),
    "intercept": pair("y ~ t + x", {"Intercept": 3}, "y ~ 0 + t + x + offset(3 * one)"),
    "equal at baseline": pair(
        "y ~ arm * C(t) + base", {"base": 2}, "y ~ arm * C(t) + offset(2 * base)", equal_at_baseline="arm"
    ),
    "heavy tails": pair("y ~ arm + t + x", {"x": 2}, "y ~ arm + t + offset(2 * x)", family=bc.StudentT(5)),
    "effects": pair(
        "y ~ arm + t + x + (1 | id) + (1 | site)",
        {"x": 2},
        "y ~ arm + t + offset(2 * x) + (1 | id) + (1 | site)",
        covariance=bc.Independent(by="arm"),
    ),
    "responses": pair("y + z ~ arm + t + x", {"y:x": 2, "z:x": 2}, "y + z ~ arm + t + offset(2 * x)"),
    "curve's parameter": (
        {**CURVE, "nonlinear": {"a": "1", "b": "arm", "k": "base"}, "priors": {"k:base": 0.1}},
        {**CURVE, "nonlinear": {"a": "1", "b": "arm", "k": "1 + offset(0.1 * base)"}},
    ),
    "curve": (
        {**CURVE, "nonlinear": {"a": "x", "b": "arm", "k": "1"}, "priors": {"beta[k]": 0.6, "a:x": 2}},
        {
            "formula": "decay ~ a + offset(2 * x) + b * np.exp(-0.6 * t)",
            "nonlinear": {"a": "1", "b": "arm"},
            "start": {"a": 4, "b": 10},
        },
    ),
}


@cache
def models(case):
    return [trial.model(data=DATA, **arguments) for arguments in CASES[case]]


@cache
def estimates(case):
    return [model.optimize("ml") for model in models(case)]


@cache
def posteriors(case):
    """The same draws in both, which `posterior_from` takes for the second model's only if they have its density."""
    fixed, offset = models(case)
    drawn = fixed.laplace(100, seed=1, correct=False)
    drawn.compute_log_likelihood()
    idata = drawn.idata.copy()
    del idata.posterior["beta_fixed"]
    return [model.posterior_from(idata) for model in (fixed, offset)]


def free(table):
    return table[~table.index.str.startswith("beta_fixed")]


def freer(fit):
    covariance = bc.Autoregressive(heterogeneous=True, by=fit.model.covariance.by)
    return fit.model.replace(covariance=covariance).optimize("ml")


def reloaded(fit, folder):
    fit.save(folder / "fit.nc")
    return bc.load(folder / "fit.nc")


OF_ANY_FIT = {
    "summary": lambda fit: free(fit.summary()).iloc[:, :4],
    "means": lambda fit: fit.marginal_means("t", at={"t": [1, 4]}),
    "differences": lambda fit: fit.differences("arm", by="t"),
    "changes": lambda fit: fit.marginal_means("arm", by="t", change_from=1, weights="proportional"),
    "new rows": lambda fit: fit.predict(NEW),
    "given the data": lambda fit: fit.predict(given="data"),
    "given new visits": lambda fit: fit.predict(NEW, given=NEW[NEW["t"] < 3]),
    "impute": lambda fit: fit.impute(1, seed=1)[0],
    "simulate": lambda fit: fit.simulate(NEW, seed=1),
    "residuals": lambda fit: fit.residuals(),
    "regressogram": lambda fit: fit.check_regressogram(20, seed=1).summary(),
    "trial": lambda fit: fit.imputed_differences("arm", strategy="CIR", reference="a", count=3, seed=1),
}
OF_ESTIMATES = {
    "criteria": lambda fit: pd.DataFrame([[fit.log_likelihood, fit.aic, fit.bic]]),
    "anova": lambda fit: pd.concat([fit.anova(2), fit.anova(3)]),
    "sandwich": lambda fit: fit.beta_covariance(inference="cr2"),
    "jackknife": lambda fit: fit.imputed_differences("arm", strategy="JR", reference="a", events=EVENTS),
    "last mean": lambda fit: fit.imputed_differences("arm", strategy="LMCF", reference="a", covariates="base"),
    "tipping point": lambda fit: fit.tipping_point("arm", reference="a", delta=[0, 1]),
    "ratio test": lambda fit: bc.likelihood_ratio_test(fit, freer(fit)),
    "score test": lambda fit: bc.score_test(fit, freer(fit)),
}
OF_DRAWS = {
    "loo": lambda fit: fit.loo().summary(),
    "sensitivity": lambda fit: free(fit.prior_sensitivity()),
}
OF_MODELS = {
    "reml": lambda model: free(model.optimize("reml").summary(inference="kenward-roger")),
    "map": lambda model: free(model.optimize("map").summary()),
    "priors": lambda model: model.check_prior_response(20, seed=1),
    "search": lambda model: bc.search(model, [bc.Independent(), bc.Exponential()], progress=False),
    "degrees": lambda model: bc.search(model, mean=[0, 2], progress=False),
    "orders": lambda model: bc.antedependence_tests(model, 0, progress=False),
    "groups": lambda model: bc.equal_covariance_test(model, "arm", simulations=2, seed=1, progress=False),
}


def outcome(method, subject):
    try:
        return pd.DataFrame(method(subject)).select_dtypes("number").astype(float)
    except bc.BayescovError as error:
        return error


def assert_same(method, subjects, case):
    fixed, offset = (outcome(method, each) for each in subjects(case))
    # The first case is open to every method, so each is compared at least once.
    if case != "covariates" and isinstance(offset, bc.BayescovError):
        assert type(fixed) is type(offset)
        return
    assert isinstance(fixed, pd.DataFrame) and isinstance(offset, pd.DataFrame), (fixed, offset)
    assert fixed.notna().any(axis=None)
    pd.testing.assert_frame_equal(fixed, offset, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("method", OF_ANY_FIT | OF_ESTIMATES)
def test_estimates(method, case):
    assert_same((OF_ANY_FIT | OF_ESTIMATES)[method], estimates, case)


@pytest.mark.parametrize("case", ["covariates", "responses", "curve"])
@pytest.mark.parametrize("method", OF_ANY_FIT | OF_DRAWS)
def test_posteriors(method, case):
    assert_same((OF_ANY_FIT | OF_DRAWS)[method], posteriors, case)


@pytest.mark.parametrize("case", ["covariates", "time", "effects", "responses", "curve"])
@pytest.mark.parametrize("method", OF_MODELS)
def test_models(method, case):
    assert_same(OF_MODELS[method], models, case)


def test_random_effects():
    fixed, offset = (fit.random_effects("site") for fit in estimates("effects"))
    pd.testing.assert_frame_equal(fixed, offset, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("case", ["covariates", "responses", "curve", "curve's parameter"])
def test_saved_fits(case, tmp_path):
    assert_same(lambda fit: reloaded(fit, tmp_path).predict(NEW), estimates, case)
