"""Tell codes that are written in digits from quantities."""

from __future__ import annotations

import re
from itertools import groupby

from bayescov.data.files.cells import Column, Role
from bayescov.data.files.numerals import is_number, plain
from bayescov.errors import warn

_UNIT_OF_STUDY = (
    "u?subj(ect)?|patient|pat|pt|participant|person|individual|respondent|volunteer|student|child|case|"
    "record|sample|animal|cow|calf|chick|mouse|rat|pig|runner|plot|site|cent(er|re)|cluster|sujet|proband"
)
_NAME = re.compile(
    rf"(.* )?(id|identifier|code)|id .*|[psu]id|({_UNIT_OF_STUDY}) ?(id|no|nr|num|number)?", re.IGNORECASE
)
_CODE = re.compile(r"[^\W\d_]*[-_]?\d+([-_/]?[^\W\d_]{1,2})?")


def names_identifier(name: str) -> bool:
    return bool(_NAME.fullmatch(re.sub(r"[\W_]+|(?<=[a-z])(?=I[Dd]$)", " ", name).strip()))


def holds_codes(column: Column, role: Role) -> bool:
    """Whether a column with numbers in it must stay text, lest subjects merge or be refused."""
    cells = [str(cell) for cell in column.counts]
    words = [cell for cell in cells if not is_number(cell)]
    if role == "subject" or names_identifier(column.name):
        if words:
            # Among numbered subjects, "4b" is one more, but "unknown" would pool several.
            return column.share(words) >= 0.5 or all(re.fullmatch(r"(?=.*\d)\w[\w/.-]*", word) for word in words)
        if all(re.fullmatch(r"(0|[1-9]\d{0,14})([.,]0)?", cell) for cell in cells):
            return False
        odd = any(re.fullmatch(r"0\d+|\d+[eE]\d+|\d{19,}", cell) for cell in cells)
        return role == "subject" or odd or _merges(cells, gaps="" in column.cells)

    digits = [cell for cell in cells if re.fullmatch(r"[0-9]+", cell)]
    if counts_in_decimals(column):
        reason = "its values count on after the mark, so that 1.1 and 1.10 would be one number"
    elif not digits or len(digits) + len(words) < len(cells):
        return False
    elif not words and _merges(digits, gaps="" in column.cells):
        reason = "as numbers, some of its different values (such as 007 and 7) would be equal or inexact"
    elif words and column.share(words) < 0.5 and all(map(_CODE.fullmatch, words)) and _in_blocks(column, words):
        reason = f"it has {column.locate(words, 1)}, and repeats in blocks as an identifier does"
    else:
        return False
    warn(
        f"Column {column.name!r} was kept as text, because {reason}. Pass text={[column.name]!r} to confirm "
        "this; if it is a quantity, correct the file."
    )
    return True


def counts_in_decimals(column: Column) -> bool:
    """Whether the values are repeated labels such as 1.1, ..., 1.9, 1.10: the tenth tree of the first plot."""
    if not all(re.fullmatch(r"\d+[.,][1-9]\d*", str(cell)) and count > 1 for cell, count in column.counts.items()):
        return False
    return any(f"{cell}0" in column.counts for cell in column.counts)


def _merges(cells: list[str], gaps: bool) -> bool:
    """Whether reading as numbers would lose a distinction. With gaps, whole numbers become floats."""
    if all(cell.isdecimal() for cell in cells):
        if max(map(len, cells)) > (15 if gaps else 18):
            return True
        return len({int(cell) for cell in cells}) < len(cells)
    return len({float(plain(cell, ".") or plain(cell, ",") or "nan") for cell in cells}) < len(cells)


def _in_blocks(column: Column, words: list[str]) -> bool:
    runs = sum(1 for _ in groupby(column.cells))
    return (
        runs == len(column.counts) and 2 * runs <= len(column.cells) and min(column.counts[word] for word in words) > 1
    )
