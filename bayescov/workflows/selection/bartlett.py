"""Likelihood ratios between free regressions of each visit on its past, corrected for small samples."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from bayescov.api.estimate import Estimate
from bayescov.specification.problem import Problem
from bayescov.structures.forms import Regression

CORRECTED = "p values are Bartlett-corrected: each statistic is divided by its null mean over its df."


class Ratio(NamedTuple):
    """A likelihood-ratio test. The p value refers ``statistic / correction`` to χ²."""

    statistic: float = np.nan
    df: float = np.nan
    correction: float = np.nan
    p_value: float = np.nan


def ratio(null: Estimate | str, alternative: Estimate | str, correct: bool) -> Ratio:
    """The test of two nested ML fits; NaN if either failed."""
    if isinstance(null, str) or isinstance(alternative, str):
        return Ratio()
    statistic = 2 * (alternative.log_likelihood - null.log_likelihood)
    df = alternative.n_parameters - null.n_parameters
    correction = 1.0
    if df <= 0 or statistic < -1e-3:
        return Ratio(statistic, df)
    if correct:
        mean = _expected_deviance(null.problem) - _expected_deviance(alternative.problem)
        correction = mean / df if np.isfinite(mean) and mean > 0 else 1.0
    statistic = max(statistic, 0.0)
    return Ratio(statistic, df, correction, float(special.chdtrc(df, statistic / correction)))


def _expected_deviance(problem: Problem) -> float:
    """E(−2ℓ̂) under a true model, up to a constant; NaN unless every φ and innovation variance is free.

    A regression on m subjects with ν residual df adds m log(χ²ᵥ/m), whose mean is m(ψ(ν/2) − log(m/2)).
    That is exact for complete data or dropout when the mean has its own coefficients at each visit.
    """
    bound = problem.bound
    design = problem.design.covariance
    panel = problem.design.panel
    if not (bound.form is Regression and bound.linear and bound.structure.per_occasion):
        return np.nan
    grid = design.grid
    n = design.grid.schedule.size
    acting = bound.parts(bound.coordinates.values(bound.generic_point()))[0].pairs != 0
    orders = np.zeros(n)
    np.maximum.at(orders, grid.position, np.bincount(grid.later[acting], minlength=grid.n_rows))
    if bound.size != bound.declared.n_groups * (n + orders.sum()) or problem.identification.nullity:
        return np.nan
    pattern = design.patterns.of_subject
    cell = design.series_group[design.patterns.series[pattern]][panel.subject] * n
    cell = cell + grid.position[design.patterns.rows_of(pattern)]
    # Leverage shares out the mean's df among the visits and groups.
    leverage = np.sum((problem.design.matrix() @ problem.design.ols.inverse) ** 2, axis=1)
    counts = np.bincount(cell, minlength=bound.declared.n_groups * n)
    df = counts - np.bincount(cell, leverage, len(counts)) - np.tile(orders, bound.declared.n_groups)
    return float(counts @ (special.digamma(df / 2) - np.log(counts / 2))) if np.all(df > 0) else np.nan
