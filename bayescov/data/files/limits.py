"""Results beyond a limit of detection, which laboratories write as <50 and >750000."""

from __future__ import annotations

from collections.abc import Collection, Hashable

import pandas as pd

from bayescov.data.files.cells import Cell, Column, Role, split_limit
from bayescov.data.files.numerals import is_number
from bayescov.errors import warn

SIDES = ("lower", "upper")


def limit_columns(name: Hashable) -> list[str]:
    """The names of the columns that hold a column's lower and upper limits."""
    return [f"{name}_{side}" for side in SIDES]


def has_limits(table: pd.DataFrame, name: Hashable) -> bool:
    return all(limit in table.columns for limit in limit_columns(name))


def is_result(cell: Cell) -> bool:
    """Whether the cell is a number, with a sign such as < before it or without."""
    limit = split_limit(cell)
    return is_number(cell if limit is None else limit.value)


def without_signs(column: Column) -> Column:
    """The column with each limit as a plain number."""
    limits = {cell: split_limit(cell) for cell in column.counts}
    return column.replacing({cell: limit.value for cell, limit in limits.items() if limit and limit.has_number})


def with_limits(column: Column, numbers: pd.Series, missing: Collection[float]) -> dict[str, pd.Series]:
    """A column's numbers and its limits, by name. ``column`` has the cells that the numbers were read from."""
    side_of = {cell: limit.side for cell in column.counts if (limit := split_limit(cell))}
    sides = pd.Series([side_of.get(cell, "") for cell in column.cells], numbers.index)
    # That 999 marks a missing value says nothing of >999.
    values = numbers.mask(numbers.isin(missing) & (sides == ""))
    limits = [numbers.astype(float).where(sides == side) for side in SIDES]
    return {column.name: values, **dict(zip(limit_columns(column.name), limits, strict=True))}


def check_limits(column: Column, role: Role) -> None:
    """Keep measurements with limits among them from passing for labels."""
    limits = {cell: limit for cell in column.counts if (limit := split_limit(cell)) and limit.has_number}
    if not limits:
        return
    numbers = set(filter(is_number, column.counts))
    if numbers:
        is_measured = column.share({*numbers, *limits}) >= 0.5
    else:
        # Groups such as <65 and >=65 have both sides.
        sides = {limit.side for limit in limits.values()}
        is_measured = len(limits) == len(column.counts) and (len(sides) == 1 or role == "response")
    if not is_measured:
        return
    if role == "response":
        raise column.stray_error(limits, "numbers")
    warn(
        f"Column {column.name!r} was kept as text, as it has {column.locate(limits, 1)}. Pass "
        f"censored={[column.name]!r} to read values and limits, or text={[column.name]!r} to confirm."
    )
