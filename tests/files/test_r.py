"""What R writes. The files come from samples/make_r.R."""

from pathlib import Path

import pandas as pd
import pytest

from bayescov.data.files import read_table
from bayescov.errors import BayescovWarning, DataError

SAMPLES = Path(__file__).parent / "samples"


@pytest.mark.parametrize(("file", "sheet"), [("visits.rds", None), ("several.rda", "visits")])
def test_each_type_of_column(file, sheet):
    table = read_table(SAMPLES / file, sheet=sheet)
    noon = pd.Timestamp("2024-07-01 12:00", tz="Europe/Berlin")
    assert {name: [None if pd.isna(value) else value for value in table[name]] for name in table} == {
        "id": ["007", "7", None, "Zoë"],
        "arm": ["Placebo", "Drug", None, "Drug"],
        "grade": ["low", "high", "mid", None],
        "n": [1, 2, 3, 4],
        "count": [5, None, 7, 8],
        "y": [1.5, None, 2.5, 3.25],
        "done": [True, False, None, True],
        "day": [pd.Timestamp("2024-01-31"), None, pd.Timestamp("1969-12-31"), pd.Timestamp("2024-03-01")],
        "seen": [noon, noon + pd.Timedelta(minutes=1), None, noon + pd.Timedelta(hours=1)],
        "elapsed": [pd.Timedelta(0), pd.Timedelta(hours=12), pd.Timedelta(hours=36), None],
        "scaled": [0, 0.5, 1, 1.5],
        "pain": ["Mild", "Severe", None, "Moderate"],
    }
    assert table["arm"].cat.categories.tolist() == ["Placebo", "Drug"]
    assert table["grade"].dtype == pd.CategoricalDtype(["low", "mid", "high"], ordered=True)


def test_scales_as_numbers():
    table = read_table(SAMPLES / "visits.rds", numbers=["grade", "pain"])
    assert table["grade"].dropna().tolist() == table["pain"].dropna().tolist() == [1, 3, 2]


def test_a_workspace_with_several_tables():
    path = SAMPLES / "several.rda"
    with pytest.raises(DataError, match=r"'visits', 'nested'.*sheet="):
        read_table(path)
    with pytest.raises(DataError, match="'extra' holds a list"):
        read_table(path, sheet="nested")
    table = read_table(path, sheet=2, columns=["unnamed_1", "y"])
    assert table.to_dict("list") == {"unnamed_1": ["Ann", "Bo"], "y": [1.5, 2.5]}


def test_a_file_cut_short(read):
    with pytest.raises(DataError, match="cannot be read as R"):
        read((SAMPLES / "visits.rds").read_bytes()[:300], "a.rds")


@pytest.mark.parametrize(("separator", "mark"), [(" ", "."), (" ", ","), ("\t", "."), (",", "."), (";", ",")])
def test_write_table_has_no_name_above_the_row_names(read, separator, mark):
    written = '"id"|"t"|"y"\n"1"|"a b"|1|2.5\n"2"|"a b"|2|3.5\n"5"|"c"|NA|2.7\n"6"|"c"|2|3.1\n'
    table = read(written.replace(".", mark).replace("|", separator), "a.txt")
    assert table["id"].tolist() == ["a b", "a b", "c", "c"]
    assert table["y"].tolist() == [2.5, 3.5, 2.7, 3.1]


def test_write_table_escapes_quotation_marks(read):
    assert read('"note" "y"\n"1" "a \\"b\\" c" 2.5\n"2" "d" 3.5\n')["note"].tolist() == ['a "b" c', "d"]


def test_an_extra_cell_without_quotation_marks(read):
    with pytest.warns(BayescovWarning, match="row name"):
        assert read("id y\n1 a 2.5\n2 b 3.5\n")["y"].tolist() == [2.5, 3.5]
    with pytest.raises(DataError, match="Row 2 has 3 cells"):
        read("id,y\n1,2,5\n2,3,5\n")
