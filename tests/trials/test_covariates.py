import formulaic
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayescov as bc
from tests.trials import by_hand

DATA = by_hand.three_arms(30).assign(site=lambda rows: rows["id"] % 4, x=lambda rows: np.sin(rows.index))
DATA["age (years)"] = DATA["id"] ** 2 % 17
NUMBERS = ["estimate", "standard_error"]


@pytest.fixture(scope="module")
def fit():
    return by_hand.model(DATA, bc.CompoundSymmetry()).optimize("reml")


@pytest.mark.parametrize(
    "covariates",
    [["np.log(base)"], ["bs(base, df=5)", "x"], ["base * C(site)"], ["center(x):base + np.sqrt(`age (years)`)"]],
)
def test_terms_are_those_of_least_squares_at_each_visit(fit, covariates):
    laws = by_hand.conditional_laws(fit, DATA, "JR", by_hand.default_events(DATA))
    expected = []
    for _, rows in DATA.assign(y=np.concatenate([y for y, _ in laws])).groupby("week"):
        design = formulaic.model_matrix(" + ".join(["arm", *covariates]), rows)
        expected += list(np.linalg.lstsq(design, rows["y"])[0][1:3])
    table = fit.imputed_differences("arm", strategy="JR", covariates=covariates)
    assert_allclose(table["estimate"], expected, atol=1e-8)


def test_a_column_may_look_like_a_term_and_a_term_may_call_your_function(fit):
    def doubled(values):
        return 2 * values

    plain = fit.imputed_differences("arm", covariates="age (years)")
    assert_allclose(fit.imputed_differences("arm", covariates="doubled(`age (years)`)")[NUMBERS], plain[NUMBERS])


@pytest.mark.parametrize("options", [{}, {"count": 3, "seed": 1}])
def test_an_offset_is_a_change_of_response(options):
    offset, change = (
        by_hand.model(DATA, bc.CompoundSymmetry(), formula).optimize("reml")
        for formula in ("y ~ offset(base) + arm * C(week)", "I(y - base) ~ arm * C(week)")
    )
    table = offset.imputed_differences("arm", strategy="CR", covariates="x + offset(base)", delta=1, **options)
    expected = change.imputed_differences("arm", strategy="CR", covariates="x", delta=1, **options)
    assert_allclose(table[NUMBERS], expected[NUMBERS], atol=1e-7)
    assert "y, less the offset, on arm, x." in " ".join(table.attrs["notes"])
