"""The type I error of jump to reference with the jackknife: ``python -m benchmarks.trial_study [trials]``."""

from __future__ import annotations

import argparse
import time

import numpy as np
import pandas as pd
from scipy import special

import bayescov as bc
from benchmarks.common import long_format, print_table

SUBJECTS = 80
WEEKS = np.array([2, 4, 8])
TRIALS = 300
# The log odds of leaving before a visit, in arms A and B, for a subject whose last value was average.
DROPOUT = np.array([-2.0, -1.2])


def null_trial(random: np.random.Generator) -> pd.DataFrame:
    """Two arms with one law. Subjects with higher values leave more often, and more of arm B do."""
    base = random.normal(size=SUBJECTS)
    errors = random.normal(size=(SUBJECTS, len(WEEKS))).cumsum(axis=1)
    y = 0.5 * base[:, None] + errors - 0.2 * WEEKS
    odds = DROPOUT[np.arange(SUBJECTS) % 2, None] + 0.5 * errors[:, :-1]
    stays = np.cumprod(random.random(odds.shape) > special.expit(odds), axis=1)
    data = long_format(y, WEEKS, np.column_stack([np.ones(SUBJECTS), stays]) > 0)
    return data.assign(base=base[data["id"]])


def study(trials: int) -> pd.DataFrame:
    """The last visit's row of each trial's analysis."""
    random = np.random.default_rng(1)
    rows = []
    for _ in range(trials):
        data = null_trial(random)
        fit = bc.Model("y ~ (base + arm) * C(time)", data, "id", "time").optimize("reml")
        table = fit.imputed_differences("arm", reference="A", strategy="JR", covariates=["base"])
        rows.append({**table.iloc[-1], "missing": 1 - np.sum(data["time"] == WEEKS[-1]) / SUBJECTS})
    return pd.DataFrame(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trials", nargs="?", type=int, default=TRIALS)
    trials = parser.parse_args().trials
    start = time.process_time()
    results = study(trials)
    figures = {
        "trials": trials,
        "missing at the end": f"{results['missing'].mean():.0%}",
        "rejected at 5%": f"{np.mean(results['p_value'] < 0.05):.1%}",
        "simulation error": f"{np.sqrt(0.05 * 0.95 / trials):.1%}",
        "mean estimate": f"{results['estimate'].mean():.3f}",
        "SD of estimates": f"{results['estimate'].std():.3f}",
        "RMS standard error": f"{np.sqrt(np.mean(results['standard_error'] ** 2)):.3f}",
        "CPU, s": f"{time.process_time() - start:.0f}",
    }
    print_table(list(figures), [list(figures.values())])


if __name__ == "__main__":
    main()
