"""What the command makes of a file, given the part that each column plays."""

import json

import pandas as pd
import pyreadstat
import pytest

from bayescov import Exponential, Model
from tests.shared import load


@pytest.fixture
def dental():
    return load("dental")


@pytest.fixture
def result(run):
    """The JSON of a REML fit, and standard error."""

    def result(file, *flags, formula="distance ~ sex", subject="subject", time="age"):
        model = ["--formula", formula, "--subject", subject, "--time", time, "--covariance", "Exponential"]
        outcome = run("fit", file, *model, "--method", "reml", "--format", "json", *flags)
        assert outcome.status == 0, outcome.err
        return json.loads(outcome.out), outcome.err

    return result


def log_likelihood(data):
    return pytest.approx(Model("distance ~ sex", data, "subject", "age", Exponential()).optimize("reml").log_likelihood)


def test_where_chooses_rows_and_is_reported(result, fit, dental, tmp_path):
    other = dental.assign(PARAMCD="HR", distance="not done")
    pd.concat([other, dental.assign(PARAMCD="ACTOT")]).to_csv("adam.csv", index=False)
    flags = ["--where", "PARAMCD=ACTOT", "--where", "age>8"]
    about, _ = result("adam.csv", *flags)
    assert about["log_likelihood"] == log_likelihood(dental[dental["age"] > 8])
    assert about["where"] == ["PARAMCD=ACTOT", "age>8"]
    said = "where PARAMCD = ACTOT and age > 8"
    assert said in fit(*flags, "--report", "a.html", "--replicates", "20", file="adam.csv").out
    assert said.replace(">", "&gt;") in (tmp_path / "a.html").read_text(encoding="utf-8")
    assert said in fit(*flags, "--covariance", "cs", file="adam.csv", command="explore").out
    assert "Took the file's 'PARAMCD'" in result("adam.csv", "--where", "paramcd=ACTOT")[1]
    refused = fit("--where", "PARAMCD=ADAS", file="adam.csv")
    assert refused.status == 2
    assert "'HR', 'ACTOT'" in refused.err


@pytest.mark.parametrize("form", ["1.{}", "1,{}", "{}e1", "01-02-{:02}"])
def test_the_subject_is_a_label_under_any_name(result, dental, form):
    trees = [form.format(number + 1) for number in pd.factorize(dental["subject"])[0]]
    dental.assign(tree=trees).to_csv("trees.csv", index=False)
    about, warnings = result("trees.csv", subject="tree")
    assert (about["subjects"], warnings) == (27, "")


def test_subjects_named_by_several_columns(result, dental):
    within = dental.groupby("sex", observed=True)["subject"].transform(lambda labels: pd.factorize(labels)[0])
    dental.assign(number=within, **{"name, full": dental["subject"]}).to_csv("sites.csv", index=False)
    expected = log_likelihood(dental)
    assert result("sites.csv", subject="sex,number")[0]["log_likelihood"] == expected
    assert result("sites.csv", "--subject", "number", subject="sex")[0]["log_likelihood"] == expected
    assert result("sites.csv", subject="name, full")[0]["log_likelihood"] == expected


def test_compact_dates_as_the_time(result, dental):
    dates = pd.Timestamp("2023-12-20") + pd.to_timedelta(dental["age"], unit="D")
    dental.assign(age=dates.dt.strftime("%Y%m%d")).to_csv("dated.csv", index=False)
    about, warnings = result("dated.csv")
    assert about["log_likelihood"] == log_likelihood(dental)
    assert "--numbers age" in warnings


@pytest.mark.parametrize("wide", [False, True])
def test_a_labelled_scale_as_the_response(result, dental, wide):
    table = dental = dental.assign(distance=dental["distance"] // 4)
    scales = ["distance"]
    if wide:
        table = dental.pivot(index=["subject", "sex"], columns="age", values="distance").add_prefix("age_")
        scales = list(table.columns)
        table = table.reset_index()
    labels = {name: {code: f"Grade {'ABCD'[code - 4]}" for code in range(4, 8)} for name in scales}
    faulty = {"entered": "DATETIME20"}
    pyreadstat.write_sav(table.assign(entered=6.3e12), "a.sav", variable_value_labels=labels, variable_format=faulty)
    about, warnings = result("a.sav", *["--wide"] * wide)
    assert about["log_likelihood"] == log_likelihood(dental)
    assert "by its codes (" in warnings
    assert "5 = Grade B" in warnings


def test_a_factor_as_the_response_names_the_flag(fit, dental):
    dental.assign(distance=pd.cut(dental["distance"], 3, labels=["low", "mid", "high"])).to_parquet("a.parquet")
    assert "--numbers distance" in fit(file="a.parquet").err
    assert fit("--numbers", "distance", "--covariance", "cs", file="a.parquet").status == 0
