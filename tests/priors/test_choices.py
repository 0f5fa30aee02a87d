"""Keys that name terms and groups, PyMC's distributions as priors, and the command's text for them."""

import pytest

import bayescov as bc
from bayescov import Prior
from bayescov.cli.constructors import parse_priors

DENTAL = bc.datasets.load("dental")
NARROW = Prior("Normal", sigma=0.5)


def table(priors, covariance=None):
    model = bc.Model("distance ~ C(age) * sex", DENTAL, "subject", "age", covariance or bc.Independent(), priors=priors)
    return model.prior_table()["prior"]


@pytest.mark.parametrize(
    ("key", "titles"),
    [
        ("C(age)", [f"beta[C(age)[T.{age}]]" for age in (10, 12, 14)]),
        ("beta[sex : C(age)]", [f"beta[C(age)[T.{age}]:sex[T.Male]]" for age in (10, 12, 14)]),
        ("sex", ["beta[sex[T.Male]]"]),
        ("lambda[poly(time,2)]", [f"lambda[{sex}, poly(time, 2)[{k}]]" for sex in ("Female", "Male") for k in (1, 2)]),
        ("gamma[Male]", ["gamma[Male, Intercept]", "gamma[Male, lag]"]),
        ("lag", ["gamma[Female, lag]", "gamma[Male, lag]"]),
    ],
)
def test_a_key_names_a_term_or_a_group(key, titles):
    priors = table({key: NARROW}, bc.ModifiedCholesky("poly(time, 2)", "lag", by="sex"))
    assert list(priors.index[priors == repr(NARROW)]) == titles


def test_the_narrower_key_prevails_in_any_order():
    priors = {"C(age)[T.12]": Prior("Normal", sigma=9), "C(age)": Prior("Normal", sigma=[1, 2, 3]), "beta": NARROW}
    for each in (priors, dict(reversed(priors.items()))):
        assert list(table(each).iloc[:4]) == [f"Normal(mu=0, sigma={sigma})" for sigma in (0.5, 1, 9, 3)]
    with pytest.raises(bc.SpecificationError, match="two priors"):
        table({"C(age)": NARROW, "beta[C(age)]": NARROW})


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("Normal", {"mu": [1, 2], "sigma": 3}),
        ("HalfNormal", {"sigma": 2}),
        ("TruncatedNormal", {"mu": 1, "sigma": 2, "lower": 0}),
        ("StudentT", {"nu": 3, "mu": 1, "sigma": 2}),
        ("HalfStudentT", {"nu": 3, "sigma": 2}),
        ("Cauchy", {"alpha": 1, "beta": 2}),
        ("HalfCauchy", {"beta": 2}),
        ("Laplace", {"mu": 1, "b": 2}),
        ("LogNormal", {"mu": 1, "sigma": 2}),
        ("Exponential", {"lam": 3}),
        ("Gamma", {"alpha": 2, "beta": 3}),
        ("InverseGamma", {"alpha": 2, "beta": 3}),
        ("Beta", {"alpha": 2, "beta": 3}),
        ("Uniform", {"lower": 2, "upper": 3}),
        ("Flat", {}),
        ("Weibull", {"alpha": 2, "beta": 3}),
        ("SkewNormal", {"mu": 1, "sigma": 2, "alpha": 3}),
        ("Wald", {"mu": 2, "lam": 3, "alpha": 0}),
        ("Rice", {"b": 0.5, "sigma": 2}),
        ("LogitNormal", {"mu": 0.5, "sigma": 2}),
        ("MvNormal", {"mu": [1, 2], "cov": [[2, 1], [1, 2]]}),
    ],
)
def test_pymcs_distributions_are_converted(name, arguments):
    import pymc as pm

    from bayescov.priors.prior import as_prior

    assert repr(as_prior(getattr(pm, name).dist(**arguments))) == repr(Prior(name, **arguments))


def test_nested_distributions_are_converted_and_others_refused():
    import pymc as pm

    nested = Prior("Gamma", alpha=2, beta=Prior("HalfNormal", sigma=4))
    assert table({"sigma": pm.Gamma.dist(2, pm.HalfNormal.dist(4))}).equals(table({"sigma": nested}))
    nested = Prior("Normal", sigma=Prior("HalfNormal", sigma=4))
    assert table({"beta": pm.Normal.dist(0, pm.HalfNormal.dist(4), shape=8)}).equals(table({"beta": nested}))
    with pm.Model():
        named = pm.Normal("named")
    for value in (named, 2 * pm.Normal.dist(), pm.Poisson.dist(2), pm.Normal.dist(2 * pm.Normal.dist())):
        with pytest.raises(bc.SpecificationError, match="RepeatedNormal"):
            table({"beta": value})


def test_the_command_reads_every_kind():
    texts = [
        "C(x, base=1)=Normal(sigma=HalfNormal(sigma=2))",
        "rho=-0.5",
        "lambda=[1, 2]",
        "gamma=pooled",
        "phi=Horseshoe()",
    ]
    assert parse_priors(texts) == {
        "C(x, base=1)": Prior("Normal", sigma=Prior("HalfNormal", sigma=2)),
        "rho": -0.5,
        "lambda": [1, 2],
        "gamma": "pooled",
        "phi": Prior("Horseshoe"),
    }
