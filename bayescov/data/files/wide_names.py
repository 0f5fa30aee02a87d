"""Read sets of repeated measurements, and their times, from the names of a wide table's columns."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Iterable
from typing import Any

import pandas as pd

from bayescov.errors import DataError, SpecificationError, listing, warn

# A hyphen is a minus sign only where it cannot be a separator: "day -7" and "day_-7", but not "day-7".
_NUMBER = re.compile(r"(?:(?<![^\s_(=])-|−)?[0-9]+(?:[.,][0-9]+)?")
_TIME_UNIT = re.compile(r"\b(min|minute|h|hr|hour|d|day|w|wk|week|m|mo|month|y|yr|year)s?\b")

# The words before and after the time in a column's name.
Stem = tuple[str, str]


def _words(text: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", text.casefold()))


def _readings(name: Hashable) -> dict[Stem, float]:
    """Each number in a name as a possible time, the last one first."""
    text = str(name)
    readings = {}
    for match in reversed(list(_NUMBER.finditer(text))):
        number = float(match[0].replace("−", "-").replace(",", "."))
        stem = _words(text[: match.start()]), _words(text[match.end() :])
        readings[stem] = int(number) if number.is_integer() else number
    return readings


def _group(names: list[Hashable]) -> dict[Stem, dict[Any, Hashable]]:
    """Sets of at least two columns whose names differ only in one number."""
    readings = {name: _readings(name) for name in names}
    sizes = Counter(stem for options in readings.values() for stem in options)
    groups: dict[Stem, list[tuple[Hashable, float]]] = {}
    for name, options in readings.items():
        varying = [stem for stem in options if sizes[stem] > 1]
        if len(varying) > 1:
            # In "item2_week4" the time is the number that follows a unit of time.
            varying = [stem for stem in varying if _TIME_UNIT.fullmatch(stem[0].rpartition(" ")[2])]
            if len(varying) != 1:
                raise DataError(
                    f"More than one number in {name!r} could be the time. Give each column's time, "
                    "as in columns={name: time, ...}."
                )
        if varying:
            groups.setdefault(varying[0], []).append((name, options[varying[0]]))
    for members in groups.values():
        hyphened = [name for name, at in members if at > 0 and re.search(r"[^\W_]-\d", str(name))]
        if 0 < len(hyphened) < sum(at > 0 for _, at in members):
            raise DataError(
                f"The hyphen in {listing(hyphened)} could be a minus sign. Give each column's time, "
                "as in columns={name: time, ...}."
            )
    return {stem: by_time(members) for stem, members in groups.items()}


def by_time(pairs: Iterable[tuple[Hashable, Any]]) -> dict[Any, Hashable]:
    members: dict[Any, Hashable] = {}
    for name, at in pairs:
        if not pd.api.types.is_scalar(at) or pd.isna(at):
            raise SpecificationError(f"{at!r} is no time for {name!r}. Give a number, a date or a label.")
        if at in members:
            raise DataError(
                f"The columns {listing([members[at], name])} both stand for time {at}. Leave one out of "
                "columns=, or give each its own time with columns={name: time, ...}."
            )
        members[at] = name
    return members


def discover_sets(names: list[Hashable]) -> dict[Stem, dict[Any, Hashable]]:
    sets = _group(names)
    if not sets:
        raise DataError(
            f"No column names differ only in a number, as 'week_0' and 'week_4' do: {listing(names)}. "
            "Give each measurement's time, as in columns={'before': 0, 'after': 1}."
        )
    if len({frozenset(members) for members in sets.values()}) > 1:
        found = "; ".join(listing(members.values(), 3) for members in sets.values())
        raise DataError(
            f"Several sets of columns have different times ({found}). List the repeated measurements with columns=."
        )
    if like := _look_alikes(names, sets):
        warn(
            f"{listing(like)} may belong with the repeated measurements, but stayed beside them as "
            "covariates. List the measurements with columns= to confirm this, or give all their times "
            "with columns={name: time, ...}."
        )
    return sets


def _look_alikes(names: list[Hashable], sets: dict[Stem, dict[Any, Hashable]]) -> list[Hashable]:
    """Columns outside the sets whose names suggest that they are measurements too."""
    used = {name for members in sets.values() for name in members.values()}
    stems = {word for before, _ in sets for word in before.split()} | {"baseline"}
    return [
        name
        for name in names
        if name not in used
        and (
            stems & set(_words(str(name)).split()) or any(_TIME_UNIT.search(" ".join(stem)) for stem in _readings(name))
        )
    ]


def repeated_measurements(names: Iterable[Hashable]) -> dict[Hashable, Any]:
    """The columns that `from_wide` would take from these, with their times."""
    sets = discover_sets(list(names))
    name_sets(sets, "value")
    return {name: at for members in sets.values() for at, name in members.items()}


def listed_sets(names: list[Hashable]) -> dict[Stem, dict[Any, Hashable]]:
    sets = _group(names)
    used = {name for members in sets.values() for name in members.values()}
    if unplaced := [name for name in names if name not in used]:
        raise DataError(
            f"No time can be read from {listing(unplaced)}: names must differ only in one number. Give "
            "each column's time, as in columns={name: time, ...}."
        )
    return sets


def name_sets(sets: dict[Stem, dict[Any, Hashable]], response: str | None) -> dict[str, dict[Any, Hashable]]:
    if len(sets) == 1:
        return {response or "value": next(iter(sets.values()))}
    examples = listing(next(iter(members.values())) for members in sets.values())
    stems = [" ".join(stem) for stem in sets]
    names = ["_".join(_TIME_UNIT.sub("", stem).split()) for stem in stems]
    units = {tuple(_TIME_UNIT.findall(stem)) for stem in stems}
    if len(units) > 1 or len(set(names)) < len(names) or not all(names):
        raise DataError(
            f"The columns {examples} may count time in different units. Give each column's time on one "
            "scale, as in columns={name: time, ...}."
        )
    if response is not None:
        raise SpecificationError(
            f"response= names one column, but there are several sets of measurements ({examples}). "
            "Leave it out, or list one set with columns=."
        )
    return dict(zip(names, sets.values(), strict=True))
