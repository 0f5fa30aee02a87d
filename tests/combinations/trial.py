"""A seeded trial with dropout, gaps and shuffled rows, and models of it."""

import numpy as np
import pandas as pd

import bayescov as bc


def simulate(m=40, seed=0):
    """Four visits, with a site effect, a subject effect and independent errors."""
    random = np.random.default_rng(seed)
    subject = np.repeat(np.arange(m), 4)
    t = np.tile([1.0, 2, 3, 4], m)
    data = pd.DataFrame({"id": subject, "t": t, "arm": np.where(subject % 2, "b", "a"), "site": subject // 2 % 7})
    data["x"] = random.normal(size=4 * m)
    data["o"] = random.normal(size=4 * m)
    data["w"] = random.uniform(0.5, 2, 4 * m)
    sites = random.normal(size=7)[data["site"]]
    data["y"] = 3 + t / 2 + data["x"] + sites + random.normal(size=m)[subject] + random.normal(size=4 * m)
    data.loc[(t > 1) & (random.random(4 * m) < 0.1), "y"] = np.nan
    data["base"] = random.uniform(1, 3, m)[subject]
    data["age"] = random.normal(size=m)[subject]
    data["z"] = data["x"] + data["y"].fillna(0) / 2 + random.normal(size=4 * m)
    data["decay"] = data["y"] + (12 + 3 * (subject % 2)) * np.exp(-0.6 * t)
    return data.sample(frac=1, random_state=1)


DATA = simulate()


def model(formula, covariance=None, data=DATA, **options):
    return bc.Model(formula, data, "id", "t", covariance or bc.Autoregressive(), **options)


def ml(*arguments, **options):
    return model(*arguments, **options).optimize("ml")
