"""The compiled log density against NumPy's, and the routes that are taken when it cannot be compiled."""

import dataclasses
import itertools
import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import bayescov as bc
from bayescov.fitting.sample import chains, nutpie_models
from bayescov.fitting.sample.density import PosteriorDensity, ThreadDensity, UnfaithfulTape
from bayescov.fitting.sample.laplace import laplace_chains
from bayescov.fitting.sample.noncentred import noncentre
from bayescov.fitting.sample.nuts import sample_chains
from bayescov.fitting.sample.precondition import Preconditioner
from bayescov.likelihood.compiled.kernels import interpreter
from bayescov.priors.families import FAMILIES
from tests.cases import STRUCTURES, dense_log_likelihood, make, numerical_gradient, simulate
from tests.responses import dense as responses

DATA = simulate(20)
SHORT = {"draws": 30, "tune": 30, "chains": 3, "seed": 1}


def near_the_start(model):
    """Coordinates that need no search for a mode."""
    coordinates = model.problem.space.coordinates
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(coordinates.size,) * 2))[0]
    return Preconditioner(model.problem, coordinates.origin, coordinates.stretch(0.05 * rotation).T)


def check(model, compiled=True, traced=True):
    preconditioner = near_the_start(model)
    posterior = PosteriorDensity(preconditioner)
    assert (posterior.is_compiled, posterior.is_traced) == (compiled, traced)
    density, audit = posterior.for_thread()
    for v in np.random.default_rng(1).normal(size=(2, posterior.size)):
        value, gradient = preconditioner.log_density(v)
        assert density(v)[0] == pytest.approx(value, rel=1e-11)
        assert_allclose(density(v)[1], gradient, rtol=1e-7, atol=1e-7)
        audit(v)
    return density, preconditioner, v


def with_phi(phi):
    return make(DATA, bc.NonlinearCholesky(phi, lambda size, time: size + 0 * time, {"level": 0.3, "size": 0.0}))


@pytest.mark.parametrize("name", STRUCTURES)
def test_every_structure_is_compiled_whole(name):
    check(make(DATA, STRUCTURES[name]))


@pytest.mark.parametrize(
    ("term", "structure", "options"),
    [
        ("(1 + time | id)", bc.Autoregressive(), {}),
        ("(1 | id)", bc.Independent(), {}),
        ("x", bc.ARMA(2, 1), {}),
        ("x", bc.Matern(), {}),
        ("x", bc.Exponential(variance="arm"), {"weights": "weight"}),
    ],
)
def test_added_terms_and_weights_are_compiled_whole(term, structure, options):
    check(make(DATA.assign(weight=1 + DATA.x**2), structure, f"y ~ time + {term}", **options))


@pytest.mark.parametrize("name", ["mcd", "exponential", "toeplitz"])
@pytest.mark.parametrize("missing", ["dropout", "gaps"])
@pytest.mark.parametrize("kind", ["t", "t with few degrees", "t with many", "nonlinear"])
def test_heavy_tails_and_nonlinear_means_are_compiled_whole(name, missing, kind):
    families = {"t": "t", "t with few degrees": bc.StudentT(nu=2.5), "t with many": bc.StudentT(nu=1e9)}
    data = simulate(12, missing=missing)
    if kind == "nonlinear":
        options = {"nonlinear": {"a": "arm", "b": "1"}, "start": {"a": 3, "b": 0.05}}
        model = make(data, STRUCTURES[name], "y ~ a * np.exp(b * time)", **options)
    else:
        model = make(data, STRUCTURES[name], family=families[kind])
    density, preconditioner, v = check(model)
    alone = PosteriorDensity(preconditioner).for_thread(differentiate=False).density
    assert alone(v)[0] == pytest.approx(density(v)[0], rel=1e-12)


def test_effects_that_subjects_share_are_compiled():
    check(make(DATA.assign(site=DATA.id % 5), bc.Independent(), "y ~ time + (1 | site)"))


@pytest.mark.parametrize("name", ["mcd", "hpc", "exponential", "sad1-log", "damped", "nonlinear"])
def test_irregular_times_against_the_oracle(name):
    model = make(simulate(12, missing="irregular"), STRUCTURES[name], priors="flat")
    density, preconditioner, v = check(model)
    bounds = model.problem.space.prior.bounds
    log_jacobian = np.log(bounds.slope(preconditioner.centre + preconditioner.root @ v)).sum()
    assert density(v)[0] == pytest.approx(dense_log_likelihood(model, preconditioner.values(v)) + log_jacobian)


@pytest.mark.parametrize("name", FAMILIES)
def test_every_numpy_prior_is_compiled(name):
    required = {key: 1.7 for key, default in FAMILIES[name].defaults.items() if default is None}
    prior = bc.Prior(name, **required)
    check(make(DATA, bc.Autoregressive(), priors={"beta[x]": prior, "rho": prior}))


FUNCTIONS = {
    "kinks": lambda x, xp: abs(x - 0.5) + xp.maximum(x, 0.4) - xp.minimum(x, 0.7) + xp.clip(x, 0.35, 0.9),
    "dead branch": lambda x, xp: xp.where(x >= 0.5, xp.sqrt(xp.where(x <= 0.5, 1.0, x - 0.5)), x),
    "powers": lambda x, xp: x**x + 2**-x + x**3 + x**-0.5 + xp.square(x) + xp.reciprocal(+x),
    "logs": lambda x, xp: xp.log2(x) + xp.log10(x) + xp.logaddexp(x, 0.5) + xp.arctanh(x / 9) + xp.expm1(x / 9),
    "waves": lambda x, xp: xp.tan(x / 9) + xp.arctan(x) + xp.tanh(x - 1) + xp.sinh(x) - xp.cosh(x),
    "logistic": lambda x, xp: special.expit(1 - x) + special.expit(-2000 * x),
    "sums": lambda x, xp: xp.cumsum(x, axis=-1) / x.sum(-1, keepdims=True) + xp.stack([x, x[..., ::-1]]).prod(0),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_users_function_is_compiled(name):
    density, _, v = check(with_phi(lambda level, lag, xp: 0.1 * FUNCTIONS[name](level * lag, xp)))
    assert_allclose(density(v)[1], numerical_gradient(lambda x: density(x)[0], v), atol=1e-6)


@pytest.mark.parametrize(
    "phi",
    [
        lambda level, lag: special.erf(level / lag),
        lambda level, lag: level / lag if np.all(np.real(level) > -9) else lag,
        lambda level, lag: level / lag if isinstance(level, np.ndarray) else level * lag,
    ],
    ids=["special function", "branch", "wrong tape"],
)
def test_what_cannot_be_traced_is_left_to_numpy(phi):
    check(with_phi(phi), compiled=False, traced=False)


def test_a_pymc_prior_leaves_the_structure_compiled():
    check(make(DATA, bc.Exponential(), priors={"sigma": bc.Prior("Weibull", alpha=2, beta=1)}), compiled=False)


def test_a_tape_that_goes_wrong_later_is_noticed_and_dropped():
    def phi(level, lag):
        # Its tape is right within about three SDs, where it is first checked.
        return level / lag + (0.3 * np.maximum(level.real - limit, 0) if isinstance(level, np.ndarray) else 0)

    limit = 0.6
    preconditioner = near_the_start(with_phi(phi))
    audit = PosteriorDensity(preconditioner).for_thread().audit
    with pytest.raises(UnfaithfulTape):
        audit(np.linalg.solve(preconditioner.root, 0.5 * np.eye(6)[4]))


@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_after_a_failed_audit_the_draws_are_numpys(method, monkeypatch):
    def draws(model):
        problem = model.problem
        return (sample_chains(problem, **SHORT) if method == "nuts" else laplace_chains(problem, 50, 1, True)).values

    expected = draws(with_phi(lambda level, lag: np.asarray(level) / lag))
    audits = itertools.count()

    def fail(*arguments):
        next(audits)
        raise UnfaithfulTape

    monkeypatch.setattr(PosteriorDensity, "_audit", fail)
    assert_allclose(draws(with_phi(lambda level, lag: level / lag)), expected, rtol=1e-7)
    assert next(audits) > 0


def test_nutpies_two_interfaces_give_the_same_draws_without_a_fork(monkeypatch):
    problem = make(DATA, bc.Exponential(nugget=True)).problem
    monkeypatch.delattr(os, "fork", raising=False)
    with monkeypatch.context() as patch:
        patch.setattr(chains, "python_model", None)
        native = sample_chains(problem, cores=3, **SHORT)
    monkeypatch.setattr(nutpie_models, "KNOWN_VERSIONS", ())
    with pytest.warns(bc.BayescovWarning, match="called through Python"):
        assert_array_equal(sample_chains(problem, cores=2, **SHORT).values, native.values)


def test_a_change_in_nutpies_private_parts_is_reported(monkeypatch):
    import nutpie

    problem = make(DATA, bc.Autoregressive()).problem
    expected = sample_chains(problem, **SHORT).values
    monkeypatch.setattr(nutpie.compile_pymc, "CompiledPyMCModel", dataclasses.make_dataclass("Other", ["field"]))
    monkeypatch.setitem(chains.STATISTICS, "renamed", "lost")
    with pytest.warns(bc.BayescovWarning, match="through Python"), pytest.warns(match="did not report 'lost'"):
        assert_array_equal(sample_chains(problem, **SHORT).values, expected)
    monkeypatch.delattr(nutpie.compiled_pyfunc, "from_pyfunc")
    with pytest.raises(ImportError, match="pip install 'nutpie"):
        sample_chains(problem, **SHORT)
    assert f'"{nutpie_models.SUPPORTED}"' in (Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8")


def test_a_density_in_python_is_sampled_too():
    density = ThreadDensity(lambda v: (-(v @ v) / 8, -v / 4))
    normal = SimpleNamespace(
        size=2, n_recorded=2, is_compiled=False, draws_between_audits=10, for_thread=lambda: density
    )
    found = chains.run_chains(normal, 2, lambda done: None, 1, 2, draws=1000, tune=200)
    assert found["v"].std() == pytest.approx(2, rel=0.06)


def test_a_product_longer_than_a_strip():
    model = make(simulate(150, np.arange(1, 7), "irregular"), STRUCTURES["mcd"])
    assert model.problem.bound.grid.n_pairs > interpreter.STRIP
    check(model)


SPREAD = bc.Prior("HalfNormal", sigma=1)


@pytest.mark.parametrize(
    ("structure", "priors", "compiled"),
    [
        (bc.Autoregressive(), {"beta": bc.Prior("StudentT", nu=4, sigma=SPREAD)}, True),
        (bc.Autoregressive(by="arm"), {"sigma": "pooled"}, True),
        (bc.Antedependence(2), {"phi": bc.Prior("Horseshoe")}, True),
        # The mass that truncation leaves needs the normal distribution function, which no tape has.
        (bc.Autoregressive(by="arm"), {"rho": "pooled"}, False),
    ],
)
def test_a_hierarchy_is_compiled_unless_it_is_truncated(structure, priors, compiled):
    coordinates = noncentre(make(DATA, structure, priors=priors).problem)
    posterior = PosteriorDensity(coordinates)
    assert (posterior.is_compiled, posterior.is_traced) == (compiled, True)
    density, v = posterior.for_thread().density, np.random.default_rng(2).normal(size=posterior.size)
    assert density(v)[0] == pytest.approx(coordinates.log_density(v)[0], rel=1e-10)
    assert_allclose(density(v)[1], numerical_gradient(lambda x: coordinates.log_density(x)[0], v), atol=1e-5)


@pytest.mark.parametrize(
    "structure",
    [bc.Antedependence(1), bc.ModifiedCholesky("time", "lag"), bc.Exponential(nugget=True), bc.CompoundSymmetry()],
)
def test_several_responses_are_compiled_whole(structure):
    check(bc.Model(responses.FORMULA, responses.simulate(subjects=30), "id", "time", structure))
