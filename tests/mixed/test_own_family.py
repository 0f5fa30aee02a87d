"""A family that is defined outside the package, against its density written with SciPy."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import bayescov as bc
from bayescov.families import Normal
from bayescov.fitting.sample.density import PosteriorDensity
from bayescov.fitting.sample.precondition import precondition
from bayescov.likelihood.information import Information
from tests.mixed import sites

WIDE = 9.0


@dataclass(frozen=True)
class Contaminated(bc.Family):
    """A share of the subjects have nine times the covariance."""

    def parameters(self):
        return [bc.Parameter("share", 0.2, bc.Prior("Beta", alpha=2, beta=6), lower=0.0, upper=1.0)]

    def deviance(self, values, squared, n, xp):
        return squared / WIDE - 2 * xp.log(sum(self._parts(values, squared, n, xp)))

    def given(self, values, known, squared):
        plain, wide = self._parts(values, squared, known, np)
        return ContaminatedLaw(wide / (plain + wide))

    def _parts(self, values, squared, n, xp):
        share = values["share"]
        return (1 - share) * xp.exp(-squared * (1 - 1 / WIDE) / 2), share * WIDE ** (-n / 2)


@dataclass(frozen=True)
class ContaminatedLaw(bc.Law):
    share: np.ndarray

    @property
    def variance(self):
        return 1 + self.share * (WIDE - 1)

    def draw(self, random):
        return np.where(random.random(self.share.shape) < self.share, WIDE, 1.0)

    def tail(self, squared, n):
        return (1 - self.share) * special.chdtrc(n, squared) + self.share * special.chdtrc(n, squared / WIDE)


@dataclass(frozen=True)
class Untraceable(Contaminated):
    """The same density, through a function that takes neither complex steps nor a tape."""

    def deviance(self, values, squared, n, xp):
        return super().deviance(values, special.cbrt(squared**3), n, xp)


DATA = sites.study(2).assign(y=lambda data: data["y"] * np.where(data["id"] % 4 == 0, 3, 1))
SUBJECTS = [rows for _, rows in DATA.dropna().sort_values("t").groupby("id")]


def log_density(values, rows, y=None):
    """Of one subject, for rows of values: β, σ, ρ and the share."""
    beta, (sigma, rho, share) = np.atleast_2d(values)[:, :3], np.atleast_2d(values)[:, 3:].T
    t = rows["t"].to_numpy()
    covariance = sigma[:, None, None] ** 2 * rho[:, None, None] ** np.abs(t[:, None] - t).astype(int)
    residual = (rows["y"].to_numpy() if y is None else y) - beta @ sites.mean_matrix(rows).T

    def normal(matrix):
        squared = np.einsum("dj,djk,dk->d", residual, np.linalg.inv(matrix), residual)
        return -0.5 * (np.linalg.slogdet(2 * np.pi * matrix)[1] + squared)

    return np.logaddexp(np.log1p(-share) + normal(covariance), np.log(share) + normal(WIDE * covariance))


def log_likelihood(values):
    return sum(log_density(values, rows) for rows in SUBJECTS)


PRIORS = {
    "beta": bc.Prior("Normal", mu=0, sigma=5),
    "sigma": bc.Prior("Gamma", alpha=3, beta=1),
    "rho": bc.Prior("Uniform", lower=-1, upper=1),
}


@pytest.fixture(scope="module")
def model():
    return bc.Model("y ~ arm + t", DATA, "id", "t", bc.Autoregressive(), family=Contaminated(), priors=PRIORS)


@pytest.fixture(scope="module")
def fit(model):
    return model.optimize("ml")


@pytest.fixture(scope="module")
def posterior(model):
    return model.sample(2000, seed=1, progress=False)


def test_maximum_likelihood(model, fit):
    bounds = [(None, None)] * 3 + [(0.1, 20), (-0.95, 0.95), (0.01, 0.99)]
    best = optimize.minimize(lambda x: -log_likelihood(x)[0], [0, 0, 0, 2, 0.2, 0.3], bounds=bounds, tol=1e-12)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    np.testing.assert_allclose(fit.values[0], best.x, atol=1e-3)
    np.testing.assert_allclose(model.replace(family=Untraceable()).optimize("ml").values, fit.values, atol=1e-5)


def test_the_expected_information_is_the_variance_of_the_score(fit):
    problem = fit.problem
    random = np.random.default_rng(1)
    responses = [problem.draw_response(fit.values[0], random) for _ in range(1000)]
    scores = np.array([problem.variant(response=y).likelihood.joint(fit.values[0])[1] for y in responses])
    expected = Information(problem.likelihood, fit.uncertainty.u, False).expected
    found = np.cov(problem.bound.coordinates.chain(fit.uncertainty.u, scores[:, 3:]).T)
    assert np.abs((found - expected) / np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))).max() < 0.12
    np.testing.assert_allclose(np.diag(np.linalg.inv(np.cov(scores[:, :3].T))), fit.standard_errors["beta"] ** 2, 0.15)


def test_the_posterior_is_the_familys_own_and_is_compiled(model, posterior):
    draws = posterior.values
    proposal = stats.multivariate_t(draws.mean(axis=0), 1.5 * np.cov(draws.T), df=6, seed=1)
    points = proposal.rvs(30_000)
    points = points[(points[:, 3] > 0) & (np.abs(points[:, 4]) < 1) & (np.abs(points[:, 5] - 0.5) < 0.5)]
    prior = stats.norm(0, 5).logpdf(points[:, :3]).sum(axis=1) + stats.gamma(3).logpdf(points[:, 3])
    prior += stats.beta(2, 6).logpdf(points[:, 5])
    weights = special.softmax(log_likelihood(points) + prior - proposal.logpdf(points))
    mean = weights @ points
    sd = np.sqrt(weights @ (points - mean) ** 2)
    assert np.abs((draws.mean(axis=0) - mean) / sd).max() < 0.06
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.05)
    assert PosteriorDensity(precondition(model.problem)).is_compiled


def test_a_density_that_cannot_be_traced_is_sampled_in_python(model):
    compiled, plain = (
        PosteriorDensity(precondition(each.problem)) for each in (model, model.replace(family=Untraceable()))
    )
    v = np.linspace(-1, 1, 6)
    assert not plain.is_compiled
    assert plain.for_thread().density(v)[0] == pytest.approx(compiled.for_thread().density(v)[0], abs=1e-4)


def test_predictions_are_ratios_of_densities(fit, posterior):
    own = next(rows for _, rows in DATA.sort_values("t").groupby("id") if rows["y"].isna().sum() == 1)
    missed = own[own["y"].isna()]

    def probability(values, below):
        total = log_density(values, own.dropna())

        def density(y):
            return np.exp(log_density(values, own, own["y"].fillna(y).to_numpy()) - total).mean()

        return integrate.fixed_quad(np.vectorize(density), below - 70, below, n=120)[0]

    found = posterior.predict(missed, given="data").iloc[0]
    assert probability(posterior.values, found["lower"]) == pytest.approx(0.025, abs=1e-5)
    drawn = posterior.predict(missed, given="data", draws=True).to_numpy()
    assert np.mean((drawn > found["lower"]) & (drawn < found["upper"])) == pytest.approx(0.95, abs=0.01)
    assert drawn.std() == pytest.approx(found["standard_error"], rel=0.05)
    assert 0.01 < probability(fit.values, fit.predict(missed, given="data")["lower"].item()) < 0.025


@pytest.mark.filterwarnings("ignore:Pareto k")
def test_cross_validation(posterior):
    pointwise = np.column_stack([log_density(posterior.values, rows) for rows in SUBJECTS])
    expected = np.log(len(pointwise)) - special.logsumexp(-pointwise, axis=0)
    np.testing.assert_allclose(posterior.loo().elpd_i, expected, atol=0.03)
    rows = SUBJECTS[0]
    first = pointwise[:, 0] - log_density(posterior.values, rows[1:])
    found = posterior.compute_log_likelihood("observation").log_likelihood["y"].to_numpy()[..., 0]
    np.testing.assert_allclose(found.ravel(), first, atol=1e-9)


def test_the_graph(model, fit):
    graph = model.build()
    values = {name: each.to_numpy().reshape(graph[name].type.shape or ()) for name, each in fit.parameters.items()}
    point = {graph.rvs_to_values[graph[name]].name: value for name, value in values.items()}
    for name, value in values.items():
        if (transform := graph.rvs_to_transforms[graph[name]]) is not None:
            free = transform.forward(value, *graph[name].owner.inputs)
            point[graph.rvs_to_values[graph[name]].name] = free.eval(mode="FAST_COMPILE")
    found = graph.compile_fn(graph.observedlogp, inputs=graph.value_vars, mode="FAST_COMPILE")(point)
    assert found == pytest.approx(fit.log_likelihood, abs=1e-8)


def test_a_saved_fit_needs_the_family_handed_back(fit, tmp_path):
    path = tmp_path / "fit.nc"
    with pytest.warns(bc.BayescovWarning, match=r"family=Contaminated\(\)"):
        fit.save(path)
    with pytest.raises(bc.SpecificationError, match="cannot be loaded without family"):
        bc.load(path)
    with pytest.raises(bc.BayescovError):
        bc.load(path, family=bc.StudentT())
    assert bc.load(path, family=Contaminated()).log_likelihood == fit.log_likelihood


def test_a_subclass_of_the_normal_inherits_no_short_cut(model, fit):
    class Disguised(Contaminated, Normal):
        pass

    assert not Disguised().is_normal
    assert model.replace(family=Disguised()).optimize("ml").log_likelihood == pytest.approx(fit.log_likelihood)
