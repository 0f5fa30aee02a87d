import os
from dataclasses import replace
from pathlib import Path

import h5netcdf
import numpy as np
import pandas as pd
import pytest

import bayescov as bc
from bayescov.base import compat
from bayescov.structures.registry import STRUCTURES
from tests.shared import load

pytestmark = pytest.mark.filterwarnings("ignore::bayescov.errors.ConvergenceWarning")


def dental(covariance, formula="distance ~ age * sex", **options):
    return bc.Model(formula, load("dental"), "subject", "age", covariance, **options)


def assert_same(loaded, fit):
    assert type(loaded) is type(fit)
    np.testing.assert_array_equal(loaded.values, fit.values)
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    assert (loaded.notes, repr(loaded.model)) == (fit.notes, repr(fit.model))


@pytest.fixture(scope="module")
def posterior():
    model = dental(bc.Autoregressive(by="sex"))
    return model.sample(60, chains=2, tune=60, seed=2**62 + 1, engine="numpy", progress=False)


@pytest.mark.filterwarnings("ignore:On the boundary")
@pytest.mark.parametrize(
    "covariance",
    [
        *(kind() for name, kind in STRUCTURES.items() if name not in ("NonlinearCholesky", "CovariateMatrices")),
        bc.CovariateMatrices([np.eye(4), np.eye(4, k=-1)]),
        bc.Antedependence([0, 1, 2, 1]),
        bc.StructuredAntedependence(2, power=[1, 0.5]),
        bc.Exponential(by="sex", nugget=True),
        bc.ModifiedCholesky("sex", "0"),
    ],
    ids=repr,
)
def test_every_structure_comes_back(covariance, reload):
    fit = dental(covariance).optimize()
    assert_same(reload(fit), fit)


@pytest.mark.parametrize(("method", "information"), [("ml", "observed"), ("reml", "expected")])
def test_an_estimate_with_dropout(method, information, reload):
    model = bc.Model("bdi ~ bdi_pre + treatment * C(month)", load("btheb"), "subject", "month")
    fit = model.optimize(method, information=information)
    loaded = reload(fit)
    assert_same(loaded, fit)
    assert (loaded.method, loaded.information, loaded.aic) == (method, information, fit.aic)


@pytest.mark.parametrize(
    "options",
    [
        {"priors": "flat"},
        {"priors": {"beta": {"age": bc.Prior("StudentT", nu=3, sigma=2)}, "rho": "flat"}},
        {"priors": {"beta": bc.Prior("TruncatedNormal", mu=[0, 1, 0, 0], sigma=20, lower=-50, upper=np.inf)}},
        {"occasions": "own", "time_origin": "subject"},
        {"schedule": np.arange(8, 18, 2)},
    ],
)
def test_the_model_keeps_its_options(options, reload):
    fit = dental(bc.Autoregressive(), **options).optimize()
    loaded = reload(fit)
    assert_same(loaded, fit)
    assert all(getattr(loaded.model, name) == getattr(fit.model, name) for name in options)


def test_a_failed_fit_stays_failed(reload):
    data = load("dental").query("subject in ['M01', 'M02', 'M03']")
    fit = bc.Model("distance ~ C(age)", data, "subject", "age").optimize("ml")
    loaded = reload(fit)
    assert not loaded.converged
    assert loaded.cautions == fit.cautions


def test_a_posterior(posterior, reload):
    loaded = reload(posterior)
    assert_same(loaded, posterior)
    assert loaded.chains.settings == posterior.chains.settings
    for name, group in compat.groups_of(posterior.idata).items():
        assert compat.groups_of(loaded.idata)[name].identical(group)


def test_a_loaded_fit_predicts_and_checks_as_before(posterior, estimate, reload):
    new = pd.DataFrame({"subject": ["M01", "new"], "age": [14, 8], "sex": ["Male", "Female"]})
    for fit in (posterior, estimate):
        loaded = reload(fit)
        pd.testing.assert_frame_equal(loaded.predict(new), fit.predict(new))
        pd.testing.assert_frame_equal(loaded.differences("sex", by="age"), fit.differences("sex", by="age"))
        pd.testing.assert_frame_equal(*(each.check_regressogram(10, seed=1).points for each in (loaded, fit)))


def test_a_laplace_posterior(reload):
    fit = dental(bc.Autoregressive()).laplace(200, seed=1)
    loaded = reload(fit)
    assert_same(loaded, fit)
    pd.testing.assert_series_equal(loaded.diagnostics(), fit.diagnostics())


def test_other_statistics_and_settings_are_kept(posterior, reload):
    statistics = {**posterior.chains.statistics, "log/weight": np.ones((2, 60)), "proposals": np.arange(7.0)}
    settings = {**posterior.chains.settings, "k": np.inf, "corrected": True, "limit": None}
    chains = reload(bc.Posterior(posterior.model, replace(posterior.chains, statistics=statistics, settings=settings)))
    np.testing.assert_equal(chains.chains.statistics, statistics)
    assert chains.chains.settings == settings


def test_arviz_opens_the_file(posterior, path):
    posterior.save(path)
    opened = compat.groups_of(compat.arviz().from_netcdf(path))
    for name in ("posterior", "sample_stats"):
        assert opened[name].equals(compat.groups_of(posterior.idata)[name])
    assert opened["sample_stats"]["diverging"].dtype == bool


def test_files_of_format_1_open():
    folder = Path(__file__).parent / "format_1"
    estimate, posterior = bc.load(folder / "estimate.nc"), bc.load(folder / "posterior.nc")
    model = bc.Model("bdi ~ bdi_pre + treatment * C(month)", load("btheb"), "subject", "month")
    pd.testing.assert_frame_equal(estimate.summary(), model.optimize("reml").summary(), rtol=1e-4)
    assert (posterior.chains.values.shape, posterior.seed) == ((2, 50, 8), 1)
    stored = compat.arviz().from_netcdf(folder / "posterior.nc")["posterior"]["beta"].mean(["chain", "draw"])
    np.testing.assert_allclose(posterior.summary()["mean"].iloc[:4], stored)


@pytest.mark.parametrize("share", [0, 0.0001, 0.1, 0.5, 0.999])
def test_a_truncated_file(estimate, path, share):
    estimate.save(path)
    os.truncate(path, int(share * path.stat().st_size))
    with pytest.raises(bc.DataError, match="truncated or damaged"):
        bc.load(path)


def test_a_damaged_draw(posterior, path):
    posterior.save(path)
    content = bytearray(path.read_bytes())
    content[content.index(posterior.chains.values[0, 1, -1].tobytes())] ^= 1
    path.write_bytes(content)
    with pytest.raises(bc.DataError, match="damaged"):
        bc.load(path)


def test_a_damaged_description(estimate, path):
    estimate.save(path)
    path.write_bytes(path.read_bytes().replace(b'"reml"', b'"ml"  '))
    with pytest.raises(bc.DataError, match="checksum does not match"):
        bc.load(path)


def test_a_newer_format(estimate, path):
    estimate.save(path)
    with h5netcdf.File(path, "a") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(bc.DataError, match=r"newer format version 99.*Upgrade"):
        bc.load(path)


def test_other_files(path):
    with pytest.raises(bc.DataError, match="cannot be opened"):
        bc.load(path)
    path.write_text("id,day,y\n")
    with pytest.raises(bc.DataError, match="read_table"):
        bc.load(path)
    h5netcdf.File(path, "w").close()
    with pytest.raises(bc.DataError, match="not a fit saved by bayescov"):
        bc.load(path)


def test_a_model_that_has_changed_is_refused(edited):
    with pytest.raises(bc.DataError, match="not the model that was fitted"):
        bc.load(edited("model", lambda model: model.update(formula="distance ~ center(age) * sex")))
    with pytest.raises(bc.DataError, match=r"beta \(4\).*now has 'beta \(2\)"):
        bc.load(edited("model", lambda model: model.update(formula="distance ~ age")))


def test_terms_are_matched_by_name(edited):
    fit = dental(bc.Autoregressive(), "distance ~ age + sex").optimize("ml")
    loaded = bc.load(edited("model", lambda model: model.update(formula="distance ~ sex + age"), fit))
    pd.testing.assert_series_equal(loaded.parameters["beta"].iloc[[0, 2, 1]], fit.parameters["beta"])


def test_a_fit_keeps_its_priors_when_the_defaults_change(path, monkeypatch):
    fit = dental(bc.Autoregressive(by="sex"), priors={"beta[age]": bc.Prior("Laplace", mu=0, b=1)}).optimize()
    fit.save(path)
    monkeypatch.setattr("bayescov.specification.space.MEAN_SD", 0.01)
    assert not fit.model.replace().prior_table().equals(fit.model.prior_table())
    loaded = bc.load(path)
    pd.testing.assert_frame_equal(loaded.model.prior_table(), fit.model.prior_table())
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())


@pytest.mark.parametrize(("fault", "raised"), [(KeyboardInterrupt, KeyboardInterrupt), (OSError, bc.DataError)])
def test_a_failed_write_leaves_the_old_file(estimate, path, monkeypatch, fault, raised):
    def fail(descriptor):
        raise fault

    path.write_text("earlier")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(raised):
        estimate.save(path)
    assert (list(path.parent.iterdir()), path.read_text()) == ([path], "earlier")


def test_places_that_cannot_take_a_file(estimate, tmp_path):
    with pytest.raises(bc.DataError, match="does not exist"):
        estimate.save(tmp_path / "absent" / "fit.nc")
    with pytest.raises(bc.DataError, match="is a folder"):
        estimate.save(tmp_path)


def test_a_fallback_keeps_its_record(reload):
    model = bc.Model("distance ~ C(age)", load("dental").head(12), "subject", "age")
    fit = bc.fallback(model, [bc.Unstructured(), bc.CompoundSymmetry(), bc.Independent()])
    loaded = reload(fit)
    assert_same(loaded, fit)
    pd.testing.assert_frame_equal(loaded.attempts, fit.attempts)
