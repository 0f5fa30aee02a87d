"""Estimates and intervals for predicted rows, from posterior draws or from a maximum."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import special

from bayescov.analysis.prediction.blocks import SubjectBlock
from bayescov.base.validation import tail_probability
from bayescov.families.law import Law
from bayescov.families.normal import NormalLaw
from bayescov.results.conditioning.conditional import Conditional
from bayescov.results.conditioning.moments import Moments
from bayescov.results.conditioning.shared import fitted_with_effects
from bayescov.results.fit import Fit, Interval, summarise
from bayescov.results.inference.small_sample import Satterthwaite
from bayescov.results.point_estimate import PointEstimate

# In a series with more times than this, a target's own leverage stands for the mean one.
MAX_FOR_MEAN_LEVERAGE = 40
MAX_SHARE_SPENT = 0.8


class FromDraws:
    """The posterior of a mean, and the mixture that it makes for a measurement.

    Attributes
    ----------
    depth
        How many values it holds for each row.
    """

    def __init__(self, fit: Fit, level: float) -> None:
        self.fit = fit
        self.level = level
        self.tail = tail_probability(level)
        self.beta = fit.values[:, fit.space.beta]
        self.depth = max(len(self.beta), fit.design.p)
        self.description = "equal-tailed posterior intervals"

    def population(self, design: NDArray) -> Interval:
        """For x'β, with x the rows of ``design``."""
        return summarise(self.fit.design.means(self.beta, design), self.level)

    def moments(self, conditional: Conditional) -> Moments:
        """The targets' distribution at each draw."""
        return conditional.moments(fitted_with_effects(self.fit) if conditional.needs_effects else self.fit.values)

    def subject(self, conditional: Conditional, block: SubjectBlock, measurement: bool) -> Interval:
        """For a block's targets: their conditional mean, or a measurement."""
        moments = self.moments(conditional)
        found = summarise(moments.mean, self.level)
        # An observed visit is the same in every draw, but for rounding error.
        rounding = 1e-14 * np.abs(conditional.population(self.beta)).max(axis=0)
        found.standard_error[np.ptp(moments.mean, axis=0) <= rounding] = 0.0
        noisy = np.flatnonzero((moments.scale > 0).all(axis=0))
        if measurement and len(noisy):
            moments = moments.take(noisy)
            found.standard_error[noisy] = np.sqrt(found.standard_error[noisy] ** 2 + moments.variance.mean(axis=0))
            found.lower[noisy] = moments.mixture_quantile(self.tail)
            found.upper[noisy] = moments.mixture_quantile(1 - self.tail)
        return found


class FromMaximum:
    """The delta method in β and θ, with Satterthwaite's degrees of freedom. See `FromDraws`."""

    def __init__(self, fit: PointEstimate, level: float) -> None:
        self.fit = fit
        self.uncertainty = fit.uncertainty
        self.tail = tail_probability(level)
        self.beta, self.theta = fit.space.split(fit.values)
        self.depth = 2 * fit.values.size
        self.description = "t intervals with Satterthwaite's df"

    def population(self, design: NDArray) -> Interval:
        """For x'β, with x the rows of ``design``."""
        slopes = self.fit.design.slopes(self.beta[0], design)
        return self._interval(self.fit.design.means(self.beta, design)[0], slopes, 0.0, 0.0, 0.0)

    def subject(self, conditional: Conditional, block: SubjectBlock, measurement: bool) -> Interval:
        """For a block's targets: their conditional mean, or a measurement."""

        def shift_and_variance(thetas: NDArray) -> NDArray:
            errors, of_effects = conditional.integrated(self.beta[0], thetas)
            noise = errors.scale * errors.evidence.law.nearest_t[1] if measurement else 0.0
            return np.hstack([errors.mean, of_effects + noise])

        shift, variance = np.split(shift_and_variance(self.theta)[0], 2)
        of_mean, of_variance = np.split(self.uncertainty.slopes(shift_and_variance), 2, axis=1)
        from_theta = np.sum(of_mean * (self.uncertainty.theta_covariance @ of_mean), axis=0)
        spent = np.zeros(len(shift))
        if measurement and not block.effects_only:
            spent = self._share_spent(block, variance, from_theta)
        law = conditional.errors(self.theta, conditional.marginal_residuals(self.beta)).evidence.law
        estimate = conditional.population(self.beta)[0] + shift
        weights = conditional.slopes(self.beta[0], self.theta[0])
        return self._interval(estimate, weights, from_theta / (1 - spent), variance, of_variance, spent, law)

    def _share_spent(self, block: SubjectBlock, variance: NDArray, from_theta: NDArray) -> NDArray:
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

    def _interval(
        self,
        estimate: NDArray,
        weights: NDArray,
        extra: NDArray | float,
        noise: NDArray | float,
        slopes: NDArray | float,
        spent: NDArray | float = 0.0,
        law: Law | None = None,
    ) -> Interval:
        """``noise`` is a variance with ``slopes`` (K, T) in θ's coordinates, and ``extra`` one taken as known.

        ``spent`` is as `_share_spent` gives it. Under a ``law``, ``noise`` is the squared scale of its nearest t.
        """
        variance = np.sum(weights @ self.uncertainty.beta_covariance * weights, axis=1) + noise
        df = np.full(len(estimate), np.inf)
        if isinstance(method := self.uncertainty.inference("satterthwaite"), Satterthwaite):
            # ∂(w'Φw) = −(Φw)' ∂(X'Σ⁻¹X) (Φw), in the likelihood's centred coordinates.
            moved = weights @ self.fit.design.ols.inverse @ method.unadjusted
            change = [np.sum(moved @ slope * moved, axis=1) for slope in method.slopes]
            gradient = slopes - np.reshape(change, (len(change), len(estimate)))
            doubt = np.sum(gradient * (method.theta_covariance @ gradient), axis=0)
            np.divide(2 * variance**2, doubt, out=df, where=(doubt > 0) & (variance > 0))
        law = law or NormalLaw()
        noise_df, inflation = (np.ravel(each) for each in law.nearest_t)
        share = np.divide(noise, variance, out=np.zeros(len(estimate)), where=variance > 0)
        with np.errstate(divide="ignore"):
            df = 1 / (1 / df + share**2 / noise_df)
        error = np.sqrt(np.maximum(variance + extra, 0) / (1 - spent))
        # This is one for the normal and the t. Any other law corrects the width, as far as the noise makes it.
        shape = np.ravel(law.quantile(self.tail)) / (special.stdtrit(noise_df, self.tail) * np.sqrt(inflation))
        width = -special.stdtrit(df * (1 - spent), self.tail) * error * (1 + share * (shape - 1))
        beyond_scale = np.where(share > 0, np.ravel(law.variance) / inflation - 1, 0.0) * noise / (1 - spent)
        return Interval(estimate, np.sqrt(error**2 + beyond_scale), estimate - width, estimate + width)


def unidentified(fit: Fit, conditional: Conditional, measurement: bool) -> NDArray:
    """A mask (T,) of the targets whose conditional mean, or whose variance too, the data cannot determine."""
    if not fit.problem.identification.nullity:
        return np.zeros(len(conditional.targets.case), dtype=bool)
    residuals = conditional.marginal_residuals(fit.values[:1, fit.space.beta])

    def moments(theta: NDArray) -> NDArray:
        errors = conditional.errors(theta, np.broadcast_to(residuals, (len(theta), *residuals.shape[1:])))
        return np.hstack([errors.mean, errors.scale * errors.evidence.law.nearest_t[1]])

    of_mean, of_variance = np.split(np.asarray(fit.problem.identification.hidden(moments)), 2)
    return of_mean | (of_variance & measurement)
