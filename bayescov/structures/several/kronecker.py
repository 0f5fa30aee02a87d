"""Any other structure over several responses: its Kronecker product with a free covariance between them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from bayescov.base.arrays import Array, Namespace
from bayescov.design.grid import Grid
from bayescov.design.layout import Layout
from bayescov.design.least_squares import Scale
from bayescov.structures.base import Values
from bayescov.structures.declarations import WithMarginalVariances, correlation, standard_deviation
from bayescov.structures.forms import Correlation, Factors, Regression, Root, append, transpose
from bayescov.structures.parameter import Parameter, Quantity
from bayescov.structures.recursions import root_matrix
from bayescov.structures.several.joint import Joint, blocks

CORRELATION = "response_correlation"


@dataclass(frozen=True, repr=False)
class Kronecker(Joint):
    """Σ = (the structure's Σ over time) ⊗ Ω, which is SAS's ``UN@AR(1)``.

    A structure with one ``sigma`` gets one for each response. Any other describes the first response, and the rest
    have an SD that is ``relative_sd`` times that one's.
    """

    description = "Σ is the Kronecker product of the structure with a free covariance between them."

    def parameters(self, grid: Grid, scale: Scale) -> list[Parameter]:
        own = self.inner.parameters(grid.visits, _over_time(scale))
        sd = np.array([each.sd for each in scale.responses])
        if self._has_one_sigma:
            sigma = standard_deviation("sigma", sd, labels=grid.responses, dimension="response")
            own = [sigma if each.name == "sigma" else each for each in own]
        else:
            own.append(standard_deviation("relative_sd", sd[1:] / sd[0], labels=grid.responses[1:]))
        pairs = _pair_labels(grid)
        return [*own, correlation(_partial_name(grid), np.zeros(len(pairs)), labels=pairs, dimension="response_pair")]

    def factors(self, values: Values, grid: Grid, xp: Namespace) -> Factors:
        grid = blocks(grid)
        visits = grid.visits
        width = len(grid.responses)
        over_time = self.inner.factors(self._inner_values(values), visits, xp)
        apart = append(over_time.pairs + np.zeros(visits.n_pairs), 0.0, xp)[..., grid.visit_pair]
        rows = (over_time.rows + np.zeros(visits.n_rows))[..., grid.visit]
        together = 1.0 * (grid.visit_steps == 0)
        entry = np.divmod(grid.entry, width)
        diagonal = (grid.response, grid.response)
        sd = self._sd(values, width, xp)
        root = root_matrix(values[_partial_name(grid)], sd, Layout(np.array([width])), xp)
        if isinstance(over_time, Root):
            return Root((apart + together * rows[..., grid.later]) * root[..., *entry], rows * root[..., *diagonal])
        if isinstance(over_time, Correlation):
            unit = root / sd[..., None]
            between = (unit @ transpose(unit))[..., *entry]
            return Correlation((apart + together) * between, rows + 2 * xp.log(sd)[..., grid.response])
        # T is the Kronecker product of the two unit triangles, and D that of the two diagonals.
        phi = (apart - together) * _unit_inverse(root, width)[..., *entry]
        return Regression(phi, rows + 2 * xp.log(root[..., *diagonal]))

    def quantities(self, values: Values, grid: Grid) -> dict[str, Quantity]:
        reported = self.inner.quantities(self._inner_values(values), grid.visits)
        if (name := _partial_name(grid)) == CORRELATION:
            return reported
        layout = Layout(np.array([len(grid.responses)]))
        root = root_matrix(values[name], np.ones(layout.n_rows), layout, np)
        between = (root @ root.mT)[..., layout.later, layout.earlier]
        return reported | {CORRELATION: Quantity(between, _pair_labels(grid), -1.0, 1.0, "response_pair")}

    def check_values(self, values: Values, grid: Grid) -> None:
        self.inner.check_values(self._inner_values(values), grid.visits)

    def other_starts(self, grid: Grid, scale: Scale) -> list[dict[str, ArrayLike]]:
        starts = self.inner.other_starts(grid.visits, _over_time(scale))
        return [{k: v for k, v in start.items() if not (k == "sigma" and self._has_one_sigma)} for start in starts]

    @property
    def _has_one_sigma(self) -> bool:
        inner = self.inner
        return isinstance(inner, WithMarginalVariances) and inner.variance is None and not inner.per_occasion_variances

    def _inner_values(self, values: Values) -> Values:
        return {**values, "sigma": 0 * values["sigma"][..., :1] + 1} if self._has_one_sigma else values

    def _sd(self, values: Values, width: int, xp: Namespace) -> Array:
        """The roots of Ω's diagonal, (..., responses)."""
        if self._has_one_sigma:
            return values["sigma"]
        return append(values["relative_sd"], 1.0, xp)[..., (np.arange(width) - 1) % width]


def _over_time(scale: Scale) -> Scale:
    """The first response's variances, with the responses' mean correlation."""
    return replace(scale.responses[0], correlation=scale.correlation)


def _partial_name(grid: Grid) -> str:
    # Between two responses a partial correlation is the correlation itself.
    return CORRELATION if len(grid.responses) == 2 else f"partial_{CORRELATION}"


def _pair_labels(grid: Grid) -> list[str]:
    names = grid.responses
    return [f"{names[earlier]}, {names[later]}" for later in range(len(names)) for earlier in range(later)]


def _unit_inverse(root: Array, width: int) -> Array:
    """T of TΩT' = D, from Ω's Cholesky factor. The powers of a strict triangle vanish, so their series ends."""
    identity = np.eye(width)
    place = np.arange(width)
    strict = identity - root / root[..., place, place][..., None, :]
    inverse = identity + strict
    for _ in range(width - 2):
        inverse = identity + strict @ inverse
    return inverse
