"""Formats that store each column's type: Parquet, R, SAS, SPSS and Stata."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.api import types

from bayescov.data.files.cells import Cell, Column, Role, split_limit, tidy
from bayescov.data.files.columns import build_frame
from bayescov.data.files.compact_dates import separate_dates
from bayescov.data.files.conditions import select_rows
from bayescov.data.files.dates import all_dates
from bayescov.data.files.libraries import library
from bayescov.data.files.limits import check_limits
from bayescov.data.files.options import Options
from bayescov.data.files.statistical import read_statistical
from bayescov.data.files.stored import Choose, Labels, Stored
from bayescov.errors import DataError, listing, warn


def read_typed(path: Path, kind: str, options: Options) -> pd.DataFrame:
    """The chosen rows and columns, with rows numbered from 1. No other column is converted."""
    options.refuse(f"{kind} files", "header", "delimiter")
    if kind != "R":
        options.refuse(f"{kind} files", "sheet")
    if kind in ("Parquet", "SPSS portable"):
        options.refuse(f"{kind} files", "encoding")
    if not options.dates:
        options.refuse(f"{kind} files without dates=", "dayfirst")
    roles: dict[str, Role] = {}

    def choose(names: Sequence[str]) -> list[str]:
        nonlocal options
        options = options.matching([tidy(name) for name in names])
        roles.update(options.choose([tidy(name) for name in names]))
        if "censored" not in roles.values():
            options.refuse(f"{kind} files without censored=", "decimal")
        return [name for name in names if tidy(name) in roles or tidy(name) in options.tested]

    if kind == "Parquet":
        found = _read_parquet(path, choose)
    elif kind == "R":
        with library("rdata", "R"):
            from bayescov.data.files.r_data import read_r

            found = read_r(path.read_bytes(), options.sheet, options.encoding, choose, options.tick)
    else:
        found = read_statistical(path, kind, options.encoding, choose)
    if not any(len(column.values) for column in found.values()):
        raise DataError("The file holds no data. Export the table again.")
    stored = {tidy(name): _numbered(column, tidy(name)) for name, column in found.items()}
    if options.where:
        tested = {name: _finish(stored[name], options, options.role(name)) for name in options.tested}
        rows = select_rows(options.where, tested)
        stored = {name: replace(column, values=column.values.iloc[rows]) for name, column in stored.items()}
    columns: dict[str, pd.Series] = {}
    for name, role in roles.items():
        if role == "censored":
            columns |= _censored(stored[name], options)
        else:
            columns[name] = _finish(stored[name], options, role)
    return pd.DataFrame(columns)


def _numbered(column: Stored, name: str) -> Stored:
    return replace(column, values=column.values.set_axis(pd.RangeIndex(1, len(column.values) + 1)).rename(name))


def _read_parquet(path: Path, choose: Choose) -> dict[str, Stored]:
    with library("pyarrow.parquet", "Parquet") as parquet:
        schema = parquet.read_schema(path)
        # A named index is data, often the subject. One that is a range has no column in the file.
        levels = (schema.pandas_metadata or {}).get("index_columns", [])
        index = [level if isinstance(level, str) else level["name"] for level in levels]
        columns = [name for name in schema.names if name not in index]
        named = [name for name in index if name not in (None, *columns) and not name.startswith("__index_level_")]
        chosen = choose([*named, *columns])
        table = pd.read_parquet(path, engine="pyarrow", columns=[name for name in chosen if name in columns])
        table = (table.reset_index(named) if named else table).rename(columns=str)
        return {name: Stored(table[name]) for name in chosen}


def _censored(stored: Stored, options: Options) -> dict[str, pd.Series]:
    """Values and limits. These formats hold <50 as text, or as the label of a code."""
    name = str(stored.values.name)
    if stored.scale is not None:
        raise DataError(f"Column {name!r} holds dates or durations, and censored= reads numbers. Leave it out.")
    written = {
        code: label
        for code, label in stored.labels.items()
        if split_limit(tidy(label)) or tidy(label) in options.missing
    }
    cells: list[Cell] = []
    for value in stored.values.tolist():
        value = written.get(value, value)
        cells.append("" if pd.isna(value) else value if isinstance(value, float) else tidy(str(value)))
    column = Column(name, cells, stored.values.index.tolist())
    alone = replace(options, text=(), numbers=(), dates=(), censored=(name,), columns=None, where=(), chooser=None)
    return dict(build_frame([column], alone, None).items())


def _finish(stored: Stored, options: Options, role: Role) -> pd.Series:
    options.tick()
    if role == "censored":
        return _censored(stored, options)[str(stored.values.name)]
    if stored.doubt and role not in ("numbers", "text"):
        name = stored.values.name
        warn(f"Column {name!r} {stored.doubt}. Convert it before saving, or pass numbers={[name]!r} for those numbers.")
    refused = [code for code, label in stored.labels.items() if tidy(label) in options.missing]
    column = _plain(stored.values, options)
    if refused:
        column = column.mask(column.isin(refused))
    if role == "numbers":
        return _as_numbers(column)
    if stored.scale is not None:
        column = stored.scale.convert(column)
    if role == "text":
        return column.astype(object).map(_spell, na_action="ignore")
    labels = {code: label for code, label in stored.labels.items() if code not in [*refused, *options.missing_numbers]}
    if labels and stored.scale is None and role != "dates":
        return _apply_labels(column, labels, role)
    if role in ("response", "other") and _has_limits(column):
        check_limits(_as_cells(column), role)
    if role == "response" and isinstance(column.dtype, pd.CategoricalDtype):
        raise DataError(
            f"The response {column.name!r} holds the labels {listing(column.cat.categories)}. To analyse them as "
            f"scores, pass numbers={[column.name]!r}: numerals keep their values, and other labels count from 1."
        )
    return _written_dates(column, options, role)


def _has_limits(column: pd.Series) -> bool:
    holds_text = types.infer_dtype(column, skipna=True) in ("string", "categorical")
    return holds_text and any(map(split_limit, column.dropna().unique()))


def _plain(column: pd.Series, options: Options) -> pd.Series:
    """The column in pandas' own types, with the caller's missing values blanked."""
    content = types.infer_dtype(column, skipna=True)
    if content == "string":
        if untidy := {text: tidy(text) for text in column.dropna().unique() if tidy(text) != text}:
            column = column.mask(column.isin(untidy), column.map(untidy))
        column = column.mask(column.isin(["", *options.missing]))
    elif content in ("date", "datetime"):
        column = pd.to_datetime(column, errors="coerce").pipe(_check_dates, column)
    elif content == "decimal":
        column = column.astype(float)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = _tidy_levels(column, ["", *options.missing, *options.missing_numbers])
    elif options.missing and types.is_numeric_dtype(column):
        column = column.mask(column.isin(options.missing_numbers))
    return column


def _tidy_levels(column: pd.Series, missing: list[str | float]) -> pd.Series:
    """Levels are trimmed as text is, so a blank one is missing and those that differ in padding are one."""
    levels = [tidy(level) if isinstance(level, str) else level for level in column.cat.categories]
    kept = pd.Index(dict.fromkeys(level for level in levels if level not in missing))
    if kept.equals(column.cat.categories):
        return column
    codes = np.append(kept.get_indexer(levels), -1)[column.cat.codes]
    return pd.Series(pd.Categorical.from_codes(codes, kept, column.cat.ordered), column.index, name=column.name)


def _as_numbers(column: pd.Series) -> pd.Series:
    if types.is_numeric_dtype(column):
        return column
    numbers = pd.to_numeric(column.astype(object).map(str, na_action="ignore"), errors="coerce")
    words = column[numbers.isna() & column.notna()]
    if words.empty:
        return numbers
    if isinstance(column.dtype, pd.CategoricalDtype) and numbers.isna().all():
        return (column.cat.codes.astype("int64") + 1).where(column.notna())
    raise _as_cells(column).stray_error([_spell(word) for word in words], "numbers")


def _as_cells(column: pd.Series) -> Column:
    spelt = {value: _spell(value) for value in column.dropna().unique().tolist()}
    cells: list[Cell] = [spelt.get(value, "") for value in column.tolist()]
    return Column(str(column.name), cells, column.index.tolist())


def _written_dates(column: pd.Series, options: Options, role: Role) -> pd.Series:
    """Dates that the file holds as plain numbers or as text, such as 20240131."""
    if role != "dates" and not any(re.match(r"\d{5}", str(value)) for value in column.dropna().head(20)):
        return column
    if types.is_datetime64_any_dtype(column):
        return column
    cells = _as_cells(column)
    separated = separate_dates(cells, role)
    if separated is None and role != "dates":
        return column
    return all_dates(separated or cells).read(options.dayfirst, ()).set_axis(column.index)


def _check_dates(dates: pd.Series, stored: pd.Series) -> pd.Series:
    if (lost := stored[dates.isna() & stored.notna()]).size:
        raise DataError(f"Column {stored.name!r} has dates out of range: {listing(lost, 3)}. Correct them.")
    return dates


def _spell(value: object) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def _apply_labels(column: pd.Series, labels: Labels, role: Role) -> pd.Series:
    """An ordered categorical, in the order of the codes. A response keeps its codes."""
    numeric = types.is_numeric_dtype(column)
    # Stata and SAS also label their lettered missing values.
    labels = {code: tidy(label) for code, label in labels.items() if isinstance(code, str) != numeric}
    seen = set(column.dropna())
    if not seen & labels.keys():
        return column
    met = [f"{_spell(code)} = {label}" for code, label in labels.items() if code in seen]
    if numeric and role != "subject" and (bare := seen - labels.keys()):
        # A measurement with "99 = refused", or a scale with labelled ends, is still a number.
        warn(
            f"Column {column.name!r} was kept as numbers, because it has labels for some values "
            f"({listing(met, 4)}) but not for {listing(sorted(bare), 3)}. Pass missing= with any code that "
            f"marks a missing value, text={[column.name]!r} if the codes are categories, or "
            f"numbers={[column.name]!r} to confirm."
        )
        return column
    if numeric and role == "response":
        warn(
            f"The response {column.name!r} is analysed by its codes ({listing(met, 12)}). Pass missing= with any "
            f"code that marks a missing value, or numbers={[column.name]!r} to confirm."
        )
        return column
    names = {code: labels.get(code) or _spell(code) for code in sorted(seen | labels.keys())}
    # Two codes with one label stay two levels.
    uses = Counter(names.values())
    names = {code: name if uses[name] == 1 else f"{name} ({_spell(code)})" for code, name in names.items()}
    return column.map(names).astype(pd.CategoricalDtype(list(names.values()), ordered=True))
