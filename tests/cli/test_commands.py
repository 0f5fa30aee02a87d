import io
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayescov as bc
from tests.shared import load

DENTAL = load("dental")
NUTS = ("--method", "nuts", "--engine", "numpy", "--draws", "400", "--chains", "2", "--covariance", "cs")
ROOT = Path(bc.__file__).parents[1]


def expected(covariance=None, method="reml", data=DENTAL, **options):
    model = bc.Model("distance ~ age * sex", data, "subject", "age", covariance or bc.Unstructured(), **options)
    return model.optimize(method)


def table_of(outcome, **options):
    return pd.read_csv(io.StringIO(outcome.out), **options)


@pytest.mark.parametrize("method", ["reml", "ml", "map"])
def test_each_format_gives_the_library_s_numbers(fit, method):
    reference = expected(method=method)
    summary = pd.DataFrame(reference.summary())
    text, csv, as_json = (fit("--method", method, "--format", form) for form in ("table", "csv", "json"))
    assert (text.status, text.err) == (0, "")
    assert f"{reference.log_likelihood:.3f}" in text.out
    assert all(name in text.out for name in summary.index)
    np.testing.assert_allclose(table_of(csv, index_col="parameter"), summary)
    content = json.loads(as_json.out)
    np.testing.assert_allclose(pd.DataFrame(content["parameters"]).set_index("parameter"), summary)
    assert (content["converged"], content["log_likelihood"]) == (True, pytest.approx(reference.log_likelihood))


def test_sampling_repeats_and_saves(fit):
    first, second = (fit(*NUTS, "--seed", "3", "--format", "json", "--save", "fit.nc", "-q") for _ in range(2))
    assert (first.status, first.out) == (0, second.out)
    assert all(line.startswith("bayescov: warning: ") for line in first.err.splitlines())
    means = [row["mean"] for row in json.loads(first.out)["parameters"]]
    np.testing.assert_allclose(bc.load("fit.nc").summary()["mean"], means)


def test_priors(fit):
    outcome = fit("--method", "map", "--prior", "beta[age]=Normal(mu=2, sigma=0.01)", "--format", "csv")
    reference = expected(method="map", priors={"beta[age]": bc.Prior("Normal", mu=2, sigma=0.01)})
    np.testing.assert_allclose(table_of(outcome)["estimate"], reference.summary()["estimate"])


def test_inference(fit):
    errors = table_of(fit("--inference", "cr2", "--format", "csv"))["standard_error"]
    np.testing.assert_allclose(errors, expected().summary(inference="cr2")["standard_error"])


def test_other_tables(fit):
    outcome = fit("--show", "covariance", "--format", "csv", "--covariance", "Autoregressive(by='sex')")
    reference = expected(bc.Autoregressive(by="sex")).covariance(group="Male")
    np.testing.assert_allclose(table_of(outcome, index_col=[0, 1]).loc["Male"], reference)
    outcome = fit("--show", "differences", "--format", "csv")
    np.testing.assert_allclose(table_of(outcome)["estimate"], expected().differences("sex", by="age")["estimate"])


def test_labels_stay_text_in_a_spreadsheet(fit):
    DENTAL.replace({"Male": "=1+1", "Female": "@home"}).assign(distance=-DENTAL["distance"]).to_csv("odd.csv")
    table = table_of(fit("--show", "means", "--format", "csv", file="odd.csv"))
    assert set(table["sex"]) == {"'=1+1", "'@home"}
    assert (table["estimate"] < 0).all()


def test_a_fit_that_does_not_converge(fit):
    DENTAL.head(12).to_csv("few.csv", index=False)
    outcome = fit("--formula", "distance ~ C(age)", "--format", "json", file="few.csv")
    assert outcome.status == 3
    assert outcome.err.startswith("bayescov: warning: The REML fit did not converge")
    assert json.loads(outcome.out, parse_constant=pytest.fail)["converged"] is False


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--subject", "subjet"], "--subject names 'subjet'.*Did you mean 'subject'"),
        (["--formula", "a ~ b", "--subject", "c", "--time", "d"], "--subject names 'c'"),
        (["--formula", "distance ~ sexe"], "Did you mean 'sex'"),
        (["--formula", "distance ~ (age"], "cannot be read"),
        (["--covariance", "Toeplits"], "Did you mean 'Toeplitz'"),
        (["--covariance", "Toeplitz(by='sx')"], "--covariance names 'sx'"),
        (["--method", "bayes"], "invalid choice"),
        (["--seed", "-1"], "seed must be"),
        (["--draws", "100"], "--draws does not apply to --method reml"),
        (["--prior", "flat"], "--prior does not apply"),
        (["--factor", "sex"], "need --show"),
        (["--show", "means", "--factor", "arm"], "--factor arm is not in the mean formula"),
        (["--sheet", "2"], "--sheet does not apply to text files"),
        (["--levels", "sex=Male"], "'Female', which --levels leaves out"),
        (["--schedule", "8,ten"], "holds numbers"),
        (["--save", "absent/fit.nc"], "does not exist"),
        (["--save", "./dental.csv"], "would overwrite the data"),
        (["--save", "out", "--report", "out"], "would overwrite the file of --save"),
    ],
)
def test_bad_input_gets_one_line(fit, flags, message):
    status, out, err = fit(*flags)
    assert (status, out, len(err.splitlines()), os.listdir()) == (2, "", 1, ["dental.csv"])
    assert pd.Series([err]).str.match(f"bayescov: error: .*{message}").all(), err


def test_errors_give_the_file_s_own_rows(fit):
    Path("twice.csv").write_text("A title\n\n" + pd.concat([DENTAL, DENTAL.head(1)]).to_csv(index=False))
    assert "rows 4, 112" in fit(file="twice.csv").err


def test_a_stray_word_matters_only_in_a_column_that_is_used(fit):
    DENTAL.assign(height=["tall", *range(107)]).to_csv("stray.csv", index=False)
    assert fit(file="stray.csv") == fit()
    refused = fit("--formula", "distance ~ height", file="stray.csv")
    assert "'tall' in row 2" in refused.err
    assert "pass --missing tall if" in refused.err
    assert fit("--formula", "distance ~ height", "--missing", "tall", file="stray.csv").status == 0


def test_a_column_named_like_a_covariance_variable_is_not_passed_over(fit):
    DENTAL.assign(lag=1).to_csv("lag.csv", index=False)
    assert "Rename it in the file" in fit("--covariance", "ModifiedCholesky", file="lag.csv").err


def test_the_order_of_labels(fit):
    DENTAL.assign(age=DENTAL["age"].map({8: "start", 10: "early", 12: "late", 14: "end"})).to_csv("labels.csv")
    flags = ("--covariance", "ar1", "--format", "json")
    assert "--levels 'age'=first,second" in fit(*flags, file="labels.csv").err
    ordered = json.loads(fit(*flags, "--levels", "age=start,early,late,end", file="labels.csv").out)
    reference = json.loads(fit(*flags, "--formula", "distance ~ C(age) * sex").out)
    assert ordered["log_likelihood"] == pytest.approx(reference["log_likelihood"])


def test_a_schedule(fit):
    outcome = fit("--covariance", "ar1", "--schedule", "8,9,10,12,14", "--format", "json")
    reference = expected(bc.Autoregressive(), schedule=[8, 9, 10, 12, 14])
    assert json.loads(outcome.out)["log_likelihood"] == pytest.approx(reference.log_likelihood)


def test_a_wide_file(fit):
    DENTAL.pivot(index=["subject", "sex"], columns="age", values="distance").add_prefix("age_").to_csv("wide.csv")
    assert fit("--wide", file="wide.csv") == fit()


def test_explore(fit):
    flags = ("--covariance", "Independent", "--covariance", "cs", "-q")
    outcome = fit(*flags, "--format", "json", "--plot", "picture.png", command="explore")
    content = json.loads(outcome.out)
    assert [row["candidate"] for row in content["ranking"]] == ["CompoundSymmetry()", "Independent()"]
    assert content["ranking"][0]["bic"] == pytest.approx(expected(bc.CompoundSymmetry()).bic)
    sample = bc.regressogram("distance ~ age * sex", DENTAL, "subject", "age")
    np.testing.assert_allclose([row["phi"] for row in content["regressogram"]["phi"]], sample.phi["phi"])
    assert Path("picture.png").read_bytes().startswith(b"\x89PNG")
    assert len(table_of(fit(*flags, "--format", "csv", command="explore"))) == 2
    text = fit(command="explore").out
    assert "innovation variance" in text
    assert "Unstructured()" in text


def test_the_demo(run):
    status, out, _ = run("demo", "--draws", "400", "--chains", "2", "-q")
    mean, sd, _, _, estimate, _ = map(float, next(line for line in out.splitlines() if "beta[day]" in line).split()[1:])
    assert status == 0
    assert abs(mean - estimate) < sd / 2
    assert Path("demo/regressogram.png").read_bytes().startswith(b"\x89PNG")


def test_help_and_version(run):
    assert run("--version").out.strip() == f"bayescov {bc.__version__}"
    assert all(run(command, "--help").status == 0 for command in ("fit", "explore", "demo"))
    assert run().status == 2


@contextmanager
def start(*flags, **environment):
    """The command in a process group of its own, which is ended whatever happens."""
    model = ["--formula", "distance ~ age", "--subject", "subject", "--time", "age"]
    with subprocess.Popen(
        [sys.executable, "-m", "bayescov", "fit", "dental.csv", *model, *flags],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env={**os.environ, "PYTHONPATH": str(ROOT), **environment},
        start_new_session=True,
        # A shell's background job passes on an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)


def assert_interrupted(process):
    # The pipes close only when the workers have ended too.
    out, err = process.communicate(timeout=120)
    assert process.returncode == 130
    assert (out, os.listdir()) == (b"", ["dental.csv"])
    assert err.count(b"bayescov: interrupted") == 1
    assert b"Traceback" not in err


@pytest.mark.skipif(os.name != "posix", reason="uses signals")
def test_ctrl_c_leaves_no_file(run):
    with start(*NUTS, "--draws", "500000", "--save", "fit.nc", "--report", "report.html") as process:
        assert b"Sampling" in process.stderr.readline()
        time.sleep(0.5)
        os.killpg(process.pid, signal.SIGINT)
        assert_interrupted(process)


# Each signals from a finaliser, where Python discards exceptions, at a moment that an audit hook picks.
SITE = """
import signal, sys

class Signal:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)

def hook(event, arguments):
    if {moment}:
        Signal()

sys.addaudithook(hook)
"""
MOMENTS = {
    "importing": 'event == "import" and arguments[0] == "pandas"',
    "reading": 'event == "open" and str(arguments[0]).endswith("dental.csv")',
}


@pytest.mark.skipif(os.name != "posix", reason="uses signals")
@pytest.mark.parametrize("moment", MOMENTS)
def test_ctrl_c_is_not_lost_where_python_discards_exceptions(run, tmp_path_factory, moment):
    site = tmp_path_factory.mktemp("site")
    (site / "sitecustomize.py").write_text(SITE.format(moment=MOMENTS[moment]))
    with start("--method", "reml", PYTHONPATH=f"{ROOT}{os.pathsep}{site}") as process:
        assert_interrupted(process)


@pytest.mark.skipif(os.name != "posix", reason="uses signals")
def test_ctrl_c_while_saving_removes_the_partial_file(run, tmp_path_factory):
    site = tmp_path_factory.mktemp("site")
    (site / "sitecustomize.py").write_text("import os, signal\nos.fsync = lambda _: signal.raise_signal(signal.SIGINT)")
    with start("--method", "reml", "--save", "fit.nc", PYTHONPATH=f"{ROOT}{os.pathsep}{site}") as process:
        assert_interrupted(process)


@pytest.mark.skipif(os.name != "posix", reason="uses signals")
def test_a_narrow_locale(run):
    with start("--method", "reml", "--covariance", "ar1", "--occasions", "own", PYTHONIOENCODING="ascii") as process:
        out, err = process.communicate(timeout=60)
    assert (process.returncode, err) == (0, b"")
    assert "Σ" in out.decode()


def test_names_in_another_case_are_taken_with_a_warning(fit):
    DENTAL.rename(columns=str.upper).to_csv("upper.csv", index=False)
    outcome = fit(file="upper.csv")
    assert outcome.out == fit().out
    assert "'AGE' for 'age'" in outcome.err
    DENTAL.rename(columns={"age": "Age"}).assign(AGE=1).to_csv("both.csv", index=False)
    assert fit(file="both.csv").status == 2


def test_a_report(fit):
    assert fit("--report", "report.html", "--seed", "5", "--replicates", "20", "--factor", "sex").status == 0
    assert "Differences in sex, by age" in Path("report.html").read_text(encoding="utf-8")
