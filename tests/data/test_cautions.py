"""Data that can be fitted, but probably not as the user meant, give a warning. Their sound twins give none."""

import numpy as np
import pandas as pd
import pytest

import bayescov as bc
from tests.two_arms import trial

DATA = trial()
VISITS = ["Baseline", "Week 2", "Week 12", "Week 24"]
LABELLED = DATA.assign(week=pd.Categorical.from_codes(DATA.week - 1, VISITS, ordered=True))


def model(data, covariance=None, formula="y ~ arm", subject="id", **options):
    return bc.Model(formula, data, subject, "week", covariance or bc.Autoregressive(), **options)


def warns(message):
    return pytest.warns(bc.BayescovWarning, match=message)


@pytest.mark.parametrize("structure", [bc.Autoregressive(), bc.Toeplitz(), bc.ModifiedCholesky("1", "steps")])
def test_a_visit_that_nobody_has(structure):
    with warns("between '2 and 4'"):
        model(DATA[DATA.week != 3], structure)
    model(DATA[DATA.week != 3], structure, schedule=[1, 2, 4])
    model(DATA.assign(week=DATA.week.map({1: 2, 2: 3, 3: 5, 4: 8})), structure)


def test_calendar_months_are_even_steps():
    monthly = DATA.assign(week=pd.to_datetime({"year": 2023, "month": DATA.week, "day": 1}))
    model(monthly)
    with warns("nobody has a visit"):
        model(monthly[DATA.week != 2])


def test_staggered_entry():
    staggered = DATA.assign(week=DATA.week + 3 * DATA.id)
    model(staggered)
    missed = staggered[DATA.index % 12 != 1]
    with warns("closes gaps: 14 intervals"):
        model(missed)
    model(missed, time_origin="subject")
    model(missed, occasions="own")
    model(missed, bc.Exponential())
    with warns("not neighbours"):
        model(DATA.assign(week=DATA.week + DATA.id % 2 / 2))


@pytest.mark.parametrize(
    "structure",
    [bc.Exponential(), bc.DampedExponential(), bc.StructuredAntedependence(), bc.ModifiedCholesky("1", "lag")],
)
def test_labels_that_give_only_an_order(structure):
    with warns("Baseline = 1.*Week 12 = 3"):
        model(LABELLED, structure)
    model(DATA.assign(week="Week " + DATA.week.astype(str)), structure)


def test_an_order_is_enough_for_steps():
    for structure in (bc.Unstructured(), bc.Autoregressive(), bc.ModifiedCholesky("C(time)", "steps")):
        model(LABELLED, structure)


@pytest.mark.parametrize("formula", ["change ~ arm", "I(y - first) ~ arm", "y ~ arm + offset(first)"])
def test_a_change_from_baseline_with_its_baseline_rows(formula):
    data = DATA.assign(first=DATA.groupby("id").y.transform("first"), change=lambda d: d.y - d["first"])
    with warns("zero in every row at week 1"):
        model(data, formula=formula)
    with warns("each subject's first visit"):
        model(data.assign(week=data.week + 3 * data.id), formula=formula)
    model(data[data.week > 1], formula=formula)


def test_two_subjects_with_one_identifier():
    merged = DATA.assign(id=DATA.id.replace(1, 0), week=DATA.week + 4 * (DATA.id == 1))
    for formula in ("y ~ arm", "y ~ treated"):
        with warns("changes within id 0, as if"):
            model(merged, formula=formula)
    restarted = DATA.assign(id=DATA.id // 2, week=DATA.week + DATA.id / 100)
    with warns(r"subject=\['arm', 'id'\]"):
        model(restarted, bc.Exponential())
    model(restarted, bc.Exponential(), subject=["arm", "id"])


def test_a_crossover_and_a_rescue_are_not_shared_identifiers():
    model(DATA.assign(arm=np.where((DATA.id + DATA.week) % 2, "drug", "control")))
    model(DATA.assign(rescued=(DATA.id < 3) & (DATA.week > 2)), formula="y ~ rescued")
