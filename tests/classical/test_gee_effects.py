import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import bayescov as bc
from bayescov.errors import BayescovWarning, SpecificationError
from tests.classical.gee_oracle import MEANS, simulate

FORMULA = "y ~ arm * C(visit) + offset(known)"
AT = {"known": 0.02}


@pytest.fixture(scope="module", params=[("poisson", "log"), ("binomial", "logit"), ("gamma", "inverse")], ids=str)
def fit(request):
    family, link = request.param
    return bc.gee(FORMULA, simulate(family), "id", "visit", "exchangeable", family=family, link=link)


def cell_means(fit):
    """A function from β to the means, (visit, arm)."""
    cells = [np.r_[1, arm, visit, arm * visit] for visit in np.eye(4)[:, 1:] for arm in (0, 1)]
    return lambda beta: MEANS[fit.link](np.array(cells) @ beta + AT["known"]).reshape(4, 2)


def assert_delta_method(fit, table, function):
    beta = fit.coefficients.to_numpy()
    jacobian = np.array([function(beta + step) - function(beta - step) for step in 1e-6 * np.eye(8)]).T / 2e-6
    assert_allclose(table["estimate"], function(beta), atol=1e-12)
    errors = np.sqrt(np.diag(jacobian @ fit.beta_covariance().to_numpy() @ jacobian.T))
    assert_allclose(table["standard_error"], errors, rtol=1e-6)


def test_response_means_transform_the_links_table(fit):
    linked = fit.marginal_means("arm", "visit", at=AT)
    assert f"On the {fit.link} scale" in repr(linked)
    table = fit.marginal_means("arm", "visit", at=AT, scale="response")
    assert_delta_method(fit, table, lambda beta: cell_means(fit)(beta).ravel())
    assert_allclose(table[["lower", "upper"]], np.sort(MEANS[fit.link](linked[["lower", "upper"]].to_numpy())))


def test_a_threshold_is_on_the_scale_shown(fit):
    lower = fit.marginal_means("arm", scale="response")["lower"][0]
    assert fit.marginal_means("arm", scale="response", threshold=lower)["probability"][0] == pytest.approx(0.975)
    with pytest.raises(SpecificationError, match="inside the range"):
        fit.marginal_means("arm", scale="response", threshold=-1)


def test_response_differences_follow_the_delta_method(fit):
    means = cell_means(fit)
    table = fit.differences("arm", "visit", at=AT, scale="response")
    assert_delta_method(fit, table, lambda beta: np.diff(means(beta))[:, 0])
    assert_allclose(table["upper"], table["estimate"] + stats.norm.ppf(0.975) * table["standard_error"])
    adjusted = fit.differences("arm", "visit", at=AT, scale="response", adjust="bonferroni", family="table")
    assert_allclose(adjusted["p_value"], np.minimum(4 * table["p_value"], 1))
    changes = fit.marginal_means("arm", "visit", at=AT, scale="response", change_from=1)
    assert_delta_method(fit, changes, lambda beta: (means(beta)[1:] - means(beta)[0]).ravel())
    both = fit.differences("arm", "visit", at=AT, scale="response", change_from=1)
    assert_delta_method(fit, both, lambda beta: np.diff(means(beta)[1:] - means(beta)[0])[:, 0])


def test_a_response_contrast_weights_the_means(fit):
    table = fit.contrast({"b": 1, "a": -1}, over="arm", scale="response")
    assert_allclose(table["estimate"], np.diff(fit.marginal_means("arm", scale="response")["estimate"]))
    with pytest.raises(SpecificationError, match="no response scale"):
        fit.contrast("arm", scale="response")


def test_ratios_are_of_means_or_of_odds(fit):
    if fit.link == "inverse":
        with pytest.raises(SpecificationError, match="needs the log or the logit link"):
            fit.differences("arm", scale="ratio")
        return
    means = cell_means(fit)(fit.coefficients.to_numpy())
    compared = means if fit.link == "log" else means / (1 - means)
    table = fit.differences("arm", "visit", scale="ratio")
    assert_allclose(table["estimate"], compared[:, 1] / compared[:, 0])
    assert_allclose(table["p_value"], fit.differences("arm", "visit")["p_value"])
    assert set(table["contrast"]) == {"b / a"}
    assert fit.contrast("arm", scale="ratio")["estimate"][0] == pytest.approx(table["estimate"][0])


def test_an_empty_cell_has_no_mean_on_either_scale():
    data = simulate("poisson").query("arm == 'a' or visit < 4")
    with pytest.warns(BayescovWarning, match="Mean terms dropped"):
        fit = bc.gee(FORMULA, data, "id", "visit", family="poisson")
    assert list(fit.differences("arm", "visit", scale="response")["estimable"]) == [True, True, True, False]
    assert list(fit.marginal_means("arm", "visit", scale="response")["estimate"].isna()) == [False] * 7 + [True]


def test_the_inverse_link_has_no_mean_beyond_its_pole():
    fit = bc.gee("y ~ x", simulate("gamma"), "id", "visit", family="gamma")
    table = fit.marginal_means("x", at={"x": [0.5, 1000]}, scale="response")
    assert list(table["estimable"]) == [True, False]
    assert table.loc[1, ["estimate", "lower", "upper"]].isna().all()


def test_a_plot_names_its_scale(fit):
    assert f"{fit.link} scale" in fit.plot_marginal_means("arm", "visit", axes=Figure().subplots()).get_ylabel()
    assert fit.plot_marginal_means("arm", "visit", scale="response", axes=Figure().subplots()).get_ylabel() == "y"


def test_the_report_holds_the_fits_numbers(tmp_path):
    structure = bc.Autoregressive(by="arm")
    fit = bc.gee("y ~ arm", simulate("poisson"), "id", "visit", structure, family="poisson")
    fit.report(tmp_path / "page.html", title="<trial>")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    ratio = np.exp(fit.coefficients.iloc[1])
    correlation = fit.correlation(group="b").iloc[0, 1]
    for text in ("&lt;trial&gt;", f"{fit.qic:.2f}", f">{ratio:#.4g}<", "arm = b", f">{correlation:.2f}<", "<img"):
        assert text in page
