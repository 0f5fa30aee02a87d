"""Read sets of repeated measurements, and their times, from the names of a wide table's columns."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Hashable, Iterable
from typing import Any

import pandas as pd

from bayescov.errors import DataError, SpecificationError, listing, warn

# A hyphen is a minus sign only where it cannot be a separator: "day -7" and "day_-7", but not "day-7".
_NUMBER = re.compile(r"(?:(?<![^\s_(=])-|−)?[0-9]+(?:[.,][0-9]+)?")
_TIME_UNIT = re.compile(r"\b(min|minute|h|hr|hour|d|day|w|wk|week|m|mo|month|y|yr|year)s?\b")

# The words before and after the time in a column's name.
Stem = tuple[str, str]
# A set's columns, by time.
Members = dict[Any, Hashable]
Sets = dict[Stem, Members]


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


def _group(names: list[Hashable]) -> Sets:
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


def by_time(pairs: Iterable[tuple[Hashable, Any]]) -> Members:
    members: Members = {}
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


def discover_sets(names: list[Hashable], response: str | None) -> Sets:
    """Every set, or those with the same times as the one that ``response`` names."""
    sets = _some_sets(names)
    if response is not None and len(called := _called(response, sets)) == 1:
        sets = {stem: members for stem, members in sets.items() if members.keys() == sets[called[0]].keys()}
    if len({frozenset(members) for members in sets.values()}) > 1:
        raise DataError(
            f"Several sets of columns have different times ({_describe(sets)}). Name one with response=, or list "
            "the repeated measurements with columns=."
        )
    _warn_of_look_alikes(names, sets)
    return sets


def sets_in_use(names: list[Hashable], response: str, others: Collection[str]) -> dict[str, Members]:
    """The sets that a model's variables stand for, by variable. A lone set is the response, whatever its words."""
    sets = _some_sets(names)
    used: dict[str, Stem] = {}
    for name in [response, *(name for name in others if name not in names)]:
        if len(called := _called(name, sets)) > 1:
            raise _mixed_units({stem: sets[stem] for stem in called})
        if called:
            used[name] = called[0]
    if len({_units(stem) for name, stem in used.items() if _words(name) != _whole(stem)}) > 1:
        raise _mixed_units({stem: sets[stem] for stem in used.values()})
    if response not in used:
        used[response] = _spare_set(sets, response, used.values(), others)
    unused = {name for stem in sets if stem not in used.values() and _title(stem) for name in sets[stem].values()}
    _warn_of_look_alikes([name for name in names if name not in unused], {stem: sets[stem] for stem in used.values()})
    return {name: sets[stem] for name, stem in used.items()}


def _spare_set(sets: Sets, response: str, used: Collection[Stem], covariates: Collection[str]) -> Stem:
    """The one set that is left for a response whose name is no set's."""
    spare = [stem for stem in sets if stem not in used]
    if len(spare) > 1:
        spare = [stem for stem in spare if not any(name in covariates for name in sets[stem].values())]
    if len(spare) != 1:
        if not any(map(_title, sets)):
            raise _mixed_units(sets)
        raise DataError(
            f"No set of columns is named like the response {response!r} ({_describe(sets)}). Call the response "
            f"{' or '.join(repr(_title(stem) or _whole(stem)) for stem in sets)} in the formula."
        )
    if len(sets) > 1 and _title(spare[0]):
        warn(
            f"Took {listing(sets[spare[0]].values(), 3)} for the response {response!r}. Call it "
            f"{_title(spare[0])!r} in the formula to confirm this."
        )
    return spare[0]


def _some_sets(names: list[Hashable]) -> Sets:
    if sets := _group(names):
        return sets
    raise DataError(
        f"No column names differ only in a number, as 'week_0' and 'week_4' do: {listing(names)}. "
        "Give each measurement's time, as in columns={'before': 0, 'after': 1}."
    )


def _whole(stem: Stem) -> str:
    return " ".join(stem).strip()


def _title(stem: Stem) -> str:
    """What a set measures: its words, less a unit of time."""
    return "_".join(_TIME_UNIT.sub("", _whole(stem)).split())


def _units(stem: Stem) -> tuple[str, ...]:
    return tuple(_TIME_UNIT.findall(_whole(stem)))


def _called(name: str, sets: Sets) -> list[Stem]:
    """The sets that a variable's name may stand for."""
    return [stem for stem in sets if _words(name) in (_words(_title(stem)), _whole(stem))]


def _describe(sets: Sets) -> str:
    return "; ".join(listing(members.values(), 3) for members in sets.values())


def _mixed_units(sets: Sets) -> DataError:
    return DataError(
        f"The columns {listing(next(iter(members.values())) for members in sets.values())} may count time in "
        "different units. Give each column's time on one scale, as in columns={name: time, ...}."
    )


def _warn_of_look_alikes(names: list[Hashable], sets: Sets) -> None:
    if like := _look_alikes(names, sets):
        warn(
            f"{listing(like)} may belong with the repeated measurements, but stayed beside them as "
            "covariates. List the measurements with columns= to confirm this, or give all their times "
            "with columns={name: time, ...}."
        )


def _look_alikes(names: list[Hashable], sets: Sets) -> list[Hashable]:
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


def listed_sets(names: list[Hashable]) -> Sets:
    sets = _group(names)
    used = {name for members in sets.values() for name in members.values()}
    if unplaced := [name for name in names if name not in used]:
        raise DataError(
            f"No time can be read from {listing(unplaced)}: names must differ only in one number. Give "
            "each column's time, as in columns={name: time, ...}."
        )
    return sets


def name_sets(sets: Sets, response: str | None) -> dict[str, Members]:
    """Each set under the name of its column in the long table."""
    if len(sets) == 1:
        return {response or "value": next(iter(sets.values()))}
    names = {stem: _title(stem) for stem in sets}
    # Beside x1 and x2, y1 and y2 are not years.
    letters = {stem: _whole(stem) for stem in sets if len(_whole(stem)) == 1} if any(names.values()) else {}
    names |= letters
    units = {_units(stem) for stem in sets if stem not in letters}
    if len(units) > 1 or len(set(names.values())) < len(names) or not all(names.values()):
        raise _mixed_units(sets)
    if response is not None:
        if not (called := _called(response, sets)):
            raise SpecificationError(
                f"response= names one column, but there are several sets of measurements ({_describe(sets)}). "
                f"Choose from {listing(names.values())}, leave it out, or list one set with columns=."
            )
        names[called[0]] = response
    return {names[stem]: members for stem, members in sets.items()}
