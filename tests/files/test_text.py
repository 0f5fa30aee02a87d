"""Encodings, delimiters and the layout of text files."""

import gzip
import random
import warnings

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from bayescov.data.files import read_table
from bayescov.datasets import load
from bayescov.errors import BayescovError, BayescovWarning, DataError, SpecificationError
from tests.shared import shared_path

CLEAN = "id,day,arm,weight\n1,0,Placébo,23.5\n1,14,Placébo,\n2,0,High dose,-1.25\n2,14,High dose,1234.5\n"
EXPECTED = pd.DataFrame(
    {
        "id": [1, 1, 2, 2],
        "day": [0, 14, 0, 14],
        "arm": ["Placébo", "Placébo", "High dose", "High dose"],
        "weight": [23.5, None, -1.25, 1234.5],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "gzip": gzip.compress(CLEAN.encode()),
    "separate accents": CLEAN.replace("é", "e\u0301", 1),
    "no-break space": CLEAN.replace(" ", "\xa0", 1),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned": CLEAN.replace(",\n", ",NA\n").replace("High dose", '"High dose"').replace(",", "   "),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1234", "1.234"),
    "thousands spaces": EUROPEAN.replace("1234", "1\xa0234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "sep line": "sep=;\n" + EUROPEAN,
    "title": "Weights, by day\n\n" + CLEAN,
    "title as wide as the table": "Calves, weights, days, arms\n\n" + CLEAN,
    "padded title": "Weights, in kg;;;\n;;;\n" + EUROPEAN,
    "metadata": "Exported,2024-01-02\nRows,4\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "blank columns": "".join(f",{line.replace(',', ',,', 1)},\n" for line in CLEAN.splitlines()),
    "spaces": CLEAN.replace(",", " , "),
    "minus sign": CLEAN.replace("-", "−"),
    **{f"missing {code}": CLEAN.replace(",\n", f",{code}\n") for code in ("NA", ".", "n/a", "NaN", "#N/A")},
}


@pytest.mark.parametrize("form", FORMS)
def test_a_saved_form_equals_the_clean_table(read, form):
    assert_frame_equal(read(FORMS[form]), EXPECTED, check_exact=True)


@pytest.mark.parametrize("name", ["bcva", "cattle", "cd4", "cochlear", "dental", "fev", "milk", "race"])
def test_real_files_read_exactly(read, name):
    path = shared_path(f"{name}.csv")
    expected = pd.read_csv(path, engine="pyarrow")
    assert_frame_equal(read_table(path), expected, check_exact=True)
    european = expected.to_csv(sep=";", decimal=",", index=False)
    assert_frame_equal(read(european), expected, check_exact=True)


def test_labels_such_as_less_than_six_months_stay_text(read):
    trial = load("btheb").astype({"treatment": str})
    assert_frame_equal(read(trial.to_csv(index=False)), trial)


def test_a_code_page_is_never_assumed_in_silence(read):
    with pytest.warns(BayescovWarning, match=r"Placébo.*encoding='cp1252'"):
        assert_frame_equal(read(CLEAN.encode("cp1252")), EXPECTED)
    cyrillic = CLEAN.replace("Placébo", "Плацебо").encode("cp1251")
    with pytest.raises(DataError, match=r"Row 2.*encoding="):
        read(cyrillic)
    assert read(cyrillic, encoding="cp1251")["arm"][0] == "Плацебо"


@pytest.mark.parametrize("footer", ["Total,,,1256.75", "Source: farm records"])
def test_rows_below_the_table_are_left_out_with_a_warning(read, footer):
    with pytest.warns(BayescovWarning, match="row 6"):
        assert_frame_equal(read(CLEAN + footer), EXPECTED)


@pytest.mark.parametrize(
    "names", ["id,0,14,28", "id,Na,K,Cl", "id,age,2020,dose", "id,2024-01-01,2024-02-01,2024-03-01"]
)
def test_names_may_look_like_values(read, names):
    assert list(read(f"{names}\nA1,5,6,7\nA2,8,9,10\n")) == names.split(",")


def test_unnamed_columns_are_kept(read):
    assert list(read(EXPECTED.to_csv())) == ["unnamed_1", *EXPECTED]
    assert_frame_equal(read(CLEAN.replace("arm", "")), EXPECTED.rename(columns={"arm": "unnamed_3"}))


def test_a_cell_may_hold_a_line_break(read):
    assert read(CLEAN.replace("High dose", '"High\ndose"'))["arm"][3] == "High\ndose"


def test_header_names_the_row(read):
    content = "a,b,c,d\n" + CLEAN
    with pytest.raises(DataError, match="header=2"):
        read(content)
    assert_frame_equal(read(content, header=2), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("id,day\n", "no data"),
        (CLEAN.split("\n", 1)[1], "looks like data"),
        ("Ann,10,20,30\nBob,11,21,31\n", "looks like data"),
        (CLEAN.replace("23.5", "23,5"), "Row 2 has 5 cells"),
        (CLEAN.replace("1,14,", "1,1,4,"), "Row 3 has 5 cells"),
        (CLEAN.replace("2,0,", "2,"), "Row 4 has 3 cells"),
        (CLEAN.replace("arm", "day"), "more than one column 'day'"),
        (CLEAN.replace("Placébo", '"Placébo', 1), "Row 2 opens a quotation"),
        (CLEAN.replace("Placébo,2", '"Placébo,2').replace("bo,\n", 'bo",\n'), "Row 2 opens a quotation"),
        (CLEAN.encode().replace("é".encode(), b"\xe9", 1), "mix encodings"),
        ("<html><table></table></html>", "HTML"),
        (bytes(range(256)), "not text"),
    ],
)
def test_a_broken_file_is_refused(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)


@pytest.mark.parametrize(
    "option",
    [
        {"sheet": 1},
        {"header": 0},
        {"decimal": ";"},
        {"delimiter": ";;"},
        {"encoding": "x"},
        {"dayfirst": "no"},
    ],
)
def test_a_bad_option_is_named(read, option):
    with pytest.raises(SpecificationError, match=f"{next(iter(option))}="):
        read(CLEAN, **option)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(DataError, match=r"absent\.csv.*cannot be opened"):
        read_table(tmp_path / "absent.csv")


def test_damage_gives_a_table_or_a_plain_error(read):
    rng = random.Random(1)
    outcomes = set()
    for _ in range(400):
        characters = list(rng.choice([CLEAN, EUROPEAN]))
        for _ in range(rng.randint(1, 6)):
            characters[rng.randrange(len(characters))] = rng.choice([*'",;\t\n .-/e0²٣\x00', "", "1/2/2024"])
        with warnings.catch_warnings(action="ignore", category=BayescovWarning):
            try:
                outcomes.add(type(read("".join(characters))))
            except BayescovError as error:
                outcomes.add(type(error))
    assert outcomes == {pd.DataFrame, DataError}
