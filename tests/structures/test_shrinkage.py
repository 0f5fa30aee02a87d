import numpy as np
import pytest

import bayescov as bc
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
