import numpy as np
import pytest

import bayescov as bc
from bayescov.priors.families import FAMILIES
from tests.cases import make, simulate

DATA, STRUCTURE = simulate(), bc.ModifiedCholesky("time", "lag")
ARGUMENTS = {
    "mu": 0.2,
    "sigma": 0.7,
    "nu": 4,
    "alpha": 2.5,
    "beta": 1.5,
    "b": 0.6,
    "lam": 2,
    "lower": 0.1,
    "upper": 0.9,
}


@pytest.mark.parametrize("name", [name for name in FAMILIES if "Flat" not in name])
def test_numpy_density_is_pymcs(name):
    from bayescov.priors.symbolic import compile_kernel, inspect_distribution

    prior = bc.Prior(name, **{key: ARGUMENTS[key] for key in FAMILIES[name].defaults})
    theirs, x = compile_kernel(name, prior.arguments), np.array([0.15, 0.4, 0.85])
    value, gradient = FAMILIES[name].kernel(x, **prior.arguments)
    assert np.ptp([theirs(x[[i]])[0] - value[i] for i in range(3)]) < 1e-10
    np.testing.assert_allclose(theirs(x)[1], gradient, atol=1e-10)
    np.testing.assert_allclose(inspect_distribution(name, prior.arguments)[1], prior.support)


@pytest.mark.parametrize("key", ["x", "beta[x]", "nested"])
def test_a_prior_on_one_term_leaves_the_rest(key):
    tight = bc.Prior("Normal", mu=2, sigma=1e-4)
    model = make(DATA, STRUCTURE, priors={"beta": {"x": tight}} if key == "nested" else {key: tight})
    assert model.optimize().parameters["beta"]["x"] == pytest.approx(2, abs=1e-3)
    changed = model.prior_table().prior != make(DATA, STRUCTURE).prior_table().prior
    assert list(changed.index[changed]) == ["beta[x]"]


def test_a_prior_can_put_the_map_on_its_own_boundary():
    model = make(DATA, STRUCTURE, priors={"beta[x]": bc.Prior("Uniform", lower=-1, upper=0)})
    with pytest.warns(bc.BayescovWarning, match=r"boundary: beta\[x\] at 0"):
        assert model.optimize().parameters["beta"]["x"] == pytest.approx(0, abs=1e-6)
    assert model.optimize("ml").parameters["beta"]["x"] > 0.3


@pytest.mark.parametrize("formula", ["y ~ time + arm", "y ~ 0 + C(time):arm", "y ~ I(time + 2000) + arm"])
def test_default_priors_are_weak(formula):
    model = make(DATA.assign(y=DATA.y + 5000), STRUCTURE, formula)
    ml, mode = model.optimize("ml"), model.optimize("map")
    for name in ("beta", "lambda", "gamma"):
        assert (np.abs(ml.parameters[name] - mode.parameters[name]) < 0.1 * ml.standard_errors[name]).all()
        np.testing.assert_allclose(mode.standard_errors[name], ml.standard_errors[name], rtol=0.01)


def test_a_multivariate_prior_on_beta_gives_the_conjugate_mean():
    mean, covariance = np.array([1.0, 0, 0, 0]), 0.01 * (np.eye(4) + 0.5)
    fit = make(DATA, STRUCTURE, priors={"beta": bc.Prior("MvNormal", mu=mean, cov=covariance)}).optimize()
    profile = fit.uncertainty.profile
    data_precision, precision = np.linalg.inv(profile.beta_covariance), np.linalg.inv(covariance)
    expected = np.linalg.solve(data_precision + precision, data_precision @ profile.beta + precision @ mean)
    np.testing.assert_allclose(fit.parameters["beta"], expected, atol=1e-6)
    np.testing.assert_allclose(
        fit.standard_errors["beta"] ** 2, np.diag(np.linalg.inv(data_precision + precision)), rtol=1e-5
    )


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        (lambda: {"lamda": "flat"}, "Did you mean 'lambda'"),
        (lambda: {"time": "flat"}, r"beta\[time\]', 'lambda\[time\]"),
        (lambda: "vague", "None, 'flat', or a dict"),
        (lambda: {"beta": "wide"}, "must be a bc.Prior"),
        (lambda: {"beta": bc.Prior("Normal", mu=[1, 2])}, r"shape \(4,\)"),
        (lambda: {"beta": bc.Prior("Normal", sigma=-1)}, "sigma > 0"),
        (lambda: {"beta": bc.Prior("Normal", sd=1)}, "no argument 'sd'.*'sigma'"),
        (lambda: {"beta": bc.Prior("Logistic", mu=0, s=-1)}, "PyMC refuses"),
        (lambda: {"beta": bc.Prior("Nromal")}, "Did you mean 'Normal'"),
        (lambda: {"beta": bc.Prior("Poisson", mu=1)}, "not a continuous"),
        (lambda: {"beta": bc.Prior("Normal", mu="a")}, "finite numbers"),
        (lambda: {"beta": bc.Prior("Uniform", lower=2, upper=1)}, "lower < upper"),
        (lambda: {"beta": bc.Prior("MvNormal", mu=[0, 0], cov=np.eye(2))}, "exactly the 4 terms"),
    ],
)
def test_bad_priors_are_explained(priors, message):
    with pytest.raises(bc.SpecificationError, match=message):
        make(DATA, STRUCTURE, priors=priors())


def test_a_prior_outside_the_parameters_range_is_refused():
    with pytest.raises(bc.SpecificationError, match="'rho' excludes every value"):
        make(DATA, bc.Autoregressive(), priors={"rho": bc.Prior("Uniform", lower=2, upper=3)})
