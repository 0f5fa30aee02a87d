"""Conditioning and drawing for long series with banded φ, in time and memory linear in their length."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayescov.structures.bound import BoundStructure
from bayescov.structures.forms import append


class Smoothed(NamedTuple):
    """The mean (D, C, n, c) and variance (D, C, n) of a new measurement, and v'Σ⁻¹v of each column given, (D, C, c)."""

    mean: NDArray
    variance: NDArray
    squared: NDArray


class Autoregression:
    """xₜ = Σⱼ φₜⱼ xₜ₋ⱼ + εₜ, plus a nugget and random effects, for D values of θ and C series of n times.

    Attributes
    ----------
    phi : (n, D, C, b)
        The last axis counts steps back.
    innovation, nugget : (n, D, C)
        Variances.
    loadings : (D, C, n, q)
        Those of standard normal effects.
    """

    def __init__(self, bound: BoundStructure, theta: NDArray, series: NDArray) -> None:
        grid = bound.grid
        factors, nugget, loadings = bound.parts(theta)
        rows = grid.starts[series, None] + np.arange(grid.longest)
        pairs = grid.pair(rows[..., None], np.arange(1, max(grid.band, 1) + 1))
        self.phi = np.moveaxis(append(factors.pairs, 0.0, np)[:, pairs], 2, 0)
        self.innovation = np.moveaxis(np.exp(factors.rows)[:, rows], 2, 0)
        self.nugget = np.zeros_like(self.innovation) if nugget is None else np.moveaxis(nugget[:, rows], 2, 0)
        self.loadings = np.zeros((len(theta), *rows.shape, 0)) if loadings is None else loadings[:, rows]

    def draw(self, random: np.random.Generator) -> NDArray:
        """Errors, (D, C, n)."""
        noise = random.normal(size=(2, *self.innovation.shape))
        series = noise[0] * np.sqrt(self.innovation)
        for t in range(1, len(series)):
            past = series[max(t - self.phi.shape[-1], 0) : t][::-1]
            series[t] += np.einsum("dcb,bdc->dc", self.phi[t][..., : len(past)], past)
        effects = random.normal(size=(*self.loadings.shape[:2], self.loadings.shape[-1], 1))
        return np.moveaxis(series + noise[1] * np.sqrt(self.nugget), 0, 2) + (self.loadings @ effects)[..., 0]

    def smooth(self, places: NDArray, values: NDArray, effects_only: bool = False) -> Smoothed:
        """Given values (D, C, k, c) at places (C, k). With ``effects_only``, a measurement is its effects alone.

        The loadings pass through the filter beside the values, and Woodbury's identity then gives the effects.
        """
        q = self.loadings.shape[-1]
        seen = self.loadings[:, np.arange(len(places))[:, None], places]
        mean, variance, white = self._without_effects(places, np.concatenate([seen, values], axis=-1))
        of_loadings, of_values = np.split(white, [q], axis=-1)
        covariance = np.linalg.inv(np.eye(q) + of_loadings.mT @ of_loadings)
        effects = covariance @ (of_loadings.mT @ of_values)
        squared = np.sum((of_values - of_loadings @ effects) ** 2, axis=2) + np.sum(effects**2, axis=2)
        if effects_only:
            mean = np.zeros_like(mean)
            variance = np.zeros_like(variance)
        rest = self.loadings - mean[..., :q]
        return Smoothed(mean[..., q:] + rest @ effects, variance + np.sum(rest @ covariance * rest, axis=-1), squared)

    def _without_effects(self, places: NDArray, values: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The mean, the variance, and the standardised innovations (D, C, n, c), which are zero where nothing is seen.

        This is the Kalman filter on the last b values of x, and the backward pass that needs no inverse.
        """
        n, draws, count, band = self.phi.shape
        seen, data = np.zeros((n, count), dtype=bool), np.zeros((n, draws, count, values.shape[-1]))
        seen[places, np.arange(count)[:, None]] = True
        data[places, :, np.arange(count)[:, None]] = np.moveaxis(values, 0, 2)
        state, spread = np.zeros((draws, count, band, data.shape[-1])), np.zeros((draws, count, band, band))
        mean, column, weight = np.empty_like(data), np.empty_like(self.phi), np.empty_like(self.innovation)
        for t in range(n):
            step = self._transition(t)
            state, spread = step @ state, step @ spread @ step.mT
            spread[..., 0, 0] += self.innovation[t]
            mean[t], column[t] = state[..., 0, :], spread[..., 0]
            weight[t] = seen[t] / (spread[..., 0, 0] + self.nugget[t])
            data[t] = (data[t] - mean[t]) * weight[t][..., None]
            state = state + column[t][..., None] * data[t][..., None, :]
            spread = spread - weight[t][..., None, None] * column[t][..., None] * column[t][..., None, :]

        # What the visits from t onwards say about the state: a score, and its information.
        score, information, variance = np.zeros_like(state), np.zeros_like(spread), np.empty_like(weight)
        for t in reversed(range(n)):
            update = np.eye(band) - (weight[t][..., None] * column[t])[..., None] * np.eye(band)[0]
            carry = self._transition(min(t + 1, n - 1)) @ update
            score, information = carry.mT @ score, carry.mT @ information @ carry
            score[..., 0, :] += data[t]
            information[..., 0, 0] += weight[t]
            row = column[t][..., None, :]
            mean[t] += (row @ score)[..., 0, :]
            variance[t] = column[t][..., 0] - (row @ information @ row.mT)[..., 0, 0] + self.nugget[t]
        white = data / np.sqrt(np.where(weight > 0, weight, 1.0))[..., None]
        return np.moveaxis(mean, 0, 2), np.moveaxis(variance, 0, 2), np.moveaxis(white, 0, 2)

    def _transition(self, t: int) -> NDArray:
        band = self.phi.shape[-1]
        step = np.tile(np.eye(band, k=-1), (*self.phi.shape[1:3], 1, 1))
        step[..., 0, :] = self.phi[t]
        return step
