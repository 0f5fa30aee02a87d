"""One subject column from several, such as a site and a number within it."""

from __future__ import annotations

import json
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayescov.data import frames
from bayescov.errors import DataError, SpecificationError, listing

SEPARATOR = "/"


def subject_columns(subject: str | Sequence[str], data: pd.DataFrame) -> list[str]:
    """The columns that ``subject=`` names."""
    if not isinstance(subject, list | tuple | pd.Index) or (isinstance(subject, tuple) and subject in data.columns):
        return [subject]  # type: ignore[list-item]
    names = list(subject)
    if not names or any(names.count(name) > 1 for name in names):
        raise SpecificationError(f"subject must name a column, or a list of different columns, not {subject!r}.")
    return names


def joint_name(columns: Sequence[str]) -> str:
    """The name of the one column that identifies subjects, such as ``site/id``."""
    return columns[0] if len(columns) == 1 else SEPARATOR.join(map(str, columns))


def joint_label(values: Sequence[object]) -> str:
    """A subject's label, such as ``north/7``."""
    return SEPARATOR.join(map(_text, values))


def with_subject(data: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    """The data with the joint column, if they have all its parts. It is missing where any part is."""
    if len(columns) == 1 or not all(name in data.columns for name in columns):
        return data
    frames.require_columns(data, columns, "subject")
    codes, levels = zip(*(_factorise(data[name]) for name in columns), strict=True)
    parts = np.column_stack(codes)
    known = (parts >= 0).all(axis=1)
    joint = np.full(len(data), -1)
    joint[known] = pd.DataFrame(parts[known]).groupby(list(range(len(columns)))).ngroup()
    examples = parts[known][np.unique(joint[known], return_index=True)[1]]
    labels = [joint_label([level[code] for level, code in zip(levels, row, strict=True)]) for row in examples]
    return data.assign(**{joint_name(columns): pd.Categorical.from_codes(joint, labels)})


def _factorise(column: pd.Series) -> tuple[np.ndarray, list[object]]:
    column = frames.plain_column(column)
    frames.refuse_padded_twins(column)
    codes, levels = pd.factorize(column, sort=True)
    texts = pd.Index([_text(level) for level in levels])
    if not texts.is_unique:
        raise DataError(
            f"Column {column.name!r} has {listing(texts[texts.duplicated()])} both as a number and as text. "
            "Convert the column to one type, or rename those that are different subjects."
        )
    return codes, levels.tolist()


def _text(value: object) -> str:
    # A missing value turns a column of whole numbers into floats, and must not rename its subjects.
    text = str(int(value) if isinstance(value, float | np.floating) and value.is_integer() else value)
    return json.dumps(text, ensure_ascii=False) if SEPARATOR in text or '"' in text else text
