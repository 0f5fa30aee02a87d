"""Responses that are computed from text or truths, and functions that give nothing."""

import numpy as np
import pandas as pd
import pytest

import bayescov as bc

DENTAL = bc.datasets.load("dental")
GRADES = {"low": 1, "middle": 2, "high": 4}
GRADED = DENTAL.assign(grade=pd.qcut(DENTAL["distance"], 3, list(GRADES)).astype(object).mask(DENTAL.index == 5))
GRADED["score"] = GRADED["grade"].map(GRADES)


def score(grade):
    return [GRADES[each] for each in grade]


def dental(formula, data=GRADED, covariance=None, **options):
    return bc.Model(formula, data, "subject", "age", covariance or bc.CompoundSymmetry(), **options)


@pytest.mark.parametrize("kind", [object, "category", "string"])
@pytest.mark.parametrize(
    "left",
    [
        "score(grade)",
        "I(grade.map(codes))",
        "np.where(grade == 'low', 1, np.where('high' == grade, 4, 2))",
        "I(1 + grade.isin(['middle', 'high']) + 2 * np.isin(grade, ['high']))",
    ],
)
def test_a_response_may_be_computed_from_text(left, kind):
    data = GRADED.astype({"grade": kind}).drop(columns="score")
    fit = dental(f"{left} ~ age", data, context={"codes": GRADES, "score": score}).optimize("ml")
    right = dental("score ~ age").optimize("ml")
    assert fit.log_likelihood == pytest.approx(right.log_likelihood)
    for given in ("data", "new_data"):
        np.testing.assert_allclose(*(each.predict(given=given)["estimate"] for each in (fit, right)))


def test_a_response_from_text_is_drawn_and_saved(tmp_path):
    fit = dental("I(1 * (grade == 'middle') + 3 * (grade == 'high')) ~ age").optimize("ml")
    with pytest.warns(bc.BayescovWarning, match="in a new column"):
        drawn = fit.simulate(seed=1), fit.impute(1, seed=1)[0]
    assert [each[fit.design.mean.response_name].isna().sum() for each in drawn] == [1, 0]
    fit.save(tmp_path / "fit.bayescov")
    assert bc.load(tmp_path / "fit.bayescov").log_likelihood == pytest.approx(fit.log_likelihood)


@pytest.mark.parametrize("left", ["I(1 * (answer == 'yes'))", "I(answer != 'no')", "I(wheeze > 0)"])
def test_a_comparison_is_a_yes_or_no(left):
    data = bc.datasets.load("wheeze").assign(answer=lambda rows: np.where(rows["wheeze"], "yes", "no"))
    found, right = (bc.gee(f"{each} ~ age", data, "child", "age", family="binomial") for each in (left, "wheeze"))
    np.testing.assert_allclose(found.summary(), right.summary())


@pytest.mark.parametrize(
    ("left", "message"),
    [("np.log(grade)", "should hold numbers"), ("I(grade > 2)", "should hold numbers"), ("I(grade.copy())", "text")],
)
def test_text_is_no_number(left, message):
    with pytest.raises(bc.BayescovError, match=message):
        dental(f"{left} ~ age")


@pytest.mark.parametrize("left", ["I(distance > 24)", "I(1 + (distance > 24))", "distance + I(distance % 1 > 0)"])
def test_a_normal_model_of_two_values_says_so(left):
    with pytest.warns(bc.BayescovWarning, match="only ever [01] or [12].*family='binomial'"):
        fit = dental(f"{left} ~ age").optimize("ml")
    assert "only ever" in " ".join(fit.summary().attrs["notes"])


@pytest.mark.parametrize("result", [None, {}, np.empty((len(DENTAL), 0))])
@pytest.mark.parametrize(
    ("formula", "variance"),
    [
        ("distance ~ sex * centred(age)", None),
        ("distance ~ age + (1 + centred(age) | subject)", None),
        ("centred(distance) ~ age", None),
        ("distance ~ age", "centred(time)"),
    ],
)
def test_a_function_that_gives_nothing_is_refused(formula, variance, result):
    with pytest.raises(bc.SpecificationError, match=r"centred\(\w+\) gives nothing"):
        dental(formula, DENTAL, bc.Independent(variance=variance), context={"centred": lambda _: result})


@pytest.mark.parametrize("term", ["C(centred(age))", "offset(centred(age))", "I(2 * centred(age))", "absent"])
def test_nothing_inside_a_term_is_refused(term):
    with pytest.raises(bc.SpecificationError, match=r"centred|absent"):
        dental(f"distance ~ sex + {term}", context={"centred": lambda _: None, "absent": None})
