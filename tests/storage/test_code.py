"""Loading runs no code from a file. The formulas here would at worst make a file in the test's own folder."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import bayescov as bc
from tests.shared import load

TOUCH = "open('marker', 'w').close()"


def fitted(formula="distance ~ age", covariance=None, **options):
    data = load("dental").assign(**{"age in years": lambda frame: frame["age"]})
    return bc.Model(formula, data, "subject", "age", covariance or bc.Autoregressive(), **options).optimize("ml")


@pytest.fixture
def marker(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path / "marker"


@pytest.mark.parametrize(
    "formula",
    [
        f"distance ~ I({TOUCH})",
        f"distance ~ {{{TOUCH}}}",
        f"center({TOUCH}) ~ age",
        f"distance ~ poly(age, degree={TOUCH})",
        f"distance ~ Q({TOUCH})",
        f"distance ~ C(sex, levels=[{TOUCH}])",
        f"distance ~ I(age[{TOUCH}])",
        f"distance ~ I([{TOUCH} for k in age])",
        f"distance ~ I((lambda: {TOUCH})())",
        f"distance ~ I({TOUCH}.mean())",
        "distance ~ I(`open`('marker', 'w'))",
        "distance ~ I(age.to_csv('marker'))",
        "distance ~ np.savetxt('marker', age)",
        "distance ~ I(np.log.__name__)",
        "distance ~ np.log(age, out=age)",
        "distance ~ poly(age, **{'degree': 1})",
        "distance ~ center(age + (sex == 'a\"b'))",
    ],
)
def test_a_mean_formula_with_code_is_refused(formula, edited, marker):
    with pytest.raises(bc.SpecificationError, match="not on the list"):
        bc.load(edited("model", lambda model: model.update(formula=formula)))
    assert not marker.exists()


@pytest.mark.parametrize("role", ["variance", "dependence"])
@pytest.mark.parametrize("formula", [f"I({TOUCH})", f"center({TOUCH}) ~ time"])
def test_a_covariance_formula_with_code_is_refused(role, formula, edited, marker):
    with pytest.raises(bc.SpecificationError, match="not on the list"):
        bc.load(edited("model", lambda model: model["covariance"]["arguments"].update({role: formula})))
    assert not marker.exists()


def test_such_a_formula_does_run_once_trusted(edited, marker):
    formula = "distance ~ I(age + (age.to_csv('marker') or 0)) * sex"
    bc.load(edited("model", lambda model: model.update(formula=formula)), trusted=True)
    assert marker.exists()


def test_only_a_structure_can_be_named(edited):
    with pytest.raises(bc.DataError, match="'Regression' is not in this release"):
        bc.load(edited("model", lambda model: model["covariance"].update(name="Regression")))


@pytest.mark.parametrize(
    "formula",
    [
        "np.log(distance) ~ bs(age, df=2, degree=1) + C(sex, contr.sum)",
        "distance ~ C(sex, Treatment(reference='Male')) * poly(`age in years`, 2)",
        "distance ~ Q('age in years') + {age ** 2 / 10} + I(sex == 'Male')",
        "I(distance - 20) ~ np.sin(2 * np.pi * age / 12) + I(age - age.mean()) + np.where(sex == 'Male', 1, 0)",
        "distance ~ C(age, levels=[14, 12, 10, 8]) - 1",
    ],
)
def test_usual_formulas_need_nothing(formula, reload):
    fit = fitted(formula)
    assert reload(fit).log_likelihood == fit.log_likelihood


def test_constants_are_stored(reload):
    fit = fitted("distance ~ bs(age, knots=knots, degree=1) + I(age > k)", context={"knots": np.array([10.0]), "k": 12})
    assert reload(fit).log_likelihood == fit.log_likelihood


def test_an_unlisted_call_needs_trust(path):
    fit = fitted("distance ~ np.hypot(age, 5)")
    with pytest.warns(bc.BayescovWarning, match=r"trusted=True\).*'np.hypot'"):
        fit.save(path)
    with pytest.raises(bc.SpecificationError, match="without trusted"):
        bc.load(path)
    assert bc.load(path, trusted=True).log_likelihood == fit.log_likelihood


def test_a_function_is_handed_back_and_checked(path):
    def bend(x):
        return np.sqrt(x)

    fit = fitted("distance ~ bend(age)", context={"bend": bend})
    with pytest.warns(bc.BayescovWarning, match=r"context=\{'bend': bend\}\)"):
        fit.save(path)
    with pytest.raises(bc.SpecificationError, match="without context"):
        bc.load(path)  # although the caller has one of that name
    with pytest.raises(bc.DataError, match="same structure, family and functions"):
        bc.load(path, context={"bend": np.log})
    pd.testing.assert_frame_equal(bc.load(path, context={"bend": bend}).summary(), fit.summary())


@dataclass(frozen=True, repr=False)
class Exponential(bc.Exponential):
    """A user's class with the name of one of the package's."""


@pytest.mark.parametrize(
    "covariance",
    [Exponential(), bc.NonlinearCholesky(lambda g, steps: g**steps, lambda level: level, {"g": 0.5, "level": 1.0})],
    ids=repr,
)
def test_a_structure_is_handed_back_and_checked(covariance, path):
    fit = fitted(covariance=covariance)
    with pytest.warns(bc.BayescovWarning, match=f"covariance={type(covariance).__name__}"):
        fit.save(path)
    with pytest.raises(bc.SpecificationError, match="without covariance"):
        bc.load(path)
    with pytest.raises(bc.DataError, match="same structure"):
        bc.load(path, covariance=bc.Autoregressive())
    pd.testing.assert_frame_equal(bc.load(path, covariance=covariance).summary(), fit.summary())
