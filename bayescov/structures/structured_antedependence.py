"""Zimmerman and Núñez-Antón's structured antedependence, on a Box-Cox time scale."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike, NDArray

from bayescov.base.arrays import Array, Namespace
from bayescov.base.validation import check_count
from bayescov.design.grid import Grid
from bayescov.design.least_squares import Scale
from bayescov.errors import DataError, IdentificationError, SpecificationError
from bayescov.priors import Prior
from bayescov.priors.scaled import LOG_VARIANCE_SD
from bayescov.structures.base import Structure, Values
from bayescov.structures.declarations import correlation, standard_deviation
from bayescov.structures.forms import Regression, append
from bayescov.structures.parameter import Parameter, Quantity
from bayescov.structures.recursions import markov_regressions, with_marginal_sd

# A polynomial that dips below this share of its largest anchor is held there, which keeps Σ positive definite.
VARIANCE_FLOOR = 1e-9


@dataclass(frozen=True, repr=False)
class StructuredAntedependence(Structure):
    """Antedependence whose coefficients decay on the time scale f(t) = (t^κ − 1)/κ.

    Order 1 has adjacent correlations ρ^(f(tᵢ₊₁) − f(tᵢ)) and marginal variances σ²(1 + ψ₁t + ...).
    Order p ≥ 2 has φᵢ,ᵢ₋ⱼ = φⱼ^(fⱼ(tᵢ) − fⱼ(tᵢ₋ⱼ)), that polynomial as the innovation variance, and free
    first p rows. ``rho`` or ``phi``, ``power``, ``variance`` and ``psi`` are reported. What is fitted
    does not depend on the unit of time: the correlation or φ across a typical gap, and the standard
    deviation ``sigma`` at ``variance_degree + 1`` anchor times.

    Parameters
    ----------
    power
        κ: one number, one per lag, or None to estimate it.
    variance_degree
        The degree of the polynomial.
    shift
        t is time plus this. It must be positive unless κ is fixed at 1.
    """

    order: int = 1
    power: float | Sequence[float] | None = None
    variance_degree: int = 0
    shift: float = 0.0

    def validate(self) -> None:
        check_count("order", self.order, 1)
        check_count("variance_degree", self.variance_degree, 0)
        for name, value, sizes in (("power", self.power, (1, self.order)), ("shift", self.shift, (1,))):
            numbers = np.asarray(1.0 if value is None and name == "power" else value)
            if numbers.dtype.kind not in "iuf" or numbers.size not in sizes or not np.isfinite(numbers).all():
                raise SpecificationError(f"{name} must be a number (power: None, or one per lag), but got {value!r}.")
        if np.asarray(self.power).ndim == 1:
            object.__setattr__(self, "power", tuple(np.asarray(self.power).tolist()))

    @property
    def band(self) -> int:
        return self.order

    @property
    def measures_time(self) -> bool:
        return True

    @property
    def _plain_time(self) -> bool:
        return self.power is not None and bool(np.all(np.asarray(self.power) == 1))

    def check_grid(self, grid: Grid) -> None:
        if not self._plain_time and (first := grid.time.min()) + self.shift <= 0:
            raise DataError(
                f"The Box-Cox time scale needs positive times, but the first is {first + self.shift:g}. "
                f"Fix power=1, or give a shift, such as shift={grid.schedule.gap - first:g}."
            )

    def parameters(self, grid: Grid, scale: Scale) -> list[Parameter]:
        p = self.order
        anchors = self._anchors(grid)
        if len(np.unique(anchors)) <= self.variance_degree or (p > 1 and grid.longest <= p):
            raise IdentificationError(
                f"{self!r} has more terms than {grid.longest} occasions can identify. Lower variance_degree or order."
            )
        labels = {"labels": [f"{time:.6g}" for time in anchors], "dimension": "anchor"} if self.variance_degree else {}
        parameters = [standard_deviation("sigma", scale.sd, **labels)]
        if p == 1:
            parameters.append(correlation("adjacent_correlation", scale.correlation, 0.0))
        else:
            level = np.log(scale.variances[:p])
            pairs = [f"{t + 1} | {j + 1}" for t, j in zip(*np.tril_indices(p, -1), strict=True)]
            rows = [str(t + 1) for t in range(p)]
            start = np.r_[np.clip(scale.correlation, 0.2, 0.7), np.full(p - 1, 0.2 / (p - 1))]
            parameters += [
                Parameter("typical_phi", start, Prior("Gamma", alpha=2, beta=3), lower=0.0, **self._by_lag),
                Parameter("initial_phi", 0.0, Prior("Normal"), labels=pairs),
                Parameter("initial_log_variance", level, Prior("Normal", mu=level, sigma=LOG_VARIANCE_SD), labels=rows),
            ]
        if self.power is None:
            parameters.append(Parameter("power", 1.0, Prior("Normal", mu=1, sigma=1), **self._by_lag))
        return parameters

    def other_starts(self, grid: Grid, scale: Scale) -> list[dict[str, ArrayLike]]:
        if self.power is not None or self.order == 1:
            return []
        return [{"power": np.resize(powers, self.order)} for powers in product((-1.0, 3.0), repeat=2)]

    def factors(self, values: Values, grid: Grid, xp: Namespace) -> Regression:
        variance = self._polynomial(values, grid)
        log_variance = xp.log(xp.maximum(variance, VARIANCE_FLOOR * (values["sigma"] ** 2).sum(-1, keepdims=True)))
        lag = grid.steps - 1
        distance = self._distance(self._powers(values)[..., lag], grid.earlier_time, grid.time[grid.later], grid, xp)
        if self.order == 1:
            log_rho = xp.log(values["adjacent_correlation"]) * distance
            return with_marginal_sd(*markov_regressions(log_rho, grid, xp), log_variance / 2, grid, xp)
        p = self.order
        row = grid.position[grid.later]
        phi = xp.exp(xp.log(values["typical_phi"])[..., lag] * distance / grid.steps * (row >= p)) * (row >= p)
        free = np.where(row < p, row * (row + 1) // 2 - grid.steps, p * (p - 1) // 2)
        initial = append(values["initial_log_variance"], 0.0, xp)[..., np.minimum(grid.position, p)]
        return Regression(
            phi + append(values["initial_phi"], 0.0, xp)[..., free], log_variance * (grid.position >= p) + initial
        )

    def check_values(self, values: Values, grid: Grid) -> None:
        modelled = grid.position >= (self.order if self.order > 1 else 0)
        negative = (self._polynomial(values, grid) <= 0).reshape(-1, grid.n_rows).any(axis=0) & modelled
        if negative.any():
            raise DataError(
                f"The fitted variance polynomial is not positive at time {grid.time[negative][0]:g}. "
                "Keep to the range of the model's times, or lower variance_degree."
            )

    def quantities(self, values: Values, grid: Grid) -> dict[str, Quantity]:
        # ``unit`` is the change of f across a typical gap.
        first, last = grid.schedule.times[[0, -1]] + self.shift
        powers = self._powers(values)
        span = last - first if self._plain_time else _box_cox_gap(powers, first, last, 1.0, np)
        unit = span * grid.schedule.gap / (last - first) if last > first else 1.0
        if self.order == 1:
            reported = {"rho": Quantity(values["adjacent_correlation"] ** (1 / unit), lower=0.0, upper=1.0)}
        else:
            phi = values["typical_phi"] ** (1 / (unit * np.arange(1, self.order + 1)))
            reported = {"phi": Quantity(phi, lower=0.0, **self._by_lag)}
        degree = self.variance_degree
        monomials = np.array([np.pad(basis.coef, (0, degree + 1 - len(basis.coef))) for basis in self._lagrange(grid)])
        coefficients = values["sigma"] ** 2 @ monomials
        reported["variance"] = Quantity(coefficients[..., :1], lower=-np.inf if degree else 0.0)
        if degree:
            labels = [str(power) for power in range(1, degree + 1)]
            reported["psi"] = Quantity(coefficients[..., 1:] / coefficients[..., :1], labels)
        return reported

    @property
    def _by_lag(self) -> dict[str, Any]:
        lags = [str(lag) for lag in range(1, self.order + 1)]
        return {"labels": lags, "dimension": "steps"} if self.order > 1 else {}

    def _powers(self, values: Values) -> Array:
        return values["power"] if self.power is None else np.broadcast_to(np.asarray(self.power, float), self.order)

    def _distance(self, power: Array, earlier: NDArray, later: NDArray, grid: Grid, xp: Namespace) -> Array:
        """f(later) − f(earlier), in units of the change of f over an average typical gap."""
        first, last = grid.schedule.times[[0, -1]] + self.shift
        if self._plain_time or last == first:
            return (later - earlier) / grid.schedule.gap
        middle = np.sqrt(first * last)
        whole = _box_cox_gap(power, first, last, middle, xp) * (grid.schedule.gap / (last - first))
        return _box_cox_gap(power, earlier + self.shift, later + self.shift, middle, xp) / whole

    def _anchors(self, grid: Grid) -> NDArray:
        """Chebyshev points over the times that the polynomial covers."""
        times = grid.schedule.times[self.order if self.order > 1 and grid.schedule.shared else 0 :]
        if len(times) <= self.variance_degree:
            return np.zeros(1)
        share = (1 - np.cos(np.linspace(0, np.pi, self.variance_degree + 1))) / 2
        return times[0] + (times[-1] - times[0]) * share

    def _lagrange(self, grid: Grid) -> list[Polynomial]:
        """For each anchor, the polynomial in t that is one there and zero at the others."""
        anchors = self._anchors(grid) + self.shift
        if len(anchors) == 1:
            return [Polynomial([1.0])]
        others = [np.delete(anchors, k) for k in range(len(anchors))]
        return [Polynomial.fromroots(rest) / np.prod(at - rest) for at, rest in zip(anchors, others, strict=True)]

    def _polynomial(self, values: Values, grid: Grid) -> Array:
        """The variance at each row, interpolated through the anchors."""
        anchors = self._anchors(grid)
        others = ~np.eye(len(anchors), dtype=bool)[..., None]
        gaps = (anchors[:, None] - anchors + np.eye(len(anchors)))[..., None]
        return values["sigma"] ** 2 @ np.where(others, (grid.time - anchors[:, None]) / gaps, 1.0).prod(axis=1)


def _box_cox_gap(power: Array, earlier: Array, later: Array, unit: float, xp: Namespace) -> Array:
    """f(later/unit) − f(earlier/unit), smooth through κ = 0."""
    log_ratio = np.log(later / earlier)
    x = power * log_ratio
    small = x * x < 1e-8
    relative = xp.where(small, 1 + x / 2 + x * x / 6, xp.expm1(x) / xp.where(small, 1.0, x))
    return xp.exp(power * np.log(earlier / unit)) * log_ratio * relative
