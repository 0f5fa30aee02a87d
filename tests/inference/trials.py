"""A small unbalanced trial, and dense algebra on it."""

import numpy as np
import pandas as pd
from scipy import linalg

import bayescov as bc

WEEKS = [2, 4, 10]
NUMBERS = ["estimate", "standard_error", "lower", "upper", "df"]


def trial(subjects=45, missing=0.15, seed=0):
    random = np.random.default_rng(seed)
    people = pd.DataFrame({"id": range(subjects), "base": random.normal(50, 5, subjects)})
    people["arm"] = np.array(["A", "B", "C"])[people["id"] % 3]
    people["sex"] = random.choice(["F", "M"], subjects, p=[0.65, 0.35])
    data = people.merge(pd.DataFrame({"week": WEEKS}), how="cross")
    data["visit"] = "VISIT" + data["week"].astype(str)
    noise = random.normal(size=subjects)[data["id"]] + random.normal(size=len(data)) * (1 + data["week"] / 10)
    data["y"] = 0.2 * data["base"] + 0.2 * data["week"] * (data["arm"] == "B") + (data["sex"] == "M") + noise
    return data[random.random(len(data)) >= missing].sample(frac=1, random_state=0)


def fit(formula, data, covariance=None, method="reml", time="week"):
    schedule = WEEKS if isinstance(covariance, bc.Autoregressive) and time == "week" else None
    return bc.Model(formula, data, "id", time, covariance or bc.Unstructured(), schedule=schedule).optimize(method)


def dense(estimate):
    """X, y, the N × N covariance as a function of θ, and each row's subject."""
    problem = estimate.problem
    panel, patterns = problem.design.panel, problem.design.covariance.patterns
    shared = problem.design.covariance.grid.schedule.shared

    def covariance(theta):
        blocks = []
        for subject, series in enumerate(patterns.series[patterns.of_subject]):
            place = (panel.occasion if shared else panel.position)[panel.subject == subject]
            blocks.append(problem.bound.matrices(theta, np.array([series]))[0][np.ix_(place, place)])
        return linalg.block_diag(*blocks)

    return problem.design.matrix(), problem.design.mean.response, covariance, panel.subject
