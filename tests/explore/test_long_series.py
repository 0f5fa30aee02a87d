"""Whatever the design, data from a model agree with its picture. The oracles here are loops and least squares."""

from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayescov as bc
from bayescov.analysis.regressograms.choice import error_source
from bayescov.analysis.regressograms.expected import Expectation
from bayescov.analysis.regressograms.overlay import picture
from bayescov.analysis.regressograms.sample_points import SampleRegressogram
from bayescov.analysis.regressograms.subjects import Subjects
from bayescov.base import delayed_progress
from bayescov.cli import main

RHO = 0.6
TRUTH = {"rho": RHO, "sigma": 1.0}


def series(subjects, visits, seed=0, *, missed=0.0, irregular=False, level=0.0, weights=(1.0,), nu=None):
    """Errors with the correlation 0.6^lag and the variance 1/w, plus a ``level`` SD. The seed leaves the design be."""
    design, random = np.random.default_rng(1000), np.random.default_rng(seed)
    shape = subjects, visits
    time = np.cumsum(design.uniform(0.1, 1.9, shape) if irregular else np.ones(shape), axis=1)
    w = design.choice(weights, shape)
    y = random.normal(size=shape)
    for k in range(1, visits):
        kept = RHO ** (time[:, k] - time[:, k - 1])
        y[:, k] = kept * y[:, k - 1] + np.sqrt(1 - kept**2) * y[:, k]
    y = y / np.sqrt(w) + level * random.normal(size=(subjects, 1))
    if nu is not None:
        y *= np.sqrt(nu / random.chisquare(nu, (subjects, 1)))
    seen = design.random(shape) >= missed
    return pd.DataFrame({"id": np.nonzero(seen)[0], "time": time[seen], "y": y[seen], "w": w[seen]})


def fit(data, formula="y ~ 1", covariance=None, **options):
    return bc.Model(formula, data, "id", "time", covariance or bc.Autoregressive(), **options).optimize("ml")


def sample_of(estimate, y):
    return SampleRegressogram(Subjects(error_source(estimate.problem)), y.to_numpy())


def in_bins(time, edges):
    """(bins, n, n): whether one visit lies so far before another."""
    lag = np.subtract.outer(time, time)
    return np.array([(lag > low) & (lag <= high) for low, high in pairwise(edges)], dtype=float)


@pytest.mark.parametrize(("subjects", "days", "missed"), [(20, 100, 0), (25, 30, 0.1), (1, 2000, 0), (4, 500, 0.1)])
def test_a_diary_shows_lag_one_alone(subjects, days, missed):
    data = series(subjects, days, missed=missed)
    sample = bc.regressogram("y ~ 1", data, "id", "time")
    assert list(sample.phi["lag"][:3]) == [1, 2, 3]
    assert sample.phi["phi"][0] == pytest.approx(RHO, abs=0.06)
    np.testing.assert_allclose(sample.phi["phi"][2:], 0, atol=0.1)
    estimate = fit(data)
    curve = estimate.plot_regressogram()[0].lines[0].get_ydata()
    if not missed:  # a long series' curve is simulated
        assert curve[0] == pytest.approx(estimate.parameters["rho"].item(), abs=1e-9 if days == 100 else 0.005)
    assert sample.intervals()["lower"][0] < curve[0] < sample.intervals()["upper"][0]


@pytest.mark.parametrize("irregular", [False, True])
def test_own_edges_give_least_squares_on_the_sums_and_its_expectation(irregular):
    edges = [0.5, 1, 2.5, 7]
    data = series(30, 12, missed=0.2, irregular=irregular, level=1, weights=(0.5, 3))
    estimate = fit(data, "y ~ 1 + (1 | id)", bc.Exponential(), weights="w")
    data["r"] = np.sqrt(data["w"]) * (data["y"] - np.average(data["y"], weights=data["w"]))
    sums, products = [], 0
    for subject, rows in data.groupby("id"):
        adding = in_bins(rows["time"].to_numpy(), edges)
        sums.append((adding @ rows["r"].to_numpy()).T)
        root = np.sqrt(rows["w"].to_numpy())
        sigma = estimate.covariance(subject).loc[rows["time"], rows["time"]].to_numpy() * np.outer(root, root)
        both = np.concatenate([np.eye(len(rows))[None], adding])
        products += np.einsum("ati,ij,btj->ab", both, sigma, both)
    sample = bc.regressogram("y ~ 1", data, "id", "time", bins=edges, weights="w")
    np.testing.assert_allclose(sample.phi["phi"], np.linalg.lstsq(np.vstack(sums), data["r"])[0])
    assert "Lags above 7 are left out" in repr(sample)
    curve = estimate.plot_regressogram(bins=edges)[0].lines[0].get_ydata()
    np.testing.assert_allclose(curve, np.linalg.solve(products[1:, 1:], products[1:, 0]))


@pytest.mark.parametrize(("visits", "missed", "method"), [(4, 0, "moments"), (4, 0.15, "ml"), (30, 0.15, "binned")])
def test_simulation_and_algebra_expect_the_same(visits, missed, method):
    data = series(120, visits, missed=missed, level=1, weights=(0.2, 5))
    estimate = fit(data, "y ~ 1 + (1 | id)", weights="w")
    sample = sample_of(estimate, data["y"])
    assert sample.method == method
    theta = estimate.values[:, estimate.space.theta]
    exact = Expectation(sample.statistic, sample.subjects, estimate.values[0])
    sample.subjects.source.has_matrices = False
    simulated = Expectation(sample.statistic, sample.subjects, estimate.values[0])
    assert exact.is_exact and not simulated.is_exact
    np.testing.assert_allclose(simulated(theta), exact(theta), atol=0.025)


def test_intervals_of_complete_visits_are_those_of_each_regression():
    data = series(12, 8)
    wide = data.pivot(index="id", columns="time", values="y").to_numpy()
    regressors = np.column_stack([wide[:, :7], np.ones(12)])
    phi, (squares,) = np.linalg.lstsq(regressors, wide[:, 7])[:2]
    error = np.sqrt(np.diag(np.linalg.inv(regressors.T @ regressors)) * squares / 4)
    table = bc.regressogram("y ~ C(time)", data, "id", "time").intervals(0.9).query("time == 8")
    np.testing.assert_allclose(table["upper"][:7], (phi + stats.t.ppf(0.95, 4) * error)[:7])
    np.testing.assert_allclose(
        table[["estimate", "lower", "upper"]].iloc[7], np.log(squares / np.r_[11, stats.chi2.ppf([0.95, 0.05], 4)])
    )


@pytest.mark.parametrize(
    ("design", "options"),
    [
        ({"subjects": 16, "visits": 10}, {}),
        ({"subjects": 40, "visits": 5, "missed": 0.1}, {}),
        ({"subjects": 15, "visits": 50, "missed": 0.2, "weights": (0.1, 10)}, {"weights": "w"}),
        ({"subjects": 60, "visits": 5, "nu": 5}, {"family": bc.StudentT(5)}),
    ],
    ids=["few subjects", "gaps", "a weighted diary", "heavy tails"],
)
def test_intervals_cover_what_the_true_model_expects(design, options):
    truth = fit(series(**design), priors=TRUTH, **options)
    samples = (sample_of(truth, series(**design, seed=seed)["y"]) for seed in range(20 if "missed" in design else 80))
    pictures = [picture(truth, [sample], "lag", 0.95) for sample in samples]
    points = pd.concat(each.points for each in pictures)
    covered = points["expected"].between(points["lower"], points["upper"]).groupby(points["panel"]).mean()
    assert covered.between(0.9, 0.995).all(), covered
    pooled = pd.concat(
        each.pooled.merge(each.curves, on=["panel", "position"], suffixes=("", "_")) for each in pictures
    )
    assert 0.9 < pooled["estimate_"].between(pooled["lower"], pooled["upper"]).mean() < 0.995


def test_a_short_diary_with_few_complete_subjects_is_binned_and_keeps_its_covariance():
    data = series(30, 10, missed=0.15)
    sample = bc.regressogram("y ~ 1", data, "id", "time")
    assert sample.method == "binned" and sample.covariance().shape == (10, 10)
    assert len(fit(data).check_regressogram(50, seed=1).replicates) == 50


def test_pooled_values_are_means_at_each_lag():
    sample = bc.regressogram("y ~ C(time)", series(30, 5), "id", "time")
    pooled = sample.pooled()
    assert list(pooled["points"]) == [4, 3, 2, 1]
    np.testing.assert_allclose(pooled["estimate"], sample.phi.groupby("lag")["phi"].mean())


@pytest.mark.parametrize(("subjects", "visits", "irregular"), [(400, 6, False), (25, 60, False), (500, 10, True)])
def test_the_check_finds_a_missing_random_intercept(subjects, visits, irregular):
    data = series(subjects, visits, irregular=irregular, level=1)
    without, with_it = (
        fit(data, formula, bc.Exponential()).check_regressogram(199, seed=1).overall["dependence"]
        for formula in ("y ~ 1", "y ~ 1 + (1 | id)")
    )
    assert without <= 0.01 and with_it > 0.05


def test_groups_keep_the_scale_of_the_whole_response():
    data = series(200, 4).assign(arm=lambda data: data["id"] % 2)
    data["y"] *= 1 + 2 * data["arm"]
    points = fit(data, "scale(y) ~ C(time)", bc.Autoregressive(by="arm")).check_regressogram(40, seed=1).points
    first = points.query("panel == 'variance' and time == 1")
    scaled = (data["y"] / data["y"].std())[data["time"] == 1]
    np.testing.assert_allclose(first["observed"], np.log(scaled.groupby(data["arm"]).var()), atol=1e-8)
    np.testing.assert_allclose(first["median"], first["observed"], atol=0.3)


@pytest.mark.parametrize(
    ("bins", "message"),
    [
        ([3], "two or more"),
        ([2, 1], "must rise"),
        ([-1, 2], "must rise"),
        ([50, 60], "reach 5"),
        (2.5, "list of edges"),
    ],
)
def test_bad_bins(bins, message):
    with pytest.raises(bc.SpecificationError, match=message):
        bc.regressogram("y ~ 1", series(10, 6), "id", "time", bins=bins)


def test_the_command_takes_edges(tmp_path, capsys):
    series(10, 30).to_csv(tmp_path / "diary.csv")
    model = ["--formula", "y ~ 1", "--subject", "id", "--time", "time", "--covariance", "Independent"]
    assert main(["explore", str(tmp_path / "diary.csv"), *model, "--bins", "0.5,1.5,7"]) == 0
    assert "Lags above 7 are left out" in capsys.readouterr().out


def test_a_check_or_a_report_that_lasts_shows_one_line_of_progress(monkeypatch, capsys, tmp_path):
    estimate = fit(series(20, 4))
    monkeypatch.setattr(delayed_progress, "DELAY_SECONDS", 0)
    estimate.check_regressogram(30, progress=False)
    estimate.check_regressogram(20)
    estimate.report(tmp_path / "report.html", replicates=10)
    assert capsys.readouterr().err == "Simulating 20 regressograms\nWriting the report\n"


def test_with_many_groups_no_key_covers_a_panel():
    data = series(130, 3).assign(site=lambda data: data["id"] % 13)
    estimate = fit(data, covariance=bc.Autoregressive(by="site"))
    pair = plt.subplots(1, 2, layout="constrained", figsize=(10, 4))[1]
    check = estimate.check_regressogram(10, seed=1)
    for axes in (estimate.plot_regressogram(), [estimate.plot_profiles(by="site")], check.plot(pair)):
        axes[0].figure.draw_without_rendering()
        (key,) = (ax.get_legend().get_window_extent() for ax in axes if ax.get_legend())
        assert not any(key.overlaps(ax.bbox) for ax in axes)
