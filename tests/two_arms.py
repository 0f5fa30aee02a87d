"""A small two-arm trial, for which R's results are known."""

import numpy as np
import pandas as pd

import bayescov as bc


def trial():
    """40 subjects at four weeks."""
    random = np.random.default_rng(1)
    data = pd.DataFrame({"id": np.repeat(np.arange(40), 4), "week": np.tile([1, 2, 3, 4], 40)})
    treated = data.id % 2 == 1
    y = 10 + 0.4 * data.week * treated + random.normal(size=40)[data.id] + random.normal(size=160)
    base = random.normal(10, 2, 40)[data.id]
    return data.assign(arm=np.where(treated, "drug", "control"), treated=treated, y=y, base=base)


def fit(formula, data, covariance=None, subject="id", **options):
    return bc.Model(formula, data, subject, "week", covariance or bc.CompoundSymmetry(), **options).optimize("ml")
