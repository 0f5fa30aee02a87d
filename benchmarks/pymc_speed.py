"""`RepeatedNormal` and `build()` under PyMC's samplers, beside the same model with independent errors.

Each case runs in a fresh process, with an empty PyTensor cache. Times are CPU seconds, the C compiler's included.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
import pandas as pd

import bayescov as bc
from benchmarks.common import ROOT, case_data, has_data, print_table, say_left_out

Result = TypeVar("Result")

TRIAL = {"name": "the antidepressant trial", "data": "antidepressant"}
COLUMNS = {"subject": "patient", "time": "week"}
BASELINE = "independent"
STRUCTURES = {
    "unstructured": bc.Unstructured(),
    "cholesky": bc.ModifiedCholesky("time", "lag"),
    "autoregressive": bc.Autoregressive(),
    "toeplitz": bc.Toeplitz(heterogeneous=True),
    "exponential": bc.Exponential(nugget=True),
}
CASES = [*STRUCTURES, *(f"build-{name}" for name in STRUCTURES)]
SAMPLERS = ["nutpie", "pymc"]
# The most that a case should take, as multiples of the baseline's times.
COMPILE_LIMIT = 1.5
SAMPLE_LIMIT = 10


def make_model(name: str, data: pd.DataFrame) -> object:
    """change ~ baseline + arm * C(week) + (1 | site), with the errors that the name asks for."""
    import pymc as pm
    from formulaic import model_matrix

    if name.startswith("build-"):
        formula = "change ~ center(baseline) + arm * C(week) + (1 | site)"
        return bc.Model(formula, data, **COLUMNS, covariance=STRUCTURES[name.removeprefix("build-")]).build()
    X = model_matrix("center(baseline) + arm * C(week)", data).to_numpy(dtype=float)
    site, sites = pd.factorize(data["site"])
    with pm.Model() as model:
        effects = pm.HalfNormal("sd_site", 3) * pm.Normal("z_site", shape=len(sites))
        mu = X @ pm.Normal("beta", 0, 10, shape=X.shape[1]) + effects[site]
        if name == BASELINE:
            pm.Normal("y", mu, pm.HalfNormal("sigma", 10), observed=data["change"].to_numpy(dtype=float))
        else:
            bc.RepeatedNormal("y", mu, data, response="change", **COLUMNS, covariance=STRUCTURES[name])
    return model


def timed(work: Callable[[], Result]) -> tuple[float, Result]:
    began = sum(os.times()[:4])
    result = work()
    return sum(os.times()[:4]) - began, result


def measure(name: str, sampler: str, draws: int) -> dict[str, float]:
    """From the data to a compiled model, and then four chains, one after another."""
    import nutpie
    import pymc as pm

    from bayescov.base import compat

    data = case_data(TRIAL).dropna(subset="change")
    building, model = timed(lambda: make_model(name, data))
    settings = {"draws": draws, "chains": 4, "cores": 1}
    if sampler == "nutpie":
        compiling, compiled = timed(lambda: nutpie.compile_pymc_model(model))
        sampling, trace = timed(lambda: nutpie.sample(compiled, **settings, seed=1, progress_bar=False))
    else:
        quiet = {"model": model, "nuts_sampler": "pymc", "progressbar": False, "compute_convergence_checks": False}
        compiling, _ = timed(lambda: pm.sample(1, tune=1, chains=1, random_seed=1, **quiet))
        sampling, trace = timed(lambda: pm.sample(**settings, tune=draws, random_seed=1, **quiet))
    ess = compat.convergence(np.asarray(trace["posterior"]["beta"]))["ess_bulk"].min()
    return {"compile": building + compiling, "sample": sampling, "ess": float(ess)}


def in_fresh_process(name: str, sampler: str, draws: int) -> dict[str, float]:
    command = [sys.executable, "-m", "benchmarks.pymc_speed", "--measure", name]
    command += ["--sampler", sampler, "--draws", str(draws)]
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={empty}"}
        output = subprocess.run(command, cwd=ROOT, env=environment, stdout=subprocess.PIPE, check=True)
    return json.loads(output.stdout.splitlines()[-1])


def rows(names: list[str], sampler: str, draws: int) -> Iterator[tuple[str, ...]]:
    base = in_fresh_process(BASELINE, sampler, draws)
    for name in [BASELINE, *names]:
        found = base if name == BASELINE else in_fresh_process(name, sampler, draws)
        cells = [f"{found[stage]:.1f} s, {found[stage] / base[stage]:.2f}×" for stage in ("compile", "sample")]
        yield name, *cells, f"{found['ess']:,.0f}"


def main(names: list[str], samplers: list[str], draws: int) -> None:
    from bayescov.likelihood.compiled.kernels import log_density

    if not has_data(TRIAL):
        say_left_out(TRIAL["name"], TRIAL)
        return
    log_density()  # fill the package's own cache
    for sampler in samplers:
        header = [sampler, f"compile (target {COMPILE_LIMIT}×)", f"sample (target {SAMPLE_LIMIT}×)", "least ESS of β"]
        print_table(header, rows(names, sampler, draws))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", choices=CASES, action="append", help="only this, beside the baseline")
    parser.add_argument("--sampler", choices=SAMPLERS, action="append")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        print(json.dumps(measure(arguments.measure, arguments.sampler[0], arguments.draws)))
    else:
        main(arguments.case or CASES, arguments.sampler or SAMPLERS, arguments.draws)
