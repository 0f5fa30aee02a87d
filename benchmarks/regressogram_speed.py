"""The regressogram of long series, a fit's picture and its check, and how they grow at ten times the rows."""

from __future__ import annotations

import argparse
import time
import tracemalloc
from collections.abc import Callable, Iterator

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import bayescov as bc
from benchmarks.common import case_data, print_table
from benchmarks.growth import series
from benchmarks.likelihood_speed import yardstick

# The most that the mood data's should take, in G.
LIMITS = {"`regressogram()`": 2, "`check_regressogram()`": 30}


def mood(copies: int) -> pd.DataFrame | None:
    """Further copies are new pupils."""
    if (data := case_data({"name": "mood", "data": "mood"})) is None:
        return None
    data = data.rename(columns={"mood": "y", "prompt": "time"})
    return pd.concat([data.assign(id=data["pupil"] * copies + k) for k in range(copies)], ignore_index=True)


# The data at some multiple of their size, the mean, and the structure.
CASES: dict[str, tuple[Callable[[int], pd.DataFrame | None], str, bc.Structure]] = {
    "mood": (mood, "y ~ alone + girl + (1 | id)", bc.Autoregressive()),
    "longer": (lambda k: series(20, 500 * k), "y ~ time + arm", bc.Autoregressive(2)),
    "irregular": (lambda k: series(1250 * k, 8, irregular=True), "y ~ time + arm", bc.Exponential(nugget=True)),
}


def costs(data: pd.DataFrame, formula: str, structure: bc.Structure) -> dict[str, tuple[float, int]]:
    """Each job's processor seconds and peak bytes. Tracing slows it, and the peak does not depend on the replicates."""
    fit = bc.Model(formula, data, "id", "time", structure).optimize("reml")
    jobs: dict[str, Callable[[int | None], object]] = {
        "`regressogram()`": lambda _: bc.regressogram(formula, data, "id", "time").intervals(),
        "`plot_regressogram()`": lambda _: plt.close(fit.plot_regressogram()[0].figure),
        "`check_regressogram()`": lambda replicates: fit.check_regressogram(replicates, seed=1, progress=False),
    }
    found = {}
    for name, job in jobs.items():
        tracemalloc.start()
        job(20)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        began = time.process_time()
        job(None)
        found[name] = time.process_time() - began, peak
    return found


def rows(name: str, unit: float) -> Iterator[tuple[object, ...]]:
    make, formula, structure = CASES[name]
    if (data := make(1)) is None:
        return
    small, large = costs(data, formula, structure), costs(make(10), formula, structure)
    for job, (seconds, peak) in small.items():
        limit = LIMITS.get(job, "") if name == "mood" else ""
        ratios = (f"{ratio:.1f}" for ratio in np.divide(large[job], (seconds, peak)))
        yield f"{name}, {len(data):,} rows", job, f"{seconds:.2f}", f"{seconds / unit:.1f}", limit, *ratios


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", choices=CASES, action="append", help="the default is all")
    names = parser.parse_args().case or CASES
    unit = yardstick() or np.nan
    header = ["data", "job", "s", "G", "target, G", "time at ten times the rows", "memory"]
    print_table(header, (row for name in names for row in rows(name, unit)))
