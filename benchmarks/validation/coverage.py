"""Coverage of 95% intervals for the arm difference at the last of 6 visits, with 30 subjects and dropout at random."""

from __future__ import annotations

import warnings
from concurrent.futures import Executor

import numpy as np
from scipy import special

import bayescov as bc
from bayescov.base.parallel import run_tasks
from bayescov.fitting.nuts import sample_chains
from benchmarks.common import long_format, print_table

SUBJECTS, VISITS, EFFECT = 30, 6, 1.0
INFERENCES = ["satterthwaite", "kenward-roger", "asymptotic", "cr0", "cr2", "cr3"]


def intervals(seed: int) -> np.ndarray:
    """Each method's interval, then the share of subjects who completed. NaN where REML has no maximum."""
    random, times = np.random.default_rng([2, seed]), np.arange(1.0, VISITS + 1)
    sd = np.linspace(1, 1.5, VISITS)
    covariance = (0.3 + 0.7 * 0.6 ** np.abs(times[:, None] - times)) * np.outer(sd, sd)
    y = random.multivariate_normal(np.zeros(VISITS), covariance, SUBJECTS, method="cholesky")
    y += EFFECT * np.outer(np.arange(SUBJECTS) % 2, times / VISITS)
    # A low measurement makes a subject likelier to leave after it.
    stays = random.random((SUBJECTS, VISITS - 1)) > special.expit(-3 - 0.7 * y[:, :-1])
    kept = np.cumprod(np.column_stack([np.ones(SUBJECTS), stays]), axis=1) > 0
    model = bc.Model("y ~ arm * C(time)", long_format(y, times, kept), "id", "time", bc.Unstructured())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bc.BayescovWarning)
        estimate = model.optimize("reml")
    posterior = bc.Posterior(
        model, sample_chains(model.problem, draws=600, chains=1, tune=200, seed=seed, engine="numpy")
    )
    ends = np.full((len(INFERENCES) + 1, 2), np.nan)
    ends[0] = posterior.differences("arm", by="time")[["lower", "upper"]].iloc[-1]
    for k, inference in enumerate(INFERENCES if estimate.converged else []):
        ends[k + 1] = estimate.differences("arm", by="time", inference=inference)[["lower", "upper"]].iloc[-1]
    return np.r_[ends.ravel(), kept[:, -1].mean()]


def run(sets: int, executor: Executor | None) -> dict[str, float]:
    """Each method's coverage."""
    found = np.array(run_tasks(intervals, range(sets), executor))
    coverage, rows = {}, []
    for name, ends in zip(["posterior", *INFERENCES], found[:, :-1].reshape(sets, -1, 2).swapaxes(0, 1), strict=True):
        lower, upper = ends[np.isfinite(ends).all(axis=1)].T
        coverage[name] = share = np.mean((lower < EFFECT) & (upper > EFFECT))
        error = np.sqrt(share * (1 - share) / len(lower))
        rows.append((name, len(lower), f"{100 * share:.1f} ± {100 * error:.1f}", f"{np.mean(upper - lower):.2f}"))
    print_table(["interval", "data sets", "coverage, %", "mean width"], rows)
    print(f"\n{found[:, -1].mean():.0%} of subjects completed.")
    return coverage
