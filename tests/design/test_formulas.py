import numpy as np
import pytest

import bayescov as bc
from tests.cases import make, simulate

DATA = simulate(missing="none").assign(size=lambda data: np.sin(data.id))


@pytest.mark.parametrize(
    ("formula", "variance", "dependence"),
    [
        ("y ~ I(x - x.mean())", "1", "1"),
        ("y ~ C(x > x.median())", "1", "1"),
        ("y ~ x", "I(size - size.mean())", "1"),
        ("y ~ x", "1", "I(lag / lag.max())"),
    ],
)
def test_a_term_that_depends_on_other_rows_is_not_extended_to_new_data(formula, variance, dependence):
    fit = make(DATA, bc.ModifiedCholesky(variance, dependence), formula).optimize()
    with pytest.raises(bc.SpecificationError, match="depends on other rows"):
        fit.predict(DATA[DATA.id == 3].assign(time=lambda data: data.time.replace(6, 7.25)), kind="measurement")


def test_a_comparison_is_averaged_as_a_factor():
    formulas = ("y ~ arm + I(time > 3)", "y ~ arm + C(time > 3)")
    bare, wrapped = (make(DATA, bc.CompoundSymmetry(), formula).optimize("reml") for formula in formulas)
    np.testing.assert_allclose(bare.marginal_means("arm")["estimate"], wrapped.marginal_means("arm")["estimate"])


def test_only_a_factor_of_many_levels_is_too_large(monkeypatch):
    monkeypatch.setattr("bayescov.design.mean.MAX_MEAN_TERMS", 50)
    assert make(DATA, bc.Independent(), "y ~ C(x > 0)").problem.design.p == 2
    for formula in ("y ~ C(x)", "y ~ C(x, contr.sum)"):
        with pytest.raises(bc.SizeError, match="200 levels"):
            make(DATA, bc.Independent(), formula)


@pytest.mark.parametrize("left", ["y - x", "(y - x)", "np.exp(y) - np.exp(x)", "y**2", "y - 1", "y / x"])
def test_arithmetic_on_the_left_is_never_dropped(left):
    with pytest.raises(bc.SpecificationError, match=r"I\(score - baseline\)"):
        make(DATA, bc.Independent(), f"{left} ~ arm")
    assert make(DATA, bc.Independent(), f"I({left}) ~ arm").problem.design.p == 2


@pytest.mark.parametrize(("term", "message"), [("I(id^2)", r"Write \*\*"), ("I((id > 2) + (id > 4))", "To count")])
def test_arithmetic_that_r_reads_differently_is_refused(term, message):
    with pytest.raises(bc.SpecificationError, match=message):
        make(DATA, bc.Independent(), f"y ~ {term}")


def test_integers_do_not_overflow_and_keep_their_labels():
    data = DATA.assign(seconds=(DATA.time * 86_400).astype(int))
    whole, real = (
        make(each, bc.Independent(), "y ~ I(seconds**4) + arm:C(seconds // 300000)").optimize("ml")
        for each in (data, data.astype({"seconds": float}))
    )
    assert whole.log_likelihood == real.log_likelihood
    assert "C(seconds)[T.172800]" in make(data, bc.Independent(), "y ~ C(seconds)").problem.design.terms


def test_a_missing_boolean_in_an_unused_row_changes_nothing():
    data = DATA.assign(active=DATA.arm == "B", y=DATA.y.where(DATA.x < 1))
    holed = data.assign(active=data.active.astype("boolean").where(data.y.notna()))
    structure = bc.ModifiedCholesky("1", "active:lag")
    plain, fit = (make(each, structure, "y ~ active:time").optimize("reml") for each in (data, holed))
    assert fit.summary().equals(plain.summary())
    np.testing.assert_allclose(fit.predict(data)["estimate"], plain.predict(data)["estimate"])


@pytest.mark.parametrize("unit", [0.1, 1 / 365.25])
def test_equal_lags_stay_equal_in_any_unit(unit):
    data = simulate(times=np.arange(1, 6)).assign(time=lambda data: data.time * unit)
    by_lag, by_steps = (make(data, bc.ModifiedCholesky("1", f"C({name})")).optimize("ml") for name in ("lag", "steps"))
    np.testing.assert_allclose(by_lag.parameters["gamma"], by_steps.parameters["gamma"])
    with pytest.raises(bc.IdentificationError, match="more terms"):
        make(data, bc.ModifiedCholesky("1", "poly(lag, 4)"))


def test_a_schedule_implies_shared_occasions():
    sparse = simulate(times=range(12), missing="none").groupby("id").sample(3, random_state=1)
    assert not make(sparse, bc.Autoregressive()).problem.design.covariance.grid.schedule.shared
    assert make(sparse, bc.Autoregressive(), schedule=range(12)).problem.design.covariance.grid.schedule.shared
