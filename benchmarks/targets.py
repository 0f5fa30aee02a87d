"""The speed targets, slow cases beside fast ones. Each case runs in a fresh process, with default settings."""

from __future__ import annotations

import argparse
import importlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

import bayescov as bc
from bayescov.base import compat
from benchmarks.common import ROOT, case_data, case_model, has_data, print_table, reference_cases, say_left_out
from benchmarks.growth import series
from benchmarks.likelihood_speed import yardstick

Result = TypeVar("Result")

MILK = {
    "name": "milk",
    "data": "milk",
    "formula": "protein ~ diet + C(week)",
    "subject": "cow",
    "time": "week",
    "covariance": "ModifiedCholesky('poly(time, 3)', 'poly(np.log(lag), 3)')",
}
CD4 = {"name": "cd4", "data": "cd4", "subject": "id", "time": "time", "formula": "np.sqrt(cd4) ~ time + packs + cesd"}
CD4_SLOPES = {**CD4, "formula": CD4["formula"] + " + (1 + time | id)", "covariance": "Independent()"}
MOOD = {
    "name": "mood",
    "data": "mood",
    "formula": "mood ~ alone + (1 | pupil)",
    "subject": "pupil",
    "time": "prompt",
    "covariance": "Autoregressive()",
}
MIXED = reference_cases("extended_fits")


class Target(NamedTuple):
    """A model to sample, and the most that it should take, in G."""

    case: dict[str, Any]
    limit: float | None = None


SAMPLED = {
    "cattle": Target(reference_cases()["cattle-poly33-ml"], 3),
    "fev": Target(reference_cases()["fev-us-reml"], 4),
    "milk": Target(MILK, 8),
    "bcva": Target(reference_cases()["bcva-us-reml"], 16),
    "cd4": Target({**CD4, "covariance": "Exponential(nugget=True)"}, 22),
    "antidepressant": Target(MIXED["antidepressant-site-un-reml"], 6),
    "schools": Target(MIXED["schools-three-level-reml"], 25),
    "mood": Target(MOOD, 12),
}
SLOWER = {"cd4, random slopes": Target(CD4_SLOPES)}
REGRESSOGRAM_LIMIT = 14
# The most that each should take, in seconds.
LONG = {
    "first sample(), empty cache": 12,
    "laplace(), 10,000 irregular subjects, ModifiedCholesky": 15,
    "laplace(), 10,000 irregular subjects, Exponential with a nugget": 15,
    "REML, Unstructured, 80 occasions": 30,
}


def timed(work: Callable[[], Result]) -> tuple[float, Result]:
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def measure_sampling(name: str) -> dict[str, float]:
    """From data frame to diagnostics: a process's first call, which loads the kernel, and then its second."""
    case = (SAMPLED | SLOWER)[name].case
    data = case_data(case)
    compat.arviz()
    importlib.import_module("nutpie")
    first, _ = timed(lambda: case_model(case, data).sample(seed=1, progress=False))
    second, posterior = timed(lambda: case_model(case, data).sample(seed=1, progress=False))
    diagnostics = posterior.diagnostics()
    assert diagnostics["max_r_hat"] < 1.02
    found = {"first": first, "second": second, "ess": float(diagnostics["min_ess_bulk"])}
    if name == "milk":
        found["regressogram"] = timed(lambda: posterior.check_regressogram(seed=1))[0]
    return found


def measure_long(name: str) -> dict[str, float]:
    """From data frame to result, with every import that this needs."""
    if name.startswith("first"):
        data = bc.datasets.load("dental")
        seconds, _ = timed(lambda: bc.Model("distance ~ age", data, "subject", "age").sample(seed=1, progress=False))
    elif name.startswith("laplace"):
        data = series(10_000, 8, irregular=True)
        structure = bc.Exponential(nugget=True) if "nugget" in name else bc.ModifiedCholesky("time", "poly(lag, 2)")
        seconds, posterior = timed(lambda: bc.Model("y ~ time + arm", data, "id", "time", structure).laplace(seed=1))
        assert posterior.diagnostics()["pareto_k"] < 0.7
    else:
        data = series(400, 80, 0.005)
        seconds, fit = timed(lambda: bc.Model("y ~ time + arm", data, "id", "time", bc.Unstructured()).optimize("reml"))
        assert fit.converged
    return {"seconds": seconds}


def in_fresh_process(name: str, **environment: str) -> dict[str, float]:
    command = [sys.executable, "-m", "benchmarks.targets", "--measure", name]
    output = subprocess.run(command, cwd=ROOT, env=os.environ | environment, stdout=subprocess.PIPE, check=True)
    return json.loads(output.stdout.splitlines()[-1])


def available(names: list[str]) -> list[str]:
    """The sampled cases whose data are at hand. The others are named as left out."""
    cases = {name: target.case for name, target in (SAMPLED | SLOWER).items() if name in names}
    for name, case in cases.items():
        if not has_data(case):
            say_left_out(name, case)
    return [name for name, case in cases.items() if has_data(case)]


def sampling_rows(names: list[str], unit: float) -> Iterator[tuple[object, ...]]:
    def cell(seconds: float) -> str:
        return f"{seconds:.2f} s" + ("" if np.isnan(unit) else f", {seconds / unit:.1f} G")

    for name in names:
        found = in_fresh_process(name)
        limit = (SAMPLED | SLOWER)[name].limit
        rates = f"{found['ess']:,.0f}", f"{found['ess'] / found['second']:,.0f}"
        yield name, cell(found["first"]), cell(found["second"]), limit or "", *rates
        if "regressogram" in found:
            yield "its `check_regressogram()`", cell(found["regressogram"]), "", REGRESSOGRAM_LIMIT, "", ""


def long_rows() -> Iterator[tuple[object, ...]]:
    for name, limit in LONG.items():
        with tempfile.TemporaryDirectory() as empty:
            found = in_fresh_process(name, **({"NUMBA_CACHE_DIR": empty} if name.startswith("first") else {}))
        yield name, f"{found['seconds']:.1f}", limit


def main(names: list[str] | None) -> None:
    from bayescov.likelihood.compiled.kernels import log_density

    log_density()  # fill the cache
    unit = yardstick() or np.nan
    header = ["case", "first call", "second call", "target, G", "ESS", "ESS per second"]
    print_table(header, sampling_rows(available(names or [*SAMPLED, *SLOWER]), unit))
    if names is None:
        print_table(["case", "seconds", "target"], long_rows())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", choices=[*SAMPLED, *SLOWER], action="append", help="sample only this")
    parser.add_argument("--quick", action="store_true", help="sample only the cases that have a target in G")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        print(json.dumps((measure_long if arguments.measure in LONG else measure_sampling)(arguments.measure)))
    else:
        main(arguments.case or (list(SAMPLED) if arguments.quick else None))
