"""Under pooled priors, a group that the posterior has not seen draws its parameters from the hierarchy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayescov as bc

pytestmark = pytest.mark.filterwarnings("ignore::bayescov.BayescovWarning")
DATA = pd.DataFrame({"id": np.repeat(np.arange(8), 6), "day": np.tile(np.arange(6), 8)})
DATA = DATA.assign(site=[f"s{each % 4}" for each in DATA["id"]], y=np.random.default_rng(0).normal(size=48))
DRAWS = 4000


def posterior(by, priors=None):
    """Every draw has log σ ~ N(0, 0.5²) and ρ ~ N(0.5, 0.01²) over the groups, and σ = 9 in those of the data."""
    priors = priors or {"sigma": "pooled", "rho": "pooled"}
    model = bc.Model("y ~ 1", DATA, "id", "day", bc.Autoregressive(by=by), priors=priors)
    values = {"beta": 0, "sigma": 9, "rho": 0, "sigma_mu": 0, "sigma_sigma": 0.5, "rho_mu": 0.5, "rho_sigma": 0.01}
    blocks = model.problem.space.blocks
    return model.posterior_from(
        {b.name: np.full((1, DRAWS, *b.shape), float(values[b.name])) for b in blocks if b.labels}
    )


@pytest.mark.parametrize("by", ["id", "site"])
def test_a_new_group_comes_from_the_hierarchy(by):
    fit = posterior(by)
    new = pd.DataFrame({"id": [0, 99, 99, 98], "site": ["s0", "new", "new", "other"], "day": [0, 0, 1, 0]})
    table = fit.predict(new, kind="measurement")
    assert_allclose(table["standard_error"], [9, *[np.exp(0.25)] * 3], rtol=0.03)
    sigma = np.exp(stats.norm.ppf((np.arange(999) + 0.5) / 999, 0, 0.5))
    assert stats.norm.cdf(table["upper"][1], 0, sigma).mean() == pytest.approx(0.975, abs=0.002)
    pd.testing.assert_frame_equal(fit.predict(new[3:], kind="measurement"), table[3:])
    draws = fit.predict(new, kind="measurement", draws=True).to_numpy()[0]
    assert_allclose(draws.std(axis=0), table["standard_error"], rtol=0.06)
    assert np.corrcoef(draws.T)[1, 2] == pytest.approx(0.5, abs=0.05)
    assert abs(np.corrcoef(np.abs(draws.T))[1, 3]) < 0.05
    assert fit.simulate(new, seed=1)["y"].notna().all()


def test_a_new_group_is_refused_without_a_hierarchy_or_with_visits_of_its_own():
    new = pd.DataFrame({"id": 99, "day": [0, 1], "y": [1.0, np.nan]})
    with pytest.raises(bc.DataError, match="pool every parameter"):
        posterior("id", {"sigma": "pooled"}).predict(new, kind="measurement")
    with pytest.raises(bc.DataError, match="none of its visits given"):
        posterior("id").predict(new, given="new_data")
    assert posterior("id", {"sigma": "pooled", "rho": 0.3}).predict(new, kind="measurement").notna().all(axis=None)
