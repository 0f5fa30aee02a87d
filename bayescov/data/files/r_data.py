"""Data frames in R's .rds and .rda files, through rdata. No R code is run."""

from __future__ import annotations

import zoneinfo
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayescov.data.files.libraries import library
from bayescov.data.files.stored import SECONDS_PER_DAY, Choose, Labels, Stored, TimeScale
from bayescov.errors import DataError, listing, suggestion, thread_filter

_UNITS = {"secs": 1, "mins": 60, "hours": 3600, "days": SECONDS_PER_DAY, "weeks": 7 * SECONDS_PER_DAY}
_ROW_NAMES = "unnamed_1"


@dataclass(frozen=True)
class _Classed:
    """An R object with a class attribute, left as it is until its column is asked for."""

    value: Any
    attributes: Mapping[str, Any]

    def inherits(self, name: str) -> bool:
        return name in list(self.attributes.get("class", ()))


class _EveryClass(dict[str, type[_Classed]]):
    """For an unknown class, rdata would drop the attributes that say what the numbers mean."""

    def get(self, *_: object) -> type[_Classed]:  # type: ignore[override]
        return _Classed


def read_r(content: bytes, sheet: str | int | None, encoding: str | None, choose: Choose) -> dict[str, Stored]:
    # It warns of file extensions, and of text that it cannot decode, which is refused below.
    with library("rdata", "R") as rdata, thread_filter("ignore", module="rdata"):
        parsed = rdata.parser.parse_data(content)
        encoding = encoding or parsed.extra.encoding or "utf-8"
        frame = _choose_frame(rdata.conversion.convert(parsed, _EveryClass(), default_encoding=encoding), sheet)
        names = [str(name) for name in frame.attributes.get("names", ())]
        columns = {str(name): column for name, column in dict(frame.value).items()}
        row_names = np.asarray(frame.attributes.get("row.names", ()))
        if row_names.dtype.kind == "U" and not np.char.isdigit(row_names).all():
            names.insert(0, _ROW_NAMES)
            columns[_ROW_NAMES] = row_names
        return {name: _column(name, columns[name]) for name in choose(names)}


def _choose_frame(content: object, sheet: str | int | None) -> _Classed:
    objects = content if isinstance(content, Mapping) else {"1": content}
    frames = {str(name): it for name, it in objects.items() if isinstance(it, _Classed) and it.inherits("data.frame")}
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


def _column(name: str, column: object) -> Stored:
    vector = column if isinstance(column, _Classed) else _Classed(column, {})
    attributes = vector.attributes
    values = _vector(name, vector.value)
    if vector.inherits("integer64"):
        # The bits of each integer are stored as a double, and the least integer is NA.
        integers = values.to_numpy().view("int64")
        return Stored(pd.Series(pd.arrays.IntegerArray(integers, integers == np.iinfo("int64").min)))
    # R's NA is a signalling NaN, on which NumPy's arithmetic warns.
    values = values.mask(values.isna())
    if vector.inherits("factor"):
        levels = _vector(name, attributes["levels"])
        labels = values.map(dict(enumerate(levels, 1)))
        return Stored(labels.astype(pd.CategoricalDtype(levels.dropna().tolist(), vector.inherits("ordered"))))
    if vector.inherits("Date"):
        return Stored(values, scale=TimeScale(SECONDS_PER_DAY, "1970-01-01"))
    if vector.inherits("POSIXct"):
        zone = str(attributes.get("tzone", [""])[0])
        zone = zone if zone in zoneinfo.available_timezones() else "UTC"
        return Stored(values, scale=TimeScale(1, "1970-01-01", zone))
    if vector.inherits("difftime"):
        return Stored(values, scale=TimeScale(_UNITS[attributes["units"][0]]))
    if vector.inherits("ITime"):
        return Stored(values, scale=TimeScale(1))
    # The haven package keeps SPSS's declared missing values in the data.
    if "na_values" in attributes:
        values = values.mask(values.isin(np.asarray(attributes["na_values"])))
    if "na_range" in attributes:
        values = values.mask(values.between(*np.asarray(attributes["na_range"])))
    return Stored(values, _value_labels(attributes.get("labels")))


def _value_labels(labels: Any) -> Labels:
    """From a named vector of codes, which rdata gives as an xarray."""
    if not hasattr(labels, "to_series"):
        return {}
    return {code: str(label) for label, code in labels.to_series().dropna().items()}


def _vector(name: str, value: object) -> pd.Series:
    array: Any = value if isinstance(value, np.ndarray) else getattr(value, "data", None)
    # scale() gives a matrix of one column.
    if not isinstance(array, np.ndarray) or array.size != len(array):
        raise DataError(
            f"Column {name!r} holds a list or a matrix, and not one value for each row. Convert it in R, "
            "or leave it out with columns=."
        )
    series = pd.Series(np.ma.getdata(array).ravel())
    if array.dtype.kind in "SO" and any(isinstance(item, bytes) for item in series):
        raise DataError(f"Column {name!r} is not in the expected encoding. Name it with encoding=, such as 'cp1252'.")
    if np.ma.is_masked(array):
        series = series.astype("boolean" if array.dtype.kind == "b" else float)
        return series.mask(np.ma.getmaskarray(array).ravel())
    return series.astype("int64") if array.dtype.kind == "i" else series
