"""How random terms, weights and variance formulas are read, tested and refused."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, signal, special

import bayescov as bc
from tests.mixed import sites
from tests.shared import load

pytestmark = pytest.mark.filterwarnings("ignore:On the boundary")
DENTAL = bc.datasets.load("dental")


def dental(formula, *covariance, data=DENTAL, **options):
    return bc.Model(formula, data, "subject", "age", *covariance, **options)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("age + (age || subject)", "(1 | subject) + age + (0 + age | subject)"),
        ("age + (1 | sex / subject)", "age + (1 | `sex`) + (1 | subject)"),
        ("(1 | subject) - 1 + sex", "0 + sex + (1 | subject:sex)"),
        ("(1 | subject)", "1 + (1|subject)"),
    ],
)
def test_two_spellings_are_one_model(first, second):
    fits = [dental(f"distance ~ {terms}").optimize("reml") for terms in (first, second)]
    assert fits[0].log_likelihood == pytest.approx(fits[1].log_likelihood, abs=1e-7)
    assert fits[0].n_parameters == fits[1].n_parameters


def test_an_intercept_is_compound_symmetry_and_a_full_term_is_almost_unstructured():
    symmetric = dental("distance ~ age", bc.CompoundSymmetry()).optimize("reml")
    np.testing.assert_allclose(
        dental("distance ~ age + (1 | subject)").optimize("reml").covariance(), symmetric.covariance(), rtol=1e-5
    )
    chicks = bc.Model("weight ~ day + (poly(day, 2) | chick)", bc.datasets.load("chicks"), "chick", "day").optimize(
        "reml"
    )
    components = chicks.variance_components()
    sd, rho = (components["estimate"][components["quantity"] == each].to_numpy() for each in ("sd", "correlation"))
    correlation = np.eye(3)
    correlation[np.tril_indices(3, -1)] = correlation[np.triu_indices(3, 1)] = rho
    expected = np.sort(np.linalg.eigvalsh(chicks.covariance()))[:-3]
    np.testing.assert_allclose(expected, sd[3] ** 2, rtol=1e-6)
    assert np.linalg.eigvalsh(correlation).min() > 0


@pytest.mark.parametrize(
    ("terms", "covariance", "message"),
    [
        ("(1 | subject)", [bc.CompoundSymmetry()], "cannot be identified beside CompoundSymmetry"),
        ("(1 | subject)", [bc.Unstructured()], "cannot be identified beside Unstructured"),
        ("(0 + C(age) | subject)", [], "cannot be identified"),
        ("(1 | one)", [], "has one level"),
        ("sex + (1 | sex)", [], "already gives each level"),
        ("(1 | subject) + (age | subject)", [], "adds nothing"),
        ("(1 | nobody)", [], "not a column"),
        ("(1 | sex + subject)", [], "Right of the bar"),
        ("(0 | subject)", [], "is empty"),
        ("(distance | subject)", [], "uses the response"),
        ("1 | subject", [], "not a random term"),
        ("sex * (1 | subject)", [], "not a random term"),
    ],
)
def test_a_bad_model_is_named(terms, covariance, message):
    with pytest.raises(bc.SpecificationError, match=message):
        dental(f"distance ~ age + {terms}", *covariance, data=DENTAL.assign(one=1))


def test_too_many_crossed_levels_are_refused():
    data = sites.study(0, per_site=900).assign(rater=lambda d: np.random.default_rng(0).integers(6000, size=len(d)))
    with pytest.raises(bc.SizeError, match="limit is 5,000"):
        bc.Model("y ~ t + (1 | rater) + (1 | site)", data, "id", "t")


@pytest.mark.parametrize(
    ("null", "alternative", "df"),
    [
        ("(1 | id)", "(1 | id) + (1 | site)", 1),
        ("(1 | id)", "(1 + t | id)", 2),
        ("(1 | site)", "(1 + t | site)", 2),
        ("1", "(1 | id)", 1),
    ],
)
def test_a_ratio_test_notes_the_boundary(null, alternative, df):
    data = sites.study(4)
    small, large = (
        bc.Model(f"y ~ t + {terms}", data, "id", "t", bc.Independent()).optimize("reml")
        for terms in (null, alternative)
    )
    test = bc.likelihood_ratio_test(small, large)
    statistic = 2 * (large.log_likelihood - small.log_likelihood)
    mixture = (special.chdtrc(df, statistic) + (special.chdtrc(df - 1, statistic) if df > 1 else 0)) / 2
    assert test["df"].item() == df
    assert f"p = {mixture:.4g}" in test.attrs["notes"][-1]


def test_effects_of_different_factors_are_not_nested():
    data = sites.study(4)
    fits = [bc.Model(f"y ~ t + {terms}", data, "id", "t").optimize("ml") for terms in ("(1 | rater)", "(1 + t | site)")]
    with pytest.raises(bc.SpecificationError, match="not nested"):
        bc.likelihood_ratio_test(*fits)


@pytest.mark.parametrize(
    ("weight", "message"), [(0, "zero"), (-1, "negative"), (np.nan, "missing"), (np.inf, "infinite"), ("a", "numbers")]
)
def test_a_bad_weight_is_named(weight, message):
    with pytest.raises(bc.DataError, match=message):
        dental("distance ~ age", data=DENTAL.assign(w=[weight, *[1.0] * 107]), weights="w")


@pytest.mark.parametrize(
    "structure",
    [bc.Unstructured(), bc.CompoundSymmetry(), bc.MovingAverageCholesky("1", "1"), bc.Exponential(nugget=True)],
)
def test_weights_are_a_rescaling_of_the_rows(structure):
    data = sites.study(1).assign(root=lambda d: np.sqrt(d["w"]))
    weighted = bc.Model("y ~ t", data, "id", "t", structure, weights="w").optimize("ml")
    scaled = bc.Model("I(y * root) ~ 0 + root + I(root * t)", data, "id", "t", structure).optimize("ml")
    assert weighted.log_likelihood == pytest.approx(
        scaled.log_likelihood + np.log(data.dropna()["root"]).sum(), abs=1e-6
    )
    np.testing.assert_allclose(
        weighted.residuals()["standardised_innovation"], scaled.residuals()["standardised_innovation"], atol=1e-3
    )
    found, expected = (fit.predict(given="data")["estimate"] for fit in (weighted, scaled))
    np.testing.assert_allclose(found, expected / data["root"], atol=1e-3)


@pytest.mark.parametrize(("p", "q"), [(1, 1), (2, 1), (0, 2), (3, 0), (2, 2)])
def test_arma_has_the_autocorrelations_of_its_filter(p, q):
    fit = bc.Model("follicles ~ phase", bc.datasets.load("ovary"), "mare", "k", bc.ARMA(p, q)).optimize("ml")
    phi, theta = (fit.parameters[name].to_numpy() if order else [] for name, order in (("phi", p), ("theta", q)))
    impulse = signal.lfilter(np.r_[1, theta], np.r_[1, np.negative(phi)], np.eye(1, 20000)[0])
    found = fit.correlation().to_numpy()
    expected = [impulse[lag:] @ impulse[: len(impulse) - lag] for lag in range(len(found))]
    np.testing.assert_allclose(found, linalg.toeplitz(expected) / expected[0], atol=1e-7)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_matern_is_the_bessel_form(nu):
    fit = dental("distance ~ age", bc.Matern(nu)).optimize("ml")
    d = np.sqrt(2 * nu) * np.array([2, 4, 6]) / fit.parameters["length_scale"].item()
    np.testing.assert_allclose(
        fit.correlation().iloc[0, 1:], 2 ** (1 - nu) / special.gamma(nu) * d**nu * special.kv(nu, d)
    )


def test_a_variance_formula_with_a_term_per_visit_is_heterogeneous():
    fits = [
        dental("distance ~ age", each).optimize("reml")
        for each in (bc.Autoregressive(heterogeneous=True), bc.Autoregressive(variance="C(time)"))
    ]
    assert fits[0].log_likelihood == pytest.approx(fits[1].log_likelihood, abs=1e-7)
    with pytest.raises(bc.SpecificationError, match="heterogeneous"):
        bc.Autoregressive(heterogeneous=True, variance="sex")


def test_equal_baselines_match_mmrm():
    structure = bc.Antedependence(1, heterogeneous=False)
    fit = bc.Model(
        "weight ~ C(day) * group", load("cattle"), "id", "day", structure, equal_at_baseline="group"
    ).optimize("reml")
    table = fit.differences("group", by="day")
    # mmrm 0.3.18, on days 0, 14 and 133. The estimates are from BFGS at reltol 1e-16: its default stops 3e-6 lower.
    np.testing.assert_allclose(table["estimate"].iloc[[0, 1, -1]], [0, -0.9403313, -4.1348832], atol=1e-5)
    np.testing.assert_allclose(table["standard_error"].iloc[[0, 1, -1]], [0, 1.6160833, 3.7810650], atol=1e-3)
    np.testing.assert_allclose(table["df"].iloc[[1, -1]], [59.48153, 308.23193], rtol=1e-3)


@pytest.mark.parametrize(
    ("formula", "by_hand"),
    [
        ("age * sex", "age + I((age - 8) * (sex == 'Male'))"),
        ("C(age, contr.sum) * sex", "C(age) + later"),
        ("0 + sex:C(age)", "C(age) + later"),
    ],
)
def test_equal_baselines_do_not_depend_on_the_coding(formula, by_hand):
    data = DENTAL.assign(
        later=np.where((DENTAL["sex"] == "Male") & (DENTAL["age"] > 8), "at " + DENTAL["age"].astype(str), "a")
    )
    fit = dental(f"distance ~ {formula}", equal_at_baseline="sex").optimize("ml")
    expected = dental(f"distance ~ {by_hand}", data=data).optimize("ml")
    assert fit.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-7)
    means = expected.predict()["estimate"].groupby([data["age"], data["sex"]], observed=True).mean()
    np.testing.assert_allclose(fit.marginal_means("sex", by="age")["estimate"], means, atol=1e-5)
    np.testing.assert_allclose(fit.predict()["estimate"], expected.predict()["estimate"], atol=1e-5)


def test_equal_baselines_need_an_interaction():
    with pytest.raises(bc.SpecificationError, match="no effect at any visit"):
        dental("distance ~ age + sex", equal_at_baseline="sex")


@pytest.mark.parametrize(
    ("refused", "advice", "advised"),
    [
        ("(0 + sex | subject)", r"Write \|\| for \|", "(0 + sex || subject)"),
        ("(1 + sex | subject)", r"\(0 \+ factor \|\| subject\)", "(0 + sex || subject)"),
        ("(0 + sex + sex:age | subject)", r"Write \|\| for \|", "(0 + sex + sex:age || subject)"),
        ("(poly(age, 3) | subject)", "too few measurements.*fewer terms", "(poly(age, 2) | subject)"),
        ("(1 + epoch | subject)", "Centre", "(1 + center(epoch) | subject)"),
        ("(1 + epoch || subject)", "Centre", "(1 + center(epoch) || subject)"),
        ("(1 | subject) + (1 | name)", "Keep one", "(1 | subject)"),
    ],
)
def test_the_advice_on_unidentified_effects_works(refused, advice, advised):
    data = DENTAL.assign(epoch=1.7e9 + 600 * DENTAL["age"], name=DENTAL["subject"])
    with pytest.raises(bc.IdentificationError, match=advice) as caught:
        dental(f"distance ~ age + {refused}", data=data)
    assert "use Independent()" not in str(caught.value)
    assert dental(f"distance ~ age + {advised}", data=data).optimize("reml").converged


def test_an_intercept_beside_a_variance_for_each_condition():
    random = np.random.default_rng(5)
    data = pd.DataFrame({"id": np.repeat(np.arange(30), 9), "t": np.tile(np.arange(9), 30)})
    data["cond"] = np.array(list("abc"))[data["t"] % 3]
    own = (random.normal(size=(30, 3)) * [1, 1.5, 2])[data["id"], data["t"] % 3]
    data["y"] = random.normal(0, 2, 30)[data["id"]] + own + random.normal(size=270)
    model = bc.Model("y ~ cond + (1 | id) + (0 + cond || id)", data, "id", "t")
    # lme4, with a term (0 + dummy(cond, level) | id) for each level.
    assert model.optimize("reml").log_likelihood == pytest.approx(-496.2648, abs=1e-3)
    np.testing.assert_allclose(model.optimize("map").parameters["sd_id"], [2, 1, 1.5, 2], rtol=0.4)
    with pytest.raises(bc.IdentificationError, match="adds nothing"):
        model.replace(formula="y ~ cond + (1 | id) + (0 + cond | id)")


def test_kenward_roger_holds_a_boundary_fixed():
    data = DENTAL.assign(y=DENTAL["distance"] - DENTAL.groupby("subject", observed=True)["distance"].transform("mean"))
    fit = dental("y ~ age + sex + (1 | subject)", data=data).optimize("reml")
    np.testing.assert_allclose(fit.summary(inference="kenward-roger")["df"][:3], len(data) - 3, rtol=1e-3)


@pytest.mark.parametrize(
    ("subject", "terms", "warns"),
    [
        (["sex", "number"], "(1 | number)", True),
        (["number", "sex"], "(1 + age || number)", True),
        (["sex", "number"], "(1 | sex:number) + (0 + age | number)", True),
        (["sex", "number"], "(1 | sex)", False),
        (["sex", "number"], "(1 | sex/number)", False),
        (["sex", "subject"], "(1 | subject)", False),
    ],
)
def test_a_number_that_restarts_in_each_group_does_not_pool_people_in_silence(subject, terms, warns):
    data = DENTAL.assign(number=DENTAL["subject"].astype(str).str[1:].astype(int))
    with pytest.warns(bc.BayescovWarning, match=":".join(subject)) if warns else nullcontext():
        model = bc.Model(f"distance ~ age + {terms}", data, subject, "age")
    assert len(model.problem.cautions) == warns
