"""How far a panel of a regressogram lies from those of other data sets, in one number."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.analysis.regressograms.sample_points import SampleRegressogram
from bayescov.analysis.regressograms.statistic import DEPENDENCE
from bayescov.data.panel import RESPONSE


def describe_points(sample: SampleRegressogram) -> pd.DataFrame:
    """The places, with each one's ``weight`` in a sum, and its ``reach``: roughly how many visits back it looks."""
    measurements = sample.subjects.measurements
    places = sample.places
    gaps = np.diff(measurements.times[measurements.occasion])
    usual_gap = gaps[(np.diff(measurements.subject) == 0) & (gaps > 0)].mean()
    weight = np.r_[sample.statistic.pooling, np.ones(len(sample.statistic.rows))]
    return places.assign(weight=weight, reach=places["steps"].fillna(places["lag"] / usual_gap))


def discrepancy(points: pd.DataFrame, values: NDArray) -> NDArray:
    """(data sets,) from one panel's rows of `describe_points`, and their values (data sets, points).

    A wrong order or a missing random intercept moves many φ a little, which their squares would hardly show. So φ is
    also summed at each lag, and over all lags but the first, and the most unusual of the three distances counts.
    Every data set is treated alike, so the data's rank among their replicates is uniform under the model.
    """
    views = [values]
    if (points["panel"] == DEPENDENCE).all():
        weighted = pd.DataFrame(values.T * points[["weight"]].to_numpy(), points.index)
        series = [points[name] for name in ("group", RESPONSE, "predictor") if name in points]
        is_far = points["reach"] > 1.5
        views.append(weighted.groupby([*series, points["reach"]]).sum().to_numpy().T)
        if is_far.any():
            views.append(weighted[is_far].groupby([*series, is_far]).sum().to_numpy().T)
    return np.max([_standardised((_standardised(view) ** 2).sum(axis=1)) for view in views], axis=0)


def _standardised(values: NDArray) -> NDArray:
    return (values - values.mean(axis=0)) / values.std(axis=0)
