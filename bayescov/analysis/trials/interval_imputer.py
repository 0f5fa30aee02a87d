"""A trial's missing values under a censored or a discrete family: a strategy sets η, and with it each visit's F."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.analysis.trials.imputer import Imputer
from bayescov.results.conditioning.within_intervals import Known, WithinIntervals, predictors
from bayescov.results.fit import to_correlation


def complete_intervals(imputer: Imputer, values: NDArray, shifts: NDArray, random: np.random.Generator) -> NDArray:
    """The response (D, m, n) for D rows of (β, θ). ``shifts`` (m, n) are added to η where a value is drawn."""
    problem = imputer.problem
    trial = imputer.trial
    subjects = imputer.subjects
    completed = np.tile(trial.response, (len(values), 1, 1))
    if len(subjects) == 0:
        return completed
    family = problem.interval_family
    kinds = imputer.kinds
    series = imputer.incomplete
    missing = kinds.missing[series.kind]
    n = missing.shape[1]
    inputs = series.design[..., :-1].reshape(missing.size, -1)
    offsets = series.design[..., -1].ravel()
    limits = {name: trial.frame[name].to_numpy()[trial.rows[subjects].ravel()] for name in family.columns(trial.frame)}
    table = pd.DataFrame(limits, pd.RangeIndex(missing.size))

    def covariance(theta: NDArray) -> NDArray:
        """The spliced Σ of each kind. A discrete family splices correlation matrices."""
        each = kinds.bound.matrices(theta, np.arange(len(kinds.bound.grid.lengths)))
        each = each[:, kinds.places[:, None], kinds.places]
        each = to_correlation(each) if family.is_discrete else each
        root = np.linalg.inv(np.linalg.inv(np.linalg.cholesky(each))[kinds.source, np.arange(n)])
        return root @ root.mT

    seen = np.flatnonzero(~missing)
    known = np.zeros((len(values), missing.size))
    if len(seen):
        counts = (~missing).sum(axis=1)
        measured = Known(family.bounds(series.observed.ravel()[seen], table.iloc[seen]), inputs[seen], offsets[seen])
        places = counts[counts > 0], series.kind[counts > 0], seen % n
        given = WithinIntervals(problem, measured, *places, covariance, values.mean(axis=0), is_standard=True)
        known[:, seen] = given.draw(values, random)
    is_seen = ~kinds.missing
    for filled, at, errors in zip(completed, values, known.reshape(-1, *missing.shape), strict=True):
        theta = at[problem.space.theta]
        sigma = covariance(theta)
        within = np.where(is_seen[:, :, None] & is_seen[:, None, :], sigma, np.eye(n))
        gain = (sigma * is_seen[:, None, :]) @ np.linalg.inv(within)
        # A free draw, corrected by the regression on its own misses, has the conditional law.
        free = np.linalg.cholesky(sigma)[series.kind] @ random.normal(size=(*missing.shape, 1))
        latent = free + gain[series.kind] @ (errors[..., None] - free)
        eta = predictors(problem, at[None], inputs, offsets)[0] + shifts[subjects].ravel()
        drawn = family.response(problem.family_values(theta), eta, latent.ravel(), table)
        filled[subjects] = np.where(missing, drawn.reshape(missing.shape), series.observed)
    return completed
