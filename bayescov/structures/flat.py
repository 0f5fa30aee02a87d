"""The flat vector z, through which a solver learns every Σ."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class FlatParts(NamedTuple):
    """Within each series, Σ = form(pairs, rows) + diag(diagonal) + loadings·loadings'.

    Attributes
    ----------
    pairs : (..., pairs)
    rows : (..., R)
    diagonal : (..., R) or None
    loadings : (..., R, q) or None
    """

    pairs: NDArray
    rows: NDArray
    diagonal: NDArray | None = None
    loadings: NDArray | None = None


@dataclass(frozen=True)
class FlatLayout:
    """z holds the `FlatParts` end to end, with the loadings row by row."""

    n_pairs: int
    n_rows: int
    has_diagonal: bool = False
    n_loadings: int = 0

    @property
    def size(self) -> int:
        """The length of z."""
        return self.n_pairs + self.n_rows * (1 + self.has_diagonal + self.n_loadings)

    @property
    def additive(self) -> bool:
        """Whether anything is added to the form's Σ."""
        return self.has_diagonal or self.n_loadings > 0

    def split(self, flat: NDArray) -> FlatParts:
        """The parts, from the last axis."""
        rows_end = self.n_pairs + self.n_rows
        diagonal_end = rows_end + self.n_rows * self.has_diagonal
        return FlatParts(
            flat[..., : self.n_pairs],
            flat[..., self.n_pairs : rows_end],
            flat[..., rows_end:diagonal_end] if self.has_diagonal else None,
            flat[..., diagonal_end:].reshape(*flat.shape[:-1], self.n_rows, self.n_loadings)
            if self.n_loadings
            else None,
        )

    def zeros(self) -> tuple[NDArray, FlatParts]:
        """A z of zeros, and its parts as views to fill."""
        flat = np.zeros(self.size)
        return flat, self.split(flat)
