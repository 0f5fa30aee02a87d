import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest

import bayescov as bc
from bayescov.workflows.selection.candidates import mean_formulas, polynomial_structures
from tests.shared import load


@pytest.fixture(scope="module")
def dental():
    return bc.Model("distance ~ age * sex", load("dental"), "subject", "age")


@pytest.fixture(scope="module")
def few():
    """Fewer subjects than visits, so that an unstructured likelihood has no maximum."""
    data = load("chicks", "chick <= 5")
    return bc.Model("weight ~ C(day)", data, "chick", "day", bc.Independent())


@pytest.mark.parametrize("criterion", ["bic", "bic_per_subject"])
def test_bic_chooses_the_cubic_on_the_cattle(criterion):
    structure = bc.ModifiedCholesky("time", "steps")
    model = bc.Model("weight ~ C(day)", load("cattle", "group == 'A'"), "id", "day", structure)
    table = bc.search(model, variance=3, dependence=range(4), method="ml", criterion=criterion, progress=False)
    assert list(table.index) == [f"Poly(3, {degree})" for degree in (3, 2, 1, 0)]
    # The maxima of Pourahmadi's (2000) four models.
    np.testing.assert_allclose(table["log_likelihood"], [-1046.62, -1068.48, -1119.94, -1215.18], atol=0.006)
    assert table.best.model.covariance == bc.ModifiedCholesky("poly(time, 3)", "poly(steps, 3)")


def test_rows_are_the_separate_fits(dental):
    structures = {"ar": bc.Autoregressive(), "un": bc.Unstructured(), "cs": bc.CompoundSymmetry()}
    table = bc.search(dental, structures, criterion="AIC", progress=False)
    alone = {name: dental.replace(covariance=s).optimize("reml").aic for name, s in structures.items()}
    assert list(table.index) == list(table.fits) == sorted(alone, key=alone.get)
    assert table["aic"].to_dict() == pytest.approx(alone)
    assert table["difference"].iloc[-1] == pytest.approx(max(alone.values()) - min(alone.values()))
    assert pickle.loads(pickle.dumps(table)).best.aic == table.best.aic


def test_failures_are_listed_last_with_reasons(few):
    structures = [bc.Unstructured(), bc.Autoregressive(20), bc.Shrinkage(), bc.Autoregressive()]
    table = bc.search(few, structures, progress=False)
    assert list(table["converged"]) == [True, False, False, False]
    assert table["bic"].iloc[1:].isna().all()
    assert "did not converge" in table.loc["Unstructured()", "reason"]
    assert "needs 21 occasions" in table.loc["Autoregressive(order=20)", "reason"]
    assert "hierarchical" in repr(table) and "hierarchical" in table._repr_html_()
    with pytest.warns(bc.ConvergenceWarning, match="No candidate"):
        nothing = bc.search(few, structures[1:2], progress=False)
    with pytest.raises(bc.IdentificationError, match="No candidate"):
        _ = nothing.best


def test_a_candidate_on_other_rows_is_not_ranked(dental):
    data = dental.data.assign(site=np.where(dental.data["subject"] == "M01", None, dental.data["sex"]))
    table = bc.search(dental.replace(data=data), [bc.Independent(by="site"), bc.Independent()], progress=False)
    assert "104 measurements" in table.loc["Independent(by='site')", "reason"]
    table = bc.search(dental, mean=["age", "np.log(distance) ~ age"], progress=False)
    assert "another response" in table["reason"].iloc[-1]


def test_a_search_over_the_mean_uses_ml(dental):
    table = bc.search(dental, mean=range(3), progress=False)
    assert {fit.method for fit in table.fits.values()} == {"ml"}
    assert table.index[0] == "mean 1, Unstructured()"
    assert table.best.log_likelihood == pytest.approx(dental.optimize("ml").log_likelihood)


@pytest.mark.parametrize(
    ("formula", "degree", "expected"),
    [
        ("distance ~ C(age) * sex", 2, "distance ~ poly(age, 2) + sex + poly(age, 2):sex"),
        ("distance ~ age + I(age**2)", 0, "distance ~ 1"),
        ("distance ~ 0 + C(age)", 1, "distance ~ poly(age, 1)"),
        ("np.log(distance) ~ sex", 1, "np.log(distance) ~ sex + poly(age, 1)"),
        ("{distance / 2} ~ 0 + `the sex`:age", 1, "{distance / 2} ~ 0 + `the sex` + poly(age, 1):`the sex`"),
    ],
)
def test_a_polynomial_replaces_the_functions_of_time(dental, formula, degree, expected):
    model = dental.replace(formula=formula, data=dental.data.assign(**{"the sex": dental.data["sex"]}))
    assert list(mean_formulas(model, degree).values()) == [expected]


def test_degrees_keep_the_family_and_its_other_terms(dental):
    model = dental.replace(covariance=bc.MovingAverageCholesky("time + sex", "0"))
    (structure,) = polynomial_structures(model, 2, 0).values()
    assert structure == bc.MovingAverageCholesky("poly(time, 2) + sex", "1")


def test_default_candidates_suit_the_times(dental):
    regular = bc.search(dental, progress=False)
    assert regular["converged"].all() and "Unstructured()" in regular.index
    data = dental.data.assign(age=dental.data["age"] + np.random.default_rng(0).uniform(-0.5, 0.5, len(dental.data)))
    irregular = bc.search(dental.replace(data=data, covariance=bc.Independent()), progress=False)
    assert "Exponential()" in irregular.index
    assert not any(fit.model.covariance.per_occasion for fit in irregular.fits.values())


def test_default_candidates_find_a_band():
    """Growth: a wide first visit, and then a fifth more each time, give or take a little."""
    y = np.random.default_rng(0).normal(size=(60, 7)) * [1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1]
    for t in range(1, 7):
        y[:, t] += 1.2 * y[:, t - 1]
    data = pd.DataFrame({"id": np.repeat(np.arange(60), 7), "day": np.tile([0, 20, 50, 70, 300, 320, 350], 60)})
    model = bc.Model("y ~ 1", data.assign(y=y.ravel()), "id", "day", bc.Independent())
    best = bc.search(model, progress=False).best
    assert isinstance(best.model.covariance, bc.ModifiedCholesky) and best.model.covariance.order == 1
    assert best.parameters["gamma"].item() == pytest.approx(1.2, abs=0.02)


def test_priors_on_the_old_structure_do_not_block_candidates(dental):
    priors = {"rho": bc.Prior("Uniform", lower=0, upper=1), "beta": bc.Prior("Normal", mu=0, sigma=50)}
    model = dental.replace(covariance=bc.Autoregressive(), priors=priors)
    assert list(bc.search(model, [bc.Unstructured()], progress=False).best.model.priors) == ["beta"]


def check_executor(model, executor):
    options = {"variance": [0, 1], "dependence": [1, 5], "progress": False}
    there = bc.search(model, executor=executor, **options)
    pd.testing.assert_frame_equal(there, bc.search(model, **options), check_exact=True)
    assert there["converged"].sum() == 2 and there.best.summary().shape[1] >= 4


def test_a_process_pool_gives_the_same_table(dental):
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        check_executor(dental, pool)


def test_a_dask_cluster_gives_the_same_table(dental):
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, scheduler_kwargs=scheduler, **loopback) as cluster,
        distributed.Client(cluster) as client,
    ):
        check_executor(dental, client.get_executor())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"structures": []}, "empty"),
        ({"structures": [bc.Toeplitz]}, "brackets"),
        ({"structures": [bc.Toeplitz(), bc.Toeplitz()]}, "twice"),
        ({"structures": [bc.Toeplitz()], "variance": 1}, "not both"),
        ({"variance": [-1]}, "whole number"),
        ({"mean": [1, 2], "method": "reml"}, "REML"),
        ({"mean": [1, 2], "criterion": "bic_per_subject"}, "no mean parameters"),
        ({"criterion": "dic"}, "not known"),
    ],
)
def test_bad_requests(dental, options, message):
    with pytest.raises(bc.SpecificationError, match=message):
        bc.search(dental, **options)


def test_fallback_records_what_it_took_and_why(few):
    order = [bc.Unstructured(), bc.Autoregressive(20), bc.Autoregressive(), bc.Independent()]
    fit = bc.fallback(few, order)
    assert isinstance(fit, bc.Estimate)
    assert list(fit.attempts["outcome"]) == ["failed", "failed", "taken", "not tried"]
    assert fit.log_likelihood == few.replace(covariance=order[2]).optimize("reml").log_likelihood
    shown = " ".join(repr(fit).split())
    assert "took Autoregressive(), choice 3 of 4" in shown and "Unstructured() failed. It did not converge" in shown


def test_fallback_raises_on_mistakes_and_when_all_fail(few):
    with pytest.raises(bc.SpecificationError, match="'deit'"):
        bc.fallback(few, [bc.Autoregressive(by="deit"), bc.Independent()])
    with pytest.raises(bc.IdentificationError, match="needs 21 occasions"):
        bc.fallback(few, [bc.Autoregressive(20)])
