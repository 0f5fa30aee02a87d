import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayescov as bc
from tests.trials import by_hand

DATA = by_hand.three_arms(30)
OPTIONS = {"reference": "control", "covariates": "base"}


@pytest.fixture(scope="module")
def expected():
    return by_hand.model(DATA, bc.CompoundSymmetry(), "y ~ (base + arm) * C(week)").optimize("reml")


@pytest.fixture
def trial(run):
    """An ADaM file: baseline rows for everyone, no rows for missed visits, and one value carried forward."""
    rows = DATA.rename(columns={"id": "USUBJID", "arm": "TRTP", "base": "BASE", "week": "AVISITN", "y": "CHG"})
    baseline = rows.drop_duplicates("USUBJID").assign(AVISITN=0, CHG=0.0)
    carried = rows[rows["CHG"].isna()].tail(1).assign(CHG=50.0, DTYPE="LOCF")
    pd.concat([baseline, rows.dropna(), carried]).to_csv("adqs.csv", index=False)

    def trial(*flags, where=("--where", "DTYPE=")):
        return run("trial", "adqs.csv", "--reference", "control", "--covariance", "cs", *where, *flags)

    return trial


def test_from_an_adam_file_to_a_page(trial, expected):
    outcome = trial("--report", "trial.html", "--format", "json")
    assert outcome.status == 0
    assert "left out. LMCF" in outcome.err
    result = json.loads(outcome.out)
    table = pd.DataFrame(result["strategies"]).query("strategy == 'JR'")
    jump = expected.imputed_differences("arm", strategy="JR", **OPTIONS)
    assert_allclose(table[["estimate", "standard_error"]], jump[["estimate", "standard_error"]], atol=1e-6)
    turns = pd.DataFrame(result["tipping_points"])["delta"]
    assert_allclose(turns, expected.tipping_point("arm", **OPTIONS).boundary["delta"], rtol=1e-5)
    counts = pd.DataFrame(result["dropout"]).set_index(["arm", "visit"])
    assert counts["measured"].equals(DATA.groupby(["arm", "week"])["y"].count())
    assert (counts["subjects"] == 10).all()
    page = Path("trial.html").read_text("utf-8")
    assert page.count("<img") == 3
    assert f"{jump['estimate'].iloc[-1]:#.4g}" in page


def test_events_and_a_grid(trial, expected):
    events = pd.DataFrame({"id": [2, 4], "week": [4, 4], "strategy": ["JR", None]})
    events.set_axis(["usubjid", "AVISITN", "STRATEGY"], axis=1).to_csv("events.csv", index=False)
    flags = ["--events", "events.csv", "--strategy", "CR", "--visit", "4", "--delta", "high=0,5", "--delta", "low=0,1"]
    result = json.loads(
        trial(*flags, "--imputations", "5", "--seed", "1", "--format", "json", "--report", "a.html").out
    )
    table = expected.imputed_differences("arm", strategy="CR", events=events, count=5, seed=1, **OPTIONS)
    assert [row["AVISITN"] for row in result["tipping"]] == [4] * 8
    assert_allclose([row["estimate"] for row in result["strategies"]], table["estimate"], atol=1e-5)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--reference", "Control"], "Did you mean 'control'"),
        (["--strategy", "LMCF"], "USUBJID '?1'? has no earlier visit"),
        (["--delta", "a,b"], "must list numbers"),
        (["--baseline", "7"], "--baseline names 7"),
        (["--draws", "10"], "does not apply"),
        (["--report", "adqs.csv"], "would overwrite"),
    ],
)
def test_bad_flags(trial, flags, message):
    outcome = trial(*flags)
    assert outcome.status == 2
    assert pd.Series([outcome.err]).str.contains(message).item()


def test_carried_values_never_pass_for_measurements(trial):
    outcome = trial(where=())
    assert outcome.status == 2
    assert "--where DTYPE=" in outcome.err


def test_the_method_escapes_labels(tmp_path):
    data = DATA.query("id != 1").replace({"arm": {"high": "<b>$x"}})
    fit = by_hand.model(data, bc.CompoundSymmetry()).optimize("reml")
    fit.trial_report(tmp_path / "page.html", "arm", **OPTIONS)
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "<b>" not in page
    assert "<td>LMCF</td><td>&lt;b&gt;$x - control</td>" in page


def test_adjust(run):
    DATA.to_csv("arms.csv", index=False)
    flags = ["fit", "arms.csv", "--formula", by_hand.FORMULA, "--subject", "id", "--time", "week", "--method", "reml"]
    plain, adjusted = (
        pd.DataFrame(json.loads(run(*flags, "--show", "differences", "--format", "json", *more).out)["differences"])
        for more in ([], ["--adjust", "bonferroni"])
    )
    assert_allclose(adjusted["p_value"], np.minimum(2 * plain["p_value"], 1))
    assert run(*flags, "--adjust", "holm").status == 2
