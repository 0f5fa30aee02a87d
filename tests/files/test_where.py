"""Choosing rows."""

import pandas as pd
import pyreadstat
import pytest

from bayescov.data.files import read_table
from bayescov.errors import BayescovWarning, DataError, SpecificationError

TABLE = pd.DataFrame(
    {
        "n": [1, 2, 3, 4, 5],
        "PARAMCD": ["ACTOT", "ACTOT", "HR", "BP, sitting", "ACTOT"],
        "week": [0, 2, 2, 12, None],
        "DTYPE": [None, "LOCF", None, None, None],
        "seen": pd.date_range("2024-01-30", periods=5),
    }
)
WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "parquet": lambda table, path: table.to_parquet(path),
    "xpt": pyreadstat.write_xport,
}


@pytest.fixture(scope="module", params=WRITERS)
def path(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("where") / f"a.{request.param}"
    WRITERS[request.param](TABLE, path)
    return path


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ("PARAMCD=ACTOT", [1, 2, 5]),
        ("PARAMCD == BP, sitting", [4]),
        ('PARAMCD=HR,"BP, sitting"', [3, 4]),
        (["PARAMCD=HR", "PARAMCD=ACTOT"], [1, 2, 3, 5]),
        (["PARAMCD=ACTOT", "DTYPE="], [1, 5]),
        ("DTYPE!=LOCF", [1, 3, 4, 5]),
        ("week=2.0", [2, 3]),
        (["week>0", "week<=2"], [2, 3]),
        ("seen>=2024-02-02", [4, 5]),
        ({"week": [0, 2], "DTYPE": None}, [1, 3]),
    ],
)
def test_conditions(path, where, rows):
    assert read_table(path, where=where, columns="n").to_dict("list") == {"n": rows}


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("PARAM=HR", "no column 'PARAM'. Did you mean 'PARAMCD'"),
        ("PARAMCD=actot", "Did you mean 'ACTOT'. Choose from 'ACTOT', 'HR', 'BP, sitting'"),
        ("PARAMCD=HR,PULSE", "No row has PARAMCD = 'PULSE'"),
        (["PARAMCD=HR", "week=0"], "No row meets every condition: PARAMCD = HR holds in 1 of 5"),
        ("PARAMCD>3", "needs numbers or dates"),
    ],
)
def test_a_condition_that_fails(path, where, message):
    with pytest.raises(DataError, match=message):
        read_table(path, where=where)


def test_a_misspelt_exclusion_and_a_malformed_condition(path):
    with pytest.warns(BayescovWarning, match="Did you mean 'LOCF'"):
        read_table(path, where="DTYPE!=LOFC")
    with pytest.raises(SpecificationError, match="not a condition"):
        read_table(path, where="ACTOT")


def test_other_rows_do_no_harm_but_still_settle_the_conventions(read):
    content = "test;visit;day;y\nA;1;01.02.2024;1,5\nA;2;02.02.2024;2,5\nA;extra;03.02.2024;3\nB;1;25.02.2024;<5\n"
    table = read(content, where=["test=A", "visit!=extra"])
    assert table[["visit", "y"]].to_dict("list") == {"visit": [1, 2], "y": [1.5, 2.5]}
    assert table["day"][0] == pd.Timestamp("2024-02-01")
    with pytest.raises(DataError, match="'<5' in row 5"):
        read(content, where="visit=1")


def test_labels_and_single_precision(tmp_path):
    table = pd.DataFrame({"n": [1, 2, 3], "visit": [1, 2, 3], "dose": pd.Series([0.1, 0.2, 0.1], dtype="float32")})
    table.to_stata(tmp_path / "a.dta", value_labels={"visit": {1: "Screening", 2: "Baseline", 3: "End"}})
    for where, rows in {"visit=End": [3], "visit>=Baseline": [2, 3], "dose=0.1": [1, 3], "dose>0.1": [2]}.items():
        assert read_table(tmp_path / "a.dta", where=where)["n"].tolist() == rows
