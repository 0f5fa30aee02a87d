import numpy as np
import pytest
from scipy import integrate, stats

import bayescov as bc
from bayescov.priors.families import FAMILIES
from bayescov.priors.prior_draws import draw_prior
from tests.shared import load

ARGUMENTS = {"mu": 0.3, "sigma": 0.7, "nu": 4, "alpha": 2.5, "beta": 1.7, "b": 0.6, "lam": 1.8}


def draws(priors, count=4000):
    model = bc.Model("distance ~ age", load("dental"), "subject", "age", bc.Exponential(), priors=priors)
    values = draw_prior(model.problem.space.prior, count, np.random.default_rng(1))
    return dict(zip(model.problem.space.blocks.titles, values.T, strict=True))


@pytest.mark.parametrize("name", [name for name in FAMILIES if "Flat" not in name])
def test_draws_follow_the_truncated_density_that_fitting_uses(name):
    arguments = {key: ARGUMENTS[key] for key in FAMILIES[name].defaults if key in ARGUMENTS}
    prior = bc.Prior(name, **arguments)
    grid = np.linspace(1e-6, 1 - 1e-6, 4001)
    mass = integrate.cumulative_trapezoid(np.exp(FAMILIES[name].kernel(grid, **prior.arguments)[0]), grid, initial=0)
    assert (
        stats.kstest(
            draws({"adjacent_correlation": prior})["adjacent_correlation"],
            lambda x: np.interp(x, grid, mass / mass[-1]),
        ).pvalue
        > 0.01
    )


def test_a_range_far_in_the_upper_tail():
    drawn = draws({"beta[age]": bc.Prior("TruncatedNormal", lower=12)})["beta[age]"]
    assert stats.kstest(drawn, stats.truncnorm(12, np.inf).cdf).pvalue > 0.01


def test_priors_that_only_pymc_knows():
    covariance = [[1, 0.8], [0.8, 1]]
    drawn = draws(
        {
            "adjacent_correlation": bc.Prior("Logistic", mu=0, s=0.3),
            "beta": bc.Prior("MvNormal", mu=[5, 0], cov=covariance),
        }
    )
    assert stats.kstest(drawn["adjacent_correlation"], lambda x: np.tanh(x / 0.6) / np.tanh(1 / 0.6)).pvalue > 0.01
    np.testing.assert_allclose(np.cov(drawn["beta[Intercept]"], drawn["beta[age]"]), covariance, atol=0.08)


def test_flat_priors_are_refused_unless_their_range_is_finite():
    assert stats.kstest(draws({"adjacent_correlation": "flat"})["adjacent_correlation"], "uniform").pvalue > 0.01
    with pytest.raises(bc.SpecificationError, match="flat prior on 'beta"):
        draws({"beta": "flat"})
