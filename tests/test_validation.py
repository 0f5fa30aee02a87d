"""Small versions of the validation studies."""

import numpy as np
import pytest

from benchmarks.textbook import hand_written
from benchmarks.validation import calibration, convergence, coverage
from tests.cases import STRUCTURES, make, random_values, simulate


def calibration_p_value(case, sets, subjects):
    return calibration.uniformity(np.array([calibration.ranks((case, k), subjects)[:-1] for k in range(sets)]))


def test_calibration_passes_the_sampler_and_catches_a_likelihood_that_is_a_tenth_wrong():
    # The fault shifts the log variances by a fixed amount, so more subjects show it in fewer data sets.
    assert calibration.COUNTED == 0.9
    assert calibration_p_value(calibration.BROKEN, 8, 400) < 0.001
    assert calibration_p_value("ModifiedCholesky, dropout", 8, 400) > 0.01


def test_calibration_passes_a_small_study_on_own_occasions():
    assert calibration_p_value("ModifiedCholesky, own", 20, 20) > 0.01


def test_awkward_fits_are_never_falsely_converged():
    outcomes = [outcome for seed in range(3, 75, 3) for outcome in convergence.verdicts(seed)]
    assert convergence.FALSE not in outcomes and convergence.MISSED not in outcomes
    assert outcomes.count(convergence.CONVERGED) >= 40


@pytest.mark.parametrize(
    ("seed", "outcome"),
    [(751, convergence.NO_MAXIMUM), (586, convergence.CONVERGED), (87, convergence.CONVERGED)],
    ids=["a variance levels off at zero", "no correlation to damp", "the best peak gives up a visit"],
)
def test_hard_verdicts(seed, outcome):
    assert convergence.verdicts(seed) == [outcome, outcome]


def test_the_posterior_interval_is_near_kenward_rogers():
    posterior, _, kenward_roger = coverage.intervals(0)[:6].reshape(3, 2)
    np.testing.assert_allclose(posterior, kenward_roger, atol=0.15 * np.ptp(kenward_roger))


@pytest.mark.parametrize(("name", "missing"), [("mcd", "none"), ("mcd", "irregular"), ("un", "gaps")])
def test_the_benchmarks_baseline_is_the_same_model(name, missing):
    model = make(simulate(missing=missing), STRUCTURES[name])
    problem, density = model.problem, hand_written(model.problem).compile_logp(mode="FAST_COMPILE")
    gaps = [
        density({block.name: values[block.place] for block in problem.space.blocks})
        - problem.likelihood.joint(values)[0]
        - problem.space.prior.log_density(values)[0]
        for values in (random_values(model, seed) for seed in range(2))
    ]
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-7)
