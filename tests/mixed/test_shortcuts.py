"""The quick routes to a mixed model's likelihood, against the plain ones."""

from dataclasses import replace
from types import SimpleNamespace

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayescov as bc
from bayescov.design import encoding, formulas
from bayescov.design.encoding import plain_design
from bayescov.likelihood.solvers.crossed import CrossedSolver
from bayescov.likelihood.solvers.dense import DenseSolver
from bayescov.likelihood.solvers.low_rank import LowRankSolver
from bayescov.results.uncertainty import Uncertainty
from tests import cases, oracle
from tests.mixed import sites

pytestmark = pytest.mark.filterwarnings("ignore:On the boundary")


def irregular(structure, **options):
    data = cases.simulate(60, missing="irregular")
    data["y"] += np.random.default_rng(1).normal(size=60)[data["id"]] * data["x"]
    return cases.make(data, structure, "y ~ time + arm + (1 + x | id)", **options)


@pytest.mark.parametrize("structure", [bc.Independent(), bc.Independent(by="arm"), bc.ModifiedCholesky("time", "0")])
def test_the_low_rank_solver_has_the_oracles_likelihood(structure):
    model = irregular(structure)
    assert isinstance(model.problem.likelihood.solver, LowRankSolver)
    study = cases.study(model)

    def expected(values):
        named = cases.named(model, values)
        sd = np.asarray(named["sd_id"])
        effects = np.outer(sd, sd) * np.where(np.eye(2), 1, np.asarray(named["correlation_id"]))
        design = np.column_stack([np.ones(len(study.data)), study.data["x"]])
        mean = np.column_stack([design[:, 0], study.time, study.data["arm"] != study.data["arm"].min()])
        residual = study.data["y"].to_numpy() - mean @ values[:3]
        return sum(
            stats.multivariate_normal(cov=errors + design[rows] @ effects @ design[rows].T).logpdf(residual[rows])
            for rows, errors in oracle.subject_covariances(structure, named, study)
        )

    values = cases.random_values(model)
    value, gradient = model.problem.likelihood.joint(values)
    assert value == pytest.approx(expected(values), rel=1e-11)
    step = 1e-6 * np.random.default_rng(0).normal(size=len(values))
    assert gradient @ step == pytest.approx((expected(values + step) - expected(values - step)) / 2, rel=1e-6)


@pytest.mark.parametrize(("method", "options"), [("reml", {}), ("map", {}), ("ml", {"family": bc.StudentT(5)})])
def test_the_low_rank_solver_gives_the_dense_fit(method, options, monkeypatch):
    quick = irregular(bc.Independent(), **options).optimize(method)
    monkeypatch.setattr("bayescov.likelihood.solvers.choice.FEW_MEMBERS", 0)
    plain = irregular(bc.Independent(), **options).optimize(method)
    assert isinstance(quick.problem.likelihood.solver, LowRankSolver)
    assert isinstance(plain.problem.likelihood.solver, DenseSolver)
    assert_allclose(quick.summary(), plain.summary(), rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("chunk", [None, 200])
@pytest.mark.parametrize("leave_out", [False, True])
@pytest.mark.parametrize("slope", ["t", "dose", "x"])
def test_pooling_twins_changes_no_likelihood(slope, leave_out, chunk, monkeypatch):
    if chunk:
        monkeypatch.setattr("bayescov.base.chunks.CHUNK_VALUES", chunk)
    data = sites.study(0, sites=8, per_site=16).assign(y=lambda d: d["y"].fillna(1.0), w=1.0)
    data = data.assign(rater=data["site"], dose=1e-9 * (data["arm"] == "b"))[(data["id"] % 3 > 0) | (data["t"] < 3)]
    problem = bc.Model(f"y ~ arm + t + (1 + {slope} | site)", data, "id", "t", bc.Autoregressive()).problem
    values = problem.space.coordinates.values(np.full(problem.space.size, 0.2))
    named = {block.name: values[block.place] for block in problem.space.blocks}
    if leave_out:
        problem = problem.variant(subjects=np.asarray(problem.design.panel.subjects % 5 > 0))
        data = data[data["id"] % 5 > 0]
    # Nobody has a twin where the slope is on a column that differs for every measurement.
    assert (len(problem.likelihood.centred.values) < len(data)) == (slope != "x")
    z, g = sites.effects(data, named, "site", slope)
    nothing = {"sd_id": [0, 0], "correlation_id": 0, "sd_rater": [0], "sd_site": [0, 0]}
    law = stats.multivariate_normal(
        sites.mean_matrix(data) @ named["beta"], sites.covariance(data, named | nothing) + z @ g @ z.T
    )
    assert problem.likelihood.joint(values)[0] == pytest.approx(law.logpdf(data["y"]), abs=1e-8)


FRAME = pd.DataFrame({"x": [0.5, 2, -1], "n": [3, 1, 2], "flag": [True, False, True], "arm": pd.Categorical([*"aba"])})


@pytest.mark.parametrize(
    "text", ["1", "x", "0 + x", "n + x", "x + 1 + n", "x + n - 1", "np.log( n ) + x", "0 + np.sqrt(n) + np.exp(n)"]
)
def test_plain_terms_are_encoded_as_by_formulaic(text):
    terms = formulas.parse_terms(text, "A term")
    matrix, encoder = encoding.encode(terms, FRAME, {})
    expected = formulaic.model_matrix(text, FRAME)
    assert encoder.learnt is None
    assert encoder.columns == list(expected.columns) == list(encoder.spec.column_names)
    np.testing.assert_array_equal(matrix, expected)
    np.testing.assert_array_equal(encoder.matrix(FRAME.astype({"x": "float32"})), expected)


@pytest.mark.parametrize(
    "text",
    [
        "arm",
        "flag",
        "x:n",
        "I(x**2)",
        "2:x",
        "elsewhere",
        "np.log(flag)",
        "np.log(elsewhere)",
        "np.log(x + 2)",
        "np.cumsum(x)",
    ],
)
def test_other_terms_are_not_plain(text):
    assert plain_design(formulas.parse_terms(text, "A term"), dict(FRAME.items()), len(FRAME), {}) is None


def test_a_users_own_np_is_not_taken_for_numpy():
    terms = formulas.parse_terms("0 + np.log(n)", "A term")
    matrix, _ = encoding.encode(terms, FRAME, {"np": SimpleNamespace(log=np.square)})
    np.testing.assert_array_equal(matrix[:, 0], [9, 1, 4])


def test_plain_terms_refuse_labels_in_new_rows():
    plain = encoding.encode(formulas.parse_terms("x", "A term"), FRAME, {})[1]
    with pytest.raises(bc.DataError, match="holds labels"):
        plain.matrix(FRAME.assign(x=FRAME["arm"]))


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_the_optimisers_last_point_is_the_estimate(method):
    data = bc.datasets.load("dental").drop(index=[1, 6, 11])
    fit = bc.Model("distance ~ age + (1 + age | subject)", data, subject="subject", time="age").optimize(method)
    afresh = Uncertainty(fit.problem, replace(fit.solution, profile=None), "expected")
    assert fit.solution.profile is not None
    assert fit.log_likelihood == pytest.approx(afresh.profile.value, abs=1e-10)
    np.testing.assert_allclose(fit.standard_errors["beta"] ** 2, afresh.beta_covariance.diagonal(), rtol=1e-12)


def test_the_crossed_solver_gives_the_general_fit(monkeypatch):
    def fit():
        return bc.Model(sites.FORMULA, sites.study(3), "id", "t", weights="w").optimize("reml")

    general = fit()
    monkeypatch.setattr("bayescov.likelihood.solvers.choice.FEW_LINKS", 1)
    monkeypatch.setattr("bayescov.base.chunks.CHUNK_VALUES", 50)
    crossed = fit()
    assert isinstance(crossed.problem.likelihood.solver, CrossedSolver)
    assert not isinstance(general.problem.likelihood.solver, CrossedSolver)
    assert_allclose(*(each.summary(inference="kenward-roger") for each in (crossed, general)), rtol=1e-4, atol=1e-7)
    for group in sites.GROUPS:
        found, expected = (each.random_effects(group)[["estimate", "standard_error"]] for each in (crossed, general))
        assert_allclose(found, expected, rtol=1e-4, atol=1e-6)


def test_small_clusters_packed_beside_a_large_one_stay_independent(monkeypatch):
    data = sites.study(1).dropna()
    data["rater"] = data["site"] + data["rater"].where(data["site"] == "s0", "")
    monkeypatch.setattr("bayescov.design.shared_effects.NARROW_CLUSTER", 1)
    problem = bc.Model(sites.FORMULA, data, "id", "t", bc.Autoregressive(), weights="w").problem
    assert 1 < problem.design.shared.n_clusters < 6
    values = problem.space.coordinates.values(np.full(problem.space.size, 0.2))
    named = {block.name: values[block.place] for block in problem.space.blocks}
    law = stats.multivariate_normal(sites.mean_matrix(data) @ named["beta"], sites.covariance(data, named))
    assert problem.likelihood.joint(values)[0] == pytest.approx(law.logpdf(data["y"]), abs=1e-8)


def test_subjects_who_meet_a_few_raters_in_any_order_collapse(monkeypatch):
    data = sites.study(0, per_site=25).assign(y=lambda d: d["y"].fillna(1.0))

    def likelihood():
        return bc.Model("y ~ t + (1 | rater)", data, "id", "t", bc.Autoregressive()).problem.likelihood

    collapsed = likelihood()
    monkeypatch.setattr("bayescov.design.shared_effects.NARROW_CLUSTER", 1)
    whole = likelihood()
    assert collapsed.solver.size < whole.solver.size / 4
    values = np.array([0.1, 0.2, 0.7, 0.6, 0.5])
    for found, expected in zip(collapsed.joint(values), whole.joint(values), strict=True):
        assert_allclose(found, expected, rtol=1e-9)
