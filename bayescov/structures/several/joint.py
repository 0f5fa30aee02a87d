"""What the forms for several responses have in common."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from bayescov.design.block_grid import BlockGrid
from bayescov.design.grid import Grid
from bayescov.structures.wrapper import Wrapper


@dataclass(frozen=True, repr=False)
class Joint(Wrapper):
    """A structure on a `BlockGrid`."""

    # How it joins the responses, for a fit's notes.
    description: ClassVar[str]

    def check_grid(self, grid: Grid) -> None:
        self.inner.check_grid(grid.visits)


def blocks(grid: Grid) -> BlockGrid:
    """The grid of a `Joint` structure, as its own type."""
    assert isinstance(grid, BlockGrid)
    return grid
