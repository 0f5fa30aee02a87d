"""What R writes. The files come from samples/make_r.R."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rdata

from bayescov.base import delayed_progress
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


def listed(table):
    return {name: [None if pd.isna(value) else value for value in table[name]] for name in table}


@pytest.mark.parametrize("file", ["texts.rds", "ascii.rda"])
def test_text_is_what_r_prints_and_a_blank_level_is_missing(file):
    table = read_table(SAMPLES / file, columns=lambda name: name != "rna")
    assert listed(table) == {
        "site": ["101", None, "102", "1e+05"],
        "whole": ["1", None, "100000", "-3"],
        "awkward": ["0.3", "0.333333333333333", "1e-04", "123456.7"],
        "kind": [None, None, "LOCF", "LOCF"],
        "kept_na": ["a", None, "b", "a"],
    }
    assert table["kind"].cat.categories.tolist() == ["LOCF"]
    assert len(read_table(SAMPLES / file, columns="site", where="kind=")) == 2


def test_a_blank_category_is_missing_in_parquet_too(tmp_path):
    pd.DataFrame({"kind": pd.Categorical(["b", "", "a "], ["b", "", "a "], ordered=True)}).to_parquet(tmp_path / "a.pq")
    kind = read_table(tmp_path / "a.pq")["kind"]
    assert kind.cat.codes.tolist() == [0, -1, 1]
    assert kind.dtype == pd.CategoricalDtype(["b", "a"], ordered=True)


def test_spans_of_time_have_their_whole_length():
    week = pd.Timedelta(weeks=1)
    rest = pd.Timedelta("1:02:03")
    assert listed(read_table(SAMPLES / "classes.rds", columns=["period", "duration", "clock", "as_is"])) == {
        "period": [week + rest, 2 * week + rest, None],
        "duration": [week, 2 * week, 3 * week],
        "clock": [pd.Timedelta(hours=hours) for hours in (1, 2, 30)],
        "as_is": [4, 5, 6],
    }


@pytest.mark.parametrize(
    ("name", "message", "values"),
    [
        ("interval", "their lengths", [pd.Timedelta(days=days) for days in (1, 2, 3)]),
        ("month", "'yearmon'.*numbers=", [2024, 2024.25, 2024.5]),
    ],
)
def test_a_class_that_reading_loses_is_named(name, message, values):
    with pytest.warns(BayescovWarning, match=message):
        assert read_table(SAMPLES / "classes.rds", columns=name)[name].tolist() == values
    assert read_table(SAMPLES / "classes.rds", columns=name, numbers=name)[name].dtype == float


@pytest.mark.parametrize(
    ("name", "message"),
    [("months", "no fixed length"), ("s4", "S4 class 'Scaled'"), ("bytes", "another object"), ("matrix", "a matrix")],
)
def test_a_column_that_only_r_can_read_is_refused(name, message):
    with pytest.raises(DataError, match=f"'{name}'.*{message}.*columns="):
        read_table(SAMPLES / "classes.rds", columns=name)


def test_functions_and_a_thousand_other_objects_beside_the_table():
    assert read_table(SAMPLES / "workspace.RData").to_dict("list") == {"y": [1.5, 2.5, 3.5]}


@pytest.mark.parametrize("seed", range(3))
def test_random_text_is_read_as_rdata_s_own_parser_reads_it(tmp_path, seed):
    random = np.random.default_rng(seed)
    words = [None, *("".join(random.choice(list("abßé字"), random.integers(1, 9))) for _ in range(30))]
    table = pd.DataFrame({name: pd.array(random.choice(words, 200), "string[python]") for name in "abc"})
    rdata.write_rds(tmp_path / "a.rds", table.set_axis(pd.RangeIndex(1, 201)), compression="xz")
    assert listed(read_table(tmp_path / "a.rds")) == listed(rdata.read_rds(tmp_path / "a.rds")) == listed(table)


@pytest.mark.parametrize("ending", ["rds", "csv", "xlsx"])
def test_a_slow_reading_shows_progress(tmp_path, monkeypatch, capsys, ending):
    path = tmp_path / f"a.{ending}"
    table = pd.DataFrame({"id": [1, 2], "y": [1.5, 2.5]})
    {"rds": partial(rdata.write_rds, data=table), "csv": table.to_csv, "xlsx": table.to_excel}[ending](path)
    monkeypatch.setattr(delayed_progress, "DELAY_SECONDS", 0)
    read_table(path, progress=False)
    assert capsys.readouterr() == ("", "")
    read_table(path)
    assert capsys.readouterr() == ("", f"Reading {path}\n")
