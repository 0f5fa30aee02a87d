"""Find the table among a file's rows: titles above it, its header, notes below it."""

from __future__ import annotations

import re
from collections import Counter
from itertools import pairwise, takewhile
from typing import NamedTuple

from bayescov.data.files.cells import MISSING_WORDS, Cell, Column
from bayescov.data.files.dates import is_date
from bayescov.data.files.identifiers import names_identifier
from bayescov.data.files.limits import is_result
from bayescov.data.files.numerals import is_number
from bayescov.errors import DataError, listing, warn

_SUMMARY = re.compile(
    r"((grand|sub) ?)?(totals?|totaal|totale|sum|summe|gesamt|mean|average|median|sd|std\.? ?dev\.?):?",
    re.IGNORECASE,
)


class Row(NamedTuple):
    """A row's cells, and its number as an editor or a spreadsheet shows it."""

    number: int
    cells: list[Cell]

    @property
    def filled(self) -> dict[int, Cell]:
        return {place: cell for place, cell in enumerate(self.cells) if cell != ""}

    def cell(self, place: int) -> Cell:
        return self.cells[place] if place < len(self.cells) else ""


def find_columns(rows: list[Row], header: int | None, delimiter: str | None) -> list[Column]:
    """The named columns of the table. `delimiter` is None for a spreadsheet, whose cells cannot shift."""
    rows = [row for row in rows if row.cells.count("") < len(row.cells)]
    if not rows:
        raise DataError("The file is empty. Export the table again.")
    if header is None:
        rows = _without_comments(rows, delimiter)
    numbers = [row.number for row in rows]
    if header is not None and header not in numbers:
        raise DataError(f"header={header} names an empty row. Give the row that holds the column names.")
    start = _find_header(rows) if header is None else numbers.index(header)
    names = rows[start]
    body = _without_footer(rows[start], rows[start + 1 :])
    if not body:
        raise DataError(f"The file has column names in row {names.number} but no data below. Export the table again.")
    if delimiter is not None:
        _check_widths(names, body, delimiter)

    columns = []
    numbers = [row.number for row in body]
    for place in range(max(len(row.cells) for row in [names, *body])):
        name = " ".join(str(names.cell(place)).splitlines())
        cells = [row.cell(place) for row in body]
        if name or cells.count("") < len(cells):
            columns.append(Column(name or f"unnamed_{place + 1}", cells, numbers))
    return columns


def _without_comments(rows: list[Row], delimiter: str | None) -> list[Row]:
    """The rows after the opening ones that start with #, or from that one of these which names the columns."""
    count = sum(1 for _ in takewhile(lambda row: str(row.cell(0)).startswith("#"), rows))
    if not count:
        return rows
    sample = rows[: count + 500]
    table = sample[count:] or sample[len(sample) // 2 :]
    lower = table[len(table) // 2 :]
    narrowest = max(max(row.filled) + 1 for row in lower)
    widest = max(len(row.cells) for row in lower)
    if delimiter == " ":
        # NumPy writes its header as "# id week y".
        sample[:count] = [
            Row(row.number, row.cells[1:]) if row.cells[0] == "#" and len(row.cells) == widest + 1 else row
            for row in sample[:count]
        ]
    fitting = [
        position
        for position, row in enumerate(sample)
        if narrowest <= max(row.filled) + 1 <= widest and len(row.filled) > narrowest / 2
    ]
    candidates = [position for position in fitting if position < count and _is_header(sample, position)]
    if not candidates:
        return rows[count:] or rows
    marked = max(candidates, key=lambda position: (not _recurs(sample, position), position))
    rival = next((position for position in fitting if position > marked), None)
    if rival is not None and rival >= count and _outranks(sample, rival, marked):
        return rows[count:]
    return [sample[marked], *rows[marked + 1 :]]


def _outranks(rows: list[Row], position: int, marked: int) -> bool:
    """Whether a row is the header, and not the first data below a header that starts with #."""
    if not _is_header(rows, position) or _recurs(rows, position):
        return False
    if any(map(names_identifier, _words(rows[position]).values())):
        return True
    # One word among numbers may be a stray value, such as ND.
    return len(_heads_numbers(rows, position)) > (1 if names_identifier(str(rows[marked].cell(0))) else 0)


def _find_header(rows: list[Row]) -> int:
    """The position of the first row that spans the table, unless that row is data."""
    sample = rows[:500]
    counts = Counter(place for row in sample for place in row.filled)
    usual = {place for place, count in counts.items() if count >= max(counts.values()) / 2}
    lower = [row.filled.keys() for row in sample[len(sample) // 2 :]]
    usual |= {place for place in counts if sum(place in places for places in lower) > len(lower) / 2}
    # R and pandas leave the column of row names unnamed.
    needed = usual - {min(usual)} if len(usual) > 2 else usual
    spanning = [
        position
        for position, row in enumerate(sample)
        if needed <= row.filled.keys() and not (position and str(row.cell(0)).startswith("# "))
    ]
    first = spanning[0] if spanning else 0
    if len(spanning) > 1:
        second = spanning[1]
        # A title with commas in it spans the table too, but stands apart from the header.
        apart = rows[second].number > rows[second - 1].number + 1
        if apart and _is_header(sample, second) and _heads_numbers(sample, second):
            return second
    if _is_header(sample, first):
        return first
    if first and len(rows[first - 1].filled) > len(usual) / 2 and _is_header(sample, first - 1):
        return first - 1
    raise DataError(
        f"Row {rows[first].number} ({listing(rows[first].filled.values(), 5)}) looks like data, and no row "
        "of column names was found above it. Add one, or give its row number with header=; if the cells "
        "are split wrongly, pass delimiter=."
    )


def _words(row: Row) -> dict[int, str]:
    return {
        place: cell
        for place, cell in row.filled.items()
        if isinstance(cell, str) and not (is_number(cell) or is_date(cell) or cell.lower() in MISSING_WORDS)
    }


def _heads_numbers(rows: list[Row], position: int) -> set[str]:
    """The words of this row that stand over a column of numbers."""
    heads = set()
    for place, word in _words(rows[position]).items():
        below = [row.cell(place) for row in rows[position + 1 :] if row.cell(place) != ""]
        if sum(map(is_result, below)) > len(below) / 2:
            heads.add(word)
    return heads


def _recurs(rows: list[Row], position: int) -> bool:
    """Whether a word of this row is a label further down its column."""
    words = _words(rows[position])
    return any(later.cell(place) == word for later in rows[position + 1 :] for place, word in words.items())


def _is_header(rows: list[Row], position: int) -> bool:
    row = rows[position]
    words = _words(row)
    if words and not any(is_number(cell) or is_date(cell) for cell in row.filled.values()):
        return True
    # A wide table may have times for names, in order, beside words that are not labels from below.
    if _recurs(rows, position):
        return False
    others = [str(cell) for place, cell in row.filled.items() if place not in words]
    if len(words) > len(others) and _heads_numbers(rows, position):
        return True
    times = [float(cell.replace(",", ".")) for cell in others if re.fullmatch(r"-?\d+([.,]\d+)?", cell)]
    ordered = len(times) == len(others) > 1 and all(a < b for a, b in pairwise(times))
    named = any(map(names_identifier, words.values())) or bool(_heads_numbers(rows, position))
    return named and (ordered or all(map(is_date, others)))


def _without_footer(header: Row, body: list[Row]) -> list[Row]:
    end = len(body)
    while end > 1 and len(header.filled) > 1 and _is_footer(body[end - 1], body[: end - 1]):
        end -= 1
    if footer := body[end:]:
        starts = [f"row {row.number} ({next(iter(row.filled.values()))!r})" for row in footer]
        warn(
            f"Left out as notes or totals below the table: {', '.join(starts)}. "
            "Delete such rows from the file; if one is data, move it higher up."
        )
    return body[:end]


def _is_footer(row: Row, above: list[Row]) -> bool:
    words = _words(row)
    if not words:
        return False
    place, word = next(iter(words.items()))
    if any(earlier.cell(place) == word for earlier in above):
        return False
    if len(row.filled) == 1 and re.search(r"\s\S+\s|:|^[#*]", word):
        return True
    sparse = len(row.filled) < min(len(earlier.filled) for earlier in above[:50])
    return bool(_SUMMARY.fullmatch(word)) and (place == min(row.filled) or sparse)


def _check_widths(header: Row, body: list[Row], delimiter: str) -> None:
    """A separator too many or too few moves values into the wrong columns."""
    width = max(header.filled) + 1
    usual = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    for row in body:
        # An extra separator can also hide behind an empty last cell.
        pushed = len(row.cells) > max(usual, len(header.cells))
        if len(row.cells) < width or pushed or (len(row.cells) > width and any(row.cells[width:])):
            remedy = (
                "Give every row all its cells, with an empty cell or NA for a missing value"
                if len(row.cells) < width
                else f"Name every column, and put quotation marks round values that contain {delimiter!r}"
            )
            raise DataError(
                f"Row {row.number} has {len(row.cells)} cells ({listing(row.cells, 6)}), but row "
                f"{header.number} names {width} columns. {remedy}; or correct header= or delimiter=."
            )
