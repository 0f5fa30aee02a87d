"""What a family says of a subject's other errors, once some are known."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray
from scipy import special

# A quantile is sought between exp(−40) and exp(40), and this many halvings find it to rounding error.
LOG_QUANTILE_RANGE = 40.0
HALVINGS = 60


class Law(ABC):
    """Errors that are √s times those of the normal conditional, for a random factor s.

    It stands for an array of laws, one for each entry of the distances that `Family.given` was handed.
    A *score* is one such error, over its SD under the normal.
    """

    @property
    @abstractmethod
    def variance(self) -> NDArray | float:
        """The mean of s, which is a score's variance. It may be infinite."""

    @abstractmethod
    def draw(self, random: np.random.Generator) -> NDArray | float:
        """One value of s for each law."""

    @abstractmethod
    def tail(self, squared: NDArray, n: NDArray | int) -> NDArray:
        """The probability that the squares of n scores sum to more than ``squared``."""

    @property
    def nearest_t(self) -> tuple[NDArray | float, NDArray | float]:
        """The degrees of freedom and the squared scale of a t like a score's law, for small-sample intervals."""
        return np.inf, self.variance

    def cdf(self, score: NDArray) -> NDArray:
        """The probability of a smaller score."""
        beyond = self.tail(score**2, 1) / 2
        return np.where(score < 0, beyond, 1 - beyond)

    def quantile(self, probability: float) -> NDArray:
        """The inverse of `cdf`."""
        beyond = 2 * min(probability, 1 - probability)
        log_size = np.zeros(np.shape(self.variance))
        for step in LOG_QUANTILE_RANGE / 2.0 ** np.arange(1, HALVINGS):
            log_size = log_size + np.where(self.tail(np.exp(2 * log_size), 1) > beyond, step, -step)
        return np.sign(probability - 0.5) * np.exp(log_size)

    def to_normal(self, score: NDArray) -> NDArray:
        """The standard normal value that has the score's place in its law."""
        return -np.sign(score) * special.ndtri(self.cdf(-np.abs(score)))
