"""Matérn correlations in continuous time."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from bayescov.design.grid import Grid
from bayescov.design.least_squares import Scale
from bayescov.errors import SpecificationError
from bayescov.priors import Prior
from bayescov.structures.base import Values
from bayescov.structures.declarations import WithMarginalVariances
from bayescov.structures.forms import Correlation
from bayescov.structures.parameter import Parameter

SMOOTHNESS = (0.5, 1.5, 2.5, np.inf)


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

    def other_starts(self, grid: Grid, scale: Scale) -> list[dict[str, Any]]:
        # A slow curve beneath a large nugget can be a second peak.
        return [{"length_scale": grid.schedule.gap * grid.longest / 2}] if self.nugget else []

    def factors(self, values: Values, grid: Grid, xp: Any) -> Correlation:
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
