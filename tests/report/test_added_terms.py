"""Effects, matrices, plots and the report, for models with random effects, weights or equal baselines."""

import numpy as np
import pandas as pd
import pytest

import bayescov as bc
from bayescov.base.tables import show_number
from tests.report.test_page import Page
from tests.shared import load

DENTAL = load("dental")


def test_the_report_has_the_variance_components_and_a_caterpillar(tmp_path):
    fit = bc.Model("distance ~ age * sex + (1 + age | subject)", DENTAL, "subject", "age").optimize("reml")
    fit.report(tmp_path / "report.html", replicates=10, seed=1)
    page = Page(tmp_path / "report.html")
    assert all(show_number(value) in page.sections["random"] for value in fit.variance_components()["estimate"])
    assert {"Intercept", "age", *DENTAL["subject"]} <= set(page.pictures[1])


def test_the_regressogram_leaves_out_shared_effects():
    random = np.random.default_rng(1)
    data = pd.DataFrame({"id": np.repeat(range(120), 3), "t": np.tile(range(3), 120), "site": np.repeat(range(6), 60)})
    data["y"] = random.normal(0, 10, 6)[data["site"]] + random.normal(size=360)
    axes = bc.Model("y ~ 1 + (1 | site)", data, "id", "t").optimize("reml").plot_regressogram()
    # Within a site, measurements are independent with variance one.
    assert all(np.abs(ax.collections[0].get_offsets()[:, 1]).max() < 0.4 for ax in axes)


def test_only_a_subject_s_sigma_has_weights():
    data = DENTAL.assign(w=np.random.default_rng(1).uniform(1, 3, len(DENTAL)))
    fit = bc.Model("distance ~ age", data, "subject", "age", bc.Autoregressive(), weights="w").optimize("ml")
    np.testing.assert_allclose(np.diag(fit.covariance()), fit.parameters["sigma"].item() ** 2)
    root = np.sqrt(data.query("subject == 'M03'")["w"].to_numpy())
    np.testing.assert_allclose(fit.covariance("M03") * np.outer(root, root), fit.covariance())


@pytest.mark.filterwarnings("ignore::bayescov.BayescovWarning")
def test_sigma_is_unknown_where_a_slope_s_covariate_is():
    data = DENTAL.assign(x=np.random.default_rng(1).normal(size=len(DENTAL))).drop(index=1)
    fit = bc.Model("distance ~ age + (1 + x || subject)", data, "subject", "age", occasions="shared").optimize("ml")
    subject, age = DENTAL.loc[1, ["subject", "age"]]
    sigma = fit.covariance(subject)
    assert sigma[age].isna().all()
    assert sigma.isna().sum().sum() == 7
    with pytest.raises(bc.SpecificationError, match="no decomposition"):
        fit.decomposition(subject)


def test_equal_baselines_refuse_what_they_fix():
    fit = bc.Model("distance ~ sex * C(age)", DENTAL, "subject", "age", equal_at_baseline="sex").optimize("ml")
    for call in (fit.anova, lambda: fit.contrast("sex"), lambda: fit.wald_test("sex")):
        with pytest.raises(bc.SpecificationError, match="equal_at_baseline"):
            call()
    assert fit.wald_test("sex:C(age)")["numerator_df"].item() == 3


def test_the_t_s_curves_and_report_are_those_of_its_covariance(tmp_path):
    model = bc.Model("distance ~ age * sex", DENTAL, "subject", "age", bc.CompoundSymmetry(), family=bc.StudentT(nu=4))
    fit = model.optimize("ml")
    curve = fit.plot_regressogram()[1].lines[0].get_ydata()
    np.testing.assert_allclose(curve, 2 * np.log(np.linalg.cholesky(2 * fit.scale_matrix()).diagonal()))
    fit.report(tmp_path / "report.html", replicates=10, seed=1)
    assert any({"Subjects' weights", "M09"} <= set(picture) for picture in Page(tmp_path / "report.html").pictures)


def test_a_curve_has_a_report_and_tests_of_its_terms(tmp_path):
    parameters = {"nonlinear": {"size": "sex", "rate": "1"}, "start": {"size": 18, "rate": 0.03}}
    model = bc.Model(
        "distance ~ size * np.exp(rate * age)", DENTAL, "subject", "age", bc.CompoundSymmetry(), **parameters
    )
    fit = model.optimize("ml")
    fit.report(tmp_path / "report.html", replicates=10, seed=1)
    assert "Differences in sex, by age" in Page(tmp_path / "report.html").sections["effects"]
    assert list(fit.anova().index) == ["size:sex"]
