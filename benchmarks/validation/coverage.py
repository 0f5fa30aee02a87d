"""Coverage of 95% intervals for the arm difference at the last visit, with a free Σ and dropout at random."""

from __future__ import annotations

import warnings
from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

import bayescov as bc
from bayescov.base.parallel import run_tasks
from bayescov.fitting.sample.nuts import sample_chains
from benchmarks.common import long_format, print_table

EFFECT = 1.0
INFERENCES = ["satterthwaite", "kenward-roger", "asymptotic", "cr0", "cr2", "cr3"]


class Trial(NamedTuple):
    """The correlation at a lag is lasting + (1 − lasting)·decay^lag. ``leaving`` is the log odds at a response of 0."""

    subjects: int
    visits: int
    lasting: float
    decay: float
    leaving: float


TRIALS = {
    "30 × 6": Trial(30, 6, 0.3, 0.6, -3.0),
    "20 × 6, ρ = 0.9": Trial(20, 6, 0.0, 0.9, -3.0),
    "60 × 10": Trial(60, 10, 0.3, 0.6, -3.6),
}


def draw(seed: int, trial: Trial) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """All responses (subjects, visits), the times, and a mask of the visits attended."""
    random, times = np.random.default_rng([2, seed]), np.arange(1.0, trial.visits + 1)
    sd = np.linspace(1, 1.5, trial.visits)
    covariance = (trial.lasting + (1 - trial.lasting) * trial.decay ** np.abs(times[:, None] - times)) * np.outer(
        sd, sd
    )
    y = random.multivariate_normal(np.zeros(trial.visits), covariance, trial.subjects, method="cholesky")
    y += EFFECT * np.outer(np.arange(trial.subjects) % 2, times / trial.visits)
    # A low measurement makes a subject likelier to leave after it.
    stays = random.random((trial.subjects, trial.visits - 1)) > special.expit(trial.leaving - 0.7 * y[:, :-1])
    kept = np.cumprod(np.column_stack([np.ones(trial.subjects), stays]), axis=1) > 0
    return y, times, kept


def intervals(seed: int, trial: Trial = TRIALS["30 × 6"]) -> np.ndarray:
    """Each method's interval, then the share of subjects who completed. NaN where REML has no maximum."""
    y, times, kept = draw(seed, trial)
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


def run(sets: int, executor: Executor | None) -> None:
    """A table for each trial."""
    for name, trial in TRIALS.items():
        found = np.array(run_tasks(partial(intervals, trial=trial), range(sets), executor))
        print(f"\n{name}: {found[:, -1].mean():.0%} of subjects completed.\n")
        by_method = dict(
            zip(["posterior", *INFERENCES], found[:, :-1].reshape(sets, -1, 2).swapaxes(0, 1), strict=True)
        )
        reference = np.ptp(by_method["kenward-roger"], axis=1)
        rows = [(method, *_figures(ends, reference)) for method, ends in by_method.items()]
        print_table(["interval", "data sets", "coverage, %", "mean width", "over Kenward-Roger's"], rows)


def _figures(ends: np.ndarray, reference: np.ndarray) -> tuple[int, str, str, str]:
    """The number of intervals, their coverage and width, and that over the reference's on the same data sets."""
    lower, upper = ends[np.isfinite(ends).all(axis=1)].T
    share = np.mean((lower < EFFECT) & (upper > EFFECT))
    error = np.sqrt(share * (1 - share) / len(lower))
    widths = np.ptp(ends, axis=1)
    both = np.isfinite(widths + reference)
    ratio = widths[both].sum() / reference[both].sum()
    return len(lower), f"{100 * share:.1f} ± {100 * error:.1f}", f"{np.mean(upper - lower):.2f}", f"{ratio:.3f}"
