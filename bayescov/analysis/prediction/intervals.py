"""Estimates and intervals for predicted rows, from posterior draws or from a maximum."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import special

from bayescov.analysis.prediction.blocks import Block
from bayescov.analysis.prediction.history import History
from bayescov.base.validation import tail_probability
from bayescov.results.fit import Fit, Interval, summarise
from bayescov.results.inference.small_sample import Satterthwaite
from bayescov.results.point_estimate import PointEstimate


class FromDraws:
    """The posterior of a mean, and the mixture of normals that it makes for a measurement.

    Attributes
    ----------
    depth
        How many values it holds for each row.
    """

    def __init__(self, fit: Fit, level: float) -> None:
        self.level, self.tail = level, tail_probability(level)
        self.beta, self.theta = fit.space.split(fit.values)
        self.depth = max(len(self.beta), fit.design.p)
        self.description = "equal-tailed posterior intervals"

    def population(self, design: NDArray) -> Interval:
        """For x'β, with x the rows of ``design``."""
        return summarise(self.beta @ design.T, self.level)

    def subject(self, block: Block, design: NDArray, history: History, measurement: bool) -> Interval:
        """For a block's targets, whose X is ``design``: their conditional mean, or a measurement."""
        shift, variance = block.condition(self.theta, history.residuals(self.beta, block.observed)[..., None])
        means = self.beta @ design.T + shift[..., 0]
        found = summarise(means, self.level)
        # An observed visit is the same in every draw, but for rounding error.
        found.standard_error[np.ptp(means, axis=0) <= 1e-14 * np.abs(means - shift[..., 0]).max(axis=0)] = 0.0
        if measurement and (noisy := (variance > 0).all(axis=0)).any():
            means, variance = means[:, noisy], variance[:, noisy]
            found.standard_error[noisy] = np.sqrt(found.standard_error[noisy] ** 2 + variance.mean(axis=0))
            found.lower[noisy] = mixture_quantile(means, np.sqrt(variance), self.tail)
            found.upper[noisy] = -mixture_quantile(-means, np.sqrt(variance), self.tail)
        return found


def mixture_quantile(means: NDArray, sd: NDArray, probability: float) -> NDArray:
    """The quantile of each column's equal mixture of normals, (D, T), by Newton's method within a bracket."""
    each = means + special.ndtri(probability) * sd
    low, high, scale = each.min(axis=0), each.max(axis=0), np.median(sd, axis=0)
    point, active = each.mean(axis=0), np.arange(means.shape[1])
    for _ in range(200):
        at, spread = point[active], sd[:, active]
        z = (at - means[:, active]) / spread
        excess = special.ndtr(z).mean(axis=0) - probability
        density = (np.exp(-z * z / 2) / spread).mean(axis=0) / np.sqrt(2 * np.pi)
        low[active], high[active] = np.where(excess < 0, at, low[active]), np.where(excess < 0, high[active], at)
        with np.errstate(all="ignore"):
            newton = at - excess / density
        inside = (low[active] <= newton) & (newton <= high[active])
        point[active] = np.where(inside, newton, (low[active] + high[active]) / 2)
        # Newton's error is about the square of its last step.
        active = active[np.abs(point[active] - at) > np.where(inside, 1e-4, 1e-8) * scale[active]]
        if len(active) == 0:
            break
    return point


class FromMaximum:
    """The delta method in β and θ, with Satterthwaite's degrees of freedom. See `FromDraws`."""

    def __init__(self, fit: PointEstimate, level: float) -> None:
        self.fit, self.uncertainty, self.tail = fit, fit.uncertainty, tail_probability(level)
        self.beta, self.theta = fit.space.split(fit.values)
        self.depth = 2 * fit.values.size
        self.description = "t intervals with Satterthwaite's df"

    def population(self, design: NDArray) -> Interval:
        """For x'β, with x the rows of ``design``."""
        return self._interval(design @ self.beta[0], design, 0.0, 0.0, 0.0)

    def subject(self, block: Block, design: NDArray, history: History, measurement: bool) -> Interval:
        """For a block's targets, whose X is ``design``: their conditional mean, or a measurement."""
        residuals = history.residuals(self.beta, block.observed)[..., None]
        columns = np.concatenate([residuals, history.design[block.observed][None]], axis=-1)
        (shift,), (variance,) = block.condition(self.theta, columns)
        slopes = self.uncertainty.slopes(lambda theta: conditional_moments(block, theta, residuals))
        of_mean, of_variance = np.split(slopes, 2, axis=1)
        from_theta = np.sum(of_mean * (self.uncertainty.theta_covariance @ of_mean), axis=0)
        # A fitted conditional variance is too small by about the same term on average, so it counts twice.
        from_theta *= 1 + measurement
        # β enters through the observed residuals too, so its weights are x − Σₜₒ Σₒₒ⁻¹ Xₒ.
        estimate, weights = design @ self.beta[0] + shift[:, 0], design - shift[:, 1:]
        return self._interval(estimate, weights, from_theta, measurement * variance, measurement * of_variance)

    def _interval(
        self,
        estimate: NDArray,
        weights: NDArray,
        extra: NDArray | float,
        noise: NDArray | float,
        slopes: NDArray | float,
    ) -> Interval:
        """``noise`` is a variance with ``slopes`` (K, T) in θ's coordinates, and ``extra`` one taken as known."""
        variance = np.sum(weights @ self.uncertainty.beta_covariance * weights, axis=1) + noise
        df = np.full(len(estimate), np.inf)
        if isinstance(law := self.uncertainty.inference("satterthwaite"), Satterthwaite):
            # ∂(w'Φw) = −(Φw)' ∂(X'Σ⁻¹X) (Φw), in the likelihood's centred coordinates.
            moved = weights @ self.fit.design.ols.inverse @ law.unadjusted
            change = [np.sum(moved @ slope * moved, axis=1) for slope in law.slopes]
            gradient = slopes - np.reshape(change, (len(change), len(estimate)))
            doubt = np.sum(gradient * (law.theta_covariance @ gradient), axis=0)
            np.divide(2 * (variance + extra) ** 2, doubt, out=df, where=(doubt > 0) & (variance > 0))
        error = np.sqrt(np.maximum(variance + extra, 0))
        width = -special.stdtrit(df, self.tail) * error
        return Interval(estimate, error, estimate - width, estimate + width)


def conditional_moments(block: Block, theta: NDArray, residuals: NDArray) -> NDArray:
    """The targets' conditional mean errors and then their variances, (D, 2T), at fixed residuals (1, C, k, 1)."""
    shift, variance = block.condition(theta, np.broadcast_to(residuals, (len(theta), *residuals.shape[1:])))
    return np.hstack([shift[..., 0], variance])


def unidentified(fit: Fit, block: Block, history: History, measurement: bool) -> NDArray:
    """A mask (T,) of the targets whose conditional mean, or whose variance too, the data cannot determine."""
    if not fit.problem.identification.nullity:
        return np.zeros(len(block.wanted), dtype=bool)
    residuals = history.residuals(fit.values[:1, fit.space.beta], block.observed)[..., None]
    hidden = fit.problem.identification.hidden(lambda theta: conditional_moments(block, theta, residuals))
    of_mean, of_variance = np.split(np.asarray(hidden), 2)
    return of_mean | (of_variance & measurement)
