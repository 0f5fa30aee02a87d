"""Random effects with several responses, against one normal distribution of all the measurements."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import bayescov as bc

pytestmark = pytest.mark.filterwarnings("ignore:On the boundary")
UNITS = np.array([1.0, 200.0])
FORMULA = "a + b ~ t + (1 + t | id) + (1 | site)"


def study(subjects=40):
    """Rows are shuffled, and both whole visits and single values are missing."""
    random = np.random.default_rng(1)
    data = pd.DataFrame({"id": np.repeat(np.arange(subjects), 5), "t": np.tile(np.arange(5.0), subjects)})
    data = data.assign(site=data["id"] % 14, w=random.uniform(0.5, 2, len(data)))
    own = (random.normal(size=(subjects, 4)) @ linalg.cholesky(0.8 * np.eye(4) + 0.2))[data["id"]]
    values = 1.5 * own[:, ::2] + 0.6 * own[:, 1::2] * data[["t"]].to_numpy()
    values += 1.5 * random.normal(size=(14, 2))[data["site"]]
    values += 0.4 * random.normal(size=values.shape) @ [[1, 0.4], [0, 1]] / np.sqrt(data[["w"]].to_numpy())
    values[random.random(values.shape) < 0.12] = np.nan
    data[["a", "b"]] = values * UNITS
    return data.sample(frac=0.93, random_state=0).dropna(subset=["a", "b"], how="all")


DATA = study()


def stacked(frame):
    """A row for each response at each of the frame's rows."""
    rows = frame.loc[frame.index.repeat(2)].assign(k=np.tile([0, 1], len(frame)))
    return rows.assign(y=frame.reindex(columns=["a", "b"]).to_numpy().ravel())


SEEN = stacked(DATA).dropna(subset="y")


def lines(rows):
    """X, which is also a subject's Z: a's intercept and slope, and then b's."""
    return np.array([np.kron(np.eye(2)[k], [1, t]) for k, t in zip(rows["k"], rows["t"], strict=True)])


def scaled(sd, correlations):
    matrix = np.zeros((len(sd), len(sd)))
    matrix[np.tril_indices(len(sd), -1)] = correlations
    return (matrix + matrix.T + np.eye(len(sd))) * np.outer(sd, sd)


def covariance(values, left, right, errors=True):
    def same(name):
        return left[name].to_numpy()[:, None] == right[name].to_numpy()

    def between(sd, correlation):
        return scaled(values[sd], values[correlation])[np.ix_(left["k"], right["k"])]

    total = same("id") * (lines(left) @ scaled(values["sd_id"], values["correlation_id"]) @ lines(right).T)
    if "sd_site" in values:
        total += same("site") * between("sd_site", "correlation_site")
    if not errors:
        return total
    over_time = values["rho"][0] ** np.abs(np.subtract.outer(left["t"].to_numpy(), right["t"].to_numpy()))
    weights = np.sqrt(np.outer(left["w"], right["w"]))
    return total + same("id") * over_time * between("sigma", "response_correlation") / weights


def log_likelihood(values, restricted=False):
    sigma, x = covariance(values, SEEN, SEEN), lines(SEEN)
    root = linalg.cholesky(sigma, lower=True)
    residual = linalg.solve_triangular(root, SEEN["y"] - x @ values["beta"], lower=True)
    full = stats.norm.logpdf(residual).sum() - np.log(root.diagonal()).sum()
    return full - restricted * np.linalg.slogdet(x.T @ linalg.cho_solve((root, True), x) / (2 * np.pi))[1] / 2


def numbers(fit):
    return {name: np.asarray(value, dtype=float) for name, value in fit.parameters.items()}


def model(formula=FORMULA, **options):
    return bc.Model(formula, DATA, "id", "t", bc.Autoregressive(), weights="w", **options)


@pytest.fixture(scope="module", params=["a + b ~ t + (1 + t | id)", FORMULA])
def fit(request):
    return model(request.param).optimize("ml")


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_the_fit_is_the_maximum_of_the_dense_likelihood(fit, method):
    fit = fit.model.optimize(method)
    values = numbers(fit)
    random = np.random.default_rng(0)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(log_likelihood(values, method == "reml"), abs=1e-7)
    for name in values.keys() - {"partial_correlation_id"}:
        step = 1e-5 * values[name] * random.uniform(0.5, 1.5, len(values[name]))
        up, down = (log_likelihood(values | {name: values[name] + each}, method == "reml") for each in (step, -step))
        assert abs(up - down) / 2e-5 < 5e-3, name


def test_effects_are_the_best_linear_predictions(fit):
    values = numbers(fit)
    solved = np.linalg.solve(covariance(values, SEEN, SEEN), SEEN["y"] - lines(SEEN) @ values["beta"])
    sums = pd.DataFrame(lines(SEEN) * solved[:, None]).groupby(SEEN["id"].to_numpy()).sum().to_numpy()
    table = fit.random_effects("id")
    assert list(table["term"][:4]) == ["a:Intercept", "a:t", "b:Intercept", "b:t"]
    expected = sums @ scaled(values["sd_id"], values["correlation_id"])
    np.testing.assert_allclose(table["estimate"], expected.ravel(), rtol=1e-6)
    components = fit.variance_components()
    assert components.loc["correlation_id[a:t, b:t]", "estimate"] == pytest.approx(values["correlation_id"][4])
    assert components.loc["sigma[b]", "variance"] == pytest.approx(values["sigma"][1] ** 2)
    assert components.loc["response_correlation[a, b]", "estimate"] == pytest.approx(values["response_correlation"][0])


@pytest.mark.parametrize("kind", ["measurement", "subject"])
def test_predictions_condition_on_both_responses(fit, kind):
    new = pd.DataFrame({"id": [3, 3, 12], "site": [3, 3, 12], "t": [5.0, 6.0, 5.0], "w": 1.0})
    values, rows, x = numbers(fit), stacked(new), lines(SEEN)
    cross = covariance(values, rows, SEEN, kind == "measurement")
    gain = np.linalg.solve(covariance(values, SEEN, SEEN), cross.T).T
    slopes = lines(rows) - gain @ x
    variance = covariance(values, rows, rows, kind == "measurement") - gain @ cross.T
    # With Σ held at its estimate, the standard error has no part for the error in Σ.
    held = fit.summary()["estimate"][fit.problem.space.blocks.titles[4:]]
    fit = fit.model.replace(priors=held.to_dict()).optimize("ml")
    variance += slopes @ fit.beta_covariance().to_numpy() @ slopes.T
    found = fit.predict(new, kind=kind, given="data")
    np.testing.assert_allclose(found["estimate"], gain @ SEEN["y"] + slopes @ values["beta"], rtol=1e-6)
    np.testing.assert_allclose(found["standard_error"], np.sqrt(variance.diagonal()), rtol=1e-6)


def test_simulated_subjects_have_the_fitted_covariance(fit):
    one = pd.DataFrame({"t": [0.0, 1, 4], "w": [1, 2, 0.5], "id": 0, "site": 0})
    many = pd.concat([one] * 3000, ignore_index=True)
    many["id"] = many["site"] = 100 + many.index // 3
    drawn = fit.simulate(many, seed=1)[["a", "b"]].to_numpy().reshape(3000, 6)
    root = np.linalg.cholesky(covariance(numbers(fit), stacked(one), stacked(one)))
    np.testing.assert_allclose(np.cov(np.linalg.solve(root, drawn.T)), np.eye(6), atol=0.08)


def test_a_saved_fit_opens(fit, tmp_path):
    fit.save(tmp_path / "fit.bayescov")
    opened = bc.load(tmp_path / "fit.bayescov")
    pd.testing.assert_frame_equal(opened.random_effects("id"), fit.random_effects("id"))


@pytest.mark.filterwarnings("ignore::bayescov.ConvergenceWarning")
def test_the_posterior_is_that_of_the_dense_likelihood():
    own = model("a + b ~ t + (1 + t | id)")
    mode = own.optimize("map")
    assert mode.log_likelihood == pytest.approx(log_likelihood(numbers(mode)), abs=1e-7)
    posterior = own.sample(100, tune=150, chains=1, seed=1, progress=False)
    pointwise = posterior.compute_log_likelihood()
    draw = {name: np.ravel(values[0, -1]) for name, values in pointwise.posterior.data_vars.items()}
    (terms,) = pointwise.log_likelihood.data_vars.values()
    assert float(terms[0, -1].sum()) == pytest.approx(log_likelihood(draw), abs=1e-7)
    effects = posterior.random_effects("id")
    assert ((effects["estimate"] - mode.random_effects("id")["estimate"]).abs() < effects["standard_error"]).all()


def test_without_correlations_each_response_has_its_own_fit():
    joint = bc.Model("a + b ~ t + (1 + t || id)", DATA, "id", "t", priors={"response_correlation": 0}).optimize("reml")
    alone = [bc.Model(f"{name} ~ t + (1 + t || id)", DATA, "id", "t").optimize("reml") for name in "ab"]
    assert joint.log_likelihood == pytest.approx(sum(each.log_likelihood for each in alone), abs=1e-6)
    np.testing.assert_allclose(joint.summary()["df"][:4], np.ravel([each.summary()["df"][:2] for each in alone]), 1e-3)


def test_each_term_is_correlated_across_the_responses():
    fit = model("a + b ~ t + (1 | id) + (0 + t | id)").optimize("ml")
    values = numbers(fit)
    assert list(fit.parameters["correlation_id"].index) == ["a:Intercept, b:Intercept", "a:t, b:t"]
    values["correlation_id"] = [0, values["correlation_id"][0], 0, 0, values["correlation_id"][1], 0]
    assert fit.log_likelihood == pytest.approx(log_likelihood(values), abs=1e-7)


def test_default_priors_follow_each_response_s_units():
    fits = [
        bc.Model("a + b ~ t + (1 + t | id)", data, "id", "t").optimize("map")
        for data in (DATA, DATA.assign(b=DATA["b"] * 1e-6))
    ]
    np.testing.assert_allclose(fits[0].parameters["sd_id"] * [1, 1, 1e-6, 1e-6], fits[1].parameters["sd_id"], 1e-4)
