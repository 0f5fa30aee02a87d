"""PyTensor's tensors among a function's arguments. Nothing here loads PyTensor unless it is given one."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np


def holds_tensor(*values: object) -> bool:
    """Whether any of the values is a tensor, or a list with one in it."""
    graph = sys.modules.get("pytensor.graph.basic")
    return graph is not None and any(
        holds_tensor(*value) if isinstance(value, list | tuple) else isinstance(value, graph.Variable)
        for value in values
    )


def as_tensor(value: Any) -> Any:
    """A tensor of doubles, from a tensor, an array, or a list of either."""
    import pytensor.tensor as pt

    if not holds_tensor(value):
        return pt.as_tensor(np.asarray(value, dtype=float))
    if isinstance(value, list | tuple):
        return pt.stack([as_tensor(each) for each in value])
    return pt.as_tensor(value).astype("float64")


def known_shape(tensor: Any) -> tuple[int, ...] | None:
    """The tensor's shape, or None if it depends on an input that has no value yet."""
    from pytensor.compile.mode import Mode
    from pytensor.graph.utils import MissingInputError

    if None not in tensor.type.shape:
        return tuple(tensor.type.shape)
    # Inferring the shape spares a draw from each random variable, which a flat prior could not give.
    inferring = Mode(linker="py", optimizer="fast_compile").including("ShapeOpt", "canonicalize")
    try:
        return tuple(int(size) for size in tensor.shape.eval(mode=inferring))
    except (MissingInputError, NotImplementedError):
        return None
