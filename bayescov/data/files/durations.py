"""Elapsed times written as text, such as 36:00:00 and "1 days 12:00:00"."""

from __future__ import annotations

import re

import pandas as pd

from bayescov.data.files.cells import Cell, Column

_DURATION = re.compile(r"(?:(-?\d{1,5}) days?,? \+?|(-))?(\d{1,6}):([0-5]\d):([0-5]\d(?:\.\d+)?)", re.ASCII)


def is_duration(cell: Cell) -> bool:
    return bool(_DURATION.fullmatch(str(cell)))


def is_elapsed(cell: Cell) -> bool:
    """Whether the cell is a duration that cannot be a time of day."""
    match = _DURATION.fullmatch(str(cell))
    return match is not None and bool(match[1] or match[2] or int(match[3]) >= 24)


class Durations:
    """A column of durations."""

    def __init__(self, column: Column) -> None:
        self.column = column

    def read(self) -> pd.Series:
        seconds = {}
        for cell in self.column.counts:
            if not (match := _DURATION.fullmatch(str(cell))):
                raise self.column.stray_error([cell], "durations")
            clock = 3600 * int(match[3]) + 60 * int(match[4]) + float(match[5])
            seconds[cell] = 86400 * int(match[1] or 0) + (-clock if match[2] else clock)
        return pd.to_timedelta(pd.Series([seconds.get(cell) for cell in self.column.cells], dtype=float), unit="s")
