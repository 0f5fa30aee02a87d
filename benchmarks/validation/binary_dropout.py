"""A risk difference under dropout that depends on the last answer: the likelihood beside GEE."""

from __future__ import annotations

import warnings
from concurrent.futures import Executor

import numpy as np
import pandas as pd
from scipy import special

import bayescov as bc
from bayescov.base.parallel import run_tasks
from benchmarks.common import long_format, print_table

SUBJECTS = 300
# The probability of a yes at each visit, in arms A and B.
RISKS = np.array([[0.3, 0.3, 0.3, 0.3], [0.3, 0.45, 0.55, 0.6]])
CORRELATION = 0.8
# In each arm, the probability of leaving after a no and after a yes: those who do not respond leave the control arm.
HAZARDS = np.array([[0.35, 0.05], [0.10, 0.10]])
METHODS = ("ML, Unstructured", "GEE, independence", "GEE, exchangeable", "GEE, unstructured")


def trial(seed: int) -> pd.DataFrame:
    random, times = np.random.default_rng([2, seed]), np.arange(4)
    arm = np.arange(SUBJECTS) % 2
    latent = random.multivariate_normal(np.zeros(4), CORRELATION ** np.abs(times[:, None] - times), SUBJECTS)
    answers = 1 * (special.ndtr(latent) < RISKS[arm])
    leaves = random.random(answers.shape) < HAZARDS[arm[:, None], answers]
    return long_format(answers, times, np.cumsum(leaves, axis=1) - leaves == 0)


def intervals(seed: int) -> np.ndarray:
    """Each method's estimate and interval for the difference at the last visit, or NaN where it failed."""
    arguments = "y ~ arm * C(time)", trial(seed), "id", "time"
    found = np.full((len(METHODS), 3), np.nan)
    for row, method in zip(found, METHODS, strict=True):
        with warnings.catch_warnings(action="ignore", category=bc.BayescovWarning):
            try:
                if method.startswith("ML"):
                    fit = bc.Model(*arguments, family="binomial").optimize("ml", progress=False)
                else:
                    fit = bc.gee(*arguments, working=method.partition(", ")[2], family="binomial")
            except bc.BayescovError:
                continue
            if fit.converged:
                row[:] = fit.differences("arm", by="time", scale="response").iloc[-1][["estimate", "lower", "upper"]]
    return found


def run(sets: int, executor: Executor | None) -> None:
    truth = RISKS[1, -1] - RISKS[0, -1]
    rows = []
    for method, found in zip(METHODS, np.swapaxes(run_tasks(intervals, range(sets), executor), 0, 1), strict=True):
        estimate, lower, upper = found[np.isfinite(found).all(axis=1)].T
        covered, count = np.mean((lower < truth) & (truth < upper)), len(estimate)
        bias = f"{estimate.mean() - truth:+.4f} ± {estimate.std() / np.sqrt(count):.4f}"
        rows.append(
            (method, count, bias, f"{100 * covered:.1f} ± {100 * np.sqrt(covered * (1 - covered) / count):.1f}")
        )
    print_table(["method", "fits", f"bias, of {truth:.2f}", "coverage, %"], rows)
