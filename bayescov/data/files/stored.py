"""What the readers of typed formats have in common."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayescov.errors import DataError, listing

SECONDS_PER_DAY = 86_400
# The years 1 to 9999, in seconds from 1970.
_EARLIEST = -62_135_596_800
_LATEST = 253_402_300_800
Labels = dict[float | str, str]
# From all of a file's column names to those that are to be read.
Choose = Callable[[Sequence[str]], list[str]]


@dataclass(frozen=True)
class TimeScale:
    """Numbers that count `seconds` each: from `epoch` for dates, or from nothing for durations."""

    seconds: float
    epoch: str | None = None
    zone: str | None = None

    def convert(self, counts: pd.Series) -> pd.Series:
        seconds = counts.astype(float) * self.seconds
        if self.epoch is not None:
            seconds += np.datetime64(self.epoch, "s").astype("int64")
        if (wild := counts[(seconds < _EARLIEST) | (seconds >= _LATEST)]).size:
            raise DataError(
                f"Column {counts.name!r} has times out of range: {listing(wild, 3)} in rows {listing(wild.index, 3)}. "
                "Correct them, or pass missing= with any that marks a missing value."
            )
        whole = np.floor(seconds.fillna(0).to_numpy())
        fraction = np.round(1e6 * (seconds.fillna(0).to_numpy() - whole))
        microseconds = whole.astype("int64") * 10**6 + fraction.astype("int64")
        dtype = "timedelta64[us]" if self.epoch is None else "datetime64[us]"
        times = pd.Series(microseconds.view(dtype), index=counts.index, name=counts.name).mask(seconds.isna())
        return times if self.zone is None else times.dt.tz_localize("UTC").dt.tz_convert(self.zone)


@dataclass(frozen=True)
class Stored:
    """A column as the file holds it, with the labels of its codes and the meaning of its times.

    `doubt` says, after the column's name, what reading it may have lost.
    """

    values: pd.Series
    labels: Labels = field(default_factory=dict)
    scale: TimeScale | None = None
    doubt: str | None = None
