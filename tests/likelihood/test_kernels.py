"""The compiled likelihood against Σ written out in full, and how it is loaded."""

import os
import runpy
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayescov as bc
from bayescov.fitting.sample.density import PosteriorDensity
from bayescov.fitting.sample.noncentred import sampling_coordinates
from bayescov.likelihood.compiled import kernels
from bayescov.likelihood.compiled.plan import make_plan
from bayescov.likelihood.compiled.program import CompiledLikelihood, Evaluator, Program
from bayescov.likelihood.compiled.tracing import trace
from bayescov.likelihood.solvers.clusters import ClusterSolver
from bayescov.likelihood.solvers.dense import DenseSolver
from bayescov.structures.forms import Correlation, Regression
from tests.cases import STRUCTURES, dense_log_likelihood, make, random_values, simulate
from tests.likelihood.layouts import FORMS, random_case, shared_case
from tests.mixed import sites

COLUMN = np.array([0.3, -0.7, 1.0])
ADDED = [{}, {"band": 0}, {"diagonal": True, "lengths": (13,)}, {"q": 1, "band": 2}, {"diagonal": True, "q": 2}]
DENSE = [(form, options) for form in FORMS for options in ADDED]
MARKOV = [{}, {"diagonal": True}, {"diagonal": True, "gaps": False}]
FILTERS = [*({"band": 1, **each} for each in MARKOV), *({"gaps": False, "band": band} for band in (None, 1, 2))]
CASES = [*DENSE, *((Regression, options | {"q": q}) for options in [*FILTERS, {"band": 0}] for q in (0, 1, 3))]
CASES += [(Regression, {"band": 1, "diagonal": True, "lengths": (1, 25)})]


def program(case, solver=None):
    """A function of z and c."""
    tape = trace(lambda given, xp: [given, 0.0], len(case.flat) + len(COLUMN))
    return Program(make_plan(solver or case.solver(DenseSolver)), tape, case.values.T.copy())


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize(("form", "options"), CASES)
def test_value_and_gradient(form, options, shared):
    case = (shared_case if shared else random_case)(form, **options)
    whole = program(case, case.solver(ClusterSolver, DenseSolver) if shared else None)
    residual = case.values @ COLUMN
    evaluator = Evaluator(whole)
    evaluator(np.r_[0.9 * case.flat, COLUMN])  # nothing may be left over from an earlier call
    value, gradient = evaluator(np.r_[case.flat, COLUMN])
    assert -2 * value == pytest.approx(case.deviance(case.flat, residual), rel=1e-12)
    assert_allclose(-gradient[-3:], np.linalg.solve(case.sigma(case.flat), residual) @ case.values, atol=1e-10)
    expected = case.slopes(lambda flat: -case.deviance(flat, residual) / 2, np.eye(len(case.flat)))
    assert_allclose(gradient[:-3], expected, atol=1e-9)
    alone = Evaluator(whole, differentiate=False)(np.r_[case.flat, COLUMN])[0]
    assert alone == pytest.approx(value, rel=1e-13)


@pytest.mark.parametrize("band", [1, None])
@pytest.mark.parametrize("log_variance", [-250, -60, 60, 250])
def test_a_determinant_may_be_too_large_or_small_to_hold(band, log_variance):
    case = random_case(Regression, band=band, lengths=(14,))
    case.values[:] = 0
    before = Evaluator(program(case))(np.r_[case.flat, COLUMN])[0]
    case.flat[case.grid.n_pairs :] += log_variance
    after = Evaluator(program(case))(np.r_[case.flat, COLUMN])[0]
    assert before - after == pytest.approx(log_variance / 2 * case.patterns.counts @ case.patterns.lengths, rel=1e-12)


@pytest.mark.parametrize("correlation", [1.5, np.nan, np.inf])
def test_an_invalid_sigma_has_no_finite_deviance(correlation):
    case = random_case(Correlation)
    case.flat[0] = correlation
    assert Evaluator(program(case))(np.r_[case.flat, COLUMN])[0] == -np.inf


@pytest.mark.parametrize(
    ("name", "missing"),
    [("mcd", "dropout"), ("un-by", "gaps"), ("acd", "gaps"), ("hpc", "irregular"), ("ar1-nugget-by", "gaps")],
)
def test_a_models_fast_likelihood(name, missing):
    model = make(simulate(missing=missing), STRUCTURES[name])
    likelihood, values = model.problem.likelihood, random_values(model)
    value, gradient = CompiledLikelihood(likelihood).joint(values)
    assert value == pytest.approx(dense_log_likelihood(model, values), rel=1e-11)
    assert_allclose(gradient, likelihood.joint(values)[1], rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("root", [[0, 0, 0, 0, 0], [0.9, 0, 0.4, 0, 0], [1e-9, 0, 3e3, 1e-3, 1e3]])
def test_shared_effects_may_be_singular(root):
    case = shared_case(band=1, q=1)
    case.flat[-5:] = root
    solver = case.solver(ClusterSolver, DenseSolver)
    expected = solver.score(solver.factorise(case.flat), case.values @ COLUMN[:, None]).gradient
    assert_allclose(Evaluator(program(case, solver))(np.r_[case.flat, COLUMN])[1][:-3], expected, atol=1e-6)


@pytest.mark.parametrize("structure", [bc.Independent(), bc.Autoregressive(), bc.Toeplitz()], ids=repr)
def test_a_posterior_with_nested_and_crossed_effects_is_compiled(structure):
    formula = sites.FORMULA.replace("1 + x | id", "0 + x | id")
    problem = bc.Model(formula, sites.study(3), "id", "t", structure, weights="w").problem
    coordinates = sampling_coordinates(problem)
    posterior = PosteriorDensity(coordinates)
    assert posterior.is_compiled
    v = np.random.default_rng(1).normal(size=posterior.size)
    for found, expected in zip(posterior.for_thread().density(v), coordinates.log_density(v), strict=True):
        assert_allclose(found, expected, rtol=1e-8, atol=1e-8)
    values = coordinates.values(v)
    assert_allclose(CompiledLikelihood(problem.likelihood).joint(values)[1], problem.likelihood.joint(values)[1])


def test_patterns_that_have_lost_their_subjects():
    model = make(simulate(), STRUCTURES["toeplitz"])
    likelihood = model.problem.variant(subjects=np.arange(len(model.problem.design.panel.subjects)) < 9).likelihood
    assert (likelihood.patterns.counts == 0).any()
    values = random_values(model)
    for found, expected in zip(CompiledLikelihood(likelihood).joint(values), likelihood.joint(values), strict=True):
        assert_allclose(found, expected, rtol=1e-9)


def test_long_series_with_gaps_stay_with_the_banded_solver():
    model = make(simulate(12, np.arange(1, 121)), bc.Autoregressive(2))
    likelihood, values = model.problem.likelihood, random_values(model)
    assert CompiledLikelihood(likelihood).plan is None
    assert CompiledLikelihood(likelihood).joint(values)[0] == pytest.approx(
        dense_log_likelihood(model, values), rel=1e-10
    )


def test_threads_share_a_program():
    case = random_case(Regression, diagonal=True, lengths=(30, 30), patterns=10)
    shared = program(case)

    def gradient(scale):
        return Evaluator(shared)(np.r_[case.flat * scale, COLUMN])[1]

    scales = np.linspace(0.5, 1, 100)
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(gradient, scales)), list(map(gradient, scales)))


def test_memory_that_the_kernel_would_misread_is_refused():
    right = program(random_case(Regression))
    with pytest.raises(TypeError, match="columns must be a contiguous array of float64"):
        Evaluator(replace(right, columns=right.columns.astype("float32")))
    with pytest.raises(ValueError, match="do not fit"):
        Evaluator(replace(right, columns=right.columns[:2]))


def test_a_kernel_works_with_nowhere_to_cache(monkeypatch):
    def refuse(self):
        raise PermissionError

    monkeypatch.setattr("numba.core.caching._CacheLocator.ensure_cache_path", refuse)
    assert kernels.compile_function(lambda x: 2 * x, "int64(int64)").ctypes(2) == 4


def test_an_edit_to_any_part_changes_the_key_of_the_cache(tmp_path):
    copy = shutil.copytree(Path(kernels.__file__).parents[1], tmp_path / "likelihood")
    stamps = [kernels.source_stamp(copy / "kernels")]
    for name in ("kernels/filters.py", "frame.py"):
        with open(copy / name, "a") as file:
            file.write("# edited\n")
        stamps.append(kernels.source_stamp(copy / "kernels"))
    assert len(set(stamps)) == 3
    assert [cell.cell_contents for cell in kernels.log_density().__wrapped__.__closure__] == stamps[:1]


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [b"", b"not a cache"])
def test_a_damaged_cache_is_compiled_again_and_mended(tmp_path, ending, damage):
    (tmp_path / "double.py").write_text("def double(x):\n    return 2 * x\n")
    double = runpy.run_path(str(tmp_path / "double.py"))["double"]
    double.__module__ = __name__
    kernels.compile_function(double, "int64(int64)")
    (cache,) = tmp_path.rglob(f"*.{ending}")
    cache.write_bytes(damage)
    assert kernels.compile_function(double, "int64(int64)").ctypes(2) == 4
    assert kernels.compile_function(double, "int64(int64)").cache_hits == 1


def test_likelihood_fits_do_not_load_numba():
    code = (
        "import sys, bayescov as bc\n"
        "model = bc.Model('distance ~ age', bc.datasets.load('dental'), 'subject', 'age', bc.Unstructured())\n"
        "for method in ('ml', 'reml', 'map'): model.optimize(method).summary()\n"
        "sys.exit('numba' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)})
