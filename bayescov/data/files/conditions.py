"""Choose rows by their values, as in ``PARAMCD=ACTOT``."""

from __future__ import annotations

import csv
import operator
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from bayescov.data.files.cells import tidy
from bayescov.errors import DataError, SpecificationError, listing, suggestion, warn

Where = str | Iterable[str] | Mapping[str, object]

_WRITTEN = re.compile(r"(.+?)(==?|!=|<=?|>=?)(.*)", re.DOTALL)
_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_TRUTHS = {"true": True, "false": False}


@dataclass(frozen=True)
class Condition:
    """A column, a relation and values. An empty value stands for a missing one."""

    column: str
    relation: str
    values: tuple[str, ...]
    # Whether a value may be a list with commas.
    listed: bool = True

    def __str__(self) -> str:
        return f"{self.column} {self.relation} {' or '.join(value or '(empty)' for value in self.values)}"

    @property
    def orders(self) -> bool:
        return self.relation in _ORDERINGS

    def holds(self, column: pd.Series) -> NDArray:
        """(rows,) whether each row meets the condition."""
        if self.orders:
            return self._compare(column)
        matched = np.zeros(len(column), dtype=bool)
        for value in self._separate(column):
            equal = _equals(column, value)
            if not equal.any() and (value or self.relation == "="):
                known = column.dropna().astype(object).unique()
                message = f"No row has {self.column} = {value!r}. {suggestion(value, known)}"
                if self.relation == "=":
                    raise DataError(message)
                warn(message)
            matched |= equal
        return matched if self.relation == "=" else ~matched

    def _separate(self, column: pd.Series) -> list[str]:
        """Commas separate values, unless the column has the whole text as a label."""
        values = []
        for text in self.values:
            if self.listed and text and not _equals(column, text).any():
                items = next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True))
                values += [tidy(item) for item in items]
            else:
                values.append(text)
        return values

    def _compare(self, column: pd.Series) -> NDArray:
        (text,) = self.values
        if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
            labels = [str(label) for label in column.cat.categories]
            if text not in labels:
                raise DataError(f"Column {self.column!r} has no label {text!r}. {suggestion(text, labels)}")
            bound = column.cat.categories[labels.index(text)]
        elif (bound := _typed(column, text)) is None:
            raise DataError(
                f"The condition {self} needs numbers or dates (as 2024-01-31) on both sides, and the column has "
                f"{listing(column.dropna().unique(), 5)}. For labels, use = or !=."
            )
        return _ORDERINGS[self.relation](column, bound).to_numpy(dtype=bool, na_value=False)


def parse_conditions(where: Where | None) -> tuple[Condition, ...]:
    """The conditions, with those that allow values of one column joined as alternatives."""
    if where is None:
        return ()
    if isinstance(where, Mapping):
        return tuple(Condition(tidy(str(name)), "=", _texts(values), listed=False) for name, values in where.items())
    conditions: list[Condition] = []
    for text in where if isinstance(where, Iterable) and not isinstance(where, str) else [where]:
        if not (isinstance(text, str) and (match := _WRITTEN.fullmatch(text))):
            raise SpecificationError(
                f"where={text!r} is not a condition. Write a column, one of = != < <= > >=, and a value, "
                "as in PARAMCD=ACTOT."
            )
        new = Condition(tidy(match[1]), match[2].replace("==", "="), (tidy(match[3]),))
        for place, old in enumerate(conditions):
            if old.column == new.column and old.relation == new.relation == "=":
                conditions[place] = replace(old, values=old.values + new.values)
                break
        else:
            conditions.append(new)
    return tuple(conditions)


def select_rows(conditions: Sequence[Condition], columns: Mapping[str, pd.Series]) -> NDArray:
    """The positions of the rows that meet every condition."""
    met = [condition.holds(columns[condition.column]) for condition in conditions]
    rows = np.flatnonzero(np.all(met, axis=0))
    if not len(rows):
        counts = "; ".join(
            f"{condition} holds in {holds.sum():,} of {len(holds):,} rows, "
            f"among the values {listing(columns[condition.column].dropna().unique())}"
            for condition, holds in zip(conditions, met, strict=True)
        )
        raise DataError(f"No row meets every condition: {counts}. Change or drop one.")
    return rows


def _texts(values: object) -> tuple[str, ...]:
    several = values if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    return tuple("" if pd.isna(value) is True else tidy(str(value)) for value in several)


def _equals(column: pd.Series, text: str) -> NDArray:
    if not text:
        return column.isna().to_numpy()
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = np.flatnonzero(_equals(pd.Series(column.cat.categories), text))
        return np.isin(column.cat.codes, levels)
    value = _typed(column, text)
    equal = column.astype(str) == text if value is None else column == value
    return equal.to_numpy(dtype=bool, na_value=False) & column.notna().to_numpy()


def _typed(column: pd.Series, text: str) -> object:
    """The text as a value of the column's type, or None if it is none or the column holds labels."""
    try:
        if types.infer_dtype(column, skipna=True) == "boolean":
            return _TRUTHS.get(text.lower())
        if types.is_numeric_dtype(column):
            return _number(column, text)
        if types.is_datetime64_any_dtype(column):
            moment = pd.to_datetime(text, format="ISO8601")
            return moment.tz_localize(column.dt.tz) if moment.tz is None else moment.tz_convert(column.dt.tz)
        if types.is_timedelta64_dtype(column) and not re.fullmatch(r"[-+.\d]+", text):
            return pd.Timedelta(text)
    except ValueError:
        pass
    return None


def _number(column: pd.Series, text: str) -> float:
    if re.fullmatch(r"[-+]?\d+", text):
        return int(text)
    number = float(text)
    # Stata stores 0.1 in single precision by default.
    with np.errstate(over="ignore"):
        single = float(np.float32(number))
    return single if not (column == number).any() and (column == single).any() else number
