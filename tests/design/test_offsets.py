"""A model with an offset is the model of the response less the offset, moved back."""

import numpy as np
import pandas as pd
import pytest

import bayescov as bc
from tests.two_arms import fit, trial

DATA = trial().assign(y=lambda data: data.y.where(data.index % 7 != 3))
SHIFT = DATA.base - 0.5 * DATA.week
LESS = DATA.assign(y=DATA.y - SHIFT)
FORMULA = "y ~ arm + offset(base) + offset(-0.5 * week)"


@pytest.fixture(scope="module")
def pair():
    return fit(FORMULA, DATA), fit("y ~ arm", LESS)


def test_the_fit_and_its_file(pair, tmp_path):
    pair[0].save(tmp_path / "fit.nc")
    loaded = bc.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), pair[1].summary(), rtol=1e-5)
    np.testing.assert_allclose(loaded.predict().estimate, pair[1].predict().estimate + SHIFT)
    np.testing.assert_allclose(loaded.residuals().residual, pair[1].residuals().residual, atol=1e-8)


@pytest.mark.parametrize("options", [{}, {"kind": "measurement"}, {"given": "data"}, {"given": "new_data"}])
def test_predictions(pair, options):
    found = pair[0].predict(DATA, **options)
    right = pair[1].predict(LESS, **options) + np.outer(SHIFT, [1, 0, 1, 1])
    np.testing.assert_allclose(found, right, atol=1e-6)


def test_draws(pair):
    for draw in (lambda each: each.simulate(seed=1), lambda each: each.impute(1, seed=1)[0]):
        np.testing.assert_allclose(draw(pair[0]).y, draw(pair[1]).y + SHIFT, atol=1e-6)


def test_a_transformed_response_is_transformed_back():
    found = fit("np.log(y) ~ arm + offset(np.log(base))", DATA).impute(1, seed=1)[0]
    right = fit("np.log(y) ~ arm", DATA.assign(y=DATA.y / DATA.base)).impute(1, seed=1)[0]
    np.testing.assert_allclose(found.y, right.y * DATA.base)


def test_least_squares():
    for method in (bc.gee, bc.two_stage):
        found = method("y ~ week + offset(base - 0.5 * week)", DATA, "id", "week")
        np.testing.assert_allclose(found.summary(), method("y ~ week", LESS, "id", "week").summary())


def test_a_column_may_be_called_offset():
    found = fit("y ~ arm + offset(offset)", DATA.assign(offset=SHIFT))
    assert found.log_likelihood == pytest.approx(fit("y ~ arm", LESS).log_likelihood)


@pytest.mark.parametrize(
    "term", ["arm:offset(base)", "I(2 * offset(base))", "arm - offset(base)", "offset(base, 2)", "offset(3)"]
)
def test_misuse_is_refused(term):
    with pytest.raises(bc.SpecificationError, match="offset"):
        fit(f"y ~ {term}", DATA)


def test_a_covariance_formula_takes_no_offset():
    with pytest.raises(bc.SpecificationError, match="mean formula only"):
        fit("y ~ arm", DATA, bc.ModifiedCholesky("offset(time)", "1"))


def test_residuals_and_comparisons_are_on_the_scale_of_the_response():
    dental = bc.datasets.load("dental").assign(known=lambda d: d.age**2 / 40)
    fits = {
        formula: bc.Model(formula, dental, "subject", "age", bc.CompoundSymmetry()).optimize("ml")
        for formula in ("distance ~ sex + offset(known)", "distance ~ sex")
    }
    fit = fits["distance ~ sex + offset(known)"]
    np.testing.assert_allclose(fit.residuals()["observed"], dental["distance"])
    np.testing.assert_allclose(fit.residuals()["fitted"], fit.predict()["estimate"])
    assert bc.compare(fits).index[0] == "distance ~ sex + offset(known)"
