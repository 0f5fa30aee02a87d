"""From delimited text to rows of cells."""

from __future__ import annotations

import csv
import re
from collections import Counter
from itertools import islice, takewhile

from bayescov.data.files.cells import Cell, tidy
from bayescov.data.files.headers import Row
from bayescov.data.files.limits import is_result
from bayescov.errors import DataError, warn

# The first line that R's write.table gives by default.
_QUOTED_NAMES = re.compile(r'"[^"]*"(?:([ \t;,|])"[^"]*")+')


def split_rows(text: str, delimiter: str | None, header: int | None) -> tuple[list[Row], str]:
    """The rows, numbered by the line on which each starts, and the delimiter used."""
    if re.match(r'\s*(<[?!]|<html|<table|\{\s*"|\[\s*[\[{])', text, re.IGNORECASE):
        raise DataError("The file holds HTML, XML or JSON, not a table. Export the table as CSV or Excel.")
    # Excel's "sep=;" line and code fences are blanked rather than cut, to keep the numbering.
    lines = ["" if re.fullmatch(r"```\w*\s*", line) else line for line in text.split("\n")]
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t ]*', lines[0], re.IGNORECASE):
        lines[0] = ""
        delimiter = delimiter or declared[1]
    marked = _count_marked(lines if header is None else lines[: header - 1])
    sample = list(islice((line for line in lines[marked:] if line.strip()), 300)) or lines[-300:]
    if (quoted := _QUOTED_NAMES.fullmatch(sample[0])) and quoted[1] == " " and delimiter in (None, " "):
        delimiter = " "
        lines = [line.replace('\\"', '""') for line in lines]
    delimiter = delimiter or _find_delimiter(sample)
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]

    reader = csv.reader((line + "\n" for line in lines[marked:]), delimiter=delimiter, skipinitialspace=True)
    rows = []
    done = marked
    # Most large files are written by programs, and have no cell that needs tidying or spans lines.
    bare = text.isascii() and not any(mark in text for mark in '" \t\x00\x0b\x0c'.replace(delimiter, ""))
    try:
        # Each by itself, as a comment's quotation marks need not close.
        opening = [Row(number, _cells(line, delimiter)) for number, line in enumerate(lines[:marked], 1)]
        for cells in reader:
            if not bare and any("\n" in cell for cell in cells):
                _check_quotes(lines[done : marked + reader.line_num], cells, delimiter, done + 1)
            rows.append(Row(done + 1, [*cells] if bare else [tidy(cell) for cell in cells]))
            done = marked + reader.line_num
    except csv.Error:
        raise _open_quote(done + 1) from None
    _allow_row_names(rows, lines, delimiter)
    return [*opening, *rows], delimiter


def _count_marked(lines: list[str]) -> int:
    """The number of opening lines that start with # or are blank."""
    return sum(1 for _ in takewhile(lambda line: line.lstrip()[:1] in ("", "#"), lines))


def _cells(line: str, delimiter: str) -> list[Cell]:
    return [tidy(cell) for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def _allow_row_names(rows: list[Row], lines: list[str], delimiter: str) -> None:
    """R's write.table starts each row with its name, and has no cell above these in the header."""
    filled = [row for row in rows if any(row.cells)]
    if len(filled) < 2 or any(len(row.cells) != len(filled[0].cells) + 1 for row in filled[1:]):
        return
    header, *body = filled
    names = [str(row.cells[0]) for row in body]
    # The extra cell may instead follow a closing separator, or be the time of an unquoted date.
    if len(set(names)) < len(names) or not any(row.cells[-1] for row in body):
        return
    if delimiter == " " and any(re.search(r" \d{4}-\d\d-\d\d \d\d:\d\d", lines[row.number - 1]) for row in body):
        return
    if not all(lines[row.number - 1].startswith('"') for row in filled):
        if delimiter == "," or not all(map(str.isdecimal, names)):
            return
        warn(
            f"Row {header.number} has one name fewer than the other rows have cells, so the first cell of each was "
            "read as a row name, as R writes them. Name every column to confirm or to correct this."
        )
    header.cells.insert(0, "")


def _open_quote(number: int) -> DataError:
    return DataError(
        f"Row {number} opens a quotation mark that does not close there, so it would swallow later rows. "
        "Close or remove it."
    )


def _check_quotes(lines: list[str], cells: list[str], delimiter: str, number: int) -> None:
    """Tell a line break inside a cell from a stray quotation mark."""
    record = re.sub(rf'" +(?={re.escape(delimiter)}|$)', '"', "\n".join(lines))
    list(csv.reader([record], delimiter=delimiter, skipinitialspace=True, strict=True))
    # Two stray marks can pair up, but then every line has as many separators as a whole row.
    if delimiter != " " and all(line.count(delimiter) == len(cells) - 1 for line in lines if line):
        raise _open_quote(number)


def _find_delimiter(lines: list[str]) -> str:
    # csv.Sniffer is misled by titles and decimal commas. The right delimiter sets most numbers free.
    best = max(",;\t|", key=lambda delimiter: _score(lines, delimiter))
    (numbers, regular, _) = _score(lines, best)
    (spaced_numbers, spaced_regular, _) = _score(lines, " ")
    return " " if spaced_regular > regular and spaced_numbers >= numbers else best


def _score(lines: list[str], delimiter: str) -> tuple[int, int, int]:
    """The counts of numbers, of rows of the usual width, and of cells in such a row."""
    try:
        rows = [_cells(line.strip(" "), delimiter) for line in lines]
    except csv.Error:
        return 0, 0, 0
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths:
        return 0, 0, 0
    width, regular = max(widths.items(), key=lambda item: item[::-1])
    return sum(is_result(cell) for row in rows if len(row) > 1 for cell in row), regular, width
