"""Python values as strict JSON. What JSON lacks is an object with one key, which names its type."""

from __future__ import annotations

import datetime
import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from bayescov.families.censored import Censored
from bayescov.families.student import StudentT
from bayescov.priors import Prior


class NotPlain(TypeError):
    """A value is code, or of a type that the format does not hold."""


def encode(value: Any) -> Any:
    """What `decode` turns back into an equal value."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Timestamp(value) if isinstance(value, np.datetime64) else pd.Timedelta(value)
    elif isinstance(value, np.generic):
        value = float(value) if isinstance(value, np.floating) else value.item()
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": repr(value)}
    if isinstance(value, list):
        return [encode(item) for item in value]
    for tag, (kind, write, _) in _TYPES.items():
        if isinstance(value, kind):
            return {tag: write(value)}
    raise NotPlain(type(value).__name__)


def decode(stored: Any) -> Any:
    """The inverse of `encode`."""
    if isinstance(stored, list):
        return [decode(item) for item in stored]
    if not isinstance(stored, dict):
        return stored
    ((tag, content),) = stored.items()
    return float(content) if tag == "float" else _TYPES[tag][2](content)


def is_plain(value: Any) -> bool:
    """Whether a value can be stored."""
    try:
        encode(value)
    except NotPlain:
        return False
    return True


def encode_zone(zone: datetime.tzinfo | None) -> str | float | None:
    """A time zone's IANA name, or else its offset in seconds. One with neither becomes UTC."""
    if zone is None:
        return None
    # zoneinfo, pytz and dateutil each keep the name in their own place.
    _, found, name = str(getattr(zone, "_filename", "")).rpartition("zoneinfo/")
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or (found and name)
    return name or (zone.utcoffset(None) or datetime.timedelta()).total_seconds()


def decode_zone(stored: str | float) -> datetime.tzinfo:
    """The inverse of `encode_zone`."""
    return (
        pd.DatetimeTZDtype(tz=ZoneInfo(stored).key).tz
        if isinstance(stored, str)
        else datetime.timezone(datetime.timedelta(seconds=stored))
    )


def _read_moment(stored: list[Any]) -> pd.Timestamp:
    moment = pd.Timestamp(stored[0]).as_unit(stored[1])
    return moment if stored[2] is None else moment.tz_convert(decode_zone(stored[2]))


def _write_array(values: Any) -> dict[str, Any]:
    array = np.asarray(values)
    entries = list(array.ravel()) if array.dtype.kind in "mM" else array.ravel().tolist()
    return {"dtype": str(array.dtype), "shape": list(array.shape), "values": encode(entries)}


def _read_array(stored: dict[str, Any]) -> Any:
    return np.array(decode(stored["values"]), dtype=stored["dtype"]).reshape(stored["shape"])


def _write_prior(prior: Prior) -> dict[str, Any]:
    arguments = {key: value.tolist() for key, value in prior.arguments.items()} | prior.nested
    return {"name": prior.name, "arguments": {key: encode(value) for key, value in arguments.items()}}


def _read_prior(stored: dict[str, Any]) -> Prior:
    return Prior(stored["name"], **{key: decode(value) for key, value in stored["arguments"].items()})


# Tag: (type, writer, reader). A subclass comes before its base.
_TYPES: dict[str, tuple[Any, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "NA": (type(pd.NA), lambda _: None, lambda _: pd.NA),
    "NaT": (type(pd.NaT), lambda _: None, lambda _: pd.NaT),
    "tuple": (tuple, lambda items: encode(list(items)), lambda items: tuple(decode(items))),
    "range": (range, lambda span: [span.start, span.stop, span.step], lambda ends: range(*ends)),
    "set": (set | frozenset, lambda items: encode(list(items)), lambda items: frozenset(decode(items))),
    "dict": (Mapping, lambda items: encode([list(item) for item in items.items()]), lambda items: dict(decode(items))),
    "array": (np.ndarray | pd.Index, _write_array, _read_array),
    "prior": (Prior, _write_prior, _read_prior),
    "student_t": (StudentT, lambda family: encode(family.nu), lambda nu: StudentT(decode(nu))),
    "censored": (Censored, lambda family: encode([family.lower, family.upper]), lambda ends: Censored(*decode(ends))),
    "datetime": (
        datetime.datetime,
        lambda moment: [moment.isoformat(), pd.Timestamp(moment).unit, encode_zone(moment.tzinfo)],
        _read_moment,
    ),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "duration": (
        datetime.timedelta,
        lambda span: [int(pd.Timedelta(span).asm8.view("int64")), pd.Timedelta(span).unit],
        lambda stored: pd.Timedelta(np.timedelta64(*stored)),
    ),
    "period": (
        pd.Period,
        lambda period: [period.ordinal, period.freqstr],
        lambda stored: pd.Period(ordinal=stored[0], freq=stored[1]),
    ),
    "interval": (
        pd.Interval,
        lambda span: encode([span.left, span.right, span.closed]),
        lambda stored: pd.Interval(*decode(stored)),
    ),
    "decimal": (Decimal, str, Decimal),
    "fraction": (Fraction, str, Fraction),
    "uuid": (UUID, str, UUID),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
}
