"""Match an array of the user's to a block of parameters, by its labels where it has them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from bayescov.base.parameter_blocks import Block
from bayescov.errors import SpecificationError, listing

# The stored name of a supplied block, when the user's model has another variable under the block's own.
SUPPLIED = "{}_supplied"


def block_order(block: Block, shape: Sequence[int], labels: Sequence[Sequence[object] | None], source: str) -> NDArray:
    """For each of the block's entries, in its shape, a place in the flattened array.

    ``labels`` has those of each of the array's axes, or None. One group's values serve all the groups of ``by``.
    ``source`` names the array in errors.
    """
    kept = [axis for axis, size in enumerate(shape) if size != 1]
    order = np.arange(math.prod(shape)).reshape([shape[axis] for axis in kept])
    given = [_as_text(labels[axis]) for axis in kept]
    wanted = {name: names for name, names in block.axes.items() if len(names) != 1}
    if len(given) < len(wanted):
        wanted.pop("group", None)
    axes = list(wanted.values())
    if len(given) == len(axes) == 2 and _matches(given[::-1], axes) > _matches(given, axes):
        order = order.T
        given.reverse()
    if order.shape != tuple(len(names) for names in axes):
        layout = "; ".join(f"{name}: {listing(names)}" for name, names in block.axes.items()) or "one number"
        raise SpecificationError(
            f"{source} has shape {tuple(shape)}, but {block.name!r} needs {block.shape} ({layout})."
        )
    for axis, (theirs, ours) in enumerate(zip(given, axes, strict=True)):
        if theirs is None:
            continue
        if sorted(theirs) == sorted(ours):
            order = order.take([theirs.index(name) for name in ours], axis)
        elif any(name in ours and name != own for name, own in zip(theirs, ours, strict=True)):
            raise SpecificationError(
                f"{source} is labelled {listing(theirs)}, but {block.name!r} needs {listing(ours)}. Use those labels."
            )
    sizes = [len(names) if name in wanted else 1 for name, names in block.axes.items()]
    return np.broadcast_to(order.reshape(sizes), block.shape)


def _as_text(labels: Sequence[object] | None) -> list[str] | None:
    """None for 0, 1, 2, ..., which is what ArviZ puts on an axis that has no labels."""
    if labels is None or list(labels) == list(range(len(labels))):
        return None
    return [str(label) for label in labels]


def _matches(given: Sequence[list[str] | None], axes: Sequence[list[str]]) -> int:
    return sum(sorted(theirs or ()) == sorted(ours) for theirs, ours in zip(given, axes, strict=True))
