"""Stationary autoregressive moving-average errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bayescov.base.arrays import Array, Namespace
from bayescov.base.validation import check_count
from bayescov.design.grid import Grid
from bayescov.design.least_squares import Scale
from bayescov.errors import IdentificationError, SpecificationError
from bayescov.structures.base import Values
from bayescov.structures.declarations import WithMarginalVariances, correlation, lag_labels
from bayescov.structures.forms import Correlation
from bayescov.structures.parameter import Parameter, Quantity
from bayescov.structures.recursions import autocorrelations, levinson


@dataclass(frozen=True, repr=False)
class ARMA(WithMarginalVariances):
    """A stationary, invertible ARMA(``p``, ``q``) process in steps: eₜ = Σⱼ φⱼeₜ₋ⱼ + aₜ + Σⱼ θⱼaₜ₋ⱼ.

    ``sigma`` is the marginal SD. Each side is fitted through partial autocorrelations, ``ar_partial`` and
    ``ma_partial``, which keep it valid. The coefficients ``phi`` and ``theta`` are reported, with nlme's signs.

    See Also
    --------
    Autoregressive : The case ``q=0``, at a cost in proportion to the length of the series.
    """

    p: int = 1
    q: int = 1
    heterogeneous: bool = False

    def validate(self) -> None:
        check_count("p", self.p, 0)
        check_count("q", self.q, 0)
        if self.p + self.q == 0:
            raise SpecificationError("ARMA(0, 0) has no correlation. Use Independent().")
        if self.q >= self.p:
            self.refuse_absorbed_nugget(f"adding τ²I gives ARMA({self.p}, {self.q}) again")

    def parameters(self, grid: Grid, scale: Scale) -> list[Parameter]:
        if 1 < grid.schedule.size <= self.p + self.q:
            raise IdentificationError(
                f"ARMA({self.p}, {self.q}) needs {self.p + self.q + 1} occasions, and the data have "
                f"{grid.schedule.size}. Lower the orders."
            )
        starts = self._starts(scale.correlation, 0.0) if self.p else self._starts(0.0, scale.correlation / 2)
        partials = [correlation(name, start, labels=lag_labels(len(start))) for name, start in starts.items()]
        return [self.standard_deviations(grid, scale), *partials]

    def other_starts(self, grid: Grid, scale: Scale) -> list[dict[str, ArrayLike]]:
        # The two sides cancel along a ridge, and there may be a peak on either side of it.
        return [self._starts(0.9, -0.6), self._starts(-0.3, 0.6)] if self.p and self.q else []

    def factors(self, values: Values, grid: Grid, xp: Namespace) -> Correlation:
        # The process is a moving average of an AR(p), so its autocovariances are sums of that one's.
        lags = np.arange(grid.longest)
        count = grid.longest + self.q
        pure = autocorrelations(values["ar_partial"], self.p, count, xp) if self.p else np.eye(1, count)[0]
        theta = self._theta(values, xp)
        weights = [1.0, *(theta[..., j : j + 1] for j in range(self.q))]
        covariance: Array = sum(
            first * second * pure[..., np.abs(lags + j - k)]
            for j, first in enumerate(weights)
            for k, second in enumerate(weights)
        )
        return Correlation(covariance[..., grid.steps] / covariance[..., :1], 2 * self.log_sd(values, grid, xp))

    def quantities(self, values: Values, grid: Grid) -> dict[str, Quantity]:
        reported = {}
        if self.p:
            reported["phi"] = Quantity(levinson(values["ar_partial"], self.p, np)[-1], lag_labels(self.p))
        if self.q:
            reported["theta"] = Quantity(self._theta(values, np), lag_labels(self.q))
        return reported

    @property
    def has_ridge(self) -> bool:
        return self.p > 0 and self.q > 0

    @property
    def counts_steps(self) -> bool:
        return True

    def _theta(self, values: Values, xp: Namespace) -> Array:
        """1 + Σθⱼzʲ is invertible exactly when −θ are the coefficients of a stationary autoregression."""
        return -levinson(-values["ma_partial"], self.q, xp)[-1] if self.q else None

    def _starts(self, ar: float, ma: float) -> dict[str, Array]:
        sides = {"ar_partial": (self.p, ar), "ma_partial": (self.q, ma)}
        return {name: first * (np.arange(order) == 0) for name, (order, first) in sides.items() if order}
