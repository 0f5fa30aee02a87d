"""Structures whose correlation depends only on how far apart two measurements are."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from bayescov.base.arrays import Namespace
from bayescov.base.validation import check_count
from bayescov.design.grid import Grid
from bayescov.design.least_squares import Scale
from bayescov.errors import IdentificationError, SpecificationError
from bayescov.priors import Prior
from bayescov.structures.base import Values, refuse_nugget
from bayescov.structures.declarations import WithMarginalVariances, correlation, lag_labels
from bayescov.structures.forms import Correlation, Regression
from bayescov.structures.parameter import Parameter, Quantity
from bayescov.structures.recursions import (
    autocorrelations,
    levinson,
    markov_regressions,
    stationary_regressions,
)

SMOOTHNESS = (0.5, 1.5, 2.5, np.inf)


@dataclass(frozen=True, repr=False)
class Independent(WithMarginalVariances):
    """No correlation: ordinary or, when ``heterogeneous``, weighted regression."""

    heterogeneous: bool = False

    def validate(self) -> None:
        if self.variance is None:
            refuse_nugget(self, "only σ² + τ² reaches the data")

    def parameters(self, grid: Grid, scale: Scale) -> list[Parameter]:
        return [self.standard_deviations(grid, scale)]

    def factors(self, values: Values, grid: Grid, xp: Namespace) -> Regression:
        return Regression(np.zeros(0), 2 * self.log_sd(values, grid, xp))

    @property
    def band(self) -> int:
        return 0

    @property
    def adds_effects(self) -> bool:
        return True


@dataclass(frozen=True, repr=False)
class CompoundSymmetry(WithMarginalVariances):
    """One correlation ``rho`` for every pair, with −1/(n − 1) < ρ < 1."""

    heterogeneous: bool = False

    def validate(self) -> None:
        self.refuse_absorbed_nugget("adding τ²I gives compound symmetry again, with a smaller ρ")

    def parameters(self, grid: Grid, scale: Scale) -> list[Parameter]:
        lower = -1 / max(grid.schedule.size - 1, 1)
        return [self.standard_deviations(grid, scale), correlation("rho", scale.correlation, lower)]

    def factors(self, values: Values, grid: Grid, xp: Namespace) -> Correlation:
        return Correlation(values["rho"], 2 * self.log_sd(values, grid, xp))

    def check_values(self, values: Values, grid: Grid) -> None:
        if np.any(values["rho"] * (grid.longest - 1) <= -1):
            raise IdentificationError(
                f"A correlation of {values['rho'].min():.3g} cannot hold among {grid.longest} measurements, since "
                "ρ must exceed −1/(n − 1). Ask for fewer times per subject."
            )


@dataclass(frozen=True, repr=False)
class _PartialAutocorrelations(WithMarginalVariances):
    """A stationary autoregression in steps, kept positive definite by its partial autocorrelations."""

    def lags(self, grid: Grid) -> int:
        """The order of the autoregression."""
        return grid.schedule.size - 1 if self.band is None else self.band

    def parameters(self, grid: Grid, scale: Scale) -> list[Parameter]:
        order = self.lags(grid)
        if self.band == 1:
            return [self.standard_deviations(grid, scale), correlation("rho", scale.correlation)]
        start = scale.correlation * (np.arange(order) == 0)
        partial = correlation("partial_correlation", start, labels=lag_labels(order), dimension="steps")
        return [self.standard_deviations(grid, scale), partial]

    def factors(self, values: Values, grid: Grid, xp: Namespace) -> Regression:
        partial = values["rho" if self.band == 1 else "partial_correlation"]
        phi, log_share = stationary_regressions(partial, self.lags(grid), grid, xp)
        return self.regression(phi, log_share, values, grid, xp)

    def quantities(self, values: Values, grid: Grid) -> dict[str, Quantity]:
        order = self.lags(grid)
        if self.band == 1 or order == 0:
            return {}
        partial = values["partial_correlation"]
        rho = autocorrelations(partial, order, order + 1, np)
        reported = {"rho": Quantity(rho[..., 1:], lag_labels(order), -1.0, 1.0, "steps")}
        if self.band is not None:
            reported["phi"] = Quantity(levinson(partial, order, np)[-1], lag_labels(order), dimension="steps")
        return reported

    @property
    def counts_steps(self) -> bool:
        return True


@dataclass(frozen=True, repr=False)
class Autoregressive(_PartialAutocorrelations):
    """A stationary AR(``order``) process in steps.

    Order 1 has the parameter ``rho``. Higher orders have ``partial_correlation``, and report the
    autocorrelations ``rho`` and the coefficients ``phi``.
    """

    order: int = 1
    heterogeneous: bool = False

    def validate(self) -> None:
        check_count("order", self.order, 1)

    def parameters(self, grid: Grid, scale: Scale) -> list[Parameter]:
        if 1 < grid.schedule.size <= self.order:
            raise IdentificationError(
                f"An autoregression of order {self.order} needs {self.order + 1} occasions, and the data have "
                f"{grid.schedule.size}. Use order={grid.schedule.size - 1} or less."
            )
        return super().parameters(grid, scale)

    @property
    def band(self) -> int:
        return self.order


@dataclass(frozen=True, repr=False)
class Toeplitz(_PartialAutocorrelations):
    """One correlation ``rho`` for each number of steps, fitted through ``partial_correlation``."""

    heterogeneous: bool = False

    def validate(self) -> None:
        self.refuse_absorbed_nugget("adding τ²I gives a Toeplitz matrix again, with smaller correlations")

    def check_grid(self, grid: Grid) -> None:
        if grid.longest > grid.schedule.size:
            raise IdentificationError(
                f"Toeplitz has correlations for up to {grid.schedule.size} measurements of a subject, not "
                f"{grid.longest}. Ask for fewer times, or fit Autoregressive()."
            )


@dataclass(frozen=True, repr=False)
class Exponential(WithMarginalVariances):
    """Correlation ρ^lag in continuous time.

    The parameter is ``adjacent_correlation``, the correlation across the median gap between visits,
    so that priors do not depend on the unit of time. ``rho`` and ``range`` = −1/log ρ are reported.
    """

    heterogeneous: bool = False

    def parameters(self, grid: Grid, scale: Scale) -> list[Parameter]:
        return [self.standard_deviations(grid, scale), correlation("adjacent_correlation", scale.correlation, 0.0)]

    def factors(self, values: Values, grid: Grid, xp: Namespace) -> Regression:
        log_rho = xp.log(values["adjacent_correlation"]) * (grid.lag / grid.schedule.gap)
        return self.regression(*markov_regressions(log_rho, grid, xp), values, grid, xp)

    def quantities(self, values: Values, grid: Grid) -> dict[str, Quantity]:
        log_rho = np.log(values["adjacent_correlation"]) / grid.schedule.gap
        return {"rho": Quantity(np.exp(log_rho), lower=0.0, upper=1.0), "range": Quantity(-1 / log_rho, lower=0.0)}

    @property
    def band(self) -> int:
        return 1

    @property
    def measures_time(self) -> bool:
        return True


@dataclass(frozen=True, repr=False)
class DampedExponential(WithMarginalVariances):
    """Correlation ρ^(lag^θ), with 0 < θ < 2: compound symmetry at one end and Gaussian decay at the other.

    The parameters are ``theta`` and, as in `Exponential`, ``adjacent_correlation``. ``rho`` is reported.
    """

    heterogeneous: bool = False

    def parameters(self, grid: Grid, scale: Scale) -> list[Parameter]:
        return [
            self.standard_deviations(grid, scale),
            correlation("adjacent_correlation", scale.correlation, 0.0),
            Parameter("theta", 0.8, Prior("Uniform", lower=0, upper=2), 0.0, 2.0),
        ]

    def factors(self, values: Values, grid: Grid, xp: Namespace) -> Correlation:
        distance = xp.exp(values["theta"] * np.log(grid.lag / grid.schedule.gap))
        rho = xp.exp(xp.log(values["adjacent_correlation"]) * distance)
        return Correlation(rho, 2 * self.log_sd(values, grid, xp))

    def quantities(self, values: Values, grid: Grid) -> dict[str, Quantity]:
        rho = values["adjacent_correlation"] ** (grid.schedule.gap ** -values["theta"])
        return {"rho": Quantity(rho, lower=0.0, upper=1.0)}

    @property
    def measures_time(self) -> bool:
        return True


@dataclass(frozen=True, repr=False)
class Matern(WithMarginalVariances):
    """The Matérn correlation in continuous time, with the parameter ``length_scale`` ℓ.

    With d = √(2ν)·lag/ℓ, it is e⁻ᵈ at ``smoothness`` ν = 0.5, (1 + d)e⁻ᵈ at 1.5 and (1 + d + d²/3)e⁻ᵈ at 2.5.
    ``float("inf")`` gives the Gaussian correlation exp(−lag²/2ℓ²), whose range in nlme is √2·ℓ.
    Smooth curves seldom pass through real measurements, so ``nugget=True`` is usual.

    See Also
    --------
    Exponential : The case ν = 0.5, at a cost in proportion to the length of the series.
    """

    smoothness: float = 1.5
    heterogeneous: bool = False

    def validate(self) -> None:
        if not isinstance(self.smoothness, Real) or self.smoothness not in SMOOTHNESS:
            raise SpecificationError(f"smoothness must be 0.5, 1.5, 2.5 or float('inf'), not {self.smoothness!r}.")

    def parameters(self, grid: Grid, scale: Scale) -> list[Parameter]:
        gap = grid.schedule.gap
        # From a fifth of the usual gap between visits to the whole series is two SDs either way.
        shortest, longest = np.log(gap / 5), np.log(gap * max(grid.longest, 5))
        prior = Prior("LogNormal", mu=(shortest + longest) / 2, sigma=(longest - shortest) / 4)
        # Without a nugget, a smooth correlation is numerically singular if it spans the closest visits.
        start = gap if self.nugget or self.smoothness < 2 else min(gap, 3 * grid.lag.min(initial=gap))
        return [self.standard_deviations(grid, scale), Parameter("length_scale", start, prior, lower=0.0)]

    def other_starts(self, grid: Grid, scale: Scale) -> list[dict[str, ArrayLike]]:
        # A slow curve beneath a large nugget can be a second peak.
        return [{"length_scale": grid.schedule.gap * grid.longest / 2}] if self.nugget else []

    def factors(self, values: Values, grid: Grid, xp: Namespace) -> Correlation:
        distance = grid.lag / values["length_scale"]
        if np.isinf(self.smoothness):
            rho = xp.exp(-(distance**2) / 2)
        else:
            d = np.sqrt(2 * self.smoothness) * distance
            rho = (1 + float(self.smoothness > 1) * d + float(self.smoothness > 2) * d**2 / 3) * xp.exp(-d)
        return Correlation(rho, 2 * self.log_sd(values, grid, xp))

    @property
    def measures_time(self) -> bool:
        return True
