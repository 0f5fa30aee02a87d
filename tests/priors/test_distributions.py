"""Every continuous PyMC distribution as a prior, against SciPy's density and support."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import bayescov as bc
from bayescov.fitting.sample.nuts import sample_chains
from bayescov.priors.families import FAMILIES
from bayescov.priors.prior_draws import draw_prior
from tests.cases import make, simulate

DATA = simulate(12)
MIXTURE = {"w": [0.7, 0.2, 0.1], "mu": [0.3, 0, -1], "sigma": [0.2, 1, 2]}
TABLE = {"x_points": [-1, 0.2, 0.5, 0.9, 2], "pdf_points": [0, 0, 1, 0, 0]}


def law(frozen):
    return frozen.logpdf, frozen.support()


CASES = {
    "AsymmetricLaplace": ({"kappa": 2, "mu": 0.3, "b": 2}, *law(stats.laplace_asymmetric(2, 0.3, 0.5))),
    "ChiSquared": ({"nu": 3}, *law(stats.chi2(3))),
    "ExGaussian": ({"mu": 0.1, "sigma": 0.5, "nu": 1}, *law(stats.exponnorm(2, 0.1, 0.5))),
    "Gamma": ({"mu": 1, "sigma": 0.5}, *law(stats.gamma(4, scale=0.25))),
    "Gumbel": ({"mu": 0.2, "beta": 2}, *law(stats.gumbel_r(0.2, 2))),
    "Interpolated": (TABLE, *law(stats.triang(3 / 7, 0.2, 0.7))),
    "Kumaraswamy": ({"a": 2, "b": 3}, lambda x: np.log(x) + 2 * np.log1p(-(x**2)), (0, 1)),
    "Logistic": ({"mu": 0.2, "s": 2}, *law(stats.logistic(0.2, 2))),
    "LogitNormal": (
        {"mu": 0, "sigma": 1.5},
        lambda x: stats.norm(0, 1.5).logpdf(special.logit(x)) - np.log(x * (1 - x)),
        (0, 1),
    ),
    "Moyal": ({"mu": 0.2, "sigma": 2}, *law(stats.moyal(0.2, 2))),
    "NormalMixture": (
        MIXTURE,
        lambda x: np.log(stats.norm(MIXTURE["mu"], MIXTURE["sigma"]).pdf(x[:, None]) @ MIXTURE["w"]),
        (-np.inf, np.inf),
    ),
    "Pareto": ({"alpha": 3, "m": 0.2}, *law(stats.pareto(3, scale=0.2))),
    "Rice": ({"nu": 1, "sigma": 0.5}, *law(stats.rice(2, scale=0.5))),
    "SkewNormal": ({"mu": 0.1, "sigma": 2, "alpha": 3}, *law(stats.skewnorm(3, 0.1, 2))),
    "SkewStudentT": ({"a": 2, "b": 3, "mu": 0.1, "sigma": 2}, *law(stats.jf_skew_t(2, 3, 0.1, 2))),
    "Triangular": ({"lower": 0.1, "c": 0.5, "upper": 1.1}, *law(stats.triang(0.4, 0.1, 1))),
    "VonMises": ({"mu": 0.2, "kappa": 2}, stats.vonmises(2, 0.2).logpdf, (-np.pi, np.pi)),
    "Wald": ({"mu": 1, "lam": 2, "alpha": 0.2}, *law(stats.invgauss(0.5, 0.2, 2))),
    "Weibull": ({"alpha": 2, "beta": 1.5}, *law(stats.weibull_min(2, scale=1.5))),
}


def test_no_distribution_is_left_out():
    assert set(pm.distributions.continuous.__all__) <= {*CASES, *FAMILIES, "PolyaGamma"}


@pytest.mark.parametrize("name", CASES)
def test_a_prior_has_its_density_and_support(name):
    arguments, log_density, support = CASES[name]
    model = make(DATA, bc.ModifiedCholesky("1", "lag"), "y ~ 1", priors={"gamma": bc.Prior(name, **arguments)})
    prior, place = model.problem.space.prior, model.problem.space.blocks["gamma"].place
    np.testing.assert_allclose([prior.bounds.lower[place], prior.bounds.upper[place]], np.c_[support, support])
    first, second = np.array([3, 0, 0.35, 0.8]), np.array([3, 0, 0.6, 0.4])
    value, gradient = prior.log_density(first)
    change = log_density(first[place]).sum() - log_density(second[place]).sum()
    assert value - prior.log_density(second)[0] == pytest.approx(change, abs=1e-7)
    slope = (log_density(first[place] + 1e-6) - log_density(first[place] - 1e-6)) / 2e-6
    np.testing.assert_allclose(gradient[place], slope, atol=1e-6)
    draws = draw_prior(prior, 50, np.random.default_rng(0))[:, place]
    assert np.all((support[0] < draws) & (draws < support[1])) and len(np.unique(draws)) == draws.size
    assert model.build()["gamma"].ndim == 1


@pytest.mark.parametrize("name", ["LogitNormal", "NormalMixture"])
def test_sampling_keeps_to_the_support(name):
    arguments, _, (lower, upper) = CASES[name]
    model = make(DATA, bc.ModifiedCholesky("1", "1"), "y ~ 1", priors={"gamma": bc.Prior(name, **arguments)})
    gamma = sample_chains(model.problem, draws=20, tune=20, chains=1, seed=1).values[0, :, -1]
    assert np.all((lower < gamma) & (gamma < upper)) and np.ptp(gamma) > 0


@pytest.mark.filterwarnings("ignore:On the boundary")
@pytest.mark.parametrize("name", ["Interpolated", "NormalMixture"])
def test_a_fit_with_a_tabulated_prior_is_saved(name, tmp_path):
    priors = {"gamma": bc.Prior(name, **CASES[name][0]), "beta[x]": bc.Prior(name, **CASES[name][0])}
    fit = make(DATA, bc.ModifiedCholesky("1", "lag"), "y ~ x", priors=priors).optimize()
    fit.save(tmp_path / "fit.nc")
    assert bc.load(tmp_path / "fit.nc").model.prior_table().equals(fit.model.prior_table())


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("PolyaGamma", {"h": 1}, "no gradient"),
        ("HurdleGamma", {"psi": 0.5}, "not a continuous"),
        ("NormalMixture", {"w": [0.5, 0.2], "mu": [0, 1]}, "PyMC refuses"),
        ("Interpolated", {"x_points": [0, 1, 2], "pdf_points": [1, 0, 1]}, "except for zeros at its ends"),
    ],
)
def test_what_cannot_be_a_prior_is_refused(name, arguments, message):
    with pytest.raises(bc.SpecificationError, match=message):
        bc.Prior(name, **arguments)
