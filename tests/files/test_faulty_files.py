"""Codes and labels, files cut short, and faults in what was not asked for."""

import numpy as np
import openpyxl
import pandas as pd
import pyarrow
import pyarrow.parquet
import pyreadstat
import pytest

from bayescov.data.files import from_wide, read_table
from bayescov.errors import BayescovWarning, DataError, SpecificationError


@pytest.mark.parametrize("dtype", ["Int8", "Int16", "Int32"])
def test_stata_integers_with_a_missing_value(tmp_path, dtype):
    path = tmp_path / "a.dta"
    table = pd.DataFrame({"arm": [1, 2, 3, None], "score": [10, -99, None, 12]}, dtype=dtype)
    table.to_stata(path, write_index=False, value_labels={"arm": {1: "Placebo", 2: "Low", 3: "High"}})
    result = read_table(path, missing=-99)
    assert result["arm"].dropna().tolist() == ["Placebo", "Low", "High"]
    np.testing.assert_array_equal(result["score"], [10, np.nan, np.nan, 12])
    np.testing.assert_array_equal(read_table(path, numbers="arm")["arm"], [1, 2, 3, np.nan])


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_cut_short(tmp_path, version):
    path = tmp_path / "a.xpt"
    table = pd.DataFrame(np.random.default_rng(1).normal(size=(401, 3)), columns=["A", "B", "C"])
    pyreadstat.write_xport(table, path, file_format_version=version)
    assert len(read_table(path)) == 401
    whole = path.read_bytes()
    start = whole.index(b"HEADER RECORD*******OBS") + 80
    # Inside a row, at the end of a record, and at the end of a row; only a stated count shows a cut at both.
    for length in [1007, 800, 24 * 33, *([2400] if b" 401" in whole[start - 80 : start] else [])]:
        path.write_bytes(whole[: start + length])
        with pytest.raises((DataError, BayescovWarning), match="cut short"):
            read_table(path)


@pytest.mark.parametrize("extension", ["sav", "por", "dta"])
def test_other_files_cut_short(tmp_path, extension):
    path = tmp_path / f"a.{extension}"
    getattr(pyreadstat, f"write_{extension}")(pd.DataFrame({"A": np.arange(400.0), "B": 0.5}), path)
    assert read_table(path)["A"].tolist() == list(range(400))
    whole = path.read_bytes()
    for lost in range(1000, 1016):
        path.write_bytes(whole[:-lost])
        with pytest.raises(DataError, match=r"cut short|damaged"):
            read_table(path)


def test_a_repeated_name_that_is_not_asked_for(read):
    assert read("id,note,y,note\n1,a,2.5,b\n", columns=["id", "y"])["y"][0] == 2.5


def test_an_unsaved_formula_that_is_not_asked_for(tmp_path):
    book = openpyxl.Workbook()
    for row in [["id", "y", "twice"], [1, 1.5, "=2*B2"], [2, 2.5, "=2*B3"]]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert read_table(tmp_path / "a.xlsx", columns=["id", "y"])["y"].tolist() == [1.5, 2.5]
    with pytest.raises(DataError, match="'C2', 'C3' have no saved"):
        read_table(tmp_path / "a.xlsx")


def test_a_parquet_date_that_is_not_asked_for(tmp_path):
    table = pyarrow.table({"y": [1.5], "entered": pyarrow.array([10**8], pyarrow.date32())})
    pyarrow.parquet.write_table(table, tmp_path / "a.parquet")
    assert read_table(tmp_path / "a.parquet", columns="y")["y"].tolist() == [1.5]


def test_labels_that_count_after_the_point(read):
    content = "tree,y\n" + "".join(f"1.{tree},{visit}.5\n" for visit in range(2) for tree in range(1, 13))
    with pytest.warns(BayescovWarning, match=r"1\.1 and 1\.10"):
        assert read(content)["tree"].nunique() == 12


def test_a_column_is_read_one_way(read):
    with pytest.raises(SpecificationError, match="only one of"):
        read("id,y\n1,2\n", text="y", numbers="y")


def test_wide_subjects_numbered_within_sites():
    wide = pd.DataFrame({"site": ["a", "b"], "id": [1, 1], "y0": [1.0, 3.0], "y4": [2.0, 4.0]})
    long = from_wide(wide, ["site", "id"])
    assert long.to_dict("list") == {"site": list("aabb"), "id": [1] * 4, "time": [0, 4] * 2, "value": [1, 2, 3, 4]}
    with pytest.raises(DataError, match=r"'site' with 'id' repeats \('a', 1\)"):
        from_wide(wide.assign(site="a"), ["site", "id"])
