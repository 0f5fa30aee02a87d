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
        fit.predict(DATA[DATA.id == 3].assign(time=lambda data: data.time + 10), kind="measurement")


def test_a_comparison_is_averaged_as_a_factor():
    formulas = ("y ~ arm + I(time > 3)", "y ~ arm + C(time > 3)")
    bare, wrapped = (make(DATA, bc.CompoundSymmetry(), formula).optimize("reml") for formula in formulas)
    np.testing.assert_allclose(bare.marginal_means("arm")["estimate"], wrapped.marginal_means("arm")["estimate"])


def test_only_a_factor_of_many_levels_is_too_large(monkeypatch):
    monkeypatch.setattr("bayescov.design.mean.MAX_MEAN_TERMS", 50)
    assert make(DATA, bc.Independent(), "y ~ C(x > 0)").problem.p == 2
    for formula in ("y ~ C(x)", "y ~ C(x, contr.sum)"):
        with pytest.raises(bc.SizeError, match="200 levels"):
            make(DATA, bc.Independent(), formula)
