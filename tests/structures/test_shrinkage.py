import numpy as np
import pytest

import bayescov as bc
from bayescov.fitting.sample.noncentred import sampling_coordinates
from tests.cases import make, simulate
from tests.shared import load

QUIET = {"seed": 1, "engine": "numpy", "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore:The (effective sample|chains disagree)")


def test_cattle_sample_without_divergences_and_land_between_the_sample_and_the_formula():
    formulas = {"variance": "poly(time, 3)", "dependence": "poly(steps, 3)"}
    model = bc.Model("weight ~ C(day)", load("cattle", "group == 'A'"), "id", "day", bc.Shrinkage(**formulas))
    posterior = model.sample(500, chains=2, **QUIET)
    assert posterior.diagnostics()["divergences"] == 0
    shrunk = posterior.decomposition().T.to_numpy()
    free, smooth = (
        model.replace(covariance=structure).optimize("reml").decomposition().T.to_numpy()
        for structure in (bc.Unstructured(), bc.ModifiedCholesky(**formulas))
    )
    assert max(np.linalg.norm(shrunk - free), np.linalg.norm(shrunk - smooth)) < np.linalg.norm(free - smooth)


def test_fewer_subjects_than_occasions():
    times = np.arange(1.0, 11)
    model = make(
        simulate(7, times, "none", nugget=0),
        bc.Shrinkage("1", "0 + I(1 * (steps == 1))", decay=1),
        "y ~ x + arm + time",
    )
    posterior = model.sample(300, chains=2, **QUIET)
    assert posterior.diagnostics()["divergences"] == 0
    assert np.diag(posterior.correlation(), 1).mean() == pytest.approx(0.75, abs=0.2)
    with pytest.raises(bc.SpecificationError, match="hierarchical prior"):
        model.optimize("reml")


def test_the_data_set_the_strength():
    def spread(dependence):
        model = make(simulate(300, np.arange(1.0, 7), "none", nugget=0), bc.Shrinkage("C(time > 1)", dependence))
        return model.sample(150, chains=1, **QUIET).summary().loc["dependence_spread", "mean"]

    assert spread("C(steps == 1)") < 0.06 < 0.25 < spread("1")


def test_decay_shrinks_long_lags_harder():
    bound = make(simulate(), bc.Shrinkage("1", "0", decay=2)).problem.bound
    theta = bound.declared.pack({"dependence_spread": 0.3, "dependence_deviation": 1.0}, bound.declared.start)
    np.testing.assert_allclose(bound.parts(theta)[0].pairs, 0.3 / bound.grid.steps**2)


@pytest.mark.parametrize(
    ("options", "priors"),
    [
        ({"decay": None, "by": "arm"}, None),
        ({"decay": None}, {"dependence_spread": 0.2, "variance_deviation[1]": 0.0}),
        ({"order": 2, "by": "arm"}, {"variance_spread": "pooled", "dependence_deviation": bc.Prior("StudentT", nu=4)}),
    ],
)
def test_the_sampler_follows_the_posterior_in_its_own_coordinates(options, priors):
    problem = make(simulate(60, np.arange(1.0, 5)), bc.Shrinkage("1", "1", **options)).replace(priors=priors).problem
    coordinates = sampling_coordinates(problem)
    assert coordinates.standardisers
    random = np.random.default_rng(0)
    steps = 1e-5 * np.eye(problem.space.size)
    gaps = []
    for v in random.normal(size=(2, problem.space.size)) / 2:
        values = coordinates.values(v)
        stretch = np.linalg.slogdet(coordinates.values(v + steps) - coordinates.values(v - steps))[1]
        posterior = problem.likelihood.joint(values)[0] + problem.space.prior.log_density(values)[0]
        density, gradient = coordinates.log_density(v)
        gaps.append(density - posterior - stretch)
        slopes = [(coordinates.log_density(v + h)[0] - coordinates.log_density(v - h)[0]) / 2e-5 for h in steps]
        np.testing.assert_allclose(gradient, slopes, atol=1e-5)
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-5)


def test_typical_spreads_follow_the_data_and_not_the_joint_mode():
    """The posterior means of dependence_spread are 0.03 and 0.34, and its start is 0.1."""
    data = simulate(300, np.arange(1.0, 7), "none", nugget=0)
    for dependence, expected in (("C(steps == 1)", 0.03), ("1", 0.34)):
        problem = make(data, bc.Shrinkage("C(time > 1)", dependence)).problem
        typical = sampling_coordinates(problem).values(np.zeros(problem.space.size))
        assert typical[problem.space.blocks["dependence_spread"].place] == pytest.approx(expected, rel=0.3)
