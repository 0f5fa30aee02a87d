"""Censored and discrete responses: the speed targets in units of G, and growth with subjects."""

from __future__ import annotations

import argparse
import resource
import time
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import bayescov as bc
from benchmarks.common import case_data, case_model, dropout, long_format, print_table, reference_cases
from benchmarks.growth import fastest
from benchmarks.likelihood_speed import yardstick

CASES = reference_cases("latent_fits")
# The most that ML with standard errors should take, in G.
MAXIMISED = {
    "wheeze-probit-intercept": 2,
    "arthritis-probit-intercept": 4,
    "viral-cholesky": 4,
    "toenail-logit-antedependence": 25,
}
SAMPLED = "wheeze-probit-unstructured"
LEAST_DRAWS_PER_G = 60
SUBJECTS = (1_000, 10_000)
PARTS = ("ml", "sampling", "growth")


def maximise(model: bc.Model) -> bc.Estimate:
    estimate = model.optimize("ml", progress=False)
    assert estimate.converged and estimate.integration_error < 0.05 and (estimate.standard_errors["beta"] > 0).all()
    return estimate


def maximised_rows(unit: float) -> Iterator[tuple[object, ...]]:
    def fit(name: str, data: pd.DataFrame) -> None:
        maximise(case_model(CASES[name], data))

    for name, limit in MAXIMISED.items():
        if (data := case_data(CASES[name])) is not None:
            seconds = fastest(partial(fit, name, data))
            yield name, f"{seconds:.2f}", f"{seconds / unit:.1f}", limit


def sampled_rows(unit: float) -> Iterator[tuple[object, ...]]:
    data = bc.datasets.load("wheeze")
    case_model(CASES[SAMPLED], data).sample(400, tune=100, seed=1, progress=False)  # the imports and the kernel
    began = time.perf_counter()
    found = case_model(CASES[SAMPLED], data).sample(seed=1, progress=False).diagnostics()
    seconds, ess = time.perf_counter() - began, found["min_ess_bulk"]
    yield (
        SAMPLED,
        f"{seconds:.1f}",
        f"{ess:,.0f}",
        f"{ess * unit / seconds:.0f}",
        LEAST_DRAWS_PER_G,
        found["divergences"],
    )


def yes_or_no(subjects: int) -> pd.DataFrame:
    """Six visits with dropout, and a continuous covariate, so that no two subjects have the same data."""
    random, times = np.random.default_rng(0), np.arange(6.0)
    latent = random.multivariate_normal(np.zeros(6), 0.7 ** np.abs(times[:, None] - times), subjects)
    data = long_format(latent, times, dropout(latent.shape, 0.03, random))
    age = random.normal(size=subjects)[data["id"]]
    return data.assign(age=age, y=1 * (data["y"] + 0.3 * age + 0.1 * data["time"] * (data["arm"] == "B") > 0))


def growth_rows() -> Iterator[tuple[object, ...]]:
    for subjects in (50, *SUBJECTS):
        data, began = yes_or_no(subjects), time.process_time()
        estimate = maximise(
            bc.Model("y ~ age + time * arm", data, "id", "time", bc.Autoregressive(), family="binomial")
        )
        seconds, peak = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
        if subjects in SUBJECTS:  # the first fit loads the kernel
            yield f"{subjects:,}", f"{seconds:.1f}", f"{estimate.integration_error:.3f}", f"{peak:,.0f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=PARTS, action="append", help="the default is all")
    parts = parser.parse_args().part or PARTS
    if "growth" in parts:  # first, so that the peak of memory is its own
        print_table(["subjects × 6 visits", "CPU seconds", "integration error", "peak, MB"], growth_rows())
    g = (yardstick() or np.nan) if set(parts) != {"growth"} else np.nan
    if "ml" in parts:
        print_table(["ML, with standard errors", "seconds", "G", "target, G"], maximised_rows(g))
    if "sampling" in parts:
        print_table(["sampled", "seconds", "least ESS", "ESS a G", "target", "divergences"], sampled_rows(g))
