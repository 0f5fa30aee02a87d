"""SAS, SPSS and Stata files, through pyreadstat."""

from __future__ import annotations

import re
from pathlib import Path

import pandas as pd

from bayescov.data.files.libraries import library
from bayescov.data.files.stored import SECONDS_PER_DAY, Choose, Stored, TimeScale
from bayescov.errors import DataError, warn

_READERS = {
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "Stata": "read_dta",
}
_WIDTH = r"\d*\.?\d*"
# Display formats, which are all that marks a number as a time. The library's own conversion wraps
# durations at 24 hours, and fails on the whole file for one date out of range.
_SCALES = {
    "SAS": {
        rf"(TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|NLTIME|(B|E|IS)8601T[MXZ]){_WIDTH}": TimeScale(1),
        rf"(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX)|NLDATM|EURDFDT|(B|E|IS)8601D[NTXZ]){_WIDTH}": TimeScale(
            1, "1960-01-01"
        ),
        rf"(DATE|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(WEEK|WORD)DAT[EX]|MONYY|YYMON|JULIAN|NLDATE|EURDFD[DE]"
        rf"|(B|E|IS)8601DA){_WIDTH}": TimeScale(SECONDS_PER_DAY, "1960-01-01"),
    },
    "SPSS": {
        rf"[DM]?TIME{_WIDTH}": TimeScale(1),
        rf"([AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR){_WIDTH}": TimeScale(1, "1582-10-14"),
    },
    "Stata": {
        r"%-?tc[HMS:.]+": TimeScale(0.001),
        r"%-?tc.*": TimeScale(0.001, "1960-01-01"),
        r"%-?t?d.*": TimeScale(SECONDS_PER_DAY, "1960-01-01"),
    },
}
# A transport file is a whole number of records of this many bytes.
_RECORD = 80


def read_statistical(path: Path, kind: str, encoding: str | None, choose: Choose) -> dict[str, Stored]:
    with library("pyreadstat", kind) as pyreadstat:
        read = getattr(pyreadstat, _READERS[kind])
        settings = {} if encoding is None else {"encoding": encoding}
        try:
            about = read(str(path), metadataonly=True, **settings)[1]
            if kind == "SAS transport":
                _check_transport(path.read_bytes(), sum(about.variable_storage_width.values()))
            elif kind == "SPSS portable" and not path.read_bytes().rstrip(b"\r\n\x1a\x00 ").endswith(b"Z"):
                raise DataError("The portable file is cut short: its closing mark is missing. Get a new copy.")
            chosen = choose(about.column_names)
            table, about = read(str(path), usecols=chosen, disable_datetime_conversion=True, **settings)
        except UnicodeError:
            raise DataError(
                "The file's text is not in the expected encoding. Name it with encoding=, such as 'cp1252'."
            ) from None
        labels = dict(about.variable_value_labels)
        if kind.startswith("SAS"):
            # SAS keeps value labels in a catalogue beside the data.
            places = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
            if catalogue := next((place for place in places if place.is_file()), None):
                formats = pyreadstat.read_sas7bcat(str(catalogue), encoding=encoding)[1].value_labels
                used = about.variable_to_label
                labels = {name: formats[used[name]] for name in used if used[name] in formats}

    columns = {}
    for name in table.columns:
        if about.readstat_variable_types[name] == "string":
            columns[name] = Stored(table[name], labels.get(name, {}))
        else:
            # Integers with a missing value arrive as Python objects.
            scale = _time_scale(kind, about.original_variable_types.get(name) or "")
            columns[name] = Stored(pd.to_numeric(table[name]), labels.get(name, {}), scale)
    return columns


def _time_scale(kind: str, display: str) -> TimeScale | None:
    scales = _SCALES[kind.split()[0]]
    return next((scale for form, scale in scales.items() if re.fullmatch(form, display, re.IGNORECASE)), None)


def _check_transport(content: bytes, row_length: int) -> None:
    """The library reads whatever rows it finds, so the file's length must show that it is whole."""
    if content.count(b"HEADER RECORD*******MEMB") > 1:
        # The library would read the second data set's bytes as further rows of the first.
        raise DataError("The transport file holds several data sets. Export each to a file of its own.")
    start = content.find(b"HEADER RECORD*******OBS")
    rows, spare = divmod(len(content) - start - _RECORD, max(row_length, 1))
    # Only version 8 states its number of rows.
    stated = re.match(rb"HEADER RECORD\*{7}OBSV8 +HEADER RECORD!{7}([ \d]{14}\d)", content[start : start + _RECORD])
    padding = content[len(content) - spare :]
    if start < 0 or spare >= _RECORD or padding.strip(b" \x00") or (stated and rows < int(stated[1])):
        raise DataError(f"The transport file is cut short, after {max(rows, 0):,} whole rows. Get a new copy.")
    if len(content) % _RECORD:
        warn(
            f"The transport file ends inside a record, after {rows:,} rows, so it may be cut short. "
            "Check the number of rows, or get a new copy."
        )
