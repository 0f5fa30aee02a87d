"""Parameters that several structures declare in the same way."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayescov.base.arrays import Array, Namespace
from bayescov.design.formulas import parse_terms
from bayescov.design.grid import Grid
from bayescov.design.layout import Layout
from bayescov.design.least_squares import Scale
from bayescov.design.random_terms import RandomTerm, split_terms
from bayescov.errors import SpecificationError
from bayescov.priors import Prior
from bayescov.priors.scaled import LOG_VARIANCE_SD, coefficient_prior, orthonormalising_basis
from bayescov.structures.base import Structure, Values, predictor, refuse_nugget
from bayescov.structures.forms import Regression
from bayescov.structures.parameter import Parameter
from bayescov.structures.recursions import with_marginal_sd


def regression_coefficients(name: str, grid: Grid, role: str, level: float, spread: float) -> Parameter:
    """The coefficients of a formula, centred on those that come nearest to the constant ``level``."""
    design = grid.designs[role]
    basis = orthonormalising_basis(design)
    centre = level * basis @ (basis.T @ design.sum(axis=0)) / max(len(design), 1)
    centre[np.abs(centre) < 1e-12 * abs(level) * np.linalg.norm(basis, axis=1)] = 0.0
    return Parameter(name, centre, coefficient_prior(centre, basis, spread), labels=grid.terms[role], basis=basis)


def log_variance_coefficients(grid: Grid, scale: Scale) -> Parameter:
    """λ, for the formula called ``variance``."""
    return regression_coefficients("lambda", grid, "variance", np.log(scale.variance), LOG_VARIANCE_SD)


def standard_deviation(name: str, size: ArrayLike, **labelling: Any) -> Parameter:
    """A positive parameter of about the given size."""
    prior = Prior("LogNormal", mu=np.log(size), sigma=LOG_VARIANCE_SD / 2)
    return Parameter(name, size, prior, lower=0.0, **labelling)


def correlation(name: str, start: ArrayLike, lower: float = -1.0, **labelling: Any) -> Parameter:
    """A parameter between ``lower`` and 1, uniform a priori."""
    start = np.clip(start, lower + 0.05 * (1 - lower), 0.95)
    return Parameter(name, start, Prior("Uniform", lower=lower, upper=1.0), lower, 1.0, **labelling)


def lag_labels(order: int) -> list[str]:
    """Labels for the lags from 1 to ``order``."""
    return [str(lag) for lag in range(1, order + 1)]


def pair_labels(grid: Grid, pairs: Layout) -> list[str]:
    """Labels of the form ``later | earlier`` for the pairs of one series of occasions."""
    labels = grid.schedule.labels
    return [f"{labels[t]} | {labels[j]}" for t, j in zip(pairs.later, pairs.earlier, strict=True)]


def occasion_pairs(grid: Grid) -> Layout:
    """The pairs of one complete series."""
    return _one_series(grid.schedule.size, grid.band)


@lru_cache(maxsize=16)
def _one_series(size: int, band: int) -> Layout:
    return Layout(np.array([size]), band)


@dataclass(frozen=True, repr=False)
class WithMarginalVariances(Structure):
    """A correlation between marginal standard deviations ``sigma``: one in all, or one per occasion.

    Parameters
    ----------
    variance
        In place of ``sigma``, a formula for the log variance, with coefficients ``lambda``. It sees ``time``,
        ``occasion`` and the data's columns. A term such as ``(1 | subject)`` gives each subject their own.
    """

    variance: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.variance is not None:
            parse_terms(split_terms(self.variance, "variance")[0], "variance")
            if self.per_occasion_variances:
                raise SpecificationError(
                    "heterogeneous=True frees each occasion's variance, and variance= models them all. Pass "
                    "heterogeneous=False, and put C(time) in the formula if the occasions should differ."
                )
        super().__post_init__()

    def formulas(self) -> dict[str, str]:
        return {} if self.variance is None else {"variance": split_terms(self.variance, "variance")[0]}

    def random_terms(self) -> list[RandomTerm]:
        return [] if self.variance is None else split_terms(self.variance, "variance")[1]

    def refuse_absorbed_nugget(self, reason: str) -> None:
        """Refuse a nugget that the structure could absorb, as it can when all variances are equal."""
        if self.variance is None and not self.per_occasion_variances:
            refuse_nugget(self, reason)

    def standard_deviations(self, grid: Grid, scale: Scale) -> Parameter:
        """The parameter ``sigma``, or the coefficients of the variance formula."""
        if self.variance is not None:
            return log_variance_coefficients(grid, scale)
        if not self.per_occasion_variances:
            return standard_deviation("sigma", scale.sd)
        return standard_deviation("sigma", np.sqrt(scale.variances), labels=grid.schedule.labels, dimension="occasion")

    def log_sd(self, values: Values, grid: Grid, xp: Namespace) -> Array:
        """log σ for each row."""
        if self.variance is not None:
            return predictor(values, "lambda", grid, "variance") / 2
        return xp.log(values["sigma"])[..., grid.position * int(self.per_occasion_variances)]

    def regression(self, phi: Array, log_share: Array, values: Values, grid: Grid, xp: Namespace) -> Regression:
        """T and D of Σ, from φ and the log innovation variances of its correlation matrix."""
        if self.variance is None and not self.per_occasion_variances:
            return Regression(phi, log_share + 2 * xp.log(values["sigma"]))
        return with_marginal_sd(phi, log_share, self.log_sd(values, grid, xp), grid, xp)

    @property
    def per_occasion_variances(self) -> bool:
        """The subclass's ``heterogeneous`` option."""
        return bool(getattr(self, "heterogeneous", False))

    @property
    def per_occasion(self) -> bool:
        return self.per_occasion_variances
