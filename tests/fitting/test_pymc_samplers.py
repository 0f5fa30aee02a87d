"""PyMC's own ways of sampling, on `build()` and on a user's model, against `Model.sample`."""

import numpy as np
import pymc as pm
import pytensor
import pytest

import bayescov as bc
from tests.cases import dense_log_likelihood, make, simulate

pytestmark = pytest.mark.filterwarnings("ignore::bayescov.ConvergenceWarning")
DATA = simulate(40)
MODEL = make(DATA, bc.ModifiedCholesky("time", "lag"), "y ~ x")
QUIET = {"random_seed": 1, "progressbar": False, "compute_convergence_checks": False}


@pytest.fixture(scope="module")
def expected():
    return MODEL.sample(1000, chains=2, seed=1, progress=False).summary()


def check(trace, expected):
    found = MODEL.posterior_from(trace).summary()
    errors = np.hypot(found["mcse"], expected["mcse"])
    assert (np.abs(found["mean"] - expected["mean"]) < 4 * errors).all() and (errors < expected["sd"] / 4).all()
    np.testing.assert_allclose(found["sd"], expected["sd"], rtol=0.3)


def test_nutpie_in_two_threads(expected):
    with MODEL.build():
        trace = pm.sample(500, tune=300, chains=2, cores=2, nuts_sampler="nutpie", **QUIET)
        pm.compute_log_likelihood(trace, progressbar=False)
    check(trace, expected)
    last = MODEL.posterior_from(trace).values[-1]
    assert float(trace["log_likelihood"]["y"][-1, -1].sum()) == pytest.approx(dense_log_likelihood(MODEL, last))


def test_pymc_s_own_nuts_in_new_processes(expected):
    with MODEL.build(), pytensor.config.change_flags(mode="FAST_COMPILE"):
        trace = pm.sample(200, tune=150, chains=2, cores=2, mp_ctx="spawn", nuts_sampler="pymc", **QUIET)
    check(trace, expected)
    assert MODEL.posterior_from(trace).chains.settings["priors"] == "the model's"


def test_numpyro(expected):
    pytest.importorskip("numpyro")
    with MODEL.build():
        check(pm.sample(500, tune=300, chains=1, nuts_sampler="numpyro", **QUIET), expected)


@pytest.mark.parametrize("by", [None, "arm"])
def test_a_correlated_prior_has_pymc_s_density_and_draws(by):
    gamma = make(DATA, bc.ModifiedCholesky("time", "lag", by=by)).build()["gamma"]
    _, _, mu, cov = gamma.owner.inputs
    draws = pm.draw(gamma, 3, random_seed=1, mode="FAST_COMPILE")
    assert isinstance(gamma.owner.op, pm.MvNormal) and draws.shape == ((3, 2) if by is None else (3, 2, 2))
    ours, theirs = (pm.logp(each, draws).eval(mode="FAST_COMPILE") for each in (gamma, pm.MvNormal.dist(mu, cov)))
    np.testing.assert_allclose(ours, theirs)
