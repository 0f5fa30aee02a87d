"""The multivariate t, for heavy tails."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import NDArray
from scipy import special

from bayescov.base.arrays import Array, Namespace
from bayescov.errors import SpecificationError
from bayescov.families.base import Family
from bayescov.families.law import Law
from bayescov.priors import Prior
from bayescov.structures.base import Values
from bayescov.structures.parameter import Parameter

# From this argument on, four terms of Stirling's series give log Γ to 1e-12.
STIRLING_FROM = 10


@dataclass(frozen=True)
class StudentT(Family):
    """A subject's measurements are multivariate t, with the structure's Σ as their scale matrix.

    Their covariance is Σν/(ν − 2). A subject who lies far out counts for less; see `Estimate.subject_weights`.

    Parameters
    ----------
    nu
        The degrees of freedom ν. None estimates them, above 2, as ``family="t"`` does.
    """

    nu: float | None = None

    def __post_init__(self) -> None:
        if self.nu is not None and (
            isinstance(self.nu, bool) or not isinstance(self.nu, Real) or not 0 < self.nu < np.inf
        ):
            raise SpecificationError(f"nu must be a positive, finite number, or None to estimate it, not {self.nu!r}.")

    def parameters(self) -> list[Parameter]:
        if self.nu is not None:
            return []
        # Its mean is 20, so that heavy tails and nearly normal ones are both plausible.
        return [Parameter("nu", 8.0, Prior("Gamma", alpha=2, beta=0.1), lower=2.0)]

    def deviance(self, values: Values, squared: Array, n: NDArray, xp: Namespace) -> Array:
        nu = self._nu(values)
        lengths, place = np.unique(n, return_inverse=True)
        constant = _log_gamma_ratio(nu / 2, lengths / 2, xp)[..., place]
        return (nu + n) * _log1p(squared / nu, xp) - 2 * constant

    def given(self, values: Values, known: NDArray, squared: NDArray) -> Law:
        nu = self._nu(values)
        return StudentLaw(nu + known, (nu + squared) / (nu + known))

    @property
    def title(self) -> str:
        return "the t family"

    @property
    def notes(self) -> list[str]:
        nu = "" if self.nu is None else f" with ν = {self.nu:g}"
        return [f"Subjects are multivariate t{nu}. The parameters describe the scale matrix, not the covariance."]

    def limits_to(self, other: Family) -> list[str] | None:
        if self.nu is None and other.is_normal:
            return ["nu"]
        if self.nu is None and isinstance(other, StudentT):
            return []
        return super().limits_to(other)

    def _nu(self, values: Values) -> Array:
        return values["nu"] if self.nu is None else np.array([float(self.nu)])


@dataclass(frozen=True, eq=False)
class StudentLaw(Law):
    """Given k errors at d², the rest are t with ν + k degrees of freedom and the ``inflation`` (ν + d²)/(ν + k)."""

    df: NDArray
    inflation: NDArray

    @property
    def variance(self) -> NDArray:
        return self.inflation * np.divide(self.df, self.df - 2, out=np.full(self.df.shape, np.inf), where=self.df > 2)

    def draw(self, random: np.random.Generator) -> NDArray:
        return self.inflation * self.df / random.chisquare(self.df, self.inflation.shape)

    def tail(self, squared: NDArray, n: NDArray | int) -> NDArray:
        return special.fdtrc(n, self.df, squared / (n * self.inflation))

    @property
    def nearest_t(self) -> tuple[NDArray, NDArray]:
        return self.df, self.inflation

    def cdf(self, score: NDArray) -> NDArray:
        return special.stdtr(self.df, score / np.sqrt(self.inflation))

    def quantile(self, probability: float) -> NDArray:
        # The inverse is slow, and many laws share their degrees of freedom.
        distinct, place = np.unique(self.df, return_inverse=True)
        return special.stdtrit(distinct, probability)[place].reshape(self.df.shape) * np.sqrt(self.inflation)


def _log1p(x: Array, xp: Namespace) -> Array:
    # NumPy's loses the digits of a small complex number, and with them the score of a large ν.
    return special.log1p(x) if xp is np else xp.log1p(x)


def _log_gamma_ratio(a: Array, h: NDArray, xp: Namespace) -> Array:
    """log Γ(a + h) − log Γ(a) − h log a, in a form that stays accurate as a grows and it tends to zero."""

    def series(x: Array) -> Array:
        y = 1 / (x * x)
        return (1 / 12 - y * (1 / 360 - y * (1 / 1260 - y / 1680))) / x

    far = a + STIRLING_FROM
    stirling = (far + h - 0.5) * _log1p(h / far, xp) - h + series(far + h) - series(far)
    recurrence = _log1p(h[:, None] / (a[..., None] + np.arange(STIRLING_FROM)), xp).sum(-1)
    return stirling + h * _log1p(STIRLING_FROM / a, xp) - recurrence
