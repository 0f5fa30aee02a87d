"""A prior whose arguments are other parameters: one level of a hierarchy."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayescov.base.parameter_blocks import Blocks
from bayescov.priors.families import FAMILIES
from bayescov.priors.normalising import LOCATION_AND_SCALE, is_truncated, log_constant, log_mass
from bayescov.priors.pieces import Piece, broadcast
from bayescov.priors.prior import HORSESHOE, Prior, show_numbers

RELATIVE_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class NestedPrior:
    """One distribution on n entries of the flat vector, truncated to ``lower`` and ``upper``.

    Attributes
    ----------
    constants, parents
        By argument, (n,) values or (n,) places in the flat vector. The horseshoe has the further parents
        ``global`` and ``local``.
    """

    index: NDArray
    name: str
    constants: dict[str, NDArray]
    parents: dict[str, NDArray]
    lower: NDArray
    upper: NDArray

    @property
    def family(self) -> str:
        """The distribution, given the parents."""
        return "Normal" if self.name == HORSESHOE else self.name

    @cached_property
    def is_truncated(self) -> bool:
        """Whether the bounds cut into that distribution."""
        return is_truncated(self.family, self.lower, self.upper)

    def moved(self, places: NDArray) -> NestedPrior:
        """The same link in a vector where entry k lies at ``places[k]``."""
        return replace(self, index=places[self.index], parents={key: places[at] for key, at in self.parents.items()})

    def arguments(self, parents: Mapping[str, Any]) -> dict[str, Any]:
        """The family's arguments, from the parents' values, (..., n), as arrays or tensors."""
        given = {**self.constants, **parents}
        if self.name != HORSESHOE:
            return given
        # Piironen and Vehtari (2017), equation 2.8: the slab adds its precision to the horseshoe's.
        spread = given["scale"] * given["global"] * given["local"]
        return {"mu": given["mu"], "sigma": (spread**-2.0 + given["slab"] ** -2.0) ** -0.5}

    def arguments_at(self, values: NDArray) -> dict[str, NDArray]:
        """`arguments`, for flat vectors (..., K)."""
        return self.arguments({key: values[..., at] for key, at in self.parents.items()})

    def neighbours(self, values: NDArray) -> tuple[dict[str, NDArray], NDArray]:
        """For central differences by each of m parents: the arguments, (1 + 2m, n), and the steps, (m, n).

        Row 0 is at the point itself, and rows 2k + 1 and 2k + 2 have parent k a step ahead and a step behind.
        """
        location, scale = LOCATION_AND_SCALE.get(self.family, ("", ""))
        steps = np.empty((len(self.parents), len(self.index)))
        parents = {}
        for k, (key, at) in enumerate(self.parents.items()):
            steps[k] = RELATIVE_STEP * (self.arguments_at(values)[scale] if key == location else values[at])
            parents[key] = values[at] + self._directions[k] * steps[k]
        return self.arguments(parents), steps

    def add_slopes(self, gradient: NDArray, function: NDArray, steps: NDArray) -> None:
        """Add the derivatives by the parents of a function's sum, from its values at the `neighbours`."""
        slopes = (function[1::2] - function[2::2]) / (2 * steps)
        gradient += np.bincount(self._all_parents, slopes.ravel(), len(gradient))

    def log_densities(self, values: NDArray, arguments: dict[str, NDArray]) -> tuple[NDArray, NDArray]:
        """Each entry's normalised log density under these arguments, and its derivative by the entry."""
        density, slope = FAMILIES[self.family].kernel(values[self.index], **arguments)
        density = density + log_constant(self.family, arguments)
        if self.is_truncated:
            density = density - log_mass(self.family, arguments, self.lower, self.upper)
        return density, slope

    def accumulate(self, values: NDArray, gradient: NDArray) -> float:
        """The log density, whose derivatives by the entries and by the parents are added to ``gradient``."""
        arguments, steps = self.neighbours(values)
        density, slope = self.log_densities(values, arguments)
        gradient[self.index] += slope[0]
        self.add_slopes(gradient, density, steps)
        return float(density[0].sum())

    def given(self, values: NDArray) -> Piece:
        """The ordinary prior that is left when the parents have these values."""
        prior = Prior(self.family, **self.arguments_at(values))
        return Piece(self.index, broadcast(prior, self.name, self.index.shape))

    def describe(self, blocks: Blocks, place: int | None = None) -> str:
        """As text, for one entry or for all, with the parents' names for arguments."""
        some = slice(None) if place is None else slice(place, place + 1)
        shown = {key: show_numbers(value[some]) for key, value in self.constants.items()}
        for key, at in self.parents.items():
            title = blocks.titles[at[some][0]]
            shown[key] = title.partition("[")[0] if place is None else title
        order = [*FAMILIES[self.family].defaults, *shown]
        return f"{self.name}({', '.join(f'{key}={shown[key]}' for key in sorted(shown, key=order.index))})"

    @cached_property
    def _directions(self) -> NDArray:
        count = len(self.parents)
        return np.column_stack([np.zeros(count), np.kron(np.eye(count), [1.0, -1.0])])[..., None]

    @cached_property
    def _all_parents(self) -> NDArray:
        return np.concatenate(list(self.parents.values()))
