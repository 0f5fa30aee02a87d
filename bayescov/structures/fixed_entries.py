"""A declared block of which the user has fixed some entries."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from bayescov.base.arrays import Array
from bayescov.base.parameter_blocks import FREE, Block
from bayescov.priors import Prior
from bayescov.structures.parameter import Parameter, Quantity


class FixedEntries:
    """The map from a block's free entries to all of them.

    Parameters
    ----------
    block
        The whole block, with every group.
    values
        The fixed value of each of its entries, or NaN.
    """

    def __init__(self, block: Block, values: NDArray) -> None:
        self.block = block
        self.free = np.isnan(values)
        self.constants = np.nan_to_num(values)

    @property
    def remainder(self) -> Parameter:
        """A stand-in that lays out the free entries. With none it is empty, and keeps the block's name."""
        block = self.block
        labels = [label for label, is_free in zip(block.labels, self.free, strict=True) if is_free]
        inside = np.clip(0.0, np.nextafter(block.lower, np.inf), np.nextafter(block.upper, -np.inf))
        whole = Parameter(block.name, inside, Prior("Flat"), block.lower, block.upper, labels)
        return replace(whole, name=f"{block.name}_{FREE}", role=FREE) if labels else whole

    def fill(self, free_values: Array) -> Array:
        """All entries, (..., n), from the free ones, as arrays or tensors."""
        if not self.free.any():
            return free_values.sum(axis=-1, keepdims=True) + self.constants
        return free_values[..., np.maximum(np.cumsum(self.free) - 1, 0)] * self.free.astype(float) + self.constants

    def quantity(self, free_values: NDArray) -> Quantity:
        """The whole block, to report."""
        block = self.block
        has_terms = len(block.axes) > block.grouped
        dimension = list(block.axes)[-1] if has_terms else None
        return Quantity(self.fill(free_values), block.terms if has_terms else None, block.lower, block.upper, dimension)


def basis_of_some(basis: NDArray, kept: NDArray) -> NDArray:
    """`Parameter.basis` for the entries in a mask, when the others do not move."""
    return basis if kept.all() else np.linalg.inv(np.linalg.qr(np.linalg.inv(basis)[:, kept], mode="r"))
