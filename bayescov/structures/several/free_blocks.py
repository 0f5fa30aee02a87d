"""`Unstructured` and `Antedependence` over several responses."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from bayescov.base.arrays import Namespace
from bayescov.design.grid import Grid
from bayescov.design.least_squares import Scale
from bayescov.priors.scaled import autoregression_prior, innovation_prior
from bayescov.structures.antedependence import Antedependence
from bayescov.structures.base import Values
from bayescov.structures.declarations import occasion_pairs
from bayescov.structures.forms import Factors
from bayescov.structures.parameter import Parameter, Quantity
from bayescov.structures.several.joint import Joint


@dataclass(frozen=True, repr=False)
class FreeBlocks(Joint):
    """Each measurement is regressed freely on all responses at its earlier visits, and on those before it at its own.

    That is scalar antedependence, with an order that reaches back to the start of a visit.
    """

    description = "Each is regressed on earlier visits, and on the responses before it at the same visit."

    def parameters(self, grid: Grid, scale: Scale) -> list[Parameter]:
        scalar = self._scalar(grid)
        width = len(grid.responses)
        phi, log_variance = scalar.parameters(grid, scale)
        pairs = occasion_pairs(grid)
        free = scalar.free(grid)
        orders = self._orders(grid)
        (visit, response), (earlier, predictor) = (
            np.divmod(rows[free], width) for rows in (pairs.later, pairs.earlier)
        )
        correlations = np.array([own.correlation for own in scale.responses])
        # Only a response's own past is expected to predict it.
        expected = correlations[response] * (response == predictor)
        steps = np.maximum(visit - earlier, 1)
        predecessors = np.maximum(orders[visit], 1)
        # The other responses' pasts share about as much room as its own has, or series would explode.
        room = np.where((response != predictor) & (visit > earlier), width**-0.5, 1.0)
        on_phi = autoregression_prior(room * np.asarray(phi.unit), steps, predecessors, expected)
        explained = np.outer(orders > 0, correlations).ravel()
        on_variances = innovation_prior(np.log(scale.variances), np.array(scalar.order), explained)
        return [replace(phi, prior=on_phi), replace(log_variance, prior=on_variances)]

    def factors(self, values: Values, grid: Grid, xp: Namespace) -> Factors:
        return self._scalar(grid).factors(values, grid, xp)

    def quantities(self, values: Values, grid: Grid) -> dict[str, Quantity]:
        return self._scalar(grid).quantities(values, grid)

    @property
    def per_occasion_variances(self) -> bool:
        """As in the structure that was written."""
        return True

    @property
    def linear(self) -> bool:
        return True

    def _orders(self, grid: Grid) -> NDArray:
        """How many earlier visits each visit is regressed on."""
        visits = np.arange(grid.visits.schedule.size)
        return np.minimum(visits, self.inner.order) if isinstance(self.inner, Antedependence) else visits

    def _scalar(self, grid: Grid) -> Antedependence:
        width = len(grid.responses)
        return Antedependence((self._orders(grid)[:, None] * width + np.arange(width)).ravel().tolist())
