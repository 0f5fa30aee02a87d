"""Sampling among other people's settings, models, functions, threads and signals."""

import itertools
import re
import signal
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pymc as pm
import pytensor
import pytest

import bayescov as bc
from bayescov.base import delayed_progress, progress
from bayescov.base.interrupts import interruptible
from bayescov.base.parallel import run_tasks
from bayescov.errors import held_warnings, thread_filter, warn
from bayescov.fitting.sample.nuts import sample_chains
from bayescov.priors.prior_draws import draw_prior
from tests.cases import dense_log_likelihood, graph_density, make, random_values, simulate
from tests.mixed import sites

DATA = simulate(20)


def draws_under_a_pymc_prior():
    model = make(DATA, bc.CompoundSymmetry(), priors={"sigma": bc.Prior("Weibull", alpha=2.1, beta=1.3)})
    posterior = sample_chains(model.problem, draws=10, tune=10, chains=1, seed=1).values[0]
    return np.r_[posterior, draw_prior(model.problem.space.prior, 3, np.random.default_rng(0))]


@pytest.fixture(scope="module")
def usual_draws():
    return draws_under_a_pymc_prior()


@pytest.mark.parametrize("flags", [{"cxx": ""}, {"floatX": "float32"}], ids=str)
def test_pytensors_settings_change_no_draw(usual_draws, flags):
    with pytensor.config.change_flags(**flags):
        np.testing.assert_array_equal(draws_under_a_pymc_prior(), usual_draws)
        assert all(getattr(pytensor.config, name) == value for name, value in flags.items())


def test_the_textbook_model_works_in_single_precision():
    model = make(DATA, bc.ModifiedCholesky("time", "lag"))
    values = random_values(model)
    with pytensor.config.change_flags(floatX="float32"):
        found = graph_density(model)(values.astype("float32"))[0]
    assert found == pytest.approx(dense_log_likelihood(model, values), rel=1e-4)


def test_an_open_model_is_neither_changed_nor_used(usual_draws):
    with pm.Model(coords={"subject": [0]}) as own:
        pm.Normal("prior")
        np.testing.assert_array_equal(draws_under_a_pymc_prior(), usual_draws)
        assert "y" in make(DATA, bc.Independent()).build().named_vars
    assert (list(own.named_vars), list(own.coords), own.check_bounds) == (["prior"], ["subject"], True)


@pytest.mark.parametrize("cores", [1, 2])
@pytest.mark.parametrize("picklable", [True, False])
def test_an_error_in_a_users_function_is_raised_as_it_is(cores, picklable, capfd):
    class LocalError(Exception):
        pass

    kind = ZeroDivisionError if picklable else LocalError
    calls = itertools.count()

    def phi(level, lag):
        if next(calls) > 1500:  # the search for the mode is over by then
            raise kind("from phi")
        return level + 0 * lag

    structure = bc.NonlinearCholesky(phi, lambda size, time: size + 0 * time, {"level": 0.2, "size": 0.0})
    with pytest.raises(kind, match="from phi"):
        make(DATA, structure).sample(3000, chains=2, seed=1, cores=cores)
    shown = capfd.readouterr().err
    assert "Sampling" in shown and "panic" not in shown


def test_overlapping_threads_keep_their_filters_and_warnings_apart():
    entered, left = threading.Event(), threading.Event()

    def other():
        with thread_filter("ignore", RuntimeWarning), held_warnings() as held:
            entered.set()
            left.wait(10)
            warnings.warn("the other's", RuntimeWarning, stacklevel=1)
            warn("held")
        return held

    with warnings.catch_warnings(action="error"), ThreadPoolExecutor(1) as pool:
        before = list(warnings.filters)
        with thread_filter("ignore", FutureWarning):
            future = pool.submit(other)
            entered.wait(10)
            warnings.warn("ours", FutureWarning, stacklevel=1)
            with pytest.raises(RuntimeWarning):
                warnings.warn("ours", RuntimeWarning, stacklevel=1)
            with pytest.raises(bc.BayescovWarning):
                warn("ours")
        left.set()
        assert future.result() == ["held"]
        assert warnings.filters == before


def test_filters_that_tasks_leave_behind_are_removed():
    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        run_tasks(warnings.simplefilter, ["ignore", "once"], pool)
    assert warnings.filters == before


@pytest.mark.parametrize("seconds", [0, 30], ids=["at the end", "midway"])
def test_an_interrupt_that_python_discards_is_raised_again(seconds, monkeypatch):
    class Signal:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    discarded = []
    monkeypatch.setattr(sys, "unraisablehook", lambda report: discarded.append(report.exc_type))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    began = time.monotonic()
    try:
        with pytest.raises(KeyboardInterrupt), interruptible():
            Signal()
            while time.monotonic() < began + seconds:
                time.sleep(0.01)
    finally:
        restored = signal.signal(signal.SIGINT, previous)
    assert discarded == [KeyboardInterrupt] and restored is signal.default_int_handler
    assert time.monotonic() < began + 20


@pytest.fixture(scope="module")
def crossed():
    return bc.Model("y ~ t + (1 | id) + (1 | rater)", sites.study(3), "id", "t")


@pytest.mark.parametrize("method", ["optimize", "laplace", "sample"])
def test_a_fit_stops_on_an_interrupt_in_its_first_steps(crossed, method, monkeypatch):
    monkeypatch.setattr("bayescov.likelihood.joint.pulse", lambda: signal.raise_signal(signal.SIGINT))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            getattr(crossed, method)(progress=False)
    finally:
        signal.signal(signal.SIGINT, previous)


def test_a_fit_with_nested_priors_shows_one_line(monkeypatch, capsys):
    monkeypatch.setattr(delayed_progress, "DELAY_SECONDS", 0)
    model = bc.Model("distance ~ age", bc.datasets.load("dental"), "subject", "age", bc.Shrinkage())
    model.optimize("map", progress=False)
    model.optimize("map")
    assert re.fullmatch(r"Fitting \d+ covariance parameters by MAP\n", capsys.readouterr().err)


def test_laplace_shows_progress_while_it_seeks_the_mode(crossed, monkeypatch, capsys):
    monkeypatch.setattr(delayed_progress, "DELAY_SECONDS", 0)
    monkeypatch.setattr("bayescov.fitting.sample.precondition.equilibration", None)
    with pytest.raises(TypeError):
        crossed.laplace()
    assert capsys.readouterr().err == "Drawing from the Laplace approximation\n"


@pytest.mark.parametrize("terminal", [False, True])
def test_steps_with_no_progress_argument_show_it_only_in_a_terminal(crossed, terminal, monkeypatch):
    shown = []
    monkeypatch.setattr(delayed_progress, "DELAY_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr(progress, "_line", lambda message, total: nullcontext(shown.append(message) or (lambda n: n)))
    run_tasks(lambda _: crossed.optimize("reml", progress=False).summary(), [0])
    assert not any(shown)
    crossed.optimize("reml", progress=False).summary()
    assert list(filter(None, shown)) == (["Measuring the likelihood's curvature"] if terminal else [])
