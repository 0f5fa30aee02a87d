"""Random effects by ML and REML: speed in units of G, and growth with subjects, sites, days and crossed levels."""

from __future__ import annotations

import argparse
import resource
import time
import tracemalloc
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np
import pandas as pd

import bayescov as bc
from benchmarks.common import case_data, case_model, has_data, print_table, reference_cases, say_left_out
from benchmarks.growth import fastest, series
from benchmarks.likelihood_speed import yardstick

ROUNDS = 7
CASES = reference_cases("extended_fits")
SCHOOLS = CASES["schools-three-level-reml"]
SERIAL = CASES["cd4-intercept-exp-nugget-reml"]
SLOPE = {**SERIAL, "formula": "np.sqrt(cd4) ~ time + packs + cesd + (1 + time | id)", "covariance": "Independent()"}
TARGETS = [("schools, three levels", SCHOOLS, 0.5), ("CD4, slope", SLOPE, 0.115), ("CD4, serial", SERIAL, 0.23)]
LECTURES = {
    "name": "lectures",
    "data": "lectures",
    "formula": "rating ~ service + (1 | student) + (1 | lecturer) + (1 | department)",
    "subject": "student",
    "time": "k",
    "covariance": "Independent()",
    "method": "ml",
    "log_likelihood": -237721.76877 / 2,  # lme4
}
DIARY = {"formula": "y ~ time + (1 | id)", "subject": "id", "time": "time", "covariance": "Autoregressive()"}


class Large(NamedTuple):
    """A large fit, and the most that it should take, in G and in GB."""

    case: dict
    limit: float
    memory: float


LARGE = {"diary": Large(DIARY, 6, 0.6), "lectures": Large(LECTURES, 9, 1.5)}


def fit(case: dict, data: pd.DataFrame) -> None:
    estimate = case_model(case, data).optimize(case.get("method", "reml"), progress=False)
    assert estimate.converged and (estimate.standard_errors["beta"] > 0).all()
    if case is LECTURES:
        assert abs(estimate.log_likelihood - case["log_likelihood"]) < 1e-4


def median_seconds(case: dict, data: pd.DataFrame) -> float:
    return float(np.median([fastest(partial(fit, case, data), 1) for _ in range(16)][1:]))


def tenfold() -> tuple[str, ...]:
    """Ten copies of the schools, each with schools and children of its own."""
    one = bc.datasets.load("schools")
    names = {name: pd.factorize(one[name])[0] for name in ("school", "child")}
    ten = pd.concat(one.assign(**{name: codes * 10 + copy for name, codes in names.items()}) for copy in range(10))
    seconds, peaks = [], []
    for data in (one.assign(**names), ten):
        seconds.append(fastest(partial(fit, SCHOOLS, data)))
        tracemalloc.start()
        fit(SCHOOLS, data)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    return f"{seconds[1]:.2f} s", f"{seconds[1] / seconds[0]:.1f}", f"{peaks[1] / peaks[0]:.1f}"


def many_sites() -> tuple[str, str]:
    """Run in a fresh process, whose peak memory includes the data frame."""
    data = series(100_000, 5, 0.05)
    data["site"] = data["id"] // 100
    data["y"] += np.random.default_rng(1).normal(size=1000)[data["site"]]
    formula = "y ~ arm * time + (1 + time | id) + (1 | site)"
    began = time.perf_counter()
    fit({"formula": formula, "subject": "id", "time": "time", "covariance": "Independent()"}, data)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return f"{time.perf_counter() - began:.1f} s", f"{peak / 1e9:.2f} GB"


def diary() -> pd.DataFrame:
    """200 subjects on 500 days, of which each misses a tenth."""
    random = np.random.default_rng(1)
    data = series(200, 500)
    data["y"] += 2 * random.normal(size=200)[data["id"]]
    return data[random.random(len(data)) > 0.1]


def measure_large(name: str) -> tuple[float, float]:
    """Seconds from data frame to standard errors, and peak bytes. Run in a fresh process."""
    case = LARGE[name].case
    data = diary() if case is DIARY else case_data(case)
    seconds = fastest(partial(fit, case, data))
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def large_rows(names: list[str], unit: float) -> Iterator[tuple[object, ...]]:
    for name in names:
        case, limit, memory = LARGE[name]
        if "data" in case and not has_data(case):
            say_left_out(name, case)
            continue
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            seconds, peak = pool.submit(measure_large, name).result()
        ratio = "" if np.isnan(unit) else f"{seconds / unit:.1f}"
        yield name, f"{seconds:.2f}", ratio, limit, f"{peak / 1e9:.2f}", memory


def speeds() -> list[tuple]:
    """A machine's pace drifts, so each round times G and then the fits, and the median round counts."""
    cases = [(label, case, data, target) for label, case, target in TARGETS if (data := case_data(case)) is not None]
    units, rounds = [], []
    for _ in range(ROUNDS):
        units.append(yardstick() or np.nan)
        rounds.append([median_seconds(case, data) for _, case, data, _ in cases])
    rows = []
    for (label, _, _, target), seconds in zip(cases, np.transpose(rounds), strict=True):
        least, middle, most = np.quantile(seconds / units, [0, 0.5, 1])
        ratios = ("", "") if np.isnan(middle) else (f"{middle:.3f}", f"{least:.3f} to {most:.3f}")
        rows.append((label, f"{1e3 * np.median(seconds):.0f}", *ratios, target))
    return rows


def main(names: list[str] | None = None) -> None:
    rows = large_rows(names or list(LARGE), yardstick() or np.nan)
    print_table(["case", "s", "G", "target, G", "peak GB", "target, GB"], rows)
    if names:
        return
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        print_table(["100,000 subjects in 1,000 sites", "peak memory"], [pool.submit(many_sites).result()])
    print_table(["ten times the schools", "time ratio", "memory ratio"], [tenfold()])
    print_table(["case", "ms", "G", "range, G", "target, G"], speeds())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", choices=LARGE, action="append", help="time only this large fit")
    main(parser.parse_args().case)
