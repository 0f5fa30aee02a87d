"""Booleans, levels, quoted names, the user's functions and natural splines."""

import numpy as np
import pandas as pd
import pytest

import bayescov as bc
from bayescov.design.transforms import natural_spline
from tests.two_arms import fit, trial

DATA = trial()


def beta(formula, data=DATA, **options):
    return fit(formula, data, **options).parameters["beta"]


def test_a_boolean_is_a_factor_whose_contrast_has_its_name():
    found = fit("y ~ treated + treated:week", DATA.assign(y=DATA.y + DATA.week))
    assert found.log_likelihood == pytest.approx(-250.58639, abs=1e-4)  # nlme::gls
    assert list(found.parameters["beta"].index) == ["Intercept", "treated", "treated[False]:week", "treated[True]:week"]
    assert list(beta("y ~ treated * week").index) == ["Intercept", "treated", "week", "treated:week"]


@pytest.mark.parametrize("flag", ["treated", "I(id % 2 == 1)", "np.isin(arm, ['drug'])", "I(~treated)"])
def test_booleans_give_the_model_that_labels_give_in_every_formula(flag):
    found, right = (
        fit(f"y ~ 0 + {name} + {name}:week", DATA, bc.ModifiedCholesky(f"0 + {name}", f"{name}:lag"), occasions="own")
        for name in (flag, "arm")
    )
    assert found.log_likelihood == pytest.approx(right.log_likelihood)
    one = DATA.iloc[[5]]
    np.testing.assert_allclose(found.predict(one, kind="measurement"), right.predict(one, kind="measurement"), 1e-4)


@pytest.mark.parametrize("term", ["I(a + b)", "I(a - b)", "I(-a)", "I(a + (id > 20))", "scale(a + b)", "I(a * b):week"])
def test_booleans_are_numbers_in_arithmetic(term):
    data = DATA.assign(a=DATA.treated, b=DATA.id % 3 == 0)
    pd.testing.assert_series_equal(beta(f"y ~ {term}", data), beta(f"y ~ {term}", data.astype({"a": int, "b": int})))


@pytest.mark.parametrize("term", ["C(bands(base))", "bands(base)", "C(np.where(base > 8, id % 2, np.nan))"])
def test_a_row_with_no_level_is_never_the_reference(term):
    context = {"bands": lambda x: pd.cut(x, [8, 10, 20])}
    with pytest.raises(bc.DataError, match="no level"):
        fit(f"y ~ {term}", DATA, context=context)
    with pytest.raises(bc.DataError, match="no level"):
        fit("y ~ 1", DATA, bc.ModifiedCholesky(term, "1"), context=context)
    with pytest.warns(bc.BayescovWarning, match="prediction is NaN"):
        found = fit(f"y ~ {term}", DATA[DATA.base > 8], context=context).predict(DATA)
    assert found.estimate.isna().equals(DATA.base <= 8)


@pytest.mark.parametrize(
    ("first", "second"),
    [("CD4+", "CD4-"), ("yield", "class"), ("kg/m²", "dose µg"), ("a b", "a b c"), ("it's", 'a "b" (c'), ("µ", "μ")],
)
def test_quoted_names_work_in_any_call_and_share_no_state(first, second, tmp_path):
    plain = DATA.assign(p=500 + 100 * np.sin(DATA.id), q=5 + np.cos(DATA.id))
    data = plain.rename(columns={"p": first, "q": second})
    formula = "y ~ scale({0}) + scale({1}) + np.log({0}):{1}"
    found = fit(formula.format(f"`{first}`", f"`{second}`"), data)
    right = fit(formula.format("p", "q"), plain)
    np.testing.assert_allclose(found.parameters["beta"], right.parameters["beta"])
    assert found.parameters["beta"].index[1].replace("`", "") == f"scale({first})"
    found.save(tmp_path / "fit.nc")
    np.testing.assert_allclose(bc.load(tmp_path / "fit.nc").predict(data[:3]), right.predict(plain[:3]))


def test_the_callers_function_comes_before_a_built_in_but_changes_no_earlier_model(tmp_path):
    earlier = fit("y ~ center(week)", DATA)
    earlier.save(tmp_path / "fit.nc")

    def center(x):
        return x - 1

    def later():
        return bc.Model("y ~ center(week)", DATA, "id", "week", bc.CompoundSymmetry()).optimize("ml")

    np.testing.assert_allclose(later().parameters["beta"], beta("y ~ I(week - 1)"))
    for model in (earlier.model.replace(priors="flat"), bc.load(tmp_path / "fit.nc").model):
        np.testing.assert_allclose(model.optimize("ml").parameters["beta"], beta("y ~ I(week - 2.5)"))


def test_a_librarys_function_or_a_number_does_not_hide_a_built_in():
    from math import log  # noqa: F401

    scale = 3  # noqa: F841
    assert len(beta("y ~ log(week) + scale(base)")) == 3


X = [1, 2, 2.5, 4, 7, 8, 11, 15]


# predict(splines::ns(x, ...), c(-2, 9.5, 20)) in R.
@pytest.mark.parametrize(
    ("x", "options", "expected"),
    [
        (X, {"df": 1}, [[-0.1718108], [0.48679726], [1.08813506]]),
        (
            X,
            {"df": 3},
            [
                [0.3103816, -0.81827876, 0.50789716],
                [0.48423575, 0.35953919, 0.02118041],
                [-0.97628305, 0.52838258, 1.44790047],
            ],
        ),
        (
            X,
            {"knots": [3, 9], "boundary_knots": [2, 12], "intercept": True},
            [
                [-1.72619899, -0.35489018, 1.41956071, -1.06467053],
                [0.05756376, 0.44963172, 0.27709042, 0.21540749],
                [0, -2.26923077, 1.07692308, 2.19230769],
            ],
        ),
        (
            X,
            {"df": 4, "boundary_knots": [2, 12]},
            [
                [0, 0.86193277, -2.1801829, 1.31825012],
                [0.06198475, 0.46744133, 0.29248441, 0.1780895],
                [0, -2.51101635, 0.70433547, 2.80668088],
            ],
        ),
        (
            [1, 1, 1, 1, 2, 4, 7, 15],
            {"df": 3},
            [
                [1.27783804, -2.77929773, 1.50145969],
                [0.36745929, 0.36427629, 0.19395761],
                [-0.77091128, 0.39101775, 1.37989353],
            ],
        ),
    ],
)
def test_the_natural_spline_is_rs(x, options, expected):
    state = {}
    natural_spline(x, **options, _state=state)
    found = natural_spline([-2, 9.5, 20], **options, _state=state)
    np.testing.assert_allclose(np.column_stack(list(found.values())), expected, atol=1e-7)


def test_a_natural_spline_in_a_formula():
    found = fit("y ~ ns(week, 3)", DATA)
    assert list(found.parameters["beta"].index[1:]) == [f"ns(week, 3)[{k}]" for k in (1, 2, 3)]
    np.testing.assert_allclose(found.predict(DATA[1:3]), fit("y ~ C(week)", DATA).predict(DATA[1:3]), rtol=1e-5)
    with pytest.raises(bc.SpecificationError, match="strictly between 1 and 4"):
        fit("y ~ ns(week, knots=[9])", DATA)


def test_a_helper_that_only_shares_a_built_ins_name_gives_way_with_a_warning():
    dental = bc.datasets.load("dental")
    expected = bc.Model("distance ~ poly(age, 2)", dental, "subject", "age").optimize("ml").log_likelihood

    def poly(q, d):
        return bc.ModifiedCholesky(f"poly(time, {q})", f"poly(lag, {d})")

    with pytest.warns(bc.BayescovWarning, match="Your own 'poly' failed in the formula, so the built-in"):
        model = bc.Model("distance ~ poly(age, 2)", dental, "subject", "age")
    assert model.optimize("ml").log_likelihood == pytest.approx(expected)
    with pytest.raises(bc.SpecificationError):
        bc.Model("distance ~ poly(age, 2)", dental, "subject", "age", context={"poly": poly})


def test_only_the_function_that_fails_gives_way():
    def poly(q):
        return q

    def scale(x):
        return 10 * x

    dental = bc.datasets.load("dental")
    structure = bc.ModifiedCholesky("1", "poly(lag, 2)")
    with pytest.warns(bc.BayescovWarning, match="Your own 'poly' failed"):
        model = bc.Model("distance ~ scale(age)", dental, "subject", "age", structure)
    assert model.optimize("ml").parameters["beta"]["scale(age)"] == pytest.approx(0.066, abs=0.005)
    # Nor does a function give way for a fault that is not its own.
    with pytest.raises(bc.IdentificationError, match="adds nothing"):
        bc.Model("distance ~ (1 + scale(0 * age + 1) | subject)", dental, "subject", "age")
