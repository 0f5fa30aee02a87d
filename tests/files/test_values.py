"""Numbers, identifiers, dates and missing values."""

import numpy as np
import pandas as pd
import pytest

from bayescov.errors import BayescovWarning, DataError


def table(values, name="y", delimiter=","):
    return f"{name}{delimiter}arm\n" + "".join(f'"{value}"{delimiter}A\n' for value in values)


@pytest.mark.parametrize(
    ("values", "delimiter", "expected"),
    [
        (["1.234", "2.345"], ",", [1.234, 2.345]),
        (["1,234", "950"], ",", [1234, 950]),
        (["1,234", "0,5"], ";", [1.234, 0.5]),
        (["1.234", "0.125"], ";", [1.234, 0.125]),
        (["1.234", "950,5"], ";", [1234, 950.5]),
        (["1.234", "1.234.567"], ";", [1234, 1234567]),
        (["1'234.5", "1e-3", "inf", "２３"], ",", [1234.5, 0.001, np.inf, 23]),
        (["01", "02", "10"], ",", [1, 2, 10]),
    ],
)
def test_the_column_settles_its_decimal_mark(read, values, delimiter, expected):
    assert read(table(values, delimiter=delimiter))["y"].tolist() == expected


@pytest.mark.parametrize("columns", [None, "y"])
def test_another_column_settles_the_decimal_mark(read, columns):
    assert read("x;y\n0,5;1.234\n1,5;950\n", columns=columns)["y"].tolist() == [1234, 950]


@pytest.mark.parametrize(
    ("values", "delimiter"),
    [
        (["1.234", "2.345"], ";"),
        (["1,234", "2,345"], ";"),
        (["1.234", "950"], "\t"),
        (["12,125", "12.5", "13.25"], ","),
        (["1,5", "2.5", "3.5"], ";"),
    ],
)
def test_an_open_decimal_mark_is_refused(read, values, delimiter):
    with pytest.raises(DataError, match="row 2") as error:
        read(table(values, delimiter=delimiter))
    assert "decimal=" in str(error.value)


def test_decimal_settles_it(read):
    content = table(["1.234", "2.345"], delimiter=";")
    assert read(content, decimal=".")["y"].tolist() == [1.234, 2.345]
    assert read(content, decimal=",")["y"].tolist() == [1234, 2345]


def test_a_likely_decimal_mark_is_announced(read):
    with pytest.warns(BayescovWarning, match="decimal="):
        assert read(table(["1,234", "2,345"]))["y"].tolist() == [1234, 2345]


@pytest.mark.parametrize("word", ["absent", "<5", "12o", "4b", "#DIV/0!", "2²", "1_000", "(3)", "1,23,4"])
def test_a_stray_word_is_reported_with_its_row(read, word):
    content = "Title\n\n" + table([1, 2, word, 4])
    with pytest.raises(DataError, match=r"'y' holds numbers.* in row 6.*missing=.*text="):
        read(content)
    np.testing.assert_array_equal(read(content, missing=word)["y"], [1, 2, np.nan, 4])
    assert read(content, text="y")["y"].tolist() == ["1", "2", word, "4"]
    assert list(read(content, columns=lambda name: name != "y")) == ["arm"]


def test_a_frequent_word_does_not_make_a_factor(read):
    with pytest.raises(DataError, match="'ND' in row 4"):
        read(table([1.5, 2.5] + ["ND"] * 9))


def test_a_numeric_missing_code_covers_its_spellings(read):
    np.testing.assert_array_equal(read(table(["-99", "-99.0", "1"]), missing=-99)["y"], [np.nan, np.nan, 1])


def test_units(read):
    weights = ["1.5 kg", "2.5 kg", "3 kg", "4 kg"]
    with pytest.warns(BayescovWarning, match="without the unit 'kg'"):
        assert read(table(weights))["y"].tolist() == [1.5, 2.5, 3, 4]
    with pytest.raises(DataError, match="different units"):
        read(table([*weights, "5 lb"]))
    assert read(table(["10 mg", "20 mg"]))["y"].tolist() == ["10 mg", "20 mg"]


@pytest.mark.parametrize("name", ["id", "USUBJID", "Patient No.", "animalID"])
@pytest.mark.parametrize(
    "values",
    [["007", "7"], ["001", "002"], ["1", "2", "3", "4b"], ["1.1", "1.10"], ["1E3", "2"], ["9" * 20, "1"]],
)
def test_identifiers_keep_their_spelling(read, name, values):
    assert read(table(values, name))[name].tolist() == values


@pytest.mark.parametrize("values", [["007", "7"], ["1", "1", "2", "2", "4b", "4b"], ["9" * 20, "1"]])
def test_identifiers_are_recognised_under_any_name(read, values):
    with pytest.warns(BayescovWarning, match="kept as text"):
        assert read(table(values))["y"].tolist() == values


def test_a_word_among_numbered_subjects_is_reported(read):
    with pytest.raises(DataError, match="'unknown' in row 4"):
        read(table([1, 2, "unknown"], "id"))


@pytest.mark.parametrize("twin", ["male", "Male.", "Ｍale"])
def test_nearly_equal_labels_are_announced_and_kept(read, twin):
    with pytest.warns(BayescovWarning, match=r"'Male' in row 2 and .* in row 3"):
        assert read(table(["Male", twin]))["y"].tolist() == ["Male", twin]


def test_labels_that_resemble_missing_values(read):
    assert read(table(["None", "Nan", "May"]))["y"].tolist() == ["None", "Nan", "May"]
    with pytest.warns(BayescovWarning, match="two-letter codes"):
        assert read(table(["EU", "NA"]))["y"].isna().tolist() == [False, True]
    assert read(table(["EU", "NA"]), text="y")["y"].tolist() == ["EU", "NA"]


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%d%b%Y", "%B %d, %Y"]
)
@pytest.mark.parametrize("clock", ["", " %H:%M", " %I:%M:%S %p"])
def test_dates(read, form, clock):
    dates = pd.to_datetime(["2024-02-01 00:30", "2024-09-25 13:05"])
    dates = dates if clock else dates.normalize()
    assert read(table(dates.strftime(form + clock)))["y"].tolist() == list(dates)


def test_day_or_month_first(read):
    content = table(["01/02/2024", "01/03/2024"])
    with pytest.raises(DataError, match=r"row 2.*dayfirst=True"):
        read(content)
    assert read(content, dayfirst=True)["y"][0] == pd.Timestamp("2024-02-01")
    assert read(content, dayfirst=False)["y"][0] == pd.Timestamp("2024-01-02")
    assert read("born,y\n12/25/1990,01/02/2024\n")["y"][0] == pd.Timestamp("2024-01-02")


@pytest.mark.parametrize("other", ["01/25/2024", "31/02/2024", "soon", "25/01/2024 10:00Z"])
def test_a_date_that_does_not_fit_is_reported(read, other):
    with pytest.raises(DataError, match="row 4"):
        read(table(["25/01/2024", "26/01/2024", other]))


def test_two_digit_years_are_announced(read):
    with pytest.warns(BayescovWarning, match="two-digit years"):
        assert read(table(["25/01/24"]))["y"][0] == pd.Timestamp("2024-01-25")


def test_time_zones_keep_elapsed_time(read):
    times = read(table(["2024-03-30T12:00+01:00", "2024-03-31T12:00+02:00"]))["y"]
    assert times[1] - times[0] == pd.Timedelta(hours=23)


def test_a_misspelt_column_gets_the_nearest(read):
    with pytest.raises(DataError, match="Did you mean 'arm'"):
        read(table([1]), text="arms")


def test_serial_dates_get_a_warning(read):
    with pytest.warns(UserWarning, match=r"'VisitDate' looks like.*44270 would be 2021-03-15"):
        table = read("VisitDate,income\n44270,44270\n44300,44300\n")
    assert table["VisitDate"].tolist() == [44270, 44300]
    assert read("date,income\n3,44270\n4,44300\n").shape == (2, 2)


@pytest.mark.parametrize("label", ["\x1b[32mDrug\x1b[0m", "<b>Drug</b>&nbsp;", "**Drug**"])
def test_pasted_markup_gets_a_warning(read, label):
    with pytest.warns(UserWarning, match="count as different labels"):
        assert read(f"arm,y\nDrug,1\n{label},2\n")["arm"].nunique() == 2
