"""The priors of all parameters, evaluated together."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayescov.base.coordinates import Bounds
from bayescov.base.parameter_blocks import Blocks
from bayescov.errors import SpecificationError, listing
from bayescov.priors.links import NestedPrior
from bayescov.priors.pieces import Piece, merge
from bayescov.priors.prior import KINKS


class JointPrior:
    """The priors of all parameters.

    Attributes
    ----------
    by_block
        The pieces of each block.
    pieces
        The same, with each family in one piece.
    links
        The priors whose arguments are other parameters. Each comes after those of its arguments.
    hyperparameters
        A mask of those other parameters.
    bounds
        What both the parameters and their priors allow.
    kinks
        By entry, the values inside those bounds at which its prior has no derivative, in order.
    """

    def __init__(self, blocks: Blocks, pieces: Sequence[Piece], links: Sequence[NestedPrior] = ()) -> None:
        self.blocks = blocks
        self.by_block = {
            block.name: merge([piece for piece in pieces if block.holds(piece.index[0])]) for block in blocks
        }
        self.pieces = merge([piece for pieces in self.by_block.values() for piece in pieces])
        self.links = list(links)
        self.hyperparameters = np.zeros(blocks.size, dtype=bool)
        lower, upper = blocks.bounds()
        for piece in self.pieces:
            lower[piece.index] = np.maximum(lower[piece.index], piece.prior.support[0])
            upper[piece.index] = np.minimum(upper[piece.index], piece.prior.support[1])
        for link in self.links:
            lower[link.index] = link.lower
            upper[link.index] = link.upper
            self.hyperparameters[np.concatenate(list(link.parents.values()))] = True
        if (empty := lower >= upper).any():
            raise SpecificationError(
                f"The prior for {listing(blocks.titles[empty])} excludes every value that the parameter can take. "
                "Widen it."
            )
        self.kinks: dict[int, NDArray] = {}
        for piece in self.pieces:
            for place, entry in enumerate(piece.index if piece.prior.name in KINKS else ()):
                points = piece.prior.kinks(place)
                if len(inside := points[(lower[entry] < points) & (points < upper[entry])]):
                    self.kinks[int(entry)] = inside
        self.bounds = Bounds(lower, upper, kinked=list(self.kinks))

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "_kernels"}

    @cached_property
    def _kernels(self) -> list[tuple[NDArray, Callable[[NDArray], tuple[NDArray, NDArray]]]]:
        return [(piece.index, piece.kernel()) for piece in self.pieces if not piece.prior.is_flat]

    @property
    def is_separable(self) -> bool:
        """Whether the density is the sum of ``pieces``, whose arguments are constant."""
        return not self.links

    @property
    def needs_graph(self) -> list[str]:
        """The distributions that NumPy cannot evaluate."""
        return [piece.prior.name for piece in self.pieces if not piece.prior.in_numpy]

    @property
    def improper(self) -> NDArray:
        """A mask of the entries that are flat over an unlimited range."""
        flat = np.zeros(self.blocks.size, dtype=bool)
        for piece in self.pieces:
            flat[piece.index] = piece.prior.is_flat
        return flat & np.isinf(self.bounds.upper - self.bounds.lower)

    def log_density(self, values: NDArray) -> tuple[float, NDArray]:
        """The log density at one point, up to a constant, and its gradient."""
        total = 0.0
        gradient = np.zeros(len(values))
        for index, kernel in self._kernels:
            density, gradient[index] = kernel(values[index])
            total += density.sum()
        for link in self.links:
            total += link.accumulate(values, gradient)
        return total, gradient

    def given(self, values: NDArray) -> JointPrior:
        """The independent priors that are left when the hyperparameters have these values."""
        own = [piece for pieces in self.by_block.values() for piece in pieces]
        return JointPrior(self.blocks, [*own, *(link.given(values) for link in self.links)])

    def describe(self) -> list[tuple[str, str]]:
        """(parameter, prior) pairs; term by term where a block's terms have different families."""
        lines = []
        for block in self.blocks:
            parts = [(piece.index, piece.describe()) for piece in self.by_block[block.name]]
            parts += [(link.index, link.describe(self.blocks)) for link in self.links if block.holds(link.index[0])]
            for index, text in parts:
                label = block.name if len(parts) == 1 else ", ".join(self.blocks.titles[index][:3])
                more = ", ..." if len(parts) > 1 and len(index) > 3 else ""
                lines.append((label + more, text))
        return lines

    def entries(self) -> list[str]:
        """Each entry's own prior, as text."""
        texts = np.empty(self.blocks.size, dtype=object)
        for piece in self.pieces:
            for place, entry in enumerate(piece.index):
                texts[entry] = piece.describe(place)
        for link in self.links:
            texts[link.index] = [link.describe(self.blocks, place) for place in range(len(link.index))]
        return list(texts)
