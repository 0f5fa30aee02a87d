"""ML and REML on small or awkward data, with SciPy's BFGS as a second opinion on every verdict."""

from __future__ import annotations

import warnings
from collections import Counter
from concurrent.futures import Executor

import numpy as np
from scipy import optimize

import bayescov as bc
from bayescov.base.parallel import run_tasks
from bayescov.fitting.optimise.objectives import likelihood_at
from bayescov.fitting.optimise.steps import factorise
from benchmarks.common import dropout, long_format, print_table

FIRST_SEED = 2_000
KINDS = ["few subjects", "heavy dropout", "correlations near 1", "extreme units", "30 × 6 unstructured"]
STRUCTURES = [
    bc.Unstructured(),
    bc.Unstructured(heterogeneous=False),
    bc.ModifiedCholesky("poly(time, 2)", "poly(lag, 2)"),
    bc.Antedependence(1),
    bc.Antedependence(2),
    bc.StructuredAntedependence(variance_degree=1),
    bc.Autoregressive(),
    bc.Autoregressive(2, heterogeneous=True),
    bc.CompoundSymmetry(),
    bc.CompoundSymmetry(heterogeneous=True),
    bc.Toeplitz(),
    bc.Exponential(nugget=True),
    bc.DampedExponential(),
    bc.MovingAverageCholesky("time", "lag"),
    bc.Hyperspherical("time", "lag"),
]
CONVERGED, LOWER, NO_MAXIMUM = "converged", "converged, but BFGS found a higher peak", "no maximum found by either"
MISSED, FALSE, REFUSED = "missed a maximum", "falsely converged", "refused"


def awkward_model(seed: int) -> bc.Model:
    """A simulated data set of one kind, with one structure."""
    random, kind = np.random.default_rng([3, seed]), KINDS[seed % len(KINDS)]
    subjects, visits, hazard, rho, share = 30, int(random.integers(4, 7)), 0.05, random.uniform(0.2, 0.9), 0.5
    structure = STRUCTURES[seed // len(KINDS) % len(STRUCTURES)]
    if kind == "few subjects":
        subjects = int(random.integers(8, 14))
    elif kind == "heavy dropout":
        hazard = 0.25
    elif kind == "correlations near 1":
        rho, share = 1 - 10 ** random.uniform(-7, -2), random.random()
    elif kind == "30 × 6 unstructured":
        visits, hazard, rho, share, structure = 6, 0.0, 0.5, 0.0, bc.Unstructured()
    times = np.arange(1.0, visits + 1)
    steps = np.abs(times[:, None] - times)
    correlation = share * rho**steps + (1 - share) * np.where(steps > 0, rho, 1)
    y = random.multivariate_normal(times, correlation, subjects, method="cholesky") + np.arange(subjects)[:, None] % 2
    if kind == "extreme units":
        y, times = (y + 10 ** random.uniform(0, 6)) * 10 ** random.uniform(-9, 9), times * 10 ** random.uniform(-4, 6)
    kept = dropout(y.shape, hazard, random) & (random.random(y.shape) > hazard / 3)
    return bc.Model("y ~ time + arm", long_format(y, times, kept), "id", "time", structure)


def second_opinion(model: bc.Model, method: str, start: np.ndarray) -> tuple[float, bool]:
    """The highest value that BFGS reaches from ``start``, and whether that is a proper maximum."""

    def loss(u: np.ndarray) -> tuple[float, np.ndarray]:
        point = likelihood_at(model.problem, method == "reml", u)
        return (1e12, np.zeros(len(u))) if point is None or point.collapsing else (-point.value, -point.gradient)

    with np.errstate(all="ignore"):
        found = optimize.minimize(loss, start, jac=True, method="BFGS", options={"gtol": 1e-6, "maxiter": 400})
        point = likelihood_at(model.problem, method == "reml", found.x)
        if point is None or found.fun >= 1e12 or np.abs(found.jac).max() > 1:
            return -found.fun, False
    # At a maximum the score statistic vanishes, whatever the units; on the way to infinity it does not.
    return -found.fun, bool(point.gradient @ factorise(point.information)(point.gradient) < 1e-4)


def verdicts(seed: int) -> list[str]:
    """The outcomes of ML and of REML."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            model = awkward_model(seed)
        except bc.BayescovError:
            return [REFUSED, REFUSED]
        return [verdict(model.optimize(method)) for method in ("ml", "reml")]


def verdict(fit: bc.Estimate) -> str:
    """BFGS runs from our answer, slightly moved, and from the start values."""
    size = fit.problem.bound.size
    fresh, is_maximum = second_opinion(fit.model, fit.method, np.zeros(size))
    ours = fit.problem.bound.coordinates.locate(fit.values[0, fit.problem.space.theta])
    nearby, settled = second_opinion(fit.model, fit.method, ours + 1e-7 * np.random.default_rng(0).normal(size=size))
    if not fit.converged:
        best, proper = max((fresh, is_maximum), (nearby, settled))
        return MISSED if proper and best > fit.log_likelihood - 1e-3 else NO_MAXIMUM
    if nearby > fit.log_likelihood + 1e-3:
        return FALSE
    return LOWER if is_maximum and fresh > fit.log_likelihood + 1e-3 else CONVERGED


def run(sets: int, executor: Executor | None) -> Counter[str]:
    """How many fits had each outcome."""
    seeds = range(FIRST_SEED, FIRST_SEED + sets)
    found = run_tasks(verdicts, seeds, executor)
    outcomes = [CONVERGED, LOWER, NO_MAXIMUM, MISSED, FALSE, REFUSED]
    by_kind = [Counter(outcome for pair in found[k :: len(KINDS)] for outcome in pair) for k in range(len(KINDS))]
    total = sum(by_kind, Counter())
    rows = zip([*KINDS, "all"], [*by_kind, total], strict=True)
    print_table(["data", *outcomes], [(kind, *(counts[outcome] for outcome in outcomes)) for kind, counts in rows])
    for outcome in (LOWER, MISSED, FALSE):
        if total[outcome]:
            print(f"\n{outcome}: seeds {[seed for seed, pair in zip(seeds, found, strict=True) if outcome in pair]}")
    return total
