import numpy as np
import pytest
from scipy import stats

import bayescov as bc
from bayescov.base import compat
from tests.checks.cases import QUICK, dental

pytestmark = pytest.mark.filterwarnings("ignore::bayescov.errors.ConvergenceWarning")


def test_a_prior_that_fights_the_data_is_found():
    model = dental(bc.CompoundSymmetry(), "distance ~ age", priors={"beta[age]": bc.Prior("Normal", sigma=0.1)})
    posterior = model.sample(300, **QUICK)
    table = posterior.prior_sensitivity()
    assert "conflict" in table.loc["beta[age]", "diagnosis"]
    assert posterior.prior_sensitivity("sigma").loc["beta[age]", "prior"] < 0.05
    with pytest.raises(bc.SpecificationError, match="'beta'"):
        posterior.prior_sensitivity("betas")

    posterior.compute_log_prior()
    idata, az = posterior.compute_log_likelihood(), compat.arviz()
    for component in ("prior", "likelihood"):
        theirs = az.psense(idata, group=component) if compat.uses_datatree() else az.psens(idata, component=component)
        np.testing.assert_allclose(table[component][:2], theirs["beta"], rtol=0.05)


def test_default_and_flat_priors_are_harmless():
    assert (dental(bc.CompoundSymmetry()).sample(300, **QUICK).prior_sensitivity()["diagnosis"] == "").all()
    assert (dental(bc.Independent(), priors="flat").sample(50, **QUICK).prior_sensitivity()["prior"] == 0).all()


def test_smoothing_recovers_a_known_tail():
    log_ratios = np.log(stats.genpareto(0.6).ppf((np.arange(4000) + 0.5) / 4000))
    log_weights, k = compat.psis(log_ratios)
    assert k == pytest.approx(0.6, abs=0.02)
    assert np.exp(log_weights).sum() == pytest.approx(1)
    assert compat.psis(np.zeros(100))[1] < 0.5
    assert compat.psis(-1e4 * np.arange(100.0))[1] > 1
