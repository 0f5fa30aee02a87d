"""Wald tests and intervals for covariance parameters and for entries of Σ."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import special

from bayescov.base.coordinates import Bounds
from bayescov.base.tables import Table, with_notes
from bayescov.errors import IdentificationError, SpecificationError
from bayescov.results.delta_method import bounded_interval
from bayescov.results.fit import to_correlation
from bayescov.results.inference import contrasts, hypotheses
from bayescov.results.point_estimate import PointEstimate
from bayescov.results.series import choose_series


def covariance_intervals(fit: PointEstimate, subject: object, group: object, correlation: bool, level: float) -> Table:
    """See `Estimate.covariance_intervals`."""
    series = choose_series(fit.problem, subject, group)
    earlier, later = np.triu_indices(len(series.times), int(correlation))

    def entries(theta: NDArray) -> NDArray:
        sigma = series.covariance(theta)
        return (to_correlation(sigma) if correlation else sigma)[..., earlier, later]

    estimate, error = np.where(fit.problem.identification.hidden(entries), np.nan, fit.interval(entries)[:2])
    limit = np.full(len(later), 1.0 if correlation else np.inf)
    interval = bounded_interval(estimate, error, Bounds(np.where(earlier == later, 0.0, -limit), limit), level)
    statistic = np.where((earlier < later) & (error > 0), estimate, np.nan) / np.where(error > 0, error, 1.0)
    labels = {"earlier": series.labels[earlier], "later": series.labels[later]}
    tests = {"statistic": statistic, "p_value": 2 * special.ndtr(-np.abs(statistic))}
    note = f"{100 * level:g}% large-sample intervals, from the {fit.uncertainty.kind} information."
    return with_notes(pd.DataFrame(labels | interval._asdict() | tests), [note, *fit._prior_notes, *fit.cautions])


def covariance_test(fit: PointEstimate, hypothesis: object, value: object, subject: object, group: object) -> Table:
    """See `Estimate.covariance_test`."""
    if callable(hypothesis):
        function = _of_sigma(fit, hypothesis, subject, group)
    elif subject is not None or group is not None:
        raise SpecificationError("subject and group choose Σ for a function. Parameters are chosen by name alone.")
    else:
        function = fit._weighted_quantities(contrasts.read_rows(hypothesis, *fit._covariance_names)[1])
    uncertainty = fit.uncertainty
    estimate = function(uncertainty.theta[None])[0]
    slopes = uncertainty.slopes(function)
    departure = estimate - hypotheses.read_values(value, len(estimate))
    covariance = slopes.T @ uncertainty.theta_covariance @ slopes
    error = np.sqrt(np.abs(covariance.diagonal()))
    if np.any(fit.problem.identification.hidden(function)) or not np.all(error > 1e-9 * np.abs(estimate)):
        raise IdentificationError(
            "Part of the hypothesis has no standard error: it is fixed by the structure, on a boundary, or not "
            "identified. Leave that part out, or compare two fits with bc.likelihood_ratio_test."
        )
    variances, axes = np.linalg.eigh(covariance / error / error[:, None])
    moved = axes.T @ (departure / error)
    free = variances > 1e-10
    if np.any(np.abs(moved[~free]) > 1e-4):
        raise SpecificationError(
            "The structure ties some of these quantities together, so they cannot be tested jointly. Test fewer."
        )
    statistic = float(np.sum(moved[free] ** 2 / variances[free]))
    df = int(free.sum())
    test = {"statistic": statistic, "df": df, "p_value": special.chdtrc(df, statistic)}
    note = (
        f"Wald χ², from the {uncertainty.kind} information. It depends on the scale of the parameters, and "
        "does not hold for a null on a boundary; bc.likelihood_ratio_test is the safer test."
    )
    return with_notes(
        pd.DataFrame(test, index=pd.Index(["Wald"], name="test")), [note, *fit._prior_notes, *fit.cautions]
    )


def _of_sigma(
    fit: PointEstimate, hypothesis: Callable[[pd.DataFrame], ArrayLike], subject: object, group: object
) -> Callable[[NDArray], NDArray]:
    series = choose_series(fit.problem, subject, group)
    labels = series.labels
    return lambda theta: np.array(
        [np.ravel(hypothesis(pd.DataFrame(sigma, labels, labels))) for sigma in series.covariance(theta)], float
    )
