"""What a model says that it needs against what it allocates, and the refusals past a limit."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import bayescov as bc
from bayescov.base import memory


def series(subjects, visits, missed=0.0, irregular=False, raters=1):
    random = np.random.default_rng(0)
    y = random.normal(size=(subjects, visits))
    for t in range(1, visits):
        y[:, t] += 0.5 * y[:, t - 1]
    kept = random.random(y.shape) >= missed
    subject, time = np.nonzero(kept)
    rater = random.integers(raters, size=len(time))
    y = y[kept] + random.normal(size=subjects)[subject] + random.normal(size=raters)[rater]
    return pd.DataFrame({"id": subject, "t": time + irregular * random.random(len(time)) / 2, "rater": rater, "y": y})


CASES = {
    "patterns": ("1", series(60, 50, 0.1), bc.CompoundSymmetry()),
    "irregular": ("1", series(400, 15, irregular=True), bc.ModifiedCholesky("poly(time, 5)", "poly(lag, 8)")),
    "wide band": ("1", series(4, 400, 0.1), bc.Autoregressive(6)),
    "diary": ("(1 | id)", series(25, 300, 0.1), bc.Autoregressive()),
    "crossed": ("(1 | id) + (1 | rater)", series(200, 15, raters=400), bc.Independent()),
    "crossed, serial": ("(1 | rater)", series(80, 40, raters=60), bc.Autoregressive()),
}


def model(name):
    terms, data, structure = CASES[name]
    return bc.Model(f"y ~ t + {terms}", data, "id", "t", structure)


@pytest.mark.parametrize("name", CASES)
def test_the_stated_need_covers_a_fit_and_its_summary(name):
    ready = model(name)
    tracemalloc.start()
    ready.optimize("reml", progress=False).summary()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    stated = 8 * sum(need.numbers for need in ready.problem.likelihood.solvers.needs())
    assert peak < stated < 2.5 * peak


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("patterns", "visit patterns.*such as Autoregressive"),
        ("irregular", "derivatives.*Round the times"),
        ("wide band", "recursions.*lower order"),
        ("crossed", "random effects of 'rater'.*fewer levels"),
    ],
)
def test_a_model_past_the_machines_memory_is_refused_with_its_own_remedy(name, cause, monkeypatch):
    stated = 8 * sum(need.numbers for need in model(name).problem.likelihood.solvers.needs()) + memory.MARGIN
    monkeypatch.setattr(memory, "LEAST_CHECKED", 0)
    monkeypatch.setattr(memory, "usable_bytes", lambda: stated + 1)
    model(name)
    monkeypatch.setattr(memory, "usable_bytes", lambda: stated - 1)
    with pytest.raises(bc.SizeError, match=cause):
        model(name)


def test_a_containers_limit_counts(tmp_path, monkeypatch):
    for name, text in {"none": "max\n", "some": "123456\n"}.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "CONTAINER_LIMITS", [tmp_path / name for name in ("absent", "none", "some")])
    assert memory.usable_bytes() == 123456


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_limit_on_the_address_space_counts():
    code = (
        "import resource; from bayescov.base.memory import usable_bytes\n"
        "resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9, 3 * 10**9)); print(usable_bytes())"
    )
    assert float(subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout) < 3e9


def test_the_factor_with_the_most_levels_should_be_the_subject():
    data = series(300, 60, raters=6000)
    with pytest.raises(bc.SizeError, match=r"limit is 5,000\. Pass subject='rater'"):
        bc.Model("y ~ t + (1 | id) + (1 | rater)", data, "id", "t")
    data["k"] = data.groupby("rater").cumcount()
    assert bc.Model("y ~ t + (1 | id) + (1 | rater)", data, "rater", "k").problem.design.shared.width == 300


def test_correlated_errors_limit_the_effects_that_one_subject_meets(monkeypatch):
    monkeypatch.setattr("bayescov.likelihood.solvers.choice.MAX_LOCAL_ENTRIES", 30_000)
    model("crossed")
    with pytest.raises(bc.SizeError, match=r"One subject meets.*Use Independent\(\) errors"):
        model("crossed, serial")
