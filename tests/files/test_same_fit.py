"""A file as people save it gives the fit of the clean one."""

import gzip

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import bayescov as bc
from tests.shared import load

# Thousands, fractions, accents, gaps, dates, and subjects that only leading zeros tell apart.
CLEAN = load("btheb").pipe(
    lambda data: pd.DataFrame(
        {
            "subject": [f"{k // 2:0{3 + k % 2}}" for k in pd.factorize(data["subject"])[0]],
            "date": pd.Timestamp("2021-01-14") + pd.to_timedelta(30 * data["month"], unit="D"),
            "arm": data["treatment"].astype(str).map({"TAU": "Contrôle", "BtheB": "Thérapie"}),
            "score": 101.5 * data["bdi"],
        }
    )
)
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")
LINES = TEXT.splitlines()


def csv(**options):
    return CLEAN.to_csv(**{"index": False, "lineterminator": "\n", **options})


def grouped(thousands, decimal, delimiter):
    marks = str.maketrans({",": thousands, ".": decimal})
    return csv(sep=delimiter, float_format=lambda value: f"{value:,.1f}".translate(marks))


FORMS = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16": csv(sep="\t").encode("utf-16"),
    "UTF-16 without a mark": TEXT.encode("utf-16-be"),
    "gzip": gzip.compress(TEXT.encode()),
    "semicolons and decimal commas": csv(sep=";", decimal=","),
    "thousands with commas": grouped(",", ".", ","),
    "thousands with points": grouped(".", ",", ";"),
    "thousands with spaces": grouped("\xa0", ",", ";"),
    "title": f"Beat the Blues, final export\n\n{TEXT}",
    "blank rows": "\n".join(["", *LINES[:9], "", ",,,", *LINES[9:], ",,,", ""]),
    "blank columns": "\n".join(f",{line},," for line in LINES),
    "spaces": "\n".join(f" {line.replace(',', ' , ')} " for line in LINES),
    "CRLF": csv(lineterminator="\r\n"),
    "CR": csv(lineterminator="\r"),
    "NA": csv(na_rep="NA"),
    "a point for missing": csv(na_rep="."),
    "day first": csv(date_format="%d/%m/%Y"),
    "month first": csv(date_format="%m/%d/%Y"),
}
WRITERS = {
    "xlsx": lambda data, path: data.to_excel(path, index=False, startrow=2, startcol=1),
    "parquet": pd.DataFrame.to_parquet,
    "dta": lambda data, path: data.to_stata(path, write_index=False, version=118),
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
    "sas7bdat": getattr(pyreadstat, "write_sas7bdat", None),
}


def fitted(data):
    return bc.Model("score ~ arm * C(date)", data, "subject", "date").optimize("reml")


@pytest.fixture(scope="module")
def assert_clean():
    clean = fitted(CLEAN)

    def assert_clean(data):
        fit = fitted(data)
        assert list(fit.design.panel.subjects) == list(clean.problem.design.panel.subjects)
        pd.testing.assert_frame_equal(fit.summary(), clean.summary(), rtol=1e-9)
        np.testing.assert_allclose(fit.log_likelihood, clean.log_likelihood, rtol=1e-12)

    return assert_clean


@pytest.mark.parametrize("form", FORMS)
def test_text(form, read, assert_clean):
    assert_clean(read(FORMS[form]))


def test_a_windows_code_page(read, assert_clean):
    with pytest.warns(bc.BayescovWarning, match="encoding='cp1252'"):
        assert_clean(read(TEXT.encode("cp1252")))
    assert_clean(read(TEXT.encode("cp1250"), encoding="cp1250"))


@pytest.mark.parametrize("extension", WRITERS)
def test_other_formats(extension, tmp_path, assert_clean):
    if WRITERS[extension] is None:
        pytest.skip("this release of pyreadstat cannot write the format")
    path = tmp_path / f"trial.{extension}"
    WRITERS[extension](CLEAN, str(path))
    assert_clean(bc.read_table(path))


def test_a_wide_file(read):
    dental = load("dental")
    wide = dental.pivot(index=["subject", "sex"], columns="age", values="distance").add_prefix("Age ")
    long = bc.from_wide(read(wide.to_csv(sep=";", decimal=",")), "subject", time="age", response="distance")
    first, second = (bc.Model("distance ~ age * sex", data, "subject", "age").optimize("ml") for data in (long, dental))
    pd.testing.assert_frame_equal(first.summary(), second.summary())
