"""The regressogram of long or irregular series: one regression of all residuals on their predecessors' sums."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.analysis.regressograms import bins as binning
from bayescov.analysis.regressograms.block_form import name_responses
from bayescov.analysis.regressograms.lag_sums import LagSums
from bayescov.analysis.regressograms.robust_errors import coefficient_errors, variance_df
from bayescov.analysis.regressograms.statistic import (
    Covariances,
    Errors,
    Measurements,
    Points,
    Statistic,
    mean_of,
    positive,
)
from bayescov.data.panel import RESPONSE
from bayescov.errors import IdentificationError

VISITS_PER_BIN = 8


class Binned(Statistic):
    """φ is constant in each of B bins of lag, and the innovation variance in each of K bins of time.

    With w responses a visit has F = w(1 + B) values: its own residuals, and then each bin's sums, zero where there
    are none. Visits with the same bin of time and the same responses form one of C classes, and the points are a
    function of each class's sum of products, (C, F, F).
    """

    method = "binned"

    def __init__(self, measurements: Measurements, bins: int | NDArray | None) -> None:
        self.measurements = measurements
        self.width = width = measurements.width
        time = measurements.times[measurements.of_visits(measurements.occasion)]
        affordable = max((len(time) - measurements.n_subjects) // (VISITS_PER_BIN * width), 2)
        self.lags = LagSums(measurements, bins, affordable)
        self.notes = self.lags.notes
        count = bins if isinstance(bins, int) else min(binning.DEFAULT_BINS, affordable)
        self.time_bin = np.searchsorted(binning.time_edges(time, count), time)
        self.measured = np.zeros((len(time), width), dtype=bool)
        self.measured[measurements.visit, measurements.response] = True

        key = self.time_bin * 2**width + self.measured @ 2 ** np.arange(width)
        _, example, self.class_of_visit = np.unique(key, return_index=True, return_inverse=True)
        self.class_has = self.measured[example]
        # (K, C): which classes make up each bin of time.
        self.in_time_bin = (self.time_bin[example] == np.arange(self.time_bin.max() + 1)[:, None]).astype(float)
        self._order = np.argsort(self.class_of_visit, kind="stable")
        self._runs = [slice(*ends) for ends in pairwise(np.r_[0, np.cumsum(np.bincount(self.class_of_visit))])]

        # (K, w): the measurements in each bin of time, less those that the mean uses up, and then the φ too.
        self.counts = self._by_time_bin(np.ones(len(measurements.subject)))
        self.room = self._by_time_bin(1 - (measurements.basis**2).sum(axis=1))
        share = self.lags.count * width / np.maximum(self.counts.sum(axis=0), 1)
        self.df = positive(self.room * (1 - share) - np.arange(width))
        self._place(np.bincount(self.time_bin, time - time.min()) / np.bincount(self.time_bin) + time.min())
        if not np.isfinite(self.df).any():
            raise IdentificationError(
                f"The data are too few for a regressogram in {self.lags.count} bins. Pass a smaller bins=."
            )

    def estimate(self, residuals: NDArray) -> Points:
        products = self._products(residuals.reshape(-1, residuals.shape[-1]))
        return self._solve(products.reshape(*residuals.shape[:-1], *products.shape[1:]), self.df)

    def expected(self, covariances: Covariances) -> Points:
        batches = covariances(self.lags.places)
        total = sum(self.lags.expected_products(each, self.class_of_visit) for each in batches)
        return self._solve(np.asarray(total), positive(self.counts))

    def average(self, batches: Iterator[NDArray]) -> Points:
        return self._solve(mean_of(map(self._products, batches)), positive(self.room))

    def errors(self, residuals: NDArray, points: Points) -> Errors:
        width = self.width
        subject = self.measurements.of_visits(self.measurements.subject)
        values = self.lags.sums(self.measurements.centre(residuals))
        innovations = values[:, :width].copy()
        lagged = np.empty((2, width, self.lags.count * width))
        for own, rows in enumerate(self.measured.T):
            innovations[rows, own], *lagged[:, own] = coefficient_errors(
                values[rows, width:], values[rows, own], subject[rows]
            )
        within = np.full((2, width, width, len(self.df)), np.nan)
        variance = np.full((2, width, len(self.df)), np.nan)
        for k, own in np.argwhere(np.isfinite(self.df)):
            rows = self.measured[:, own] & (self.time_bin == k)
            left, *within[:, own, :own, k] = coefficient_errors(
                innovations[rows, :own], innovations[rows, own], subject[rows]
            )
            variance[:, own, k] = variance_df(left, subject[rows], self.df[k, own])
        error, df = np.where(np.isfinite(points.phi), self._in_order(lagged, within), np.nan)
        return Errors(error, df, points.log_variance, *variance.reshape(2, -1))

    def _by_time_bin(self, values: NDArray) -> NDArray:
        place = self.time_bin[self.measurements.visit] * self.width + self.measurements.response
        return np.bincount(place, values, len(self.in_time_bin) * self.width).reshape(-1, self.width)

    def _place(self, times: NDArray) -> None:
        """Set ``pairs`` and ``rows``: the bins once for each regression."""
        names = partial(name_responses, self.measurements.responses)
        rows = pd.DataFrame({"time": times})
        lagged = [self.lags.frame.assign(**names(*entry)) for entry in np.ndindex(self.width, self.width)]
        within = [rows.assign(lag=0.0, **names(*entry)) for entry in zip(*self._within, strict=True)]
        self.pairs = pd.concat([*lagged, *within], ignore_index=True)
        if self.measurements.responses:
            self.pairs = self.pairs[[RESPONSE, "predictor", "time", *self.lags.frame]]
        self.rows = pd.concat([rows.assign(**names(own)) for own in range(self.width)], ignore_index=True)
        self.pooling = self.pairs["pairs"].fillna(1).to_numpy(float)

    @cached_property
    def _within(self) -> tuple[NDArray, ...]:
        return np.tril_indices(self.width, -1)

    def _in_order(self, lagged: NDArray, within: NDArray) -> NDArray:
        """(..., pairs), from values (..., w, Bw) between visits and (..., w, w, K) within one."""
        batch = lagged.shape[:-2]
        by_predictor = lagged.reshape(*batch, self.width, -1, self.width).swapaxes(-1, -2)
        same_visit = within[..., self._within[0], self._within[1], :]
        return np.concatenate([by_predictor.reshape(*batch, -1), same_visit.reshape(*batch, -1)], axis=-1)

    def _products(self, residuals: NDArray) -> NDArray:
        """(R, C, F, F), from (R, N)."""
        products = []
        for each in self.measurements.centre(residuals):
            values = self.lags.sums(each, self._order)
            products.append([values[run].T @ values[run] for run in self._runs])
        return np.array(products)

    def _solve(self, products: NDArray, df: NDArray) -> Points:
        width = self.width
        batch = products.shape[:-3]
        lagged = np.empty((*batch, width, self.lags.count * width))
        for own, classes in enumerate(self.class_has.T):
            total = products[..., classes, :, :].sum(axis=-3)
            lagged[..., own, :] = _regress(total[..., width:, width:], total[..., width:, own])
        unit = np.concatenate([np.broadcast_to(np.eye(width), (*batch, width, width)), -np.nan_to_num(lagged)], axis=-1)
        unit = unit[..., None, :, :] * self.class_has[:, :, None]
        innovations = unit @ products @ unit.mT
        within = np.full((*batch, width, width, len(df)), np.nan)
        squares = np.empty((*batch, width, len(df)))
        for own, classes in enumerate(self.class_has.T):
            total = np.einsum("kc,...cij->...kij", self.in_time_bin * classes, innovations)
            slopes = _regress(total[..., :own, :own], total[..., :own, own])
            within[..., own, :own, :] = np.where(np.isfinite(df[:, own]), slopes.mT, np.nan)
            squares[..., own, :] = total[..., own, own] - np.nansum(slopes * total[..., :own, own], axis=-1)
        log_variance = np.log(np.where(squares > 0, squares, np.nan) / df.T)
        return Points(self._in_order(lagged, within), log_variance.reshape(*batch, -1))


def _regress(products: NDArray, target: NDArray) -> NDArray:
    """Least-squares coefficients from X'X (..., k, k) and X'y (..., k); NaN for those that X cannot determine."""
    if not products.shape[-1]:
        return target
    norm = np.sqrt(np.diagonal(products, axis1=-2, axis2=-1))
    norm = np.where(norm > 0, norm, 1.0)
    correlation = np.nan_to_num(products / norm[..., None] / norm[..., None, :], posinf=0.0, neginf=0.0)
    inverse = np.linalg.pinv(correlation, 1e-13, hermitian=True)
    determined = (inverse * correlation).sum(axis=-1) > 0.99
    return np.where(determined, (inverse @ (target / norm)[..., None])[..., 0] / norm, np.nan)
