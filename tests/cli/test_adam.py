"""What `bayescov trial` makes of ADaM's visits and flags."""

import io
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.shared import shared_path


def made_up():
    """36 subjects at weeks 0, 4, 8 and 12. Every fourth drops out, and S-00 has only a baseline."""
    random = np.random.default_rng(0)
    subject, visit = np.divmod(np.arange(36 * 4), 4)
    base = random.normal(20, 3, 36)[subject]
    change = (random.normal(size=36)[subject] + random.normal(size=len(subject)) - visit * (subject % 2)) * (visit > 0)
    data = pd.DataFrame({"USUBJID": [f"S-{each:02}" for each in subject], "AVISITN": 4 * visit, "BASE": base})
    data = data.assign(TRTP=np.where(subject % 2, "Drug", "Placebo"), AVAL=base + change, CHG=change)
    data = data.assign(AVISIT=[f"Week {4 * each}" if each else "Baseline" for each in visit])
    data = data.assign(ABLFL=np.where(visit == 0, "Y", ""), ANL01FL="Y", ITTFL="Y")
    return data[(visit <= subject // 4 % 3) | (subject % 4 > 0)]


DATA = made_up()
LAST = DATA[DATA["AVISITN"] > 0].groupby("USUBJID").tail(1)
BASELINE = DATA[DATA["AVISITN"] == 0]
SECOND = DATA[DATA["AVISITN"] == 8].head(3).assign(ANL01FL="", CHG=9.0)
PLAIN = {}
QUICK = ["--reference", "Placebo", "--strategy", "JR", "--covariance", "cs", "--imputations", "2", "--seed", "1"]


@pytest.fixture
def trial(run):
    """The JSON result, or None if the file is refused, and what was written to standard error."""

    def trial(*parts, flags=()):
        pd.concat(parts).to_csv("bds.csv", index=False)
        outcome = run("trial", "bds.csv", *QUICK, "--format", "json", *flags)
        return json.loads(outcome.out) if outcome.status == 0 else None, outcome.err

    return trial


@pytest.fixture
def expected(trial):
    """The result for the plain file, found once."""
    if not PLAIN:
        PLAIN.update(trial(DATA)[0])
    return PLAIN


def same(result, expected):
    assert result["dropout"] == expected["dropout"]
    estimates = [[row["estimate"] for row in each["strategies"]] for each in (result, expected)]
    assert_allclose(*estimates, atol=1e-7)


def visits(result):
    return sorted({row["AVISITN"] for row in result["primary"]})


def advice(said):
    return shlex.split(re.search(r"--where ('.*?'|\S+)", said)[0])


@pytest.mark.parametrize(
    ("extra", "named"),
    [
        (LAST.assign(AVISITN=99, AVISIT="End of Treatment"), "99 (End of Treatment)"),
        (LAST.assign(AVISITN=98, AVISIT="Worst Post-Baseline", CHG=7.0), "98 (Worst Post-Baseline)"),
        (SECOND.assign(AVISITN=8.1, AVISIT="Week 8 UNSCHEDULED"), "8.1 (Week 8 UNSCHEDULED)"),
        (SECOND.assign(AVISIT="Early Termination"), "8 (Early Termination)"),
        (BASELINE.assign(AVISITN=-2, AVISIT="Week -2", ABLFL="", CHG=BASELINE["BASE"] / 9), "-2 (Week -2)"),
        (SECOND, "ANL01FL = Y is used. That leaves out 3."),
    ],
)
def test_rows_that_are_no_planned_visit_change_nothing(trial, expected, extra, named):
    result = trial(extra, DATA)[0]
    same(result, expected)
    assert named in " ".join(result["notes"])


def test_names_in_lower_case_are_read_too(trial):
    data = pd.concat([DATA, LAST.assign(AVISITN=99, AVISIT="Endpoint")]).rename(columns=str.lower)
    assert visits(trial(data)[0]) == [4, 8, 12]
    assert "--where DTYPE=" in trial(data.assign(dtype="LOCF"))[1]


def test_a_planned_visit_may_be_the_end_of_treatment(trial, expected):
    same(trial(DATA.replace({"Week 12": "Week 12 (End of Treatment)"}))[0], expected)
    same(trial(DATA.replace({"Week 12": "End of Treatment"}), flags=["--schedule", "4,8,12"])[0], expected)


def test_copies_are_pointed_out_under_any_name(trial, expected):
    parts = DATA, LAST.assign(AVISITN=99, AVISIT="Fin du traitement")
    said = trial(*parts)[1]
    assert "99 (Fin du traitement), 100% of the values repeat" in said
    same(trial(*parts, flags=advice(said))[0], expected)


def test_the_baseline_is_a_visit_only_where_it_is_no_covariate(trial):
    screening = BASELINE.assign(AVISITN=-1, AVISIT="Day -7", ABLFL="", AVAL=BASELINE["AVAL"] + 1)
    assert visits(trial(screening, DATA, flags=["--formula", "AVAL ~ BASE + TRTP * C(AVISITN)"])[0]) == [4, 8, 12]
    assert visits(trial(screening, DATA, flags=["--formula", "AVAL ~ TRTP * C(AVISITN)"])[0]) == [0, 4, 8, 12]


def test_a_baseline_taken_at_screening_leaves_day_zero_out(trial, expected):
    moved = (DATA["USUBJID"] == "S-01") & (DATA["AVISITN"] == 0)
    screening = DATA[moved].assign(AVISITN=-1, AVISIT="Day -7")
    data = DATA.assign(ABLFL=DATA["ABLFL"].mask(moved, ""), CHG=DATA["CHG"].mask(moved, 2.0))
    same(trial(screening, data.replace({"Baseline": "Day 0"}))[0], expected)


@pytest.mark.parametrize(
    ("flag", "rows"),
    [("ANL01FL", (DATA["AVISITN"] == 12) & (DATA["USUBJID"] < "S-04")), ("ITTFL", DATA["USUBJID"] < "S-03")],
)
def test_a_flag_gets_the_condition_to_write(trial, flag, rows):
    data = DATA.assign(**{flag: np.where(rows, "N", "Y")})
    said = trial(data)[1]
    assert "includes 3 " in said
    assert advice(said) == ["--where", f"{flag}=Y"]
    result, said = trial(data, flags=advice(said))
    same(result, trial(DATA[~rows])[0])
    assert flag not in said


@pytest.mark.parametrize(
    ("parts", "condition"),
    [
        ((DATA.assign(ANL02FL="Y"), SECOND.assign(ANL02FL="Y")), "ANL01FL=Y"),
        ((DATA.assign(PARAMCD="A"), SECOND.assign(PARAMCD="B")), "PARAMCD=A"),
        ((DATA.assign(ATPT="Lying down"), SECOND.assign(ATPT="Standing", ANL01FL="Y")), "ATPT=Lying down"),
    ],
)
def test_rival_records_are_refused_with_what_tells_them_apart(trial, parts, condition):
    result, said = trial(*parts)
    assert result is None
    assert advice(said) == ["--where", condition]


def test_conditions_on_records_remove_nobody(trial, expected):
    at_baseline = DATA["AVISITN"] == 0
    data = DATA.assign(DTYPE=np.where(at_baseline, "AVERAGE", ""), ANL01FL=np.where(at_baseline, "", "Y"))
    for flags in ([], ["--where", "DTYPE="], ["--where", "ANL01FL=Y"]):
        same(trial(data, flags=flags)[0], expected)
    assert "removes all rows of 3 subjects ('S-00', 'S-12', 'S-24')" in trial(DATA, flags=["--where", "AVISITN>0"])[1]


@pytest.mark.parametrize(
    ("name", "flags", "last", "dropouts"),
    [("advs", [], 26, 142), ("adqsadas", ["--where", "PARAMCD=ACTOT", "--where", "DTYPE="], 24, 99)],
)
def test_the_cdisc_pilot_study(run, name, flags, last, dropouts):
    path = shared_path(f"adam/{name}.xpt")
    outcome = run("trial", str(path), *flags, *QUICK, "--format", "json", "--report", "page.html")
    result = json.loads(outcome.out)
    data = pd.read_sas(path, encoding="latin1").dropna(subset="BASE")
    rows = data[data["AVISIT"].str.startswith("Week") & (data["ANL01FL"] == "Y") & (data.get("DTYPE", "") == "")]
    counts = pd.DataFrame(result["dropout"]).set_index(["arm", "visit"])
    assert counts["measured"].to_dict() == rows.groupby(["TRTP", "AVISITN"])["CHG"].count().to_dict()
    assert counts["subjects"].xs(last, level=1).to_dict() == data.groupby("TRTP")["USUBJID"].nunique().to_dict()
    assert counts["dropped out"].xs(last, level=1).sum() == dropouts
    opening = Path("page.html").read_text("utf-8").split("<section")[0]
    for text in (opening, " ".join(result["notes"][:6])):
        assert f"{data['USUBJID'].nunique()} subjects are analysed" in text
        assert f"{dropouts} had dropped out" in text
        assert data["PARAM"].iloc[0] in text


@pytest.mark.parametrize(
    ("flags", "columns", "offset"),
    [
        (["y ~ (np.log(base) + arm) * C(t)"], ["log(base)"], "0"),
        (["y ~ poly(base, 2) + base:sex + arm * C(t) + x"], ["base", "base**2", "base * sex"], "0"),
        (["y ~ C(site):C(t) + arm * t + I(base * t) + dose:I(t**2)"], ["site == 1", "site == 2", "base"], "0"),
        (["y ~ sex + arm * C(t) + offset(2 * base + x)"], ["sex"], "2 * base + x"),
        (["y ~ sex + base + arm * C(t)", "--method", "map", "--prior", "beta[base]=2"], ["sex"], "2 * base"),
        (["y ~ arm * C(t) + offset(dose * t + base)"], [], "base"),
        (["y ~ arm * C(t)", "--covariates", "poly(base, 2),sex"], ["base", "base**2", "sex"], "0"),
        (["y ~ base + arm * C(t)", "--covariates", ""], [], "0"),
    ],
)
def test_complete_data_get_least_squares_on_the_formulas_terms(run, flags, columns, offset):
    random = np.random.default_rng(21)
    subject = np.repeat(np.arange(40), 2)
    data = pd.DataFrame({"id": subject, "t": [1, 2] * 40, "dose": subject % 2, "site": subject % 3})
    data = data.assign(base=random.lognormal(1, 1, 40)[subject], sex=random.integers(2, size=40)[subject])
    data = data.assign(x=random.normal(size=80), arm=np.where(data["dose"], "drug", "placebo"))
    data["y"] = 2 * np.log(data["base"]) - data["dose"] + random.normal(size=80)
    data.to_csv("data.csv", index=False)
    roles = [
        "--subject",
        "id",
        "--time",
        "t",
        "--arm",
        "arm",
        "--reference",
        "placebo",
        "--strategy",
        "MAR",
        "--format",
        "csv",
    ]
    outcome = run("trial", "data.csv", *roles, "--formula", *flags)
    assert outcome.status == 0, outcome.err
    for estimate, (_, rows) in zip(pd.read_csv(io.StringIO(outcome.out))["estimate"], data.groupby("t"), strict=True):
        design = np.column_stack([rows["dose"], np.ones(40), *(rows.eval(column) for column in columns)])
        assert estimate == pytest.approx(np.linalg.lstsq(design, rows["y"] - rows.eval(offset))[0][0], abs=1e-8)
