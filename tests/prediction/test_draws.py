import numpy as np
import pandas as pd
import pytest

import bayescov as bc
from bayescov.analysis.prediction import blocks
from bayescov.analysis.prediction.parameter_values import uncertain_values
from tests.shared import load

TRUTH = {"beta": [17, 0.7], "sigma": 2, "rho": 0.6}


@pytest.fixture(scope="module")
def model():
    return bc.Model("distance ~ age", load("dental"), "subject", "age", bc.Autoregressive())


@pytest.fixture(scope="module")
def trial():
    return bc.Model("bdi ~ bdi_pre + C(month) * treatment", load("btheb"), "subject", "month").optimize("reml")


def schedule(subjects, ages):
    return pd.MultiIndex.from_product([range(subjects), ages], names=["subject", "age"]).to_frame(index=False)


@pytest.mark.parametrize("recursion", [False, True])
def test_simulated_data_have_the_given_mean_and_covariance(model, recursion, monkeypatch):
    monkeypatch.setattr(blocks, "LONG_FOR_BAND", 1 if recursion else 40)
    ages = np.array([8, 10, 14, 26])
    rows = schedule(4000, ages).sample(frac=1, random_state=0)
    noisy = model.replace(covariance=bc.Autoregressive(nugget=True))
    data = bc.simulate(noisy, TRUTH | {"nugget_sd": 1}, new_data=rows, seed=1)
    assert data.index.equals(rows.index)
    wide = data.pivot(index="subject", columns="age", values="distance")
    # Four standard errors of a mean and of a variance.
    np.testing.assert_allclose(wide.mean(), 17 + 0.7 * ages, atol=0.15)
    np.testing.assert_allclose(wide.cov(), 4 * 0.6 ** (np.abs(ages[:, None] - ages) / 2) + np.eye(4), atol=0.45)


def test_simulation_keeps_the_rows_and_the_missed_visits(trial):
    data, (first, second) = trial.model.data, trial.simulate(count=2, seed=3)
    pd.testing.assert_frame_equal(first.drop(columns="bdi"), data.drop(columns="bdi"))
    assert first["bdi"].isna().equals(data["bdi"].isna())
    assert not (first["bdi"] == second["bdi"]).any() and not (first["bdi"] == data["bdi"]).any()
    pd.testing.assert_frame_equal(trial.simulate(seed=3), trial.simulate(seed=3))
    assert bc.simulate(trial.model, trial.parameters).attrs == first.attrs


def test_the_prior_is_drawn_anew_for_each_data_set(model):
    priors = {
        "beta": bc.Prior("Normal", mu=[100, 0], sigma=[5, 1e-6]),
        "sigma": bc.Prior("Uniform", lower=0, upper=0.1),
    }
    tables = bc.simulate(model.replace(priors=priors), count=300, seed=1)
    means = np.array([table["distance"].mean() for table in tables])
    np.testing.assert_allclose(means, [table.attrs["parameters"]["beta[Intercept]"] for table in tables], atol=0.1)
    assert means.mean() == pytest.approx(100, abs=1.2) and means.std() == pytest.approx(5, abs=0.8)
    with pytest.raises(bc.SpecificationError, match="flat prior"):
        bc.simulate(model.replace(priors="flat"), "prior")


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"beta": [17, 0.7], "sigma": 2}, "lacks 'rho'"),
        (TRUTH | {"roh": 1}, "Did you mean 'rho'"),
        (TRUTH | {"rho": 1.5}, "from -1 to 1"),
        (TRUTH | {"beta": [1, 2, 3]}, "one number for each of 'Intercept', 'age'"),
        (TRUTH | {"beta": {"age": 1}}, "needs the labels"),
        ("posterior", "must be None"),
    ],
)
def test_bad_parameters(model, parameters, message):
    with pytest.raises(bc.SpecificationError, match=message):
        bc.simulate(model, parameters)


def test_parameters_by_label_and_derived_ones(model):
    by_label = bc.simulate(model, TRUTH | {"beta": {"age": 0.7, "Intercept": 17}}, seed=1)
    pd.testing.assert_frame_equal(by_label, bc.simulate(model, TRUTH, seed=1))
    with pytest.raises(bc.SpecificationError, match="'rho' follows from"):
        bc.simulate(model.replace(covariance=bc.Exponential()), TRUTH | {"adjacent_correlation": 0.6})


def test_imputations_have_the_predictive_moments(trial):
    data = trial.model.data
    missing = data["bdi"].isna()
    tables = trial.impute(500, seed=1)
    pd.testing.assert_frame_equal(tables[0][~missing], data[~missing])
    draws = np.array([table["bdi"][missing] for table in tables])
    expected = trial.predict(data[missing], given="data")
    z = (draws - expected["estimate"].to_numpy()) / expected["standard_error"].to_numpy()
    assert np.abs(z.mean(axis=0)).max() < 4.5 / np.sqrt(500) and z.std() == pytest.approx(1, abs=0.04)
    # Subjects with no response at all show Σ itself, so the visits are drawn jointly.
    blank = data.groupby("subject")["bdi"].transform("count")[missing] == 0
    correlation = np.corrcoef(z[:, blank].reshape(-1, 4).T)
    np.testing.assert_allclose(correlation, trial.correlation(), atol=0.06)


def test_an_estimates_imputations_carry_its_uncertainty(trial):
    values, p = uncertain_values(trial, 600, np.random.default_rng(0)), trial.problem.design.p
    errors = np.concatenate([trial.standard_errors[name] for name in ("beta", "phi", "log_innovation_variance")])
    np.testing.assert_allclose(values.std(axis=0), errors, rtol=0.15)
    first, second = (list(table.attrs["parameters"].values()) for table in trial.impute(2, seed=1))
    assert np.all(np.not_equal(first, second)) and len(first) > p


def test_absent_visits_get_rows():
    whole = load("dental").assign(visit=lambda rows: rows["age"].map("V{}".format), tester=np.arange(108))
    data = whole.drop(index=[3, 17, 18])
    fit = bc.Model("distance ~ visit + sex", data, "subject", "age").optimize("reml")
    (table,) = fit.impute(1, indicator="imputed", seed=1)
    pd.testing.assert_frame_equal(table.iloc[:105, :-1], data, check_dtype=False)
    added, columns = table.iloc[105:], ["age", "subject", "sex", "visit"]
    pd.testing.assert_frame_equal(added[columns], whole.loc[[3, 17, 18], columns].set_axis([108, 109, 110]))
    assert added["tester"].isna().all() and added["distance"].notna().all()
    assert list(table.index[table["imputed"]]) == [108, 109, 110]
    with pytest.warns(bc.BayescovWarning, match="3 absent visits get no row, because 'tester'"):
        assert len(fit.model.replace(formula="distance ~ tester").optimize("reml").impute(1)[0]) == 105
    (newcomer,) = fit.impute(1, new_data=whole.iloc[:4].assign(subject="new", distance=[20, 21, None, None]))
    assert list(newcomer["distance"][:2]) == [20, 21] and newcomer["distance"].notna().all()


@pytest.mark.parametrize(
    "left", ["np.log(bdi + 1)", "np.log10(2 * bdi + 5)", "I(bdi - bdi_pre)", "I(bdi / bdi_pre)", "scale(bdi)"]
)
def test_a_reversible_response_is_filled_in_on_the_datas_scale(left):
    data = load("btheb")
    mean, sd = data["bdi"].mean(), data["bdi"].std()

    def transform(rows):
        return eval(left, {"np": np, "I": lambda x: x, "scale": lambda x: (x - mean) / sd, **rows})

    direct, transformed = (
        bc.Model(f"{side} ~ month", data.assign(z=transform(data)), "subject", "month").optimize("reml")
        for side in ("z", left)
    )
    for draw in (lambda fit: fit.impute(1, seed=1)[0], lambda fit: fit.simulate(seed=1)):
        np.testing.assert_allclose(transform(draw(transformed)), draw(direct)["z"], atol=1e-6)


def test_an_irreversible_response_gets_its_own_column():
    data = load("btheb")
    fit = bc.Model("np.sqrt(bdi) ~ month", data, "subject", "month").optimize("reml")
    with pytest.warns(bc.BayescovWarning, match="new column 'np.sqrt"):
        table, simulated = fit.impute(1, seed=1)[0], fit.simulate(seed=1)
    assert table["bdi"].equals(data["bdi"]) and table["np.sqrt(bdi)"].notna().all() and "bdi" not in simulated
    np.testing.assert_allclose(table["np.sqrt(bdi)"][data["bdi"].notna()], np.sqrt(data["bdi"].dropna()))


def test_a_posterior_uses_a_different_draw_for_each_data_set(model):
    with pytest.warns(bc.ConvergenceWarning):
        posterior = model.replace(data=model.data.iloc[1:]).sample(
            20, chains=1, tune=50, seed=1, engine="numpy", progress=False
        )
    for tables in (posterior.simulate(count=20, seed=1), posterior.impute(20, seed=1)):
        assert sorted(table.attrs["parameters"]["rho"] for table in tables) == sorted(posterior.values[:, -1])


def test_a_failed_fit_is_not_imputed_from():
    model = bc.Model("weight ~ C(day)", load("chicks", "chick <= 5"), "chick", "day")
    with pytest.warns(bc.ConvergenceWarning):
        fit = model.optimize("ml")
    with pytest.raises(bc.SpecificationError, match="did not converge"):
        fit.impute()
    with pytest.warns(bc.ConvergenceWarning, match="do not rely"):
        fit.predict()


@pytest.mark.parametrize(
    "structure",
    [bc.CompoundSymmetry(), bc.Unstructured(), bc.Autoregressive(by="sex"), bc.ModifiedCholesky("1", "lag")],
)
def test_simulate_takes_back_the_parameters_that_it_gave(model, structure):
    model = model.replace(covariance=structure)
    drawn = bc.simulate(model, "prior", seed=1).attrs["parameters"]
    assert bc.simulate(model, drawn, seed=2).attrs["parameters"] == drawn
