"""A column of cells that know their rows, so that every complaint can say where."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

from bayescov.errors import DataError

# Text, or a fraction that a spreadsheet stored as a number and that so has no decimal mark to settle.
Cell = str | float

# How the caller says to read a column, or else what a model will use it for.
Role = Literal["text", "numbers", "dates", "censored", "subject", "time", "response", "other"]

MISSING_WORDS = frozenset({"", ".", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null"})
_LIMIT = re.compile(r"(?:(?P<lower>=?[<＜]=?|[≤≦⩽])|=?[>＞]=?|[≥≧⩾])\s*(?P<value>[^<>]+)")


def tidy(text: str) -> str:
    """Trim visible and invisible padding, and spell accents and spaces one way."""
    if text.isascii():
        return text.strip(" \t\r\n\x00\x0b\x0c")
    text = text.replace("\xa0", " ").replace("\u202f", " ")
    return unicodedata.normalize("NFC", text).strip().strip("\x00\ufeff\u200b\u200e\u200f").strip()


class Limit(NamedTuple):
    """A result such as <50: which limit it lies beyond, and the text after the sign."""

    side: Literal["lower", "upper"]
    value: str

    @property
    def has_number(self) -> bool:
        """False for <LOD."""
        return bool(re.match(r"[-+−]?[.,]?\d", self.value))


def split_limit(cell: Cell) -> Limit | None:
    match = _LIMIT.fullmatch(cell) if isinstance(cell, str) else None
    return None if match is None else Limit("lower" if match["lower"] else "upper", match["value"])


class UnsavedFormula(str):
    """The address of a spreadsheet's formula that has no saved result."""


@dataclass(frozen=True)
class Column:
    """A named column. An empty cell is missing."""

    name: str
    cells: list[Cell]
    rows: list[int]

    @cached_property
    def counts(self) -> Counter[Cell]:
        """How often each value occurs, in order of first appearance."""
        counts = Counter(self.cells)
        del counts[""]
        return counts

    def share(self, values: Collection[Cell]) -> float:
        """The fraction of the filled cells that hold one of these values."""
        return sum(self.counts[value] for value in values) / max(self.counts.total(), 1)

    def replacing(self, changes: Mapping[Cell, Cell]) -> Column:
        return replace(self, cells=[changes.get(cell, cell) for cell in self.cells]) if changes else self

    def taking(self, positions: Collection[int]) -> Column:
        return Column(self.name, [self.cells[at] for at in positions], [self.rows[at] for at in positions])

    def locate(self, values: Collection[Cell], limit: int = 3) -> str:
        """The first cells that hold these values, with their rows."""
        wanted = set(values)
        found = [(cell, row) for cell, row in zip(self.cells, self.rows, strict=True) if cell in wanted]
        more = f" and {len(found) - limit} more" if limit > 1 and len(found) > limit else ""
        return ", ".join(f"{str(cell)[:40]!r} in row {row}" for cell, row in found[:limit]) + more

    def stray_error(self, strays: Collection[Cell], kind: str) -> DataError:
        if kind == "numbers" and (limits := {cell: limit for cell in strays if (limit := split_limit(cell))}):
            return self._limit_error(limits)
        first = next(cell for cell in self.cells if cell in strays)
        heading = (
            f" If that row holds units, delete it; if it holds the column names, pass header={self.rows[0]}."
            if self.cells[0] in strays and self.counts[first] == 1 and not any(map(str.isdigit, str(first)))
            else ""
        )
        return DataError(
            f"Column {self.name!r} holds {kind}, but has {self.locate(strays)}.{heading} Correct the file, "
            f"or pass missing={[first]!r} if that marks a missing value, or text={[self.name]!r} if the "
            "column holds labels or is not needed."
        )

    def _limit_error(self, limits: Mapping[Cell, Limit]) -> DataError:
        unstated = [cell for cell, limit in limits.items() if not limit.has_number]
        remedy = "Write each such limit as a number, as in <50, and pass" if unstated else "Pass"
        return DataError(
            f"Column {self.name!r} holds numbers, but has {self.locate(unstated or limits)}, beyond a limit. {remedy} "
            f"censored={[self.name]!r} to read values and their limits; to drop them with missing= would bias the "
            f"estimates. Pass text={[self.name]!r} if the column holds labels or is not needed."
        )
