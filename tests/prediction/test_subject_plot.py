"""The plot of single subjects, for every kind of model."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayescov as bc
from bayescov.analysis.prediction.single_subjects import subject_pictures
from bayescov.base.requirements import Trait
from tests.test_requirements import fit

pytestmark = pytest.mark.filterwarnings("ignore::bayescov.BayescovWarning")
DENTAL = bc.datasets.load("dental")


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


@pytest.mark.parametrize("trait", list(Trait))
def test_every_kind_of_model_has_data_a_curve_and_a_band(trait):
    subjects = fit(trait).design.panel.subjects[:2]
    axes = fit(trait).plot_subjects(subjects)
    assert len(axes) == 2 * fit(trait).design.panel.width
    for ax in axes:
        labels = " ".join(ax.get_legend_handles_labels()[1])
        assert "data" in labels and "one visit ahead" in labels and np.isfinite(ax.lines[0].get_ydata()).all()


def test_the_band_is_the_forecast_from_earlier_visits():
    data = DENTAL[(DENTAL["subject"] != "M01") | (DENTAL["age"] < 14)]
    estimate = bc.Model("distance ~ age + (1 | subject)", data, "subject", "age").optimize("reml")
    _, points, curves, forecasts = subject_pictures(estimate, "M01", None, 0.9)
    rows = DENTAL[DENTAL["subject"] == "M01"]
    assert list(points["observed"]) == list(rows["distance"][:3]) and list(forecasts["is_ahead"]) == [0, 0, 0, 1]
    sigma, residual = estimate.covariance().to_numpy(), estimate.residuals()["residual"][rows.index[:3]].to_numpy()
    weights = np.linalg.solve(sigma[:2, :2], sigma[:2, 2])
    centre = rows["distance"].iloc[2] - residual[2] + weights @ residual[:2]
    width = 1.644854 * np.sqrt(sigma[2, 2] - weights @ sigma[:2, 2])
    assert_allclose(forecasts.loc[2, ["lower", "upper"]].astype(float), [centre - width, centre + width], rtol=1e-6)
    assert forecasts.loc[3, "upper"] == pytest.approx(
        estimate.predict(rows[3:], given="data", level=0.9)["upper"].iloc[0]
    )
    assert_allclose(curves["estimate"].iloc[[0, -1]], estimate.predict(rows, kind="subject")["estimate"].iloc[[0, -1]])


@pytest.mark.filterwarnings("error")
def test_an_absent_visit_with_unknown_covariates_is_left_out_quietly():
    data = DENTAL.assign(x=np.random.default_rng(0).normal(size=len(DENTAL))).iloc[:-1]
    estimate = bc.Model("distance ~ age + x", data, "subject", "age").optimize("reml")
    assert not subject_pictures(estimate, data["subject"].iloc[-1], None, 0.9).forecasts["is_ahead"].any()


def test_later_times_and_bad_arguments():
    estimate = bc.Model("distance ~ age", DENTAL, "subject", "age", bc.Exponential()).optimize("reml")
    (ax,) = estimate.plot_subjects("F01", new_data=pd.DataFrame({"subject": "F01", "age": [15, 16, 18]}))
    assert ax.lines[0].get_xdata()[-1] == 18 and ax.get_title() == "subject F01"
    assert len(estimate.plot_subjects()) == 12
    for subjects, message in (("X", "X"), ([], "empty")):
        with pytest.raises(bc.BayescovError, match=message):
            estimate.plot_subjects(subjects)


@pytest.mark.filterwarnings("error::bayescov.BayescovWarning")
def test_a_missed_visit_whose_covariate_is_unknown_is_passed_over():
    data = DENTAL.assign(x=np.random.default_rng(0).normal(size=len(DENTAL))).drop(index=1)
    (ax,) = bc.Model("distance ~ x", data, "subject", "age").optimize("reml").plot_subjects("M01")
    assert ax.get_title() == "subject M01"
