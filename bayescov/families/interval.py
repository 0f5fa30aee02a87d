"""Families in which a measurement says that an entry of a latent normal vector has a value, or lies in an interval."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.base.arrays import Array, Namespace
from bayescov.data.frames import describe_rows
from bayescov.design.grid import Grid
from bayescov.design.mean import MeanDesign
from bayescov.errors import SizeError, SpecificationError
from bayescov.families.base import Family
from bayescov.structures.base import Values

# How a measurement's two numbers become the ends of its interval. They are the ends themselves; the ends on the
# logistic scale; or a count's log mean and 1/shape.
NORMAL, LOGISTIC, COUNT = range(3)
# This stands for infinity, which would turn a zero derivative into NaN.
UNBOUNDED = 1e100
# Each subject's Σ is dense, and their integral has a dimension for each measurement.
MOST_OCCASIONS = 100


@dataclass(frozen=True)
class IntervalFamily(Family):
    """The latent vector is N(0, Σ). What is known of R measurements is held as *bounds*, (R, 2), on the response.

    η is the linear predictor with its offset, of shape (..., R), and each of ``values`` has shape (..., entries).
    """

    @property
    def margin(self) -> int:
        """What `numbers` gives."""
        return NORMAL

    @abstractmethod
    def numbers(self, values: Values, eta: Array, bounds: NDArray, xp: Namespace) -> tuple[Array, Array]:
        """The two from which each measurement's interval follows, in NumPy, on the tape or in PyTensor."""

    @abstractmethod
    def response(self, values: Values, eta: NDArray, latent: NDArray, table: pd.DataFrame) -> NDArray:
        """The measurements that latent values give at a table's rows. A discrete family's are standard normal."""

    def bounds(self, response: NDArray, table: pd.DataFrame) -> NDArray:
        """What values of the formula's left side say, at a table's rows."""
        return np.column_stack([response, response]).round()

    def own_bounds(self, mean: MeanDesign) -> NDArray:
        """Those of a model's own measurements."""
        return self.bounds(mean.observed, mean.panel.table.iloc[mean.panel.rows])

    def is_exact(self, bounds: NDArray) -> NDArray:
        """A mask of the measurements that give a latent value itself."""
        return np.zeros(len(bounds), dtype=bool)

    @abstractmethod
    def outcomes(self, bounds: NDArray) -> dict[str, NDArray]:
        """Masks of the measurements that have each of the outcomes whose shares are worth checking."""

    def steps(self, values: Values, eta: NDArray) -> NDArray:
        """Rising values of the response, (R, S), from the least to nearly all that one η, (R,), makes possible."""
        raise NotImplementedError("Only a discrete response has steps.")

    def inexact(self, mean: MeanDesign) -> NDArray:
        bounds = self.own_bounds(mean)
        return np.column_stack([~self.is_exact(bounds), np.abs(bounds) == UNBOUNDED])

    def check_grid(self, grid: Grid) -> None:
        if grid.longest > MOST_OCCASIONS:
            own = "If each subject has fewer, pass occasions='own'. Otherwise fit" if grid.schedule.shared else "Fit"
            raise SizeError(
                f"With {self.title} a series can have at most {MOST_OCCASIONS} occasions, and the longest here has "
                f"{grid.longest:,}. {own} a shorter stretch, or use bc.gee."
            )

    def deviance(self, values: Values, squared: Array, n: NDArray, xp: Namespace) -> NoReturn:
        self._refuse_distances()

    def given(self, values: Values, known: NDArray, squared: NDArray) -> NoReturn:
        self._refuse_distances()

    def _refuse_distances(self) -> NoReturn:
        raise SpecificationError(
            f"This needs each measurement's own residual, and {self.title} may give only an interval."
        )


def describe_values(name: str | int, values: NDArray, index: pd.Index, rows: NDArray) -> str:
    """As in "'y' is 2 in rows 4 and 7", for some measurements' values and their positions in the input."""
    distinct = [f"{value:.10g}" for value in np.unique(values)]
    shown = ", ".join(distinct if len(distinct) <= 3 else [*distinct[:3], "..."])
    return f"{name!r} is {shown} in {describe_rows(index, np.sort(rows))}"
