import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import bayescov as bc
from tests.checks.cases import CASES, QUICK, dense_subjects, dental, incomplete
from tests.shared import load

pytestmark = pytest.mark.filterwarnings("ignore::bayescov.errors.ConvergenceWarning")


@pytest.mark.filterwarnings("ignore:On the boundary")
@pytest.mark.parametrize(("kind", "covariance"), CASES)
def test_innovations_and_distances_match_dense_algebra(kind, covariance):
    data = incomplete(kind)
    estimate = dental(covariance, data=data).optimize()
    residuals, distances = estimate.residuals(), estimate.mahalanobis()
    assert residuals.index.equals(data.dropna().index)
    for subject, rows, residual, sigma in dense_subjects(estimate):
        white = linalg.solve_triangular(linalg.cholesky(sigma, lower=True), residual, lower=True)
        found = residuals.loc[rows.index, ["age", "residual", "standardised_innovation"]]
        np.testing.assert_allclose(found, np.column_stack([rows["age"], residual, white]), atol=1e-9)
        expected = [len(rows), white @ white, stats.chi2.sf(white @ white, len(rows))]
        np.testing.assert_allclose(distances.loc[subject], expected)


def test_autocorrelation_stays_within_subjects():
    estimate = dental(bc.Independent(), data=incomplete("gaps")).optimize("ml")
    rows = estimate.residuals().sort_values("age")
    earlier = rows.groupby("subject", observed=True)["residual"].shift(2).dropna()
    later = rows["residual"][earlier.index]
    found = estimate.autocorrelation().loc[2]
    assert found["pairs"] == len(earlier)
    assert found["autocorrelation"] == pytest.approx(later @ earlier / np.sqrt((later @ later) * (earlier @ earlier)))
    assert found["autocorrelation"] > found["limit"]
    with pytest.raises(bc.SpecificationError, match="under 4"):
        estimate.autocorrelation(4)


def test_a_posterior_names_the_known_outlier():
    posterior = dental(bc.CompoundSymmetry()).sample(150, **QUICK)
    assert posterior.mahalanobis()["tail_probability"].idxmin() == "M09"
    assert "M09" in [text.get_text() for text in posterior.plot_mahalanobis().texts]


def test_a_long_banded_series_needs_no_matrix():
    noise = np.random.default_rng(0).normal(size=14_000)
    data = pd.DataFrame({"id": np.repeat([1, 2], 7000), "t": np.tile(np.arange(7000), 2), "y": noise})
    estimate = bc.Model("y ~ 1", data, "id", "t", bc.Autoregressive(), occasions="own").optimize("ml")
    # At the ML estimate of a scale, the squared distances sum to the number of measurements.
    assert estimate.mahalanobis()["squared_distance"].sum() == pytest.approx(14_000, rel=1e-5)
    np.testing.assert_allclose(estimate.check_regressogram(19, seed=1).points["median"], 0, atol=0.05)


def test_plots_take_and_return_labelled_axes():
    estimate = dental(bc.Unstructured(), "distance ~ C(age) * sex").optimize("ml")
    axes = plt.subplots(1, 7)[1]
    assert list(estimate.plot_residuals(axes[:4])) == list(axes[:4])
    for ax, plot in zip(
        axes[4:], (estimate.plot_profiles, estimate.plot_correlation, estimate.plot_mahalanobis), strict=True
    ):
        assert plot(ax) is ax
    assert all(ax.get_xlabel() and ax.get_ylabel() for ax in axes)
    means = load("dental").groupby(["sex", "age"], observed=True)["distance"].mean()
    np.testing.assert_allclose(np.ravel([line.get_ydata() for line in axes[4].lines]), means)
    np.testing.assert_allclose(axes[5].images[0].get_array(), estimate.correlation())
    with pytest.raises(bc.SpecificationError, match="one value for each subject"):
        estimate.plot_profiles(by="age")


@pytest.mark.parametrize("jitter", [0.03, 0])
def test_the_mean_profile_follows_the_same_subjects_at_every_time(jitter):
    random = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(np.arange(12), 8), "dose": np.repeat(random.uniform(3, 6, 12), 8)})
    data["t"] = np.tile([0.5, 1, 2, 3.5, 5, 7, 9, 12], 12) + random.normal(0, jitter, 96)
    data["y"] = 2 * data["dose"] * np.exp(-0.1 * data["t"]) + random.normal(0, 0.3, 96)
    dose = data["dose"].mean()
    data = data[~data["t"].between(0.75, 10) | (random.random(96) > 0.3)]
    curve = {"nonlinear": {"a": "1", "k": "1"}, "start": {"a": 2, "k": 0.1}}
    estimate = bc.Model("y ~ dose * a * np.exp(-k * t)", data, "id", "t", bc.Independent(), **curve).optimize("ml")
    time, mean = estimate.plot_profiles().lines[0].get_data()
    a, k = estimate.parameters["beta"]
    np.testing.assert_allclose(mean, dose * a * np.exp(-k * time), rtol=0.02 if jitter else 1e-10)
