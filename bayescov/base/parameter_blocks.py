"""Where each named parameter lies in one flat vector."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.errors import SpecificationError

# The suffix and the role of the fitted part of a block whose other entries are fixed.
FREE = "free"


class Declaration(Protocol):
    """What a block is made from: a parameter, or a quantity derived from the parameters."""

    @property
    def labels(self) -> Sequence[str] | None: ...
    @property
    def dimension(self) -> str | None: ...
    @property
    def lower(self) -> float: ...
    @property
    def upper(self) -> float: ...


@dataclass(frozen=True, eq=False)
class Block:
    """Where a named parameter or quantity lies in a flat vector. ``axes`` maps each dimension to its labels."""

    name: str
    place: slice
    axes: dict[str, list[str]]
    lower: float = -np.inf
    upper: float = np.inf
    role: str | None = None
    grouped: bool = False

    @property
    def groups(self) -> list[str]:
        """The groups that each have their own values, along the first axis, if any."""
        return next(iter(self.axes.values())) if self.grouped else []

    @property
    def terms(self) -> list[str]:
        """The labels of one group's entries. A scalar has the block's name."""
        return list(self.axes.values())[-1] if len(self.axes) > self.grouped else [self.name]

    def holds(self, entry: int) -> bool:
        """Whether a place in the flat vector lies in this block."""
        return bool(self.place.start <= entry < self.place.stop)

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of the axes."""
        return tuple(len(labels) for labels in self.axes.values())

    @cached_property
    def labels(self) -> list[str]:
        """One per entry. A scalar has the block's name."""
        if not self.axes:
            return [self.name]
        return [", ".join(entry) for entry in product(*self.axes.values())]

    @property
    def titles(self) -> list[str]:
        """The entries as ArviZ names them: ``rho``, ``beta[Intercept]``."""
        return [f"{self.name}[{label}]" for label in self.labels] if self.axes else [self.name]


class Blocks:
    """The blocks of one flat vector, in order."""

    def __init__(self) -> None:
        self.by_name: dict[str, Block] = {}
        self.size = 0

    def add(self, name: str, source: Declaration, groups: pd.Index | None = None) -> Block:
        """Append a block, with one copy per group."""
        if name in self.by_name:
            raise SpecificationError(f"Two parameters are called {name!r}. Rename one.")
        axes = {} if groups is None else {"group": [str(group) for group in groups]}
        if source.labels is not None:
            axes[source.dimension or f"{name}_term"] = [str(label) for label in source.labels]
        size = int(np.prod([len(labels) for labels in axes.values()]))
        place = slice(self.size, self.size + size)
        role = getattr(source, "role", None)
        self.by_name[name] = Block(name, place, axes, source.lower, source.upper, role, groups is not None)
        self.__dict__.pop("titles", None)
        self.size += size
        return self.by_name[name]

    def extend(self, others: Blocks) -> None:
        """Append the blocks of another vector."""
        for block in others:
            if block.name in self.by_name:
                raise SpecificationError(f"Two parameters are called {block.name!r}. Rename one.")
            place = slice(block.place.start + self.size, block.place.stop + self.size)
            self.by_name[block.name] = replace(block, place=place)
        self.size += others.size
        self.__dict__.pop("titles", None)

    def __iter__(self) -> Iterator[Block]:
        return iter(self.by_name.values())

    def __getitem__(self, name: str) -> Block:
        """A block or, if some of its entries are fixed, the rest of it."""
        return self.by_name.get(name) or self.by_name.get(f"{name}_{FREE}") or self.by_name[name]

    @cached_property
    def titles(self) -> NDArray:
        """Every entry's name."""
        return np.array([title for block in self for title in block.titles], dtype=object)

    def bounds(self) -> tuple[NDArray, NDArray]:
        """Every entry's lower and upper limit."""
        lower, upper = np.empty((2, self.size))
        for block in self:
            lower[block.place] = block.lower
            upper[block.place] = block.upper
        return lower, upper
