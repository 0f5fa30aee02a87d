"""Dates and durations, in every format that has them."""

import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

from bayescov.data.files import read_table
from bayescov.errors import BayescovWarning, DataError

WRITERS = {
    "sav": pyreadstat.write_sav,
    "por": pyreadstat.write_por,
    "dta": pyreadstat.write_dta,
    "xpt": pyreadstat.write_xport,
}
HOURS = [0, 12, 24, 36.5]
# They cross a new year, where the digits of a compact date jump.
DAYS = pd.date_range("2023-12-03", periods=9, freq="5D")


def hours(column):
    return (column / pd.Timedelta(hours=1)).tolist()


def stored(tmp_path, extension, values, display):
    path = tmp_path / f"a.{extension}"
    WRITERS[extension](pd.DataFrame({"Y": 1.5, "T": values}), path, variable_format={"T": display})
    return path


@pytest.mark.parametrize(
    ("extension", "display", "per_hour"),
    [
        ("sav", "DTIME11", 3600),
        ("sav", "TIME11.2", 3600),
        ("por", "TIME8", 3600),
        ("xpt", "TIME8.", 3600),
        ("xpt", "HHMM5.", 3600),
        ("dta", "%tcHH:MM:SS", 3_600_000),
    ],
)
def test_stored_durations_run_past_a_day(tmp_path, extension, display, per_hour):
    path = stored(tmp_path, extension, np.array([*HOURS, -2, np.nan]) * per_hour, display)
    np.testing.assert_array_equal(hours(read_table(path)["T"]), [*HOURS, -2, np.nan])


@pytest.mark.parametrize(
    ("extension", "display", "epoch", "per_day"),
    [
        ("sav", "EDATE10", datetime.date(1582, 10, 14), 86_400),
        ("por", "DATETIME20", datetime.date(1582, 10, 14), 86_400),
        ("xpt", "E8601DA10.", datetime.date(1960, 1, 1), 1),
        ("xpt", "DATE9.", datetime.date(1960, 1, 1), 1),
        ("xpt", "DATETIME20.", datetime.date(1960, 1, 1), 86_400),
        ("dta", "%tdDD/NN/CCYY", datetime.date(1960, 1, 1), 1),
        ("dta", "%tc", datetime.date(1960, 1, 1), 86_400_000),
    ],
)
def test_stored_dates_and_one_out_of_range(tmp_path, extension, display, epoch, per_day):
    counts = [float((day - epoch).days * per_day) for day in DAYS.date]
    wild = 7e7 * per_day
    path = stored(tmp_path, extension, [*counts, wild], display)
    with pytest.raises(DataError, match=r"'T' has times out of range.*rows 10"):
        read_table(path)
    assert read_table(path, columns="Y")["Y"].tolist() == [1.5] * 10
    assert read_table(path, missing=wild)["T"].dropna().tolist() == DAYS.tolist()


def test_the_last_date_of_the_calendar(tmp_path):
    last = datetime.date(9999, 12, 31)
    path = stored(tmp_path, "xpt", [float((last - datetime.date(1960, 1, 1)).days)], "DATE9.")
    assert read_table(path)["T"][0].date() == last


@pytest.mark.parametrize("display", ["[h]:mm", "[mm]:ss", "h:mm"])
def test_xlsx_durations(tmp_path, display):
    book = openpyxl.Workbook()
    book.active.append(["id", "t"])
    for hour in HOURS:
        book.active.append(["a", hour / 24])
        book.active.cell(book.active.max_row, 2).number_format = display
    book.save(tmp_path / "a.xlsx")
    assert hours(read_table(tmp_path / "a.xlsx")["t"]) == HOURS


def test_xls_durations_beside_a_faulty_date():
    path = Path(__file__).parent / "samples" / "durations.xls"
    table = read_table(path, columns=["elapsed", "clock"])
    assert hours(table["elapsed"]) == hours(table["clock"]) == HOURS
    with pytest.raises(DataError, match=r"'entered'.*row 5"):
        read_table(path)


def test_written_durations(read):
    assert hours(read("id,t\na,0:00:00\na,12:00:00\na,24:00:00\na,36:30:00\n")["t"]) == HOURS
    written = pd.DataFrame({"id": "a", "t": pd.to_timedelta([*HOURS, -2], unit="h")}).to_csv(index=False)
    assert hours(read(written)["t"]) == [*HOURS, -2]


def listed(name, form):
    return f"id;{name};y\n" + "".join(f"a;{form.format(day)};{row},5\n" for row, day in enumerate(DAYS))


@pytest.mark.parametrize("form", ["{:%d.%m.%Y}", "{:%Y.%m.%d}", "{0.day}. {0.month}. {0.year}", "{:%d.%m.%Y.}"])
def test_dotted_dates(read, form):
    assert read(listed("day", form))["day"].tolist() == DAYS.tolist()


def test_dotted_dates_with_short_years(read):
    with pytest.warns(BayescovWarning, match="two-digit years"):
        assert read(listed("day", "{0.day}.{0.month}.{0:%y}"))["day"].tolist() == DAYS.tolist()


@pytest.mark.parametrize("form", ["{:%Y%m%d}", "{:%d%m%Y}", "{0.month}{0:%d%Y}", "{:%Y%m%dT%H%M%S}", "{:%Y%m%d%H%M}"])
def test_compact_dates(read, form):
    assert read(listed("visit_date", form))["visit_date"].tolist() == DAYS.tolist()
    assert read(listed("seen", form), dates="seen")["seen"].tolist() == DAYS.tolist()


def test_compact_dates_in_doubt(read):
    with pytest.warns(BayescovWarning, match=r"'20231203' in row 2.*dates=\['seen'\]"):
        assert read(listed("seen", "{:%Y%m%d}"))["seen"][0] == 20231203
    with pytest.warns(BayescovWarning, match="looks like a date"):
        assert read(listed("date", "{:%y%m%d}"))["date"][0] == 231203
    assert read(listed("date", "{:%Y%m%d}"), numbers="date")["date"][0] == 20231203
    assert read(listed("patient", "{:%Y%m%d}"))["patient"][0] == 20231203
    with pytest.raises(DataError, match="'20240231' in row 11"):
        read(listed("date", "{:%Y%m%d}") + "a;20240231;1,5\n")


@pytest.mark.parametrize("kind", [float, str])
def test_compact_dates_in_a_typed_file(tmp_path, kind):
    table = pd.DataFrame({"date": DAYS.strftime("%Y%m%d").astype(kind), "iso": DAYS.strftime("%Y-%m-%d")})
    pyreadstat.write_sav(table, tmp_path / "a.sav")
    result = read_table(tmp_path / "a.sav", dates="iso")
    assert result["date"].tolist() == result["iso"].tolist() == DAYS.tolist()


@pytest.mark.parametrize("calendar", ["CALENDAR_WINDOWS_1900", "CALENDAR_MAC_1904"])
@pytest.mark.parametrize("number_format", ["h:mm", "[h]:mm"])
def test_durations_round_excel_s_false_leap_day(tmp_path, calendar, number_format):
    days = [1.25, 58.75, 59, 59.25, 60, 60.25, 61, 61.75]
    book = openpyxl.Workbook()
    book.epoch = getattr(openpyxl.utils.datetime, calendar)
    book.active.append(["id", "elapsed"])
    for row, elapsed in enumerate(days, 2):
        book.active.append([row, elapsed])
        book.active.cell(row, 2).number_format = number_format
    book.save(tmp_path / "a.xlsx")
    assert read_table(tmp_path / "a.xlsx")["elapsed"].tolist() == [pd.Timedelta(days=each) for each in days]
