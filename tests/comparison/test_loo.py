from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayescov as bc
from bayescov.analysis.crossvalidation import pointwise
from bayescov.base import compat
from bayescov.fitting.sample.nuts import Chains
from tests.checks.cases import CASES, QUICK, dense_subjects, dental, incomplete
from tests.shared import load

pytestmark = pytest.mark.filterwarnings("ignore::bayescov.errors.ConvergenceWarning")
# With these, leave-one-out has a closed form: β is flat, and log σ² is flat, which is Jeffreys's prior.
CONJUGATE = {"covariance": bc.ModifiedCholesky("1", "0"), "formula": "distance ~ age", "priors": "flat"}


def student_predictive(data, left_out):
    """log p(the rows left out | the rest) in the conjugate regression."""
    design, y = np.column_stack([np.ones(len(data)), data["age"]]), data["distance"].to_numpy()
    rest, new = design[~left_out], design[left_out]
    beta, (squares,), *_ = np.linalg.lstsq(rest, y[~left_out])
    shape = squares / (len(rest) - 2) * (np.eye(len(new)) + new @ np.linalg.solve(rest.T @ rest, new.T))
    return stats.multivariate_t(new @ beta, shape, df=len(rest) - 2).logpdf(y[left_out])


def exact_posterior(data):
    """Independent draws from the conjugate posterior, which do not vary with the sampler's version."""
    design, random = np.column_stack([np.ones(len(data)), data["age"]]), np.random.default_rng(1)
    beta, (squares,), *_ = np.linalg.lstsq(design, data["distance"].to_numpy())
    variance = squares / random.chisquare(len(data) - 2, (2, 1000, 1))
    noise = random.multivariate_normal([0, 0], np.linalg.inv(design.T @ design), (2, 1000))
    values = np.concatenate([beta + np.sqrt(variance) * noise, np.log(variance)], axis=-1)
    statistics = dict.fromkeys(("diverging", "reached_max_treedepth"), np.zeros((2, 1000), dtype=bool))
    return bc.Posterior(dental(**CONJUGATE, data=data), Chains(values, statistics, {"seed": 1, "chains": 2}))


@pytest.fixture(scope="module")
def posterior():
    return exact_posterior(load("dental"))


@pytest.mark.filterwarnings("ignore:On the boundary")
@pytest.mark.parametrize(("kind", "covariance"), CASES)
def test_pointwise_densities_match_dense_normals(kind, covariance):
    estimate = dental(covariance, data=incomplete(kind)).optimize()
    found = {
        unit: pd.Series(
            pointwise.log_likelihood(estimate.problem, estimate.values, unit)[0],
            pointwise.unit_labels(estimate.problem.design.panel, unit),
        )
        for unit in pointwise.UNITS
    }
    for subject, _, residual, sigma in dense_subjects(estimate):
        joint = stats.multivariate_normal(cov=sigma).logpdf(residual)
        assert found["subject"][subject] == pytest.approx(joint)
        for t, conditional in enumerate(found["observation"][subject]):
            rest = np.arange(len(residual)) != t
            others = stats.multivariate_normal(cov=sigma[rest][:, rest]).logpdf(residual[rest]) if rest.any() else 0
            assert conditional == pytest.approx(joint - others)


@pytest.mark.parametrize(("kind", "covariance"), [CASES[2], CASES[4], CASES[-1]])
@pytest.mark.parametrize("unit", pointwise.UNITS)
def test_chunks_change_nothing(kind, covariance, unit, monkeypatch):
    problem = dental(covariance, data=incomplete(kind)).problem
    values = problem.space.coordinates.values(np.random.default_rng(0).normal(0, 0.05, (5, problem.space.size)))
    singly = np.concatenate([pointwise.log_likelihood(problem, row[None], unit) for row in values])
    monkeypatch.setattr("bayescov.base.chunks.CHUNK_VALUES", 40)
    blocks = list(pointwise.log_likelihood_blocks(problem, values, unit))
    assert len(blocks) > 1
    np.testing.assert_allclose(np.hstack(blocks), singly)


@pytest.mark.filterwarnings("ignore:Pareto k exceeds 0.70 for 1 of 27")
def test_loo_matches_the_closed_form(posterior):
    data, loo = load("dental"), posterior.loo()
    exact = [student_predictive(data, (data["subject"] == subject).to_numpy()) for subject in loo.elpd_i.index]
    np.testing.assert_allclose(loo.elpd_i, exact, atol=0.15)
    assert loo.elpd == loo.elpd_loo == pytest.approx(sum(exact), abs=0.4)
    assert loo.se == pytest.approx(np.sqrt(27) * np.std(exact, ddof=1), rel=0.02)
    by_row = [student_predictive(data, np.arange(108) == row) for row in range(108)]
    assert posterior.loo("observation").elpd == pytest.approx(sum(by_row), abs=0.25)


@pytest.mark.filterwarnings("ignore:Pareto k")
def test_loo_matches_brute_force_refits_with_dependence_and_gaps():
    data = incomplete("gaps").query("sex == 'Female'")
    posterior = dental(bc.ModifiedCholesky("1", "1"), "distance ~ age", data).sample(500, **QUICK)
    subjects = ["F01", "F02", "F05"]
    smoothed, exact = posterior.loo(), posterior.loo(refit=subjects)
    assert list(exact.pointwise.query("refitted").index) == subjects
    np.testing.assert_allclose(smoothed.elpd_i[subjects], exact.elpd_i[subjects], atol=0.1)


def test_an_outlier_is_flagged_and_refitted():
    data = load("dental", "sex == 'Female'")
    outlier = (data["subject"] == "F03").to_numpy()
    data = data.assign(distance=data["distance"] + 5.5 * outlier)
    posterior = exact_posterior(data)
    with pytest.warns(bc.BayescovWarning, match="F03"):
        assert "F03" in [text.get_text() for text in posterior.loo().plot().texts]
    loo = posterior.loo(refit=True)
    assert loo.unreliable == []
    # A mean of 2,000 densities this far out has a Monte Carlo error of a few tenths.
    assert loo.elpd_i["F03"] == pytest.approx(student_predictive(data, outlier), abs=0.7)
    with ThreadPoolExecutor(2) as executor:
        assert posterior.loo(refit=True, executor=executor).elpd_i["F03"] == loo.elpd_i["F03"]


@pytest.mark.filterwarnings("ignore:Pareto k exceeds 0.70 for 1 of 27")
def test_arviz_reads_idata(posterior):
    az = compat.arviz()
    for unit in ("observation", "subject"):
        theirs, ours = az.loo(posterior.compute_log_likelihood(unit), pointwise=True), posterior.loo(unit)
        assert (theirs.elpd if compat.uses_datatree() else theirs.elpd_loo) == pytest.approx(ours.elpd, abs=0.02)
    other = dental(bc.Independent(), "distance ~ 1").sample(200, **QUICK)
    assert az.compare({"flat": other.compute_log_likelihood(), "slope": posterior.idata}).index[0] == "slope"
    assert "beta[age]" in az.summary(posterior.idata).index
    np.testing.assert_array_equal(np.sort(posterior.idata["observed_data"]["y"]), np.sort(load("dental")["distance"]))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"unit": "row"}, "'subject'"), ({"unit": "observation", "refit": True}, "whole"), ({"refit": "X"}, "No subject")],
)
def test_refusals(posterior, options, message):
    with pytest.raises(bc.SpecificationError, match=message):
        posterior.loo(**options)
