"""What the rectangles of a design cannot determine."""

from __future__ import annotations

import numpy as np

from bayescov.errors import IdentificationError, listing
from bayescov.families.interval import IntervalFamily
from bayescov.likelihood.identification import Identification
from bayescov.likelihood.latent.rectangles.measurements import LatentCovariance
from bayescov.likelihood.solvers.base import as_dense
from bayescov.likelihood.spectra import null_space
from bayescov.structures.bound import BoundStructure

# A parameter that moves the correlations by less than this share of its effect on z moves them by rounding error.
ROUNDING = 1e-10


class CorrelationIdentification(Identification):
    """Discrete data determine the family's parameters, and the correlation of each pair that is seen together."""

    def __init__(self, family: IntervalFamily, bound: BoundStructure) -> None:
        self.bound = bound
        self.point = bound.generic_point()
        self.null = np.empty((bound.size, 0))
        if bound.size == 0 or any(parameter.role for parameter in bound.declared.parameters):
            return
        flat, jacobian = bound.linearise(bound.coordinates.values(self.point))
        jacobian = bound.coordinates.chain(self.point, as_dense(jacobian))
        grid, patterns = bound.grid, bound.design.patterns
        attended = np.zeros((len(patterns.counts), grid.longest), dtype=bool)
        attended[np.repeat(np.arange(len(attended)), patterns.lengths), grid.position[patterns.rows]] = True
        later, earlier = np.tril_indices(grid.longest, -1)
        seen = np.zeros((len(grid.lengths), len(later)), dtype=bool)
        np.logical_or.at(seen, patterns.series, attended[:, later] & attended[:, earlier])
        slopes = np.zeros((seen.size, bound.size))
        for columns, changes in LatentCovariance(family, bound).changes(flat, jacobian):
            slopes[:, columns] = changes[..., later, earlier].reshape(len(columns), -1).T
        slopes[np.abs(slopes) < ROUNDING * np.abs(jacobian).max(axis=0)] = 0.0
        if (is_scale := jacobian[: bound.layout.size].any(axis=0) & ~slopes.any(axis=0)).any() and len(later):
            raise IdentificationError(
                f"Under {family.title} only the correlations of {bound.structure!r} reach the data, and "
                f"{listing(bound.declared.blocks.titles[is_scale])} does not move them. Fix or remove it."
            )
        own = jacobian[bound.layout.size :]
        informed = np.r_[slopes[seen.ravel()], own]
        self.null = null_space(informed.T @ informed)
        if self.nullity:
            self._refuse_absorbed_effects()
            self._refuse_redundancy(np.r_[slopes, own])
