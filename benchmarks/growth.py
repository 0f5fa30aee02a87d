"""How time and memory grow with subjects, rows and occasions."""

from __future__ import annotations

import resource
import time
import tracemalloc
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import bayescov as bc
from bayescov.fitting.sample.nuts import sample_chains
from benchmarks.common import dropout, long_format, print_table


def series(subjects: int, visits: int, hazard: float = 0.0, irregular: bool = False) -> pd.DataFrame:
    """An autoregression with measurement error."""
    random, shape = np.random.default_rng(0), (subjects, visits)
    y = lfilter([1], [1, -0.8], random.normal(size=shape)) + 0.5 * random.normal(size=shape)
    times = np.cumsum(random.uniform(0.5, 1.5, shape), axis=1) if irregular else np.arange(1, visits + 1)
    return long_format(y, times, dropout(shape, hazard, random))


def fastest(work: Callable[[], object], repeats: int = 3) -> float:
    """The least of several timings, in seconds."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - began)
    return min(seconds)


def fit(data: pd.DataFrame, structure: bc.Structure) -> None:
    estimate = bc.Model("y ~ time + arm", data, "id", "time", structure).optimize("reml")
    assert estimate.converged and estimate.summary()["standard_error"].notna().all()


def tenfold() -> Iterator[tuple[object, ...]]:
    irregular = [series(subjects, 8, irregular=True) for subjects in (2_500, 25_000)]
    long = [series(20, visits) for visits in (500, 5_000)]
    banded = [
        bc.Autoregressive(2),
        bc.StructuredAntedependence(),
        bc.StructuredAntedependence(nugget=True),
        bc.ModifiedCholesky("time", "steps", order=2),
        bc.Antedependence(1),
    ]
    cases = [("20,000 to 200,000 irregular rows", irregular, bc.ModifiedCholesky("time", "poly(lag, 2)"))]
    for label, sizes, structure in cases + [("500 to 5,000 occasions", long, structure) for structure in banded]:
        seconds, peaks = [fastest(partial(fit, data, structure)) for data in sizes], []
        for data in sizes:
            tracemalloc.start()
            fit(data, structure)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        ratios = f"{seconds[1] / seconds[0]:.1f}", f"{peaks[1] / peaks[0]:.1f}"
        yield label, f"`{structure!r}`", f"{seconds[1]:.2f} s, {peaks[1] / 1e6:.0f} MB", *ratios


def seconds_per_draw(subjects: int) -> float:
    structure = bc.ModifiedCholesky("poly(time, 3)", "poly(steps, 3)")
    problem = bc.Model("y ~ arm * C(time)", series(subjects, 10, 0.05), "id", "time", structure).problem
    return fastest(lambda: sample_chains(problem, draws=3000, chains=1, seed=1)) / 3300


def jackknife_seconds(subjects: int) -> float:
    """Of jump to reference, once the model is fitted."""
    data = series(subjects, 4, 0.1)
    data["baseline"] = np.random.default_rng(1).normal(size=subjects)[data["id"]]
    estimate = bc.Model("y ~ baseline + C(arm) * C(time)", data, "id", "time", bc.Unstructured()).optimize("reml")
    options = {"strategy": "JR", "reference": data["arm"].iloc[0], "covariates": ["baseline"], "progress": False}
    return fastest(lambda: estimate.imputed_differences("arm", **options), repeats=1)


def million() -> tuple[object, ...]:
    """Run in a fresh process, whose peak memory includes the data frame."""
    data = series(1_000_000, 10, 0.05)
    data["baseline"] = np.random.default_rng(1).normal(size=1_000_000)[data["id"]]
    began = time.perf_counter()
    model = bc.Model("y ~ arm * C(time) + baseline", data, "id", "time", bc.Unstructured())
    assert model.optimize("reml").converged
    fitted = time.perf_counter()
    model.sample(seed=1, progress=False)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return f"{len(data):,}", f"{fitted - began:.1f} s", f"{time.perf_counter() - fitted:.1f} s", f"{peak / 1e9:.2f} GB"


if __name__ == "__main__":
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        print_table(["rows, 1,000,000 subjects", "REML", "sampling", "peak memory"], [pool.submit(million).result()])
    few, many = seconds_per_draw(100), seconds_per_draw(100_000)
    per_draw = f"{1e3 * few:.2f} ms", f"{1e3 * many:.2f} ms", f"{many / few:.2f}"
    print_table(["per draw, 100 subjects", "100,000 subjects", "ratio"], [per_draw])
    few, many = jackknife_seconds(2_000), jackknife_seconds(20_000)
    jackknives = f"{few:.1f} s", f"{many:.1f} s", f"{many / few:.1f}"
    print_table(["the jackknife, 2,000 patients", "20,000 patients", "ratio"], [jackknives])
    print_table(["growth", "structure", "the larger fit", "time ratio", "memory ratio"], tenfold())
