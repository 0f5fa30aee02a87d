"""Several fits on the same axes, a check's panels by group, and rank plots."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import bayescov as bc
from bayescov.plots.rank_plot import rank_counts
from tests.shared import load


def fit(covariance, formula="distance ~ C(age) * sex"):
    return bc.Model(formula, load("dental"), "subject", "age", covariance).optimize("reml")


@pytest.fixture(scope="module")
def fits():
    return [fit(bc.Autoregressive()), fit(bc.CompoundSymmetry()), fit(bc.CompoundSymmetry(by="sex"))]


def key(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize(
    ("draw", "series"),
    [
        (lambda fit, axes: fit.plot_regressogram(axes), 4),
        (lambda fit, axes: fit.plot_marginal_means("sex", "age", axes=axes), 6),
        (lambda fit, axes: fit.plot_differences("sex", "age", axes=axes), 3),
        (lambda fit, axes: fit.plot_differences("sex", axes=axes), 3),
        (lambda fit, axes: fit.plot_profiles(axes), 6),
    ],
)
def test_each_fit_has_its_own_colours_and_names(fits, draw, series):
    axes = None
    for each in fits:
        axes = draw(each, axes)
    first, last = np.ravel(axes)[[0, -1]]
    assert len({line.get_color() for line in last.lines if line.get_zorder() > 0}) == series
    assert len(set(key(first))) == len(key(first)) >= series


def test_cleared_axes_start_again(fits):
    ax = fits[0].plot_differences("sex", label="first")
    colour = ax.lines[0].get_color()
    ax.clear()
    fits[1].plot_differences("sex", axes=ax, label="second")
    assert ax.lines[0].get_color() == colour
    assert key(ax) == ["second"]


def test_a_later_regressogram_keeps_the_axis_and_adds_only_new_points(fits):
    axes = fits[0].plot_regressogram(against="steps", label="AR")
    fit(bc.Exponential()).plot_regressogram(axes, label="exponential")
    fit(bc.Exponential(), "distance ~ 1").plot_regressogram(axes, label="flat")
    assert max(line.get_xdata()[-1] for line in axes[0].lines if len(line.get_xdata())) == 3
    assert key(axes[0]) == ["sample", "AR, 95% band", "exponential, 95% band", "sample, flat", "flat, 95% band"]


def test_a_check_has_panels_for_each_group(fits):
    check = fits[2].check_regressogram(20, seed=1)
    axes = check.plot()
    for ax, ((group, panel), rows) in zip(axes, check.points.groupby(["group", "panel"]), strict=True):
        assert ax.get_title().startswith(f"{group}: {panel}")
        drawn = np.concatenate([points.get_offsets()[:, 1] for points in ax.collections[1:]])
        np.testing.assert_allclose(np.sort(drawn), np.sort(rows["observed"]))
    assert axes[1].get_ylim() == axes[3].get_ylim()
    assert {"Female", "Male"} <= set(key(check.plot(plt.subplots(1, 2)[1])[1]))


def test_ranks_tell_chains_apart():
    interleaved = np.arange(200.0).reshape(100, 2).T
    assert (rank_counts(interleaved) == 5).all()
    apart = rank_counts(interleaved + np.array([[0], [1000]]))
    np.testing.assert_array_equal(apart, np.repeat([[10, 0], [0, 10]], 10, axis=1))
