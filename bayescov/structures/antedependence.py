"""Structures with a free parameter for each pair of occasions, up to some number of steps apart."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bayescov.base.arrays import Array, Namespace
from bayescov.base.validation import check_count
from bayescov.design.grid import Grid
from bayescov.design.least_squares import Scale
from bayescov.errors import SpecificationError
from bayescov.priors.scaled import LOG_VARIANCE_SD, autoregression_prior, innovation_prior
from bayescov.structures.base import Values, refuse_nugget
from bayescov.structures.declarations import WithMarginalVariances, correlation, occasion_pairs, pair_labels
from bayescov.structures.forms import Factors, Regression, append
from bayescov.structures.parameter import Parameter, Quantity
from bayescov.structures.recursions import lattice_regressions, spherical_root

MAX_UNSTRUCTURED_OCCASIONS = 80
# Beyond this, marginal SDs and correlations would take the n × n matrix that a banded fit avoids.
MAX_OCCASIONS_FOR_MARGINALS = 200


@dataclass(frozen=True, repr=False)
class _FreePairs(WithMarginalVariances):
    """Free φ and log σ² or, with equal variances, free partial correlations."""

    def free(self, grid: Grid) -> NDArray:
        """A mask of the pairs of occasions that have a parameter."""
        return np.ones(occasion_pairs(grid).n_pairs, dtype=bool)

    def spread(self, entries: Array, grid: Grid, xp: Namespace) -> Array:
        """The parameter of each pair of the grid, or zero."""
        free = self.free(grid)
        place = np.where(free, np.cumsum(free) - 1, free.sum())
        return append(entries, 0.0, xp)[..., place[occasion_pairs(grid).pair(grid.position[grid.later], grid.steps)]]

    def parameters(self, grid: Grid, scale: Scale) -> list[Parameter]:
        pairs = occasion_pairs(grid)
        free = self.free(grid)
        labelling: dict[str, Any] = {"labels": np.array(pair_labels(grid, pairs))[free], "dimension": "pair"}
        if not self.per_occasion_variances:
            start = np.zeros(free.sum())
            return [self.standard_deviations(grid, scale), correlation("partial_correlation", start, **labelling)]
        # φ carries the units of the later measurement over those of the earlier.
        ratio = np.sqrt(scale.variances[pairs.later] / scale.variances[pairs.earlier])[free]
        level = np.log(scale.variances)
        predecessors = np.bincount(pairs.later[free], minlength=len(level))
        on_phi = autoregression_prior(ratio, pairs.steps[free], predecessors[pairs.later[free]], scale.correlation)
        on_variances = innovation_prior(level, predecessors, scale.correlation)
        by_occasion: dict[str, Any] = {"labels": grid.schedule.labels, "dimension": "occasion"}
        # From φ = 0, the coefficients of a visit that nobody attended never move.
        return [
            Parameter("phi", np.zeros(len(ratio)), on_phi, unit=ratio, **labelling),
            Parameter("log_innovation_variance", level, on_variances, unit=LOG_VARIANCE_SD, **by_occasion),
        ]

    def other_starts(self, grid: Grid, scale: Scale) -> list[dict[str, ArrayLike]]:
        if not self.per_occasion_variances or scale.correlation < 0.98:
            return []
        # Independence is a long way from such data, so start from a first-order autoregression too.
        pairs = occasion_pairs(grid)
        free = self.free(grid)
        ratio = np.sqrt(scale.variances[pairs.later] / scale.variances[pairs.earlier])
        share = np.where(np.isin(pairs.position, pairs.later[free]), max(1 - scale.correlation**2, 1e-10), 1.0)
        return [{"phi": (ratio * (pairs.steps == 1))[free], "log_innovation_variance": np.log(scale.variances * share)}]

    def factors(self, values: Values, grid: Grid, xp: Namespace) -> Factors:
        if not self.per_occasion_variances:
            return self.equal_variance_factors(self.spread(values["partial_correlation"], grid, xp), values, grid, xp)
        return Regression(self.spread(values["phi"], grid, xp), values["log_innovation_variance"][..., grid.position])

    def equal_variance_factors(self, partial: Array, values: Values, grid: Grid, xp: Namespace) -> Factors:
        """Σ from each pair's correlation given the occasions between."""
        return self.regression(*lattice_regressions(partial, grid, xp), values, grid, xp)

    def quantities(self, values: Values, grid: Grid) -> dict[str, Quantity]:
        n = grid.schedule.size
        free = self.free(grid)
        if n > MAX_OCCASIONS_FOR_MARGINALS:
            return {}
        series = Grid(np.array([n]), grid.band, np.arange(n), grid.covariates.iloc[:0], grid.schedule)
        factors = self.factors(values, series, np)
        covariance = factors.assemble(*factors.arrange(*series.triangles(np.array([0]), n)))[0][..., 0, :, :]
        sd = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
        later, earlier = series.later[free], series.earlier[free]
        rho = covariance[..., later, earlier] / (sd[..., later] * sd[..., earlier])
        reported = {"sigma": Quantity(sd, grid.schedule.labels, 0.0, dimension="occasion")}
        reported["rho"] = Quantity(rho, list(np.array(pair_labels(grid, series))[free]), -1.0, 1.0, "pair")
        return {name: quantity for name, quantity in reported.items() if name not in values}

    def check_grid(self, grid: Grid) -> None:
        if grid.longest > grid.schedule.size:
            raise SpecificationError(
                f"{type(self).__name__} has parameters for {grid.schedule.size} occasions, not {grid.longest}. "
                "Ask for fewer times, or fit a structure in continuous time."
            )

    @property
    def per_occasion(self) -> bool:
        return True

    @property
    def linear(self) -> bool:
        return self.per_occasion_variances


@dataclass(frozen=True, repr=False)
class Unstructured(_FreePairs):
    """Any Σ or, if not ``heterogeneous``, any correlation matrix with one variance.

    The parameters are ``phi`` and ``log_innovation_variance``; with one variance they are ``sigma`` and
    each pair's ``partial_correlation`` given all earlier occasions. ``sigma`` and ``rho`` are reported.
    """

    heterogeneous: bool = True

    def validate(self) -> None:
        refuse_nugget(self, "Σ + τ²I is unstructured again, so every τ fits the data equally well")

    @property
    def most_occasions(self) -> int:
        return MAX_UNSTRUCTURED_OCCASIONS

    def equal_variance_factors(self, partial: Array, values: Values, grid: Grid, xp: Namespace) -> Factors:
        sine = xp.sqrt((1 - partial) * (1 + partial))
        return spherical_root(partial, sine, xp.exp(self.log_sd(values, grid, xp)), grid, xp)


@dataclass(frozen=True, repr=False)
class Antedependence(_FreePairs):
    """AD(p): each measurement depends on the past only through its ``order`` predecessors.

    Parameters
    ----------
    order
        One number, or one per occasion, starting with 0.
    heterogeneous
        False gives equal marginal variances. Parameters are named as in `Unstructured`, but
        ``partial_correlation`` is given the occasions between the pair.
    """

    order: int | Sequence[int] = 1
    heterogeneous: bool = True

    def validate(self) -> None:
        if np.ndim(self.order) != 1 or np.size(self.order) == 0:
            return check_count("order", self.order, 0)
        orders = tuple(np.asarray(self.order).tolist())
        object.__setattr__(self, "order", orders)
        for place, order in enumerate(orders):
            check_count("Each order", order, 0)
            if order > place:
                raise SpecificationError(
                    f"Occasion {place + 1} has {place} predecessors, so its order cannot be {order}. "
                    "List one order per occasion, starting with 0."
                )

    def check_grid(self, grid: Grid) -> None:
        super().check_grid(grid)
        if isinstance(self.order, tuple) and len(self.order) != grid.schedule.size:
            raise SpecificationError(
                f"order lists {len(self.order)} occasions, but the data have {grid.schedule.size}. Give one for each."
            )

    def free(self, grid: Grid) -> NDArray:
        pairs = occasion_pairs(grid)
        return pairs.steps <= np.broadcast_to(self.order, pairs.n_rows)[pairs.later]

    @property
    def band(self) -> int:
        return int(np.max(self.order))
