"""Maxima at infinity and at a prior's sharp peak, and what is blamed when there is no maximum."""

import numpy as np
import pytest
from scipy import optimize

import bayescov as bc
from bayescov.fitting.optimise.solution import Solution, limits_reached, optimise
from bayescov.fitting.sample.precondition import precondition
from tests.cases import dense_log_likelihood, make, simulate

pytestmark = pytest.mark.filterwarnings("ignore:On the boundary")


def test_a_variance_that_vanishes_beside_a_nugget_is_a_boundary_in_any_coding():
    data = simulate(30, missing="dropout", seed=0, nugget=1.0, rho=0.9)
    first, other = (
        make(data, bc.ModifiedCholesky(variance, "1", order=1, nugget=True)).optimize("reml")
        for variance in ("0 + C(time)", "C(time, contr.treatment(3.5))")
    )
    assert first.converged and other.converged
    assert limits_reached(first.problem, first.solution) == ["lambda[C(time)[3.5]] at -inf"]
    # With that visit as the reference, the intercept falls and every contrast rises.
    limits = [text.split(" at ")[1] for text in limits_reached(other.problem, other.solution)]
    assert limits == ["-inf", "inf", "inf", "inf", "inf"]
    assert first.log_likelihood == pytest.approx(other.log_likelihood, abs=1e-6)
    for name in ("beta", "gamma", "nugget_sd"):
        np.testing.assert_allclose(first.standard_errors[name], other.standard_errors[name], rtol=1e-3)
    np.testing.assert_allclose(first.summary()["df"].iloc[:4], other.summary()["df"].iloc[:4], rtol=1e-3)


def test_a_perfect_correlation_between_visits_never_seen_together_is_a_boundary():
    data = simulate(30, missing="none", seed=0, nugget=0.3, rho=0.9)
    data = data[(data.time != np.where(data.id % 2, 2, 3.5)) & (data.time != 1)]
    fit = make(data, bc.Antedependence(1)).optimize("reml")
    assert fit.converged
    assert limits_reached(fit.problem, fit.solution) == ["log_innovation_variance[3.5] at -inf"]
    assert fit.parameters["rho"].iloc[0] == pytest.approx(1)
    assert np.isfinite(fit.summary()["df"].iloc[:4]).all()


@pytest.mark.parametrize(("value", "limit"), [(1e9, "inf"), (-1e9, "-inf")])
def test_an_unbounded_parameter_is_at_the_infinity_that_it_ran_to(value, limit):
    problem = make(simulate(), bc.Antedependence(1)).problem
    phi = np.arange(problem.space.size) == problem.design.p
    solution = Solution("ml", np.where(phi, value, 0.0), 1, None, phi, phi)
    assert limits_reached(problem, solution) == [f"phi[2.0 | 1.0] at {limit}"]


@pytest.mark.parametrize("seed", range(4))
def test_laplace_priors_give_the_lasso(seed):
    random = np.random.default_rng(seed)
    data = simulate(20, seed=seed)
    data = data.assign(a=random.normal(size=len(data)), b=data.x + random.normal(size=len(data)))
    peak, width = np.array([3, 0, 0.1, 0, 0]), np.array([1, 0.3, 0.02, 0.03, 0.05])
    priors = {"beta": bc.Prior("Laplace", mu=peak, b=width), "sigma": "flat"}
    model = make(data, bc.Independent(), "y ~ time + x + a + b", priors=priors)
    fit = model.optimize()
    beta, sigma = fit.parameters["beta"].to_numpy(), fit.parameters["sigma"].item()
    design = np.column_stack([np.ones(len(data)), data[["time", "x", "a", "b"]]])
    # The Karush-Kuhn-Tucker conditions: the scaled score is the side's sign, or at most one on the peak.
    score = design.T @ (data.y - design @ beta) / sigma**2 * width
    on_peak = beta == peak
    assert fit.converged and 0 < on_peak.sum() < 5
    np.testing.assert_allclose(score[~on_peak], np.sign(beta - peak)[~on_peak], atol=1e-4)
    assert np.all(np.abs(score[on_peak]) <= 1)
    assert fit.boundary == list(fit.problem.space.blocks.titles[:5][on_peak])
    assert list(fit.standard_errors["beta"].isna()) == list(on_peak)
    assert all(text.endswith("a sharp peak of its prior") for text in limits_reached(fit.problem, fit.solution))


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("Laplace", {"mu": 0.3, "b": 0.005}),
        ("AsymmetricLaplace", {"mu": 0.3, "b": 200, "kappa": 1.2}),
        ("Triangular", {"lower": 0.295, "c": 0.3, "upper": 0.305}),
        ("Interpolated", {"x_points": [0.29, 0.295, 0.3, 0.305], "pdf_points": [0, 1, 9, 0]}),
    ],
)
@pytest.mark.parametrize(
    ("structure", "title"), [(bc.Autoregressive(), "rho"), (bc.ModifiedCholesky("1", "lag"), "gamma[Intercept]")]
)
def test_any_sharp_peak_can_hold_the_map(name, arguments, structure, title):
    priors = {block: "flat" for block in make(simulate(12), structure).problem.space.blocks.by_name}
    model = make(simulate(12), structure, "y ~ 1", priors=priors | {title: bc.Prior(name, **arguments)})
    fit = model.optimize()
    held = model.problem.space.blocks.titles == title
    assert (fit.converged, fit.boundary, fit.values[0, held]) == (True, [title], 0.3)

    def deviance(others):
        values = fit.values[0].copy()
        values[~held] = others
        return -dense_log_likelihood(model, values)

    assert np.abs(optimize.approx_fprime(fit.values[0, ~held], deviance)).max() < 1e-3


def test_a_sharp_peak_is_not_taken_for_an_improper_posterior():
    model = make(simulate(), bc.Independent(), priors={"beta[x]": bc.Prior("Laplace", mu=0, b=0.005), "sigma": "flat"})
    assert precondition(model.problem).values(np.zeros(5))[3] == pytest.approx(0, abs=1e-7)


def test_an_exact_visit_is_not_blamed_for_another_fault():
    # The mean can fit the first visit exactly, but one variance serves all visits. The fault is a correlation of one.
    data = simulate(12, missing="none")
    data = data.assign(y=data.groupby("id").y.transform("first"))
    data = data.assign(first=data.y * (data.time == 1))
    assert optimise(make(data, bc.CompoundSymmetry(), "y ~ first").problem, "reml").failure is not None
