"""Tests between two fits, where offsets and fixed values decide what is nested."""

import numpy as np
import pytest
from scipy import optimize

import bayescov as bc
from tests.combinations.trial import DATA, ml

pytestmark = pytest.mark.filterwarnings("ignore::bayescov.BayescovWarning")
SEEN = DATA.dropna()
CURVE = {"nonlinear": {"a": "1", "b": "1", "k": "1"}, "start": {"a": 4, "b": 10, "k": 0.5}}
DECAY = "decay ~ a + b * np.exp(-k * t)"
SLOPES = "y ~ t + (1 + x | site)"


def rao(slopes, residual):
    """The score statistic of independent errors: N times the R² of the residuals on the larger mean's slopes."""
    return residual @ slopes @ np.linalg.lstsq(slopes, residual)[0] / np.mean(residual**2)


@pytest.mark.parametrize(
    ("null", "priors", "larger", "known"),
    [
        ("y ~ t + x", {"x": 1.0}, "y ~ t + x", SEEN["x"]),
        ("y ~ t + offset(x)", None, "y ~ t + x", SEEN["x"]),
        ("y ~ t", None, "y ~ t + x + offset(3 * x)", 0),
        ("y ~ t + offset(o + x)", None, "y ~ t + x + offset(o)", SEEN["o"] + SEEN["x"]),
    ],
)
def test_the_score_is_taken_at_the_null_s_whole_mean(null, priors, larger, known):
    columns = np.column_stack([np.ones(len(SEEN)), SEEN["t"], SEEN["x"]])
    response = (SEEN["y"] - known).to_numpy()
    residual = response - columns[:, :2] @ np.linalg.lstsq(columns[:, :2], response)[0]
    found = bc.score_test(ml(null, bc.Independent(), priors=priors), ml(larger, bc.Independent()))
    assert found["statistic"].item() == pytest.approx(rao(columns, residual), rel=1e-5)


def test_the_score_test_of_a_curve_uses_its_slopes_at_the_null():
    null = ml(DECAY, bc.Independent(), priors={"beta[k]": 0.4}, **CURVE)

    def mean(beta):
        return beta[0] + beta[1] * np.exp(-beta[2] * SEEN["t"].to_numpy())

    beta = np.r_[null.parameters["beta"], 0.4]
    expected = rao(optimize.approx_fprime(beta, mean), SEEN["decay"].to_numpy() - mean(beta))
    found = bc.score_test(null, ml(DECAY, bc.Independent(), **CURVE))
    assert found["statistic"].item() == pytest.approx(expected, rel=1e-4)


def fits(small, large):
    return [ml(formula, **options) for formula, options in (small, large)]


def fixing(**priors):
    return {"priors": priors}


NOT_NESTED = {
    "an offset in the smaller": (("y ~ t + offset(o)", {}), ("y ~ t + x", {})),
    "an offset in the larger": (("y ~ t", {}), ("y ~ t + x + offset(o)", {})),
    "another fixed coefficient": (("y ~ t + x", fixing(x=1)), ("y ~ t + x + o", fixing(x=2))),
    "a curve's": (
        (DECAY, {**CURVE, **fixing(k=0.4, a=4)}),
        (DECAY, {**CURVE, **fixing(k=0.5)}),
    ),
    "one response's": (("y + z ~ t", {}), ("y + z ~ t + x", {"priors": {"z:x": 1}})),
    "a correlation": (("y ~ t", {}), ("y ~ t + x + o", fixing(rho=0.1))),
    "a shared SD that is absent": (("y ~ t + x", {}), ("y ~ t + x + o + (1 | site)", fixing(sd_site=1))),
    "a shared SD that is free": (("y ~ t + (1 | site)", {}), ("y ~ t + x + o + (1 | site)", fixing(sd_site=2))),
    "a shared correlation": (
        ("y ~ t + (1 + x || site)", {}),
        ("y ~ t + o + (1 + x | site)", fixing(correlation_site=0.5)),
    ),
    "tails beside the normal": (("y ~ t", {}), ("y ~ t + x", {"family": "t", **fixing(nu=5)})),
    "other tails": (("y ~ t", {"family": "t", **fixing(nu=4)}), ("y ~ t + x", {"family": "t", **fixing(nu=5)})),
}
NESTED = {
    "a fixed coefficient": (("y ~ t + offset(x)", {}), ("y ~ t + x + o", fixing(x=1))),
    "a shared SD": (("y ~ t + (1 | site)", fixing(sd_site=1)), ("y ~ t + (1 | site)", {})),
    "the same shared SD": (("y ~ t + (1 | site)", fixing(sd_site=1)), ("y ~ t + x + (1 | site)", fixing(sd_site=1))),
    "the correlation of an absent slope": (("y ~ t + (1 | site)", {}), (SLOPES, fixing(correlation_site=0.5))),
    "the same tails": (("y ~ t", {"family": "t", **fixing(nu=5)}), ("y ~ t + x", {"family": bc.StudentT(5)})),
    "nested priors": (
        ("y ~ t + (1 | site)", fixing(t=bc.Prior("Normal", sigma=bc.Prior("HalfNormal")))),
        ("y ~ t + x + (1 | site)", fixing(sd_site=bc.Prior("HalfNormal", sigma=bc.Prior("HalfNormal")))),
    ),
}


@pytest.mark.parametrize("case", NOT_NESTED)
def test_fits_that_are_not_nested_are_refused(case):
    with pytest.raises(bc.SpecificationError, match="not nested"):
        bc.likelihood_ratio_test(*fits(*NOT_NESTED[case]))


@pytest.mark.parametrize("case", NESTED)
def test_nested_fits_are_tested(case):
    small, large = fits(*NESTED[case])
    found = bc.likelihood_ratio_test(small, large).iloc[0]
    assert (found["statistic"], found["df"]) == pytest.approx((2 * (large.log_likelihood - small.log_likelihood), 1))


def test_restricted_likelihoods_compare_only_under_one_offset():
    def reml(formula, **options):
        return ml(formula, **options).model.optimize("reml")

    plain = reml("y ~ t + x")
    for other in (reml("y ~ t + x + offset(o)"), reml("y ~ t + x + o", priors={"o": 1})):
        with pytest.raises(bc.SpecificationError, match="different mean designs or offsets"):
            bc.compare({"plain": plain, "other": other})
    table = bc.compare({"plain": plain, "absorbed": reml("y ~ t + x + offset(5 * x)")})
    assert table["difference"].max() == pytest.approx(0, abs=1e-6)
