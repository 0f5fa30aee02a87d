"""A result as text for a terminal, as CSV or as JSON."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, TextIO

import numpy as np
import pandas as pd

from bayescov.base.tables import show_number, wrap

FORMATS = ("table", "csv", "json")
# A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def write_table(stream: TextIO, table: pd.DataFrame, heading: Sequence[str] = ()) -> None:
    """Every row, with the table's notes beneath."""
    body = pd.DataFrame(table).to_string(float_format=show_number, index=table.index.name is not None)
    lines = [*heading, *([""] if heading else []), body, *wrap(table.attrs.get("notes", ()))]
    # A label from a file must not reach the terminal as a command.
    print(re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "\ufffd", "\n".join(lines)), file=stream)


def write_csv(stream: TextIO, table: pd.DataFrame) -> None:
    """Numbers in full. Labels stay text when a spreadsheet opens the file."""
    frame = _flatten(table).map(_as_text).rename(columns=_as_text)
    stream.write(frame.to_csv(index=False, lineterminator="\n"))


def write_json(stream: TextIO, content: Mapping[str, Any]) -> None:
    """Strict JSON: tables are lists of rows, and what is not finite is null."""
    print(json.dumps(_plain(content), indent=2, ensure_ascii=False, allow_nan=False), file=stream)


def _flatten(table: pd.DataFrame) -> pd.DataFrame:
    frame = pd.DataFrame(table).rename_axis(columns=None)
    return frame.reset_index(drop=frame.index.name is None, allow_duplicates=True).astype(object)


def _as_text(cell: object) -> object:
    formula = isinstance(cell, str) and (cell.startswith(_FORMULA_STARTS) or cell.lstrip().startswith(_FORMULA_STARTS))
    return f"'{cell}" if formula else cell


def _plain(value: object) -> object:
    if isinstance(value, pd.DataFrame):
        return _plain(_flatten(value).to_dict("records"))
    if isinstance(value, Mapping | pd.Series):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if pd.isna(value) or (isinstance(value, float) and not math.isfinite(value)):
        return None
    return value if isinstance(value, bool | int | float) else str(value)
