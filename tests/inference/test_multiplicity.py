from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayescov as bc
from bayescov.results.inference.multiplicity import LargestT
from tests.inference.trials import fit, trial

DATA = trial(60)
ADJUSTED = ["lower", "upper", "p_value"]


@pytest.fixture(scope="module")
def estimate():
    return fit("y ~ base + arm * visit", DATA)


# The last row, from emmeans on mmrm. Its multivariate t is a random integral, at whole degrees of freedom.
@pytest.mark.parametrize(
    ("options", "contrast", "expected", "tolerance"),
    [
        ({"adjust": "holm", "pairs": True}, "C - B", [-4.978347, -0.556000, 0.009521], 1e-4),
        ({"adjust": "bonferroni"}, "C - A", [-3.530973, 0.545302, 0.193522], 1e-4),
        ({"adjust": "dunnett"}, "C - A", [-3.502774, 0.517103, 0.170411], 2e-3),
        ({"adjust": "tukey"}, "C - B", [-4.924251, -0.610096, 0.008767], 2e-3),
        ({"adjust": "mvt", "family": "table"}, "C - A", [-3.875740, 0.890069, 0.402019], 2e-3),
    ],
)
def test_adjustments_are_those_of_emmeans(estimate, options, contrast, expected, tolerance):
    row = estimate.differences("arm", by="visit", **options).iloc[-1]
    assert row["contrast"] == contrast
    assert_allclose(row[ADJUSTED].astype(float), expected, atol=tolerance)


def test_holm_never_lets_a_larger_p_value_fall_below_a_smaller(estimate):
    table = estimate.differences("arm", by="visit", pairs=True, adjust="holm").tail(3)
    assert list(table["contrast"]) == ["B - A", "C - A", "C - B"]
    assert_allclose(table["p_value"], [0.193522, 0.193522, 0.009521], atol=1e-5)  # emmeans


@pytest.mark.parametrize("groups", [3, 8])
def test_equal_groups_give_the_studentized_range(groups):
    largest = LargestT(np.array([a - b for a, b in combinations(np.eye(groups), 2)]))
    for df in (7.5, np.inf):
        for value in (0.5, 2.5, 6):
            expected = stats.studentized_range.sf(value * np.sqrt(2), groups, df)
            assert largest.survival(value, df) == pytest.approx(expected, rel=1e-3)
        assert stats.studentized_range.sf(largest.critical_value(0.05, df) * np.sqrt(2), groups, df) == pytest.approx(
            0.05, rel=1e-3
        )


def test_an_interval_touches_zero_at_its_adjusted_p_value(estimate):
    first, again = (estimate.differences("arm", adjust="tukey", inference="kenward-roger") for _ in range(2))
    assert first.equals(again)
    level = 1 - first["p_value"].iloc[-1]
    table = estimate.differences("arm", adjust="tukey", inference="kenward-roger", level=level)
    assert table["upper"].iloc[-1] == pytest.approx(0, abs=1e-8)


def test_contrasts_are_one_family_in_which_a_repeat_costs_nothing(estimate):
    weights = [[-1, 1, 0], [-1, 0, 1], [2, 0, -2]]
    table = estimate.contrast(weights, over="arm", adjust="mvt")
    assert_allclose(table[ADJUSTED][:2], estimate.differences("arm", adjust="dunnett")[ADJUSTED], atol=1e-4)


def test_rows_that_are_no_tests_are_not_counted():
    with pytest.warns(bc.BayescovWarning, match="dropped"):
        holed = fit("y ~ arm * visit", DATA.query("not (arm == 'C' and week == 4)"))
    plain, adjusted = (holed.differences("arm", by="week", adjust=adjust) for adjust in (None, "bonferroni"))
    assert_allclose(adjusted["p_value"], np.minimum(plain["p_value"] * [2, 2, 1, np.nan, 2, 2], 1))
    shared = fit("y ~ visit + treated:I(week - 2)", DATA.assign(treated=1.0 * (DATA["arm"] == "B")))
    table = shared.differences("treated", by="visit", adjust="mvt", family="table")
    assert_allclose(table[ADJUSTED], shared.differences("treated", by="visit")[ADJUSTED], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"adjust": "sidak"}, "not known"),
        ({"adjust": "holm", "family": "visit"}, "not known"),
        ({"family": "table"}, "Pass adjust="),
        ({"adjust": "dunnett", "pairs": True}, "one level"),
        ({"adjust": "tukey", "reference": "B"}, "no one reference"),
        ({"pairs": "B"}, "must be True"),
    ],
)
def test_options_that_conflict_are_refused(estimate, options, message):
    with pytest.raises(bc.SpecificationError, match=message):
        estimate.differences("arm", **options)
