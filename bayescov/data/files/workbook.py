"""From an Excel workbook to rows of cells."""

from __future__ import annotations

import datetime
import io
import re
from collections.abc import Callable
from functools import cache
from typing import Any

from bayescov.data.files.cells import Cell, UnsavedFormula, tidy
from bayescov.data.files.headers import Row
from bayescov.data.files.libraries import library
from bayescov.errors import DataError, listing, suggestion, thread_filter

# No date of a study lies in a spreadsheet's first year.
_FIRST_YEAR = 366
# 31 December 9999 in either of its calendars.
_LAST_DAY = 2_957_003
# Excel counts a 29 February 1900, so openpyxl gives one date for this day and the next.
_BEFORE_FALSE_LEAP_DAY = 59


class _Watched(io.BytesIO):
    """Bytes that call ``tick`` as they are read, which is the only sign of progress that openpyxl gives."""

    def __init__(self, content: bytes, tick: Callable[[], None]) -> None:
        super().__init__(content)
        self.tick = tick

    def read(self, size: int | None = -1) -> bytes:
        self.tick()
        return super().read(size)


def read_xlsx(content: bytes, sheet: str | int | None, tick: Callable[[], None]) -> list[Row]:
    # Its warnings concern styles and extensions that saving would lose.
    with library("openpyxl", "Excel") as openpyxl, thread_filter("ignore", module="openpyxl"):
        book = openpyxl.load_workbook(_Watched(content, tick))
        name = _choose_sheet(
            sheet,
            {page.title: page.sheet_state == "visible" for page in book.worksheets},
            lambda name: _holds_table(book[name].values),
        )
        page = book[name]
        unsaved = []
        if formulas := [cell.coordinate for row in page.rows for cell in row if cell.data_type == "f"]:
            page = openpyxl.load_workbook(_Watched(content, tick), data_only=True)[name]
            for at in formulas:
                if page[at].value is None and page[at].data_type == "n":
                    unsaved.append(page[at])

        @cache
        def serials() -> dict[str, float]:
            return _serials(content, name)

        def convert(cell: Any) -> Cell:
            value = cell.value
            if isinstance(value, datetime.datetime | datetime.time):
                days = openpyxl.utils.datetime.to_excel(value, book.epoch)
                if int(days) == _BEFORE_FALSE_LEAP_DAY:
                    days = serials()[cell.coordinate]
                value = datetime.timedelta(days) if _is_elapsed(days, cell.number_format) else value
            return _cell(value, cell.number_format)

        grid = [[convert(cell) for cell in row] for row in page.rows]
        for cell in unsaved:
            grid[cell.row - 1][cell.column - 1] = UnsavedFormula(cell.coordinate)
        merged = [(area.min_row - 1, area.max_row, area.min_col - 1) for area in page.merged_cells.ranges]
    return _rows(grid, merged)


def _serials(content: bytes, sheet: str) -> dict[str, float]:
    """The numbers behind a sheet's dates, by address. The calendar of 1904 has a date for every number."""
    from openpyxl import load_workbook
    from openpyxl.utils.datetime import CALENDAR_MAC_1904, to_excel

    book = load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    book.epoch = CALENDAR_MAC_1904
    page = book[sheet]
    page.reset_dimensions()
    dates = (cell for row in page.rows for cell in row if isinstance(cell.value, datetime.datetime))
    return {cell.coordinate: to_excel(cell.value, book.epoch) for cell in dates}


def read_xls(content: bytes, sheet: str | int | None) -> list[Row]:
    with library("xlrd", "Excel") as xlrd:
        book = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO())
        name = _choose_sheet(
            sheet,
            {page.name: page.visibility == 0 for page in book.sheets()},
            lambda name: _holds_table([cell.value for cell in row] for row in book[name].get_rows()),
        )

        def convert(cell: Any) -> Cell:
            value = cell.value
            style = book.format_map.get(book.xf_list[cell.xf_index].format_key)
            number_format = style.format_str if style else ""
            if cell.ctype in (xlrd.XL_CELL_DATE, xlrd.XL_CELL_NUMBER) and abs(value) > _LAST_DAY:
                value = "#VALUE!" if cell.ctype == xlrd.XL_CELL_DATE else value
            elif cell.ctype in (xlrd.XL_CELL_DATE, xlrd.XL_CELL_NUMBER) and _is_elapsed(value, number_format):
                value = datetime.timedelta(value)
            elif cell.ctype == xlrd.XL_CELL_DATE:
                value = xlrd.xldate_as_datetime(value, book.datemode)
                value = value.time() if cell.value < 1 else value
            elif cell.ctype == xlrd.XL_CELL_ERROR:
                value = xlrd.error_text_from_code[value]
            elif cell.ctype == xlrd.XL_CELL_BOOLEAN:
                value = bool(value)
            return _cell(value, number_format)

        grid = [[convert(cell) for cell in row] for row in book[name].get_rows()]
        merged = [(top, bottom, left) for top, bottom, left, _ in book[name].merged_cells]
    return _rows(grid, merged)


def _is_elapsed(days: float, number_format: str) -> bool:
    """Whether a cell is a duration: by a format such as [h]:mm, or as a clock time that has run past a day."""
    if re.search(r"\[(h+|m+|s+)\]", number_format, re.IGNORECASE):
        return True
    codes = re.sub(r'"[^"]*"|\[[^\]]*\]|\\.', "", number_format).lower()
    return 1 <= days < _FIRST_YEAR and bool(re.search("h:m|m:s", codes)) and "y" not in codes


def _holds_table(rows: Any) -> bool:
    wide = (row for row in rows if sum(value not in (None, "") for value in row) > 1)
    return next(wide, None) is not None and next(wide, None) is not None


def _choose_sheet(sheet: str | int | None, visible: dict[str, bool], is_table: Callable[[str], bool]) -> str:
    names = list(visible)
    if sheet is None:
        shown = [name for name in names if visible[name]] or names
        tables = [name for name in shown if is_table(name)] or shown[:1]
        if len(tables) > 1:
            raise DataError(f"The workbook has tables on the sheets {listing(tables)}. Name one with sheet=.")
        return tables[0]
    if isinstance(sheet, str) and sheet in names:
        return sheet
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise DataError(f"The workbook has no sheet {sheet!r}; positions count from 1. {suggestion(sheet, names)}")


def _cell(value: object, number_format: str | None) -> Cell:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        if isinstance(value, float) and not (value.is_integer() and abs(value) < 1e15):
            return value
        # The format 000 is how a spreadsheet writes subject 007.
        padded = re.fullmatch("0+", number_format or "")
        return str(int(value)).zfill(len(padded[0]) if padded else 0)
    if isinstance(value, datetime.timedelta):
        seconds = round(value.total_seconds(), 3)
        days, rest = divmod(seconds, 86_400)
        return f"{days:.0f} days {rest // 3600:02.0f}:{rest % 3600 // 60:02.0f}:{rest % 60:06.3f}"
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return tidy(str(value))


def _rows(grid: list[list[Cell]], merged: list[tuple[int, int, int]]) -> list[Row]:
    # A cell merged downwards, such as a subject beside its visits, belongs to each row that it spans.
    for top, bottom, left in merged:
        for cells in grid[top + 1 : bottom]:
            if any(cell != "" for cell in cells):
                cells[left] = grid[top][left]
    return [Row(number, cells) for number, cells in enumerate(grid, 1)]
