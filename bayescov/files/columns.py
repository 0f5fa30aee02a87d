"""Decide whether each column holds numbers, dates or text, and convert it."""

from __future__ import annotations

import html
import re
import unicodedata

import numpy as np
import pandas as pd

from bayescov.errors import DataError, listing, warn
from bayescov.files.cells import MISSING_WORDS, Cell, Column
from bayescov.files.dates import Dates, check_serials, is_date
from bayescov.files.identifiers import holds_codes, names_identifier
from bayescov.files.numerals import Decimals, Numerals, is_number
from bayescov.files.options import Options

_DIGITS = r"[-+−]?\d(?:[\d.,'\s]*\d)?"
_QUANTITY = re.compile(rf"([$€£¥]?)\s?({_DIGITS})(\s[^\d\s]{{1,8}}|[%$€£]|°[CF]?|[kmµ]?g|[kcm]m|m[lLs]|lbs?|min|mmHg)?")
# Terminal colours, HTML tags and Markdown's emphasis, which come along when a label is pasted.
_DECORATION = re.compile(r"\x1b\[[0-9;]*m|</?[A-Za-z][^<>]*>|^(\*\*|__|`)(.+)\1$")
_QUALIFIED = re.compile(rf"[(<>≤≥~=\s]*{_DIGITS}[-)*?]*")


def build_frame(columns: list[Column], options: Options, delimiter: str | None) -> pd.DataFrame:
    """Convert the chosen columns. What one column shows about the file's habits also serves the others."""
    chosen = options.choose([column.name for column in columns])
    kinds = {column.name: _classify(column, options) for column in columns if column.name in chosen}
    # Columns that are left out still testify, so that a choice of columns never changes a value.
    witnesses = [*kinds.values(), *(_witness(column) for column in columns if column.name not in chosen)]
    marks = {kind.evident_mark or "" for kind in witnesses if isinstance(kind, Numerals | Decimals)} - {""}
    orders = {order for kind in witnesses if isinstance(kind, Dates) and (order := kind.evident_order) is not None}

    converted = {}
    for name, kind in kinds.items():
        if isinstance(kind, Numerals | Decimals):
            if isinstance(kind, Decimals):
                numbers = pd.Series([np.nan if cell == "" else float(cell) for cell in kind.column.cells])
            else:
                numbers = _as_numbers(kind.column, kind.read(options.decimal, marks, delimiter))
            converted[name] = numbers.mask(numbers.isin(options.missing_numbers))
            check_serials(name, converted[name])
        elif isinstance(kind, Dates):
            converted[name] = kind.read(options.dayfirst, orders)
        else:
            converted[name] = pd.Series([np.nan if cell == "" else str(cell) for cell in kind.cells])
    return pd.DataFrame(converted)


def _blank(column: Column, cells: list[Cell]) -> Column:
    return column.replacing(dict.fromkeys(cells, ""))


def _missing_words(column: Column) -> list[Cell]:
    return [cell for cell in column.counts if str(cell).lower() in MISSING_WORDS]


def _witness(column: Column) -> Decimals | Numerals | Dates | None:
    column = _blank(column, _missing_words(column))
    if Decimals.suits(column):
        return Decimals(column)
    if all(map(is_number, column.counts)):
        return Numerals(column)
    return Dates(column) if all(map(is_date, column.counts)) else None


def _classify(column: Column, options: Options) -> Decimals | Numerals | Dates | Column:
    """The column as numbers or dates that await the file's conventions, or as it is if it is text."""
    if options.missing:
        column = _blank(column, [cell for cell in column.counts if str(cell) in options.missing])
    if column.name in options.text:
        return column
    gaps = _missing_words(column)
    present = _blank(column, gaps)
    if not present.counts:
        return Numerals(present)
    if options.decimal != "," and not names_identifier(column.name) and Decimals.suits(present):
        return Decimals(present)
    if holds_codes(present):
        return _labels(column, gaps)

    present = _without_unit(present)
    numbers = {cell for cell in present.counts if is_number(cell)}
    # (1.5) and <0.2 are not read as numbers, but many different ones do mark a column of them.
    qualified = {cell for cell in present.counts.keys() - numbers if _QUALIFIED.fullmatch(str(cell))}
    if _prevail(present, numbers | qualified if len(qualified) > 6 else numbers):
        if strays := present.counts.keys() - numbers:
            raise present.stray_error(strays, "numbers")
        return Numerals(present)
    dates = {cell for cell in present.counts if is_date(cell)}
    if _prevail(present, dates):
        if strays := present.counts.keys() - dates:
            raise present.stray_error(strays, "dates")
        return Dates(present)
    return _labels(column, gaps)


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
