"""What is known of a mean's coefficients before it is fitted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

# A sum that is this small beside its terms has cancelled, but for rounding error.
CANCELLED = 1e-12


@dataclass(frozen=True, eq=False)
class Constraints:
    """The formula's P coefficients, as an affine function of those that are free.

    Attributes
    ----------
    fixed : (P,)
        A mask of those that ``priors`` fixes.
    tied : (P,)
        A mask of those that follow from the others, by ``equal_at_baseline``.
    values : (P,)
        Every coefficient, when the free ones are zero.
    ties : (tied, P)
        How the tied ones move with the free.
    """

    fixed: NDArray
    tied: NDArray
    values: NDArray
    ties: NDArray

    @classmethod
    def fixing(cls, values: NDArray) -> Constraints:
        """Those that fix each coefficient at its value, and leave it free where that is NaN."""
        size = len(values)
        return cls(~np.isnan(values), np.zeros(size, dtype=bool), np.nan_to_num(values), np.empty((0, size)))

    @classmethod
    def none(cls, size: int) -> Constraints:
        """Those that leave every coefficient free."""
        return cls.fixing(np.full(size, np.nan))

    @property
    def free(self) -> NDArray:
        """A mask of the coefficients that are left to fit."""
        return ~(self.fixed | self.tied)

    def part(self, place: slice) -> Constraints:
        """Those on a run of coefficients, which no tie leaves."""
        owners = np.flatnonzero(self.tied)
        ties = self.ties[(place.start <= owners) & (owners < place.stop), place]
        return Constraints(self.fixed[place], self.tied[place], self.values[place], ties)

    def rows(self, rows: NDArray) -> NDArray:
        """Weights on all coefficients, (..., P), as weights on the free ones. The other columns become zero."""
        if not self.tied.any():
            return rows * self.free if self.fixed.any() else rows
        own = rows * self.free
        tied = rows[..., self.tied]
        return _cancelled(own + tied @ self.ties, np.abs(own) + np.abs(tied) @ np.abs(self.ties))

    def known(self, rows: NDArray, offsets: NDArray | float = 0.0) -> NDArray:
        """The part of ``rows @ coefficients + offsets``, (...), that no free coefficient moves."""
        used = self.values != 0
        rows = rows[..., used]
        values = self.values[used]
        return _cancelled(rows @ values + offsets, np.abs(rows) @ np.abs(values))


def _cancelled(total: NDArray, size: NDArray) -> NDArray:
    return np.where(np.abs(total) < CANCELLED * size, 0.0, total)
