"""The multivariate normal."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from bayescov.base.arrays import Array, Namespace
from bayescov.families.base import Family
from bayescov.families.law import Law
from bayescov.structures.base import Values


@dataclass(frozen=True)
class Normal(Family):
    """A subject's measurements are normal, with covariance Σ."""

    def deviance(self, values: Values, squared: Array, n: NDArray, xp: Namespace) -> Array:
        return squared

    def given(self, values: Values, known: NDArray, squared: NDArray) -> Law:
        return NormalLaw()

    @property
    def is_normal(self) -> bool:
        # A subclass may have another density, so it must claim the short cuts for itself.
        return type(self) is Normal

    @property
    def title(self) -> str:
        return "the normal family" if self.is_normal else super().title

    @property
    def notes(self) -> list[str]:
        return [] if self.is_normal else super().notes


class NormalLaw(Law):
    """The factor is always one."""

    @property
    def variance(self) -> float:
        return 1.0

    def draw(self, random: np.random.Generator) -> float:
        return 1.0

    def tail(self, squared: NDArray, n: NDArray | int) -> NDArray:
        return special.chdtrc(n, squared)

    def cdf(self, score: NDArray) -> NDArray:
        return special.ndtr(score)

    def quantile(self, probability: float) -> NDArray:
        return special.ndtri(probability)

    def to_normal(self, score: NDArray) -> NDArray:
        return score
