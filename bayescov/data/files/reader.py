"""Recognise a file's format, and send it through the steps that read it."""

from __future__ import annotations

import gzip
import os
import zlib
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

import pandas as pd

from bayescov.base.delayed_progress import progress_if_slow
from bayescov.data.files.charsets import decode
from bayescov.data.files.columns import build_frame
from bayescov.data.files.conditions import Where
from bayescov.data.files.delimited import split_rows
from bayescov.data.files.headers import find_columns
from bayescov.data.files.options import Options
from bayescov.data.files.typed import read_typed
from bayescov.data.files.workbook import read_xls, read_xlsx
from bayescov.errors import DataError, SpecificationError

# Content outranks the extension: many an ".xls" export is text.
_SIGNATURES = {
    b"PK\x03\x04": "xlsx",
    b"\xd0\xcf\x11\xe0": "xls",
    b"PAR1\x15": "Parquet",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
    b"<stata_dta>": "Stata",
    b"HEADER RECORD*******LIB": "SAS transport",
    b"RDX2\n": "R",
    b"RDX3\n": "R",
}
_EXTENSIONS = {
    ".parquet": "Parquet",
    ".sav": "SPSS",
    ".por": "SPSS portable",
    ".rds": "R",
    ".rda": "R",
    ".rdata": "R",
    ".dta": "Stata",
    ".xpt": "SAS transport",
    ".sas7bdat": "SAS",
}


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    header: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    text: str | Iterable[str] | None = None,
    columns: str | Iterable[str] | Callable[[str], bool] | None = None,
    numbers: str | Iterable[str] | None = None,
    dates: str | Iterable[str] | None = None,
    censored: str | Iterable[str] | None = None,
    where: Where | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Read a table from a CSV, TSV, Excel, Parquet, R, SAS, SPSS or Stata file.

    The format, encoding, delimiter, header row, decimal mark and order of dates are found from
    the file itself. Where it leaves one open, an error or a warning names the option that settles it.

    Parameters
    ----------
    path : str or path-like
        A local file. Text may be compressed with gzip. Other formats need ``bayescov[files]``.
    sheet : str or int, optional
        The Excel sheet, or the data frame of an R file, by name or by position counting from 1.
    header : int, optional
        The row that holds the column names, counting from 1 as an editor or a spreadsheet does.
    encoding : str, optional
        The encoding of a text, R, SAS, SPSS or Stata file, such as ``"cp1250"``.
    delimiter : str, optional
        One character, or ``"tab"``. A space stands for any run of spaces.
    decimal : {".", ","}, optional
        The decimal mark. The other mark may separate thousands.
    dayfirst : bool, optional
        Whether 01/02/2024 is 1 February.
    missing : str, number or list of these, optional
        Further codes for a missing value, beside an empty cell, ``NA``, ``N/A``, ``NaN`` and ``.``.
    text : str or list of str, optional
        Columns to keep as written. Only empty cells and the codes in `missing` are missing there.
    columns : str, list of str or callable, optional
        The columns to read, or a test of a column's name. Faulty values in the others are no obstacle.
    numbers : str or list of str, optional
        Columns to read as numbers, such as the codes of a labelled rating scale.
    dates : str or list of str, optional
        Columns to read as dates, such as 20240131 under a name that does not say so.
    censored : str or list of str, optional
        Columns with results such as ``<50`` and ``>750000``. Each such result is read as its limit. A column ``rna``
        is followed by ``rna_lower`` and ``rna_upper``, which hold the limit in those rows and are empty in the others.
    where : str, list of str or dict, optional
        The rows to read: ``"PARAMCD=ACTOT"``, ``["arm=Low,High", "week>0"]`` or ``{"arm": ["Low", "High"]}``.
        A row must meet every condition. Faulty values in the other rows are no obstacle.
    progress : bool
        Whether to show progress, on standard error, if reading takes more than a moment.

    Returns
    -------
    pandas.DataFrame
        Rows and columns in the file's order. Labelled values become ordered categoricals.

    Raises
    ------
    DataError
        If the file is unreadable or ambiguous, or a column of numbers or dates holds something else.
    SpecificationError
        If an option is invalid, or does not apply to the file's format.
    """
    if not isinstance(path, str | os.PathLike):
        raise SpecificationError(f"path must name a file, but is a {type(path).__name__}. Pass its path.")
    options = Options.of(
        sheet=sheet,
        header=header,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        dayfirst=dayfirst,
        missing=missing,
        text=text,
        columns=columns,
        numbers=numbers,
        dates=dates,
        censored=censored,
        where=where,
    )
    return read_numbered(path, options, progress).reset_index(drop=True)


def read_numbered(path: str | os.PathLike[str], options: Options, progress: bool = False) -> pd.DataFrame:
    """The table, indexed by the row numbers that an editor shows, so that later messages can use them."""
    try:
        with progress_if_slow(f"Reading {os.fspath(path)}" if progress else None) as tick:
            return _read(Path(os.path.expanduser(path)), replace(options, tick=tick))
    except DataError as error:
        raise DataError(f"{os.fspath(path)}: {error}") from error.__cause__


def _read(path: Path, options: Options) -> pd.DataFrame:
    try:
        content = path.read_bytes()
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"The file cannot be opened ({reason}). Give the path of a local file.") from None
    signed = (kind for signature, kind in _SIGNATURES.items() if content.startswith(signature))
    kind = next(signed, _EXTENSIONS.get(path.suffix.lower(), "text"))
    if kind == "text":
        options.refuse("text files", "sheet")
        rows, delimiter = split_rows(decode(_unzip(content), options.encoding), options.delimiter, options.header)
        options.tick()
    elif kind in ("xlsx", "xls"):
        options.refuse("Excel files", "encoding", "delimiter")
        rows = read_xlsx(content, options.sheet, options.tick) if kind == "xlsx" else read_xls(content, options.sheet)
        delimiter = None
    else:
        return read_typed(path, kind, options)
    return build_frame(find_columns(rows, options.header, delimiter), options, delimiter)


def _unzip(content: bytes) -> bytes:
    try:
        return gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"The compressed file is damaged ({error}). Get a new copy.") from None
