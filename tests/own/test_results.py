"""What follows a fit with subjects' own parameters, against brute force."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayescov as bc
from bayescov.cli import main
from tests.own.brute_force import CASES, TIMES, by_name, visits

pytestmark = pytest.mark.filterwarnings("ignore::bayescov.BayescovWarning")
BOTH = pytest.mark.parametrize("name", ["decay", "dynamic"])


@cache
def estimate(name):
    return CASES[name].model().optimize("map")


@cache
def certain(name):
    """A posterior whose every draw is the estimate, so that only the effects and the errors vary."""
    fit = estimate(name)
    shapes = {block.name: (1, 4000, *block.shape) for block in fit.space.blocks}
    draws = {
        key: np.broadcast_to(fit.parameters[key].to_numpy().reshape(shape[2:]), shape) for key, shape in shapes.items()
    }
    return fit.model.posterior_from(draws)


@cache
def sampled():
    return CASES["decay"].model().sample(300, chains=2, seed=1, engine="numpy", progress=False)


def named(name):
    return by_name(estimate(name).problem, estimate(name).values[0])


def missed(name):
    """A subject with a gap, and the row of a visit that they missed."""
    rows = next(rows for rows in CASES[name].subjects() if 3 < len(rows) < np.ptp(rows["t"]) + 1)
    time = np.setdiff1d(TIMES[rows["t"].min() < TIMES], rows["t"])[0]
    return rows, rows.head(1).assign(t=time, y=np.nan, w=1.0)


def summary_of(weights, means, sds):
    """The mean, SD and 95% interval of a mixture of normals."""
    mean = weights @ means
    ends = [
        optimize.brentq(lambda x, p=p: weights @ stats.norm.cdf(x, means, sds) - p, -30, 30) for p in (0.025, 0.975)
    ]
    return np.array([mean, np.sqrt(weights @ ((means - mean) ** 2 + sds**2)), *ends])


@BOTH
def test_each_subjects_effects(name):
    case = CASES[name]
    posteriors = [case.posterior(rows, named(name)) for rows in case.subjects()]
    means = np.array([weights @ b for b, weights in posteriors])
    sds = np.sqrt(np.array([weights @ b**2 for b, weights in posteriors]) - means**2).ravel()
    table, drawn = estimate(name).random_effects(), certain(name).random_effects()
    assert_allclose(table["estimate"], means.ravel(), atol=2e-3)
    assert (table["standard_error"] > sds).all()
    assert np.abs((drawn["estimate"] - means.ravel()) / sds).max() < 0.13
    assert_allclose(drawn["standard_error"], sds, rtol=0.1)
    assert list(table["formula"].unique()) == (["a", "k"] if name == "decay" else ["mean", "variance", "dependence"])


def test_own_coefficients_add_the_groups_fixed_terms():
    fit, p = estimate("dynamic"), named("dynamic")
    added = (fit.random_effects(total=True)["estimate"] - fit.random_effects()["estimate"]).to_numpy().reshape(-1, 3)
    arm = (visits().groupby("id")["arm"].first() == "b").to_numpy().astype(int)
    assert_allclose(added, np.column_stack([np.full(14, p["beta"][0]), p["lambda"][arm], p["gamma"][arm]]))


@BOTH
@pytest.mark.parametrize("known", [True, False])
def test_a_forecast(name, known):
    rows, new = missed(name)
    expected = summary_of(*CASES[name].forecast(rows if known else rows[:0], new, named(name)))
    options = {"given": "data"} if known else {"kind": "measurement"}
    assert_allclose(certain(name).predict(new, **options).iloc[0], expected, atol=0.07 * expected[1])
    draws = certain(name).predict(new, draws=True, **options).to_numpy().ravel()
    assert_allclose([draws.mean(), draws.std()], expected[:2], atol=0.06 * expected[1])
    found = estimate(name).predict(new, **options).iloc[0]
    assert found["estimate"] == pytest.approx(expected[0], abs=0.01 * expected[1])
    assert (
        1 < found["standard_error"] / expected[1] < 1.2 and found["lower"] < expected[2] < expected[3] < found["upper"]
    )
    mean = estimate(name).predict(new, kind="mean", given="data" if known else None).iloc[0]
    assert mean["estimate"] == pytest.approx(expected[0], abs=0.01 * expected[1])
    assert mean["standard_error"] ** 2 == pytest.approx(found["standard_error"] ** 2 - expected[1] ** 2, rel=0.3)


@BOTH
def test_visits_from_elsewhere_serve_as_the_datas_do_and_no_row_alters_another(name):
    rows, new = missed(name)
    both = pd.concat([new, new.assign(id=1000)])
    for fit in (estimate(name), certain(name)):
        expected = fit.predict(new, given="data")
        assert_allclose(fit.predict(both, given=rows).head(1), expected, rtol=1e-3)
        assert_allclose(fit.predict(both, given="data").tail(1), fit.predict(new, kind="measurement"), rtol=1e-6)


def test_the_populations_mean_is_not_the_typical_subjects():
    fit, p, new = estimate("decay"), named("decay"), pd.DataFrame({"t": [6.0]})
    typical = p["beta"][0] * np.exp(-np.exp(p["beta"][1]) * 6)
    b, log_weights = CASES["decay"].grid(p)
    population = np.exp(log_weights) @ ((p["beta"][0] + b[:, 0]) * np.exp(-np.exp(p["beta"][1] + b[:, 1]) * 6))
    assert abs(population - typical) > 0.01
    for table, expected, whose in (
        (fit.predict(new), population, "in the population"),
        (fit.predict(new, kind="typical"), typical, "typical subject"),
        (fit.marginal_means("t", at={"t": [6.0]}), typical, "typical subject's"),
    ):
        assert table["estimate"].iloc[0] == pytest.approx(expected, abs=1e-5)
        assert whose in " ".join(table.attrs["notes"])


@BOTH
def test_simulated_subjects_are_new_and_imputed_ones_are_not(name):
    rows, new = missed(name)
    many = pd.concat([new] * 4000).assign(id=np.arange(4000) + 100)
    expected = summary_of(*CASES[name].forecast(rows[:0], new, named(name)))
    drawn = estimate(name).simulate(many, seed=1)["y"]
    assert_allclose([drawn.mean(), drawn.std()], expected[:2], atol=0.06 * expected[1])
    copies = pd.concat([pd.concat([rows, new]).assign(id=100 + k) for k in range(40)], ignore_index=True)
    drawn = np.ravel(
        [each["y"][: len(copies)][copies["y"].isna()] for each in certain(name).impute(50, new_data=copies, seed=1)]
    )
    expected = summary_of(*CASES[name].forecast(rows, new, named(name)))
    assert_allclose([drawn.mean(), drawn.std()], expected[:2], atol=0.08 * expected[1])


def test_loo_integrates_a_subjects_effects_out():
    posterior = sampled()
    terms = posterior.compute_log_likelihood()["log_likelihood"]["y"].to_numpy()
    for draw in (0, 150):
        expected = CASES["decay"].log_likelihoods(by_name(posterior.problem, posterior.values[draw]))
        assert_allclose(terms[0, draw], expected, atol=0.03)
    plain, refitted = (posterior.loo(refit=refit).pointwise["elpd"] for refit in (False, [0]))
    assert refitted[0] == pytest.approx(plain[0], abs=0.2)


def test_nuts_agrees_with_importance_sampling_of_the_integral():
    model = CASES["decay"].model()
    nuts = model.sample(2000, chains=2, seed=1, engine="numpy", progress=False).summary()
    laplace = model.laplace(1000, seed=1, progress=False).summary()
    assert (np.abs(nuts["mean"] - laplace["mean"]) < 0.3 * nuts["sd"]).all()
    assert_allclose(nuts["sd"], laplace["sd"], rtol=0.25)


def test_residuals_and_the_regressogram_are_those_of_the_model():
    design = pd.DataFrame({"id": np.repeat(np.arange(60), 15), "t": np.tile(np.arange(15), 60)})
    design["y"] = np.random.default_rng(0).normal(size=len(design))
    model = bc.Model("y ~ (1 | id)", design, "id", "t", bc.ModifiedCholesky("(1 | id)", "(1 | id)", order=1))
    truth = {"beta": [5], "lambda": [0], "gamma": [0.4], "sd_id": [2, 0.8, 0.15]}
    fit = model.replace(data=bc.simulate(model, truth, seed=1)).optimize("ml")
    assert stats.kstest(fit.residuals()["standardised_innovation"], "norm").pvalue > 0.01
    assert stats.kstest(fit.mahalanobis()["tail_probability"], "uniform").pvalue > 0.01
    assert (fit.check_regressogram(50, seed=1).overall > 0.02).all()
    wrong = fit.model.replace(covariance=bc.Independent(variance="(1 | id)")).optimize("ml")
    assert wrong.check_regressogram(50, seed=1).overall["dependence"] == pytest.approx(
        2 / 51
    )  # the least that 50 can give
    lines = [line.get_ydata() for line in fit.plot_regressogram()[1].lines if line.get_linestyle() == "--"]
    ends = fit.parameters["lambda"].iloc[0] + 1.96 * fit.parameters["sd_id"]["variance"] * np.array([-1, 1])
    assert_allclose([line[0] for line in lines], ends, atol=0.05)
    plt.close("all")


@cache
def nested(formula, variance):
    return bc.Model(formula, visits(), "id", "t", bc.Independent(variance=variance)).optimize("ml")


def test_a_ratio_test_notes_the_boundary():
    smaller = nested("y ~ t + (1 | id)", None)
    for label, df in (("", 1), ("p |", 2)):
        larger = nested(f"y ~ t + (1 | {label} id)", f"1 + (1 | {label} id)")
        test = bc.likelihood_ratio_test(smaller, larger)
        assert test["statistic"].iloc[0] == pytest.approx(2 * (larger.log_likelihood - smaller.log_likelihood))
        assert test["df"].iloc[0] == df
        assert "sd_id[variance]" in (note := test.attrs["notes"][-1]) and f"mixture of χ² on {df - 1} and {df}" in note
    inside = bc.likelihood_ratio_test(nested("y ~ t + (1 |  id)", "1 + (1 |  id)"), larger)
    assert "boundary" not in " ".join(inside.attrs["notes"])
    with pytest.raises(bc.SpecificationError, match="lacks the subjects' own 'variance'"):
        bc.likelihood_ratio_test(nested("y ~ t", "1 + (1 | id)"), nested("y ~ t + (1 | id)", "time"))


def test_a_search_over_degrees_keeps_the_subjects_terms():
    model = bc.Model("y ~ t", visits(), "id", "t", bc.ModifiedCholesky("1 + (1 | id)", "1", order=1))
    ranking = bc.search(model, variance=[0, 1], progress=False)
    assert ranking.loc["Poly(0, 1)", "bic"] == pytest.approx(model.optimize("ml").bic)


def test_saved_fits_keep_their_effects(tmp_path):
    for fit in (estimate("dynamic"), sampled()):
        fit.save(tmp_path / "fit.nc")
        pd.testing.assert_frame_equal(bc.load(tmp_path / "fit.nc").random_effects(), fit.random_effects())


def test_the_command_and_the_report(tmp_path, capsys):
    visits().to_csv(tmp_path / "data.csv", index=False)
    flags = ["--subject", "id", "--time", "t", "--formula", "y ~ t", "--method", "ml", "--show", "random-effects"]
    flags += ["--covariance", "Independent(variance='1 + (1 + base || id)')", "--report", str(tmp_path / "page.html")]
    assert main(["fit", str(tmp_path / "data.csv"), *flags]) == 0
    assert "variance  base" in " ".join(capsys.readouterr().out.split()).replace("variance base", "variance  base")
    assert "could not be made" not in (tmp_path / "page.html").read_text("utf-8")


def test_explosive_subjects_do_not_swamp_the_expected_regressogram():
    structure = bc.ModifiedCholesky("1", "1 + (1 | mare)", order=1)
    # One new mare in forty has a φ above one.
    fixed = {"lambda": 2.0, "gamma": 0.6, "sd_mare": 0.2}
    fit = bc.Model("follicles ~ 1", bc.datasets.load("ovary"), "mare", "k", structure, priors=fixed).optimize("ml")
    (curve,) = [
        line for line in fit.plot_regressogram()[1].lines if line.get_linestyle() == "-" and len(line.get_ydata()) > 2
    ]
    assert_allclose(curve.get_ydata(), 2, atol=0.3)
    plt.close("all")


def test_standard_errors_where_coarse_rules_agree_by_chance():
    fit = bc.Model(
        "np.log(weight) ~ birth + gain * (1 - np.exp(-np.exp(lrate) * day))",
        bc.datasets.load("chicks"),
        "chick",
        "day",
        nonlinear={"birth": "1", "gain": "diet + (1 | p | chick)", "lrate": "1 + (1 | p | chick)"},
        start={"birth": 3.7, "gain": 2.5, "lrate": -3},
    ).optimize("ml")
    # With 50 chicks, the error of their mean is a little over that of known rates.
    least = fit.parameters["sd_chick"]["lrate"] / np.sqrt(50)
    assert least < fit.standard_errors["beta"]["lrate"] < 1.5 * least
