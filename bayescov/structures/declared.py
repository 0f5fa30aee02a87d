"""The covariance parameters θ of one model: their order, starts and coordinates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.base.arrays import Array
from bayescov.base.coordinates import Bounds, Coordinates
from bayescov.base.parameter_blocks import Blocks
from bayescov.design.covariance import CovarianceDesign
from bayescov.design.least_squares import Scale
from bayescov.design.limits import other_structures
from bayescov.errors import SizeError
from bayescov.structures.additive import Addend, Nugget
from bayescov.structures.base import Structure
from bayescov.structures.fixed_entries import FixedEntries, basis_of_some
from bayescov.structures.parameter import Parameter
from bayescov.structures.prior_plan import Declaration, PriorPlan
from bayescov.structures.random_covariance import RandomEffects

MAX_PARAMETERS = 4_000


class CovarianceParameters:
    """θ, of K values: the structure's parameters, and then those of each term that is added to its Σ.

    Attributes
    ----------
    scale
        That of an error whose weight is one.
    structure_names
        Those of the structure's own parameters.
    parameters
        As declared, for one group, and then the hyperparameters of any hierarchical priors, β's too.
    declarations
        The former, each with its groups.
    blocks
        The places in θ. A fixed value has none.
    fixed
        The blocks that have fixed values.
    start, units : (K,)
        Start values, and the size of a large change in each.
    linear
        Whether all of Σ's factors are a fixed matrix times θ.
    """

    def __init__(
        self,
        structure: Structure,
        design: CovarianceDesign,
        scale: Scale,
        addends: Sequence[Addend] = (),
        priors: object = None,
        coefficients: Parameter | None = None,
    ) -> None:
        self.structure = structure
        self.scale = scale
        self.addends = [Nugget(scale, design.grid.responses), *addends] if structure.nugget else list(addends)
        self.n_groups = 1 if design.groups is None else len(design.groups)
        own = structure.parameters(design.grid, scale)
        self.structure_names = {each.name for each in own}
        self.declarations: list[Declaration] = [
            *((each, design.groups) for each in own),
            *((each, design.groups if term.by_group else None) for term in self.addends for each in term.parameters),
        ]
        self.size = sum(each.size * (1 if groups is None else len(groups)) for each, groups in self.declarations)
        may_be_sparse = structure.linear and not self.addends and structure.per_occasion and structure.band is not None
        if not may_be_sparse:
            self.refuse_many_parameters()
        mean: list[Declaration] = [] if coefficients is None else [(coefficients, None)]
        plan = PriorPlan([*mean, *self.declarations], priors, complete=bool(mean))
        self.parameters = [*(each for each, _ in self.declarations), *plan.hyperparameters]
        self._lay_out(plan, design.groups)
        self.size = self.blocks.size
        shifted = any(each.constants.any() for each in self.fixed.values())
        self.linear = structure.linear and not self.addends and not shifted and self.size > 0
        self.start = self.pack({parameter.name: parameter.start for parameter in self.parameters})
        self.units = self.pack({parameter.name: parameter.large_change for parameter in self.parameters})
        self.coordinates = Coordinates(Bounds(*self.blocks.bounds()), self.start, self.units, self.bases)

    def _lay_out(self, plan: PriorPlan, groups: pd.Index | None) -> None:
        """Give each entry that is not fixed its place."""
        self._whole = plan.whole
        self.blocks = Blocks()
        self.fixed: dict[str, FixedEntries] = {}
        self.bases: list[tuple[slice, NDArray]] = []
        values = np.full(plan.whole.size, np.nan)
        values[list(plan.fixed)] = list(plan.fixed.values())
        for parameter in self.parameters:
            whole = plan.whole[parameter.name]
            first = self.blocks.size
            entries = FixedEntries(whole, values[whole.place])
            if entries.free.all():
                self.blocks.add(parameter.name, parameter, groups if whole.grouped else None)
            else:
                self.fixed[parameter.name] = entries
                self.blocks.add(entries.remainder.name, entries.remainder)
            if parameter.basis is not None and parameter.size:
                for kept in filter(np.any, entries.free.reshape(-1, parameter.size)):
                    last = first + int(kept.sum())
                    self.bases.append((slice(first, last), basis_of_some(parameter.basis, kept)))
                    first = last

    @property
    def is_hierarchical(self) -> bool:
        """Whether some parameters belong to a prior, as the spreads of `Shrinkage` and of nested priors do."""
        return any(parameter.role for parameter in self.parameters)

    @property
    def shared_effects(self) -> list[RandomEffects]:
        """The addends whose effects subjects share."""
        return [each for each in self.addends if isinstance(each, RandomEffects) and not each.grouping.of_subjects]

    def refuse_many_parameters(self) -> None:
        """For work that needs K × K matrices."""
        if self.size > MAX_PARAMETERS:
            name = type(self.structure.written).__name__
            others = other_structures(name, "StructuredAntedependence()", "ModifiedCholesky(order=1)")
            raise SizeError(
                f"{self.structure!r} has {self.size:,} parameters, and the limit is {MAX_PARAMETERS:,} (except for "
                "optimize() with Antedependence on series without gaps). Use fewer groups, or a structure whose size "
                f"does not grow with the occasions, such as {others}."
            )

    def pack(self, values: Mapping[str, Any], base: NDArray | None = None) -> NDArray:
        """θ from values by name. One group's values serve all; missing names keep ``base``."""
        theta = np.full(self.size, np.nan) if base is None else base.copy()
        for name, value in values.items():
            block = self._whole[name]
            value = np.asarray(value, dtype=float)
            if value.size != block.place.stop - block.place.start:
                value = np.broadcast_to(value, block.shape or (1,))
            theta[self.blocks[name].place] = value.ravel()[self.fixed[name].free if name in self.fixed else ...]
        return theta

    def unpack(self, theta: Array, group: int = 0) -> dict[str, Array]:
        """One group's values by name, fixed ones included, each of shape (..., entries)."""
        values = {}
        for parameter, groups in self.declarations:
            place = self.blocks[parameter.name].place
            first = 0 if groups is None else group * parameter.size
            if parameter.name in self.fixed:
                whole = self.fixed[parameter.name].fill(theta[..., place])
                values[parameter.name] = whole[..., first : first + parameter.size]
            else:
                values[parameter.name] = theta[..., place.start + first : place.start + first + parameter.size]
        return values
