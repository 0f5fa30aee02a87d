"""Decide whether each column holds numbers, dates or text, and convert it."""

from __future__ import annotations

import html
import re
import unicodedata
from dataclasses import replace

import numpy as np
import pandas as pd

from bayescov.data.files.cells import MISSING_WORDS, Cell, Column, Role, UnsavedFormula
from bayescov.data.files.compact_dates import separate_dates
from bayescov.data.files.conditions import select_rows
from bayescov.data.files.dates import (
    Dates,
    Durations,
    all_dates,
    check_serials,
    is_date,
    is_duration,
    is_elapsed,
    names_date,
)
from bayescov.data.files.identifiers import counts_in_decimals, holds_codes, names_identifier
from bayescov.data.files.limits import check_limits, with_limits, without_signs
from bayescov.data.files.numerals import Decimals, Numerals, is_number
from bayescov.data.files.options import Options
from bayescov.errors import DataError, listing, warn

_DIGITS = r"[-+−]?\d(?:[\d.,'\s]*\d)?"
_QUANTITY = re.compile(rf"([$€£¥]?)\s?({_DIGITS})(\s[^\d\s]{{1,8}}|[%$€£]|°[CF]?|[kmµ]?g|[kcm]m|m[lLs]|lbs?|min|mmHg)?")
# Terminal colours, HTML tags and Markdown's emphasis, which come along when a label is pasted.
_DECORATION = re.compile(r"\x1b\[[0-9;]*m|</?[A-Za-z][^<>]*>|^(\*\*|__|`)(.+)\1$")
_QUALIFIED = re.compile(rf"[(<>≤≥~=\s]*{_DIGITS}[-)*?]*")

Kind = Decimals | Numerals | Dates | Durations | Column


def build_frame(columns: list[Column], options: Options, delimiter: str | None) -> pd.DataFrame:
    """Convert the chosen rows and columns. What one column shows about the file's habits also serves the others."""
    names = [column.name for column in columns]
    options = options.matching(names)
    roles = options.choose(names)
    # What is left out still testifies, so that a choice of rows or columns never changes a value.
    witnesses: list[Kind | None] = [
        _witness(column)
        for column in columns
        if (options.where or column.name not in roles) and column.name not in options.text
    ]
    if options.where:
        tested = {
            column.name: _read_tested(column, options, delimiter, witnesses)
            for column in columns
            if column.name in options.tested
        }
        rows = select_rows(options.where, tested).tolist()
        columns = [column.taking(rows) for column in columns if column.name in roles]
    kinds = {column.name: _classify(column, options, roles[column.name]) for column in columns if column.name in roles}
    habits = _habits([*kinds.values(), *witnesses])
    converted: dict[str, pd.Series] = {}
    for column in (column for column in columns if column.name in roles):
        kind = kinds[column.name]
        if roles[column.name] == "censored":
            numbers = _convert(kind, replace(options, missing=()), delimiter, *habits)
            converted |= with_limits(_without_codes(column, options), numbers, options.missing_numbers)
        else:
            converted[column.name] = _convert(kind, options, delimiter, *habits)
    return pd.DataFrame(converted).set_axis(columns[0].rows)


def _habits(kinds: list[Kind | None]) -> tuple[set[str], set[bool]]:
    """The decimal marks and the orders of dates that are evident."""
    marks = {kind.evident_mark or "" for kind in kinds if isinstance(kind, Numerals | Decimals)} - {""}
    orders = {order for kind in kinds if isinstance(kind, Dates) and (order := kind.evident_order) is not None}
    return marks, orders


def _read_tested(column: Column, options: Options, delimiter: str | None, witnesses: list[Kind | None]) -> pd.Series:
    """A column that chooses rows. With a stray word it is matched as text, so that the word's rows can be left out."""
    try:
        return _convert(_classify(column, options, options.role(column.name)), options, delimiter, *_habits(witnesses))
    except DataError:
        if any(condition.orders for condition in options.where if condition.column == column.name):
            raise
        return _convert(_classify(column, options, "text"), options, delimiter, set(), set())


def _convert(kind: Kind, options: Options, delimiter: str | None, marks: set[str], orders: set[bool]) -> pd.Series:
    if isinstance(kind, Dates):
        return kind.read(options.dayfirst, orders)
    if isinstance(kind, Durations):
        return kind.read()
    if isinstance(kind, Column):
        return pd.Series([np.nan if cell == "" else str(cell) for cell in kind.cells])
    if isinstance(kind, Decimals):
        numbers = pd.Series([np.nan if cell == "" else float(cell) for cell in kind.column.cells])
    else:
        numbers = _as_numbers(kind.column, kind.read(options.decimal, marks, delimiter))
    numbers = numbers.mask(numbers.isin(options.missing_numbers))
    if kind.column.name not in options.numbers:
        check_serials(kind.column.name, numbers)
    return numbers


def _blank(column: Column, cells: list[Cell]) -> Column:
    return column.replacing(dict.fromkeys(cells, ""))


def _without_codes(column: Column, options: Options) -> Column:
    """With the caller's codes for a missing value blanked."""
    if not options.missing:
        return column
    return _blank(column, [cell for cell in column.counts if str(cell) in options.missing])


def _missing_words(column: Column) -> list[Cell]:
    return [cell for cell in column.counts if str(cell).lower() in MISSING_WORDS]


def _witness(column: Column) -> Decimals | Numerals | Dates | None:
    column = _blank(column, _missing_words(column))
    if Decimals.suits(column):
        return Decimals(column)
    if all(map(is_number, column.counts)):
        return Numerals(column)
    return Dates(column) if all(map(is_date, column.counts)) else None


def _classify(column: Column, options: Options, role: Role) -> Kind:
    """The column as numbers or times that await the file's conventions, or as it is if it is text."""
    options.tick()
    if unsaved := [cell for cell in column.counts if isinstance(cell, UnsavedFormula)]:
        raise DataError(
            f"The formulas in cells {listing(unsaved, 3)} have no saved result. Open the workbook "
            "in a spreadsheet program and save it again."
        )
    column = _without_codes(column, options)
    if role == "text":
        return column
    gaps = _missing_words(column)
    present = _blank(column, gaps)
    if not present.counts:
        return Numerals(present)
    if role == "numbers":
        return _numerals(present)
    if role == "censored":
        return _numerals(_without_unit(without_signs(present)))
    if separated := separate_dates(present, role):
        return Dates(separated)
    if role == "dates":
        return all_dates(present)
    labelling = role == "subject" or names_identifier(column.name) or (role == "other" and counts_in_decimals(present))
    if options.decimal != "," and not labelling and Decimals.suits(present):
        return Decimals(present)
    if (labelling or role == "other") and holds_codes(present, role):
        return _labels(column, gaps)

    present = _without_unit(present)
    numbers = {cell for cell in present.counts if is_number(cell)}
    words = present.counts.keys() - numbers
    dotted = sum(str(cell).count(".") == 2 for cell in words)
    terse = role == "time" or names_date(column.name) or dotted > 6
    if _prevail(present, {cell for cell in words if is_date(cell, terse)}):
        return all_dates(present)
    if _prevail(present, set(filter(is_duration, words))) and any(map(is_elapsed, words)):
        return Durations(present)
    # (1.5) and <0.2 are not read as numbers, but many different ones do mark a column of them.
    qualified = {cell for cell in words if _QUALIFIED.fullmatch(str(cell))}
    if _prevail(present, numbers | qualified if len(qualified) > 6 else numbers):
        return _numerals(present)
    check_limits(present, role)
    return _labels(column, gaps)


def _numerals(column: Column) -> Numerals:
    if strays := {cell for cell in column.counts if not is_number(cell)}:
        raise column.stray_error(strays, "numbers")
    return Numerals(column)


def _prevail(column: Column, values: set[Cell]) -> bool:
    """Whether these are most of the cells, or most of the distinct values beside one frequent word."""
    return column.share(values) >= 0.5 or len(values) > len(column.counts) / 2


def _labels(column: Column, gaps: list[Cell]) -> Column:
    """Text with its missing values blanked. Nat and Nan are names, and NA may be North America."""
    gaps = [cell for cell in gaps if cell not in ("Na", "Nan", "Nat", "nat", "NAT", "Null", "null")]
    labels = _blank(column, gaps)
    if "NA" in gaps and all(re.fullmatch("[A-Z]{2}", str(cell)) for cell in labels.counts):
        warn(
            f"Column {column.name!r} holds two-letter codes, and {column.locate(['NA'], 1)} was read as "
            f"missing. Pass text={[column.name]!r} if it is a code, or missing=['NA'] to confirm."
        )
    _check_spellings(labels)
    return labels


def _check_spellings(column: Column) -> None:
    """Male and male would be two levels. They are not merged, because Aa and aa really are two."""
    seen: dict[str, Cell] = {}
    for cell in column.counts:
        bare = html.unescape(_DECORATION.sub(r"\2", str(cell)))
        key = "".join(unicodedata.normalize("NFKC", bare).casefold().split()).rstrip(".")
        if (twin := seen.setdefault(key, cell)) != cell:
            warn(
                f"Column {column.name!r} has both {column.locate([twin], 1)} and {column.locate([cell], 1)}, "
                "which count as different labels. Spell them alike if they are one, or pass "
                f"text={[column.name]!r} to confirm."
            )
            return


def _without_unit(column: Column) -> Column:
    """Measurements such as "23.5 kg" would otherwise become a factor with a level for each value."""
    matches = {cell: match for cell in column.counts if (match := _QUANTITY.fullmatch(str(cell)))}
    units = {cell: unit for cell, match in matches.items() if (unit := (match[1] + (match[3] or "")).strip())}
    # A few round values, as in "10 mg" and "20 mg", are the labels of a design.
    measured = len(units) > 12 or (len(units) > 3 and any(re.search("[.,]", str(cell)) for cell in units))
    distinct = sorted(set(units.values()))
    if not measured or len(distinct) > 3 or not _prevail(column, set(units)):
        return column
    if len(distinct) > 1:
        raise DataError(
            f"Column {column.name!r} holds numbers in different units ({listing(distinct)}). Convert them "
            f"to one, or pass text={[column.name]!r} if they are labels."
        )
    warn(
        f"Column {column.name!r} was read as numbers, without the unit {distinct[0]!r} of "
        f"{column.locate(units, 1)}. Pass text={[column.name]!r} if these are labels."
    )
    return column.replacing({cell: matches[cell][2] for cell in units})


def _as_numbers(column: Column, reading: dict[Cell, str]) -> pd.Series:
    if "" not in column.cells and all(re.fullmatch(r"[+-]?\d{1,18}", text) for text in reading.values()):
        return pd.Series([int(reading[cell]) for cell in column.cells], dtype="int64")
    return pd.Series([float(reading.get(cell, "nan")) for cell in column.cells], dtype="float64")
