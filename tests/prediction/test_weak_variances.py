"""Imputations from a maximum stay near the data where a variance is barely determined."""

import numpy as np
import pandas as pd
import pytest

import bayescov as bc

SUBJECTS, VISITS = 30, 6


@pytest.fixture(scope="module")
def series():
    """AR(1) errors of SD one, so that a nugget or a random intercept has little to explain."""
    random = np.random.default_rng(3)
    steps = np.arange(VISITS)
    errors = random.multivariate_normal(
        np.zeros(VISITS), 0.6 ** np.abs(steps[:, None] - steps), SUBJECTS, method="cholesky"
    )
    errors[:10, -1] = np.nan
    return pd.DataFrame({"id": np.arange(SUBJECTS).repeat(VISITS), "t": np.tile(steps, SUBJECTS), "y": errors.ravel()})


@pytest.mark.parametrize(
    ("family", "method"), [("normal", "map"), (bc.Censored(upper=8), "ml"), (bc.Censored(upper=8), "map")]
)
def test_imputations_spread_as_the_predictions_do(series, family, method):
    fit = bc.Model("y ~ 1", series, "id", "t", bc.Autoregressive(nugget=True), family=family).optimize(method)
    missed = series.y.isna()
    predicted = fit.predict(series[missed], given="data")
    drawn = np.array([each.y[missed] for each in fit.impute(150, seed=0)])
    scores = (drawn - predicted.estimate.to_numpy()) / predicted.standard_error.to_numpy()
    assert scores.std() == pytest.approx(1, abs=0.1)
    assert np.abs(scores).max() < 5
