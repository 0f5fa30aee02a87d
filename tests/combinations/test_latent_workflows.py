"""Searches and tests between fits, for responses that give intervals and for subjects' own parameters."""

import json

import numpy as np
import pytest

import bayescov as bc
from bayescov.cli import main
from tests.combinations.trial import DATA, ml, model

pytestmark = pytest.mark.filterwarnings("ignore::bayescov.BayescovWarning")
SHORT = DATA[DATA.t < 4].dropna()
GRADED = {"data": SHORT.assign(grade=np.digitize(SHORT.y, [3, 5])), "family": "ordinal"}


def test_a_search_over_dependence_leaves_a_discrete_response_its_unit_variances():
    graded = model("grade ~ t", **GRADED)
    degrees = bc.search(graded, dependence=[0], progress=False)
    expected = graded.replace(covariance=bc.ModifiedCholesky("1", "1")).optimize("ml")
    assert degrees.log_likelihood.item() == pytest.approx(expected.log_likelihood)


def test_fixed_thresholds_cannot_take_up_an_offset():
    fixed = {"priors": {"threshold": [0, 1]}}
    shifted = "grade ~ t + offset(0 * t + 1)"
    with pytest.raises(bc.SpecificationError, match="not nested"):
        bc.likelihood_ratio_test(ml(shifted, **GRADED, **fixed), ml("grade ~ t + x", **GRADED, **fixed))
    larger = ml("grade ~ t + x", **GRADED)
    tests = [bc.likelihood_ratio_test(ml(null, **GRADED), larger) for null in (shifted, "grade ~ t")]
    assert tests[0].statistic.item() == pytest.approx(tests[1].statistic.item(), abs=0.01)


def test_a_variance_effect_that_misses_the_nugget_is_not_one_on_all_variances():
    data = SHORT.assign(y=SHORT.y + 3 * SHORT.o * np.exp(SHORT.age / 2))
    null = ml(
        "y ~ x",
        bc.Autoregressive(variance="1 + (1 | id)", nugget=True),
        data=data,
        priors={"rho": 0.8, "nugget_sd": 1.0},
    )
    other = ml("y ~ x", bc.ARMA(1, 1, variance="1 + (1 | id)"), data=data)
    with pytest.raises(bc.SpecificationError, match="not nested"):
        bc.likelihood_ratio_test(null, other)


@pytest.mark.parametrize("label", ["0|1", "1|2"])
@pytest.mark.parametrize("value", [-4.0, 4.0])
def test_one_fixed_threshold_stands_for_an_offset(label, value):
    free = ml("grade ~ t", **GRADED)
    shift = value - free.parameters["threshold"][label]
    fixed = ml(f"grade ~ t + offset(0 * t + {shift})", **GRADED, priors={"threshold": {label: value}})
    assert fixed.log_likelihood == pytest.approx(free.log_likelihood, abs=0.01)
    assert ml("grade ~ t", **GRADED, priors={"threshold": {label: value}}).converged


def test_fixed_thresholds_must_rise():
    with pytest.raises(bc.SpecificationError, match="must rise"):
        model("grade ~ t", **GRADED, priors={"threshold": [1, 0]})


def test_the_origin_of_the_response_does_not_change_what_is_censored():
    near, far = (ml(f"I(y + {origin}) ~ t", data=SHORT, family=bc.Censored(origin + 3)) for origin in (0, 1e9))
    assert far.log_likelihood == pytest.approx(near.log_likelihood, abs=1e-3)


def test_a_group_that_is_wholly_censored_has_its_variance_on_the_boundary():
    data = SHORT.assign(y=SHORT.y.mask(SHORT.arm == "b", 0))
    fit = ml("y ~ 1", bc.Independent(by="arm"), data=data, family=bc.Censored(2))
    alone = ml("y ~ 1", bc.Independent(), data=data[data.arm == "a"], family=bc.Censored(2))
    assert fit.boundary == ["sigma[b]"]
    np.testing.assert_allclose(fit.summary().iloc[:2, :2], alone.summary().iloc[:, :2], rtol=1e-3)


def test_a_fit_without_standard_errors_says_why():
    onset = np.random.default_rng(1).uniform(0, 4, 40)[SHORT.id]
    fit = ml("yes ~ C(t)", bc.Unstructured(), data=SHORT.assign(yes=SHORT.t > onset), family="binomial")
    # Rounding decides whether the climb ends here or goes on until Σ is singular.
    assert any("no standard errors" in each or "did not converge" in each for each in fit.cautions)


def test_the_command_explores_by_ml_where_there_is_no_reml(tmp_path, capsys):
    GRADED["data"].to_csv(tmp_path / "grades.csv", index=False)
    flags = ["--formula", "grade ~ t", "--subject", "id", "--time", "t", "--family", "ordinal", "--format", "json"]
    assert main(["explore", str(tmp_path / "grades.csv"), *flags, "--covariance", "Autoregressive"]) == 0
    (row,) = json.loads(capsys.readouterr().out)["ranking"]
    assert row["log_likelihood"] == pytest.approx(ml("grade ~ t", **GRADED).log_likelihood)
