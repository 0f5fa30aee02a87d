import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayescov as bc
from tests.inference.trials import NUMBERS, WEEKS, fit, trial

DATA = trial()
DATA = DATA.assign(male=DATA["sex"] == "M", cell=DATA["arm"] + DATA["visit"], square=DATA["week"] ** 2)
FORMULA = "y ~ base + sex + arm * visit"


@pytest.fixture(scope="module")
def estimate():
    return fit(FORMULA, DATA)


@pytest.mark.parametrize("weights", ["equal", "proportional"])
def test_means_are_the_hand_computed_ones(estimate, weights):
    beta = estimate.parameters["beta"]
    share = 0.5 if weights == "equal" else DATA["male"].mean()
    expected = beta["Intercept"] + beta["base"] * DATA["base"].mean() + beta["sex[T.M]"] * share
    table = estimate.marginal_means("arm", by="visit", weights=weights)
    assert list(table["visit"]) == [f"VISIT{week}" for week in WEEKS for _ in range(3)]
    assert_allclose(table.query("visit == 'VISIT10'")["estimate"][:2], [expected, expected + beta["arm[T.B]"]])


@pytest.mark.parametrize("weights", ["equal", "proportional"])
@pytest.mark.parametrize("by", ["visit", "week", None])
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ 0 + arm:visit + sex + scale(base)",
        "y ~ C(week) * C(arm, contr.sum) + male + base",
        "y ~ arm + arm:C(week, contr.poly) + C(male) + I(base - 50)",
        "y ~ base + sex + cell",
    ],
)
def test_equivalent_formulas_give_the_same_means(estimate, formula, by, weights):
    if by is None and weights == "proportional" and "cell" in formula:
        by = "week"  # cells are weighted within each arm, and visits over all arms
    found, expected = (each.marginal_means("arm", by=by, weights=weights) for each in (fit(formula, DATA), estimate))
    assert_allclose(found[NUMBERS], expected[NUMBERS], rtol=1e-6)


@pytest.mark.parametrize("terms", ["poly(week, 2)", "(week + square)"])
def test_a_slope_is_evaluated_at_each_visit(estimate, terms):
    curve = fit(f"y ~ base + sex + arm * {terms}", DATA)
    for by in ("week", "visit"):
        assert_allclose(curve.differences("arm", by=by)[NUMBERS], estimate.differences("arm", by=by)[NUMBERS], 1e-6)


def test_dates_and_labels_serve_as_time(estimate):
    dated = DATA.assign(day=pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * DATA["week"], unit="D"))
    expected = estimate.marginal_means("arm", by="visit", change_from="VISIT4")[NUMBERS]
    by_date = fit("y ~ base + sex + arm * C(day)", dated, time="day").marginal_means(
        "arm", by="day", change_from="2024-01-29"
    )
    assert by_date["day"].iloc[0] == pd.Timestamp("2024-01-15")
    assert_allclose(by_date[NUMBERS], expected, rtol=1e-6)
    by_label = fit(FORMULA, DATA, time="visit").marginal_means("arm", by="visit", change_from="VISIT4")
    assert_allclose(by_label[NUMBERS], expected, rtol=1e-6)


def test_labels_follow_irregular_times():
    jittered = DATA.assign(week=DATA["week"] + np.random.default_rng(0).uniform(-0.5, 0.5, len(DATA)))
    table = fit("y ~ visit", jittered, bc.CompoundSymmetry()).marginal_means("visit")
    assert list(table["visit"]) == ["VISIT2", "VISIT4", "VISIT10"]


def test_a_covariate_that_grows_with_time_is_not_taken_for_the_visit():
    aged = fit("y ~ visit + age", DATA.assign(age=DATA["base"] + DATA["week"] / 52))
    beta = aged.parameters["beta"]
    expected = beta["Intercept"] + 50 * beta["age"] + beta.filter(like="visit").sum() / 3
    assert aged.marginal_means(at={"age": 50})["estimate"].item() == pytest.approx(expected)


def test_differences_and_changes(estimate):
    means = estimate.marginal_means("arm", by="week").pivot(index="week", columns="arm", values="estimate")
    changes = means - means.loc[4]
    table = estimate.differences("arm", by="week", reference="B", change_from=4)
    assert list(table["contrast"]) == ["A - B", "C - B"] * 2
    assert_allclose(table["estimate"], changes.sub(changes["B"], axis=0).loc[[2, 10], ["A", "C"]].to_numpy().ravel())
    cells = {("A", 2): 1, ("A", 4): -1, ("B", 2): -1, ("B", 4): 1}
    assert_allclose(estimate.contrast(cells, over=["arm", "week"])[NUMBERS], table[NUMBERS][:1])


def test_at_fixes_covariates_and_factors(estimate):
    low, high = (estimate.marginal_means("arm", at=at) for at in ({"base": 40, "sex": "F"}, {"base": 41, "sex": "M"}))
    assert_allclose(high["estimate"] - low["estimate"], estimate.parameters["beta"][["base", "sex[T.M]"]].sum())


def test_a_factor_made_in_the_formula_is_averaged_over_its_classes():
    made = fit("y ~ arm + C(base > 52)", DATA).marginal_means("arm")
    stored = fit("y ~ arm + high", DATA.assign(high=DATA["base"] > 52)).marginal_means("arm")
    assert_allclose(made[NUMBERS], stored[NUMBERS], rtol=1e-7)


def test_every_form_of_a_contrast(estimate):
    beta = estimate.parameters["beta"]
    weights = {"arm[T.B]": 1, "arm[T.C]": -0.5}
    array = pd.Series(weights).reindex(beta.index, fill_value=0).to_numpy()
    for form in (weights, array, [list(array)], pd.Series(weights), pd.DataFrame([weights]), {"mine": weights}):
        assert estimate.contrast(form)["estimate"].item() == pytest.approx(array @ beta)


def test_an_empty_cell_is_marked_whatever_the_coding():
    data, tables = DATA.query("cell != 'AVISIT10'"), []
    for formula in ("y ~ base + arm * visit", "y ~ base + C(week, contr.sum) * C(arm, contr.helmert)"):
        with pytest.warns(bc.BayescovWarning, match="dropped"):
            estimate = fit(formula, data)
        tables.append(estimate.marginal_means("arm", by="week"))
        assert list(tables[-1]["estimable"]) == [True] * 6 + [False, True, True]
        assert list(estimate.differences("arm", reference="C")["estimate"].isna()) == [True, False]
        assert list(estimate.anova()["numerator_df"])[-1] == 3
    assert_allclose(*(table[NUMBERS] for table in tables), rtol=1e-6)


def test_arms_that_share_a_baseline_differ_by_zero_there():
    data = DATA.assign(treated=(DATA["arm"] == "B") * 1.0)
    table = fit("y ~ visit + treated:I(week - 2)", data).differences("treated", by="visit")
    assert list(table.loc[0, ["estimate", "standard_error", "lower", "upper"]]) == [0, 0, 0, 0]


@pytest.mark.filterwarnings("ignore::bayescov.errors.ConvergenceWarning")
def test_a_posterior_summarises_its_draws():
    model = bc.Model("y ~ sex + week + offset(2 * (sex == 'M'))", DATA, "id", "week", bc.CompoundSymmetry())
    posterior = model.sample(150, chains=1, tune=100, seed=1, engine="numpy", progress=False)
    draws = posterior.values[:, model.problem.design.terms.index("sex[T.M]")] + 2
    row = posterior.differences("sex", by="visit", threshold=1, level=0.9).iloc[-1]
    expected = [draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.05, 0.95]), np.mean(draws > 1)]
    assert_allclose(row[[*NUMBERS[:4], "probability"]].astype(float), expected)
    with pytest.raises(bc.SpecificationError, match="for an Estimate"):
        posterior.marginal_means("sex", inference="cr2")
    with pytest.raises(bc.SpecificationError, match="no p-values"):
        posterior.differences("sex", adjust="holm")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: e.marginal_means("Arm"), "Did you mean 'arm'"),
        (lambda e: e.marginal_means("arm", at={"y": 1}), "does not depend on 'y'"),
        (lambda e: e.marginal_means("arm", by="arm"), "named twice"),
        (lambda e: e.marginal_means("arm", weights="cells"), "not known"),
        (lambda e: e.marginal_means("arm", at={"base": "high"}), "cannot be read"),
        (lambda e: e.marginal_means("arm", at={"week": 3}), "unknown at other values"),
        (lambda e: e.marginal_means("arm", change_from=2), "column of visits"),
        (lambda e: e.differences("arm", reference="D"), "not a level"),
        (lambda e: e.differences("arm", threshold="big"), "finite number"),
        (lambda e: e.contrast([1, 2]), "needs 11 weights"),
        (lambda e: e.contrast({"arm": 1}), "several entries"),
        (lambda e: e.contrast({"age": 1}), "No coefficient"),
    ],
)
def test_bad_requests_are_refused(estimate, call, message):
    with pytest.raises(bc.SpecificationError, match=message):
        call(estimate)


def test_plots_show_the_tables(estimate):
    ax = estimate.plot_marginal_means("arm", by="week")
    (line,) = [line for line in ax.lines if line.get_label() == "B"]
    assert_allclose(line.get_ydata(), estimate.marginal_means("arm", by="week").query("arm == 'B'")["estimate"])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("week", "y")
    assert estimate.plot_differences("arm", axes=ax) is ax
