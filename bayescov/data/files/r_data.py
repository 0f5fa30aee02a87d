"""Data frames in R's .rds and .rda files. No R code is run. Importing this module imports rdata."""

from __future__ import annotations

import zoneinfo
from collections.abc import Callable

import numpy as np
import pandas as pd

from bayescov.data.files.r_objects import Node
from bayescov.data.files.r_parsing import parse
from bayescov.data.files.stored import SECONDS_PER_DAY, Choose, Labels, Stored, TimeScale
from bayescov.errors import DataError, listing, suggestion, thread_filter

_UNITS = {"secs": 1, "mins": 60, "hours": 3600, "days": SECONDS_PER_DAY, "weeks": 7 * SECONDS_PER_DAY}
_PERIOD_SLOTS = {"minute": 60, "hour": 3600, "day": SECONDS_PER_DAY}
# Classes under which a number means what it says.
_PLAIN_CLASSES = {
    *("numeric", "double", "integer", "logical", "AsIs", "ts", "matrix", "array", "units", "pillar_num"),
    *("labelled", "labelled_spss", "haven_labelled", "haven_labelled_spss", "avector", "impute"),
}
_ROW_NAMES = "unnamed_1"
_LEAVE_OUT = "or leave it out with columns=."


def read_r(
    content: bytes, sheet: str | int | None, encoding: str | None, choose: Choose, tick: Callable[[], None]
) -> dict[str, Stored]:
    # It warns of file extensions, and of text that it cannot decode, which is refused.
    with thread_filter("ignore", module="rdata"):
        parsed = parse(content, tick)
        frame = _choose_frame(Node(parsed.object, encoding or parsed.extra.encoding or "utf-8"), sheet)
        names = frame.texts("names")
        columns = dict(zip(names, frame.items, strict=True))
        row_names = frame.attributes["row.names"].values("A row name")
        is_numbered = pd.api.types.is_numeric_dtype(row_names)
        # Rows that are merely counted are stored as NA and their number.
        rows = abs(int(row_names[1])) if is_numbered and row_names.hasnans else len(row_names)
        if not is_numbered and not all(str(name).isdigit() for name in row_names):
            names.insert(0, _ROW_NAMES)
            columns[_ROW_NAMES] = frame.attributes["row.names"]
        return {name: _column(name, columns[name], rows) for name in choose(names)}


def _choose_frame(content: Node, sheet: str | int | None) -> Node:
    objects = content.members or {"1": content}
    if not content.classes and not content.is_vector and (names := content.texts("names")):
        objects = dict(zip(names, content.items, strict=True))
    frames = {name: each for name, each in objects.items() if "data.frame" in each.classes}
    if not frames:
        raise DataError("The file holds no data frame. In R, convert the table with as.data.frame and save it again.")
    names = list(frames)
    if sheet is None:
        if len(names) > 1:
            raise DataError(f"The file holds the data frames {listing(names)}. Name one with sheet=.")
        return frames[names[0]]
    if isinstance(sheet, str) and sheet in frames:
        return frames[sheet]
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
        return frames[names[int(sheet) - 1]]
    raise DataError(f"The file has no data frame {sheet!r}. {suggestion(sheet, names)}")


def _column(name: str, vector: Node, rows: int) -> Stored:
    title = f"Column {name!r}"
    # scale() gives a matrix of one column, which passes.
    if not vector.is_vector or len(vector.parsed.value) != rows:
        raise DataError(
            f"{title} holds a list, a matrix or another object, and not one value for each row. "
            f"Convert it in R, {_LEAVE_OUT}"
        )
    values = vector.values(title)
    if vector.is_s4:
        return _s4_column(title, vector, values)
    if "factor" in vector.classes:
        levels = vector.attributes["levels"].values(title)
        labels = values.map(dict(enumerate(levels, 1)))
        return Stored(labels.astype(pd.CategoricalDtype(levels.dropna().tolist(), "ordered" in vector.classes)))
    if "integer64" in vector.classes:
        # The bits of each integer are stored as a double, and the least integer is NA.
        integers = vector.parsed.value.view("int64")
        return Stored(pd.Series(pd.arrays.IntegerArray(integers, integers == np.iinfo("int64").min)))
    if (scale := _time_scale(vector)) is not None:
        return Stored(values, scale=scale)
    # The haven package keeps SPSS's declared missing values in the data.
    if "na_values" in vector.attributes:
        values = values.mask(values.isin(vector.attributes["na_values"].values(title)))
    if "na_range" in vector.attributes:
        values = values.mask(values.between(*vector.attributes["na_range"].values(title)))
    doubt = None
    if vector.classes and vector.classes[0] not in _PLAIN_CLASSES and values.dtype.kind in "if":
        doubt = f"is of R's class {vector.classes[0]!r}, and was read as the bare numbers that R stores"
    return Stored(values, _value_labels(title, vector), doubt=doubt)


def _time_scale(vector: Node) -> TimeScale | None:
    if "Date" in vector.classes:
        return TimeScale(SECONDS_PER_DAY, "1970-01-01")
    if "POSIXct" in vector.classes:
        zone = next(iter(vector.texts("tzone")), "")
        return TimeScale(1, "1970-01-01", zone if zone in zoneinfo.available_timezones() else "UTC")
    if "difftime" in vector.classes:
        return TimeScale(_UNITS[vector.texts("units")[0]])
    return TimeScale(1) if "ITime" in vector.classes else None


def _s4_column(title: str, vector: Node, values: pd.Series) -> Stored:
    """Such an object may keep any part of its values in its slots, so only lubridate's are read."""
    kind = vector.classes[0]
    if kind == "Duration":
        return Stored(values, scale=TimeScale(1))
    if kind == "Interval":
        return Stored(values, scale=TimeScale(1), doubt="holds intervals, and was read as their lengths")
    if kind != "Period":
        if vector.attributes.keys() <= {"class", "names", "label"}:
            return Stored(values)
        raise DataError(
            f"{title} is of the S4 class {kind!r}, whose values only R can work out. "
            f"Convert it there to numbers, text or dates, {_LEAVE_OUT}"
        )
    slots = {slot: vector.attributes[slot].values(title) for slot in ("year", "month", *_PERIOD_SLOTS)}
    if slots["year"].any() or slots["month"].any():
        raise DataError(
            f"{title} holds periods in months or years, which have no fixed length. "
            f"Convert it in R, as with time_length(x, 'month'), {_LEAVE_OUT}"
        )
    return Stored(values + sum(slots[slot] * seconds for slot, seconds in _PERIOD_SLOTS.items()), scale=TimeScale(1))


def _value_labels(title: str, vector: Node) -> Labels:
    """From a named vector of codes."""
    codes = vector.attributes.get("labels")
    if codes is None or not codes.is_vector:
        return {}
    pairs = zip(codes.values(title).tolist(), codes.texts("names"), strict=False)
    return {code: label for code, label in pairs if not pd.isna(code)}
