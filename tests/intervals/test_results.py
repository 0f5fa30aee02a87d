"""Effects, checks, comparisons, files, PyMC and the command."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayescov as bc
from bayescov.cli import main
from tests.intervals import oracle
from tests.intervals.oracle import FLOOR, KINDS, fit, model, posterior, study

pytestmark = pytest.mark.filterwarnings("ignore::bayescov.ConvergenceWarning")


def test_effects_on_each_scale():
    estimate, at = fit("binomial"), {"x": 0, "t": 0}
    beta = estimate.parameters["beta"]
    risks = special.expit(beta["Intercept"] + np.array([0, beta["arm[T.treated]"]]))
    np.testing.assert_allclose(estimate.marginal_means("arm", at=at, scale="response")["estimate"], risks)
    difference = estimate.differences("arm", at=at, scale="response").iloc[0]
    sampled = posterior("binomial").differences("arm", at=at, scale="response").iloc[0]
    assert difference["estimate"] == pytest.approx(risks[1] - risks[0])
    assert difference["standard_error"] == pytest.approx(sampled["standard_error"], rel=0.15)
    assert estimate.differences("arm", scale="ratio")["estimate"].item() == pytest.approx(
        np.exp(beta["arm[T.treated]"])
    )


def test_an_ordinal_mean_is_a_probability_for_each_category():
    found, sampled = (each.marginal_means("arm", scale="response") for each in (fit("ordinal"), posterior("ordinal")))
    np.testing.assert_allclose(found.groupby("arm")["estimate"].sum(), 1)
    np.testing.assert_allclose(found["estimate"], sampled["estimate"], atol=0.02)
    np.testing.assert_allclose(found["standard_error"], sampled["standard_error"], rtol=0.15)


@pytest.mark.parametrize("kind", KINDS)
def test_quantile_residuals_lie_in_their_intervals_and_innovations_are_white(kind):
    data = study(kind, 500).dropna()
    estimate = model(kind, data=data).optimize("ml")
    table = estimate.residuals()
    if kind != "censored":
        eta, place = oracle.predictor(data, estimate.parameters), special.ndtr(table["quantile_residual"])
        lower, upper = (oracle.distribution(kind, table["observed"] + k, eta, estimate.parameters) for k in (-1, 0))
        assert ((lower <= place + 1e-9) & (place <= upper + 1e-9)).all()
    for column in ("quantile_residual", "standardised_innovation"):
        assert stats.kstest(table[column], "norm").pvalue > 0.01
    correlations = estimate.autocorrelation()
    assert (correlations["autocorrelation"].abs() < 1.5 * correlations["limit"]).all()


def test_the_latent_regressogram_shows_a_wrong_structure():
    data = study("ordinal", 400, 4)
    right, wrong = (model("ordinal", covariance=each, data=data).optimize() for each in (None, bc.Independent()))
    assert right.check_regressogram(100, seed=1).overall["dependence"] > 0.05
    assert wrong.check_regressogram(100, seed=1).overall["dependence"] < 0.02
    assert len(right.plot_regressogram()) == 2
    with pytest.raises(bc.SpecificationError, match="only a fit can draw"):
        bc.regressogram("y ~ t", data, "id", "t", family="ordinal")


def test_the_check_of_shares_finds_extra_zeros_and_is_not_misled_by_dropout():
    data = study("poisson", 600)
    last = data.groupby("id")["y"].shift(1).fillna(0)
    stayers = data[~(last <= 1).where(data["t"] > 0, False).groupby(data["id"]).cummax()]
    check = model("poisson", data=stayers).optimize("ml").check_shares(100, seed=1)
    assert check.points["tail_probability"].min() > 0.02
    np.testing.assert_allclose(check.points["observed"], (stayers.dropna()["y"] == 0).groupby(stayers["t"]).mean())
    inflated = data.assign(y=data["y"].mask(np.random.default_rng(1).uniform(size=len(data)) < 0.2, 0))
    with pytest.warns(bc.BayescovWarning, match="times its mean"):
        too_narrow = model("poisson", data=inflated)
    points = too_narrow.optimize("ml").check_shares(100, seed=1).points
    assert (points["observed"] > points["upper"]).all()
    assert len(posterior("ordinal").check_shares(20, by="arm", seed=1).plot()) == 3


def test_random_effects_are_means_given_the_intervals():
    estimate = model("binomial", "y ~ arm + x + t + (1 | id)", bc.Independent(), link="probit").optimize("ml")
    sd = estimate.parameters["sd_id"].item()
    effects = np.linspace(-8, 8, 801) * sd
    for subject, found in estimate.random_effects()["estimate"][:5].items():
        rows = study("binomial").dropna().query(f"id == {subject}")
        eta = oracle.predictor(rows, estimate.parameters) * np.hypot(1, sd)
        chances = stats.norm.cdf((2 * rows["y"].to_numpy() - 1) * (eta + effects[:, None])).prod(axis=1)
        assert found == pytest.approx(np.average(effects, weights=chances * stats.norm.pdf(effects / sd)), abs=2e-3)


@pytest.mark.parametrize("kind", ["censored", "ordinal"])
def test_loo_uses_each_subjects_rectangle(kind):
    terms = posterior(kind).to_arviz().log_likelihood["y"].mean(["chain", "draw"])
    np.testing.assert_allclose(terms, oracle.log_likelihoods(kind, fit(kind)), atol=0.4)
    assert posterior(kind).loo().elpd == pytest.approx(-fit(kind).aic / 2, abs=1.5)


def test_likelihood_ratio_tests():
    def tested(kind, *first, **options):
        return bc.likelihood_ratio_test(model(kind, *first, **options).optimize("ml"), fit(kind))

    assert tested("censored", "y ~ arm")["df"].item() == 2
    assert tested("binomial", covariance=bc.Independent())["p_value"].item() < 0.01
    with pytest.warns(bc.BayescovWarning, match="times its mean"):
        assert "boundary for 'shape'" in str(tested("negative_binomial", family="poisson"))
    free = model("ordinal", "y ~ arm + x + C(t)", bc.Unstructured()).optimize("ml")
    shifted = model("ordinal", "y ~ arm + x + I(t + 1)").optimize("ml")
    assert bc.likelihood_ratio_test(shifted, free)["df"].item() == 3
    plain, mixed = (model("binomial", f"y ~ t {term}", bc.Independent()).optimize("ml") for term in ("", "+ (1 | id)"))
    assert "equal mixture" in bc.likelihood_ratio_test(plain, mixed).attrs["notes"][-1]
    with pytest.raises(bc.SpecificationError, match="not nested"):
        bc.likelihood_ratio_test(mixed, fit("binomial"))
    with pytest.raises(bc.SpecificationError, match="family, link"):
        tested("binomial", "y ~ arm", link="probit")


@pytest.mark.parametrize("kind", ["censored", "poisson"])
def test_a_probability_is_not_compared_with_a_density(kind):
    normal = model(kind, "y ~ t", family="normal").optimize("ml")
    with pytest.raises(bc.SpecificationError, match="cannot be compared"):
        bc.compare({"normal": normal, kind: fit(kind)})
    with pytest.raises(bc.SpecificationError, match="cannot be compared"):
        bc.likelihood_ratio_test(normal, fit(kind))


@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_fit_opens_whole(kind, tmp_path):
    for each in (fit(kind), posterior(kind)):
        each.save(tmp_path / "fit.nc")
        loaded = bc.load(tmp_path / "fit.nc")
        pd.testing.assert_frame_equal(loaded.summary(), each.summary())
        assert loaded.notes == each.notes


def test_a_saved_fit_keeps_its_link_and_its_limits(tmp_path):
    data = study("censored").assign(floor=FLOOR, unused=1)
    for each in (model("binomial", link="probit"), model("censored", data=data, family=bc.Censored("floor"))):
        estimate = each.optimize("ml")
        estimate.save(tmp_path / "fit.nc")
        assert bc.load(tmp_path / "fit.nc").log_likelihood == estimate.log_likelihood


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["censored", "ordinal"])
def test_the_report_is_whole(kind, tmp_path):
    fit(kind).report(tmp_path / "report.html", replicates=20, seed=1)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Shares by visit" in page
    assert ("Odds ratios" in page) == (kind == "ordinal")


@pytest.mark.parametrize("kind", ["censored", "ordinal", "negative_binomial"])
def test_the_pymc_model_averages_to_the_likelihood(kind):
    """Its potential, over standard normal places, has the likelihood as its mean."""
    small = model(kind, "y ~ x", data=study(kind, 8))
    estimate, built = small.optimize("map"), small.build()
    density = built.compile_fn(built["y"], inputs=built.free_RVs, mode="FAST_COMPILE", on_unused_input="ignore")
    point = {each.name: estimate.parameters[each.name].to_numpy() for each in built.free_RVs if each.name != "y_z"}
    point = {name: value.reshape(built[name].type.shape) for name, value in point.items()}
    places = np.random.default_rng(1).normal(size=(300, *built["y_z"].type.shape))
    terms = [density({**point, "y_z": each}) for each in places]
    assert special.logsumexp(terms) - np.log(len(terms)) == pytest.approx(estimate.log_likelihood, abs=0.1)


def test_a_block_of_ones_own_has_the_models_density_and_gradient():
    import pymc as pm

    data = study("ordinal", 12).iloc[::-1]
    options = {"family": "ordinal", "link": "probit"}
    with pm.Model() as own:
        slope = pm.Normal("slope")
        bc.RepeatedNormal("y", slope * data["x"].to_numpy(), data, "y", "id", "t", bc.Autoregressive(), **options)
    density = own.compile_logp(mode="FAST_COMPILE")
    start = own.initial_point() | {"slope": np.array(0.3)}
    ahead, behind = (density(start | {"slope": np.array(0.3 + step)}) for step in (1e-6, -1e-6))
    assert own.compile_dlogp([slope], mode="FAST_COMPILE")(start).item() == pytest.approx(
        (ahead - behind) / 2e-6, rel=1e-5
    )
    potential = own.compile_fn(own["y"], inputs=own.free_RVs, mode="FAST_COMPILE")
    estimate = model("ordinal", "y ~ x", data=data, link="probit").optimize("map")
    point = {"slope": estimate.values[0, 0], "rho": estimate.values[0, 1], "threshold": estimate.values[0, 2:]}
    places = np.random.default_rng(1).normal(size=(300, *own["y_z"].type.shape))
    terms = [potential({**point, "y_z": each}) for each in places]
    assert special.logsumexp(terms) - np.log(len(terms)) == pytest.approx(estimate.log_likelihood, abs=0.15)


@pytest.fixture
def command(capsys):
    def run(path, *flags):
        arguments = ["fit", str(path), "--subject", "id", "--time", "t", "--covariance", "Autoregressive()"]
        assert main([*arguments, "--method", "ml", "--format", "json", *flags]) == 0
        return json.loads(capsys.readouterr().out)

    return run


@pytest.mark.parametrize("left", ["np.log10(y)", "I(-np.log10(y))"])
def test_the_command_reads_limits_from_a_laboratorys_file(command, tmp_path, left):
    data = study("censored").dropna()
    written = (10 ** data["y"]).map(repr).where(data["y"] > FLOOR, f"<{10**FLOOR!r}")
    data.assign(y=written).to_csv(tmp_path / "lab.csv", index=False)
    found = command(tmp_path / "lab.csv", "--formula", f"{left} ~ arm + x + t", "--censored", "y")
    assert found["log_likelihood"] == pytest.approx(fit("censored").log_likelihood, abs=0.02)


def test_the_command_fits_ordered_labels(command, tmp_path):
    study("ordinal").to_csv(tmp_path / "grades.csv", index=False)
    flags = ["--family", "ordinal", "--levels", "y=none,mild,severe", "--show", "differences", "--scale", "ratio"]
    found = command(tmp_path / "grades.csv", "--formula", "y ~ arm + x + t", *flags)
    assert found["differences"][0]["estimate"] == pytest.approx(
        np.exp(fit("ordinal").parameters["beta"].iloc[0]), rel=1e-4
    )


def test_an_ordinal_profile_is_the_mean_place_of_the_categories():
    estimate = fit("ordinal")
    lines = estimate.plot_profiles(by="arm").get_lines()
    drawn = np.mean([line.get_ydata() for line in lines])
    assert drawn == pytest.approx(estimate.design.mean.observed.mean(), abs=0.1)
