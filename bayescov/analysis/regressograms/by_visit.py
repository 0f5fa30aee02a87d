"""The regressogram of shared visits: each one's regression on all those before it."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.analysis.regressograms.block_form import name_responses, to_blocks
from bayescov.analysis.regressograms.statistic import (
    Covariances,
    Errors,
    Measurements,
    Points,
    Statistic,
    mean_of,
    positive,
)
from bayescov.design.layout import Layout

# A regression with fewer degrees of freedom gives wild φ, which count for less in the mean at their lag.
STEADY_DF = 5


class ByVisit(Statistic):
    """A φ for each pair of the n slots, which are the visits, or each response at each visit.

    Attributes
    ----------
    slot : (N,)
    places : (m, n)
        Each subject's measurement in each slot, or −1.
    attendance, df : (n,)
        The subjects in each slot, and what its regression leaves of their degrees of freedom.
    mean_df
        The mean's coefficients per slot.
    """

    def __init__(self, measurements: Measurements) -> None:
        self.measurements = measurements
        width = measurements.width
        occasions, visit = np.unique(measurements.occasion, return_inverse=True)
        self.size = len(occasions) * width
        self.layout = Layout(np.array([self.size]))
        self.slot = visit * width + measurements.response
        self.places = np.full((measurements.n_subjects, self.size), -1)
        self.places[measurements.subject, self.slot] = np.arange(len(self.slot))
        self.attendance = (self.places >= 0).sum(axis=0)
        self.mean_df = measurements.basis.shape[1] / self.size
        self.df = positive(self.attendance - self.mean_df - self.layout.position)

        later, earlier = self.layout.later, self.layout.earlier
        occasion = np.repeat(occasions, width)
        response = self.layout.position % width
        time = measurements.times[occasion]
        self.pairs = pd.DataFrame(
            {
                **name_responses(measurements.responses, response[later], response[earlier]),
                "time": time[later],
                "earlier_time": time[earlier],
                "lag": time[later] - time[earlier],
                "steps": occasion[later] - occasion[earlier],
            }
        )
        self.rows = pd.DataFrame({**name_responses(measurements.responses, response), "time": time})
        self.pooling = (self.attendance * np.clip(np.nan_to_num(self.df) / STEADY_DF, 1e-6, 1) ** 2)[later]
        # Φ between visits comes from a regression on the earlier visits alone.
        self.regressors = np.where(self.pairs["steps"] > 0, later - response[later], later)

    @property
    def together(self) -> NDArray:
        """(n, n) the subjects measured in both of two slots."""
        seen = (self.places >= 0).astype(float)
        return seen.T @ seen

    @abstractmethod
    def row_covariances(self, residuals: NDArray, points: Points) -> list[NDArray]:
        """The covariance of each slot's φ, from the second on, for one response."""

    def design_effect(self, covariances: Covariances) -> tuple[NDArray, NDArray]:
        # Subjects with unequal variances are worth fewer, as in Kish's effective sample size.
        common = np.asarray(self.expected(covariances).covariance)[0]
        unit = np.linalg.inv(np.linalg.cholesky(common))
        total, squares = np.zeros((2, self.size))
        for subjects, counts, covariance in covariances(self.places):
            seen = self.places[subjects] >= 0
            typical = common * seen[:, :, None] * seen[:, None, :]
            own, usual = (((unit @ each) * unit).sum(axis=-1) for each in (covariance[0], typical))
            ratio = np.divide(own, usual, out=np.zeros(own.shape), where=seen)
            total += counts @ ratio
            squares += counts @ ratio**2
        effect = self.attendance * squares / total**2
        return effect[self.layout.later], effect

    def _of_root(self, root: NDArray, covariance: NDArray) -> Points:
        """The points of Σ = LL', from L (..., n, n). Those from a NaN on its diagonal onwards are NaN."""
        sd = np.diagonal(root, axis1=-2, axis2=-1)
        known = np.cumprod(np.isfinite(sd), axis=-1) > 0
        unit = np.linalg.inv(
            np.where(known[..., None] & known[..., None, :], root / sd[..., None, :], np.eye(self.size))
        )
        phi = np.where(known[..., self.layout.later], -unit[..., self.layout.later, self.layout.earlier], np.nan)
        log_variance = np.log(np.where(known, sd**2, np.nan))
        return Points(to_blocks(phi, self.layout, self.measurements.width), log_variance, covariance)

    def _of_covariance(self, covariance: NDArray) -> Points:
        """The points of matrices (..., n, n), as far as each is positive definite."""
        root = np.zeros(covariance.shape)
        for t in range(self.size):
            column = covariance[..., t:, t] - (root[..., t:, :t] @ root[..., t, :t, None])[..., 0]
            variance = np.where(column[..., 0] > 1e-14 * covariance[..., t, t], column[..., 0], np.nan)
            root[..., t:, t] = column / np.sqrt(variance)[..., None]
        return self._of_root(root, covariance)


class Complete(ByVisit):
    """From the sample covariance, whose divisor is m − 1 under a saturated mean."""

    method = "moments"

    @property
    def divisor(self) -> float:
        return self.measurements.n_subjects - self.mean_df

    def estimate(self, residuals: NDArray) -> Points:
        wide = self._wide(residuals)
        root = np.zeros((*wide.shape[:-2], self.size, self.size))
        root[..., : wide.shape[-2]] = np.linalg.qr(wide, mode="r").mT
        # With few subjects the later regressions fit exactly, and have no points.
        exact = np.abs(np.diagonal(root, axis1=-2, axis2=-1)) <= 1e-7 * np.linalg.norm(wide, axis=-2)
        return self._of_root(np.where(exact[..., None], np.nan, root), wide.mT @ wide)

    def expected(self, covariances: Covariances) -> Points:
        total = sum(np.tensordot(each.counts, each.covariance, (0, 1)) for each in covariances(self.places))
        return self._of_covariance(np.asarray(total) / self.measurements.n_subjects)

    def average(self, batches: Iterator[NDArray]) -> Points:
        return self._of_covariance(mean_of(wide.mT @ wide for wide in map(self._wide, batches)))

    def errors(self, residuals: NDArray, points: Points) -> Errors:
        sigma = np.asarray(points.covariance)
        later = self.layout.later
        df = positive(self.divisor - self.regressors)
        variance = np.full(len(later), np.nan)
        for t in np.flatnonzero(np.isfinite(points.log_variance)):
            for k in np.unique(self.regressors[later == t]):
                pairs = (later == t) & (self.regressors == k)
                inverse = _inverse(sigma[:k, :k])
                left = sigma[t, t] - sigma[t, :k] @ inverse @ sigma[:k, t]
                variance[pairs] = left * inverse.diagonal()[self.layout.earlier[pairs]]
        unbiased = points.log_variance + np.log(self.divisor / self.df)
        return Errors(np.sqrt(variance / df), df, unbiased, self.df, self.df)

    def row_covariances(self, residuals: NDArray, points: Points) -> list[NDArray]:
        sigma = np.asarray(points.covariance)
        scale = np.exp(points.log_variance) / self.df
        return [
            _inverse(sigma[:t, :t]) * scale[t] if scale[t] > 0 else np.full((t, t), np.nan) for t in range(1, self.size)
        ]

    def _wide(self, residuals: NDArray) -> NDArray:
        """(..., m, n), scaled so that its cross-products are the sample covariance."""
        return self.measurements.centre(residuals).reshape(*residuals.shape[:-1], -1, self.size) / np.sqrt(self.divisor)


def _inverse(covariance: NDArray) -> NDArray:
    """By way of the correlations, since responses may have very different units."""
    sd = np.sqrt(covariance.diagonal())
    return np.linalg.inv(covariance / sd / sd[:, None]) / sd / sd[:, None]
