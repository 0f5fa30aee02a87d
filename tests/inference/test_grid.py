"""The rules of the reference grid: emmeans' values, and properties on random designs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayescov as bc
from tests.inference import designs
from tests.inference.trials import NUMBERS, fit

pytestmark = pytest.mark.filterwarnings("ignore:Mean terms dropped")

# For each design, an additive formula and the columns that by= may name.
ADDITIVE = [
    (designs.parallel, "trt + sex + base + visit + on", ["visit", "week", "time", "sex", "late", ["sex", "week"]]),
    (designs.parallel, "trt + late + time", ["time", "visit", "late"]),
    (designs.crossover, "sequence + visit + trt + sex", ["visit", "sequence", "time", ["sequence", "visit"]]),
    (designs.crossover, "sequence + time + trt", ["visit", "sequence", "time"]),
    (designs.nested, "trt + region + site + ward + visit", ["region", "visit", "site", "ward"]),
    (designs.nested, "trt + region / number + base", ["region", "time"]),
    (designs.irregular, "trt + sex + time", ["time", "visit", "sex"]),
    (designs.irregular, "trt + visit + time + base", ["time", "visit"]),
]


def least_squares(terms, data):
    return fit(f"y ~ {terms}", data, bc.Independent(), time="time")


@pytest.mark.parametrize(("seed", "weights"), [(0, "equal"), (1, "proportional")])
@pytest.mark.parametrize(("design", "terms", "columns"), ADDITIVE)
def test_in_an_additive_model_every_difference_is_the_coefficient(design, terms, columns, seed, weights):
    estimate = least_squares(terms, design(seed))
    beta = estimate.parameters["beta"]
    for by in [None, *columns]:
        table = estimate.differences("trt", by=by, weights=weights)
        assert set(table["contrast"]) == {"high - ctl", "low - ctl"}
        assert_allclose(table["estimate"], beta[[f"trt[T.{level}]" for level in table["trt"]]], atol=1e-9)


@pytest.mark.parametrize(("seed", "weights"), [(0, "equal"), (1, "proportional")])
@pytest.mark.parametrize(
    ("design", "terms"),
    [
        (designs.parallel, ["trt * visit", "sex", "base", "on"]),
        (designs.crossover, ["sequence", "visit", "trt * sex"]),
        (designs.nested, ["region * trt", "site", "ward", "visit"]),
        (designs.irregular, ["trt * visit", "time", "sex"]),
    ],
)
def test_renaming_reordering_and_recoding_change_nothing(design, terms, seed, weights):
    data = design(seed)
    random = np.random.default_rng(seed)
    other = data.sample(frac=1, random_state=seed)
    other["id"] = random.permutation(100)[other["id"]]
    for name in other.columns.intersection(["sex", "sequence", "region", "site", "ward", "visit"]):
        codes, levels = pd.factorize(other[name])
        other[name] = [f"L{code}" for code in random.permutation(len(levels))[codes]]
    other = other.rename(columns={"site": "a_site", "visit": "a_visit"})
    recoded = " + ".join(reversed(terms)).replace("site", "C(a_site, contr.helmert)").replace("visit", "a_visit")
    first = least_squares(" + ".join(terms), data)
    second = least_squares("0 + " + recoded.replace("trt", "C(trt, contr.sum)"), other)
    for by, renamed in [(None, None), ("visit", "a_visit")]:
        expected = first.marginal_means("trt", by=by, weights=weights)
        assert_allclose(second.marginal_means("trt", by=renamed, weights=weights)[NUMBERS], expected[NUMBERS], 1e-5)
    assert_allclose(np.sort(second.anova()["statistic"]), np.sort(first.anova()["statistic"]), rtol=1e-6)


@pytest.mark.parametrize(
    "terms",
    ["trt + C(week) + on", "trt + visit + C(on)", "trt + visit + trt:late", "trt * visit + sex", "visit + on"],
)
def test_the_overall_difference_is_the_average_over_visits(terms):
    estimate = least_squares(terms, designs.parallel(0))
    by_visit = estimate.differences("trt", by="week").groupby("trt")["estimate"].mean()
    assert by_visit["high"] != 0
    assert_allclose(estimate.differences("trt")["estimate"], by_visit, atol=1e-10)


def test_a_column_made_from_arm_and_visit_moves_only_if_the_formula_lacks_the_arm():
    data = designs.parallel(0)
    alone = least_squares("visit + on", data)
    found = alone.differences("trt", by="visit").query("trt == 'high'")["estimate"]
    assert_allclose(found, alone.parameters["beta"]["on"] * np.array([0, 1, 1, 1]))
    notes = least_squares("trt + visit + on", data).differences("trt").attrs["notes"]
    assert any(note.startswith("on is held fixed") for note in notes)


def test_only_visits_and_phases_are_put_in_time_order():
    data = designs.irregular(0)
    # Every subject goes from the first label to the second, but at different visits.
    data["state"] = np.where(data["week"] > 2 + 4 * (data["id"] % 2), "active", "waiting")
    data["cell"] = data["trt"] + data["visit"]
    for name, expected in [
        ("trt", ["ctl", "high", "low"]),
        ("state", ["active", "waiting"]),
        ("cell", sorted(set(data["cell"]))),
        ("visit", ["V2", "V4", "V10", "V12"]),
    ]:
        assert list(least_squares(name, data).marginal_means(name)[name]) == expected
    data = designs.parallel(0).replace({"early": "run-in"})
    assert list(least_squares("late", data).marginal_means("late")["late"]) == ["run-in", "late"]


def test_visit_labels_stand_for_their_mean_times():
    data = designs.irregular(0)
    estimate = least_squares("trt * time", data)
    times = data.groupby("week")["time"].mean().tolist()
    expected = estimate.marginal_means("trt", by="time", at={"time": times})
    assert_allclose(estimate.marginal_means("trt", by="visit")[NUMBERS], expected[NUMBERS])


def test_a_two_period_crossover_has_one_treatment_effect():
    random = np.random.default_rng(1)
    data = pd.DataFrame({"id": np.arange(48) // 2, "period": np.arange(48) % 2 + 1})
    data["sequence"] = np.where(data["id"] <= 10, "RT", "TR")
    is_test = (data["sequence"] == "RT") == (data["period"] == 2)
    data["product"] = np.where(is_test, "T", "R")
    data["y"] = np.round(random.normal(0, 3, 24)[data["id"]] + is_test + random.normal(0, 0.5, 48), 2)
    estimate = fit("y ~ sequence + C(period) + product", data, bc.CompoundSymmetry(), time="period")
    table = estimate.differences("product", by="period")
    assert_allclose(table[["estimate", "standard_error"]], [[1.046014, 0.1261]] * 2, atol=1e-4)  # mmrm and emmeans


def test_a_region_of_one_site_counts_as_much_as_a_region_of_four():
    random = np.random.default_rng(1)
    data = pd.DataFrame({"id": np.arange(160) // 4, "week": np.arange(160) % 4 + 1})
    data["treated"] = data["id"] % 2
    data["site"] = data["id"] % 5
    data["region"] = np.where(data["site"] == 0, "north", "south")
    data["y"] = 10 + 0.4 * data["week"] * data["treated"] + 3 * (data["site"] == 0)
    data["y"] += random.normal(size=40)[data["id"]] + random.normal(size=160)
    means = fit("y ~ region + C(site) + C(treated) * C(week)", data).marginal_means("treated")
    assert_allclose(means["estimate"], [11.381523, 12.491807], atol=1e-3)  # mmrm and emmeans


# From emmeans on lm, sorted.
@pytest.mark.parametrize(
    ("terms", "factor", "options", "expected"),
    [
        ("region / site + trt + sex", "region", {}, [2.226010, 4.001288]),
        ("region / number + trt + sex", "region", {}, [2.226010, 4.001288]),
        ("region / number + trt + sex", "trt", {"weights": "proportional"}, [3.037538, 3.190111, 3.465695]),
        ("region + site + ward + trt", "trt", {}, [2.542351, 2.863117, 3.384691]),
        ("region + site + ward + trt", "trt", {"weights": "proportional"}, [2.841633, 3.162398, 3.683973]),
        ("site + trt * region", "trt", {}, [2.487007, 2.926271, 3.396299]),
        ("region + site + trt", "trt", {"at": {"site": ["a", "c", "d"]}}, [2.991895, 3.321293, 3.835570]),
    ],
)
def test_nested_means_are_those_of_emmeans(terms, factor, options, expected):
    table = least_squares(terms, designs.nested(0)).marginal_means(factor, **options)
    assert_allclose(np.sort(table["estimate"]), expected, atol=1e-6)


# From emmeans' joint_tests on lm: each term's F and its degrees of freedom.
@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("region / site + trt + sex", {"region": (52.906, 1), "region:site": (2.379, 4)}),
        ("region / number + trt + sex", {"region": (52.906, 1), "region:number": (2.379, 4)}),
        ("region + site + ward + trt", {"region": (43.768, 1), "site": (3.677, 4), "ward": (0.385, 3)}),
        ("site + trt * region", {"region": (44.555, 1), "site": (3.899, 4), "trt:region": (1.317, 2)}),
    ],
)
def test_nested_type_three_tests_are_those_of_emmeans(terms, expected):
    table = least_squares(terms, designs.nested(0)).anova().loc[list(expected)]
    assert_allclose(table[["statistic", "numerator_df"]], list(expected.values()), atol=6e-4)


def test_the_test_of_an_outer_factor_is_that_of_its_difference():
    estimate = fit("y ~ region / site + visit", designs.nested(1), bc.CompoundSymmetry())
    difference = estimate.differences("region").iloc[0]
    test = estimate.anova().loc["region"]
    assert_allclose(test[["statistic", "p_value"]], [difference["statistic"] ** 2, difference["p_value"]], rtol=1e-6)


def test_a_nested_factor_is_compared_within_its_groups():
    estimate = least_squares("region + site", designs.nested(0))
    within = estimate.differences("site", by="region")
    assert list(within["contrast"]) == ["b - a", "d - c", "e - c", "f - c"]
    assert_allclose(within["estimate"][1:], estimate.differences("site", reference="c")["estimate"][2:])
    assert list(estimate.marginal_means("site", at={"region": "north"})["estimable"]) == [True] * 2 + [False] * 4
    with pytest.raises(bc.SpecificationError, match="never occur together"):
        estimate.marginal_means(at={"region": "north", "site": "f"})


# From emmeans on lm.
@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("trt * male + visit", [4.971821, 4.182823, 5.124461]),
        ("trt:male", [4.944787, 4.211012, 5.119007]),
        ("trt * ns(base, df=3) + male", [5.042131, 4.562853, 5.229158]),
        ("trt + offset(log(base))", [4.655405, 4.167612, 4.860525]),
        ("trt + offset(dose)", [6.275981, 1.796832, 5.454408]),
        ("trt + male + offset(2 * male) + offset(base)", [4.958337, 3.988380, 5.293909]),
    ],
)
def test_means_with_booleans_splines_and_offsets_are_those_of_emmeans(terms, expected):
    data = designs.parallel(0)
    data["male"] = data["sex"] == "M"
    data["dose"] = data["trt"].map({"ctl": 1, "low": 2, "high": 5})
    assert_allclose(least_squares(terms, data).marginal_means("trt")["estimate"], expected, atol=1e-6)


def test_an_offset_of_a_term_in_the_model_changes_no_mean():
    data = designs.parallel(0)
    plain = least_squares("trt * visit + base", data)
    offset = least_squares("trt * visit + base + offset(base + week * (trt == 'low'))", data)
    for table in (
        lambda each: each.marginal_means("trt", weights="proportional", at={"base": 25}),
        lambda each: each.differences("trt", by="visit", change_from="V2", adjust="holm"),
        lambda each: each.contrast([1, 1, 3], over="trt"),
    ):
        assert_allclose(table(offset)[[*NUMBERS, "p_value"]], table(plain)[[*NUMBERS, "p_value"]], rtol=1e-5)


def test_an_offset_needs_a_value():
    estimate = least_squares("I(base > 20) + trt + offset(log(base))", designs.parallel(0))
    with pytest.raises(bc.SpecificationError, match="no natural average"):
        estimate.marginal_means("trt")
    with pytest.raises(bc.DataError, match="offset is infinite"):
        estimate.marginal_means("trt", at={"base": 0})
