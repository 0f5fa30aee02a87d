"""Dates as people write them, whether the day or the month comes first, and elapsed times such as 36:00:00."""

from __future__ import annotations

import re
from collections.abc import Collection
from datetime import datetime

import pandas as pd

from bayescov.data.files.cells import Cell, Column
from bayescov.errors import DataError, warn

_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_MONTHS = {name[:length]: month for month, name in enumerate(_MONTH_NAMES, 1) for length in (3, 4, 9)}
_NAME = rf"(?P<month>{'|'.join(_MONTHS)})\.?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_CLOCK = (
    r"(?:(?:T|:|,? +)(?P<hour>\d\d?)(?P<rest>:\d\d(?::\d\d(?:\.\d+)?)?)"
    r" ?(?P<half>[AP]M)? ?(?P<zone>Z|UTC|[+-]\d\d(?::?\d\d)?)?)?"
)
# Explicit forms, because the lenient parsers swap day and month value by value, and take "May" for a date.
_FORMS = [
    re.compile(form + _CLOCK, re.ASCII | re.IGNORECASE)
    for form in (
        r"(?P<year>[12]\d{3})([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)",
        r"(?P<year>[12]\d{3})\. ?(?P<month>\d\d?)\. ?(?P<day>\d\d?)\.?",
        r"(?P<first>\d\d?)([-/.]) ?(?P<second>\d\d?)\2 ?(?P<year>[12]\d{3})\.?",
        r"(?P<first>\d\d?(?=/)|\d\d(?=.\d\d))([-/.])(?P<second>\d\d?)\2(?P<year>\d\d)",
        rf"(?P<day>\d\d?)\.?[-/ ]?{_NAME}[-/, ]*{_YEAR}",
        rf"{_NAME}[- ](?P<day>\d\d?)[-, ]+{_YEAR}",
    )
]
# 1.2.24 may as well be a section or a nested identifier.
_TERSE = re.compile(r"(?P<first>\d\d?)([-.])(?P<second>\d\d?)\2(?P<year>\d\d)" + _CLOCK, re.ASCII | re.IGNORECASE)
_DATE_NAMES = {"date", "dates", "datetime", "datum", "fecha", "dob", "dt", "timestamp", "visitdate"}
# The years 1927 to 2064.
_SERIALS = (10_000, 60_000)
_DURATION = re.compile(r"(?:(-?\d{1,5}) days?,? \+?|(-))?(\d{1,6}):([0-5]\d):([0-5]\d(?:\.\d+)?)", re.ASCII)


def _parts(cell: Cell, terse: bool = True) -> dict[str, str]:
    for form in [*_FORMS, _TERSE] if terse else _FORMS:
        if isinstance(cell, str) and (match := form.fullmatch(cell)):
            return match.groupdict("")
    return {}


def is_date(cell: Cell, terse: bool = False) -> bool:
    """Whether the cell is written like a date, be it a possible one or not."""
    return bool(_parts(cell, terse))


def is_possible(cell: Cell) -> bool:
    """Whether the cell is a date of the calendar, with the day or the month first."""
    parts = _parts(cell)
    return bool(parts) and any(_moment(parts, dayfirst) for dayfirst in (True, False))


def names_date(name: str) -> bool:
    words = re.sub(r"[\W_\d]+|(?<=[a-z])(?=[A-Z])", " ", name).casefold().split()
    return bool(_DATE_NAMES.intersection(words))


def check_serials(name: str, numbers: pd.Series) -> None:
    """A spreadsheet's dates become counts of days when their format is lost, and would pass for a measurement."""
    known = numbers.dropna()
    if names_date(name) and len(known) and known.between(*_SERIALS).all():
        first = pd.Timestamp("1899-12-30") + pd.Timedelta(days=int(known.iloc[0]))
        warn(
            f"Column {name!r} looks like a spreadsheet's serial dates ({known.iloc[0]:g} would be {first:%Y-%m-%d}), "
            "and was read as numbers of days. Format it as dates in the spreadsheet, and save it again."
        )


def _moment(parts: dict[str, str], dayfirst: bool) -> datetime | None:
    if "first" in parts:
        day, month = (parts["first"], parts["second"]) if dayfirst else (parts["second"], parts["first"])
    else:
        day = parts["day"]
        month = parts["month"]
    year = int(parts["year"])
    hour = int(parts["hour"] or 0)
    if len(parts["year"]) == 2:
        year += 1900 if year >= 69 else 2000
    if parts["half"]:
        hour = hour % 12 + (12 if parts["half"].upper() == "PM" else 0)
    date = f"{year:04}-{_MONTHS.get(month.lower()) or int(month):02}-{int(day):02}"
    zone = parts["zone"].upper().replace("UTC", "Z")
    try:
        return datetime.fromisoformat(f"{date}T{hour:02}{parts['rest'] or ':00'}{zone}")
    except ValueError:
        return None


class Dates:
    """A column of dates, read both with the day first and with the month first."""

    def __init__(self, column: Column) -> None:
        self.column = column
        self.parts = {cell: _parts(cell) for cell in column.counts}
        self.readings = {
            order: {cell: _moment(parts, order) for cell, parts in self.parts.items()} for order in (True, False)
        }
        self.misfits = {
            order: {cell for cell, moment in reading.items() if moment is None}
            for order, reading in self.readings.items()
        }

    @property
    def evident_order(self) -> bool | None:
        """Whether the day comes first, if the column's own values show it."""
        if self.misfits[True] == self.misfits[False]:
            return None
        return len(self.misfits[True]) <= len(self.misfits[False])

    def read(self, dayfirst: bool | None, elsewhere: Collection[bool]) -> pd.Series:
        """The dates, given the orders that are evident in other columns."""
        column = self.column
        if impossible := self.misfits[True] & self.misfits[False]:
            raise column.stray_error(impossible, "dates")
        order = self.evident_order if dayfirst is None else dayfirst
        if order is None:
            order = self._infer_order(elsewhere)
        if misfits := self.misfits[order]:
            raise DataError(
                f"Column {column.name!r} is read with dayfirst={order}, which does not fit "
                f"{column.locate(misfits)}. Write all its dates one way, best as year-month-day."
            )
        reading = self.readings[order]
        if short := [cell for cell, parts in self.parts.items() if len(parts["year"]) == 2]:
            warn(
                f"Column {column.name!r} has two-digit years, taken to come last and to lie in 1969 to 2068: "
                f"{column.locate(short, 1)} was read as {reading[short[0]]:%Y-%m-%d}. Write years in full, "
                f"or pass text={[column.name]!r} if these are labels."
            )
        zoned = {cell for cell, parts in self.parts.items() if parts["zone"]}
        if 0 < len(zoned) < len(reading):
            raise DataError(
                f"Column {column.name!r} gives a time zone for {column.locate(zoned, 1)} but not for "
                f"{column.locate(reading.keys() - zoned, 1)}. Give one for all times or for none."
            )
        moments = pd.Series([reading.get(cell) for cell in column.cells], dtype=object)
        try:
            return pd.to_datetime(moments, utc=bool(zoned))
        except ValueError as error:
            raise DataError(f"Column {column.name!r} has a date out of range ({error}). Correct it.") from None

    def _infer_order(self, elsewhere: Collection[bool]) -> bool:
        by_day = self.readings[True]
        by_month = self.readings[False]
        doubtful = [cell for cell in by_day if by_day[cell] != by_month[cell]]
        if not doubtful:
            return True
        if len(elsewhere) == 1:
            return next(iter(elsewhere))
        raise DataError(
            f"Column {self.column.name!r} has {self.column.locate(doubtful, 1)}, and the file does not show "
            f"whether the day or the month comes first. Pass dayfirst=True to read it as "
            f"{by_day[doubtful[0]]:%d %B %Y}, or dayfirst=False for {by_month[doubtful[0]]:%d %B %Y}."
        )


def all_dates(column: Column) -> Dates:
    """A column that must hold nothing but dates."""
    if strays := {cell for cell in column.counts if not is_date(cell, terse=True)}:
        raise column.stray_error(strays, "dates")
    return Dates(column)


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
