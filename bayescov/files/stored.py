"""What the readers of typed formats have in common."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayescov.errors import DataError, listing

SECONDS_PER_DAY = 86_400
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
        # The years 1678 to 2261, which every supported pandas can hold.
        if (wild := counts[seconds.abs() > 9.2e9]).size:
            raise DataError(
                f"Column {counts.name!r} has times out of range: {listing(wild, 3)} in rows {listing(wild.index, 3)}. "
                "Correct them, or pass missing= with any that marks a missing value."
            )
        elapsed = pd.to_timedelta((seconds * 1e6).round(), unit="us")
        if self.epoch is None:
            return elapsed
        dates = elapsed + pd.Timestamp("1970-01-01")
        return dates if self.zone is None else dates.dt.tz_localize("UTC").dt.tz_convert(self.zone)


@dataclass(frozen=True)
class Stored:
    """A column as the file holds it, with the labels of its codes and the meaning of its times."""

    values: pd.Series
    labels: Labels = field(default_factory=dict)
    scale: TimeScale | None = None
