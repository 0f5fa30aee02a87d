import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayescov as bc
from tests.inference.trials import dense, fit, trial

DATA = trial(60)


@pytest.fixture(scope="module")
def estimate():
    return fit("y ~ base * sex + arm * visit", DATA)


def test_wald_test_is_the_quadratic_form(estimate):
    names, value = ["arm[T.B]", "arm[T.C]"], np.array([1, -1])
    gap = estimate.parameters["beta"][names] - value
    chi_square = gap @ np.linalg.solve(estimate.beta_covariance().loc[names, names], gap)
    expected = [chi_square / 2, 2, np.inf, stats.chi2.sf(chi_square, 2)]
    assert_allclose(estimate.wald_test("arm", value, inference="asymptotic").iloc[0], expected)
    redundant = [*names, {names[0]: 1, names[1]: -1}]
    assert_allclose(estimate.wald_test(redundant, [1, -1, 2], inference="asymptotic").iloc[0], expected)
    with pytest.raises(bc.SpecificationError, match="contradicts"):
        estimate.wald_test(redundant, [1, -1, 0])


@pytest.mark.parametrize("kind", [2, 3])
@pytest.mark.parametrize("inference", ["satterthwaite", "kenward-roger", "cr2"])
def test_tables_ignore_term_order_and_coding(estimate, kind, inference):
    recoded = DATA.assign(arm=pd.Categorical(DATA["arm"], ["C", "A", "B"]), male=DATA["sex"] == "M")
    other = fit("y ~ 0 + C(week, contr.poly) * arm + male * base", recoded).anova(kind, inference=inference)
    order = ["base", "male", "arm", "C(week, contr.poly)", "male:base", "C(week, contr.poly):arm"]
    assert_allclose(other.loc[order], estimate.anova(kind, inference=inference), rtol=1e-5)


def test_type_three_tests_sum_coded_coefficients(estimate):
    summed = fit("y ~ base * C(sex, contr.sum) + C(arm, contr.sum) * C(visit, contr.sum)", DATA)
    tests = [summed.wald_test(term).iloc[0] for term in summed.anova().index]
    assert_allclose(estimate.anova(), tests, rtol=1e-5)


def test_type_two_is_the_extra_sum_of_squares(estimate):
    X, y, sigma, _ = dense(estimate)
    whitener = np.linalg.inv(np.linalg.cholesky(sigma(estimate.uncertainty.theta)))

    def squares(keep):
        return np.linalg.lstsq(whitener @ X[:, list(map(keep, estimate.problem.design.terms))], whitener @ y)[1].item()

    extra = squares(lambda name: "arm" not in name) - squares(lambda name: "]:visit" not in name)
    assert estimate.anova(2).loc["arm", "statistic"] == pytest.approx(extra / 2)


@pytest.mark.parametrize("inference", ["satterthwaite", "kenward-roger"])
def test_a_balanced_split_plot_has_its_exact_tests(inference):
    data = trial(18, missing=0)
    table = fit("y ~ arm * visit", data, bc.CompoundSymmetry()).anova(inference=inference)
    means = data.groupby(["arm", "id"])["y"].mean()
    assert_allclose(table["denominator_df"], [15, 30, 30], rtol=1e-5)
    assert table.loc["arm", "p_value"] == pytest.approx(stats.f_oneway(*(means[arm] for arm in "ABC")).pvalue, 1e-5)


def test_only_the_estimable_part_of_a_term_is_tested():
    with pytest.warns(bc.BayescovWarning, match="dropped"):
        holed = fit("y ~ arm * visit", DATA.query("not (arm == 'C' and week == 4)"))
    assert_allclose(holed.wald_test("visit:arm").iloc[0], holed.anova().loc["arm:visit"])
    with pytest.raises(bc.IdentificationError, match="not estimable"):
        holed.wald_test(holed.problem.design.aliased)


def test_entries_of_sigma_have_wishart_errors():
    estimate = fit("y ~ visit", trial(40, missing=0))
    sigma, table = estimate.covariance().to_numpy(), estimate.covariance_intervals()
    variances = (sigma**2 + np.outer(sigma.diagonal(), sigma.diagonal())) / 39
    assert_allclose(table["standard_error"], np.sqrt(variances[np.triu_indices(3)]), rtol=1e-5)
    assert table.loc[0, "upper"] == pytest.approx(sigma[0, 0] * np.exp(1.959964 * np.sqrt(2 / 39)), 1e-5)
    row = estimate.covariance_intervals(correlation=True).iloc[0]
    assert row["lower"] == pytest.approx(np.tanh(np.arctanh(row["estimate"]) - 1.959964 / np.sqrt(39)), 1e-5)
    test = estimate.covariance_test(lambda sigma: sigma.loc[2, 2] - sigma.loc[10, 10])
    spread = variances[0, 0] + variances[2, 2] - 4 * sigma[0, 2] ** 2 / 39
    assert test["statistic"].item() == pytest.approx((sigma[0, 0] - sigma[2, 2]) ** 2 / spread, 1e-5)


def test_covariance_parameters_are_tested_by_name():
    estimate = fit("y ~ visit", DATA, bc.ModifiedCholesky("time", "lag"))
    z = (estimate.parameters["gamma"]["lag"] - 0.1) / estimate.standard_errors["gamma"]["lag"]
    assert_allclose(estimate.covariance_test("gamma[lag]", 0.1).iloc[0], [z**2, 1, 2 * stats.norm.sf(abs(z))])
    assert estimate.covariance_test("gamma")["df"].item() == 2
    with pytest.raises(bc.IdentificationError, match="fixed by the structure"):
        fit("y ~ visit", DATA, bc.Independent()).covariance_test(lambda sigma: sigma.loc[2, 4])
