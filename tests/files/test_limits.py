"""Results beyond a limit of detection."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from pandas.testing import assert_frame_equal

from bayescov import Model
from bayescov.data.files import from_wide, read_table
from bayescov.errors import BayescovWarning, DataError, SpecificationError

NAN = np.nan
WRITTEN = ["<50", "120.5", "< 40", "<=50", "≤0.5", ">750000", "≥ 1e5", ">=900", None, "7"]
EXPECTED = pd.DataFrame(
    {
        "rna": [50, 120.5, 40, 50, 0.5, 750000, 1e5, 900, NAN, 7],
        "rna_lower": [50, NAN, 40, 50, 0.5, NAN, NAN, NAN, NAN, NAN],
        "rna_upper": [NAN, NAN, NAN, NAN, NAN, 750000, 1e5, 900, NAN, NAN],
        "day": range(10),
    }
)
WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False, sep=";"),
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "parquet": lambda table, path: table.astype({"rna": "category"}).to_parquet(path),
    "sav": lambda table, path: pyreadstat.write_sav(table.fillna(""), path),
    "rds": lambda table, path: rdata.write_rds(path, table.astype({"rna": "string[python]"})),
}


def column(*cells):
    return "day;rna\n" + "".join(f"{day};{cell}\n" for day, cell in enumerate(cells))


@pytest.mark.parametrize("mark", ".,")
@pytest.mark.parametrize("ending", WRITERS)
def test_values_and_limits_in_every_format(tmp_path, ending, mark):
    path = tmp_path / f"lab.{ending}"
    written = [cell and cell.replace(".", mark) for cell in WRITTEN]
    WRITERS[ending](pd.DataFrame({"rna": written, "day": range(10)}), path)
    assert_frame_equal(read_table(path, censored="rna"), EXPECTED, check_dtype=False)
    high = read_table(path, censored="rna", where="rna>500", decimal=mark)
    assert_frame_equal(high, EXPECTED[5:8].reset_index(drop=True), check_dtype=False)
    with pytest.raises(DataError, match=r"'<50' in row.*censored=\['rna'\]"):
        read_table(path, numbers="rna")


def test_the_error_names_the_option_and_advises_against_dropping(read):
    with pytest.raises(DataError, match=r"'<50' in row 3.*censored=\['rna'\].*would bias"):
        read(column(120, "<50", 300))


@pytest.mark.parametrize("cells", [["<50"] * 9 + [120], ["<50"] * 3, ["<50"] * 5 + [">900"] * 5 + [120, "ND"]])
def test_a_column_that_is_mostly_limits_is_not_text_in_silence(read, cells):
    with pytest.warns(BayescovWarning, match=r"censored=\['rna'\]"):
        table = read(column(*cells))
    with pytest.raises(DataError, match=r"censored=\['rna'\]"):
        Model("rna ~ 1", table.assign(id=table["day"] // 2), "id", "day")


@pytest.mark.parametrize("cells", [["<65", ">=65", "<65"], ["<65", "65-80", ">80"], ["<65", "65+", "<65"]])
def test_age_groups_are_labels(read, cells):
    assert read(column(*cells))["rna"].tolist() == cells


def test_a_limit_must_be_a_number(read):
    with pytest.raises(DataError, match=r"'<LOD' in row 3.*as a number"):
        read(column(120, "<LOD", "<50"), censored="rna")
    with pytest.raises(DataError, match="'clotted' in row 3"):
        read(column(120, "clotted", "<50"), censored="rna")


def test_a_code_for_missing_does_not_take_a_limit_with_it(read):
    table = read(column("999.0", ">999", 12), censored="rna", missing=999)
    np.testing.assert_array_equal(table[["rna", "rna_upper"]], [[NAN, NAN], [999, 999], [12, NAN]])


def test_a_limit_has_the_decimal_mark_of_its_column(read):
    assert read(column(">1.000", "12,5"), censored="rna", decimal=",")["rna_upper"][0] == 1000
    assert read(column(">1.000", "12.5"), censored="rna")["rna_upper"][0] == 1
    with pytest.raises(DataError, match="decimal="):
        read(column(">1.000", "120"), censored="rna")


def test_a_code_that_is_labelled_as_a_limit(tmp_path):
    labels = {"rna": {-1: "<50"}}
    pyreadstat.write_sav(pd.DataFrame({"rna": [-1, 1.234]}), tmp_path / "a.sav", variable_value_labels=labels)
    np.testing.assert_array_equal(read_table(tmp_path / "a.sav", censored="rna"), [[50, 50, NAN], [1.234, NAN, NAN]])


def test_conflicts_are_refused(read):
    with pytest.raises(DataError, match="'rna_lower'"):
        read("rna,rna_lower\n<50,1\n60,2\n", censored="rna")
    with pytest.raises(SpecificationError, match="only one of"):
        read(column("<50", 60), censored="rna", text="rna")


def test_limits_follow_their_measurements_from_a_wide_table(read):
    wide = read("id,week_0,week_4,week_8\na,>900,70,<50\nb,800,60,55\n", censored=["week_0", "week_8"])
    long = from_wide(wide, "id", response="rna")
    assert long.columns.tolist() == ["id", "time", "rna", "rna_lower", "rna_upper"]
    assert long["rna"].tolist() == [900, 70, 50, 800, 60, 55]
    assert long["rna_lower"].dropna().to_dict() == {2: 50}
    assert long["rna_upper"].dropna().to_dict() == {0: 900}
