"""How well naive and robust standard errors describe the spread of GEE estimates.

The data are y = 0 + time + arm, with unit variance, compound symmetry 0.5, and half the subjects in
each arm. Each figure is 100 × the mean standard error over the SD of the estimates, for the
intercept, time and arm. Its simulation error is about 100/√(2 × sets).

    python benchmarks/standard_error_study.py --sets 10000 --workers 2
"""

from __future__ import annotations

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext

import numpy as np
import pandas as pd

import bayescov as bc
from bayescov.base.parallel import run_tasks
from bayescov.results.inference.sandwich import Sandwich
from bayescov.workflows.classical.estimating_equations import TOLERANCE
from bayescov.workflows.classical.working import WORKING, BatchedDesign, iterate

CORRELATION = 0.5
SETS_PER_TASK = 250
# From R's gee on 10,000 data sets: naive, robust, and the number of fits that converged.
REFERENCE = {
    (30, 6): {
        "independence": ((82, 139, 52), (96, 97, 96), 10_000),
        "exchangeable": ((98, 100, 96), (96, 97, 96), 10_000),
        "unstructured": ((85, 76, 84), (87, 87, 85), 8_869),
    },
    (60, 4): {
        "independence": ((97, 140, 64), (99, 99, 99), 10_000),
        "exchangeable": ((100, 100, 100), (99, 99, 99), 10_000),
        "unstructured": ((98, 95, 98), (97, 96, 96), 10_000),
    },
}


def simulate(task: tuple[int, int, int, np.random.SeedSequence]) -> np.ndarray:
    """Estimates, naive and robust errors, (sets, working correlations, 3, coefficients). NaN where a fit fails."""
    subjects, occasions, sets, seed = task
    random = np.random.default_rng(seed)
    subject, visit = np.indices((subjects, occasions)).reshape(2, -1)
    data = pd.DataFrame({"subject": subject, "time": visit + 1, "arm": subject % 2})
    errors = np.sqrt(CORRELATION) * random.normal(size=(sets, subjects))[:, subject]
    responses = (data["time"] + data["arm"]).to_numpy() + errors
    responses += np.sqrt(1 - CORRELATION) * random.normal(size=responses.shape)
    # These are the steps of bc.gee, with the design built once for all data sets.
    problem = bc.Model("y ~ time + arm", data.assign(y=responses[0]), "subject", "time", bc.Independent()).problem
    clusters, ols, names = BatchedDesign(problem.design), problem.design.ols, REFERENCE[subjects, occasions]
    results = np.full((sets, len(names), 3, problem.design.p), np.nan)
    for result, response in zip(results, responses, strict=True):
        for k, name in enumerate(names):
            try:
                solved = iterate(clusters, response, WORKING[name], TOLERANCE)
            except np.linalg.LinAlgError:
                continue
            if solved.converged:
                naive = solved.scale * np.sum((ols.inverse @ solved.fit.root) ** 2, axis=1)
                robust = Sandwich(ols, solved.fit, "cr0").covariance.diagonal()
                result[k] = solved.beta, np.sqrt(naive), np.sqrt(robust)
    return results


def study(sets: int, seed: int, executor: ProcessPoolExecutor | None = None) -> pd.DataFrame:
    """One row per design and working correlation, beside R's figures."""
    sizes = [min(SETS_PER_TASK, sets - first) for first in range(0, sets, SETS_PER_TASK)]
    rows = []
    for design, root in zip(REFERENCE, np.random.SeedSequence(seed).spawn(len(REFERENCE)), strict=True):
        tasks = [(*design, size, child) for size, child in zip(sizes, root.spawn(len(sizes)), strict=True)]
        results = np.concatenate(run_tasks(simulate, tasks, executor))
        for k, (name, (naive, robust, converged)) in enumerate(REFERENCE[design].items()):
            kept = results[np.isfinite(results[:, k]).all(axis=(1, 2)), k]
            ratios = 100 * kept[:, 1:].mean(axis=0) / kept[:, 0].std(axis=0, ddof=1)
            # Both studies have simulation error, and R's figures are rounded.
            error = np.sqrt(ratios**2 * (1 / len(kept) + 1 / converged) / 2 + 1 / 12)
            rows.append(
                {
                    "design": "{} × {}".format(*design),
                    "working": name,
                    "naive": _show(ratios[0]),
                    "R naive": _show(naive),
                    "robust": _show(ratios[1]),
                    "R robust": _show(robust),
                    "converged %": round(100 * len(kept) / sets, 1),
                    "R converged %": converged / 100,
                    "largest z": round(float(np.abs((ratios - [naive, robust]) / error).max()), 1),
                }
            )
    return pd.DataFrame(rows)


def _show(figures: np.ndarray | tuple[int, ...]) -> str:
    return ", ".join(f"{figure:.0f}" for figure in figures)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sets", type=int, default=10_000, help="data sets per design")
    parser.add_argument("--workers", type=int, default=1, help="processes; the results do not depend on it")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    if options.sets < 20 or options.workers < 1:
        parser.error("--sets must be at least 20, and --workers at least 1")
    start = time.perf_counter()
    with ProcessPoolExecutor(options.workers) if options.workers > 1 else nullcontext() as executor:
        table = study(options.sets, options.seed, executor)
    print(table.to_string(index=False))
    print(f"{options.sets:,} data sets per design in {time.perf_counter() - start:.1f} s.")
    if (table.loc[table["R converged %"] == 100, "largest z"] > 3.5).any():
        raise SystemExit("A figure differs from R's by more than 3.5 simulation errors.")


if __name__ == "__main__":
    main()
