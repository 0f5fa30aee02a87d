import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayescov as bc
from bayescov.errors import BayescovWarning, DataError, IdentificationError, SpecificationError
from bayescov.workflows.classical.response_families import FAMILIES
from tests.classical.gee_oracle import FORMULA, sandwiches, simulate, subject_pieces

EPILEPSY = bc.datasets.load("epilepsy").eval("weeks = 1 + (subject + period) % 3").eval("amount = seizures + 0.5")
WHEEZE = bc.datasets.load("wheeze")
PAIRS = [(name, link) for name, family in FAMILIES.items() for link in family.links]

# R's gee 4.13.29 with tol = 1e-11: coefficients, naive and robust standard errors, and the scale.
# fmt: off
R_FITS = [
    ("seizures ~ trt + lbase + offset(np.log(weeks))", "poisson", "log", "ar1", [0.95579822, -0.08703236, 1.184433],
     [0.13908623, 0.16623605, 0.1097124], [0.12541119, 0.17052515, 0.113112], 8.0184102),
    ("seizures ~ trt + period", "poisson", "identity", "exchangeable", [9.91341, -0.77879824, -0.50045333],
     [2.4190396, 2.9546792, 0.32719683], [1.7966035, 2.7357748, 0.30410757], 18.672897),
    ("amount ~ trt + lbase", "gamma", "log", "unstructured", [2.0111949, -0.31024163, 0.95833519],
     [0.10445534, 0.14419762, 0.096710959], [0.083694739, 0.13386665, 0.10976567], 0.59168507),
    ("amount ~ trt + period", "gamma", None, "exchangeable", [0.096609116, 0.0041852341, 0.0063762707],
     [0.02728178, 0.037522114, 0.0043466734], [0.019702512, 0.038131635, 0.0037510177], 1.9961397),
    ("amount ~ trt + lbase", "gaussian", "log", "exchangeable", [1.396409, 0.15857234, 1.4216798],
     [0.15969294, 0.1233831, 0.10695553], [0.22471593, 0.18619967, 0.12857848], 56.60434),
    ("wheeze ~ age + smoke", "binomial", "probit", "ar1", [-1.1261521, -0.063995046, 0.13518973],
     [0.058757188, 0.030458551, 0.091537733], [0.061609513, 0.024486089, 0.099114103], 1.017166),
    ("wheeze ~ age + smoke", "binomial", "cloglog", "exchangeable", [-1.9506592, -0.10346118, 0.24079473],
     [0.10673807, 0.040133157, 0.16206256], [0.10578745, 0.040409928, 0.16270092], 0.99984241),
    ("wheeze ~ age + smoke", "binomial", "log", "unstructured", [-2.0266574, -0.095567369, 0.20904554],
     [0.10003068, 0.039158896, 0.14915099], [0.098232599, 0.037557623, 0.14922148], 1.0078267),
]
# fmt: on


def fit_to(data, working=None, formula=FORMULA, **options):
    return bc.gee(formula, data, "id", "visit", working, **options)


def assert_solves_the_equations(fit, data, covariance):
    score, expected = sandwiches(subject_pieces(fit, data, covariance))
    assert score @ expected["naive"] @ score < 1e-9
    for name, matrix in expected.items():
        assert_allclose(fit.beta_covariance(inference=name), matrix, rtol=1e-6, atol=1e-8 * matrix.max())


@pytest.mark.parametrize(("formula", "family", "link", "working", "beta", "naive", "robust", "scale"), R_FITS)
def test_fits_match_r(formula, family, link, working, beta, naive, robust, scale):
    columns = (WHEEZE, "child", "age") if family == "binomial" else (EPILEPSY, "subject", "period")
    fit = bc.gee(formula, *columns, working, family=family, link=link)
    assert_allclose(fit.summary().iloc[:, :3].T, [beta, naive, robust], rtol=2e-5)
    assert fit.scale == pytest.approx(scale, rel=1e-5)


def test_missed_visits_match_r():
    data = WHEEZE.query("child % 3 != 0 or age != 0")
    fit = bc.gee("wheeze ~ age + smoke", data, "child", "age", "exchangeable", family="binomial")
    assert_allclose(fit.coefficients, [-1.886605, -0.11780854, 0.25040894], rtol=1e-6)
    assert_allclose(fit.summary()["robust_standard_error"], [0.11620168, 0.044620594, 0.18102498], rtol=1e-6)
    assert "missing completely at random" in repr(fit)


def test_qic_matches_geepack_at_unit_scale():
    # geepack 1.3.13 divides the trace, its CIC, by RSS/N of the Pearson residuals.
    fit = bc.gee("seizures ~ trt + lbase", EPILEPSY, "subject", "period", family="poisson")
    assert fit.quasi_likelihood == pytest.approx(2931.44805099)
    assert fit.qic == pytest.approx(-2 * 2931.44805099 + 2 * 12.49242679 * fit.scale * 233 / 236)


@pytest.mark.parametrize("family", FAMILIES)
def test_qic_differences_are_those_of_the_density_and_the_trace(family):
    data = simulate(family)
    densities = {
        "normal": lambda mean: stats.norm.logpdf(data["y"], mean),
        "poisson": lambda mean: stats.poisson.logpmf(data["y"], mean),
        "binomial": lambda mean: stats.bernoulli.logpmf(data["y"], mean),
        "gamma": lambda mean: stats.expon.logpdf(data["y"], scale=mean),
    }
    identity = pd.DataFrame(np.eye(4), range(1, 5), range(1, 5))
    gaps = []
    for working in ("independence", "unstructured"):
        fit = fit_to(data, working, family=family)
        information = np.linalg.inv(sandwiches(subject_pieces(fit, data, lambda _: identity))[1]["naive"])
        trace = np.trace(information @ fit.beta_covariance().to_numpy())
        gaps.append(fit.qic + 2 * densities[family](fit.fitted()["mean"]).sum() - 2 * trace)
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-6)


@pytest.mark.parametrize(("family", "link"), PAIRS)
def test_every_link_solves_the_dense_equations(family, link):
    data = simulate(family, seed=len(link))
    fit = fit_to(data, "ar1", family=family, link=link, tolerance=1e-9)
    covariance = fit.covariance()
    assert_solves_the_equations(fit, data, lambda _: covariance)


@pytest.mark.parametrize(
    ("family", "structure"),
    [
        ("poisson", bc.ModifiedCholesky("time", "lag", by="arm")),
        ("binomial", bc.Antedependence(1)),
        ("gamma", bc.CompoundSymmetry(heterogeneous=True)),
    ],
)
def test_a_structure_solves_the_dense_equations(family, structure):
    data = simulate(family)
    fit = fit_to(data, structure, family=family)
    assert_solves_the_equations(fit, data, fit.covariance)


def test_a_structure_maximises_the_likelihood_of_the_pearson_residuals():
    data = simulate("poisson")
    data.loc[data["visit"] == 3, "x"] = np.nan
    with pytest.warns(BayescovWarning, match="missing x") as caught:
        fit = fit_to(data, bc.Autoregressive(), family="poisson")
    assert len(caught) == 1
    rows = data.join(fit.fitted(), how="inner")
    assert_allclose(rows["pearson_residual"], (rows["y"] - rows["mean"]) / np.sqrt(rows["mean"]))
    series = [(part["visit"].to_numpy(), part["pearson_residual"].to_numpy()) for _, part in rows.groupby("id")]

    def deviance(values):
        matrices = [values[0] * values[1] ** np.abs(visits[:, None] - visits) for visits, _ in series]
        pairs = zip(matrices, series, strict=True)
        return sum(np.linalg.slogdet(sigma)[1] + r @ np.linalg.solve(sigma, r) for sigma, (_, r) in pairs)

    variance, rho = optimize.minimize(deviance, [1, 0.3], bounds=[(0.1, 5), (-0.9, 0.9)], tol=1e-12).x
    assert_allclose(fit.covariance().iloc[0], variance * rho ** np.arange(4), rtol=1e-4)
    assert fit.working_parameters["rho"].item() == pytest.approx(rho, rel=1e-4)
    assert fit.decomposition().T.iloc[1, 0] == pytest.approx(-rho, rel=1e-4)


def test_own_times_suit_a_continuous_structure():
    data = simulate("poisson")
    data["visit"] = data["visit"] + np.random.default_rng(1).uniform(0, 0.5, len(data))
    fit = fit_to(data, bc.Exponential(), family="poisson")
    assert_solves_the_equations(fit, data, fit.covariance)


def test_the_normal_family_with_a_structure_is_maximum_likelihood():
    data, structure = simulate("normal"), bc.ModifiedCholesky("time", "lag")
    fit = fit_to(data, structure)
    estimate = bc.Model(FORMULA, data, "id", "visit", structure).optimize("ml")
    assert_allclose(fit.coefficients, estimate.parameters["beta"], rtol=1e-5)
    assert_allclose(fit.covariance(), estimate.covariance(), rtol=1e-4)
    assert_allclose(fit.beta_covariance(inference="cr2"), estimate.beta_covariance(inference="cr2"), rtol=1e-4)


def test_given_weights_apply_to_the_pearson_residuals():
    data = simulate("poisson")
    covariance = pd.DataFrame(np.eye(4) + 0.5, range(1, 5), range(1, 5))
    fit = fit_to(data, weights=np.linalg.inv(covariance), family="poisson")
    assert_solves_the_equations(fit, data, lambda _: covariance)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
@pytest.mark.parametrize("working", ["exchangeable", bc.Autoregressive()])
def test_a_unit_and_its_offset_cancel(unit, working):
    data = simulate("gamma")
    scaled = data.assign(y=data["y"] * unit, known=data["known"] + np.log(unit))
    fits = [fit_to(frame, working, family="gamma", link="log") for frame in (data, scaled)]
    assert_allclose(fits[0].summary().iloc[:, :3], fits[1].summary().iloc[:, :3], rtol=1e-5)


def test_true_and_false_are_a_binomial_response():
    data = simulate("binomial")
    expected = fit_to(data, family="binomial").coefficients
    assert_allclose(fit_to(data.astype({"y": bool}), family="binomial").coefficients, expected)
    counts = simulate("poisson")
    compared = fit_to(counts, formula=FORMULA.replace("y", "I(y > 3)"), family="binomial")
    assert_allclose(compared.coefficients, fit_to(counts.eval("y = y > 3"), family="binomial").coefficients)
    gapped = data.astype({"y": "boolean"})
    gapped.loc[7, "y"] = pd.NA
    assert_allclose(
        fit_to(gapped, family="binomial").coefficients, fit_to(data.drop(7), family="binomial").coefficients
    )


def test_a_visit_without_events_is_no_change_from_baseline():
    data = simulate("poisson")
    fit = fit_to(data.assign(y=data["y"] * (data["visit"] > 1)), formula="y ~ arm", family="poisson")
    assert "baseline" not in repr(fit)


@pytest.mark.parametrize(("family", "value"), [("poisson", -1), ("binomial", 2), ("binomial", -1), ("gamma", 0)])
def test_a_response_outside_the_range_is_refused_by_row(family, value):
    data = simulate(family)
    data.loc[7, "y"] = value
    with pytest.raises(DataError, match=rf"'y' is {value} in row.* 7\b.*{family} family needs"):
        fit_to(data, family=family)


def test_a_fractional_count_gets_a_caution():
    with pytest.warns(BayescovWarning, match="expects whole numbers"):
        fit = fit_to(simulate("gamma"), family="poisson")
    assert any("whole numbers" in note for note in fit.notes)


@pytest.mark.parametrize("working", ["independence", "exchangeable", bc.Unstructured()])
@pytest.mark.parametrize(
    ("family", "link", "response", "term"),
    [
        ("binomial", "logit", "x > 0.5", "'x'"),
        ("binomial", "probit", "x > 0.5", "'x'"),
        ("binomial", "cloglog", "(y > 0) | (arm == 'b')", "terms 'arm.T.b.' predict"),
        ("binomial", "logit", "(y > 0) & (arm == 'a')", "terms 'arm.T.b.' predict"),
        ("binomial", "log", "(y > 0) & (arm == 'a')", "terms 'arm.T.b.' predict"),
        ("binomial", "logit", "arm == 'a'", ""),
        ("poisson", "log", "y * (arm == 'a')", "terms 'arm.T.b.' predict"),
    ],
)
def test_separation_is_refused_by_name(working, family, link, response, term):
    data = simulate(family)
    data["y"] = data.eval(response).astype(float)
    with pytest.raises(IdentificationError, match=f"Separation.*{term}"):
        fit_to(data, working, "y ~ arm + x", family=family, link=link)


def test_an_extreme_fitted_probability_is_not_separation():
    data = simulate("binomial")
    data.loc[7, ["x", "y"]] = 500.0, 1.0
    fit = fit_to(data, family="binomial")
    assert fit.fitted().loc[7, "mean"] > 1 - 1e-9
    assert_allclose(fit.coefficients, fit_to(data.drop(7), family="binomial").coefficients, rtol=1e-6)


@pytest.mark.parametrize(
    ("family", "link", "value"),
    [("poisson", "identity", 0), ("poisson", "sqrt", 0), ("binomial", "log", 1), ("binomial", "identity", 0)],
)
def test_means_on_a_finite_limit_are_refused(family, link, value):
    data = simulate(family)
    data.loc[data["arm"] == "b", "y"] = value
    with pytest.raises(IdentificationError, match=r"limit of their range.*Use link="):
        fit_to(data, formula="y ~ arm", family=family, link=link)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "poison"}, "Did you mean 'poisson'"),
        ({"family": "t"}, "family='t' is not known"),
        ({"family": "poisson", "link": "logit"}, "does not suit the poisson family"),
        ({"working": bc.Shrinkage()}, "no priors"),
        ({"working": bc.Unstructured}, "with its brackets"),
        ({"formula": "y ~ arm + (1 | id)"}, "gee takes no random effects"),
        ({"formula": "y ~ arm + (1 + x || id)"}, "gee takes no random effects"),
    ],
)
def test_what_gee_cannot_do_is_refused(options, message):
    with pytest.raises(SpecificationError, match=message):
        fit_to(simulate("poisson"), **options)
