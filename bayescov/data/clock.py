"""Read a time column as numbers, and remember how, so that new data are read alike."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from bayescov.data.frames import is_factor
from bayescov.errors import DataError, SpecificationError, listing

DAY = pd.Timedelta(days=1)
# A hyphen is a minus sign only where it does not join the number to a word.
NUMBERED = re.compile(r"^(\D*?)((?:(?<![^\s(])-)?\d+(?:\.\d+)?)(\D*)$")


@dataclass(frozen=True)
class Clock:
    """How one time column maps to numbers.

    Attributes
    ----------
    kind
        ``"number"``, ``"date"``, ``"duration"`` or ``"label"``.
    origin
        For dates, the earliest, which is day 0.
    per_subject
        Whether each subject's time starts at their own first visit instead.
    numbers
        For labels, the time of each.
    calendar
        Whether zoned dates all have one time of day, so that a change of the clocks must not show.
    ranked
        Whether labels hold no usable numbers, so that their times are 1, 2, ...
    """

    column: str
    kind: str
    origin: pd.Timestamp | None = None
    per_subject: bool = False
    numbers: dict[Any, float] = field(default_factory=dict)
    calendar: bool = False
    ranked: bool = False

    def read(self, column: pd.Series) -> NDArray:
        """Numeric times, before any subject's origin is taken off; NaN where missing."""
        if self.kind == "label":
            codes, labels = pd.factorize(column)
            if unknown := [label for label in labels if label not in self.numbers]:
                raise DataError(
                    f"Column {self.column!r} has the unknown visit {listing(unknown)}. "
                    f"The model's visits are {listing(self.numbers, 20)}."
                )
            return np.array([*(self.numbers[label] for label in labels), np.nan])[codes]
        if _kind(column) != self.kind:
            raise DataError(
                f"Column {self.column!r} must hold {self.kind}s, as the model's data did, not {_kind(column)}s."
            )
        if self.kind == "number":
            return column.to_numpy(dtype=float)
        try:
            if self.calendar and self.origin is not None:
                elapsed = column.dt.tz_convert(self.origin.tz).dt.tz_localize(None) - self.origin.tz_localize(None)
            else:
                elapsed = column - self.origin if self.kind == "date" else column
        except TypeError as error:
            raise DataError(f"Column {self.column!r} must use time zones as the model's data did.") from error
        return (elapsed / DAY).to_numpy(dtype=float, na_value=np.nan)

    def label(self, times: NDArray) -> pd.Index:
        """Numeric times as the user would write them."""
        if self.kind == "label":
            labels = {number: label for label, number in self.numbers.items()}
            return pd.Index([labels[time] for time in times], name=self.column)
        if self.kind == "number" or self.per_subject:
            whole = np.all(times == np.round(times)) and np.all(np.abs(times) < 2**62)
            return pd.Index(times.astype(np.int64) if whole else times, name=self.column)
        elapsed = pd.to_timedelta(times, unit="D").round("us")
        if self.calendar and self.origin is not None:
            return pd.Index((elapsed + self.origin.tz_localize(None)).tz_localize(self.origin.tz), name=self.column)
        return pd.Index(elapsed + self.origin if self.kind == "date" else elapsed, name=self.column)

    @property
    def note(self) -> str | None:
        """What one unit of time is, where the column does not say."""
        unit = "days" if self.kind in ("date", "duration") else "measured"
        if self.per_subject:
            return f"Time is {unit} from each subject's first visit."
        if self.kind == "label":
            return f"Visits are at times {listing(f'{key} = {value:g}' for key, value in self.numbers.items())}."
        if self.kind == "date":
            return f"Time is days from {self.origin}."
        return "Time is in days." if self.kind == "duration" else None


def learn_clock(column: pd.Series, per_subject: bool) -> Clock:
    """Work out how to read a plain column as time."""
    name = str(column.name)
    kind = _kind(column)
    if kind == "date":
        wall = column.dt.tz_localize(None)
        calendar = column.dt.tz is not None and (wall - wall.dt.normalize()).nunique() == 1
        return Clock(name, kind, column.min(), per_subject, calendar=calendar)
    if kind != "label":
        return Clock(name, kind, per_subject=per_subject)
    if per_subject:
        raise SpecificationError(
            f"time_origin='subject' needs numbers, dates or durations, but {name!r} holds labels. Leave it out."
        )
    ordered = bool(column.cat.ordered)
    labels = list((column if ordered else column.cat.remove_unused_categories()).cat.categories)
    numbers = _numbers_in(labels)
    ranked = ordered and (numbers is None or bool(np.any(np.diff(numbers) <= 0)))
    if ranked:
        numbers = [float(rank) for rank in range(1, len(labels) + 1)]
    if numbers is None and len(labels) == 1:
        numbers = [1.0]
    if numbers is None:
        raise DataError(
            f"The order of the visits in {name!r} is not clear from their labels: {listing(labels)}. Give numbers "
            f"or dates, or state the order: pd.Categorical(data[{name!r}], categories=[...], ordered=True)."
        )
    in_order = sorted(zip(labels, numbers, strict=True), key=lambda pair: pair[1])
    return Clock(name, kind, numbers=dict(in_order), ranked=ranked)


def _kind(column: pd.Series) -> str:
    if is_factor(column):
        return "label"
    if types.is_datetime64_any_dtype(column.dtype):
        return "date"
    return "duration" if types.is_timedelta64_dtype(column.dtype) else "number"


def _numbers_in(labels: list[Any]) -> list[float] | None:
    """The one number in each label, if the words round it agree and no two are equal."""
    if labels and all(isinstance(label, pd.Timestamp) for label in labels):
        return [(label - min(labels)) / DAY for label in labels]
    if all(types.is_number(label) for label in labels):
        return [float(label) for label in labels]
    matches = [match for label in labels if (match := NUMBERED.match(str(label).strip()))]
    words = {(match[1].strip().casefold(), match[3].strip().casefold().removesuffix("s")) for match in matches}
    numbers = [float(match[2]) for match in matches]
    return numbers if len(words) == 1 and len(set(numbers)) == len(labels) else None


def merge_rounding(times: NDArray) -> NDArray:
    """For sorted distinct times, the value that each stands for once rounding error is set aside."""
    if len(times) < 2:
        return times
    span = times[-1] - times[0]
    size = np.abs(times[1:])
    # Wide enough for single precision, but never for whole numbers.
    tolerance = 1e-7 * np.minimum(size, span) + 1e-12 * span + 4 * np.spacing(size)
    whole = times == np.round(times)
    joined = (np.diff(times) <= tolerance) & ~(whole[1:] & whole[:-1])
    if not joined.any():
        return times
    merged = times.copy()
    edges = np.flatnonzero(np.diff(np.r_[False, joined, False]))
    for first, last in zip(edges[::2], edges[1::2], strict=True):
        if times[last] - times[first] <= 4 * tolerance[first]:
            merged[first : last + 1] = min(times[first : last + 1].tolist(), key=lambda time: len(repr(time)))
    return merged
