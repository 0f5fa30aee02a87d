"""Several columns identify subjects just as one column of their combinations does."""

import numpy as np
import pandas as pd
import pytest

import bayescov as bc
from tests.two_arms import fit, trial

DATA = trial().assign(site=lambda data: np.where(data.id < 20, "east", "west"), number=lambda data: data.id % 20)
DATA = DATA[DATA.index % 8 != 3]
PARTS = ["site", "number"]
FORMULA = "y ~ site + arm + week"


@pytest.fixture(scope="module", params=["study", "subject"])
def pair(request):
    return [fit(FORMULA, DATA, subject=subject, time_origin=request.param) for subject in (PARTS, "id")]


def test_the_fit_and_its_file(pair, tmp_path):
    pair[0].save(tmp_path / "fit.nc")
    loaded = bc.load(tmp_path / "fit.nc")
    assert loaded.model.subject == PARTS and "site/number" not in loaded.model.data
    np.testing.assert_allclose(loaded.summary(), pair[1].summary())
    assert loaded.mahalanobis().index[22] == "west/2"
    for label in ("west/2", ("west", 2)):
        np.testing.assert_allclose(loaded.covariance(label), pair[1].covariance(22))


def test_new_rows_find_their_subject(pair):
    new = DATA[DATA.id.isin([2, 22])].assign(week=4).astype({"number": float})
    np.testing.assert_allclose(*(each.predict(new, given="data") for each in pair))
    with pytest.raises(bc.DataError, match="lack the column 'number'"):
        pair[0].predict(new.drop(columns="number"), given="data")


def test_draws(pair):
    pd.testing.assert_frame_equal(*(each.impute(1, seed=1)[0] for each in pair))
    pd.testing.assert_frame_equal(*(each.simulate(new_data=DATA[60:], seed=1) for each in pair))


def test_functions_that_take_a_subject():
    for method in (bc.gee, bc.two_stage):
        np.testing.assert_allclose(*(method("y ~ week", DATA, each, "week").summary() for each in (PARTS, "id")))
    np.testing.assert_allclose(*(bc.regressogram("y ~ week", DATA, each, "week").phi.phi for each in (PARTS, "id")))


def test_labels_that_would_join_alike_stay_apart():
    data = DATA[DATA.id < 2].assign(
        site=lambda d: d.id.map({0: "a/b", 1: "a"}), number=lambda d: d.id.map({0: "c", 1: "b/c"})
    )
    assert len(bc.Model("y ~ 1", data, PARTS, "week", bc.Independent()).problem.design.panel.subjects) == 2


def test_a_missing_part_drops_the_row_aloud():
    with pytest.warns(bc.BayescovWarning, match="1 missing site/number"):
        fit(FORMULA, DATA.assign(number=DATA.number.where(DATA.index != 0)), subject=PARTS)


@pytest.mark.parametrize("subject", [[], ["site", "site"], ["site", "numbr"], ["id", "week"]])
def test_a_bad_list_is_refused(subject):
    with pytest.raises(bc.SpecificationError, match="subject"):
        fit(FORMULA, DATA, subject=subject)
