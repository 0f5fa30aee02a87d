"""Effects of a family that has a link, or categories, against their formulas written out.

The families here borrow the t's likelihood, and let ν move a threshold. The engine asks nothing more of them.
"""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import special

import bayescov as bc
from bayescov.families.links import LOGIT
from tests.mixed import sites


@dataclass(frozen=True)
class Odds(bc.StudentT):
    link = LOGIT


@dataclass(frozen=True)
class Grades(Odds):
    @property
    def categories(self):
        return ("mild", "moderate", "severe")

    def probabilities(self, values, eta):
        return chances(eta, values["nu"])


def chances(eta, nu):
    first, second = special.expit(-eta), special.expit(np.log(nu) - eta)
    return np.stack([first, second - first, 1 - second], axis=-1)


def by_arm(values):
    """η of the two arms at t = 1, for rows of β, σ and ν."""
    return values[:, :3] @ np.array([[1, 0, 1], [1, 1, 1]]).T


def grades_by_arm(values):
    return chances(by_arm(values), values[:, -1:])


def make(family, formula="y ~ arm + t"):
    data = sites.study(2).assign(y=lambda data: data["y"] * np.where(data["id"] % 4 == 0, 1.0, 0.3))
    return bc.Model(formula, data, "id", "t", bc.Independent(), family=family)


RESPONSE = {"scale": "response", "at": {"t": 1}}


@pytest.fixture(scope="module")
def fit():
    return make(Grades()).optimize("ml", information="observed")


def delta_errors(fit, function):
    """From a numerical Hessian of the log likelihood in β, σ and ν."""
    moves = 1e-5 * np.eye(5)
    gradient = lambda at: fit.problem.likelihood.joint(at)[1]  # noqa: E731
    hessian = np.array([gradient(fit.values[0] + move) - gradient(fit.values[0] - move) for move in moves]) / 2e-5
    slopes = (function(fit.values + moves) - function(fit.values - moves)).reshape(5, -1) / 2e-5
    return np.sqrt(np.diag(slopes.T @ np.linalg.solve(-hessian, slopes)))


def test_an_estimates_probabilities_by_category(fit):
    table = fit.marginal_means("arm", **RESPONSE)
    assert table["category"].tolist() == ["mild", "moderate", "severe"] * 2
    np.testing.assert_allclose(table["estimate"], grades_by_arm(fit.values).ravel())
    np.testing.assert_allclose(table["standard_error"], delta_errors(fit, grades_by_arm), rtol=1e-4)
    assert table["lower"].min() > 0
    assert table["upper"].max() < 1


def test_an_estimates_differences_by_category(fit):
    def differences(values):
        return np.diff(grades_by_arm(values), axis=1)

    table = fit.differences("arm", **RESPONSE)
    np.testing.assert_allclose(table["estimate"], differences(fit.values).ravel())
    np.testing.assert_allclose(table["standard_error"], delta_errors(fit, differences), rtol=1e-4)
    weighted = fit.contrast([-1, 1], over="arm", scale="response")
    np.testing.assert_allclose(weighted["upper"], fit.differences("arm", scale="response")["upper"])
    assert len(fit.plot_differences("arm", scale="response")) == 3


@pytest.mark.filterwarnings("ignore::bayescov.BayescovWarning")
@pytest.mark.parametrize("family", [Odds(), Grades()])
def test_draws_are_transformed_one_by_one(family):
    posterior = make(family).laplace(200, seed=1)
    eta = by_arm(posterior.values)
    means = grades_by_arm(posterior.values) if family.categories else special.expit(eta)
    found = posterior.marginal_means("arm", draws=True, **RESPONSE)
    assert found.dims == ("chain", "draw", "arm", "category")[: means.ndim + 1]
    np.testing.assert_allclose(found[0], means)
    np.testing.assert_allclose(posterior.differences("arm", draws=True, **RESPONSE)[0], np.diff(means, axis=1))
    table = posterior.differences("arm", scale="ratio", threshold=1).iloc[0]
    assert table["estimate"] == pytest.approx(np.exp(np.diff(eta)).mean())
    assert table["probability"] == pytest.approx(np.mean(np.diff(eta) > 0))


def test_means_say_whose_they_are_where_it_matters(fit):
    mixed = make(Odds(), "y ~ arm + t + (1 | id)").optimize("ml")
    assert "the population's" in repr(mixed.differences("arm", scale="ratio"))
    assert "the population's" not in repr(fit.differences("arm"))
