"""From one row per subject to one row per measurement."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayescov.data.files.limits import has_limits, limit_columns
from bayescov.data.files.wide_names import Members, by_time, discover_sets, listed_sets, name_sets
from bayescov.errors import DataError, SpecificationError, listing, suggestion


def from_wide(
    data: pd.DataFrame,
    subject: Hashable | Sequence[Hashable] | None = None,
    *,
    columns: Iterable[Hashable] | Mapping[Hashable, Any] | None = None,
    time: str = "time",
    response: str | None = None,
) -> pd.DataFrame:
    """Reshape a table with one row per subject into one with a row per subject and time.

    Parameters
    ----------
    data : pandas.DataFrame
        The wide table; a Polars frame serves too. It is not changed.
    subject : str or list of str, optional
        The column or index level that identifies subjects, or several that do so together. By default
        this is ``"subject"``, which numbers the rows from 1 if the table has no such column.
    columns : list or dict, optional
        The repeated measurements. By default these are the columns whose names differ only in a
        number, which is the time: ``week_0``, ``Week 12``. A dict gives each column's time itself,
        as in ``{"baseline": 0, "final": 12}``.
    time : str
        The name of the new time column.
    response : str, optional
        The name of the new column of measurements, by default ``"value"``. Several sets of columns
        (``weight_0``, ``height_0``, ...) give one column each, named by their words. If this
        names one of them, any set with other times is left as it is.

    Returns
    -------
    pandas.DataFrame
        Subjects in their original order, each in time order. The other columns are repeated, and a
        missing measurement keeps its row. The limits that ``read_table(censored=...)`` gives
        follow their measurements, as ``value_lower`` and ``value_upper``.

    Examples
    --------
    >>> wide = pd.DataFrame({"id": ["a"], "week_0": [5.0], "Week 12": [7.0]})
    >>> from_wide(wide, "id", time="week", response="score")
      id  week  score
    0  a     0    5.0
    1  a    12    7.0
    """
    table, keys = _with_subject(data, subject)
    limits = {limit for name in table.columns if has_limits(table, name) for limit in limit_columns(name)}
    if isinstance(columns, Mapping):
        _check_known(columns, table, keys)
        sets = {("", ""): by_time(columns.items())}
    elif columns is None:
        sets = discover_sets([name for name in table.columns if name not in keys and name not in limits], response)
    else:
        listed: list[Hashable] = [columns] if isinstance(columns, str) else list(columns)
        _check_known(listed, table, keys)
        sets = listed_sets([name for name in listed if name not in limits] or listed)
    return _stack(table, name_sets(sets, response), time)


def stack_sets(data: pd.DataFrame, subject: Sequence[Hashable], sets: Mapping[str, Members], time: str) -> pd.DataFrame:
    """As `from_wide`, for sets of columns that are already chosen and named."""
    return _stack(_with_subject(data, subject)[0], sets, time)


def _stack(table: pd.DataFrame, sets: Mapping[str, Members], time: str) -> pd.DataFrame:
    responses = dict(sets)
    for name, members in sets.items():
        censored = {at: limit_columns(member) for at, member in members.items() if has_limits(table, member)}
        for side, limit in enumerate(limit_columns(name) if censored else ()):
            responses[limit] = {at: limits[side] for at, limits in censored.items()}
    used = {name for members in responses.values() for name in members.values()}
    kept = [name for name in table.columns if name not in used]
    if clashes := [name for name, count in Counter([*kept, time, *responses]).items() if count > 1]:
        raise SpecificationError(
            f"The long table would have two columns named {listing(clashes)}. Choose other names with "
            "time= and response=, or rename the column."
        )

    times = _in_order(list(dict.fromkeys(at for members in sets.values() for at in members)))
    rows, occasions = np.divmod(np.arange(len(table) * len(times)), len(times))
    long = table[kept].iloc[rows].reset_index(drop=True).rename_axis(columns=None)
    labelled = any(isinstance(at, str) for at in times)
    long[time] = (pd.Categorical(times, times, ordered=True) if labelled else pd.Index(times))[occasions]
    for name, members in responses.items():
        _check_alike(table, list(members.values()))
        # An empty column takes the type of the fullest, so that it cannot turn numbers into objects.
        gap = table[table[list(members.values())].count().idxmax()].iloc[:0].reindex(table.index)
        blank = [at not in members or table[members[at]].isna().all() for at in times]
        pieces = [gap if empty else table[members[at]] for at, empty in zip(times, blank, strict=True)]
        stacked = pd.concat(pieces, ignore_index=True)
        long[name] = stacked.iloc[occasions * len(table) + rows].reset_index(drop=True)
    return long


def _with_subject(data: Any, subject: Hashable | Sequence[Hashable] | None) -> tuple[pd.DataFrame, list[Hashable]]:
    if not isinstance(data, pd.DataFrame):
        if not hasattr(data, "to_pandas"):
            raise DataError(f"data must be a data frame, but is a {type(data).__name__}. See read_table.")
        data = data.to_pandas()
    if isinstance(data.columns, pd.MultiIndex) or data.columns.has_duplicates:
        raise DataError("The table has repeated or layered column names. Give each column one of its own.")
    named = [name for name in data.index.names if name is not None and name not in data.columns]
    table = (data.reset_index(named) if named else data).reset_index(drop=True)
    if subject is None:
        subject = "subject"
        if subject not in table.columns:
            table.insert(0, subject, np.arange(1, len(table) + 1))
    keys: list[Any] = list(subject) if isinstance(subject, list | tuple) else [subject]
    if not keys:
        raise SpecificationError("subject= is empty. Name the columns that identify a subject, or leave it out.")
    for key in keys:
        if not isinstance(key, Hashable) or key not in table.columns:
            raise DataError(f"The table has no column {key!r}. {suggestion(key, table.columns)}")
        if table[key].isna().any():
            rows = listing(np.flatnonzero(table[key].isna()) + 1)
            raise DataError(f"Column {key!r} is empty in data rows {rows}. Fill it in, or drop those rows.")
    if (again := table.duplicated(keys)).any():
        repeats = table.loc[again, keys].drop_duplicates().itertuples(index=False, name=None)
        raise DataError(
            f"A wide table has one row per subject, but {' with '.join(map(repr, keys))} repeats "
            f"{listing(row if len(keys) > 1 else row[0] for row in repeats)}. Give each its own identifier, or list "
            "every column that identifies one in subject=; if the table is already long, use it as it is."
        )
    return table, keys


def _check_known(names: Iterable[Hashable], table: pd.DataFrame, keys: list[Hashable]) -> None:
    valid = [name for name in table.columns if name not in keys]
    if not list(names):
        raise SpecificationError("columns= is empty. List the repeated measurements, or leave it out.")
    for name in names:
        if name not in valid:
            raise DataError(f"The table has no column of measurements {name!r}. {suggestion(name, valid)}")


def _in_order(times: list[Any]) -> list[Any]:
    """Numbers and dates sort; labels keep the order in which they were given."""
    if all(isinstance(at, str) for at in times):
        return times
    if all(isinstance(at, Real) for at in times) or len({type(at) for at in times}) == 1:
        return sorted(times)
    raise SpecificationError(f"The times {listing(times)} are of different kinds. Give them on one scale.")


def _check_alike(table: pd.DataFrame, names: list[Hashable]) -> None:
    """One column of text among numbers would turn every measurement into a label."""
    numeric = [name for name in names if pd.api.types.is_numeric_dtype(table[name])]
    if not any(table[name].notna().any() for name in numeric):
        return
    for name in names:
        if name not in numeric and (values := table[name].dropna()).size:
            words = values[pd.to_numeric(values.astype(object), errors="coerce").isna()]
            shown = words if words.size else values
            raise DataError(
                f"Column {name!r} is not numeric, unlike {numeric[0]!r}: it has {shown.iloc[0]!r} in data "
                f"row {shown.index[0] + 1}. Correct it and convert the column, or leave it out of columns=."
            )
