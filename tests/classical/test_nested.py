import numpy as np
import pytest
from scipy import stats

import bayescov as bc
from tests.cases import make, simulate
from tests.inference.trials import fit, trial
from tests.shared import load

DATA = trial(60)


@pytest.mark.parametrize(
    ("structure", "statistic"), [(bc.CompoundSymmetry, 2.190), (bc.Autoregressive, 2.290), (bc.Unstructured, 1.898)]
)
def test_unequal_variances_in_the_dental_data(structure, statistic):
    model = bc.Model("distance ~ I(age - 8) * sex", load("dental", "subject != 'M16'"), "subject", "age")
    fits = [model.replace(covariance=structure(heterogeneous=free)).optimize("ml") for free in (True, False)]
    table = bc.likelihood_ratio_test(*fits)
    assert list(table.iloc[0]) == pytest.approx([statistic, 3, stats.chi2.sf(statistic, 3)], abs=5e-4)
    assert "boundary" not in repr(table)


@pytest.mark.parametrize(("method", "count"), [("ml", 40), ("reml", 39)])
def test_the_score_test_of_independence_sums_squared_correlations(method, count):
    data = trial(40, missing=0)
    correlations = data.pivot(index="id", columns="week", values="y").corr().to_numpy()[np.triu_indices(3, 1)]
    fits = [fit("y ~ visit", data, each, method) for each in (bc.Independent(heterogeneous=True), bc.Unstructured())]
    assert bc.score_test(*fits)["statistic"].item() == pytest.approx(count * correlations @ correlations, 1e-5)


def test_the_score_test_of_a_mean_is_n_r_squared():
    fits = [fit(formula, DATA, bc.Independent(), "ml") for formula in ("y ~ 1", "y ~ base")]
    assert bc.score_test(*fits)["statistic"].item() == pytest.approx(len(DATA) * DATA["y"].corr(DATA["base"]) ** 2)


def test_a_null_on_the_boundary_is_noted():
    table = bc.likelihood_ratio_test(*(fit("y ~ visit", DATA, each) for each in (bc.Independent(), bc.Exponential())))
    assert "boundary" in table.attrs["notes"][-1]
    assert f"{table['p_value'].item() / 2:.4g}" in table.attrs["notes"][-1]


def test_independence_is_a_limit_of_exponential_decay_at_irregular_times():
    data = simulate(missing="irregular")
    fits = [make(data, each).optimize("reml") for each in (bc.Independent(), bc.Exponential())]
    table = bc.likelihood_ratio_test(*fits)
    assert table["statistic"].item() == pytest.approx(2 * (fits[1].log_likelihood - fits[0].log_likelihood))
    assert "boundary" in repr(table)


def test_reml_allows_another_coding_of_the_same_mean():
    smaller = fit("y ~ week", DATA, bc.CompoundSymmetry())
    same, recoded = (bc.likelihood_ratio_test(smaller, fit(f, DATA)) for f in ("y ~ week", "y ~ I(7 * week)"))
    assert recoded["statistic"].item() == pytest.approx(same["statistic"].item())


@pytest.mark.parametrize("test", [bc.likelihood_ratio_test, bc.score_test])
@pytest.mark.parametrize(
    ("method", "other", "message"),
    [
        ("reml", ("y ~ week + arm", DATA), "different mean"),
        ("reml", ("y ~ week", DATA[1:]), "different data"),
        ("reml", ("y ~ week", DATA, None, "ml"), "same method"),
        ("reml", ("y ~ week", DATA, None, "map"), "MAP"),
        ("reml", ("y ~ week", DATA, bc.Exponential()), "Both fits have"),
        ("reml", ("y ~ week", DATA, bc.Antedependence(1)), "cannot reproduce"),
        ("ml", ("y ~ arm", DATA, None, "ml"), "does not contain"),
    ],
)
def test_fits_that_cannot_be_compared_are_refused(test, method, other, message):
    with pytest.raises(bc.BayescovError, match=message):
        test(fit("y ~ week", DATA, bc.CompoundSymmetry(), method), fit(*other))
