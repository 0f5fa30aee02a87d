"""Known weights, which divide each measurement's error variance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.data import frames
from bayescov.errors import DataError, listing

WEIGHTS = "weights of the measurements"


@dataclass(frozen=True)
class Weights:
    """One column of positive numbers."""

    column: str

    @property
    def columns(self) -> list[str]:
        """The data's columns that it reads."""
        return [self.column]

    def matrix(self, frame: pd.DataFrame) -> NDArray:
        """The weights of some rows, (rows, 1)."""
        values = frame[[self.column]].to_numpy(dtype=float)
        if not (values > 0).all():
            raise DataError(
                f"Weights must be positive, but {self.column!r} has {listing(np.unique(values[~(values > 0)]))}."
            )
        return values

    def check(self, data: pd.DataFrame, measured: NDArray) -> None:
        """Refuse a weight that is not a positive number, in the rows of a mask."""
        column = frames.plain_column(data[self.column])
        frames.refuse_numbers_as_text(column, data.index, must_be_numeric=True)
        if column.dtype.kind not in "iuf":
            raise DataError(f"The weights {self.column!r} must be numbers, not {column.dtype}. Convert the column.")
        faults = {"missing": column.isna(), "zero": column == 0, "negative": column < 0}
        for fault, mask in faults.items():
            if len(rows := np.flatnonzero(mask & measured)):
                raise DataError(
                    f"The weight {self.column!r} is {fault} in {frames.describe_rows(data.index, rows)}. "
                    "A weight divides a variance, so it must be positive. Correct it, or drop the row."
                )
