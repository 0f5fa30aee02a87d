"""Coverage of a REML fit's 95% intervals for the visits that subjects missed."""

from __future__ import annotations

import warnings
from concurrent.futures import Executor
from functools import partial

import numpy as np

import bayescov as bc
from bayescov.base.parallel import run_tasks
from benchmarks.common import long_format, print_table
from benchmarks.validation.coverage import TRIALS, Trial, draw


def covered(seed: int, trial: Trial) -> tuple[int, int]:
    """How many missed visits lie in their intervals, and how many there are. None count if REML has no maximum."""
    y, times, kept = draw(seed, trial)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bc.BayescovWarning)
        fit = bc.Model("y ~ arm * C(time)", long_format(y, times, kept), "id", "time").optimize("reml")
    if kept.all() or not fit.converged:
        return 0, 0
    missed = long_format(y, times, ~kept)
    found = fit.predict(missed.drop(columns="y"), given="data")
    return int(missed["y"].between(found["lower"], found["upper"]).sum()), len(missed)


def share(sets: int, trial: Trial, executor: Executor | None = None) -> tuple[float, float]:
    """The coverage, and its standard error, which takes data sets as the independent units."""
    inside, counts = np.array(run_tasks(partial(covered, trial=trial), range(sets), executor)).T
    coverage = inside.sum() / counts.sum()
    return coverage, np.linalg.norm(inside - coverage * counts) / counts.sum()


def run(sets: int, executor: Executor | None) -> None:
    shares = ((name, share(sets, trial, executor)) for name, trial in TRIALS.items())
    print_table(["trial", "coverage, %"], ((name, f"{100 * p:.1f} ± {100 * error:.1f}") for name, (p, error) in shares))
