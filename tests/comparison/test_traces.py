"""From a trace to a posterior, from a posterior to ArviZ, and both in compare."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray

import bayescov as bc
from bayescov.base import compat
from bayescov.errors import held_warnings
from tests.cases import make, simulate

az = compat.arviz()
DATA = simulate(40).assign(shift=lambda data: 100 + data["time"])


@pytest.fixture(autouse=True)
def _interpreted():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


@pytest.fixture(scope="module")
def posterior():
    model = make(DATA, bc.Autoregressive(by="arm"), "I(y + shift) ~ x + offset(shift)")
    with held_warnings():
        return model.sample(200, chains=2, tune=150, seed=1, cores=1, progress=False)


@pytest.fixture(scope="module")
def exported(posterior):
    return {unit: posterior.to_arviz(unit) for unit in ("subject", "observation")}


def changed(idata, **changes):
    """A copy in which each named group has gone through a function, or is dropped for None."""
    groups = compat.groups_of(idata)
    kept = {name: group for name, group in groups.items() if changes.get(name, True)}
    return compat.make_idata({name: changes.get(name, lambda same: same)(group) for name, group in kept.items()})


def quietly(function, *arguments, **options):
    with held_warnings():
        return function(*arguments, **options)


def own_trace(posterior, site_effect):
    """The posterior's first draws under the names of a hand-written model, with that model's log likelihood."""
    draws = compat.groups_of(posterior.idata)["posterior"].isel(draw=slice(15))
    draws = (
        draws[["beta", "sigma", "rho"]]
        .rename(beta="b")
        .assign(site=draws["beta"][..., 0].drop_vars("beta_term") * 0 + site_effect)
    )
    trace = compat.make_idata({"posterior": draws})
    with pm.Model():
        b = pm.Normal("b", shape=2)
        mu = b[0] + b[1] * DATA["x"].to_numpy() + pm.Normal("site") * (DATA["id"] < 9).to_numpy()
        bc.RepeatedNormal("y", mu, DATA, "y", "id", "time", posterior.model.covariance)
        pm.compute_log_likelihood(trace, progressbar=False)
    return trace


def test_a_trace_gives_the_same_results_and_is_saved(posterior, exported, tmp_path):
    for trace in exported.values():
        back = posterior.model.posterior_from(
            changed(trace, posterior=lambda group: group.isel(arm=[1, 0], beta_term=[1, 0]))
        )
        np.testing.assert_array_equal(back.values, posterior.values)
    assert quietly(back.loo).elpd == quietly(posterior.loo).elpd
    back.save(tmp_path / "back.nc")
    loaded = bc.load(tmp_path / "back.nc")
    pd.testing.assert_frame_equal(loaded.summary(), posterior.summary())
    assert "checked to be this model's" in loaded.notes[0]


def test_bare_arrays_serve_and_have_no_count_of_divergences(posterior, tmp_path):
    arrays = {name: posterior.idata["posterior"][name].to_numpy() for name in ("beta", "sigma", "rho")}
    back = posterior.model.posterior_from(arrays)
    np.testing.assert_array_equal(back.values, posterior.values)
    back.save(tmp_path / "back.nc")
    loaded = bc.load(tmp_path / "back.nc")
    assert np.isnan(loaded.diagnostics()["divergences"])
    assert "unchecked" in loaded.notes[0] and "diverge" not in " ".join(loaded.notes)
    for bad, message in [({"sigma": -arrays["sigma"]}, "outside"), ({"beta": arrays["beta"][..., :1]}, "has shape")]:
        with pytest.raises(bc.BayescovError, match=message):
            posterior.model.posterior_from(arrays | bad)
    with pytest.raises(bc.DataError, match="no variable 'b_beta'"):
        posterior.model.posterior_from(arrays, prefix="b_")


def test_another_likelihood_is_refused_or_else_warned_of(posterior, tmp_path):
    trace = own_trace(posterior, 0.01)
    with pytest.raises(bc.DataError, match=r"log likelihood differs.*'site'"):
        posterior.model.posterior_from(trace, names={"beta": "b"})
    with held_warnings() as messages:
        back = posterior.model.posterior_from(changed(trace, log_likelihood=None), names={"beta": "b"})
    assert "lacks: 'site'" in messages[0]
    back.save(tmp_path / "back.nc")
    assert messages[0] in quietly(bc.load(tmp_path / "back.nc").loo).summary().attrs["notes"]


def test_other_priors_keep_loo_and_refuse_what_needs_the_priors(posterior):
    back = quietly(posterior.model.posterior_from, own_trace(posterior, 0.0), names={"beta": "b"})
    assert not any("lacks" in caution for caution in back.cautions)
    for call in (back.prior_sensitivity, back.compute_log_prior, lambda: back.loo(refit=True)):
        with pytest.raises(bc.SpecificationError, match="the trace has others"):
            call()
    with held_warnings() as messages:
        assert not {"prior", "log_prior"} & set(compat.groups_of(back.to_arviz()))
    assert not messages
    with pytest.raises(bc.SpecificationError, match="priors are not this model's"):
        back.to_arviz(prior=True)


def test_pymc_s_own_density_shows_whose_priors_a_trace_has(posterior):
    built = posterior.model.build()
    density = built.compile_logp()
    draws = compat.groups_of(posterior.idata)["posterior"].isel(chain=[0], draw=slice(6))
    points = [
        {"beta": beta, "sigma_log__": np.log(sigma), "rho_interval__": 2 * np.arctanh(rho)}
        for beta, sigma, rho in zip(*(draws[name][0].to_numpy() for name in ("beta", "sigma", "rho")), strict=True)
    ]
    statistics = xarray.Dataset({"lp": (("chain", "draw"), [[density(point) for point in points]])})
    trace = compat.make_idata({"posterior": draws, "sample_stats": statistics})
    assert quietly(posterior.model.posterior_from, trace).has_model_priors
    other = posterior.model.replace(priors={"beta": bc.Prior("Normal")})
    assert not quietly(other.posterior_from, trace).has_model_priors


def test_shared_effects_go_to_pymc_and_come_back():
    model = make(DATA.assign(site=DATA["id"] % 5), bc.Independent(), "y ~ x + (1 | id) + (1 | site)")
    approximate = quietly(model.laplace, 30, seed=1, correct=False)
    exported = quietly(approximate.to_arviz)
    draws = compat.groups_of(exported)["posterior"]
    standard = draws["effect_site"] / draws["sd_site"].to_numpy().reshape(1, -1, 1, 1)
    trace = compat.make_idata({"posterior": draws.assign(z_site=standard)})
    pm.compute_log_likelihood(trace, model=model.build(), progressbar=False)
    np.testing.assert_allclose(trace["log_likelihood"]["y"], exported["log_likelihood"]["y"], rtol=1e-9)
    back = quietly(model.posterior_from, trace)
    np.testing.assert_array_equal(back.values, approximate.values)
    assert "doubt" not in back.chains.settings


def test_a_hierarchy_that_build_declares_is_known_as_the_model_s():
    priors = {"lambda": "pooled", "gamma[A, Intercept]": 0.3}
    model = make(DATA, bc.ModifiedCholesky("time", "1", by="arm"), priors=priors)
    built = model.build()
    outputs = built.compile_fn(
        [built.logp(), *built.replace_rvs_by_values(built.unobserved_RVs)], inputs=built.value_vars
    )
    random, start = np.random.default_rng(0), built.initial_point()
    points = [outputs({name: x + 0.1 * random.normal(size=x.shape) for name, x in start.items()}) for _ in range(6)]
    lp, *columns = (np.array([column]) for column in zip(*points, strict=True))
    draws = {
        each.name: (["chain", "draw", *(f"{each.name}_{k}_dim" for k in range(each.ndim))], column)
        for each, column in zip(built.unobserved_RVs, columns, strict=True)
    }
    groups = {"posterior": xarray.Dataset(draws), "sample_stats": xarray.Dataset({"lp": (("chain", "draw"), lp)})}
    assert quietly(model.posterior_from, compat.make_idata(groups)).chains.settings["priors"] == "the model's"
    assert "doubt" not in quietly(model.posterior_from, groups["posterior"]).chains.settings


def test_other_data_are_noticed_without_a_log_likelihood(posterior):
    other = posterior.model.replace(data=DATA.assign(y=DATA["y"] + 1))
    with pytest.warns(bc.BayescovWarning, match="observed data are not"):
        other.posterior_from(changed(posterior.idata, log_likelihood=None))


def test_to_arviz_has_every_group_with_one_value_per_measurement(posterior, exported):
    groups = compat.groups_of(exported["subject"])
    assert set(groups) >= {"posterior", "sample_stats", "log_likelihood", "prior", "prior_predictive"}
    ordered = DATA.sort_values(["id", "time"])
    np.testing.assert_allclose(groups["observed_data"]["y"], ordered["y"] + ordered["shift"])
    replicates = groups["posterior_predictive"]["y"]
    assert replicates.shape == (2, 200, len(DATA))
    np.testing.assert_allclose(replicates.mean(["chain", "draw"]), posterior.fitted_means, atol=0.35)
    assert groups["log_likelihood"]["y"].dims == ("chain", "draw", "subject")
    assert groups["prior"]["rho"].dims == groups["posterior"]["rho"].dims == ("chain", "draw", "arm")
    assert posterior.idata["posterior"]["rho"].dims == ("chain", "draw", "group")
    assert replicates.equals(exported["observation"]["posterior_predictive"]["y"])


def test_to_arviz_has_the_log_prior(posterior, exported):
    groups = compat.groups_of(exported["subject"])
    assert groups["log_prior"].equals(compat.groups_of(posterior.compute_log_prior())["log_prior"])
    assert "prior" not in compat.groups_of(posterior.to_arviz(prior=False))


def test_singular_prior_draws_stay_in_the_prior_and_are_counted():
    structure = bc.ModifiedCholesky("1", "1")
    model = bc.Model("y ~ 1", DATA, "id", "time", structure, priors={"lambda": bc.Prior("Normal", mu=0, sigma=2000)})
    posterior = quietly(model.laplace, 100, seed=1)
    with held_warnings() as messages:
        groups = compat.groups_of(posterior.to_arviz())
    assert not messages
    lost = groups["prior"].sizes["draw"] - groups["prior_predictive"].sizes["draw"]
    assert groups["prior_predictive"].attrs["note"].startswith(f"{lost} of 100 draws")
    with pytest.warns(bc.BayescovWarning, match="singular to rounding error"):
        posterior.to_arviz(prior=True)


def test_any_column_name_goes_to_arviz_and_back(tmp_path):
    data = DATA.rename(columns={"arm": "dose mg/kg", "id": "id/no"})
    structure = bc.Independent(by="dose mg/kg")
    model = bc.Model("y ~ time + (1 | `id/no`)", data, "id/no", "time", structure)
    posterior = quietly(model.laplace, 100, seed=1)
    exported = posterior.to_arviz()
    assert compat.groups_of(exported)["posterior"]["sigma"].dims[-1] in ("dose mg/kg", "dose mg_kg")
    np.testing.assert_allclose(quietly(model.posterior_from, exported).values, posterior.values)
    posterior.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(bc.load(tmp_path / "fit.nc").values, posterior.values)


def test_compare_calls_only_subjects_subjects(posterior, exported):
    random = np.random.default_rng(0)
    rows = {
        name: compat.make_idata(
            {"log_likelihood": xarray.Dataset({"y": (("chain", "draw", "row"), random.normal(-1, 0.1, (2, 99, 9)))})}
        )
        for name in "ab"
    }
    assert "leaving out one term of the log likelihood" in bc.compare(rows).attrs["notes"][0]
    own = {"a": exported["subject"], "b": exported["subject"]}
    assert "leaving out one subject" in quietly(bc.compare, own).attrs["notes"][0]


def test_arviz_draws_its_plots(posterior, exported):
    import matplotlib.pyplot as plt

    data, pointwise = exported["subject"], exported["observation"]
    table = quietly(bc.compare, {"posterior": posterior, "trace": data})
    plots = [(az.plot_trace, data, {}), (az.plot_forest, data, {}), (az.plot_compare, table, {})]
    if compat.uses_datatree():
        plots += [
            (az.plot_ppc_dist, data, {"group": f"{when}_predictive", "num_samples": 5})
            for when in ("prior", "posterior")
        ]
        plots += [(az.plot_prior_posterior, data, {"var_names": ["rho"]}), (az.plot_loo_pit, pointwise, {})]
    else:
        plots += [(az.plot_ppc, data, {"group": when, "num_pp_samples": 5}) for when in ("prior", "posterior")]
        plots += [(az.plot_dist_comparison, data, {"var_names": ["rho"]}), (az.plot_loo_pit, pointwise, {"y": "y"})]
    for plot, argument, options in plots:
        plt.close("all")
        plot(argument, **options)
        assert any(axes.has_data() for axes in plt.gcf().axes), plot.__name__


@pytest.mark.parametrize("unit", ["subject", "observation"])
def test_compare_gives_arviz_data_the_posterior_s_own_numbers(posterior, exported, unit):
    backwards = changed(exported[unit], log_likelihood=lambda group: group.isel({unit: slice(None, None, -1)}))
    loo = quietly(posterior.loo, unit)
    for fits in ({"trace": backwards, "own": posterior}, {"trace": backwards, "own": exported[unit]}):
        table = quietly(bc.compare, fits, unit=unit)
        np.testing.assert_allclose(table[["elpd", "se", "p"]], [[loo.elpd, loo.se, loo.p]] * 2, atol=0.02)
        assert table["dse"].max() < 0.02


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"log_likelihood": None}, "no log_likelihood"),
        ({"log_likelihood": lambda group: group.isel(subject=slice(5))}, "40 and 5"),
        ({"log_likelihood": lambda group: group.assign(x=group["y"])}, "var_name="),
        ({"log_likelihood": lambda group: group.rename(subject="observation")}, "one term per subject"),
        ({"observed_data": np.log}, "different data"),
    ],
)
def test_compare_refuses_a_log_likelihood_that_does_not_match(posterior, exported, changes, message):
    with pytest.raises(bc.BayescovError, match=message):
        quietly(bc.compare, {"own": posterior, "trace": changed(exported["subject"], **changes)})
