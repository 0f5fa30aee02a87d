"""Intervals for a regressogram's points, and the pooled value of those that share a lag."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse, special

from bayescov.analysis.regressograms.sample_points import SampleRegressogram
from bayescov.analysis.regressograms.statistic import DEPENDENCE, Errors
from bayescov.base.validation import tail_probability
from bayescov.data.panel import RESPONSE

# Heavy tails are allowed for by simulating this many data sets, of at most so many subjects.
TAIL_DRAWS = 2000
TAIL_SUBJECTS = 1000


def point_intervals(sample: SampleRegressogram, errors: Errors, level: float) -> pd.DataFrame:
    """Each point's place, ``estimate``, ``lower`` and ``upper``: from t for φ, and from χ² for a variance."""
    tail = tail_probability(level)
    phi = sample.points.phi
    df = errors.variance_df
    reach = -special.stdtrit(errors.phi_df, tail) * errors.phi
    low, high = (errors.log_variance + np.log(df / special.chdtri(df, p)) for p in (tail, 1 - tail))
    return sample.places.assign(
        estimate=sample.points.values, lower=np.r_[phi - reach, low], upper=np.r_[phi + reach, high]
    )


class Pools:
    """The points at each place on a panel's axis, which is ``against`` for φ and time for the rest.

    Attributes
    ----------
    frame
        Each pool's panel, its ``position``, and how many ``points`` it has.
    of_point : (points,)
    """

    def __init__(self, sample: SampleRegressogram, against: str) -> None:
        places = sample.places
        self.sample = sample
        position = places[against].where(places["panel"] == DEPENDENCE, places["time"])
        names = [name for name in ("panel", "group", RESPONSE, "predictor") if name in places]
        panel = places.groupby(names, sort=False, dropna=False).ngroup()
        # Lags that differ only by rounding are one.
        rounded = (position / (places[against].max() or 1.0)).round(7).where(places["panel"] == DEPENDENCE, position)
        self.of_point = places.groupby([panel, rounded]).ngroup().to_numpy()
        first = np.unique(self.of_point, return_index=True)[1]
        known = np.isfinite(sample.points.values)
        self.frame = places[names].assign(position=position).iloc[first].reset_index(drop=True)
        self.frame["points"] = np.bincount(self.of_point, known).astype(int)
        weight = np.r_[sample.statistic.pooling, np.ones(len(sample.statistic.rows))]
        weight = weight * (known | (self.frame["points"].to_numpy() == 0)[self.of_point])
        used = np.flatnonzero(weight)
        share = (weight / np.bincount(self.of_point, weight)[self.of_point])[used]
        self._means = sparse.csr_array((share, (self.of_point[used], used)), (len(first), len(weight)))

    def mean(self, values: NDArray) -> NDArray:
        """(..., pools), from (..., points)."""
        return (self._means @ values.T).T

    def intervals(self, errors: Errors, level: float) -> pd.DataFrame:
        """The pooled φ at each lag. Those of different visits come from different regressions, and are uncorrelated."""
        padding = np.zeros(len(errors.log_variance))
        variance = self._means.power(2) @ np.r_[errors.phi**2, padding]
        estimate = self.mean(self.sample.points.values)
        with np.errstate(invalid="ignore"):
            df = variance**2 / (self._means.power(4) @ np.r_[errors.phi**4 / errors.phi_df, padding])
        reach = -special.stdtrit(df, tail_probability(level)) * np.sqrt(variance)
        frame = self.frame.assign(estimate=estimate, lower=estimate - reach, upper=estimate + reach)
        return frame[(frame["panel"] == DEPENDENCE) & (frame["points"] > 0)]


def inflated(errors: Errors, of_phi: NDArray, of_variance: NDArray) -> Errors:
    """The errors of points that vary so many times more."""
    return replace(errors, phi=errors.phi * np.sqrt(of_phi), variance_df=errors.variance_df / of_variance)


def under_heavy_tails(errors: Errors, scales: Callable[..., NDArray | None], level: float, is_sandwich: bool) -> Errors:
    """Errors that allow for each subject's own scale, as `ErrorSource.scales` draws them at a given θ.

    A sandwich does so already for φ.
    """
    tails = [tail_probability(level), 1 - tail_probability(level)]
    known = np.isfinite(errors.subjects)
    subjects = np.maximum(np.round(np.where(known, errors.subjects, 1)).astype(int), 1)
    size = np.minimum(subjects, TAIL_SUBJECTS)
    random = np.random.default_rng(0)
    if (scale := scales(TAIL_DRAWS * size.max(), random)) is None:
        return errors
    shape = TAIL_DRAWS, size.max()
    scale = scale.reshape(shape)
    df_each = np.median(np.maximum(errors.variance_df / subjects, 1)[known])
    squares = scale * random.chisquare(df_each, shape) / df_each
    # The range of a log mean square round its expectation, as a χ² with that range and a shift.
    low, high = np.quantile(np.log(squares.cumsum(axis=1)[:, size - 1] / size), tails, axis=0) * np.sqrt(
        size / subjects
    )
    grid = np.geomspace(1e7, 0.3, 500)
    width = np.log(special.chdtri(grid, tails[0]) / special.chdtri(grid, tails[1]))
    df = np.minimum(np.exp(np.interp(high - low, width, np.log(grid))), errors.variance_df)
    shift = np.log(special.chdtri(df, tails[0]) * special.chdtri(df, tails[1]) / df**2) / 2 - (high + low) / 2
    errors = replace(errors, log_variance=errors.log_variance + shift, variance_df=df)
    if is_sandwich:
        return errors
    x, y = random.standard_normal((2, TAIL_DRAWS, max(int(np.median(size[known])), 2)))

    def reach(weight: NDArray | float) -> float:
        correlation = (weight * x * y).sum(axis=1) / np.sqrt((weight * x**2).sum(axis=1) * (weight * y**2).sum(axis=1))
        return float(np.quantile(np.abs(correlation) / np.sqrt(1 - correlation**2), level))

    return replace(errors, phi=errors.phi * reach(np.resize(scale, x.shape)) / reach(1.0))
