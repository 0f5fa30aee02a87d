"""ML and REML for an unstructured Σ, without its information matrix.

ECME steps get near the maximum. They slow down there, so limited-memory BFGS finishes, with the filled
data's information as its first guess.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayescov.fitting.optimise.scoring import TOLERANCE
from bayescov.fitting.optimise.steps import Secant, secant_step
from bayescov.fitting.optimise.verdict import SUSPECT_VARIANCE
from bayescov.likelihood.monotone import MonotoneData, MonotoneProfile
from bayescov.specification.problem import Problem

MAX_ITERATIONS = 300
SECANT_MEMORY = 12
# While a regression would move its log σ² further than this, the likelihood is far from quadratic.
FAR_STEP = 0.3
# Cross-products keep too few digits of an innovation variance below this share of the residual variance.
LEAST_VARIANCE = 1e-11


class SaturatedFit(NamedTuple):
    """Where the iterations stopped.

    Attributes
    ----------
    converged
        Whether the gradient vanishes there.
    regular
        Whether, besides, Σ is far from singular, so that scoring need not confirm the maximum.
    """

    theta: NDArray
    iterations: int
    converged: bool
    regular: bool


@np.errstate(all="ignore")
def fit_saturated(problem: Problem, restricted: bool, tick: Callable[[], None] = lambda: None) -> SaturatedFit:
    """Climb from independence. The likelihood must be saturated. ``tick`` is called at each iteration."""
    data = MonotoneData(problem.likelihood)
    variances = problem.design.scale.variances
    factors = np.diag(np.log(variances))
    secants: list[Secant] = []
    converged = False
    iteration = 0
    try:
        point = MonotoneProfile(data, factors, restricted)
        while iteration < MAX_ITERATIONS and point.variances.min() > LEAST_VARIANCE * variances.min():
            tick()
            factors = point.factors
            regressions = point.regressions()
            moved = None
            if np.abs(regressions.diagonal() - factors.diagonal()).max() < FAR_STEP:
                step = secant_step(point.precondition, secants, point.gradient)
                gain = np.vdot(point.gradient, step)
                if converged := bool(0 <= gain < TOLERANCE):
                    break
                moved = _line_search(point, step, gain, restricted)
            if moved is None:
                secants.clear()
                moved = MonotoneProfile(data, regressions, restricted)
            else:
                secant = Secant(moved.factors - factors, point.gradient - moved.gradient)
                if np.vdot(*secant) > 0:
                    secants = [*secants[1 - SECANT_MEMORY :], secant]
            point = moved
            iteration += 1
    except np.linalg.LinAlgError:
        pass  # Σ is turning singular, and scoring gives the verdict
    regular = converged and np.exp(factors.diagonal().min()) > SUSPECT_VARIANCE * variances.min()
    return SaturatedFit(_as_theta(problem, factors), iteration, converged, bool(regular))


def _line_search(point: MonotoneProfile, step: NDArray, gain: float, restricted: bool) -> MonotoneProfile | None:
    rounding = 1e-13 * (abs(point.value) + point.data.at_risk.sum())
    longest = min(1.0, 1 / np.abs(step.diagonal()).max())
    for length in (longest, longest / 3):
        trial = MonotoneProfile(point.data, point.factors + length * step, restricted)
        if trial.value - point.value >= 0.05 * length * gain - rounding:
            return trial
    return None


def _as_theta(problem: Problem, factors: NDArray) -> NDArray:
    bound = problem.bound
    flat = np.r_[factors[bound.grid.later, bound.grid.earlier], factors.diagonal()]
    return flat @ bound.linearise(bound.declared.start)[1]
