"""The operations that stand for the density in a PyMC model: in the kernel, in NumPy and written out."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph import vectorize_graph
from scipy import stats

import bayescov as bc
from bayescov.fitting.pymc.correlated import Correlated, correlate
from bayescov.fitting.pymc.operations import KernelOp, SubjectTerms, Total
from bayescov.fitting.pymc.textbook import SubjectGraph
from bayescov.likelihood import coloured
from tests.cases import STRUCTURES, make, numerical_gradient, random_values, simulate, subject_covariances

DATA = simulate(24)


@pytest.fixture(autouse=True)
def _interpreted():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


class Case:
    """A model's density, a point, and SciPy's terms."""

    def __init__(self, structure, data=DATA, **options):
        self.model = make(data.sort_values(["id", "time"]), structure, "y ~ 1", **options)
        self.op = SubjectTerms(SubjectGraph(self.model.problem).density)
        self.density = self.op.function
        self.theta = random_values(self.model)[1:]
        self.residual = np.random.default_rng(0).normal(size=len(data))
        self.point = np.r_[self.theta, self.residual]
        self.inputs = self.op.vectors()

    def terms(self, point):
        theta, residual = np.split(point, [len(self.theta)])
        pairs = [(residual[rows], sigma) for rows, sigma in subject_covariances(self.model, theta)]
        if self.model.problem.family.is_normal:
            return np.array([stats.multivariate_normal.logpdf(part, cov=sigma) for part, sigma in pairs])
        return np.array([stats.multivariate_t.logpdf(part, shape=sigma, df=theta[-1]) for part, sigma in pairs])

    def check_slope(self, gradient, weights=1.0):
        direction = np.random.default_rng(1).normal(size=len(self.point)) * np.minimum(np.abs(self.point), 1)
        along = numerical_gradient(lambda t: np.sum(weights * self.terms(self.point + t * direction)), np.zeros(1))
        assert gradient @ direction == pytest.approx(along[0], rel=1e-5)

    def compile(self, cost, **options):
        return pytensor.function(self.inputs, [cost, pt.concatenate(pt.grad(cost, self.inputs))], **options)


def operations(function):
    return [type(node.op) for node in function.maker.fgraph.apply_nodes if isinstance(node.op, KernelOp)]


@pytest.mark.parametrize("structure", STRUCTURES)
def test_every_structure_runs_in_the_kernel_with_gaps(structure):
    case = Case(STRUCTURES[structure])
    expected = case.terms(case.point)
    assert case.density.program is not None
    value, gradient = case.density.total(case.point)
    assert value == pytest.approx(expected.sum(), rel=1e-9)
    case.check_slope(gradient)
    np.testing.assert_allclose(case.density.by_subject(case.theta, case.residual), expected, rtol=1e-9)


@pytest.mark.parametrize("family", ["normal", "t"])
def test_numba_runs_the_kernel_in_threads_and_numpy_where_there_is_no_program(family):
    for has_program in (True, False):
        case = Case(bc.Autoregressive(nugget=True), family=family)
        if not has_program:
            case.density.program = None
        outputs = pm.pytensorf.rewrite_pregrad(case.op(*case.inputs).sum()).owner.outputs
        function = pytensor.function(case.inputs, outputs, mode="NUMBA")
        value, *slopes = function(case.theta, case.residual)
        assert value == pytest.approx(case.terms(case.point).sum(), rel=1e-9)
        case.check_slope(np.concatenate(slopes))
        value, *slopes = function(0 * case.theta, case.residual)
        assert value == -np.inf and not np.concatenate(slopes).any()
        scales = np.linspace(0.5, 2, 200)
        with ThreadPoolExecutor(4) as pool:
            points = [np.r_[case.theta, scale * case.residual] for scale in scales]
            found = [value for value, _ in pool.map(case.density.total, points)]
        np.testing.assert_allclose(found, [function(case.theta, scale * case.residual)[0] for scale in scales])


def test_a_sum_and_its_gradient_are_one_call_of_the_kernel():
    case = Case(bc.Unstructured())
    function = case.compile(3 * case.op(*case.inputs).sum())
    assert operations(function) == [Total]
    case.check_slope(function(case.theta, case.residual)[1], 3.0)


@pytest.mark.parametrize(
    ("structure", "missing", "family"), [("un", "dropout", "normal"), ("un", "none", "t"), ("cs", "gaps", "normal")]
)
def test_weighted_subjects_come_from_the_plain_graph(structure, missing, family):
    case = Case(STRUCTURES[structure], simulate(24, missing=missing), family=family)
    terms, weights = case.op(*case.inputs), np.random.default_rng(0).normal(size=24)
    case.check_slope(case.compile(terms @ weights)(case.theta, case.residual)[1], weights)


def test_second_derivatives_come_from_the_plain_graph():
    case = Case(bc.Unstructured(), simulate(24, missing="dropout"))
    terms = case.op(*case.inputs)
    direction = np.random.default_rng(2).normal(size=len(case.point))
    slope = pt.concatenate(pt.grad(terms.sum(), case.inputs)) @ direction
    ahead, behind = (case.density.total(case.point + step * direction)[1] for step in (1e-6, -1e-6))
    found = case.compile(slope)(case.theta, case.residual)[1]
    np.testing.assert_allclose(found, (ahead - behind) / 2e-6, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(("structure", "missing"), [("mcd", "none"), ("un", "gaps")])
def test_jax_gets_the_plain_graph(structure, missing):
    pytest.importorskip("jax")
    case = Case(STRUCTURES[structure], simulate(24, missing=missing))
    function = case.compile(case.op(*case.inputs).sum(), mode="JAX")
    value, gradient = function(case.theta, case.residual)
    assert value == pytest.approx(case.terms(case.point).sum(), rel=1e-9)
    case.check_slope(np.asarray(gradient))


@pytest.mark.parametrize(("missing", "family"), [("none", "normal"), ("gaps", "normal"), ("dropout", "t")])
def test_the_variable_has_its_density_for_other_values_in_batches_and_after_pickling(missing, family):
    model = make(simulate(7, missing=missing), bc.Autoregressive(), "y ~ 1", family=family)
    built = pickle.loads(cloudpickle.dumps(model.build()))
    fixed = pm.do(built, {"beta": [3.0], "sigma": 1.5, "rho": 0.6} | ({"nu": 4.0} if family == "t" else {}))
    y = fixed["y"]
    tables = pm.draw(y, 3, random_seed=1)
    sigma = 1.5**2 * 0.6 ** np.abs(np.subtract.outer(*[np.arange(5)] * 2))

    def density(row):
        seen = row != 0
        scale = sigma[np.ix_(seen, seen)]
        law = stats.multivariate_t(shape=scale, df=4) if family == "t" else stats.multivariate_normal(cov=scale)
        return law.logpdf(row[seen] - 3)

    expected = np.apply_along_axis(density, -1, tables)
    np.testing.assert_allclose(pm.logp(y, tables).eval(), expected)
    table = pt.matrix()
    np.testing.assert_allclose(vectorize_graph(pm.logp(y, table), {table: pt.as_tensor(tables)}).eval(), expected)
    # With another mean in the graph, the density must follow that one.
    rng, size, mu, *rest = y.owner.inputs
    moved = y.owner.op.make_node(rng, size, mu + 1, *rest).outputs[1]
    np.testing.assert_allclose(pm.logp(moved, tables[0] + 1).eval(), expected[0])


def check_errors(case, errors_at, gradient_at):
    """Against Cholesky factors of the oracle's Σ. ``gradient_at`` is that of the errors times some weights."""

    def expected(point):
        theta, white = np.split(point, [len(case.theta)])
        pairs = subject_covariances(case.model, theta)
        return np.concatenate([np.linalg.cholesky(sigma) @ white[rows] for rows, sigma in pairs])

    weights, direction = np.random.default_rng(3).normal(size=(2, len(case.point)))
    weights = weights[: len(case.residual)]
    direction *= np.minimum(np.abs(case.point), 1)
    np.testing.assert_allclose(errors_at(case.theta, case.residual), expected(case.point), atol=1e-9)
    along = numerical_gradient(lambda t: weights @ expected(case.point + t * direction), np.zeros(1))
    assert gradient_at(case.theta, case.residual, weights) @ direction == pytest.approx(along[0], rel=1e-5)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_latent_errors_of_every_structure_run_in_the_kernel(structure):
    case = Case(STRUCTURES[structure], DATA[DATA["id"] < 12])
    total = coloured.WeightedErrors(case.model.problem.bound).total
    n = len(case.residual)
    check_errors(case, lambda *at: total(np.r_[*at, np.zeros(n)])[1][-n:], lambda *at: total(np.r_[*at])[1][:-n])


@pytest.mark.parametrize("route", ["FAST_COMPILE", "NUMBA", "JAX", "too long"])
def test_latent_errors_by_each_route(route, monkeypatch):
    if route == "JAX":
        pytest.importorskip("jax")
    if route == "too long":
        monkeypatch.setattr(coloured, "MOST_PRODUCTS", 10)
    case = Case(bc.CompoundSymmetry())
    errors, weights = correlate(case.model.problem.bound, *case.inputs), pt.vector()
    assert isinstance(errors.owner.op, Correlated) == (route != "too long")
    outputs = [errors, pt.concatenate(pt.grad(None, case.inputs, known_grads={errors: weights}))]
    function = pytensor.function([*case.inputs, weights], outputs, mode=None if route == "too long" else route)
    check_errors(case, lambda theta, white: function(theta, white, white)[0], lambda *at: function(*at)[1])
    if route != "too long":
        assert not np.isfinite(function(np.array([1.0, -5.0]), case.residual, case.residual)[0]).all()
