"""The covariance parameters θ of one model: their order, starts and coordinates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayescov.base.coordinates import Bounds, Coordinates
from bayescov.base.parameter_blocks import Blocks
from bayescov.design.covariance import CovarianceDesign
from bayescov.design.least_squares import Scale
from bayescov.design.limits import other_structures
from bayescov.errors import SizeError
from bayescov.structures.additive import Addend, Nugget
from bayescov.structures.base import Structure
from bayescov.structures.parameter import Parameter

MAX_PARAMETERS = 4_000


class CovarianceParameters:
    """θ, of K values: the structure's parameters, and then those of each term that is added to its Σ.

    Attributes
    ----------
    parameters
        As declared, for one group.
    blocks
        Their places in θ.
    start, units : (K,)
        Start values, and the size of a large change in each.
    linear
        Whether all of Σ's factors are a fixed matrix times θ.
    """

    def __init__(
        self, structure: Structure, design: CovarianceDesign, scale: Scale, addends: Sequence[Addend] = ()
    ) -> None:
        self.structure = structure
        self.addends = [Nugget(scale), *addends] if structure.nugget else list(addends)
        self.parameters = [
            *structure.parameters(design.grid, scale),
            *(each for addend in self.addends for each in addend.parameters),
        ]
        self._common = {each.name for addend in self.addends if not addend.by_group for each in addend.parameters}
        self.n_groups = 1 if design.groups is None else len(design.groups)
        self.size = sum(each.size * (1 if each.name in self._common else self.n_groups) for each in self.parameters)
        self.linear = structure.linear and not self.addends
        if not (self.linear and structure.per_occasion and structure.band is not None):
            self.refuse_many_parameters()
        self.blocks = Blocks()
        for parameter in self.parameters:
            self.blocks.add(parameter.name, parameter, None if parameter.name in self._common else design.groups)
        self.start = self.pack({parameter.name: parameter.start for parameter in self.parameters})
        self.units = self.pack({parameter.name: _unit(parameter) for parameter in self.parameters})
        self.bases = [
            (slice(first, first + parameter.size), parameter.basis)
            for parameter in self.parameters
            if parameter.basis is not None and parameter.size
            for first in range(*self.blocks[parameter.name].place.indices(self.size)[:2], parameter.size)
        ]
        self.coordinates = Coordinates(Bounds(*self.blocks.bounds()), self.start, self.units, self.bases)

    def refuse_many_parameters(self) -> None:
        """For work that needs K × K matrices."""
        if self.size > MAX_PARAMETERS:
            name = type(self.structure).__name__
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
            block = self.blocks[name]
            value = np.asarray(value, dtype=float)
            whole = value.size == block.place.stop - block.place.start
            theta[block.place] = value.ravel() if whole else np.broadcast_to(value, block.shape or (1,)).ravel()
        return theta

    def unpack(self, theta: Any, group: int = 0) -> dict[str, Any]:
        """One group's values by name, each of shape (..., entries)."""
        values = {}
        for parameter in self.parameters:
            first = self.blocks[parameter.name].place.start + group * parameter.size * (
                parameter.name not in self._common
            )
            values[parameter.name] = theta[..., first : first + parameter.size]
        return values


def _unit(parameter: Parameter) -> Any:
    """See `Parameter.unit`."""
    if parameter.unit is not None:
        return parameter.unit
    if parameter.prior.name == "Normal":
        return parameter.prior.arguments["sigma"]
    size = np.abs(np.asarray(parameter.start, dtype=float))
    if np.isfinite(parameter.upper - parameter.lower):
        return parameter.upper - parameter.lower
    return np.where(size > 0, size, 1.0)
