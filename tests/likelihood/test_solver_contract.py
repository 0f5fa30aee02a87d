"""Every solver's methods against Σ written out in full."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from bayescov.likelihood.dense import DenseSolver
from bayescov.likelihood.innovations import InnovationSolver
from bayescov.likelihood.latent import LatentSolver
from bayescov.structures.forms import Regression
from tests.likelihood.layouts import FORMS, random_case

ADDED = [{}, {"diagonal": True}, {"q": 1, "band": 2}, {"diagonal": True, "q": 2}]
DENSE = [(form, options) for form in FORMS for options in ADDED]
BANDED = [
    (InnovationSolver, Regression, {"gaps": False}),
    (InnovationSolver, Regression, {"band": 0}),
    (LatentSolver, Regression, {"band": 2}),
    (LatentSolver, Regression, {"band": 2, "diagonal": True}),
]


@pytest.mark.parametrize("columns", [1, 3])
@pytest.mark.parametrize(("kind", "form", "options"), [*BANDED, *((DenseSolver, *each) for each in DENSE)])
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


@pytest.mark.parametrize(("form", "options"), DENSE)
def test_dense_derivatives(form, options):
    case = random_case(form, **options)
    solver, values = case.solver(DenseSolver), case.values
    state = solver.factorise(case.flat)
    jacobian = np.random.default_rng(1).normal(size=(len(case.flat), 4))
    changes, precision = case.slopes(case.sigma, jacobian), np.linalg.inv(case.sigma(case.flat))
    changed = changes @ precision @ values
    assert_allclose(solver.apply_changes(state, jacobian, values), changes @ values, atol=1e-9)
    assert_allclose(solver.gram_slopes(state, jacobian, values), -values.T @ precision @ changed, atol=1e-9)
    weights = jacobian.T @ jacobian
    products = np.einsum("ab,aic,bid->cd", weights, changed, precision @ changed)
    assert_allclose(solver.gram_products(state, jacobian, values, weights), products, rtol=1e-9)
    share = (case.patterns.counts / np.bincount(case.owner))[case.owner].repeat(case.patterns.lengths[case.owner])
    fisher = 0.5 * np.einsum("i,aij,bji->ab", share, precision @ changes, precision @ changes)
    assert_allclose(solver.information(state, jacobian, values[:, :1]), fisher, rtol=1e-9)


@pytest.mark.parametrize("as_matrix", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("band", [None, 0, 2])
@pytest.mark.parametrize("mixed", [False, True])
def test_derivatives_with_a_parameter_per_entry(mixed, band, as_matrix, monkeypatch):
    monkeypatch.setattr("bayescov.likelihood.dense.ENTRYWISE_OCCASIONS", 1)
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


@pytest.mark.parametrize("kind", [InnovationSolver, LatentSolver])
def test_banded_solvers_refuse_loadings(kind):
    with pytest.raises(ValueError, match="nothing added"):
        random_case(Regression, q=1).solver(kind)
