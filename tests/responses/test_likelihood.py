"""Several responses: each structure's form against its definition, and what a model refuses."""

from functools import partial

import numpy as np
import pytest

import bayescov as bc
from benchmarks.common import case_data, case_model, reference_cases
from tests.cases import graph_density
from tests.responses import dense
from tests.responses.dense import FORMULA, NAMES

DATA = dense.simulate()
IRREGULAR = dense.simulate(1, irregular=True)
CHOLESKY = bc.ModifiedCholesky("time", "lag")
FORMS = {
    "unstructured": (bc.Unstructured(), dense.free, dense.simulate(2, 120, missing=0.06)),
    "antedependence": (bc.Antedependence(1), partial(dense.free, order=1), DATA),
    "cholesky": (CHOLESKY, dense.block_cholesky, DATA),
    "cholesky, own times": (bc.ModifiedCholesky("time", "lag", 2), partial(dense.block_cholesky, order=2), IRREGULAR),
    "autoregressive": (bc.Autoregressive(), dense.kronecker(dense.autoregressive), DATA),
    "exponential, own times": (bc.Exponential(nugget=True), dense.kronecker(dense.autoregressive), IRREGULAR),
    "symmetry": (bc.CompoundSymmetry(heterogeneous=True), dense.kronecker(dense.heterogeneous_symmetry), DATA),
    "moving average": (bc.MovingAverageCholesky("time", "lag"), dense.kronecker(dense.moving_average), DATA),
}


def model(structure=CHOLESKY, data=DATA, formula=FORMULA, **options):
    return bc.Model(formula, data, "id", "time", structure, **options)


@pytest.mark.parametrize("case", reference_cases("response_fits").values(), ids=lambda case: case["name"])
def test_reference_likelihoods(case):
    fit = case_model(case, case_data(case)).optimize("ml")
    assert fit.log_likelihood == pytest.approx(case["log_likelihood"], abs=1e-6)


@pytest.mark.filterwarnings("ignore:.*boundary")
@pytest.mark.parametrize("name", FORMS)
def test_each_form_has_the_density_of_its_definition(name):
    structure, covariance, data = FORMS[name]
    fit = model(structure, data).optimize("ml")
    assert fit.converged
    expected = dense.log_densities(fit.parameters, data, covariance, shared=data is not IRREGULAR)
    assert fit.log_likelihood == pytest.approx(expected.sum(), abs=1e-7)
    if data is not IRREGULAR:
        assert list(fit.covariance().index[:4]) == [(1, "a"), (1, "b"), (1, "c"), (2, "a")]
        np.testing.assert_allclose(fit.covariance(), covariance(fit.parameters, dense.TIMES), rtol=1e-8)


@pytest.mark.parametrize("name", ["cholesky", "autoregressive"])
def test_the_pymc_graph_has_the_same_likelihood(name):
    built = model(FORMS[name][0], DATA[DATA["id"] < 30])
    fit = built.optimize("ml")
    assert graph_density(built)(fit.values[0])[0] == pytest.approx(fit.log_likelihood, rel=1e-9)


def test_weights_and_heavy_tails():
    fit = model(weights="w", family=bc.StudentT(nu=5)).optimize("ml")
    expected = dense.log_densities(fit.parameters, DATA, dense.block_cholesky, weights=True, nu=5)
    assert fit.log_likelihood == pytest.approx(expected.sum(), abs=1e-7)


@pytest.mark.parametrize("structure", [bc.Autoregressive(by="arm"), bc.ModifiedCholesky("1", "lag", by="arm")])
def test_groups_are_as_if_fitted_apart(structure):
    together = model(structure, formula="a + b + c ~ arm * time").optimize("ml")
    alone = type(structure)(**{**vars(structure), "by": None})
    apart = {arm: model(alone, rows, "a + b + c ~ time").optimize("ml") for arm, rows in DATA.groupby("arm")}
    assert together.log_likelihood == pytest.approx(sum(fit.log_likelihood for fit in apart.values()), abs=1e-6)
    np.testing.assert_allclose(together.correlation(group="B"), apart["B"].correlation(), atol=1e-4)


@pytest.mark.parametrize("structure", [bc.Antedependence(1), bc.ModifiedCholesky("1", "lag"), bc.Autoregressive()])
def test_the_order_of_the_responses_does_not_change_the_maximum(structure):
    first, second = (model(structure, formula=f"{left} ~ time").optimize("reml") for left in ("a+b+c", "c+a+b"))
    assert first.log_likelihood == pytest.approx(second.log_likelihood, abs=1e-6)
    with pytest.raises(bc.DataError, match="same order"):
        bc.compare({"first": first, "second": second})


@pytest.mark.filterwarnings("ignore:The Laplace approximation is poor")
@pytest.mark.parametrize("structure", [bc.Antedependence(1), CHOLESKY, bc.Toeplitz(heterogeneous=True)])
def test_default_priors_follow_the_units_of_each_response(structure):
    moved = DATA.assign(a=1e-5 * DATA["a"], b=1e4 * DATA["b"] + 7)
    first, second = (model(structure, data).laplace(400, seed=1, correct=False) for data in (DATA, moved))
    before, after = (fit.differences("arm")[["estimate", "standard_error"]].to_numpy() for fit in (first, second))
    np.testing.assert_allclose(after, before * [[1e-5], [1e4], [1]], rtol=1e-4)
    np.testing.assert_allclose(first.correlation(), second.correlation(), atol=1e-4)


def test_each_response_has_the_prior_on_its_mean_that_it_would_have_alone():
    joint = model().prior_table()["prior"]
    for name in NAMES:
        alone = model(formula=f"{name} ~ arm + time").prior_table()["prior"]
        assert joint[f"beta[{name}:time]"] == alone["beta[time]"]
    checked = model(bc.Antedependence(1)).check_prior_response(100, seed=1)
    assert checked.loc["b mean", "observed"] == pytest.approx(DATA["b"].mean())
    assert checked.attrs["reach"] < 15


def test_priors_name_one_response_or_all():
    narrow = bc.Prior("Normal", mu=0, sigma=1e-3)
    fit = model(priors={"beta[b:arm]": narrow, "gamma[a | b: lag]": 0}).optimize("map")
    assert abs(fit.parameters["beta"]["b:arm[T.B]"]) < 1e-4 < abs(fit.parameters["beta"]["c:arm[T.B]"])
    assert fit.parameters["gamma"]["a | b: lag"] == 0


def test_transformed_responses_offsets_and_one_baseline():
    data = DATA.assign(b=np.exp(DATA["b"] / 400), shift=0.1 * DATA["w"])
    written = model(data=data, formula="a + np.log(b) ~ arm * C(time) + offset(shift)", equal_at_baseline="arm")
    computed = data.assign(a=data["a"] - data["shift"], b=np.log(data["b"]) - data["shift"])
    fit = written.optimize("ml")
    plain = model(data=computed, formula="a + b ~ arm * C(time)", equal_at_baseline="arm").optimize("ml")
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-7)
    differences = fit.differences("arm", by="time")
    assert list((differences["estimate"].abs() < 1e-12).to_numpy().nonzero()[0]) == [0, 4]


def test_a_response_that_skips_a_visit_loses_only_its_own_term():
    data = DATA.assign(b=DATA["b"].where(DATA["time"] != 2))
    with pytest.warns(bc.BayescovWarning, match=r"b:C\(time\)\[T.2"):
        fit = model(bc.Autoregressive(), data, "a + b ~ C(time)").optimize("reml")
    assert list(np.flatnonzero(~fit.marginal_means("time")["estimable"])) == [5]
    assert list(fit.anova()["numerator_df"]) == [3, 2]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: model(formula="a + b ~ k * time", nonlinear={"k": "1"}, start={"k": 1}), "and a nonlinear mean"),
        (lambda: model(bc.Shrinkage()), "several responses and Shrinkage"),
        (lambda: model(formula="a + a ~ time"), "twice"),
        (lambda: model(formula="a - b ~ time"), "round arithmetic"),
        (lambda: model(formula="a:b ~ time"), "round arithmetic"),
        (lambda: model(formula="a + 1 ~ time"), "needs a response"),
        (lambda: model(formula="a + b ~ b"), "both sides"),
        (lambda: model(data=DATA.assign(response=DATA["w"]), formula="a + b ~ response"), "Rename"),
        (lambda: model(data=DATA.assign(b=np.nan)), "No usable row has the response 'b'"),
        (lambda: model(data=DATA.assign(b=2.0)), "'b' is constant"),
        (lambda: model(data=DATA.assign(b=DATA["time"])), "reproduces 'b' exactly"),
        (lambda: model(data=DATA.assign(b=2 * DATA["a"] + DATA["time"])), "'b' follows exactly from"),
        (lambda: bc.gee(FORMULA, DATA, "id", "time"), "gee does not take several"),
        (lambda: bc.two_stage("a + b ~ time", DATA, "id", "time", between="arm"), "two_stage does not take several"),
        (lambda: model().optimize("ml").imputed_differences("arm", reference="A"), "takes one response"),
        (lambda: model().optimize("ml").impute(strategy="JR", arm="arm", reference="A"), "takes one response"),
        (lambda: model().optimize("ml").differences("response"), "own units"),
        (lambda: bc.regressogram(FORMULA, DATA, "id", "time").t_tests(), "takes one response"),
        (lambda: bc.regressogram(FORMULA, DATA, "id", "time").fit(CHOLESKY), "takes one response"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(bc.BayescovError, match=message):
        make()
