import _thread
import json
import subprocess
import sys
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import bayescov as bc
from bayescov.base import compat
from bayescov.fitting.sample.nuts import sample_chains
from tests.cases import make, simulate
from tests.shared import load

QUIET = {"engine": "numpy", "progress": False}
SHORT = pytest.mark.filterwarnings("ignore:The (effective sample|chains disagree)")


@pytest.fixture(scope="module")
def posterior():
    return make(simulate(), bc.ModifiedCholesky("time", "lag", by="arm")).sample(500, seed=1, **QUIET)


def test_flat_prior_cattle_posterior_matches_importance_sampling():
    case = json.loads((Path(__file__).parents[1] / "reference" / "cattle_posterior.json").read_text())
    structure = eval(case["covariance"], vars(bc))
    model = bc.Model(case["formula"], load("cattle", case["query"]), "id", "day", structure, priors="flat")
    posterior = model.sample(seed=1, progress=False)
    assert posterior.diagnostics()["divergences"] == 0
    for name in ("lambda", "gamma"):
        rows = posterior.summary().filter(like=name, axis=0)
        # The reference is rounded to four decimals.
        assert (np.abs(rows["mean"] - case[name]["mean"]) < 4 * rows["mcse"] + 5e-5).all()
        error = rows["sd"] / np.sqrt(2 * rows["ess_tail"])
        assert (np.abs(rows["sd"] - case[name]["sd"]) < 4 * error + 5e-5).all()


def test_a_bounded_parameter_has_its_exact_posterior():
    data = simulate(6, [1, 2], "none")
    posterior = make(data, bc.Independent(), "y ~ 1", priors="flat").sample(2000, chains=2, seed=2, progress=False)
    # Under a flat prior on σ, SS/σ² is χ² with N − 2 degrees of freedom.
    pivot = ((data.y - data.y.mean()) ** 2).sum() / posterior.values[::4, 1] ** 2
    assert stats.kstest(pivot, stats.chi2(10).cdf).pvalue > 0.01
    assert stats.kstest(pivot, stats.chi2(11).cdf).pvalue < 1e-4


@SHORT
def test_the_seed_reproduces(posterior):
    first = posterior.model.sample(30, chains=2, tune=30, **QUIET)
    np.testing.assert_array_equal(
        first.values, posterior.model.sample(30, chains=2, tune=30, seed=first.seed, **QUIET).values
    )
    assert not np.allclose(*first.chains.values)
    assert not np.allclose(
        first.values, posterior.model.sample(30, chains=2, tune=30, seed=first.seed + 1, **QUIET).values
    )


def test_idata_has_named_dimensions_and_suits_arviz(posterior):
    gamma = posterior.idata["posterior"]["gamma"]
    assert gamma.dims == ("chain", "draw", "group", "gamma_term")
    mean = float(gamma.sel(group="B", gamma_term="lag").mean())
    assert mean == pytest.approx(posterior.summary().loc["gamma[B, lag]", "mean"])
    assert compat.arviz().summary(posterior.idata, round_to=8).loc["gamma[B, lag]", "mean"] == pytest.approx(
        mean, abs=1e-6
    )
    columns = ["mean", "sd", "lower", "upper", "mcse", "ess_bulk", "ess_tail", "r_hat"]
    assert list(posterior.summary()) == columns
    assert "Shared occasions" in posterior._repr_html_()


def test_each_sampling_fault_is_explained(posterior):
    assert posterior.cautions == []
    values, diverging = posterior.chains.values.copy(), np.zeros((4, 500), dtype=bool)
    values[0, :, 0] += 3
    diverging[1, :7] = True
    chains = replace(
        posterior.chains, values=values, statistics={**posterior.chains.statistics, "diverging": diverging}
    )
    divergences, r_hat, ess = bc.Posterior(posterior.model, chains).cautions
    assert "7 of 2,000 draws diverged" in divergences and "target_accept" in divergences
    assert "R-hat" in r_hat and "beta[Intercept]" in r_hat
    assert "more draws" in ess


@SHORT
def test_progress_goes_to_standard_error(posterior, capfd):
    posterior.model.sample(10, chains=1, tune=30, seed=1)
    shown = capfd.readouterr()
    assert "Sampling" in shown.err
    assert shown.out == ""


def test_the_numpy_engine_refuses_a_prior_that_it_cannot_evaluate():
    model = make(simulate(), bc.Autoregressive(), priors={"beta[x]": bc.Prior("Logistic", mu=0, s=1)})
    with pytest.raises(bc.SpecificationError, match=r"'Logistic'. Use engine='pymc'"):
        model.sample(**QUIET)


def test_an_improper_posterior_is_refused():
    with pytest.raises(bc.IdentificationError, match=r"improper.*default priors"):
        make(simulate(4, missing="none"), bc.Unstructured(), "y ~ C(time)", priors="flat").sample(**QUIET)
    data = simulate(missing="none")
    with pytest.warns(bc.BayescovWarning, match="never seen together"):
        model = make(data[data.time != np.where(data.id % 4 < 2, 1, 6)], bc.Unstructured(), priors="flat")
    with pytest.raises(bc.IdentificationError, match="improper"):
        model.sample(**QUIET)


@pytest.mark.parametrize(
    "options", [{"draws": 0}, {"chains": 1.5}, {"seed": -1}, {"target_accept": 1.0}, {"engine": "stan"}]
)
def test_bad_settings_are_named(posterior, options):
    with pytest.raises(bc.SpecificationError, match=next(iter(options))):
        posterior.model.sample(**options)


def test_reml_imports_no_heavy_library():
    program = """
import sys, bayescov as bc
bc.Model("distance ~ age", bc.datasets.load("dental"), "subject", "age").optimize("reml").summary()
print(*sorted({"pymc", "pytensor", "arviz", "matplotlib", "nutpie"} & set(sys.modules)))
"""
    root = Path(bc.__file__).parents[1]
    assert (
        subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True, cwd=root).stdout
        == "\n"
    )


@pytest.mark.parametrize("priors", [None, {"rho": ("Kumaraswamy", {"a": 2, "b": 2})}], ids=["numpy", "pymc"])
def test_the_number_of_threads_changes_no_draw(priors):
    priors = priors and {key: bc.Prior(name, **arguments) for key, (name, arguments) in priors.items()}
    problem = make(simulate(), bc.Autoregressive(), priors=priors).problem
    options = {"draws": 20, "chains": 3, "tune": 20, "seed": 4}
    one, two = (sample_chains(problem, cores=cores, **options) for cores in (1, 2))
    np.testing.assert_array_equal(one.values, two.values)


@pytest.mark.parametrize("cores", [1, 2])
def test_an_interrupt_stops_the_chains_and_returns_nothing(posterior, cores):
    before = set(threading.enumerate())
    timer = threading.Timer(1.0, _thread.interrupt_main)
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        sample_chains(posterior.problem, draws=3_000_000, engine="numpy", cores=cores)
    timer.join()
    assert set(threading.enumerate()) <= before
