"""A free Σ drawn towards a modified Cholesky model (after Daniels and Pourahmadi 2002)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayescov.base.arrays import Namespace
from bayescov.design.grid import Grid
from bayescov.design.least_squares import Scale
from bayescov.errors import SpecificationError
from bayescov.priors import Prior
from bayescov.structures.base import Values, refuse_nugget
from bayescov.structures.cholesky import ModifiedCholesky
from bayescov.structures.declarations import occasion_pairs, pair_labels
from bayescov.structures.declared import MAX_PARAMETERS
from bayescov.structures.forms import Regression
from bayescov.structures.parameter import Parameter, Spread


@dataclass(frozen=True, repr=False)
class Shrinkage(ModifiedCholesky):
    """Every φ and log σ² is free, but normal a priori about a `ModifiedCholesky` model.

    log σ²ₜ ~ N(zₜ'λ, ``variance_spread``²) and φₜⱼ ~ N(zₜⱼ'γ, (``dependence_spread`` · steps^−decay)²).
    The data set both spreads. It works with fewer subjects than occasions, and has no ML or REML fit.

    Parameters
    ----------
    decay
        Above zero, φ is shrunk harder the longer its lag. None learns it too.

    Examples
    --------
    Shrink distant φ to zero, and let the data say how fast:

    >>> Shrinkage("poly(time, 2)", dependence="0 + I(1 / steps**2)", decay=None).decay is None
    True
    """

    decay: float | None = 0.0

    def validate(self) -> None:
        super().validate()
        if self.order is None:
            refuse_nugget(self, "free φ and innovation variances can absorb any τ²I")
        if self.decay is not None and not (isinstance(self.decay, int | float) and 0 <= self.decay < np.inf):
            raise SpecificationError(f"decay must be zero or more, or None to learn it, but got {self.decay!r}.")

    def parameters(self, grid: Grid, scale: Scale) -> list[Parameter]:
        pairs = occasion_pairs(grid)
        of_variances = Spread("variance_spread")
        of_dependence = Spread("dependence_spread", "decay" if self.decay is None else None, pairs.steps)
        parameters = [
            *super().parameters(grid, scale),
            Parameter("variance_spread", 0.25, Prior("Gamma", alpha=2, beta=4), lower=0.0, role="spread"),
            Parameter("dependence_spread", 0.1, Prior("Gamma", alpha=2, beta=10), lower=0.0, role="spread"),
            _deviations("variance_deviation", grid.schedule.labels, "occasion", of_variances),
            _deviations("dependence_deviation", pair_labels(grid, pairs), "pair", of_dependence),
        ]
        if self.decay is None:
            parameters.append(Parameter("decay", 0.7, Prior("Gamma", alpha=2, beta=2), lower=0.0, role="spread"))
        return parameters

    def factors(self, values: Values, grid: Grid, xp: Namespace) -> Regression:
        phi, log_variance = self.predictors(values, grid)
        decay = values["decay"] if self.decay is None else self.decay
        pair = occasion_pairs(grid).pair(grid.position[grid.later], grid.steps)
        spread = values["dependence_spread"] * xp.exp(-decay * np.log(grid.steps))
        return Regression(
            phi + spread * values["dependence_deviation"][..., pair],
            log_variance + values["variance_spread"] * values["variance_deviation"][..., grid.position],
        )

    @property
    def band(self) -> int | None:
        return self.order

    @property
    def per_occasion(self) -> bool:
        return True

    @property
    def most_occasions(self) -> int | None:
        # With a deviation for every pair, n occasions take n(n + 1)/2 parameters.
        return int((np.sqrt(8 * MAX_PARAMETERS + 1) - 1) / 2) if self.order is None else None

    @property
    def linear(self) -> bool:
        return False


def _deviations(name: str, labels: Sequence[str], dimension: str, spread: Spread) -> Parameter:
    return Parameter(name, 0.0, Prior("Normal"), labels=labels, dimension=dimension, role="deviation", spread=spread)
