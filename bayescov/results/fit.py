"""What `Estimate` and `Posterior` have in common."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.algebra import decompose
from bayescov.base.tables import Summarised, Table
from bayescov.base.validation import tail_probability
from bayescov.results.reported import Reported
from bayescov.results.series import Series, choose_series
from bayescov.specification.arguments import Specification


class Decomposition(NamedTuple):
    """The factors of TΣT' = D, labelled by time."""

    T: pd.DataFrame
    D: pd.DataFrame


class Interval(NamedTuple):
    """A quantity's estimate, its standard error or posterior SD, and its interval."""

    estimate: NDArray
    standard_error: NDArray
    lower: NDArray
    upper: NDArray


class Fit(Summarised):
    """A fitted model.

    Attributes
    ----------
    model : Model
    """

    def __init__(self, model: Specification) -> None:
        self.model = model
        self.problem = model.problem
        self.design = model.problem.design
        self.space = model.problem.space

    @property
    @abstractmethod
    def values(self) -> NDArray:
        """(β, θ) as rows: the posterior's draws, or the one estimate."""

    @property
    @abstractmethod
    def title(self) -> str:
        """How the model was fitted, in a few words."""

    @abstractmethod
    def summary(self, level: float = 0.95) -> Table:
        """One row per parameter, with the notes that a reader needs."""

    @abstractmethod
    def interval(self, function: Callable[[NDArray], NDArray], level: float = 0.95) -> Interval:
        """An interval for a function of the covariance parameters θ, which maps (points, K) to (points, k)."""

    @property
    @abstractmethod
    def cautions(self) -> list[str]:
        """What is wrong or unusual about the fit."""

    @cached_property
    def reported(self) -> Reported:
        return Reported(self.problem)

    @property
    def fitted_means(self) -> NDArray:
        """(N,) the population mean of each measurement, in the panel's order."""
        return self.problem.means(self.values.mean(axis=0, keepdims=True))[0] + self.design.mean.offsets

    def covariance(self, subject: Any = None, *, group: Any = None) -> pd.DataFrame:
        """Σ, labelled by time; for a posterior, its mean. Entries that the data cannot identify are NaN.

        Parameters
        ----------
        subject, group
            Whose Σ, where they differ. Under shared occasions it covers the whole schedule.
        """
        return self._matrix(choose_series(self.problem, subject, group), lambda covariance: covariance)

    def correlation(self, subject: Any = None, *, group: Any = None) -> pd.DataFrame:
        """The correlation matrix; see `covariance`."""
        return self._matrix(choose_series(self.problem, subject, group), to_correlation)

    def decomposition(self, subject: Any = None, *, group: Any = None) -> Decomposition:
        """T and D of TΣT' = D, with any nugget included in Σ; see `covariance`."""
        series = choose_series(self.problem, subject, group)
        return Decomposition(*(self._matrix(series, lambda sigma, k=k: decompose(sigma)[k]) for k in range(2)))

    def _matrix(self, series: Series, function: Callable[..., NDArray]) -> pd.DataFrame:
        theta = self.values[:, self.space.theta]
        total = sum(chunk.sum(axis=0) for chunk in series.evaluate(function, theta))
        return pd.DataFrame(total / len(theta), index=series.labels, columns=series.labels)

    def _heading(self) -> list[str]:
        return [f"{self.title}: {self.model.formula}", f"Covariance: {self.model.covariance!r}"]


def to_correlation(covariance: NDArray) -> NDArray:
    """Correlation matrices from covariance matrices (..., n, n)."""
    sd = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    return np.where(np.eye(sd.shape[-1], dtype=bool), 1.0, covariance / sd[..., None] / sd[..., None, :])


def summarise(draws: NDArray, level: float) -> Interval:
    """The mean, SD and equal-tailed interval of each column."""
    tail = tail_probability(level)
    return Interval(draws.mean(axis=0), draws.std(axis=0, ddof=1), *np.quantile(draws, [tail, 1 - tail], axis=0))
