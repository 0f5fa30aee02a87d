"""How often the regressogram's intervals hold what a true model expects, and how often its check rejects a model."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import bayescov as bc
from bayescov.analysis.regressograms.overlay import picture
from bayescov.base.parallel import run_tasks
from bayescov.errors import held_warnings
from benchmarks.common import long_format, print_table

REPLICATES = 59
RHO = 0.6
# The SD of the subjects' own levels, beside errors whose SD is one.
INTERCEPT_SD = 0.7


class Design(NamedTuple):
    """``hazard`` is the chance of leaving after a high value, and ``missed`` that of missing any one visit."""

    subjects: int
    visits: int
    formula: str
    hazard: float = 0.0
    missed: float = 0.0
    irregular: bool = False


DESIGNS = {
    "Trial": Design(120, 6, "y ~ arm * C(time)", hazard=0.25),
    "Diary": Design(25, 60, "y ~ time", missed=0.15),
    "Irregular": Design(100, 8, "y ~ time + arm", irregular=True),
}
KNOWN, FITTED, ORDER, INTERCEPT = CASES = "True, parameters known", "True", "Wrong order", "No random intercept"


def correlation(design: Design, case: str) -> Callable[[NDArray], NDArray]:
    """The truth, as a function of lag. Both second-order ones have a correlation of about 0.6 at lag one."""
    if case != ORDER:
        return lambda lag: RHO**lag + (INTERCEPT_SD**2 if case == INTERCEPT else 0.0)
    if design.irregular:
        return lambda lag: (1 + 1.4 * lag) * np.exp(-1.4 * lag)
    by_lag = [1.0, RHO]
    while len(by_lag) < design.visits:
        by_lag.append(0.42 * by_lag[-1] + 0.3 * by_lag[-2])
    return lambda lag: np.array(by_lag)[lag.astype(int)]


def simulate(design: Design, case: str, random: np.random.Generator) -> pd.DataFrame:
    shape = design.subjects, design.visits
    times = np.broadcast_to(np.arange(1.0, design.visits + 1), shape)
    if design.irregular:
        times = np.cumsum(random.uniform(0.2, 1.8, shape), axis=1)
    covariance = correlation(design, case)(np.abs(times[:, :, None] - times[:, None]))
    y = (np.linalg.cholesky(covariance) @ random.normal(size=(*shape, 1)))[..., 0]
    leaves = (y > 0.5) & (random.random(shape) < design.hazard)
    kept = (np.cumsum(leaves, axis=1) == leaves) & (random.random(shape) >= design.missed)
    return long_format(y, times, kept)


def first_order(design: Design, data: pd.DataFrame, known: bool) -> bc.Estimate:
    structure: bc.Structure = bc.Autoregressive()
    truth = {"rho": RHO}
    if design.irregular:
        structure = bc.Exponential()
        truth = {"adjacent_correlation": RHO ** data.groupby("id")["time"].diff().median()}
    priors = {"sigma": 1.0, **truth} if known else None
    return bc.Model(design.formula, data, "id", "time", structure, priors=priors).optimize("reml")


def one_data_set(task: tuple[str, str, int]) -> list[float]:
    """For φ and then the variances: the check's tail probabilities, and the shares of intervals that hold the fit."""
    name, case, seed = task
    design = DESIGNS[name]
    random = np.random.default_rng([seed, list(DESIGNS).index(name), CASES.index(case)])
    with held_warnings():
        fit = first_order(design, simulate(design, case, random), known=case == KNOWN)
        check = fit.check_regressogram(REPLICATES, seed=seed, progress=False)
        points = picture(fit, check.samples, "lag", 0.95).points
    held = points["expected"].between(points["lower"], points["upper"]).groupby(points["panel"]).mean()
    return [*check.overall, *held]


def row(name: str, case: str, sets: int, executor: Executor | None = None) -> tuple[str, ...]:
    found = np.array(run_tasks(one_data_set, [(name, case, seed) for seed in range(sets)], executor))
    tails, held = found[:, :2], found[:, 2:]
    shares = (tails <= 0.05, tails <= 0.25, tails <= 0.5, held)
    return name, case, *(", ".join(f"{100 * share:.1f}" for share in each.mean(axis=0)) for each in shares)


def run(sets: int, executor: Executor | None = None) -> None:
    print(f"\n{sets:,} data sets. Each cell has two percentages, for φ and for the variances.")
    header = ["design", "the model is", "p ≤ 0.05", "p ≤ 0.25", "p ≤ 0.5", "intervals that hold the model"]
    print_table(header, (row(name, case, sets, executor) for name, case in product(DESIGNS, CASES)))
