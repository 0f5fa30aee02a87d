"""Fixed values, priors and hyperparameters stay apart wherever a model is rebuilt."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayescov as bc
from tests.combinations.trial import DATA, ml, model

pytestmark = pytest.mark.filterwarnings("ignore::bayescov.BayescovWarning")
NESTED = bc.Prior("Normal", mu=0, sigma=bc.Prior("HalfNormal", sigma=1))
TIGHT = bc.Prior("Normal", mu=5, sigma=0.001)


def search(*arguments, **options):
    return bc.search(*arguments, progress=False, **options)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ t", {"priors": {"rho": 0.3, "sigma": 2}}),
        ("y ~ t + (1 | site)", {"priors": {"sd_site": 2}}),
        ("y ~ t + x", {"priors": {"nu": 4, "beta": {"x": 2}}, "family": "t"}),
        ("y ~ t + x", {"priors": {"beta": 0.5, "Intercept": NESTED}}),
    ],
)
def test_a_candidate_is_the_model_with_that_structure(formula, options):
    structures = {"ar": bc.Autoregressive(), "symmetry": bc.CompoundSymmetry(by="arm")}
    given = model(formula, **options)
    table = search(given, structures, method="ml")
    for name, structure in structures.items():
        expected = given.replace(covariance=structure).optimize("ml")
        found = table.loc[name, ["log_likelihood", "parameters"]].tolist()
        assert found == pytest.approx([expected.log_likelihood, expected.n_parameters])
    assert bc.fallback(given, [structures["symmetry"]], method="ml").aic == pytest.approx(expected.aic)


def test_a_candidate_without_the_parameter_is_named():
    given = model("y ~ t + x", priors={"rho": 0.3, "x": 2})
    table = search(given, {"plain": bc.Independent(), "ar": bc.Autoregressive()})
    expected = model("y ~ t + offset(2 * x)", bc.Independent()).optimize("reml")
    assert table.loc["plain", "aic"] == pytest.approx(expected.aic)
    assert "plain: no such parameter, so rho = 0.3 is not held." in table.attrs["notes"]
    with pytest.warns(bc.BayescovWarning, match="rho = 0.3 is not held"):
        bc.fallback(given, [bc.Independent()])


@pytest.mark.parametrize(
    ("formula", "priors"), [("y ~ x + offset(2 * t)", None), ("y ~ x + t", {"t": 2}), ("y ~ x + t", {"beta": {"t": 2}})]
)
def test_a_polynomial_leaves_a_known_trend(formula, priors):
    table = search(model(formula, priors=priors), mean=[0, 1])
    expected = [ml(each).log_likelihood for each in ("y ~ x + offset(2 * t)", "y ~ x + t")]
    assert table.loc[:, "log_likelihood"].sort_index().tolist() == pytest.approx(expected)


@pytest.mark.parametrize(("formula", "key"), [("y ~ C(t)", "C(t)[T.2]"), ("y ~ arm * t", "arm:t")])
def test_a_polynomial_does_not_free_part_of_a_trend(formula, key):
    with pytest.raises(bc.SpecificationError, match="as an offset"):
        search(model(formula, priors={key: 1}), mean=[1, 2])


def test_a_formula_without_the_offset_is_named():
    notes = search(model("y ~ t + offset(x)"), mean=["t", "t + offset(x)"]).attrs["notes"]
    assert [note.partition(",")[0] for note in notes if "without the model's offset" in note] == ["t"]


def test_the_best_candidate_keeps_the_priors_that_still_apply():
    best = search(model("y ~ C(t) + x", priors={"x": TIGHT, "C(t)": NESTED}), mean=[1]).best
    assert best.model.optimize("map").parameters["beta"]["x"] == pytest.approx(5, abs=0.01)


def test_a_search_takes_ml_where_there_is_no_reml():
    assert search(model("y ~ t", family="t"), [bc.Independent()]).best.method == "ml"


@pytest.mark.parametrize("by", [None, "arm"])
@pytest.mark.parametrize(
    ("structure", "options", "priors", "df"),
    [
        (bc.Autoregressive, {}, {"rho": 0.3}, 1),
        (bc.ModifiedCholesky, {"variance": "1", "dependence": "lag"}, {"gamma": [0.5, -0.1]}, 1),
        (bc.ModifiedCholesky, {"variance": "1", "dependence": "lag"}, {"gamma": 0, "gamma[Intercept]": "flat"}, 2),
    ],
)
def test_groups_are_compared_at_the_fixed_values(structure, options, priors, df, by):
    null, split = (ml("y ~ arm + t", structure(**options, by=each), priors=priors) for each in (None, "arm"))
    found = bc.equal_covariance_test(model("y ~ arm + t", structure(**options, by=by), priors=priors), "arm").iloc[0]
    assert (found["statistic"], found["df"]) == pytest.approx((2 * (split.log_likelihood - null.log_likelihood), df))


def test_fixed_values_that_break_the_nesting_are_refused():
    with pytest.raises(bc.SpecificationError, match="would not be nested"):
        bc.equal_covariance_test(model("y ~ t", bc.Autoregressive(by="arm"), priors={"rho[a]": 0.3}))
    free = model("y ~ t", bc.Unstructured())
    first = next(title for title in free.prior_table().index if title.startswith("phi"))
    with pytest.raises(bc.SpecificationError, match="only the higher orders"):
        bc.antedependence_tests(free.replace(priors={first: 0.5}), progress=False)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_a_likelihood_fit_ignores_nested_priors_and_keeps_them(method, tmp_path):
    fixed = {"rho": 0.4}
    given = model("y ~ arm + C(t) + x", priors={"x": TIGHT, "C(t)": NESTED, **fixed})
    fit, plain = given.optimize(method), given.replace(priors=fixed).optimize(method)
    fit.save(tmp_path / "fit.nc", columns=list(DATA))
    loaded = bc.load(tmp_path / "fit.nc")
    assert fit.model is given
    pd.testing.assert_frame_equal(loaded.model.prior_table(), given.prior_table())
    assert loaded.model.optimize("map").parameters["beta"]["x"] == pytest.approx(5, abs=0.01)
    events = pd.DataFrame({"id": [1], "t": [3.0], "strategy": "JR"})
    for result in (
        lambda each: each.summary(),
        lambda each: each.simulate(seed=1),
        lambda each: bc.simulate(each.model, each.parameters, seed=1),
        lambda each: each.impute(1, seed=1)[0],
        lambda each: each.imputed_differences("arm", reference="a", events=events, progress=False),
    ):
        pd.testing.assert_frame_equal(result(loaded), result(plain))


@pytest.mark.parametrize(
    ("covariance", "priors", "count"),
    [
        (bc.Autoregressive(), {"C(t)": NESTED}, 2),
        (bc.Autoregressive(by="arm"), {"sigma": "pooled", "rho": 0.5}, 2),
        (bc.Unstructured(), {"phi": bc.Prior("Horseshoe")}, 10),
        (bc.Shrinkage("time", "lag"), None, 10),
    ],
)
def test_criteria_count_the_likelihood_s_parameters(covariance, priors, count):
    fit = model("y ~ C(t)", covariance, priors=priors).optimize("map")
    assert fit.aic == pytest.approx(-2 * fit.log_likelihood + 2 * (4 + count))


def test_a_hierarchy_s_own_draws_have_its_priors_and_compare_with_every_method():
    given = model("y ~ C(t)", priors={"C(t)": NESTED, "rho": 0.5})
    posterior = given.sample(100, chains=2, tune=100, seed=1, engine="numpy", progress=False)
    again = given.posterior_from(posterior.idata)
    np.testing.assert_allclose(again.prior_sensitivity()["prior"], posterior.prior_sensitivity()["prior"])
    comparison = given.compare_methods(posterior)
    assert all(fit.model is given for fit in comparison.fits.values())
    table = comparison.summary()
    assert (table.loc["rho", ["ML", "REML", "MAP", "Laplace", "NUTS"]] == 0.5).all()
    hyperparameter = table.loc["beta_C_t_sigma"]
    assert np.isnan(hyperparameter["ML"]) and "ML" not in hyperparameter["differs"]
    assert len(comparison.plot()) == 3


def weighted(data=DATA, factor=1.0):
    return {"data": data.assign(w=data["w"] * factor), "weights": "w"}


@pytest.mark.parametrize(
    ("formula", "covariance"),
    [
        ("y ~ t", bc.Exponential(nugget=True)),
        ("y ~ t + (1 | site) + (1 | id)", bc.Independent(by="arm")),
        ("y ~ t", bc.Unstructured()),
        ("y ~ t", bc.ModifiedCholesky("time", "lag")),
        ("y ~ t", bc.StructuredAntedependence()),
        ("y + z ~ t", bc.Autoregressive()),
        ("y + z ~ t", bc.ModifiedCholesky("1", "1")),
    ],
)
def test_the_unit_of_the_weights_changes_no_conclusion(formula, covariance):
    plain, *others = (model(formula, covariance, **weighted(factor=k)).optimize("map") for k in (1, 1e4, 1e-6))
    for fit in others:
        assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-4)
        np.testing.assert_allclose(fit.standard_errors["beta"], plain.standard_errors["beta"], rtol=1e-4)


def test_weights_of_one_give_the_priors_of_no_weights():
    tables = [model("y ~ t", data=DATA.assign(w=1.0), weights=weights).prior_table() for weights in ("w", None)]
    pd.testing.assert_frame_equal(*tables)


def test_a_saved_weighted_fit_keeps_the_priors_that_it_had():
    fit = bc.load(Path(__file__).parents[1] / "storage" / "format_2" / "weighted.nc")
    np.testing.assert_allclose(fit.model.optimize("map").values, fit.values, rtol=1e-4)
    assert fit.model.priors is None
    assert fit.model.replace().optimize("map").parameters["nugget_sd"].item() > 10 * fit.parameters["nugget_sd"].item()
    assert fit.model.replace(covariance=bc.Unstructured()).optimize("ml").converged
