"""Smallest bulk ESS per second of the whole call, compilation included, each in a fresh process."""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from bayescov.base import compat
from benchmarks.common import (
    ROOT,
    case_data,
    case_model,
    has_data,
    long_format,
    print_table,
    reference_cases,
    say_left_out,
)

CASES = {
    "cattle": "cattle-poly33-ml",
    "3,000 subjects": None,
    "CD4": "cd4-mcd813-ml",
    "bcva": "bcva-us-reml",
    "btheb": "btheb-us-reml",
}


def measure(name: str, sampler: str) -> dict[str, Any]:
    """One run of 4 × 1,000 draws, in this process."""
    import nutpie  # noqa: F401
    import pymc as pm

    from benchmarks.textbook import hand_written

    if reference := CASES[name]:
        case = reference_cases()[reference]
        data = case_data(case)
    else:
        case = {**reference_cases()["cattle-poly33-ml"], "formula": "y ~ C(time)", "time": "time"}
        times = np.arange(11.0)
        covariance = 0.9 ** np.abs(times[:, None] - times) + 0.1 * np.eye(11)
        data = long_format(np.random.default_rng(0).multivariate_normal(times, covariance, 3000), times)
    began = time.perf_counter()
    model = case_model(case, data)
    if sampler == "baseline":
        with hand_written(model.problem):
            drawn = pm.sample(chains=4, cores=os.cpu_count(), random_seed=1, progressbar=False)["posterior"]
        draws = np.concatenate([drawn[block.name] for block in model.problem.space.blocks], axis=-1)
    else:
        draws = model.sample(seed=1, engine=sampler, progress=False).chains.values
    seconds, found = time.perf_counter() - began, compat.convergence(draws)
    means = draws.mean(axis=(0, 1)).tolist()
    return {"seconds": seconds, "ess": found["ess_bulk"].min(), "mean": means, "mcse": found["mcse"].tolist()}


def in_fresh_process(python: str, name: str, sampler: str, cache: str) -> dict[str, Any]:
    """`measure`, with the compilers' caches in the given folder."""
    caches = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": f"{cache}/numba"}
    command = [python, "-m", "benchmarks.sampling_speed", "--measure", name, sampler]
    output = subprocess.run(command, cwd=ROOT, env=os.environ | caches, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(output.stdout.splitlines()[-1])


def row(label: str, ours: dict[str, Any], baseline: dict[str, Any]) -> tuple[object, ...]:
    gap = np.abs(np.subtract(ours["mean"], baseline["mean"])) / np.hypot(ours["mcse"], baseline["mcse"])
    assert gap.max() < 5, f"{label}: the two posteriors differ by {gap.max():.1f} Monte Carlo errors"
    faster = baseline["seconds"] / ours["seconds"]
    both = [f"{run['seconds']:.1f} s, {run['ess']:,.0f}" for run in (baseline, ours)]
    return label, *both, f"{faster:.1f}", f"{faster * ours['ess'] / baseline['ess']:.0f}", f"{gap.max():.1f}"


def available(names: list[str]) -> list[str]:
    """The cases whose data are at hand. The others are named as left out."""
    kept = []
    for name in names:
        case = reference_cases().get(CASES[name])
        if case is None or has_data(case):
            kept.append(name)
        else:
            say_left_out(name, case)
    return kept


def rows(names: list[str], older: str | None) -> Iterator[tuple[object, ...]]:
    with tempfile.TemporaryDirectory() as folder:

        def run(name: str, sampler: str, python: str = sys.executable) -> dict[str, Any]:
            return in_fresh_process(python, name, sampler, f"{folder}/{sampler}-{python == older}")

        def median(name: str, sampler: str, python: str = sys.executable) -> dict[str, Any]:
            """Of three runs, since one of a few seconds varies by a tenth."""
            return sorted((run(name, sampler, python) for _ in range(3)), key=lambda found: found["seconds"])[1]

        # The first case fills the compilers' caches for the rest.
        first = "cattle" if has_data(reference_cases()[CASES["cattle"]]) else "btheb"
        cold = run(first, "baseline")
        yield row(f"{first}, empty cache", run(first, "pymc"), cold)
        if older:
            yield row(f"{first}, empty cache, PyMC 5", run(first, "pymc", older), cold)
        for name in names:
            baseline = run(name, "baseline")
            yield row(name, median(name, "pymc"), baseline)
            if older:
                yield row(f"{name}, PyMC 5", median(name, "pymc", older), baseline)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", choices=CASES, action="append", help="the default is all")
    parser.add_argument("--pymc5", metavar="PYTHON", help="an interpreter with PyMC 5, to time as well")
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        print(json.dumps(measure(*arguments.measure)))
    else:
        names = available(arguments.case or list(CASES))
        header = ["case", "baseline: time, ESS", "bayescov: time, ESS", "times faster", "times the ESS per second"]
        print_table([*header, "largest gap, MCSE"], rows(names, arguments.pymc5))
