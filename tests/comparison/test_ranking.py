import numpy as np
import pandas as pd
import pytest

import bayescov as bc
from bayescov.workflows.comparison import _stacking_weights
from tests.checks.cases import QUICK, dental
from tests.shared import load

pytestmark = pytest.mark.filterwarnings("ignore::bayescov.errors.ConvergenceWarning")
DATA = load("dental")
# The same measurements, with the rows and the subjects in another order.
REORDERED = DATA.assign(subject=pd.Categorical(DATA["subject"], sorted(set(DATA["subject"]), reverse=True)))[::-1]


def fit(method="ml", formula="distance ~ age * sex", data=DATA, covariance=None):
    return dental(covariance or bc.CompoundSymmetry(), formula, data).optimize(method)


def test_estimates_are_ranked_by_the_chosen_criterion():
    fits = {"none": fit(covariance=bc.Independent()), "free": fit(covariance=bc.Unstructured()), "equal": fit()}
    table = bc.compare(fits)
    assert list(table.index) == ["equal", "free", "none"]
    assert table["aic"].to_dict() == {name: each.aic for name, each in fits.items()}
    assert table["weight"]["free"] / table["weight"]["equal"] == pytest.approx(
        np.exp((fits["equal"].aic - fits["free"].aic) / 2)
    )
    assert bc.compare(fits, "bic")["difference"]["free"] == pytest.approx(fits["free"].bic - fits["equal"].bic)
    assert [label.get_text() for label in table.plot().get_yticklabels()] == list(table.index)


def test_reml_fits_in_other_codings_are_put_on_one_scale():
    recoded = fit("reml", "distance ~ 0 + sex + sex:I(100 * age)", REORDERED)
    table = bc.compare({"plain": fit("reml"), "recoded": recoded})
    assert abs(recoded.log_likelihood - table["log_likelihood"]["plain"]) > 9
    np.testing.assert_allclose(
        table.loc["recoded", "log_likelihood":"bic"].astype(float),
        table.loc["plain", "log_likelihood":"bic"].astype(float),
    )
    assert "another coding" in repr(table)


@pytest.mark.parametrize(
    ("method", "other", "message"),
    [
        ("reml", {"method": "ml"}, "used REML"),
        ("reml", {"method": "reml", "formula": "distance ~ age"}, "different mean designs"),
        ("reml", {"method": "reml", "formula": "distance ~ np.log(age) * sex"}, "different mean designs"),
        ("ml", {"formula": "np.log(distance) ~ age * sex"}, "different responses"),
        ("ml", {"data": DATA[1:]}, "different data"),
        ("ml", {"data": DATA.assign(distance=DATA["distance"].to_numpy()[::-1])}, "different data"),
    ],
)
def test_unlike_fits_are_refused(method, other, message):
    with pytest.raises(bc.BayescovError, match=message):
        bc.compare({"a": fit(method), "b": fit(**other)})


def test_equal_values_at_other_visits_are_different_data():
    data = DATA.assign(distance=DATA["distance"].mask(DATA.index < 2, 25.0))
    with pytest.raises(bc.DataError, match="visits"):
        bc.compare({"a": fit(data=data.drop(index=0)), "b": fit(data=data.drop(index=1))})
    rescaled = fit(data=DATA.assign(age=12 * DATA["age"]))
    assert bc.compare({"years": fit(), "months": rescaled})["difference"].max() < 1e-6


def test_a_fit_that_did_not_converge_comes_last():
    few = DATA[DATA["subject"].isin(["M01", "M02", "M03"])]
    fits = {
        "free": fit("ml", "distance ~ C(age)", few, bc.Unstructured()),
        "none": fit("ml", "distance ~ C(age)", few, bc.Independent()),
    }
    with pytest.warns(bc.ConvergenceWarning, match="Ranked last"):
        assert list(bc.compare(fits).index) == ["none", "free"]


@pytest.mark.filterwarnings("ignore:Pareto k")
@pytest.mark.parametrize("unit", ["subject", "observation"])
def test_posteriors_are_paired_by_subject(unit):
    plain = dental(bc.Independent()).sample(200, **QUICK)
    equal = dental(bc.ModifiedCholesky("1", "1"), data=REORDERED).sample(200, **QUICK)
    table = bc.compare({"plain": plain, "equal": equal.loo(unit)})
    assert list(table.columns[:8]) == ["rank", "elpd", "se", "p", "elpd_diff", "dse", "weight", "high_pareto_k"]
    assert list(table.index) == ["equal", "plain"]
    terms = [each.loo(unit).elpd_i.groupby(level=0).sum().rename(str) for each in (plain, equal)]
    difference = pd.Series(terms[0].to_dict()) - pd.Series(terms[1].to_dict())
    assert table["elpd_diff"]["plain"] == pytest.approx(difference.sum())
    assert table["dse"]["plain"] == pytest.approx(np.sqrt(27) * difference.std())
    assert "elpd" in table.plot().get_xlabel()
    with pytest.raises(bc.SpecificationError, match="share no criterion"):
        bc.compare({"posterior": plain, "estimate": fit()})


def test_stacking_gives_each_model_the_share_that_only_it_predicts():
    terms = np.where([[1, 1, 1, 0], [0, 0, 0, 1], [0, 0, 0, 0]], 0.0, -800.0)
    np.testing.assert_allclose(_stacking_weights(terms), [0.75, 0.25, 0], atol=1e-5)
