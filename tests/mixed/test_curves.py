"""A nonlinear mean, against a dense density and against linear models written as curves."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayescov as bc
from tests.mixed import sites
from tests.mixed.test_references import CASES, fit_case

CHICKS = bc.datasets.load("chicks")


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case["kind"] == "nonlinear"])
def test_reference_fit(name):
    case = CASES[name]
    fit = fit_case(case)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(case["log_likelihood"], abs=1e-7)
    np.testing.assert_allclose(
        fit.parameters["beta"], np.hstack([case[each] for each in case["options"]["nonlinear"]]), rtol=1e-4
    )


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_a_line_written_as_a_curve_is_the_linear_model(method):
    data, options = sites.study(1), {"nonlinear": {"a": "arm", "b": "1"}, "start": {"a": 1, "b": 1}}
    line = bc.Model("y ~ arm + t", data, "id", "t", bc.Autoregressive()).optimize(method)
    curve = bc.Model("y ~ a + b * t", data, "id", "t", bc.Autoregressive(), **options).optimize(method)
    assert curve.log_likelihood == pytest.approx(line.log_likelihood, abs=1e-7)
    for table in (
        lambda fit: fit.summary(),
        lambda fit: fit.marginal_means("arm", by="t").select_dtypes(float),
        lambda fit: fit.predict(given="data"),
        lambda fit: fit.residuals(),
        lambda fit: fit.check_regressogram(10, seed=1).points["observed"],
    ):
        np.testing.assert_allclose(table(curve), table(line), rtol=1e-4, atol=1e-5)


def growth(gain="diet", **start):
    formula = "np.log(weight) ~ birth + gain * (1 - np.exp(-rate * day))"
    options = {
        "nonlinear": {"birth": "1", "gain": gain, "rate": "1"},
        "start": {"birth": 3.7, "gain": 2.5, "rate": 0.05} | start,
    }
    return bc.Model(formula, CHICKS, "chick", "day", bc.Exponential(), **options)


def curve(beta, day, diet):
    return beta[..., [0]] + (beta[..., [1]] + (diet > 0) * beta[..., 1 + diet]) * (1 - np.exp(-beta[..., [5]] * day))


@pytest.fixture(scope="module")
def fit():
    return growth().optimize("ml")


def test_the_likelihood_and_its_gradient(fit):
    def dense(values):
        total = 0.0
        for _, rows in CHICKS.groupby("chick", observed=True):
            day, diet = rows["day"].to_numpy(), rows["diet"].str[-1].astype(int).to_numpy() - 1
            sigma = values[6] ** 2 * values[7] ** (np.abs(day[:, None] - day) / 2)
            total += stats.multivariate_normal(curve(values, day, diet), sigma).logpdf(np.log(rows["weight"]))
        return total

    values = fit.values[0] * 0.97
    value, gradient = fit.problem.likelihood.joint(values)
    step = 1e-7 * np.random.default_rng(0).normal(size=8)
    assert value == pytest.approx(dense(values))
    assert gradient @ step == pytest.approx((dense(values + step) - dense(values - step)) / 2, rel=1e-5)


def test_means_come_by_the_delta_method_or_by_draws(fit):
    beta, day, diet = fit.values[0, :6], np.full(4, 21), np.arange(4)
    slopes = np.array(
        [(curve(beta + step, day, diet) - curve(beta - step, day, diet)) / 2e-6 for step in 1e-6 * np.eye(6)]
    )
    new = pd.DataFrame({"day": 21, "diet": sorted(CHICKS["diet"].unique())})
    for table in (fit.marginal_means("diet", at={"day": 21}), fit.predict(new)):
        np.testing.assert_allclose(table["estimate"], curve(beta, day, diet))
        np.testing.assert_allclose(
            table["standard_error"] ** 2, np.diag(slopes.T @ fit.beta_covariance().to_numpy() @ slopes), rtol=1e-6
        )
    posterior = fit.model.laplace(500, seed=1)
    drawn = curve(posterior.values, day, diet)
    np.testing.assert_allclose(posterior.predict(new, draws=True)[0], drawn)
    np.testing.assert_allclose(
        posterior.differences("diet", at={"day": 21})["estimate"], (drawn[:, 1:] - drawn[:, :1]).mean(axis=0)
    )


def test_nested_curves_are_tested_and_others_refused(fit):
    assert bc.likelihood_ratio_test(growth("1").optimize("ml"), fit)["df"].item() == 3
    line = bc.Model("np.log(weight) ~ day", CHICKS, "chick", "day", bc.Exponential()).optimize("ml")
    with pytest.raises(bc.SpecificationError, match="same expression"):
        bc.likelihood_ratio_test(line, fit)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"rate": 50}, "flat.*'rate'"),
        ({"rate": -500}, "infinite.*through 'rate' .start -500.\\. "),
        ({"rate": None}, "'rate' needs a start"),
    ],
)
def test_a_poor_start_is_named(start, message):
    with pytest.raises(bc.SpecificationError, match=message):
        growth(**start)


@pytest.mark.parametrize("text", ["a * open('f')", "a * day.real", "a * day^2", "a * [day][0]"])
def test_the_expression_runs_no_code(text):
    with pytest.raises(bc.SpecificationError, match="cannot hold"):
        bc.Model(f"weight ~ {text}", CHICKS, "chick", "day", nonlinear={"a": "1"}, start={"a": 1})


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ a * np.exp(b * t)", {"nonlinear": {"a": "arm", "b": "1"}, "start": {"a": 1, "b": 0.1}}),
        ("y ~ t + (1 | id)", {"family": bc.StudentT(nu=4), "weights": "w"}),
        ("y ~ arm * t + (1 + t || site)", {"equal_at_baseline": "arm"}),
    ],
)
@pytest.mark.filterwarnings("ignore:On the boundary", "ignore:At this maximum")
def test_new_kinds_of_model_are_saved_whole(formula, options, tmp_path):
    data = sites.study(1).assign(y=lambda d: d["y"] + 10)
    fit = bc.Model(formula, data, "id", "t", bc.Matern(float("inf")), **options).optimize("ml")
    fit.save(tmp_path / "fit.nc")
    assert repr(bc.load(tmp_path / "fit.nc")) == repr(fit)
