"""Estimates and intervals for predicted rows, from posterior draws or from a maximum."""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import special

from bayescov.analysis.prediction.blocks import Block
from bayescov.analysis.prediction.history import History
from bayescov.analysis.prediction.shared_rows import SharedRows
from bayescov.base.validation import tail_probability
from bayescov.likelihood.mixture import log_density_excess
from bayescov.results.fit import Fit, Interval, summarise
from bayescov.results.inference.small_sample import Satterthwaite
from bayescov.results.point_estimate import PointEstimate
from bayescov.results.shared_conditional import SharedConditional, fitted_with_effects

# In a series with more times than this, a target's own leverage stands for the mean one.
MAX_FOR_MEAN_LEVERAGE = 40
MAX_SHARE_SPENT = 0.8


class FromDraws:
    """The posterior of a mean, and the mixture of normals that it makes for a measurement.

    Attributes
    ----------
    depth
        How many values it holds for each row.
    """

    def __init__(self, fit: Fit, level: float) -> None:
        self.fit, self.level, self.tail = fit, level, tail_probability(level)
        self.beta, self.theta = fit.space.split(fit.values)
        self.depth = max(len(self.beta), fit.design.p)
        self.description = "equal-tailed posterior intervals"

    def population(self, design: NDArray) -> Interval:
        """For x'β, with x the rows of ``design``."""
        return summarise(self.fit.design.means(self.beta, design), self.level)

    def conditional_means(
        self, block: Block, design: NDArray, history: History, shared: SharedRows | None
    ) -> tuple[NDArray, NDArray, NDArray]:
        """For a block's targets and each draw: x'β, what the observed visits add to it, and the variance left."""
        means = self.fit.design.means(self.beta, design)
        if shared is not None and shared.known.nnz + block.observed.size:
            effects = fitted_with_effects(self.fit)[:, self.fit.space.size :]
            history = history.given_effects(shared.shared.matrix, effects)
            means = means + effects @ shared.known[block.wanted].T
        shift, variance = block.condition(self.theta, history.residuals(self.beta, block.observed)[..., None])
        return (
            means,
            shift[..., 0],
            variance if shared is None else variance + shared.new_variance(self.theta, block.wanted),
        )

    def subject(
        self, block: Block, design: NDArray, history: History, measurement: bool, shared: SharedRows | None
    ) -> Interval:
        """For a block's targets, whose X is ``design``: their conditional mean, or a measurement."""
        population, shift, variance = self.conditional_means(block, design, history, shared)
        means = population + shift
        found = summarise(means, self.level)
        # An observed visit is the same in every draw, but for rounding error.
        found.standard_error[np.ptp(means, axis=0) <= 1e-14 * np.abs(population).max(axis=0)] = 0.0
        if measurement and (noisy := (variance > 0).all(axis=0)).any():
            tails = block.tails(self.theta, history.residuals(self.beta, block.observed))
            df = None if tails is None else tails[0]
            means, scale = (
                means[:, noisy],
                np.sqrt(variance * (1.0 if tails is None else tails[1][:, block.case]))[:, noisy],
            )
            spread = np.mean(scale**2 * t_variance(df), axis=0)
            found.standard_error[noisy] = np.sqrt(found.standard_error[noisy] ** 2 + spread)
            found.lower[noisy] = mixture_quantile(means, scale, self.tail, df)
            found.upper[noisy] = -mixture_quantile(-means, scale, self.tail, df)
        return found


def t_variance(df: NDArray | None) -> NDArray | float:
    """That of a t with unit scale; of the normal for None."""
    return 1.0 if df is None else np.divide(df, df - 2, out=np.full(df.shape, np.inf), where=df > 2)


def mixture_quantile(means: NDArray, sd: NDArray, probability: float, df: NDArray | None = None) -> NDArray:
    """The quantile of each column's equal mixture of normals, (D, T), by Newton's method within a bracket.

    With ``df``, (D, 1), the components are t, and ``sd`` is their scale.
    """
    each = means + (special.ndtri(probability) if df is None else special.stdtrit(df, probability)) * sd
    low, high, scale = each.min(axis=0), each.max(axis=0), np.median(sd, axis=0)
    point, active = each.mean(axis=0), np.arange(means.shape[1])
    for _ in range(200):
        at, spread = point[active], sd[:, active]
        z = (at - means[:, active]) / spread
        excess = (special.ndtr(z) if df is None else special.stdtr(df, z)).mean(axis=0) - probability
        density = (np.exp(-(z * z if df is None else log_density_excess(df, 1.0, z * z)) / 2) / spread).mean(
            axis=0
        ) / np.sqrt(2 * np.pi)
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
        self._conditionals: dict[bytes, SharedConditional] = {}
        self.description = "t intervals with Satterthwaite's df"

    def population(self, design: NDArray) -> Interval:
        """For x'β, with x the rows of ``design``."""
        return self._interval(self.fit.design.means(self.beta, design)[0], self._slopes(design), 0.0, 0.0, 0.0)

    def subject(
        self, block: Block, design: NDArray, history: History, measurement: bool, shared: SharedRows | None
    ) -> Interval:
        """For a block's targets, whose X is ``design``: their conditional mean, or a measurement."""
        residuals = history.residuals(self.beta, block.observed)[..., None]
        # β enters through the observed residuals too, so its weights are x − Σₜₒ Σₒₒ⁻¹ Xₒ.
        weights = (
            self._slopes(design) - block.condition(self.theta, self._slopes(history.design[block.observed])[None])[0][0]
        )
        moments = partial(conditional_moments, block, residuals=residuals, measurement=measurement)
        if shared is not None:
            through = shared.through(block.gain(self.theta[0])[0], block.wanted, block.observed[block.case])
            weights = weights + through @ self._effects(self.theta[0]).slopes
            moments = partial(self._with_shared, block, shared, residuals[0, ..., 0], measurement)
        shift, variance = np.split(moments(self.theta)[0], 2)
        of_mean, of_variance = np.split(self.uncertainty.slopes(moments), 2, axis=1)
        from_theta = np.sum(of_mean * (self.uncertainty.theta_covariance @ of_mean), axis=0)
        spent = (
            self._share_spent(block, variance, from_theta)
            if measurement and not block.effects_only
            else np.zeros(len(shift))
        )
        estimate, tails = (
            self.fit.design.means(self.beta, design)[0] + shift,
            block.tails(self.theta, residuals[..., 0]),
        )
        noise_df = np.inf if tails is None else tails[0].item()
        return self._interval(estimate, weights, from_theta / (1 - spent), variance, of_variance, spent, noise_df)

    def _slopes(self, inputs: NDArray) -> NDArray:
        return self.fit.design.slopes(self.beta[0], inputs)

    def _share_spent(self, block: Block, variance: NDArray, from_theta: NDArray) -> NDArray:
        """The share of its degrees of freedom that a conditional variance has spent on fitting its regression.

        It is the regression's mean leverage: k/m for a free one on k visits of m subjects. The fitted variance is
        too small by this share.
        """
        if block.observed.shape[1] and block.n <= MAX_FOR_MEAN_LEVERAGE:
            roots = np.linalg.cholesky(block.observed_covariance(self.theta))
            slopes = self.uncertainty.slopes(
                lambda theta: block.condition(theta, np.broadcast_to(roots, (len(theta), *roots.shape[1:])))[0].reshape(
                    len(theta), -1
                )
            )
            from_theta = (
                np.sum(slopes * (self.uncertainty.theta_covariance @ slopes), axis=0)
                .reshape(len(variance), -1)
                .sum(axis=1)
            )
        share = np.divide(from_theta, variance, out=np.zeros(len(variance)), where=variance > 0)
        return np.clip(share, 0.0, MAX_SHARE_SPENT)

    def _effects(self, theta: NDArray) -> SharedConditional:
        if (key := theta.tobytes()) not in self._conditionals:
            self._conditionals[key] = SharedConditional(self.fit.problem, theta)
        return self._conditionals[key]

    def _with_shared(
        self, block: Block, shared: SharedRows, residuals: NDArray, measurement: bool, thetas: NDArray
    ) -> NDArray:
        """`conditional_moments`, given everyone's visits."""
        moments = []
        for theta in thetas:
            gain, noise = block.gain(theta)
            through, effects = shared.through(gain, block.wanted, block.observed[block.case]), self._effects(theta)
            shift = np.sum(gain * residuals[block.case], axis=1) + through @ effects.mean(self.beta[0])
            noise = noise + shared.new_variance(theta[None], block.wanted)[0]
            moments.append(np.r_[shift, effects.variances(through) + measurement * noise])
        return np.array(moments)

    def _interval(
        self,
        estimate: NDArray,
        weights: NDArray,
        extra: NDArray | float,
        noise: NDArray | float,
        slopes: NDArray | float,
        spent: NDArray | float = 0.0,
        noise_df: float = np.inf,
    ) -> Interval:
        """``noise`` is a variance with ``slopes`` (K, T) in θ's coordinates, and ``extra`` one taken as known.

        ``spent`` is as `_share_spent` gives it. With ``noise_df``, the noise is a t, and ``noise`` its squared scale.
        """
        variance = np.sum(weights @ self.uncertainty.beta_covariance * weights, axis=1) + noise
        df = np.full(len(estimate), np.inf)
        if isinstance(law := self.uncertainty.inference("satterthwaite"), Satterthwaite):
            # ∂(w'Φw) = −(Φw)' ∂(X'Σ⁻¹X) (Φw), in the likelihood's centred coordinates.
            moved = weights @ self.fit.design.ols.inverse @ law.unadjusted
            change = [np.sum(moved @ slope * moved, axis=1) for slope in law.slopes]
            gradient = slopes - np.reshape(change, (len(change), len(estimate)))
            doubt = np.sum(gradient * (law.theta_covariance @ gradient), axis=0)
            np.divide(2 * variance**2, doubt, out=df, where=(doubt > 0) & (variance > 0))
        if np.isfinite(noise_df):
            with np.errstate(divide="ignore", invalid="ignore"):
                df = 1 / (1 / df + np.nan_to_num(noise / variance) ** 2 / noise_df)
        error = np.sqrt(np.maximum(variance + extra, 0) / (1 - spent))
        width = -special.stdtrit(df * (1 - spent), self.tail) * error
        if np.isfinite(noise_df):
            error = np.sqrt(
                error**2 + np.where(noise > 0, t_variance(np.array(noise_df)) - 1, 0.0) * noise / (1 - spent)
            )
        return Interval(estimate, error, estimate - width, estimate + width)


def conditional_moments(block: Block, theta: NDArray, residuals: NDArray, measurement: bool) -> NDArray:
    """The targets' conditional mean errors and then their variances, (D, 2T), at fixed residuals (1, C, k, 1).

    The variances are zero unless a ``measurement`` is wanted.
    """
    residuals = np.broadcast_to(residuals, (len(theta), *residuals.shape[1:]))
    shift, variance = block.condition(theta, residuals)
    if measurement and (tails := block.tails(theta, residuals[..., 0])) is not None:
        variance = variance * tails[1][:, block.case]
    return np.hstack([shift[..., 0], measurement * variance])


def unidentified(fit: Fit, block: Block, history: History, measurement: bool) -> NDArray:
    """A mask (T,) of the targets whose conditional mean, or whose variance too, the data cannot determine."""
    if not fit.problem.identification.nullity:
        return np.zeros(len(block.wanted), dtype=bool)
    residuals = history.residuals(fit.values[:1, fit.space.beta], block.observed)[..., None]
    hidden = fit.problem.identification.hidden(lambda theta: conditional_moments(block, theta, residuals, True))
    of_mean, of_variance = np.split(np.asarray(hidden), 2)
    return of_mean | (of_variance & measurement)
