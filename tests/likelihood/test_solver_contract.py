"""Every solver's methods against Σ written out in full."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from bayescov.likelihood.solvers.banded import BandedSolver
from bayescov.likelihood.solvers.dense import DenseFactors, DenseSolver
from bayescov.likelihood.solvers.diagonal import DiagonalSolver
from bayescov.likelihood.solvers.innovations import InnovationSolver
from bayescov.likelihood.solvers.low_rank import LowRankFactors
from bayescov.likelihood.solvers.triangles import inverse_root, invert_lower, outer_triangles
from bayescov.structures.forms import Regression
from tests.likelihood.layouts import FORMS, low_rank, random_case

ON_DIAGONAL = low_rank(DiagonalSolver)
ADDED = [{}, {"band": 1}, {"diagonal": True}, {"q": 1, "band": 2}, {"diagonal": True, "q": 2}]
ADDED += [{"band": 1, "diagonal": True, "q": 1}]
DENSE = [(form, options) for form in FORMS for options in ADDED]
BANDED = [
    (InnovationSolver, Regression, {"gaps": False}),
    (InnovationSolver, Regression, {"band": 0}),
    (BandedSolver, Regression, {"band": 2}),
    (BandedSolver, Regression, {"band": 2, "diagonal": True}),
]
LOW_RANK = [{"band": 0, "q": q, "diagonal": diagonal} for q in (1, 2, 3) for diagonal in (False, True)]
SOLVERS = [
    *BANDED,
    *((DenseSolver, *each) for each in DENSE),
    *((DiagonalSolver, Regression, {"band": 0, "diagonal": diagonal}) for diagonal in (False, True)),
    *((ON_DIAGONAL, Regression, each) for each in LOW_RANK),
    *((low_rank(kind), form, options | {"q": q}) for kind, form, options in BANDED for q in (1, 2)),
]


@pytest.mark.parametrize("columns", [1, 3])
@pytest.mark.parametrize(("kind", "form", "options"), SOLVERS)
def test_values_and_gradient(kind, form, options, columns):
    case = random_case(form, **options)
    solver, values = case.solver(kind), case.values[:, :columns]
    state = solver.factorise(case.flat)
    solved = np.linalg.solve(case.sigma(case.flat), values)
    white, score = solver.whiten(state, values), solver.score(state, values)
    assert_allclose(white.T @ white, values.T @ solved, atol=1e-10)
    assert_allclose(solver.solve(state, values), solved, atol=1e-10)
    assert_allclose(score.solved, solved, atol=1e-10)
    assert_allclose(state.log_determinant + score.quadratic, case.deviance(case.flat, values), rtol=1e-12)
    gradient = case.slopes(lambda flat: -case.deviance(flat, values) / 2, np.eye(len(case.flat)))
    assert_allclose(score.gradient, gradient, atol=1e-9)
    each = np.split(values * solved, np.cumsum(case.patterns.lengths[case.owner])[:-1])
    assert_allclose(solver.quadratic_forms(state, values), [part.sum(axis=0) for part in each], atol=1e-10)
    sigma, places = case.sigma(case.flat), np.split(np.arange(solver.size), solver.starts[1:-1])
    each = [np.linalg.slogdet(sigma[np.ix_(own, own)])[1] for own in places]
    assert_allclose(solver.log_determinants(state), each, atol=1e-10)


@pytest.mark.parametrize(("kind", "form", "options"), SOLVERS)
def test_derivatives(kind, form, options):
    case = random_case(form, **options)
    solver, values = case.solver(kind), case.values
    state = solver.factorise(case.flat)
    jacobian = np.random.default_rng(1).normal(size=(len(case.flat), 4))
    changes, precision = case.slopes(case.sigma, jacobian), np.linalg.inv(case.sigma(case.flat))
    changed = changes @ precision @ values
    assert_allclose(solver.apply_changes(state, jacobian, values), changes @ values, atol=1e-9)
    assert_allclose(solver.gram_slopes(state, jacobian, values), -values.T @ precision @ changed, atol=1e-9)
    weights = jacobian.T @ jacobian
    products = np.einsum("ab,aic,bid->cd", weights, changed, precision @ changed)
    assert_allclose(solver.gram_products(state, jacobian, values, weights), products, rtol=1e-9)
    traces = np.einsum("aic,bic->abc", changed, precision @ changed)
    assert_allclose(solver.residual_traces(state, jacobian, values), traces.sum(axis=-1), rtol=1e-9)
    share = (case.patterns.counts / np.bincount(case.owner))[case.owner].repeat(case.patterns.lengths[case.owner])
    fisher = 0.5 * np.einsum("i,aij,bji->ab", share, precision @ changes, precision @ changes)
    if kind is not InnovationSolver:
        expected = fisher if solver.has_expected_information else traces[..., 0] / 2
        assert_allclose(solver.information(state, jacobian, values[:, :1]), expected, rtol=1e-9)


@pytest.mark.parametrize("as_matrix", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("band", [None, 0, 2])
@pytest.mark.parametrize("mixed", [False, True])
def test_derivatives_with_a_parameter_per_entry(mixed, band, as_matrix, monkeypatch):
    monkeypatch.setattr("bayescov.likelihood.solvers.dense.ENTRYWISE_OCCASIONS", 1)
    monkeypatch.setattr("bayescov.base.chunks.CHUNK_VALUES", 80)
    case = random_case(Regression, band=band)
    solver, values = case.solver(DenseSolver), case.values
    state = solver.factorise(case.flat)
    random, size = np.random.default_rng(1), len(case.flat)
    jacobian = random.normal(size=(size, size - 2)) if mixed else random.permutation(np.diag(random.normal(size=size)))
    changes, precision = case.slopes(case.sigma, jacobian), np.linalg.inv(case.sigma(case.flat))
    jacobian = as_matrix(jacobian)
    changed = changes @ precision @ values
    assert_allclose(solver.gram_slopes(state, jacobian, values), -values.T @ precision @ changed, atol=1e-9)
    traces = solver.traces(state, jacobian, solver.scatter(state, values))
    within = np.repeat(np.arange(len(case.owner)), case.patterns.lengths[case.owner])
    assert_allclose(traces, np.einsum("aic,bic->ab", changed, precision @ changed), atol=1e-8)
    share = (case.patterns.counts / np.bincount(case.owner))[case.owner][within]
    fisher = 0.5 * np.einsum("i,aij,bji->ab", share, precision @ changes, precision @ changes)
    assert_allclose(solver.information(state, jacobian, values[:, :1]), fisher, atol=1e-8)


@pytest.mark.parametrize("kind", [InnovationSolver, BandedSolver])
def test_banded_solvers_refuse_loadings(kind):
    with pytest.raises(ValueError, match="nothing added"):
        random_case(Regression, q=1).solver(kind)


@pytest.mark.parametrize("moving", ["everything", "errors", "effects", "each apart"])
@pytest.mark.parametrize("options", LOW_RANK)
def test_low_rank_information(options, moving):
    case = random_case(Regression, **options)
    solver = case.solver(ON_DIAGONAL)
    state = solver.factorise(case.flat)
    assert isinstance(state, LowRankFactors)
    is_loading = np.arange(len(case.flat))[:, None] >= len(case.flat) - case.grid.n_rows * options["q"]
    masks = {"everything": 1, "errors": ~is_loading, "effects": is_loading, "each apart": is_loading == [0, 1, 1, 0]}
    jacobian = np.random.default_rng(1).normal(size=(len(case.flat), 4)) * masks[moving]
    changes, precision = case.slopes(case.sigma, jacobian), np.linalg.inv(case.sigma(case.flat))
    share = (case.patterns.counts / np.bincount(case.owner))[case.owner].repeat(case.patterns.lengths[case.owner])
    fisher = 0.5 * np.einsum("i,aij,bji->ab", share, precision @ changes, precision @ changes)
    assert_allclose(solver.information(state, jacobian, case.values[:, :1]), fisher, rtol=1e-9)


@pytest.mark.parametrize(("log_variance", "factors"), [(-7.0, LowRankFactors), (-40.0, DenseFactors)])
def test_low_rank_keeps_its_digits_as_one_error_vanishes(log_variance, factors):
    case = random_case(Regression, band=0, q=2)
    case.flat[case.grid.starts[:-1]] = log_variance
    solver, dense = case.solver(ON_DIAGONAL), case.solver(DenseSolver)
    state, expected = solver.factorise(case.flat), dense.factorise(case.flat)
    assert isinstance(state, factors)
    values, jacobian = case.values, np.eye(len(case.flat))
    solved, white = np.linalg.solve(case.sigma(case.flat), values), solver.whiten(state, values)
    assert_allclose(solver.solve(state, values), solved, atol=1e-10)
    assert_allclose(white.T @ white, values.T @ solved, atol=1e-10)
    assert_allclose(state.log_determinant, expected.log_determinant, rtol=1e-12)
    assert_allclose(solver.score(state, values).gradient, dense.score(expected, values).gradient, atol=1e-9)
    found = solver.information(state, jacobian, values[:, :1])
    assert_allclose(found, dense.information(expected, jacobian, values[:, :1]), atol=1e-9)


@pytest.mark.parametrize("options", [{"band": 1}, {"band": 0, "q": 1}])
def test_the_diagonal_solver_refuses_other_matrices(options):
    with pytest.raises(ValueError, match="no pairs and no loadings"):
        random_case(Regression, **options).solver(DiagonalSolver)


@pytest.mark.parametrize("form", FORMS)
def test_padding_short_series_changes_nothing(form, monkeypatch):
    case = random_case(form, diagonal=True, q=2)
    padded = case.solver(DenseSolver)
    monkeypatch.setattr("bayescov.likelihood.solvers.dense.PADDING_ENTRIES", 0)
    apart = case.solver(DenseSolver)
    assert len(padded.buckets) < len(apart.buckets)
    found, expected = (solver.score(solver.factorise(case.flat), case.values) for solver in (padded, apart))
    for each in zip(found, expected, strict=True):
        assert_allclose(*each, atol=1e-10)


@pytest.mark.parametrize(("count", "size"), [(2, 4), (2, 9), (40, 1), (40, 12), (40, 13)])
def test_each_way_to_invert_a_triangle(count, size):
    root = np.tril(np.random.default_rng(0).normal(size=(count, size, size))) + 6 * np.eye(size)
    assert_allclose(invert_lower(root), np.linalg.inv(root), atol=1e-13)


@pytest.mark.parametrize("size", [5, 70])
def test_each_way_to_the_root_of_an_inverse(size):
    half = np.random.default_rng(0).normal(size=(2, size, 2 * size))
    matrices = half @ half.mT
    root = inverse_root(matrices.copy())
    assert_allclose(root, np.triu(root), atol=1e-15)
    assert_allclose(outer_triangles(root), np.linalg.inv(matrices), atol=1e-12)
    with pytest.raises(np.linalg.LinAlgError):
        inverse_root(-matrices)
