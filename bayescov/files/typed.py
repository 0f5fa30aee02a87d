"""Formats that store each column's type: Parquet, SAS, SPSS and Stata."""

from __future__ import annotations

from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd

from bayescov.errors import DataError, listing, warn
from bayescov.files.libraries import library
from bayescov.files.options import Options, tidy

_READERS = {"SAS": "read_sas7bdat", "SAS transport": "read_xport", "SPSS": "read_sav", "Stata": "read_dta"}


def read_typed(path: Path, kind: str, options: Options) -> pd.DataFrame:
    options.refuse(f"{kind} files", "sheet", "header", "delimiter", "decimal", "dayfirst")
    labels: dict[str, dict[Any, str]] = {}
    if kind == "Parquet":
        options.refuse("Parquet files", "encoding")
        with library("pyarrow", kind):
            table = pd.read_parquet(path, engine="pyarrow")
            # A named index is data, often the subject.
            named = [name for name in table.index.names if name is not None and name not in table.columns]
            table = (table.reset_index(named) if named else table).reset_index(drop=True)
    else:
        table, labels = _read_statistical(path, kind, options.encoding)

    names = [tidy(str(name)) for name in table.columns]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise DataError(f"More than one column is named {listing(repeated)}. Rename them.")
    if table.empty:
        raise DataError("The file holds no data. Export the table again.")
    table.columns = names
    return pd.DataFrame({name: _finish(table[name], labels.get(name, {}), options) for name in options.choose(names)})


def _read_statistical(path: Path, kind: str, encoding: str | None) -> tuple[pd.DataFrame, dict[str, Any]]:
    if kind == "SAS transport" and path.read_bytes().count(b"HEADER RECORD*******MEMB") > 1:
        # The library would read the second data set's bytes as further rows of the first.
        raise DataError("The transport file holds several data sets. Export each to a file of its own.")
    with library("pyreadstat", kind) as pyreadstat:
        try:
            table, about = getattr(pyreadstat, _READERS[kind])(str(path), encoding=encoding)
        except UnicodeError:
            raise DataError(
                "The file's text is not in the expected encoding. Name it with encoding=, such as 'cp1252'."
            ) from None
        labels = dict(about.variable_value_labels)
        if kind.startswith("SAS"):
            # SAS keeps value labels in a catalogue beside the data.
            places = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
            if catalogue := next((place for place in places if place.is_file()), None):
                formats = pyreadstat.read_sas7bcat(str(catalogue), encoding=encoding)[1].value_labels
                used = about.variable_to_label
                labels = {name: formats[used[name]] for name in used if used[name] in formats}
    return table, labels


def _finish(column: pd.Series, labels: dict[Any, str], options: Options) -> pd.Series:
    content = pd.api.types.infer_dtype(column, skipna=True)
    if content == "string":
        column = column.map(tidy, na_action="ignore")
        column = column.mask(column.isin(["", *options.missing]))
    elif content in ("date", "datetime"):
        column = pd.to_datetime(column, errors="coerce").pipe(_check_dates, column)
    elif content == "decimal":
        column = column.astype(float)
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = [*options.missing, *options.missing_numbers]
        column = column.cat.remove_categories([level for level in column.cat.categories if level in codes])
    elif options.missing and pd.api.types.is_numeric_dtype(column):
        column = column.mask(column.isin(options.missing_numbers))

    if refused := [code for code, label in labels.items() if tidy(label) in options.missing]:
        column = column.mask(column.isin(refused))
    if column.name in options.text:
        return column.astype(object).map(_spell, na_action="ignore")
    labels = {code: label for code, label in labels.items() if code not in [*refused, *options.missing_numbers]}
    return _apply_labels(column, labels) if labels else column


def _check_dates(dates: pd.Series, stored: pd.Series) -> pd.Series:
    if (lost := stored[dates.isna() & stored.notna()]).size:
        raise DataError(f"Column {stored.name!r} has dates out of range: {listing(lost, 3)}. Correct them.")
    return dates


def _spell(value: object) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def _apply_labels(column: pd.Series, labels: dict[Any, str]) -> pd.Series:
    """An ordered categorical, in the order of the codes."""
    numeric = pd.api.types.is_numeric_dtype(column)
    # Stata and SAS also label their lettered missing values.
    labels = {code: tidy(label) for code, label in labels.items() if isinstance(code, str) != numeric}
    seen = set(column.dropna())
    if not seen & labels.keys():
        return column
    if numeric and (bare := seen - labels.keys()):
        # A measurement with "99 = refused", or a scale with labelled ends, is still a number.
        met = [f"{_spell(code)} = {label}" for code, label in labels.items() if code in seen]
        warn(
            f"Column {column.name!r} was kept as numbers, because it has labels for some values "
            f"({listing(met, 4)}) but not for {listing(sorted(bare), 3)}. Pass missing= with any code that "
            f"marks a missing value, or text={[column.name]!r} if the codes are categories."
        )
        return column
    names = {code: labels.get(code) or _spell(code) for code in sorted(seen | labels.keys())}
    # Two codes with one label stay two levels.
    uses = Counter(names.values())
    names = {code: name if uses[name] == 1 else f"{name} ({_spell(code)})" for code, name in names.items()}
    return column.map(names).astype(pd.CategoricalDtype(list(names.values()), ordered=True))
