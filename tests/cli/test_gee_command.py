import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayescov as bc

EPILEPSY = bc.datasets.load("epilepsy")
FORMULA = "seizures ~ trt + lbase"


@pytest.fixture
def counts(run):
    EPILEPSY.to_csv("epilepsy.csv", index=False)
    model = ["--formula", FORMULA, "--subject", "subject", "--time", "period", "--method", "gee", "--family", "poisson"]
    return lambda *flags: run("fit", "epilepsy.csv", *model, *flags)


@pytest.mark.parametrize(
    ("flags", "working"),
    [
        ([], "independence"),
        (["--link", "log", "--working", "exchangeable"], "exchangeable"),
        (["--covariance", "Autoregressive(by='trt')"], bc.Autoregressive(by="trt")),
    ],
)
def test_the_command_gives_the_functions_numbers(counts, flags, working):
    status, out, _ = counts(*flags, "--format", "json")
    found = json.loads(out)
    expected = bc.gee(FORMULA, EPILEPSY, "subject", "period", working, family="poisson")
    assert status == 0
    assert found["qic"] == pytest.approx(expected.qic)
    errors = [row["robust_standard_error"] for row in found["parameters"]]
    assert_allclose(errors, expected.summary()["robust_standard_error"])


def test_a_ratio_and_a_report(counts):
    status, out, _ = counts("--show", "differences", "--scale", "ratio", "--report", "page.html")
    ratio = np.exp(bc.gee(FORMULA, EPILEPSY, "subject", "period", family="poisson").coefficients.iloc[1])
    assert status == 0
    assert f"{ratio:#.4g}" in out
    assert f"{ratio:#.4g}" in Path("page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--trials", "4"], "is for --family binomial"),
        (["--prior", "flat"], "--prior does not apply to --method gee"),
        (["--working", "ar1", "--covariance", "Unstructured"], "Give one"),
        (["--scale", "response"], "--scale needs --show"),
        (["--link", "logit"], "--link logit does not suit the poisson family"),
        (["--family", "binomial"], "use --family poisson for counts"),
        (["--method", "reml", "--family", "gamma"], "does not apply to --method reml"),
    ],
)
def test_what_does_not_apply_is_refused(counts, flags, message):
    status, _, err = counts(*flags)
    assert status == 2
    assert message in err


@pytest.mark.parametrize(("response", "trials"), [("answer", None), ("good", "days"), ("good", 9)])
def test_answers_and_trials_are_read_and_saved(run, response, trials):
    data = EPILEPSY.assign(answer=np.where(EPILEPSY["seizures"] > 4, "Yes", "No"), good=EPILEPSY["seizures"] % 7)
    data["days"] = 6 + data["period"]
    data.to_csv("diary.csv", index=False)
    flags = ["--subject", "subject", "--time", "period", "--method", "gee", "--family", "binomial", "--save", "fit.nc"]
    if trials is not None:
        flags += ["--trials", str(trials)]
    status, out, _ = run("fit", "diary.csv", "--formula", f"{response} ~ trt", *flags)
    expected = bc.gee(f"{response} ~ trt", data, "subject", "period", family="binomial", trials=trials)
    assert status == 0
    assert "The model is of the probability" in out
    assert_allclose(bc.load("fit.nc").predict(), expected.predict())
