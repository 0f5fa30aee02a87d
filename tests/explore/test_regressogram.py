import numpy as np
import pytest

import bayescov as bc
from tests.cases import STRUCTURES, make, simulate
from tests.shared import load


def regressogram(data, **options):
    return bc.regressogram("y ~ time + arm + x", data, subject="id", time="time", **options)


def test_cattle_figures():
    # Pourahmadi (1999), recomputed from the data.
    sample = bc.regressogram("weight ~ C(day)", load("cattle", "group == 'A'"), subject="id", time="day")
    variances = [105.54, 49.64, 29.27, 25.07, 27.43, 28.19, 37.41, 29.03, 15.87, 27.64, 9.41]
    np.testing.assert_allclose(sample.innovation_variances, variances, atol=0.005)
    fit = sample.fit(bc.ModifiedCholesky("poly(time, 3)", "poly(steps, 3)"))
    np.testing.assert_allclose(fit.parameters["lambda"], [3.3754, -1.4713, 0.2445, -0.9296], atol=5e-5)
    np.testing.assert_allclose(fit.parameters["gamma"], [0.1811, -1.7060, 1.6428, -1.1079], atol=5e-5)
    assert fit.log_likelihood == pytest.approx(-1051.81, abs=0.005)


def test_table_holds_variances_correlations_and_regressions():
    dental = load("dental")
    wide = dental.pivot(index="subject", columns="age", values="distance")
    table = bc.regressogram("distance ~ C(age)", dental, subject="subject", time="age").table
    assert table.loc[10, 10] == pytest.approx(wide[10].var())
    assert table.loc[8, 14] == pytest.approx(wide[8].corr(wide[14]))
    coefficients, squares = np.linalg.lstsq(np.column_stack([wide[[8, 10, 12]], np.ones(27)]), wide[14])[:2]
    np.testing.assert_allclose(table.loc[14, [8, 10, 12]], coefficients[:3])
    assert table.loc["innovation variance", 14] == pytest.approx(squares[0] / 26)


def test_missed_visits_use_the_ml_unstructured_covariance():
    sample = regressogram(simulate())
    assert sample.method == "ml"
    # Two different optimisers find it, so they agree in the height of the maximum and not in its last digits.
    fit, (unit, diagonal) = (
        make(simulate(), bc.Unstructured()).optimize("ml"),
        bc.decompose(np.asarray(sample.covariance())),
    )
    values = np.r_[fit.parameters["beta"], -unit[np.tril_indices(len(unit), -1)], np.log(np.diag(diagonal))]
    assert fit.problem.likelihood.joint(values)[0] == pytest.approx(fit.log_likelihood, abs=1e-10)


def test_irregular_times_are_binned_and_recover_the_truth():
    model = make(simulate(1500, missing="irregular"), bc.ModifiedCholesky("time", "lag"))
    from bayescov.likelihood.subjects import draw_errors

    truth, panel = np.array([[1.0, -0.2, 0.5, -0.12]]), model.problem.design.panel
    data = panel.frame().assign(y=draw_errors(model.problem.bound, truth, np.random.default_rng(0))[0])
    sample = regressogram(data)
    assert sample.method == "binned"
    assert len(sample.table) == 8
    np.testing.assert_allclose(sample.phi.phi, 0.5 - 0.12 * sample.phi.lag, atol=0.08)
    np.testing.assert_allclose(sample.fit(model.covariance).parameters["lambda"], truth[0, :2], atol=0.15)


def test_with_few_subjects_the_late_rows_are_missing_not_made_up():
    sample = bc.regressogram("y ~ C(time)", simulate(4, missing="none"), subject="id", time="time")
    assert list(sample.innovation_variances.notna()) == [True, True, True, False, False]
    assert "too few subjects" in repr(sample)


@pytest.mark.parametrize("missing", ["none", "gaps", "irregular"])
def test_a_replicate_is_treated_as_the_data_are(missing):
    data = simulate(missing=missing)
    other = regressogram(data.assign(y=data.y**2)).sample
    points = regressogram(data).sample.estimate(other.problem.design.mean.response)
    np.testing.assert_allclose(points.phi, other.points.phi, atol=1e-5)
    np.testing.assert_allclose(points.log_variance, other.points.log_variance, atol=1e-5)


@pytest.mark.parametrize("name", ["mcd", "cs", "ar1", "hpc", "mcd-nugget"])
def test_a_fit_draws_its_own_factors_over_the_sample(name):
    data = simulate(150, missing="none")
    fit = make(data, STRUCTURES[name]).optimize()
    left, right = fit.plot_regressogram(against="steps")
    T, D = (frame.to_numpy() for frame in fit.decomposition())
    np.testing.assert_allclose(left.lines[0].get_ydata(), [-np.diag(T, -k).mean() for k in range(1, 5)], atol=1e-10)
    np.testing.assert_allclose(right.lines[0].get_ydata(), np.log(np.diag(D)))
    np.testing.assert_allclose(left.collections[0].get_offsets()[:, 1], regressogram(data).phi.phi)


def test_plots_take_and_return_axes_and_keep_labels_as_text():
    import matplotlib.pyplot as plt

    data = simulate().assign(arm=lambda data: data.arm.map({"A": r"$\bad{$", "B": "_b"}))
    figure, axes = plt.subplots(1, 2)
    assert list(make(data, bc.Autoregressive(by="arm")).optimize().plot_regressogram(axes)) == list(axes)
    figure.canvas.draw()
    assert len(axes[0].get_legend().get_texts()) == 3
    assert all(ax.get_xlabel() and ax.get_ylabel() for ax in regressogram(simulate()).plot())
