"""The jackknife's short cuts, against whole refits and whole imputations."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayescov as bc
from bayescov.analysis.trials.downdate import Downdate
from bayescov.likelihood.profile import Profile
from tests.trials import by_hand

OPTIONS = {"reference": "control", "covariates": ["base"], "strategy": "JR"}
# Enough subjects for the commonest pattern to be collapsed.
LARGE = by_hand.three_arms(150).assign(weight=lambda data: 1.0 + data["id"] % 2)


@pytest.mark.parametrize(
    ("covariance", "formula", "options"),
    [
        (bc.Unstructured(), "y ~ base + week", {}),
        (bc.Autoregressive(), "y ~ week + offset(base) + (1 | id)", {"weights": "weight"}),
        (bc.CompoundSymmetry(by="arm"), "y ~ base + arm * week", {"priors": {"beta[base]": 0.5}}),
    ],
    ids=["plain", "weights, offset and random effects", "by and fixed"],
)
def test_a_downdate_is_the_likelihood_of_the_others(covariance, formula, options):
    problem = by_hand.model(LARGE, covariance, formula, **options).problem
    count = len(problem.design.panel.subjects)
    assert len(problem.likelihood.centred.pattern) < count
    theta = problem.bound.declared.start
    downdate = Downdate(problem)
    for subject in range(0, count, 7):
        others = problem.variant(subjects=np.arange(count) != subject)
        expected = Profile(others.likelihood, theta, restricted=True)
        found = Profile(downdate.without(subject).likelihood, theta, restricted=True)
        assert found.value == pytest.approx(expected.value, abs=1e-8)
        assert_allclose(found.beta, expected.beta, atol=1e-9)


def test_the_jackknife_of_a_hierarchical_map_is_that_of_whole_refits():
    data = by_hand.three_arms(12).query("id != 4")
    # Every prior is given, since the defaults follow the data.
    priors = {
        "beta": bc.Prior("Normal", mu=0, sigma=20),
        "arm:C(week)": bc.Prior("Normal", mu=0, sigma=bc.Prior("HalfNormal", sigma=1)),
        "sigma": bc.Prior("HalfNormal", sigma=5),
        "rho": bc.Prior("Uniform", lower=-1, upper=1),
    }

    def fitted(rows):
        with bc.errors.held_warnings():
            return by_hand.model(rows, bc.Autoregressive(), priors=priors).optimize("map")

    parts = [data[data["id"] != subject] for subject in data["id"].unique()]
    replicates = [by_hand.estimates(fitted(rows), rows, "JR") for rows in parts]
    table = fitted(data).imputed_differences("arm", **OPTIONS)
    assert_allclose(table["standard_error"], np.sqrt((len(parts) - 1) * np.var(replicates, axis=0)), rtol=1e-3)


def test_an_executor_changes_no_result():
    model = by_hand.model(by_hand.three_arms(), bc.Unstructured())
    alone = model.optimize("reml").imputed_differences("arm", **OPTIONS)
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        shared = model.optimize("reml").imputed_differences("arm", executor=executor, **OPTIONS)
        with pytest.raises(bc.SpecificationError, match="multiple imputation has none"):
            model.optimize("reml").imputed_differences("arm", count=5, executor=executor, **OPTIONS)
    pd.testing.assert_frame_equal(shared, alone, check_exact=True)


@pytest.mark.parametrize("progress", [True, False])
def test_a_long_jackknife_shows_progress(progress, monkeypatch, capsys):
    monkeypatch.setattr("bayescov.analysis.trials.jackknife.QUIET_SECONDS", 0)
    fit = by_hand.model(by_hand.three_arms(18), bc.Autoregressive()).optimize("reml")
    fit.imputed_differences("arm", progress=progress, **OPTIONS)
    assert ("Jackknife" in capsys.readouterr().err) == progress
