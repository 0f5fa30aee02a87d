"""Dates written as digits alone. As numbers, 20231231 and 20240101 would be 8,870 days apart."""

from __future__ import annotations

import re

from bayescov.data.files.cells import Cell, Column, Role
from bayescov.data.files.dates import is_possible, names_date
from bayescov.data.files.identifiers import names_identifier
from bayescov.errors import warn

_YEAR = r"(?:19|20)\d\d"
_YEAR_FIRST = re.compile(rf"({_YEAR})(\d\d)(\d\d)(?:[T ]?(\d\d):?(\d\d):?(\d\d)?)?(?:\.0)?", re.ASCII)
# A leading zero is lost when the date is stored as a number.
_YEAR_LAST = re.compile(rf"(\d\d?)(\d\d)({_YEAR})(?:\.0)?", re.ASCII)
_MONTH = "(0[1-9]|1[0-2])"
_DAY = r"(0[1-9]|[12]\d|3[01])"
_SHORT = re.compile(rf"({_YEAR}{_MONTH}|\d\d{_MONTH}{_DAY}|0?[1-9]\d?{_MONTH}\d\d|0?[1-9]\d?{_DAY}\d\d)(\.0)?")


def separate_dates(column: Column, role: Role) -> Column | None:
    """The column with separators in its dates, if it holds compact ones and its name or role says so."""
    expected = role in ("dates", "time") or (role != "subject" and names_date(column.name))
    if not column.counts or not (expected or _year_first(next(iter(column.counts)))):
        return None
    readings = [{cell: text for cell in column.counts if (text := read(cell))} for read in (_year_first, _year_last)]
    dates = max(readings, key=len)
    remedy = f"Pass dates={[column.name]!r} if these are dates, or numbers={[column.name]!r} if they are numbers."
    if not expected:
        if len(readings[0]) == len(column.counts) and role != "subject" and not names_identifier(column.name):
            warn(f"Column {column.name!r} has {column.locate(dates, 1)}, which was not read as a date. {remedy}")
        return None
    if column.share(dates) < 0.5:
        _check_short(column, role)
        return None
    if role == "time" and not names_date(column.name):
        warn(f"Column {column.name!r} was read as dates, such as {column.locate(dates, 1)}. {remedy}")
    if strays := column.counts.keys() - dates.keys():
        raise column.stray_error(strays, "dates")
    return column.replacing(dates)


def _year_first(cell: Cell) -> str | None:
    if not (match := _YEAR_FIRST.fullmatch(str(cell))):
        return None
    year, month, day, hour, minute, second = match.groups()
    text = f"{year}-{month}-{day}" + (f" {hour}:{minute}:{second or '00'}" if hour else "")
    return text if is_possible(text) else None


def _year_last(cell: Cell) -> str | None:
    match = _YEAR_LAST.fullmatch(str(cell))
    return text if match and is_possible(text := "/".join(match.groups())) else None


def _check_short(column: Column, role: Role) -> None:
    """Six digits do not show where the year is."""
    texts = [str(cell) for cell in column.counts]
    if role != "dates" and all(map(_SHORT.fullmatch, texts)) and any(re.match(r"\d{6}", text) for text in texts):
        warn(
            f"Column {column.name!r} has {column.locate(column.counts, 1)}, which looks like a date but was read "
            f"as a number. Write dates as 2024-01-31, or pass numbers={[column.name]!r} to confirm."
        )
