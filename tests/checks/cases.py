"""Small models that between them take every path, and dense oracles for them."""

import numpy as np
import pandas as pd

import bayescov as bc
from tests.shared import load

QUICK = {"chains": 2, "seed": 1, "engine": "numpy", "progress": False}


def dental(covariance, formula="distance ~ age * sex", data=None, **options):
    return bc.Model(formula, load("dental") if data is None else data, "subject", "age", covariance, **options)


def incomplete(kind):
    """The dental data, shuffled, with dropout, with gaps, or at irregular times."""
    data, random = load("dental"), np.random.default_rng(0)
    if kind == "dropout":
        data = data[data["age"] <= random.choice([8, 10, 12, 14, 14, 14], 27)[pd.factorize(data["subject"])[0]]]
    if kind in ("gaps", "irregular"):
        data = data.assign(distance=data["distance"].mask(random.uniform(size=len(data)) < 0.2))
    if kind == "irregular":
        data = data.assign(age=data["age"] + random.uniform(-0.5, 0.5, len(data)))
    return data.sample(frac=1, random_state=1)


CASES = [
    ("complete", bc.CompoundSymmetry()),
    ("complete", bc.Unstructured()),
    ("dropout", bc.ModifiedCholesky("time", "lag", by="sex")),
    ("dropout", bc.Antedependence(1)),
    ("gaps", bc.Autoregressive(2)),
    ("dropout", bc.Autoregressive(nugget=True)),
    ("gaps", bc.Independent(heterogeneous=True)),
    ("gaps", bc.Hyperspherical("time", "lag")),
    ("irregular", bc.ModifiedCholesky("sex", "lag", order=2)),
    ("irregular", bc.Exponential(by="sex")),
]


def dense_subjects(estimate):
    """Each subject's label, rows, residuals and Σ, from the public interface of a fit of ``age * sex``."""
    for subject, rows in estimate.model.data.dropna().sort_values("age").groupby("subject", observed=True):
        male, age = (rows["sex"] == "Male").to_numpy(dtype=float), rows["age"].to_numpy()
        mean = np.column_stack([np.ones(len(age)), age, male, age * male]) @ estimate.parameters["beta"].to_numpy()
        yield subject, rows, rows["distance"].to_numpy() - mean, estimate.covariance(subject).loc[age, age].to_numpy()
