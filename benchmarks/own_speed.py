"""Subjects' own curves, variances and dependence: speed in units of G, and growth with the rows.

Name cases to run only those, as in ``python -m benchmarks.own_speed theophylline-ml mood-tenfold``.
"""

from __future__ import annotations

import argparse
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd

import bayescov as bc
from benchmarks.common import case_data, case_model, print_table, reference_cases
from benchmarks.likelihood_speed import yardstick

CASES = reference_cases("own_parameter_fits")
# Each one's reference case, and its target: the most G for a fit, and the fewest effective draws a G.
FITTED = {
    "theophylline-ml": ("theophylline", 2),
    "mood-scale-ml": ("mood-location-scale", 4),
    "mood-dynamic-ml": ("mood-dynamic", 25),
}
SAMPLED = {"theophylline-nuts": ("theophylline", 300), "mood-dynamic-nuts": ("mood-dynamic", 20)}
TENFOLD = {"mood-tenfold": "ml", "mood-tenfold-nuts": "nuts"}
# A short chain shows how the cost of a gradient grows.
SHORT_RUN = {"draws": 100, "tune": 100, "chains": 1}


def seconds_to_fit(name: str, data: pd.DataFrame, copies: int = 1) -> float:
    """From the data frame to the standard errors. The fit must reach the reference's log likelihood."""
    began = time.perf_counter()
    fit = case_model(CASES[name], data).optimize("ml", progress=False)
    assert fit.converged and (fit.standard_errors["beta"] > 0).all()
    assert abs(fit.log_likelihood / copies - CASES[name]["log_likelihood"]) < 0.05
    return time.perf_counter() - began


def fitted(label: str, data: pd.DataFrame, unit: float) -> tuple:
    name, target = FITTED[label]
    seconds = np.median([seconds_to_fit(name, data) for _ in range(4)][1:])
    return label, f"{seconds:.2f}", f"{seconds / unit:.1f}", target


def sampled(label: str, data: pd.DataFrame, unit: float) -> tuple:
    name, target = SAMPLED[label]
    case_model(CASES["ovary-cycle"], bc.datasets.load("ovary")).sample(seed=0, progress=False)  # loads the kernel
    began = time.perf_counter()
    found = case_model(CASES[name], data).sample(seed=1, progress=False).diagnostics()
    seconds, ess = time.perf_counter() - began, found["min_ess_bulk"]
    return label, f"{seconds:.1f}", f"{ess:.0f}", found["divergences"], f"{ess * unit / seconds:.0f}", target


def tenfold(label: str, data: pd.DataFrame) -> tuple:
    """Run in a fresh process. Each copy of the data has pupils of its own."""
    costs = []
    for copies in (1, 1, 10):
        many = pd.concat(data.assign(pupil=10 * data["pupil"] + copy) for copy in range(copies))
        if TENFOLD[label] == "ml":
            costs.append(seconds_to_fit("mood-dynamic", many, copies))
            continue
        began = time.perf_counter()
        case_model(CASES["mood-dynamic"], many).sample(**SHORT_RUN, seed=1, engine="numpy", progress=False)
        costs.append(time.perf_counter() - began)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return label, f"{costs[2]:.0f}", f"{costs[2] / costs[1]:.1f}", f"{peak / 1e9:.2f}"


def main() -> None:
    every = [*FITTED, *SAMPLED, *TENFOLD]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(every)}; the default is all")
    chosen = parser.parse_args().cases or every
    if unknown := set(chosen) - set(every):
        parser.error(f"no case is called {unknown.pop()!r}")
    unit = yardstick() or np.nan
    for cases, measure, header in (
        (FITTED, fitted, ["fit", "s", "G", "target, G"]),
        (SAMPLED, sampled, ["sampled", "s", "ESS", "divergences", "ESS a G", "target"]),
    ):
        tables = {label: case_data(CASES[name]) for label, (name, _) in cases.items() if label in chosen}
        if tables:
            print_table(header, (measure(label, data, unit) for label, data in tables.items() if data is not None))
    for label in (each for each in TENFOLD if each in chosen):
        if (data := case_data(CASES["mood-dynamic"])) is not None:
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                row = pool.submit(tenfold, label, data).result()
            print_table(["ten times the mood data", "s", "time ratio", "peak GB"], [row])


if __name__ == "__main__":
    main()
