"""Everything a fit reports by name: its parameters, and the quantities derived from them."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from bayescov.base.chunks import chunks
from bayescov.base.parameter_blocks import FREE, Blocks
from bayescov.specification.problem import Problem
from bayescov.structures.parameter import Quantity


class Reported:
    """A map from (β, θ) to a longer flat vector, laid out by ``blocks``."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.blocks = Blocks()
        self.blocks.extend(problem.space.blocks)
        declared = problem.bound.declared
        start = declared.unpack(declared.start)
        # These have one value for all the groups of by=.
        common = {"beta_fixed", *(name for addend in declared.addends for name in addend.quantities(start))}
        common |= {name for name, entries in declared.fixed.items() if not entries.block.grouped}
        for name, quantity in self._derived(declared.start).items():
            if name in declared.fixed:
                self.blocks.by_name.pop(name, None)  # the empty block of a parameter that is wholly fixed
            self.blocks.add(name, quantity, None if name in common else problem.design.covariance.groups)

    def _derived(self, theta: NDArray) -> dict[str, Quantity]:
        """The blocks that have fixed values, whole, and then the structure's own quantities."""
        declared = self.problem.bound.declared
        derived = {}
        if held := self.problem.design.mean.fixed:
            derived["beta_fixed"] = Quantity(np.zeros((*theta.shape[:-1], 1)) + list(held.values()), list(held))
        for name, entries in declared.fixed.items():
            derived[name] = entries.quantity(theta[..., declared.blocks[name].place])
        return derived | self.problem.bound.quantities(theta)

    def __call__(self, values: NDArray) -> NDArray:
        """The reported vector for values of shape (..., p + K)."""
        problem = self.problem
        rows = values.reshape(math.prod(values.shape[:-1]), values.shape[-1])
        parts = []
        for some in chunks(max(len(rows), 1), min(problem.design.covariance.grid.longest, 200) ** 2):
            derived = [quantity.values for quantity in self._derived(rows[some, problem.space.theta]).values()]
            parts.append(np.concatenate([rows[some], *derived], axis=1))
        return np.concatenate(parts).reshape(*values.shape[:-1], self.blocks.size)

    @cached_property
    def hidden(self) -> NDArray:
        """A mask of the entries that the data cannot identify."""
        p = self.problem.design.p
        mask = self.problem.identification.hidden(lambda theta: self(np.pad(theta, [(0, 0), (p, 0)])))
        return np.broadcast_to(mask, self.blocks.size)

    @cached_property
    def shown(self) -> NDArray:
        """A mask of the entries that belong in a summary: not a hierarchy's deviations, nor any that is there twice."""
        roles = [block.role for block in self.blocks for _ in block.titles]
        return np.array([role not in ("deviation", FREE) for role in roles], dtype=bool)
