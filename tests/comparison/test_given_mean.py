"""A posterior whose mean is a variable of the trace."""

import numpy as np
import pytest
import xarray
from scipy import special, stats

import bayescov as bc
from bayescov.base import compat
from tests.cases import make, simulate

pytestmark = pytest.mark.filterwarnings("ignore::bayescov.BayescovWarning")
DATA = simulate(30).assign(site=lambda data: data["id"] % 5, w=lambda data: 1 + data["id"] % 3)
DATA["y"] = DATA["y"].mask(np.arange(len(DATA)) % 17 == 3)
RANDOM = np.random.default_rng(0)
SHAPE = (2, 30)
SIGMA = RANDOM.uniform(1, 1.2, SHAPE)
RHO = RANDOM.uniform(0.5, 0.6, SHAPE)
MU = (3.5 + 0.2 * DATA["time"].to_numpy()) + RANDOM.normal(0, 0.2, (*SHAPE, 5))[..., DATA["site"]]
DRAWS = {"sigma": SIGMA, "rho": RHO, "mu": MU, "of_sites": RANDOM.normal(size=(*SHAPE, 5))}
MODEL = make(DATA, bc.Autoregressive(), "y ~ 1", weights="w")


def by_subject(function):
    """A function of each subject's residuals and Σ, (chains, draws, subjects)."""
    seen = DATA.assign(step=DATA["time"].rank(method="dense"), row=np.arange(len(DATA))).dropna()
    found = np.empty((*SHAPE, seen["id"].nunique()))
    for k, (_, rows) in enumerate(seen.groupby("id")):
        steps = np.abs(np.subtract.outer(*[rows["step"].to_numpy()] * 2))
        for draw in np.ndindex(SHAPE):
            sigma = SIGMA[draw] ** 2 * RHO[draw] ** steps / rows["w"].iloc[0]
            found[*draw, k] = function(rows["y"].to_numpy() - MU[draw][rows["row"]], sigma)
    return found


DENSITY = by_subject(lambda residual, sigma: stats.multivariate_normal.logpdf(residual, cov=sigma))


def as_trace(draws=DRAWS, density=DENSITY):
    def group(arrays):
        return xarray.Dataset({k: (["chain", "draw", f"{k}_dim"][: v.ndim], v) for k, v in arrays.items()})

    return compat.make_idata({"posterior": group(draws), "log_likelihood": group({"y": density})})


@pytest.fixture(scope="module")
def posterior():
    return MODEL.posterior_from(as_trace(), mean="mu")


def test_densities_and_residuals_are_given_each_draw_s_own_mean(posterior):
    assert isinstance(posterior, bc.Posterior) and "checked to be" in posterior.notes[0]
    assert list(posterior.summary().index) == ["sigma", "rho"]
    np.testing.assert_allclose(posterior.compute_log_likelihood()["log_likelihood"]["y"], DENSITY)
    loo = posterior.loo()
    within = special.logsumexp(DENSITY, axis=(0, 1)) - np.log(60)
    np.testing.assert_allclose(loo.elpd_i + loo.pointwise["p"], within)
    distances = by_subject(lambda residual, sigma: residual @ np.linalg.solve(sigma, residual))
    np.testing.assert_allclose(posterior.mahalanobis()["squared_distance"], distances.mean(axis=(0, 1)))
    expected = (DATA["y"] - MU.mean(axis=(0, 1))).dropna()
    np.testing.assert_allclose(posterior.residuals()["residual"].loc[expected.index], expected)


def test_the_predictive_draws_follow_the_mean():
    wide = MU + 100 * RANDOM.normal(size=(*SHAPE, 1))
    exported = MODEL.posterior_from(DRAWS | {"mu": wide}, mean="mu").to_arviz()
    np.testing.assert_allclose(exported["posterior_predictive"]["y"].mean("observation"), wide.mean(axis=-1), atol=1)


def test_the_formula_s_right_side_is_replaced_but_for_the_subjects_effects(posterior):
    priors = {"beta[x]": 0.5, "sd_site": 1.0}
    other = make(DATA, bc.Autoregressive(), "y ~ arm + x + offset(w) + (1 | site)", weights="w", priors=priors)
    found = other.posterior_from(as_trace(), mean="mu")
    np.testing.assert_allclose(found.mahalanobis(), posterior.mahalanobis())
    mixed = make(DATA, bc.Autoregressive(), "y ~ x + (1 | site) + (1 | id)", priors={"rho": 0.0})
    covariance = mixed.posterior_from(DRAWS | {"sd_id": RHO}, mean="mu").covariance()
    np.testing.assert_allclose(covariance, np.mean(SIGMA**2) * np.eye(5) + np.mean(RHO**2))


def test_the_check_passes_a_true_model_whose_mean_has_an_effect_for_each_subject():
    """About the posterior mean, the errors of so rich a mean would be small and negatively correlated."""
    random = np.random.default_rng(1)
    data = simulate(300, missing="none")
    data["y"] = random.normal(size=300)[data["id"]] + random.normal(size=len(data))
    centres = data.groupby("id")["y"].sum().to_numpy() / 6
    mu = (centres + random.normal(size=(1, 50, 300)) / np.sqrt(6))[..., data["id"]]
    model = make(data, bc.Independent(), "y ~ 1")

    def tails(mu):
        draws = {"mu": mu, "sigma": random.normal(1, 0.02, (1, 50))}
        return model.posterior_from(draws, mean="mu").check_regressogram(200, seed=1).overall

    assert tails(mu).min() > 0.05
    assert tails(0 * mu).max() < 0.01


def test_the_table_that_build_records_serves_too(posterior):
    coords = {"subject": sorted(DATA.dropna()["id"].unique()), "occasion": ["1.0", "2.0", "3.5", "4.0", "6.0"]}
    table = np.zeros((*SHAPE, 30, 5))
    table[..., DATA["id"], DATA["time"].rank(method="dense").astype(int) - 1] = MU
    draws = compat.groups_of(as_trace())["posterior"]
    draws["mu"] = xarray.DataArray(table[:, :, coords["subject"]], coords, ["chain", "draw", *coords])
    np.testing.assert_allclose(MODEL.posterior_from(draws, mean="mu").mahalanobis(), posterior.mahalanobis())
    with pytest.raises(bc.DataError, match="one value for each"):
        MODEL.posterior_from(draws.isel(subject=slice(None, None, -1)), mean="mu")


def test_it_is_drawn_and_saved(posterior, tmp_path):
    for plot in (posterior.plot_regressogram, posterior.plot_residuals, posterior.plot_profiles):
        assert all(ax.has_data() for ax in np.ravel(plot()))
    posterior.save(tmp_path / "fit.nc")
    loaded = bc.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(loaded.mahalanobis(), posterior.mahalanobis())
    with pytest.raises(bc.SpecificationError, match="formula for the mean"):
        loaded.predict()


@pytest.mark.parametrize(
    "name", ["predict", "marginal_means", "differences", "contrast", "impute", "simulate", "random_effects", "report"]
)
def test_what_needs_a_formula_is_refused(posterior, name):
    with pytest.raises(bc.SpecificationError, match=rf"{name}\(\) needs .* formula for the mean.*'mu'"):
        getattr(posterior, name)("arm")


def test_a_refit_is_refused(posterior):
    with pytest.raises(bc.SpecificationError, match="refit"):
        posterior.loo(refit=True)


@pytest.mark.parametrize(
    ("trace", "name", "message"),
    [
        (DRAWS, "mean", "pm.Deterministic"),
        (DRAWS, "of_sites", "one value for each"),
        (DRAWS | {"mu": MU[..., DATA["y"].notna()]}, "mu", "no response included"),
        (DRAWS | {"mu": MU * np.where(np.arange(len(DATA)) == 0, np.nan, 1)}, "mu", "missing or infinite"),
        (as_trace(DRAWS | {"mu": MU[..., ::-1]}), "mu", "log likelihood differs"),
        (DRAWS, None, "mean="),
    ],
)
def test_a_mean_that_does_not_fit_is_refused(trace, name, message):
    with pytest.raises(bc.DataError, match=message):
        MODEL.posterior_from(trace, mean=name)
