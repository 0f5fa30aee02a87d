"""The block in a user's own PyMC model, against SciPy."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import bayescov as bc
from bayescov.base import compat
from bayescov.errors import held_warnings
from tests.cases import STRUCTURES, dense_log_likelihood, graph_density, make, random_values, simulate

COLUMNS = {"response": "y", "subject": "id", "time": "time"}
DATA = simulate(12)


@pytest.fixture(autouse=True)
def _interpreted():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def autoregressive_density(data, mean, sigma, rho):
    """By subject, with ρ to the power of the number of scheduled steps between two visits."""
    data = data.assign(error=data["y"] - mean, step=data["time"].rank(method="dense")).dropna(subset="y")
    steps = {subject: np.abs(np.subtract.outer(*[rows["step"].to_numpy()] * 2)) for subject, rows in data.groupby("id")}
    return np.array(
        [
            stats.multivariate_normal.logpdf(rows["error"], cov=sigma**2 * rho ** steps[k])
            for k, rows in data.groupby("id")
        ]
    )


def block(name="y", mu=0.0, data=DATA, covariance=None, **options):
    return bc.RepeatedNormal(name, mu, data, **COLUMNS, covariance=covariance or bc.Autoregressive(), **options)


@pytest.mark.parametrize(
    ("structure", "missing"),
    [("mcd", "none"), ("mcd-by", "dropout"), ("mcd-covariates", "gaps"), ("un", "gaps"), ("damped", "irregular")],
)
def test_has_the_dense_likelihood_at_supplied_values(structure, missing):
    data = simulate(14, missing=missing)
    model = make(data, STRUCTURES[structure], "y ~ x")
    values = random_values(model)
    supplied = {each.name: values[each.place].reshape(each.shape) for each in model.problem.space.blocks}
    beta = supplied.pop("beta")
    with pm.Model() as own:
        block("y", beta[0] + pm.Flat("slope") * data["x"].to_numpy(), data, model.covariance, parameters=supplied)
    assert own.compile_logp()({"slope": beta[1]}) == pytest.approx(dense_log_likelihood(model, values), rel=1e-9)


def test_rows_with_no_response_are_left_out_and_two_blocks_share_a_model():
    data = DATA.assign(y=DATA["y"].mask(np.arange(len(DATA)) % 7 == 3))
    other = simulate(5, seed=2)
    with pm.Model(coords={"subject": ["mine"]}) as own:
        first = block("first", data["x"], data)
        second = block("second", 3.0, other, prefix="b_", parameters={"rho": own["rho"]})
    assert [each.name for each in own.free_RVs] == ["sigma", "rho", "b_sigma"]
    assert own.named_vars_to_dims["first"] == ("first_subject", "occasion")
    fixed = pm.do(own, {"sigma": 1.5, "rho": 0.6, "b_sigma": 2.0})
    found = fixed.compile_logp([fixed[first.name], fixed[second.name]], sum=False)({})
    np.testing.assert_allclose(found[0], autoregressive_density(data, data["x"], 1.5, 0.6))
    np.testing.assert_allclose(found[1], autoregressive_density(other, 3.0, 2.0, 0.6))


def test_a_supplied_variable_is_matched_to_the_groups_by_label():
    with pm.Model(coords={"arm": ["B", "A"]}) as own:
        rho = pm.Deterministic("rho", pt.as_tensor([0.8, 0.1]), dims="arm")
        block(covariance=bc.Autoregressive(by="arm"), parameters={"rho": rho, "sigma": 1.5})
    expected = [
        autoregressive_density(DATA[DATA["arm"] == arm], 0, 1.5, r).sum() for arm, r in (("B", 0.8), ("A", 0.1))
    ]
    assert own.compile_logp()({}) == pytest.approx(sum(expected))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mu": np.zeros(len(DATA) + 1)}, "one value for each"),
        ({"mu": lambda: pm.Flat("b", shape=3)[np.zeros(7, dtype=int)]}, "one value for each"),
        ({"mu": DATA["x"].sort_index()}, "index"),
        ({"parameters": {"roh": 0.5}}, "Did you mean 'rho'"),
        ({"parameters": {"rho": 1.5}}, "strictly between"),
        ({"parameters": {"rho": [0.1, 0.2]}}, "has shape"),
        ({"parameters": {"rho": 0.5}, "priors": {"rho": bc.Prior("Normal")}}, "you supply rho"),
        ({"priors": {"beta": bc.Prior("Normal")}}, "you supply the mean"),
        ({"mu": lambda: pm.Normal("sigma")}, "prefix="),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pm.Model(), pytest.raises(bc.SpecificationError, match=message):
        block(**{key: value() if callable(value) else value for key, value in options.items()})


@pytest.mark.parametrize("fixed", [{"gamma[lag]": -0.01}, {"gamma[lag]": -0.01, "lambda": 0.5}])
def test_a_model_without_the_fixed_values_reads_the_block_s_trace(fixed):
    structure = bc.ModifiedCholesky("1", "lag", order=1, by="arm")
    with pm.Model() as own:
        block(mu=pm.Normal("beta", shape=1)[0], covariance=structure, priors=fixed)
        draws = pm.sample_prior_predictive(5, var_names=[each.name for each in own.unobserved_RVs], random_seed=1)
        trace = compat.make_idata({"posterior": compat.groups_of(draws)["prior"]})
        pm.compute_log_likelihood(trace, progressbar=False)
    with held_warnings():
        posterior = make(DATA, structure, "y ~ 1").posterior_from(trace)
    assert "checked to be this model's" in posterior.notes[0]
    assert (posterior.idata["posterior"]["gamma"].sel(gamma_term="lag") == -0.01).all()


def test_single_precision_variables_are_taken():
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as own:
        block(parameters={"rho": 0.6})
        found = own.compile_logp(own["y"])({"sigma_log__": np.float32(np.log(1.5))})
    assert found == pytest.approx(autoregressive_density(DATA, 0, 1.5, 0.6).sum(), rel=1e-5)


def test_it_needs_an_open_model():
    with pytest.raises(bc.SpecificationError, match=r"pm\.Model"):
        block()


def test_the_latent_vectors_have_the_structure_s_covariance():
    data = pd.DataFrame({"id": [2, 1, 1, 2, 1, 3, 3], "time": [3, 2, 1, 1, 3, 1, 2], "y": [1, 3, 2, 5, 4, np.nan, 2]})
    with pm.Model() as own:
        supplied = {"sigma": 2.0, "rho": 0.5}
        latent = bc.RepeatedNormal.latent(
            "w", data["time"], data, **COLUMNS, covariance=bc.Autoregressive(), parameters=supplied
        )
    at = pytensor.function([own["w_z"]], latent)
    kept = data["y"].notna().to_numpy()
    np.testing.assert_array_equal(at(np.zeros(6)), data["time"].where(kept))
    root = np.array([at(unit) - at(np.zeros(6)) for unit in np.eye(6)])[:, kept]
    ids, times = data[kept][["id", "time"]].to_numpy().T
    np.testing.assert_allclose(root.T @ root, 4 * 0.5 ** np.abs(times[:, None] - times) * (ids[:, None] == ids))


@pytest.mark.parametrize("structure", ["mcd", "ar1-nugget-by"])
def test_build_names_the_mean_and_the_factors(structure):
    model = make(DATA, STRUCTURES[structure])
    fit = model.optimize()
    point = {each.name: fit.values[0, each.place].reshape(each.shape) for each in model.problem.space.blocks}
    built = pm.do(model.build(deterministics=True), point)
    mu, T, D, precision = pm.draw([built[name] for name in ("mu", "T", "D", "precision")])
    if structure != "mcd":
        T, D, precision = T[3], D[3], precision[3]
    covariance = fit.covariance(3).to_numpy()
    np.testing.assert_allclose(mu[mu != 0], fit.fitted_means)
    np.testing.assert_allclose(precision @ covariance, np.eye(5), atol=1e-9)
    np.testing.assert_allclose(T @ covariance @ T.T, D, atol=1e-9)
    np.testing.assert_allclose(np.triu(T), np.eye(5), atol=1e-12)


@pytest.mark.parametrize(
    ("structure", "formula", "options"),
    [
        (bc.ARMA(2, 1), "y ~ x", {}),
        (bc.Matern(1.5), "y ~ x + (1 + time | id)", {}),
        (bc.Autoregressive(variance="arm"), "y ~ x", {}),
        (bc.ModifiedCholesky("time", "lag"), "y ~ x", {"weights": "w"}),
        (bc.Autoregressive(), "y ~ x", {"family": "t"}),
        (
            bc.Independent(),
            "y ~ a * np.exp(b * time)",
            {"nonlinear": {"a": "arm", "b": "1"}, "start": {"a": 3, "b": 0.1}},
        ),
    ],
    ids=["arma", "matern and slopes", "variance formula", "weights", "t", "curve"],
)
def test_build_has_the_likelihood_of_added_terms(structure, formula, options):
    data = simulate(20, missing="dropout").assign(w=lambda data: 1 + data["x"] ** 2)
    model = make(data, structure, formula, **options)
    values = random_values(model)
    assert graph_density(model)(values)[0] == pytest.approx(model.problem.likelihood.joint(values)[0], rel=1e-9)


def test_the_block_draws_from_the_t_family():
    with pm.Model():
        y = block(mu=2.0, family=bc.StudentT(nu=4), parameters={"sigma": 1.5, "rho": 0.6})
    first = pm.draw(y, 400, random_seed=1)[:, :, 0]
    draws = first[first != 0]  # a missed visit holds zero
    assert stats.kstest(draws, stats.t(4, 2.0, 1.5).cdf).pvalue > 0.01
    assert stats.kstest(draws, stats.norm(2.0, 1.5).cdf).pvalue < 0.01


def test_build_truncates_a_prior_that_has_no_log_cdf():
    built = make(DATA, bc.Autoregressive(), priors={"rho": bc.Prior("SkewNormal", mu=0, sigma=1, alpha=2)}).build()
    density = built.compile_logp([built["rho"]], jacobian=False)
    found = [density({**built.initial_point(), "rho_interval__": 2 * np.arctanh(rho)}) for rho in (-0.3, 0.8)]
    assert np.diff(found) == pytest.approx(np.diff(stats.skewnorm.logpdf([-0.3, 0.8], 2)))
    assert np.abs(pm.draw(built["rho"], 30, random_seed=1)).max() < 1


def test_precision_normal_marginalises_on_request_and_warns_if_not_told():
    random = np.random.default_rng(0)
    covariance = bc.inverse_link(random.normal(size=10) / 2)
    tau, y = np.linalg.inv(covariance), random.normal(size=(3, 4))
    present = np.array([[1, 0, 1, 1], [1, 1, 0, 0], [1, 1, 1, 1]], dtype=bool)
    for marginalize, part in (
        (True, lambda k: covariance[np.ix_(k, k)]),
        (False, lambda k: np.linalg.inv(tau[np.ix_(k, k)])),
    ):
        with pm.Model() as own:
            bc.PrecisionNormal("y", 0.0, tau, present, marginalize=marginalize, observed=y)
        expected = [stats.multivariate_normal.logpdf(row[k], cov=part(k)) for row, k in zip(y, present, strict=True)]
        assert own.compile_logp()({}) == pytest.approx(sum(expected))
    with pytest.warns(bc.BayescovWarning, match="marginalize=True"):
        unsaid = bc.PrecisionNormal.dist(0.0, tau, present)
    np.testing.assert_allclose(pm.logp(unsaid, y).eval(), expected)


def test_the_algebra_takes_tensors():
    random = np.random.default_rng(0)
    links, sd, rho = random.normal(size=(2, 10)), random.uniform(1, 2, 4), random.uniform(-0.9, 0.9, 3)
    covariance = bc.inverse_link(links)
    T, D = bc.decompose(covariance)
    pairs = [
        (bc.inverse_link(pytensor.shared(links)), covariance),
        (bc.compose(pt.as_tensor(T), D), covariance),
        (bc.compose(T[0], pt.as_tensor(D[0].diagonal())), covariance[0]),
        (pt.stack(bc.decompose(pt.as_tensor(covariance))), [T, D]),
        (bc.ad1_precision(sd, [pt.as_tensor(rho[0]), *rho[1:]]), bc.ad1_precision(sd, rho).toarray()),
        (bc.ad1_log_determinant(pt.as_tensor(sd), rho), bc.ad1_log_determinant(sd, rho)),
    ]
    for tensor, expected in pairs:
        np.testing.assert_allclose(tensor.eval(), expected, atol=1e-10)
    with pytest.raises(bc.DataError, match="n − 1 correlations"):
        bc.ad1_precision(pt.as_tensor(sd), rho[:1])
    with pytest.raises(bc.DataError, match="specify_shape"):
        bc.inverse_link(pt.vector())
