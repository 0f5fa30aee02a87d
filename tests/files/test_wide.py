import numpy as np
import pandas as pd
import polars as pl
import pytest
from pandas.testing import assert_frame_equal

from bayescov.data.files import from_wide
from bayescov.datasets import load
from bayescov.errors import BayescovError, BayescovWarning


def wide(*names):
    return pd.DataFrame({"id": ["b", "a"], **{name: [i, i + 0.5] for i, name in enumerate(names)}})


def test_a_round_trip_restores_the_long_table():
    trial = load("btheb")
    covariates = [name for name in trial if name not in ("month", "bdi", "bdi_pre")]
    table = trial.pivot(index=covariates, columns="month", values="bdi").add_prefix("month_").iloc[:, ::-1]
    before = table.copy()
    long = from_wide(table, "subject", time="month", response="bdi")
    assert_frame_equal(long, trial[[*covariates, "month", "bdi"]])
    assert_frame_equal(table, before)


@pytest.mark.parametrize(
    ("names", "times"),
    [
        (["week_0", "Week 2", "WEEK12"], [0, 2, 12]),
        (["bdi.2m", "bdi.10m"], [2, 10]),
        (["day_-7", "day_0", "day_0.5"], [-7, 0, 0.5]),
        (["week-1", "week-2"], [1, 2]),
        (["FEV1_week2", "FEV1_week4"], [2, 4]),
        (["week2_fev1", "week4_fev1"], [2, 4]),
        ([0, 14], [0, 14]),
    ],
)
def test_times_come_from_names(names, times):
    table = wide(*names)
    long = from_wide(table[["id", *names[::-1]]], "id")
    assert long["time"].tolist() == times * 2
    assert long["id"].tolist() == ["b"] * len(times) + ["a"] * len(times)
    assert long["value"].tolist() == table[names].to_numpy().ravel().tolist()


def test_several_measurements():
    table = wide("weight_week0", "weight_week4", "weight_week8", "height_week0", "height_week8")
    long = from_wide(table, "id", columns=table.columns[1:])
    np.testing.assert_array_equal(long["weight"], [0, 1, 2, 0.5, 1.5, 2.5])
    np.testing.assert_array_equal(long["height"], [3, np.nan, 4, 3.5, np.nan, 4.5])


def test_labels_keep_the_order_given():
    long = from_wide(wide("post", "pre"), "id", columns={"pre": "Before", "post": "After"})
    assert long["time"].dtype == pd.CategoricalDtype(["Before", "After"], ordered=True)
    assert long["value"].tolist() == [1, 0, 1.5, 0.5]


def test_a_column_left_beside_the_measurements_is_announced():
    table = wide("bdi_pre", "bdi_2", "bdi_3")
    with pytest.warns(BayescovWarning, match="'bdi_pre'"):
        long = from_wide(table, "id")
    assert_frame_equal(long, from_wide(table, "id", columns=["bdi_2", "bdi_3"]))


def test_polars_without_an_identifier():
    long = from_wide(pl.DataFrame({"t1": [1.0, 2.0], "t2": [3.0, 4.0]}))
    assert long.to_dict("list") == {"subject": [1, 1, 2, 2], "time": [1, 2, 1, 2], "value": [1, 3, 2, 4]}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (wide("pre", "post"), "differ only in a number"),
        (wide("week_1", "Week 01"), "both stand for time 1"),
        (wide("day_1", "day_2", "week_1", "week_2"), "different units"),
        (wide("day-7", "day0", "day14"), "minus sign"),
        (wide("x1", "x2", "week0", "week4"), "different times"),
        (wide("a1_1", "a1_2", "a2_1", "a2_2"), "More than one number"),
        (wide("t1", "t2", "time"), "two columns named 'time'"),
        (wide("t1", "t2").assign(id="a"), "repeats 'a'"),
        (wide("t1", "t2").assign(id=["a", None]), "empty in data rows 2"),
        (wide("t1", "t2").assign(t2=["1", "ill"]), "'ill' in data row 2"),
        (wide("t1", "t2").rename(columns={"id": "ID"}), "Did you mean 'ID'"),
    ],
)
def test_an_unclear_table_is_refused(table, message):
    with pytest.raises(BayescovError, match=message):
        from_wide(table, "id")


@pytest.mark.parametrize("response", [None, "y"])
def test_two_sets_under_single_letters(response):
    long = from_wide(wide("y1", "y2", "x1", "x2"), "id", response=response)
    assert long.drop(columns="id").to_dict("list") == {"time": [1, 2] * 2, "y": [0, 1, 0.5, 1.5], "x": [2, 3, 2.5, 3.5]}


def test_the_response_chooses_among_sets_with_different_times():
    table = wide("Pain_0", "Pain_4", "dose_0", "dose_4", "item1", "item2")
    long = from_wide(table, "id", response="Pain")
    assert long.columns.tolist() == ["id", "item1", "item2", "time", "Pain", "dose"]
    assert long["Pain"].tolist() == [0, 1, 0.5, 1.5]
    with pytest.raises(BayescovError, match="Choose from 'pain', 'dose'"):
        from_wide(table.drop(columns="item1"), "id", response="score")
