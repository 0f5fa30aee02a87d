"""GEE's yes/no and binomial responses, its steps, its predictions, and keeping a fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayescov as bc
from bayescov.errors import BayescovWarning, DataError, SpecificationError
from tests.classical.gee_oracle import FORMULA, MEANS, sandwiches, simulate, subject_pieces


def fit_to(data, working=None, formula=FORMULA, **options):
    return bc.gee(formula, data, "id", "visit", working, **options)


def successes(seed=0):
    data = simulate("normal", seed)
    data["n"] = np.random.default_rng(seed).integers(1, 9, len(data))
    return data.assign(y=stats.binom(data["n"], 0.3 + 0.2 * data["x"]).ppf(special.ndtr(data["y"] - 4)))


@pytest.mark.parametrize(("levels", "sign"), [(None, 1), (["No", "yes"], 1), (["yes", "No"], -1)])
def test_the_second_level_is_yes_and_each_table_says_so(levels, sign):
    data = simulate("binomial").assign(known=0.0)
    data.loc[7, "y"] = np.nan
    words = data["y"].map({0: "No", 1: "yes"})
    fit = fit_to(data.assign(y=pd.Categorical(words, levels) if levels else words), "ar1", family="binomial")
    assert_allclose(fit.coefficients, sign * fit_to(data, "ar1", family="binomial").coefficients, rtol=1e-6)
    for table in (fit.summary(), fit.differences("arm", scale="ratio"), fit.predict(data.head())):
        assert f"y is {'yes' if sign > 0 else 'No'!r} (yes)" in " ".join(table.attrs["notes"])


@pytest.mark.parametrize("working", ["exchangeable", bc.Autoregressive()])
def test_trials_solve_the_dense_equations(working):
    data = successes()
    fit = fit_to(data, working, family="binomial", link="probit", trials="n", tolerance=1e-9)
    matrix = fit.covariance()
    shares = subject_pieces(fit, data.eval("y = y / n"), lambda _: matrix)
    sizes = [rows["n"].to_numpy() for _, rows in data.sort_values("visit").groupby("id")]
    score, expected = sandwiches(
        [(d, v / np.sqrt(np.outer(n, n)), r) for (d, v, r), n in zip(shares, sizes, strict=True)]
    )
    assert score @ expected["naive"] @ score < 1e-9
    for name, covariance in expected.items():
        assert_allclose(fit.beta_covariance(inference=name), covariance, rtol=1e-5)


def test_under_independence_trials_are_so_many_answers():
    data = successes()
    answers = data.loc[data.index.repeat(data["n"])]
    turn = answers.groupby(level=0).cumcount()
    answers = answers.assign(y=turn < answers["y"], visit=10 * answers["visit"] + turn).reset_index(drop=True)
    fit, expected = fit_to(data, family="binomial", trials="n"), fit_to(answers, family="binomial")
    assert_allclose(fit.coefficients, expected.coefficients, rtol=1e-6)
    assert_allclose(fit.beta_covariance(), expected.beta_covariance(), rtol=1e-6)
    assert fit.qic == pytest.approx(expected.qic)


@pytest.mark.parametrize(
    ("y", "n", "message"),
    [
        (9, 8, "'y' is 9 in row.* 7"),
        (0.5, 8, "multiply shares"),
        (-1, 8, "'y' is -1"),
        (0, 0, "'n' is 0 in row.* 7"),
        (1, np.nan, "'n' is nan in row.* 7"),
        (1, 2.5, "positive whole number"),
    ],
)
def test_impossible_counts_are_refused_by_row(y, n, message):
    data = successes().astype({"n": float})
    data.loc[7, ["y", "n"]] = y, n
    with pytest.raises(DataError, match=message):
        fit_to(data, family="binomial", trials="n")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "poisson", "trials": "n"}, "trials is for family='binomial'"),
        ({"trials": np.ones(204)}, "column's name or one positive"),
        ({"formula": "cbind(y, n - y) ~ arm"}, "trials="),
    ],
)
def test_other_ways_of_giving_trials_are_refused(options, message):
    with pytest.raises(SpecificationError, match=message):
        fit_to(successes(), **{"family": "binomial"} | options)


def test_ar1_names_a_visit_that_nobody_attended_and_counts_it_once_it_is_listed():
    data = simulate("poisson").replace({"visit": {3: 4, 4: 5}})
    with pytest.warns(BayescovWarning, match="'ar1' counts steps, and nobody has a visit between '2 and 4'"):
        assert "schedule=" in repr(fit_to(data, "ar1", family="poisson"))
    fit = fit_to(data, "ar1", family="poisson", schedule=range(1, 6), tolerance=1e-9)
    visits = np.arange(1, 6)
    assert_allclose(fit.correlation(), fit.correlation().loc[1, 2] ** np.abs(visits[:, None] - visits))
    score, expected = sandwiches(subject_pieces(fit, data, lambda _: fit.covariance()))
    assert score @ expected["naive"] @ score < 1e-9


def test_ar1_names_the_gaps_that_staggered_entry_would_close():
    data = simulate("normal")
    staggered = data.eval("visit = visit + id / 100")
    with pytest.warns(BayescovWarning, match="closes gaps.*time_origin='subject'"):
        fit_to(staggered, "ar1")


@pytest.mark.parametrize("working", ["exchangeable", "unstructured"])
def test_other_correlations_do_not_count_steps(working):
    data = simulate("poisson")
    expected = fit_to(data, working, family="poisson").summary()
    for schedule in (None, range(1, 6)):
        gapped = fit_to(data.replace({"visit": {3: 4, 4: 5}}), working, family="poisson", schedule=schedule)
        assert_allclose(gapped.summary(), expected)


@pytest.mark.parametrize(("family", "link"), [("normal", None), ("binomial", "cloglog"), ("gamma", "inverse")])
def test_predictions_are_the_inverse_link_of_an_interval(family, link):
    fit = fit_to(simulate(family), "exchangeable", family=family, link=link)
    new = pd.DataFrame({"arm": ["b", "a"], "x": [0.2, 0.9], "known": [0.01, 0.0]}, ["u", "v"])
    rows = np.array([[1, 1, 0.2], [1, 0, 0.9]])
    eta = rows @ fit.coefficients + new["known"].to_numpy()
    error = np.sqrt(np.diag(rows @ fit.beta_covariance(inference="naive") @ rows.T))
    ends = eta + np.outer([-1, 1], stats.norm.ppf(0.9) * error)
    inverse = MEANS[fit.link]
    slope = np.abs(inverse(eta + 1e-6) - inverse(eta - 1e-6)) / 2e-6
    found = fit.predict(new, level=0.8, inference="naive")
    assert list(found.index) == ["u", "v"]
    assert_allclose(found.T, [inverse(eta), slope * error, *np.sort(inverse(ends), axis=0)], rtol=1e-6)
    assert_allclose(fit.predict(new, scale="link", level=0.8, inference="naive").T, [eta, error, *ends])
    assert_allclose(fit.predict()["estimate"], fit.fitted()["mean"])


def test_rows_that_have_no_mean_are_nan_with_a_reason():
    fit = fit_to(simulate("binomial"), formula="y ~ arm + x", family="binomial", link="identity")
    new = pd.DataFrame({"arm": ["a", "c", "a", "a"], "x": [0.5, 0.5, np.nan, 1000]})
    with pytest.warns(BayescovWarning) as caught:
        assert fit.predict(new)["estimate"].isna().tolist() == [False, True, True, True]
    assert len(caught) == 3
    assert "no mean in the binomial family's range" in str(caught[-1].message)


def own_weights(data):
    return {name: np.linalg.inv(np.eye(len(rows)) + name / 100) for name, rows in data.groupby("id")}


KEPT = {
    "linear": lambda: fit_to(simulate("normal"), "ar1"),
    "words": lambda: fit_to(simulate("binomial").replace({"y": {0: "no", 1: "yes"}}), family="binomial"),
    "trials": lambda: fit_to(successes(), "unstructured", family="binomial", trials="n", schedule=range(6)),
    "structure": lambda: fit_to(simulate("poisson"), bc.ModifiedCholesky("time", "lag", by="arm"), family="poisson"),
    "one matrix": lambda: fit_to(simulate("normal"), weights=np.eye(4) + 0.3),
    "own matrices": lambda: fit_to(simulate("gamma"), weights=own_weights(simulate("gamma")), family="gamma"),
}


@pytest.mark.parametrize("name", KEPT)
def test_a_fit_is_saved_and_pickled_whole(name, tmp_path):
    fit = KEPT[name]()
    fit.save(tmp_path / "fit.nc")
    loaded = bc.load(tmp_path / "fit.nc")
    for again in (loaded, pickle.loads(pickle.dumps(fit)), pickle.loads(pickle.dumps(loaded))):
        assert isinstance(again, bc.GEE)
        assert repr(again) == repr(fit)
        assert_allclose(again.summary(inference="cr2"), fit.summary(inference="cr2"), rtol=1e-9)
        assert_allclose(again.predict(), fit.predict(), rtol=1e-9)
        if fit.working != "given weights":
            whose = {"group": "b"} if name == "structure" else {}
            assert_allclose(again.covariance(**whose), fit.covariance(**whose), rtol=1e-9)


def test_a_file_is_refused_if_its_function_has_changed(tmp_path):
    fit = fit_to(simulate("poisson"), formula="y ~ bend(x)", family="poisson", context={"bend": np.sqrt})
    with pytest.warns(BayescovWarning, match="context="):
        fit.save(tmp_path / "fit.nc")
    assert bc.load(tmp_path / "fit.nc", context={"bend": np.sqrt}).qic == pytest.approx(fit.qic)
    with pytest.raises(DataError, match="no longer has its standard errors"):
        bc.load(tmp_path / "fit.nc", context={"bend": np.cbrt})
