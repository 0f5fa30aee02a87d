"""The distributions of some values given others, for each of several values of the parameters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from bayescov.families.base import LOG_2PI, Family
from bayescov.families.law import Law
from bayescov.families.normal import Normal
from bayescov.structures.base import Values

MAX_NEWTON_STEPS = 200


@dataclass(frozen=True, eq=False)
class Evidence:
    """All that a family needs to know of what was observed: for each of T targets, how many errors, and their d².

    Attributes
    ----------
    values
        The family's parameters, each (D, 1).
    known : (T,)
    squared : (D, T)
    """

    family: Family
    values: Values
    known: NDArray
    squared: NDArray

    @classmethod
    def of_normal(cls, shape: tuple[int, ...]) -> Evidence:
        """The normal's, to which it makes no difference."""
        return cls(Normal(), {}, np.zeros(shape[-1], dtype=int), np.broadcast_to(0.0, shape))

    @cached_property
    def law(self) -> Law:
        """That of the targets' scores."""
        return self.family.given(self.values, self.known, self.squared)

    def take(self, targets: NDArray) -> Evidence:
        """That of some of the targets."""
        return replace(self, known=self.known[targets], squared=self.squared[:, targets])

    def deviance(self, score: NDArray) -> NDArray:
        """What one more error, with this score, adds to the subject's deviance."""
        before = self.family.deviance(self.values, self.squared, self.known, np)
        return self.family.deviance(self.values, self.squared + score**2, self.known + 1, np) - before


@dataclass(frozen=True, eq=False)
class Moments:
    """Each target is its ``mean``, plus √``scale`` times a score from the family's law. Arrays are (D, T).

    Attributes
    ----------
    scale
        The conditional variance under the normal.
    """

    mean: NDArray
    scale: NDArray
    evidence: Evidence

    @property
    def variance(self) -> NDArray:
        """The conditional variance under the family."""
        return self.scale * np.where(self.scale > 0, self.evidence.law.variance, 0.0)

    def take(self, targets: NDArray) -> Moments:
        """Those of some of the targets."""
        return Moments(self.mean[:, targets], self.scale[:, targets], self.evidence.take(targets))

    def score(self, value: NDArray) -> NDArray:
        """A value's distance from the mean, in the normal's SDs."""
        return (value - self.mean) / np.sqrt(self.scale)

    def log_density(self, value: NDArray) -> NDArray:
        """Of each target alone."""
        return -0.5 * (LOG_2PI + np.log(self.scale) + self.evidence.deviance(self.score(value)))

    def mixture_quantile(self, probability: float, weights: NDArray | None = None) -> NDArray:
        """(T,) the quantile of the mixture over the D values, by Newton's method within a bracket.

        Its ``weights`` (D, T) are equal by default.
        """
        sd = np.sqrt(self.scale)
        each = self.mean + sd * self.evidence.law.quantile(probability)
        low = each.min(axis=0)
        high = each.max(axis=0)
        point = each.mean(axis=0)
        typical_sd = np.median(sd, axis=0)
        active = np.arange(len(point))
        for _ in range(MAX_NEWTON_STEPS):
            at = point[active]
            part = self.take(active)
            shares = None if weights is None else weights[:, active]
            excess = np.average(part.evidence.law.cdf(part.score(at)), 0, shares) - probability
            low[active] = np.where(excess < 0, at, low[active])
            high[active] = np.where(excess < 0, high[active], at)
            with np.errstate(all="ignore"):
                newton = at - excess / np.average(np.exp(part.log_density(at)), 0, shares)
            inside = (low[active] <= newton) & (newton <= high[active])
            point[active] = np.where(inside, newton, (low[active] + high[active]) / 2)
            # Newton's error is about the square of its last step.
            active = active[np.abs(point[active] - at) > np.where(inside, 1e-4, 1e-8) * typical_sd[active]]
            if len(active) == 0:
                break
        return point
