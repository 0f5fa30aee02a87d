"""Methods that compare subjects refuse one long series, and the others serve it."""

import numpy as np
import pytest

import bayescov as bc


@pytest.fixture(scope="module")
def model():
    series = bc.datasets.load("ovary").query("mare == mare.iloc[0]")
    return bc.Model("follicles ~ phase", series, "mare", "k", bc.Autoregressive())


@pytest.mark.filterwarnings("ignore:The Laplace approximation is poor")
def test_what_compares_subjects_is_refused(model):
    posterior = model.laplace(seed=1)
    for call in (
        lambda: bc.gee(model.formula, model.data, "mare", "k"),
        lambda: model.optimize("reml").summary(inference="cr2"),
        posterior.loo,
    ):
        with pytest.raises(bc.DataError, match="needs several subjects"):
            call()


def test_the_regressogram_is_binned(model):
    sample = bc.regressogram(model.formula, model.data, "mare", "k")
    assert sample.method == "binned"
    assert np.isfinite(sample.phi["phi"]).all()
