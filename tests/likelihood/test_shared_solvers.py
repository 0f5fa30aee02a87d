"""The solvers of shared effects against V = Σ + ZΛΛ'Z' written out in full."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayescov.likelihood.solvers.banded import BandedSolver
from bayescov.likelihood.solvers.clusters import ClusterSolver
from bayescov.likelihood.solvers.crossed import CrossedSolver
from bayescov.likelihood.solvers.dense import DenseSolver
from bayescov.likelihood.solvers.diagonal import DiagonalSolver
from bayescov.likelihood.solvers.innovations import InnovationSolver
from tests.likelihood.layouts import low_rank, shared_case

WITHIN = [
    (DenseSolver, {"diagonal": True, "q": 1}),
    (InnovationSolver, {"gaps": False, "band": 2}),
    (low_rank(BandedSolver), {"band": 1, "q": 2}),
]
UNCORRELATED = [
    (DiagonalSolver, {"band": 0, "diagonal": True}),
    (low_rank(DiagonalSolver), {"band": 0, "q": 1}),
    (low_rank(DiagonalSolver), {"band": 0, "q": 2, "diagonal": True}),
]
SOLVERS = [
    *((ClusterSolver, *each) for each in WITHIN + UNCORRELATED),
    *((CrossedSolver, *each) for each in UNCORRELATED),
]


@pytest.fixture(params=SOLVERS, ids=lambda each: f"{each[0].__name__}{each[2]}")
def solved(request):
    kind, within, options = request.param
    case = shared_case(**options)
    solver = case.solver(kind, within)
    return case, solver, solver.factorise(case.flat)


def test_values_and_gradient(solved):
    case, solver, state = solved
    values = case.values
    expected = np.linalg.solve(case.sigma(case.flat), values)
    white = solver.whiten(state, values)
    score = solver.score(state, values)
    assert_allclose(white.T @ white, values.T @ expected, atol=1e-10)
    assert_allclose(solver.solve(state, values), expected, atol=1e-10)
    assert_allclose(score.solved, expected, atol=1e-10)
    assert_allclose(state.log_determinant + score.quadratic, case.deviance(case.flat, values), rtol=1e-12)
    gradient = case.slopes(lambda flat: -case.deviance(flat, values) / 2, np.eye(len(case.flat)))
    assert_allclose(score.gradient, gradient, atol=1e-9)


def test_the_effects_given_the_data(solved):
    case, solver, state = solved
    root = case.root(case.flat)
    cross = root @ root.T @ case.design.T
    gain = cross @ np.linalg.inv(case.sigma(case.flat))
    assert_allclose(solver.effects(state, case.values).reshape(len(root), -1), gain @ case.values, atol=1e-10)
    first = slice(case.shape[1])
    assert_allclose(state.spread[0] @ state.spread[0].T, (root @ root.T - gain @ cross.T)[first, first], atol=1e-10)


def test_derivatives(solved):
    case, solver, state = solved
    values = case.values
    is_root = np.arange(len(case.flat))[:, None] >= len(case.own.flat)
    moving = np.hstack([is_root, ~is_root, is_root | ~is_root])
    jacobian = np.random.default_rng(1).normal(size=moving.shape) * moving
    changes = case.slopes(case.sigma, jacobian)
    precision = np.linalg.inv(case.sigma(case.flat))
    changed = changes @ precision @ values
    assert_allclose(solver.apply_changes(state, jacobian, values), changes @ values, atol=1e-9)
    assert_allclose(solver.gram_slopes(state, jacobian, values), -values.T @ precision @ changed, atol=1e-9)
    expected = 0.5 * changed[..., 0] @ precision @ changed[..., 0].T
    if solver.has_expected_information:
        expected = 0.5 * np.einsum("aij,bji->ab", precision @ changes, precision @ changes)
    assert_allclose(solver.information(state, jacobian, values[:, :1]), expected, rtol=1e-9)
