"""What every kind of regressogram is: a function of residuals, whose expectation is a function of Σ."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

DEPENDENCE = "dependence"
VARIANCE = "variance"
# With several responses, the panel of the coefficients between those at one visit.
SAME_VISIT = "same visit"


@dataclass(frozen=True, eq=False)
class Measurements:
    """Where N residuals lie, sorted by subject, time and response.

    Attributes
    ----------
    subject : (N,)
        From 0 to m − 1.
    occasion : (N,)
        Places in ``times``.
    response : (N,)
        Places in ``responses``, which is empty if there is just one.
    scheduled
        Whether the times are visits that subjects share.
    basis : (N, p)
        Orthonormal columns that span the mean, which is fitted anew to any residuals. None do if the mean is known.
    """

    subject: NDArray
    occasion: NDArray
    response: NDArray
    times: NDArray
    responses: tuple[str, ...]
    scheduled: bool
    basis: NDArray

    @property
    def width(self) -> int:
        """The number of responses."""
        return len(self.responses) or 1

    @property
    def n_subjects(self) -> int:
        return int(self.subject[-1]) + 1

    @cached_property
    def visit(self) -> NDArray:
        """(N,) each measurement's place among the V visits that the subjects made."""
        return np.r_[0, np.cumsum((np.diff(self.subject) > 0) | (np.diff(self.occasion) > 0))]

    def of_visits(self, values: NDArray) -> NDArray:
        """(V,) from (N,) values that are the same throughout a visit."""
        return values[np.diff(self.visit, prepend=-1) > 0]

    def centre(self, residuals: NDArray) -> NDArray:
        """Residuals (..., N), less their least-squares mean."""
        return residuals - (residuals @ self.basis) @ self.basis.T


class Alike(NamedTuple):
    """P kinds of subject: one of each, how many there are, and their Σ, (D, P, k, k)."""

    subjects: NDArray
    counts: NDArray
    covariance: NDArray


# Takes each subject's measurements in k places, (m, k), with −1 for none, and gives D values of their Σ, zero there.
Covariances = Callable[[NDArray], Iterator[Alike]]


@dataclass(frozen=True, eq=False)
class Points:
    """φ and log innovation variances, in the order of a statistic's ``pairs`` and ``rows``; Σ unless binned."""

    phi: NDArray
    log_variance: NDArray
    covariance: NDArray | None = None

    @property
    def values(self) -> NDArray:
        """Both together, (..., pairs + rows)."""
        return np.concatenate([self.phi, self.log_variance], axis=-1)


@dataclass(frozen=True, eq=False)
class Errors:
    """How well one data set determines its points. NaN where it does not.

    Attributes
    ----------
    phi, phi_df : (pairs,)
        Standard errors, and the degrees of freedom of their t.
    log_variance, variance_df : (rows,)
        The log of an unbiased variance, and the degrees of freedom of its χ².
    subjects : (rows,)
        The number of independent subjects that each variance is worth.
    """

    phi: NDArray
    phi_df: NDArray
    log_variance: NDArray
    variance_df: NDArray
    subjects: NDArray


class Statistic(ABC):
    """One way to take a regressogram of some measurements.

    Attributes
    ----------
    pairs, rows
        Where the φ and the variances lie. Several responses add ``response`` and ``predictor``, and pairs within a
        visit, whose ``lag`` is zero.
    pooling : (pairs,)
        Each φ's weight in a mean of several.
    notes
        What it leaves out.
    """

    method: ClassVar[str]
    measurements: Measurements
    pairs: pd.DataFrame
    rows: pd.DataFrame
    pooling: NDArray
    notes: tuple[str, ...] = ()

    @abstractmethod
    def estimate(self, residuals: NDArray) -> Points:
        """The points of residuals (..., N); NaN where there are none."""

    @abstractmethod
    def errors(self, residuals: NDArray, points: Points) -> Errors:
        """For one vector of residuals, and its points."""

    @abstractmethod
    def expected(self, covariances: Covariances) -> Points:
        """What the points tend to, (D, ...), among ever more subjects with these visits and these Σ."""

    @abstractmethod
    def average(self, batches: Iterator[NDArray]) -> Points:
        """`expected`, from batches (R, N) of simulated residuals in place of their Σ."""

    def design_effect(self, covariances: Covariances) -> tuple[NDArray, NDArray]:
        """How many times more each φ and each variance varies than `errors` say, if subjects have these Σ."""
        return np.ones(len(self.pairs)), np.ones(len(self.rows))


def mean_of(batches: Iterable[NDArray]) -> NDArray:
    """The mean of the rows of all the batches."""
    sums, counts = zip(*((batch.sum(axis=0), len(batch)) for batch in batches), strict=True)
    return np.sum(sums, axis=0) / sum(counts)


def positive(df: NDArray) -> NDArray:
    """Degrees of freedom, or NaN where none are left."""
    return np.where(df > 1e-6, df, np.nan)
