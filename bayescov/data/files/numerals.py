"""Numbers as people write them, and which mark is the decimal one."""

from __future__ import annotations

import re
from collections.abc import Collection

from bayescov.data.files.cells import Cell, Column
from bayescov.errors import DataError, warn

# Unicode's own folding (NFKC) is too eager: it turns 2² into 22.
_PLAIN = str.maketrans("０１２３４５６７８９．，＋－−–’\xa0\u202f\u2009", "0123456789.,+---'   ")


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}([{thousands} '])\d{{3}}(?:\1\d{{3}})*"
    digits = rf"(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{digits}|{grouped}(?:[{decimal}]\d*)?|inf|infinity)", re.ASCII | re.I)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_DECIMAL = re.compile(r"-?\d+(?:\.\d+)?(?:[eE][+-]?\d+)?", re.ASCII)
_OTHER = {".": ",", ",": "."}


def plain(cell: Cell, decimal: str) -> str | None:
    """The number as Python spells it, or None if the cell is no number under this decimal mark."""
    if not isinstance(cell, str):
        return repr(cell)
    text = cell if cell.isascii() else cell.translate(_PLAIN)
    match = _PATTERNS[decimal].fullmatch(text)
    if match is None:
        return None
    return (text.replace(match[1], "") if match[1] else text).replace(",", ".")


def is_number(cell: Cell) -> bool:
    return plain(cell, ".") is not None or plain(cell, ",") is not None


class Decimals:
    """The usual column of measurements, whose decimal points leave nothing to settle. It skips the slow questions."""

    evident_mark = "."

    def __init__(self, column: Column) -> None:
        self.column = column

    @staticmethod
    def suits(column: Column) -> bool:
        if not all(map(_DECIMAL.fullmatch, map(str, column.counts))):
            return False
        return any("." in str(cell) and plain(cell, ",") is None for cell in column.counts)


class Numerals:
    """A column of numbers, read under both decimal marks."""

    def __init__(self, column: Column) -> None:
        self.column = column
        self.readings = {mark: {cell: plain(cell, mark) for cell in column.counts} for mark in ".,"}
        self.misfits = {
            mark: {cell for cell, text in reading.items() if text is None} for mark, reading in self.readings.items()
        }
        point, comma = self.readings.values()
        # 1.234 and 1,234 are numbers either way, a factor of 1,000 apart.
        self.doubtful = [str(cell) for cell, text in point.items() if text and comma[cell] not in (None, text)]

    @property
    def evident_mark(self) -> str | None:
        """The decimal mark that the column's own values call for."""
        if not self.misfits["."] and not self.misfits[","]:
            return None
        return min(".,", key=lambda mark: self.column.share(self.misfits[mark]))

    def read(self, decimal: str | None, elsewhere: Collection[str], delimiter: str | None) -> dict[Cell, str]:
        """Each value as Python spells it, given the marks that are evident in other columns."""
        mark = decimal or self.evident_mark or self._infer_mark(elsewhere, delimiter)
        if misfits := self.misfits[mark]:
            raise DataError(
                f"Column {self.column.name!r} is read with decimal={mark!r}, which does not fit "
                f"{self.column.locate(misfits)}. Write all its numbers one way, or pass "
                f"text={[self.column.name]!r} if they are labels."
            )
        reading = {cell: str(text) for cell, text in self.readings[mark].items()}
        if decimal is None and self.evident_mark:
            self._check_slips(reading, mark)
        return reading

    def _check_slips(self, reading: dict[Cell, str], mark: str) -> None:
        """Among 12.5 and 13.25, a lone 12,125 is more likely a slip of the finger than twelve thousand."""
        grouped = {cell for cell in self.doubtful if _OTHER[mark] in cell}
        others = [abs(float(text)) for cell, text in reading.items() if cell not in grouped]
        if grouped and min(abs(float(reading[cell])) for cell in grouped) > 50 * max(others):
            raise self._ambiguity(grouped)

    def _infer_mark(self, elsewhere: Collection[str], delimiter: str | None) -> str:
        if not self.doubtful:
            return "."
        written = {"." if "." in cell else "," for cell in self.doubtful}
        if len(written) > 1 or len(elsewhere) > 1:
            raise self._ambiguity(self.doubtful)
        (symbol,) = written
        customary = {",": ".", ";": ","}.get(delimiter or "")
        if elsewhere:
            (mark,) = elsewhere
            # Taking a mark for a thousands separator needs the delimiter's consent as well.
            if mark == symbol or customary in (None, mark):
                return mark
            raise self._ambiguity(self.doubtful)
        doubtful = set(self.doubtful)
        others = [abs(float(str(text))) for cell, text in self.readings["."].items() if cell not in doubtful]
        hundreds = max(others, default=0) >= 100
        if customary == "." and (symbol == "." or hundreds):
            return "."
        if customary == "." or (customary is None and symbol == "." and not hundreds):
            warn(
                f"Column {self.column.name!r} has {self.column.locate(doubtful, 1)}, which was read as "
                f"{self.readings['.'][self.doubtful[0]]}. Pass decimal='.' to confirm this, or decimal=',' "
                "if the file uses decimal commas."
            )
            return "."
        raise self._ambiguity(doubtful)

    def _ambiguity(self, cells: Collection[Cell]) -> DataError:
        cell = next(cell for cell in self.column.counts if cell in cells)
        return DataError(
            f"Column {self.column.name!r} has {self.column.locate([cell], 1)}, and the file does not show "
            "whether its mark separates decimals or thousands. Pass decimal='.' to read it as "
            f"{self.readings['.'][cell]}, or decimal=',' to read it as {self.readings[','][cell]}."
        )
