import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayescov as bc


def tables(**columns):
    return [
        pd.DataFrame({"week": [1.0, 2.0], "estimate": [5.0, value], "standard_error": [0.5, error], **columns})
        for value, error in ((1, 1), (2, 2), (6, 2))
    ]


def test_rubins_rules():
    # Within 3 and between 7, so the total is 37/3, of which 28/37 is due to missing data.
    old = 2 / (28 / 37) ** 2
    observed = 21 / 23 * 20 * 9 / 37
    df = old * observed / (old + observed)
    row = bc.pool(tables(df=20), level=0.9).iloc[1]
    law = stats.t(df, 3, np.sqrt(37 / 3))
    expected = {"week": 2, "estimate": 3, "standard_error": np.sqrt(37 / 3), "df": df, "mcse": np.sqrt(7 / 3)}
    expected |= {"lower": law.ppf(0.05), "upper": law.ppf(0.95), "p_value": 2 * law.cdf(0)}
    assert_allclose(row[list(expected)], list(expected.values()))
    assert bc.pool(tables(), df=20)["df"][1] == pytest.approx(df)

    large = bc.pool(tables()).iloc[1]
    increase = 28 / 9
    assert large["df"] == pytest.approx(old)
    assert large["missing_information"] == pytest.approx((increase + 2 / (old + 3)) / (increase + 1))


def test_a_row_with_nothing_missing_keeps_its_error():
    row = bc.pool(tables()).iloc[0]
    assert row[["estimate", "standard_error", "df", "mcse", "missing_information"]].tolist() == [5, 0.5, np.inf, 0, 0]


def test_series_are_rows_and_other_statistics_are_left_out():
    assert bc.pool(table.iloc[1] for table in tables())["estimate"].item() == 3
    assert "t" not in bc.pool([table.assign(t=table["estimate"] / 7) for table in tables()])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda table: table[::-1].reset_index(drop=True), "'week' of table 3 differs"),
        (lambda table: table[::-1], "other rows"),
        (lambda table: table.drop(columns="standard_error"), "'standard_error'"),
        (lambda table: table.assign(standard_error=-1.0), "negative"),
        (lambda table: table.assign(estimate="a"), "numbers"),
        (lambda table: None, "two or more data frames"),
    ],
)
def test_tables_that_do_not_match(spoil, message):
    *good, last = tables()
    with pytest.raises(bc.BayescovError, match=message):
        bc.pool([*good, spoil(last)])
