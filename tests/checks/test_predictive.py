from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayescov as bc
from tests.checks.cases import dental
from tests.shared import load

pytestmark = pytest.mark.filterwarnings("ignore::bayescov.errors.ConvergenceWarning")


@pytest.mark.parametrize(
    ("covariance", "fits"),
    [
        (bc.ModifiedCholesky("poly(time, 3)", "1"), False),
        (bc.CompoundSymmetry(), False),
        (bc.ModifiedCholesky("poly(time, 3)", "poly(steps, 3)"), True),
    ],
)
def test_the_cattle_expose_poor_structures(covariance, fits):
    model = bc.Model("weight ~ C(day)", load("cattle", "group == 'A'"), "id", "day", covariance)
    posterior = model.sample(300, chains=1, seed=1, engine="numpy", progress=False)
    overall = posterior.check_regressogram(replicates=400, seed=1).overall
    assert (overall > 0.2).all() if fits else (overall < 0.005).all()


def test_plug_in_replicates_follow_the_wishart_law():
    estimate = dental(bc.Autoregressive(), "distance ~ C(age)").optimize("reml")
    check = estimate.check_regressogram(1000, seed=2)
    variance = (check.points["panel"] == "variance").to_numpy()
    sample = bc.regressogram("distance ~ C(age)", load("dental"), "subject", "age")
    np.testing.assert_allclose(check.points["observed"], np.r_[sample.phi["phi"], np.log(sample.innovation_variances)])
    # (m − 1) s²ₜ / σ²ₜ is χ² on m − t degrees of freedom.
    scale, law = np.diag(estimate.decomposition().D) / 26, stats.chi2(26 - np.arange(4))
    assert stats.kstest(law.cdf(np.exp(check.replicates[:, variance]) / scale).ravel(), "uniform").pvalue > 0.01
    below = law.cdf(sample.innovation_variances / scale)
    np.testing.assert_allclose(check.points["tail_probability"][variance], 2 * np.minimum(below, 1 - below), atol=0.07)


def test_groups_and_executors():
    estimate = dental(bc.CompoundSymmetry(by="sex"), "distance ~ age * sex").optimize("ml")
    check = estimate.check_regressogram(50, seed=3)
    assert check.points["group"].value_counts().to_dict() == {"Female": 10, "Male": 10}
    with ThreadPoolExecutor(2) as executor:
        pd.testing.assert_frame_equal(check.points, estimate.check_regressogram(50, seed=3, executor=executor).points)
    assert all(ax.get_xlabel() and "tail probability" in ax.get_title() for ax in check.plot())


@pytest.mark.parametrize(("bins", "points"), [(None, 10), (2, 4)])
def test_dropout(bins, points):
    estimate = bc.Model("bdi ~ C(month)", load("btheb"), "subject", "month", bc.Independent()).optimize("ml")
    check = estimate.check_regressogram(19, seed=1, bins=bins)
    assert len(check.points) == points
    assert check.overall["dependence"] == 1 / 20


def test_the_prior_check_exposes_a_wrong_prior():
    covariance = bc.ModifiedCholesky("1", "1")
    assert dental(covariance).check_prior(200, seed=1).overall.min() > 0.2
    wrong = dental(covariance, priors={"lambda": bc.Prior("Normal", mu=6, sigma=0.1)})
    assert wrong.check_prior(200, seed=1).overall["variance"] < 0.01


def test_refusals():
    with pytest.raises(bc.SpecificationError, match="flat prior"):
        dental(bc.Independent(), priors="flat").check_prior()
    with pytest.raises(bc.SpecificationError, match="replicates"):
        dental(bc.Independent()).check_prior(2)
