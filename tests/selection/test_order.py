from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bayescov as bc
from tests.shared import load


def wide(data):
    return data.pivot(index="subject", columns="age", values="distance").to_numpy()


def regression(values, visit, order):
    """The subjects, coefficients, residual sum of squares and design of one visit on its predecessors."""
    values = values[np.isfinite(values[:, visit])]
    x = np.column_stack([np.ones(len(values)), values[:, visit - order : visit]])
    coefficients, (squares,), *_ = np.linalg.lstsq(x, values[:, visit])
    return len(values), coefficients, squares, x


def deviance(values, orders):
    """−2ℓ of AD(orders) in closed form, for complete data or dropout and a mean for each visit."""
    fits = [regression(values, visit, min(order, visit)) for visit, order in enumerate(orders)]
    return sum(m * (np.log(2 * np.pi * squares / m) + 1) for m, _, squares, _ in fits)


def dental(dropout):
    data = load("dental")
    number = data["subject"].str[1:].astype(int)
    return data[data["age"] <= np.select([number % 5 == 0, number % 5 == 1], [10, 12], 14)] if dropout else data


def saturated(data, formula="distance ~ C(age)", **options):
    return bc.Model(formula, data, "subject", "age", **options)


def test_cattle_f_tests():
    table = bc.regressogram("weight ~ C(day)", load("cattle", "group == 'A'"), "id", "day").f_tests()
    # Ordinary regressions of each weighing on the earlier ones, in Kenward's (1987) group A.
    expected = [59.51, 62.71, 55.23, 49.11, 43.52, 27.57, 33.74, 61.73, 35.57, 87.85]
    np.testing.assert_allclose(table["F"], expected, atol=0.005)
    assert list(table["numerator_df"]) == list(range(1, 11))
    assert list(table["denominator_df"]) == list(range(28, 18, -1))


@pytest.mark.parametrize("dropout", [False, True])
def test_t_and_f_tests_are_those_of_ordinary_regression(dropout):
    data = dental(dropout)
    sample = bc.regressogram("distance ~ C(age)", data, "subject", "age")
    for visit, age in enumerate([10, 12, 14], 1):
        m, coefficients, squares, x = regression(wide(data), visit, visit)
        df, rows = m - visit - 1, sample.t_tests().query(f"time == {age}")
        t = (coefficients / np.sqrt(squares / df * np.linalg.inv(x.T @ x).diagonal()))[1:]
        np.testing.assert_allclose(rows["t"], t, rtol=1e-4)
        np.testing.assert_allclose(rows["p_value"], 2 * stats.t.sf(np.abs(t), df), rtol=1e-3)
        f = (regression(wide(data), visit, 0)[2] / squares - 1) * df / visit
        assert sample.f_tests().loc[age, "p_value"] == pytest.approx(stats.f.sf(f, visit, df), rel=1e-3)


def test_partial_correlations_and_their_plot():
    values, sample = wide(dental(False)), bc.regressogram("distance ~ C(age)", dental(False), "subject", "age")
    table = sample.partial_correlations()
    for row, (later, earlier) in zip(table.itertuples(), zip(*np.tril_indices(4, -1), strict=True), strict=True):
        x, ends = np.column_stack([np.ones(27), values[:, earlier + 1 : later]]), values[:, [earlier, later]]
        assert row.partial_correlation == pytest.approx(np.corrcoef((ends - x @ np.linalg.lstsq(x, ends)[0]).T)[0, 1])
    # Given every visit between, the first visit's partial correlation has the t test of its φ.
    first = table["earlier_time"] == 8
    np.testing.assert_allclose(table["p_value"][first], sample.t_tests()["p_value"][first])
    ax = sample.plot_partial_correlations()
    assert sum("*" in text.get_text() for text in ax.texts) == (table["p_value"] < 0.05).sum()
    np.testing.assert_allclose(ax.images[0].get_array().compressed(), table["partial_correlation"])


def test_too_few_subjects_and_binned_times():
    sample = bc.regressogram("weight ~ C(day)", load("chicks", "chick <= 5"), "chick", "day")
    assert list(sample.f_tests()["p_value"].notna()) == [True] * 3 + [False] * 8
    partial = sample.partial_correlations()
    assert partial["p_value"].notna().equals(partial["steps"] <= 3)
    binned = bc.regressogram("distance ~ C(age)", dental(False), "subject", "age", bins=3)
    tests, intervals = binned.t_tests(), binned.intervals(0.9).query("panel == 'dependence'")
    np.testing.assert_allclose(
        intervals["upper"], tests["phi"] + stats.t.ppf(0.95, tests["df"]) * tests["standard_error"]
    )
    with pytest.raises(bc.SpecificationError, match="binned"):
        binned.f_tests()


@pytest.mark.parametrize("dropout", [False, True])
def test_gabriels_statistics_have_their_closed_form(dropout):
    data = dental(dropout)
    table = bc.antedependence_tests(saturated(data), correct=False, progress=False)
    deviances = np.array([deviance(wide(data), [order] * 4) for order in range(4)])
    np.testing.assert_allclose(table["statistic"], -np.diff(deviances), atol=1e-5)
    np.testing.assert_allclose(table["unstructured_statistic"], deviances[:3] - deviances[3], atol=1e-5)
    assert list(table["df"]) == [3, 2, 1] and list(table["unstructured_df"]) == [6, 3, 1]
    np.testing.assert_allclose(table["p_value"], stats.chi2.sf(-np.diff(deviances), [3, 2, 1]), rtol=1e-4)
    # The last test is of one coefficient, so the corrected p value must be near its exact t test's.
    exact = bc.regressogram("distance ~ C(age)", data, "subject", "age").t_tests()["p_value"].iloc[3]
    corrected = bc.antedependence_tests(saturated(data), progress=False)
    assert corrected.loc[2, "p_value"] == pytest.approx(exact, rel=0.002)


def test_gaps_use_the_observed_data_likelihood():
    data = dental(False).drop(index=[1, 6, 13, 22, 40, 49])
    values = wide(data)
    masks = np.unique(np.isfinite(values), axis=0)

    def minus_log_likelihood(x):
        inverse = np.linalg.inv(np.eye(4) - np.diag(x[8:], -1))
        sigma, total = inverse * np.exp(x[4:8]) @ inverse.T, 0.0
        for seen in masks:
            rows = values[(np.isfinite(values) == seen).all(axis=1)][:, seen]
            total -= np.sum(stats.multivariate_normal.logpdf(rows, x[:4][seen], sigma[np.ix_(seen, seen)]))
        return total

    best = optimize.minimize(minus_log_likelihood, np.r_[np.nanmean(values, axis=0), np.ones(4), np.full(3, 0.6)])
    table = bc.antedependence_tests(saturated(data), progress=False)
    assert table.loc[1, "log_likelihood"] == pytest.approx(-best.fun, abs=1e-5)
    assert table.notna().all(axis=None)


def test_an_unstructured_failure_leaves_the_other_tests():
    model = bc.Model("weight ~ C(day)", load("chicks", "chick <= 7"), "chick", "day", bc.Independent())
    table = bc.antedependence_tests(model, 1, progress=False)
    assert table["p_value"].notna().all() and table["unstructured_p_value"].isna().all()
    assert "Order 11 failed" in repr(table)


@pytest.mark.parametrize(("dropout", "criterion"), [(False, "aic"), (True, "bic")])
def test_variable_order_is_the_best_of_all(dropout, criterion):
    data = dental(dropout)
    penalty = 2 if criterion == "aic" else np.log(len(data))
    scores = {o: deviance(wide(data), o) + penalty * (8 + sum(o)) for o in product(*map(range, range(1, 5)))}
    ranking = bc.variable_order(saturated(data), criterion=criterion, progress=False)
    assert ranking.attrs["order"] == min(scores, key=scores.get)
    assert getattr(ranking.best, criterion) == pytest.approx(min(scores.values()))


def test_variable_order_finds_a_planted_one_through_gaps():
    random = np.random.default_rng(0)
    values = random.normal(size=(400, 5))
    values[:, 1] += 0.8 * values[:, 0]
    values[:, 3] += 0.5 * values[:, 2] + 0.5 * values[:, 1]
    values[:, 4] += 0.8 * values[:, 3]
    rows = {"subject": np.repeat(np.arange(400), 5), "age": np.tile(np.arange(5), 400), "distance": values.ravel()}
    model = saturated(pd.DataFrame(rows).sample(frac=0.85, random_state=0))
    assert bc.variable_order(model, progress=False).best.model.covariance.order == (0, 1, 0, 2, 1)


def test_irregular_times_have_no_order():
    data = dental(False).assign(age=np.arange(108) / 7)
    with pytest.raises(bc.SpecificationError, match="own occasions"):
        bc.antedependence_tests(saturated(data, "distance ~ age", covariance=bc.Independent()))


@pytest.mark.parametrize("dropout", [False, True])
def test_equal_covariance_has_its_closed_form(dropout):
    data = dental(dropout)

    model = saturated(data, "distance ~ C(age) * sex")
    separate = sum(deviance(wide(group), [3] * 4) for _, group in data.groupby("sex"))
    row = bc.equal_covariance_test(model, "sex").loc["sex"]
    assert row["statistic"] == pytest.approx(-2 * model.optimize("ml").log_likelihood - separate, abs=1e-5)
    assert row["df"] == 10


def test_the_correction_is_the_null_mean_of_the_statistic():
    random, sizes = np.random.default_rng(0), np.array([16, 11])
    scatter = [stats.wishart.rvs(m - 1, np.eye(4), 40_000, random_state=random) for m in sizes]
    separate = sum(m * np.linalg.slogdet(each / m)[1] for m, each in zip(sizes, scatter, strict=True))
    statistics = 27 * np.linalg.slogdet(sum(scatter) / 27)[1] - separate
    model = saturated(dental(False), "distance ~ C(age) * sex")
    row = bc.equal_covariance_test(model, "sex").loc["sex"]
    assert row["correction"] == pytest.approx(statistics.mean() / 10, rel=0.01)
    assert row["p_value"] == pytest.approx(np.mean(statistics > row["statistic"]), abs=0.006)


def test_a_simulated_p_value_suits_any_structure_and_executor():
    data = dental(False).assign(half=lambda rows: rows["subject"].str[1:].astype(int) % 2)
    model = saturated(data, "distance ~ age * sex", covariance=bc.CompoundSymmetry(by="sex"))
    options = {"simulations": 39, "seed": 1, "progress": False}
    assert bc.equal_covariance_test(model, **options).loc["sex", "simulated_p_value"] == 1 / 40
    here = bc.equal_covariance_test(model, "half", **options)
    with ThreadPoolExecutor(2) as pool:
        pd.testing.assert_frame_equal(here, bc.equal_covariance_test(model, "half", executor=pool, **options))
    assert here.loc["half", "correction"] == 1 and "leaves out 'half'" in repr(here)
    with pytest.raises(bc.SpecificationError, match="one group"):
        bc.equal_covariance_test(model.replace(data=data.assign(half=1)), "half")
