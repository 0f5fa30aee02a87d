"""A row that cannot be predicted is NaN with a warning, and the others are as they would be without it."""

import numpy as np
import pandas as pd
import pytest

import bayescov as bc
from tests.two_arms import fit, trial

DATA = trial()
GOOD = DATA[DATA.id.isin([2, 3])]
LABELLED = DATA.assign(week="Week " + DATA.week.astype(str))


@pytest.mark.parametrize(
    ("formula", "structure", "change", "message"),
    [
        ("y ~ arm", bc.Autoregressive(), {"arm": "placebo"}, "'placebo', which the model has not seen"),
        ("y ~ C(week)", bc.Exponential(), {"week": 7}, "has 7, which the model has not seen"),
        ("y ~ bs(base, df=4)", bc.Autoregressive(), {"base": 99.0}, "covers base only from"),
        ("y ~ offset(np.log(base))", bc.Autoregressive(), {"base": -1.0}, "undefined"),
        ("y ~ week", bc.Unstructured(), {"week": 5, "id": 2}, "says nothing about a measurement at 5"),
        ("y ~ week", bc.Autoregressive(), {"week": 2.5, "id": 2}, "would change it"),
        ("y ~ week", bc.Autoregressive(by="arm"), {"arm": "placebo"}, "not seen"),
        ("y ~ week", bc.ModifiedCholesky("np.log(base)", "1"), {"base": -1.0}, "undefined"),
    ],
)
def test_a_row_outside_the_model_stops_no_other(formula, structure, change, message):
    fitted = fit(formula, DATA, structure)
    new = pd.concat([GOOD, GOOD[:1].assign(**{"id": 99, "y": np.nan, **change}).set_axis([999])])
    with pytest.warns(bc.BayescovWarning, match=f"row 999.*{message}"):
        found = fitted.predict(new, kind="measurement")
    np.testing.assert_allclose(found[:-1], fitted.predict(GOOD, kind="measurement"))
    assert found.loc[999].isna().all()
    with pytest.warns(bc.BayescovWarning):
        draws = [fitted.simulate(new_data=new, seed=1), fitted.impute(1, new_data=new, seed=1)[0]]
    for drawn in draws:
        assert drawn.y[GOOD.index].notna().all() and np.isnan(drawn.y[999])


def test_an_unknown_visit_label():
    with pytest.warns(bc.BayescovWarning, match="'Week 9'"):
        found = fit("y ~ week", LABELLED).predict(pd.DataFrame({"week": ["Week 2", "Week 9"]}))
    assert found.estimate.isna().tolist() == [False, True]


@pytest.mark.parametrize(
    ("formula", "missed"), [("y ~ bs(base, df=4)", DATA.base == DATA.base.max()), ("y ~ arm * C(week)", DATA.week == 3)]
)
def test_the_models_own_rows(formula, missed):
    fitted = fit(formula, DATA.assign(y=DATA.y.mask(missed)), bc.Autoregressive())
    with pytest.warns(bc.BayescovWarning):
        assert fitted.predict().estimate.isna().equals(missed)
    with pytest.warns(bc.BayescovWarning, match="Nothing is imputed"):
        assert fitted.impute(2, seed=1)[1].y.isna().equals(missed)
