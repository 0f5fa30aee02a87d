"""Wald tests and intervals for covariance parameters and for entries of Σ."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from bayescov.base.coordinates import Bounds
from bayescov.base.tables import Table, with_notes
from bayescov.base.validation import tail_probability
from bayescov.errors import IdentificationError, SpecificationError
from bayescov.results.effects import Effects
from bayescov.results.fit import Interval, to_correlation
from bayescov.results.inference import contrasts, hypotheses
from bayescov.results.series import choose_series
from bayescov.results.uncertainty import Uncertainty


class CovarianceTests(Effects):
    """Large-sample inference on the covariance, by the delta method."""

    uncertainty: Uncertainty

    @property
    @abstractmethod
    def _prior_notes(self) -> list[str]:
        """What the priors, if any, do to the meaning of a p-value."""

    def covariance_intervals(
        self, subject: Any = None, *, group: Any = None, correlation: bool = False, level: float = 0.95
    ) -> Table:
        """Each distinct entry of Σ, or of the correlation matrix, with its standard error and interval.

        Variances get intervals on the log scale and correlations on Fisher's z. Off the diagonal,
        ``statistic`` and ``p_value`` test that the entry is zero. See `covariance` for ``subject`` and ``group``.
        """
        series = choose_series(self.problem, subject, group)
        earlier, later = np.triu_indices(len(series.times), int(correlation))

        def entries(theta: NDArray) -> NDArray:
            sigma = series.covariance(theta)
            return (to_correlation(sigma) if correlation else sigma)[..., earlier, later]

        estimate, error = np.where(self.problem.identification.hidden(entries), np.nan, self.interval(entries)[:2])
        limit = np.full(len(later), 1.0 if correlation else np.inf)
        interval = bounded_interval(estimate, error, Bounds(np.where(earlier == later, 0.0, -limit), limit), level)
        statistic = np.where((earlier < later) & (error > 0), estimate, np.nan) / np.where(error > 0, error, 1.0)
        labels = {"earlier": series.labels[earlier], "later": series.labels[later]}
        tests = {"statistic": statistic, "p_value": 2 * special.ndtr(-np.abs(statistic))}
        note = f"{100 * level:g}% large-sample intervals, from the {self.uncertainty.kind} information."
        return with_notes(pd.DataFrame(labels | interval._asdict() | tests), [note, *self._prior_notes, *self.cautions])

    def covariance_test(self, hypothesis: Any, value: Any = 0.0, *, subject: Any = None, group: Any = None) -> Table:
        """The joint Wald χ² test of a hypothesis on the covariance.

        Parameters
        ----------
        hypothesis
            Covariance parameters as `summary` names them, a whole block such as ``"gamma"``, a dict of
            weights by name, or a list of these. Or a function that maps Σ, as a data frame, to numbers.
        value
            What they equal under the null: one number, or one each.
        subject, group
            Whose Σ a function is given; see `covariance`.
        """
        if callable(hypothesis):
            function = self._of_sigma(hypothesis, subject, group)
        elif subject is not None or group is not None:
            raise SpecificationError("subject and group choose Σ for a function. Parameters are chosen by name alone.")
        else:
            function = self._of_parameters(hypothesis)
        uncertainty = self.uncertainty
        estimate, slopes = function(uncertainty.theta[None])[0], uncertainty.slopes(function)
        departure = estimate - hypotheses.read_values(value, len(estimate))
        covariance = slopes.T @ uncertainty.theta_covariance @ slopes
        error = np.sqrt(np.abs(covariance.diagonal()))
        if np.any(self.problem.identification.hidden(function)) or not np.all(error > 1e-9 * np.abs(estimate)):
            raise IdentificationError(
                "Part of the hypothesis has no standard error: it is fixed by the structure, on a boundary, or not "
                "identified. Leave that part out, or compare two fits with bc.likelihood_ratio_test."
            )
        variances, axes = np.linalg.eigh(covariance / error / error[:, None])
        moved, free = axes.T @ (departure / error), variances > 1e-10
        if np.any(np.abs(moved[~free]) > 1e-4):
            raise SpecificationError(
                "The structure ties some of these quantities together, so they cannot be tested jointly. Test fewer."
            )
        statistic, df = float(np.sum(moved[free] ** 2 / variances[free])), int(free.sum())
        test = {"statistic": statistic, "df": df, "p_value": special.chdtrc(df, statistic)}
        note = (
            f"Wald χ², from the {uncertainty.kind} information. It depends on the scale of the parameters, and "
            "does not hold for a null on a boundary; bc.likelihood_ratio_test is the safer test."
        )
        return with_notes(
            pd.DataFrame(test, index=pd.Index(["Wald"], name="test")), [note, *self._prior_notes, *self.cautions]
        )

    def _of_parameters(self, hypothesis: Any) -> Callable[[NDArray], NDArray]:
        _, rows = contrasts.read_rows(hypothesis, *self._covariance_names)
        return self._weighted_quantities(rows)

    def _delta_tests(self, rows: NDArray, level: float) -> tuple[dict[str, NDArray], NDArray]:
        """A table of sums of the covariance's reported quantities, and a root of their covariance matrix."""
        function = self._weighted_quantities(rows)
        estimate, error, lower, upper = self.interval(function, level)
        # A sum has no standard error if `summary` gives none for a parameter in it that is on a boundary.
        on_boundary = self.uncertainty.solution.boundary[self.space.theta]
        unknown = rows[:, : len(on_boundary)][:, on_boundary].any(axis=1) | (error == 0)
        error, lower, upper = np.where(unknown, np.nan, [error, lower, upper])
        statistic = estimate / error
        tests = {"df": np.full(len(rows), np.inf), "statistic": statistic, "p_value": 2 * special.ndtr(-abs(statistic))}
        slopes = self.uncertainty.slopes(function)
        variances, axes = np.linalg.eigh(np.nan_to_num(slopes.T @ self.uncertainty.theta_covariance @ slopes))
        return Interval(estimate, error, lower, upper)._asdict() | tests, axes * np.sqrt(np.maximum(variances, 0))

    def _of_sigma(self, hypothesis: Callable[..., Any], subject: Any, group: Any) -> Callable[[NDArray], NDArray]:
        series = choose_series(self.problem, subject, group)
        labels = series.labels
        return lambda theta: np.array(
            [np.ravel(hypothesis(pd.DataFrame(sigma, labels, labels))) for sigma in series.covariance(theta)], float
        )


def bounded_interval(estimate: NDArray, error: NDArray, bounds: Bounds, level: float) -> Interval:
    """Wald intervals, formed on the log or logit scale where the range is limited."""
    width = -special.ndtri(tail_probability(level)) * error
    with np.errstate(all="ignore"):
        free = bounds.release(estimate)
        ends = [bounds.constrain(free + sign * width / bounds.slope(free)) for sign in (-1, 1)]
    return Interval(estimate, error, *ends)
