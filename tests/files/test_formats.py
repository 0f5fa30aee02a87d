"""Excel, Parquet, SAS, SPSS and Stata."""

import datetime
import sys

import openpyxl
import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

from bayescov.data.files import read_table
from bayescov.datasets import load
from bayescov.errors import BayescovWarning, DataError, SpecificationError

WRITERS = {
    "xlsx": lambda table, path: table.to_excel(path, index=False, startrow=2, startcol=1),
    "parquet": lambda table, path: table.to_parquet(path),
    "sav": pyreadstat.write_sav,
    "dta": pyreadstat.write_dta,
    "xpt": pyreadstat.write_xport,
}


@pytest.mark.parametrize("extension", WRITERS)
def test_each_format_gives_the_same_table(tmp_path, extension):
    table = load("dental")
    table.loc[3, ["distance", "sex"]] = None
    table["code"] = ["007", "7"] * 54
    table["seen"] = datetime.date(2024, 2, 1)
    path = tmp_path / f"dental.{extension}"
    WRITERS[extension](table, path)
    result = read_table(path)
    assert (result.pop("seen") == pd.Timestamp("2024-02-01")).all()
    assert_frame_equal(result, table.drop(columns="seen"), check_dtype=False, check_exact=True)


@pytest.mark.parametrize("extension", ["sav", "dta"])
def test_value_labels_keep_their_order(tmp_path, extension):
    path = tmp_path / f"trial.{extension}"
    table = pd.DataFrame({"visit": [3, 1, 2], "arm": [1, 2, 2], "score": [4.5, 99, 6]})
    labels = {
        "visit": {1: "Screening", 2: "Baseline", 3: "End"},
        "arm": {1: "Drug", 2: "Drug"},
        "score": {99: "Refused"},
    }
    WRITERS[extension](table, path, variable_value_labels=labels)
    with pytest.warns(BayescovWarning, match=r"99 = Refused.*missing="):
        assert read_table(path)["score"].tolist() == [4.5, 99, 6]
    result = read_table(path, missing=99)
    assert result["visit"].tolist() == ["End", "Screening", "Baseline"]
    assert result["visit"].dtype == pd.CategoricalDtype(["Screening", "Baseline", "End"], ordered=True)
    assert result["arm"].nunique() == 2
    assert result["score"].dropna().tolist() == [4.5, 6]


def test_spss_declared_missing_values(tmp_path):
    pyreadstat.write_sav(pd.DataFrame({"y": [1.5, -9]}), tmp_path / "a.sav", missing_ranges={"y": [-9]})
    assert read_table(tmp_path / "a.sav")["y"].isna().tolist() == [False, True]


def test_parquet_keeps_categories_and_a_named_index(tmp_path):
    trial = load("btheb")
    trial.set_index("subject").to_parquet(tmp_path / "a.parquet")
    assert_frame_equal(read_table(tmp_path / "a.parquet"), trial)
    with pytest.raises(SpecificationError, match="decimal= does not apply"):
        read_table(tmp_path / "a.parquet", decimal=",")


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    book.save(path)
    return book


def test_choosing_a_sheet(tmp_path):
    path = tmp_path / "a.xlsx"
    workbook(path, Notes=[["About the study"]], First=[["x", "y"], [1, 2]])
    assert read_table(path)["y"][0] == 2
    workbook(path, First=[["x", "y"], [1, 2]], Second=[["x", "y"], [3, 4]])
    with pytest.raises(DataError, match=r"'First', 'Second'.*sheet="):
        read_table(path)
    assert read_table(path, sheet="Second")["y"][0] == read_table(path, sheet=3)["y"][0] == 4
    with pytest.raises(DataError, match="Did you mean 'Second'"):
        read_table(path, sheet="second")


def test_excel_cells_mean_what_they_show(tmp_path):
    path = tmp_path / "a.xlsx"
    book = workbook(path, Data=[["id", "y", "z"], [7, 1.234, "0,5"], [None, 2.345, "1,5"], [7, 950, 2]])
    book["Data"].merge_cells("A2:A3")
    book["Data"]["A2"].number_format = "000"
    book.save(path)
    expected = {"id": ["007", "007", "7"], "y": [1.234, 2.345, 950], "z": [0.5, 1.5, 2]}
    assert read_table(path).to_dict("list") == expected


@pytest.mark.parametrize(
    ("cell", "message"),
    [("ill", "'ill' in row 4"), ("=B2+B3", "'B4' have no saved"), (datetime.date(2024, 5, 1), "row 4")],
)
def test_an_excel_cell_that_is_no_number(tmp_path, cell, message):
    workbook(tmp_path / "a.xlsx", Data=[["x", "y"], [1, 1.5], [2, 2.5], [3, cell]])
    with pytest.raises(DataError, match=message):
        read_table(tmp_path / "a.xlsx")


def test_text_under_an_excel_name(read):
    assert read("x\ty\n1\t2.5\n", "export.xls")["y"][0] == 2.5


@pytest.mark.parametrize("extension", ["xlsx", "parquet", "sav", "dta", "xpt", "sas7bdat"])
def test_a_damaged_file(read, extension):
    with pytest.raises(DataError, match="cannot be read as"):
        read(b"PK\x03\x04 cut short" if extension == "xlsx" else b"cut short", f"a.{extension}")


def test_a_missing_library_names_the_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(DataError, match=r"bayescov\[files\]"):
        read(b"$FL2", "a.sav")
