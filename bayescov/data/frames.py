"""Turn a user's table into plain pandas columns, or say what is wrong with it."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable
from itertools import compress

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api import types

from bayescov.errors import DataError, SpecificationError, listing, suggestion

# Text is taken for a spoilt number column when at least this share of it reads as numbers.
MOSTLY_NUMBERS = 0.8
# A column with more labels than this is no rating scale.
MOST_ANSWERS = 12
NUMERAL = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
LIMIT = re.compile(r"\s*[<>≤≥]=?\s*[-+]?[.,]?\d")


def as_frame(data: object) -> pd.DataFrame:
    """A pandas copy of a pandas, Polars or Arrow table, which later edits to the original do not reach."""
    if isinstance(data, pd.DataFrame):
        copies_on_write = int(pd.__version__.split(".")[0]) >= 3
        return pd.DataFrame(data).copy(deep=not copies_on_write)
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    raise DataError(
        f"The data must be a pandas or Polars data frame, not {type(data).__name__}. "
        "Read a file with bc.read_table(path), or pass a dict to pd.DataFrame."
    )


def require_columns(frame: pd.DataFrame, names: Iterable[str], role: str) -> None:
    """Refuse a name that is not exactly one column."""
    columns = frame.columns.tolist()
    for name in names:
        count = columns.count(name)
        if count == 0:
            raise SpecificationError(
                f"{role} names {name!r}, which is not a column of the data. {suggestion(name, frame.columns)}"
            )
        if count > 1:
            raise DataError(f"The data have {count} columns named {name!r}. Rename or drop all but one.")


def describe_rows(index: pd.Index, positions: ArrayLike) -> str:
    """Name rows by their index labels, or by position where labels repeat."""
    positions = np.asarray(positions)
    noun = "row" if len(positions) == 1 else "rows"
    if index.is_unique:
        return f"{noun} {listing(index[positions].tolist())}"
    return f"the {noun} at position {listing(positions.tolist())}"


def plain_column(column: pd.Series) -> pd.Series:
    """The same values as NumPy numbers, dates, durations or a categorical, with a default index."""
    if column.dtype in (np.float64, np.int64):
        return pd.Series(column.to_numpy(copy=True), name=column.name, copy=False)
    column = pd.Series(column.array, name=column.name, dtype=column.dtype, copy=False)
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return column
    if isinstance(dtype, pd.ArrowDtype):
        import pyarrow

        converted = pyarrow.array(column).to_pandas(date_as_object=False)
        return plain_column(converted.rename(column.name))
    if types.is_bool_dtype(dtype):
        return _as_categorical(column) if column.hasnans else column.astype(bool)
    if types.is_complex_dtype(dtype):
        raise DataError(f"Column {column.name!r} holds complex numbers. Give a real-valued column.")
    if types.is_numeric_dtype(dtype):
        return _as_numbers(column)
    if types.is_datetime64_any_dtype(dtype) or types.is_timedelta64_dtype(dtype):
        return column
    if isinstance(dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    kind = types.infer_dtype(column, skipna=True)
    if kind in ("integer", "floating", "mixed-integer-float", "decimal"):
        return _as_numbers(pd.to_numeric(column))
    if kind in ("date", "datetime", "datetime64"):
        return pd.to_datetime(column)
    if kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(column)
    return _as_categorical(column)


def _as_numbers(column: pd.Series) -> pd.Series:
    # Narrow integers would overflow in a formula such as I(week**3).
    if types.is_integer_dtype(column.dtype) and not column.hasnans:
        return column.astype("int64" if len(column) == 0 or column.max() < 2**63 else "uint64")
    if types.is_integer_dtype(column.dtype) and column.abs().max() > 2**53:
        return _as_categorical(column)  # long identifiers, which floats would merge
    return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), name=column.name)


def _as_categorical(column: pd.Series) -> pd.Series:
    try:
        codes, found = pd.factorize(column)
    except TypeError as error:
        raise DataError(f"Column {column.name!r} holds lists or other containers. Give one value per row.") from error
    levels = found.tolist()
    try:
        order = sorted(range(len(levels)), key=levels.__getitem__)
    except TypeError:
        order = sorted(range(len(levels)), key=lambda i: (str(levels[i]), type(levels[i]).__name__))
    order = [i for i in order if not (isinstance(levels[i], str) and not levels[i].strip())]
    rank = np.full(len(levels) + 1, -1)
    rank[order] = np.arange(len(order))
    return pd.Series(pd.Categorical.from_codes(rank[codes], [levels[i] for i in order]), name=column.name)


def is_factor(column: pd.Series) -> bool:
    """Whether a plain column holds labels."""
    return isinstance(column.dtype, pd.CategoricalDtype)


def refuse_infinite(column: pd.Series, index: pd.Index) -> None:
    """Infinite values are never data."""
    if types.is_float_dtype(column.dtype) and (infinite := np.isinf(column.to_numpy())).any():
        raise DataError(
            f"Column {column.name!r} is infinite in {describe_rows(index, np.flatnonzero(infinite))}. "
            "Correct those values, or set them to NaN if they are missing."
        )


def refuse_labelled_response(column: pd.Series) -> None:
    """Name the families for a response of a few words, where one of numbers was expected."""
    labels = column.dropna().unique() if is_factor(column) else []
    if 2 <= len(labels) <= MOST_ANSWERS and not any(re.search(r"\d", str(label)) for label in labels):
        raise DataError(
            f"Column {column.name!r} should hold numbers, but has the labels {listing(labels)}. Fit yes or no with "
            "family='binomial', and grades with family='ordinal'. Otherwise convert the labels to scores."
        )


def refuse_numbers_as_text(column: pd.Series, index: pd.Index, must_be_numeric: bool) -> None:
    """Keep a stray word from turning a column of numbers into a factor."""
    if not is_factor(column) or np.all((codes := column.array.codes) < 0):
        return
    labels = column.array.categories.tolist()
    is_word = np.array([NUMERAL.fullmatch(str(label).strip()) is None for label in labels])
    words = np.flatnonzero((codes >= 0) & is_word[codes])
    if not must_be_numeric and len(words) > (1 - MOSTLY_NUMBERS) * (codes >= 0).sum():
        return
    remedy = "" if must_be_numeric else f" If it is a factor, write C({column.name}) in the formula."
    if len(words):
        # To set the lowest or highest results to NaN would bias every estimate.
        has_limits = any(LIMIT.match(str(label)) for label in column.iloc[words].unique())
        correction = (
            f"Read them as values and limits, with bc.read_table(path, censored={[column.name]!r})."
            if has_limits
            else "Correct those values, or set them to NaN."
        )
        raise DataError(
            f"Column {column.name!r} should hold numbers, but has {listing(column.iloc[words].unique())} in "
            f"{describe_rows(index, words)}. {correction}{remedy}"
        )
    # A few numerals are codes for groups; many are measurements.
    if must_be_numeric or len(labels) > 20:
        raise DataError(f"Column {column.name!r} holds numbers stored as text. Convert it with pd.to_numeric.{remedy}")


def refuse_padded_twins(column: pd.Series) -> None:
    """Labels that differ only by spaces round them are almost surely one label."""
    if not is_factor(column):
        return
    used = np.bincount(column.array.codes.astype(int) + 1, minlength=len(column.array.categories) + 1)[1:] > 0
    labels = {label for label in compress(column.array.categories.tolist(), used) if isinstance(label, str)}
    if len(trimmed := Counter(label.strip() for label in labels)) < len(labels):
        twins = sorted(label for label in labels if trimmed[label.strip()] > 1)
        raise DataError(
            f"Column {column.name!r} has labels that differ only by spaces: {listing(twins)}. "
            f"Trim them with data[{column.name!r}].str.strip(), or rename them if they are distinct."
        )
