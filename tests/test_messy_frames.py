"""An untidy frame must give the tidy frame's fit, and a spoilt one an error that names the column."""

import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest

import bayescov as bc
from tests import oracle
from tests.cases import STRUCTURES, make, simulate

UNTIDY = [
    lambda data: data.sample(frac=1, random_state=1),
    lambda data: data.set_axis([7] * len(data)),
    lambda data: data.convert_dtypes(),
    lambda data: data.astype({"y": object, "x": object}),
    lambda data: data.astype({"arm": "category"}),
    lambda data: data.astype({"id": "category"}),
    lambda data: data.astype({"id": "string", "arm": "string"}),
    lambda data: data.assign(note=None, comment="oops"),
    lambda data: data[data.columns[::-1]],
]
JUNK = [np.nan, None, "", "oops", 0, 1e200, -1e-200, np.inf, True, pd.Timestamp("2024-03-01"), pd.NA, (1, 2)]


def overwrite(data, column, rows, value):
    return data.assign(**{column: [value if hit else old for hit, old in zip(rows, data[column], strict=True)]})


@pytest.mark.filterwarnings("ignore:On the boundary")
@pytest.mark.parametrize(("seed", "name"), list(enumerate(STRUCTURES)))
def test_an_untidy_frame_gives_the_tidy_fit(seed, name):
    random = np.random.default_rng(seed)
    data = simulate(60, seed=seed)
    blank = random.random(len(data)) < 0.05
    tidy = data[~blank].sort_values(["id", "time"], ignore_index=True)
    data = overwrite(data, "y", blank, [np.nan, None, pd.NA][seed % 3])
    for choice in random.choice(len(UNTIDY), 3, replace=False):
        data = UNTIDY[choice](data)

    fit = make(data, STRUCTURES[name]).optimize("map")
    assert fit.converged
    expected = make(tidy, STRUCTURES[name]).optimize("map")
    pd.testing.assert_series_equal(fit.parameters["beta"], expected.parameters["beta"], atol=1e-6)
    study = oracle.Study(tidy, "id", "time", shared=True)
    density = oracle.log_likelihood(fit.model.formula, STRUCTURES[name], fit.parameters, study)
    assert fit.log_likelihood == pytest.approx(density, rel=1e-10)


@pytest.mark.parametrize("value", ["oops", np.inf, (1, 2), pd.Timestamp("2024-03-01")], ids=repr)
@pytest.mark.parametrize("column", ["y", "x", "time"])
def test_one_spoilt_number_is_refused_by_its_column(column, value):
    data = simulate(12)
    spoilt = overwrite(data, column, np.arange(len(data)) == 5, value)
    with pytest.raises(bc.DataError, match=f"'{column}'"):
        make(spoilt, bc.Autoregressive())


def damage(data, random):
    """One random change, which may or may not leave data that can be fitted."""
    column = random.choice(list(data))
    rows = random.random(len(data)) < random.choice([0.02, 0.3, 1.0])
    match random.integers(7):
        case 0:
            return data[~rows] if random.random() < 0.5 else data[rows]
        case 1:
            return data.iloc[: random.integers(1, 12)]
        case 2:
            return data.astype({column: random.choice(["category", "object", "string"])})
        case 3:
            return UNTIDY[random.integers(3)](data)
        case 4:
            return data.assign(**{column: data[random.choice(list(data))]})
    return overwrite(data, column, rows, JUNK[random.integers(len(JUNK))])


def outcome(seed):
    random = np.random.default_rng(seed)
    data = simulate(12, seed=seed % 5)
    for _ in range(random.integers(1, 4)):
        data = damage(data, random)
    structure = STRUCTURES[random.choice(list(STRUCTURES))]
    try:
        fit = make(data, structure).optimize(random.choice(["ml", "reml", "map"]))
    except bc.BayescovError as error:
        assert len(str(error).split()) > 5, seed
        return "refused"
    assert "beta" in repr(fit), seed
    if not fit.converged:
        return "not converged"
    assert np.isfinite([fit.log_likelihood, *fit.parameters["beta"]]).all(), seed
    return "fitted"


def test_random_damage_gives_some_fits_some_plain_errors_and_nothing_else():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bc.BayescovWarning)
        outcomes = Counter(map(outcome, range(150)))
    assert min(outcomes["fitted"], outcomes["refused"]) >= 30, outcomes
