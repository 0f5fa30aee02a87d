"""Fisher scoring with step control, for any objective that gives a gradient and an information."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayescov.base.coordinates import Coordinates
from bayescov.fitting.optimise.boundaries import FAR, NO_INFORMATION, classify
from bayescov.fitting.optimise.steps import RIDGE, QuadraticModel, Secant, bounded_step, factorise
from bayescov.likelihood.spectra import is_finite

MAX_ITERATIONS = 300
# Limits on the score statistic g'I⁻¹g: the aim, and the most that counts as converged.
TOLERANCE = 1e-12
ACCEPTABLE_TOLERANCE = 1e-7
# On the log or logit scale: the longest step, and how far a parameter may go.
LONGEST_STEP = 2.0
FURTHEST = 24.0
# Floats come much nearer to zero than to any other bound, and a correlation raised to a small lag needs that range.
FURTHEST_TOWARDS_ZERO = 400.0
# A shorter step is rounding error. Without this limit, a fit with no maximum would use every iteration.
SHORTEST_STEP = 1e-12
SECANT_MEMORY = 10
# Past this many iterations a small problem takes Newton steps, which cost a gradient per parameter.
NEWTON_AFTER = 30
NEWTON_SIZE = 16
# A parameter that is really leaving a bound raises the objective within this many steps, from however far out.
STEPS_TO_RETURN = 16
# An information serves again within this distance of its own point: in each coordinate, and in standard errors.
NEAR_COORDINATES = 0.1
NEAR_STANDARD_ERRORS = 0.5
# The last stretch begins at this gain and step. A Hessian measured there stands for the maximum's, if the maximum
# lies within twice that step, and the Hessian has this share of the information in every direction.
LAST_GAIN = 1e-2
LAST_STEP = 0.02
CLEAR_CURVATURE = 0.25


class Point:
    """An objective at one u, with its least innovation variance as a share of the residual variance."""

    value: float
    gradient: Any
    information: Any
    least_variance: float

    @property
    def collapsing(self) -> bool:
        """Whether Σ has become singular to working precision."""
        return self.least_variance < 1e-15


Objective = Callable[[NDArray], Point | None]


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where scoring stopped.

    Attributes
    ----------
    failure
        Why the gradient is not small, or None.
    flat : (K,)
        Coordinates to treat as known, since the objective is flat in them or has its maximum at their limit.
    boundary : (K,)
        Parameters that have reached a limit.
    concave
        Whether the objective was measured to curve clearly downwards in every direction, which rules out a saddle.
    """

    u: NDArray
    point: Point
    iterations: int
    failure: str | None
    flat: NDArray
    boundary: NDArray
    concave: bool = False


def maximise(
    objective: Objective,
    coordinates: Coordinates,
    start: NDArray,
    fixed: NDArray | None = None,
    unidentified: NDArray | None = None,
    box: tuple[NDArray, NDArray] | None = None,
    measure_curvature: bool = False,
) -> Optimum | None:
    """Climb from ``start``. None if the objective is undefined there.

    Scoring alone converges slowly when the model misfits, so near the maximum recent gradients
    correct the information towards the observed one (BFGS). After a short step the last information
    serves again, but the verdict always rests on the final point's own.

    Parameters
    ----------
    fixed : (K,)
        Coordinates to hold at their start.
    unidentified : (K,)
        Coordinates that are known to leave the information singular. They take the shortest of the
        equally good steps.
    box
        Lower and upper limits on the coordinates, which the maximum may lie on.
    measure_curvature
        Whether to difference the gradient once on the last stretch, for a caller who would otherwise do so at the
        end to test for a saddle. The same Hessian then gives Newton steps too.
    """
    u = start
    point = objective(start)
    if point is None:
        return None
    limited = coordinates.bounds.limited
    offset = np.zeros(len(u))
    offset[coordinates.bounds.interval] = coordinates.origin[coordinates.bounds.interval]
    fixed = np.zeros(len(u), dtype=bool) if fixed is None else fixed
    unidentified = np.zeros(len(u), dtype=bool) if unidentified is None else unidentified
    floor = -np.where(coordinates.bounds.lower == 0, FURTHEST_TOWARDS_ZERO, FURTHEST)
    secants: list[Secant] = []
    radius = 3.0
    previous_gain = np.inf
    level = point.value
    last_rise = 0
    failure: str | None = f"it reached {MAX_ITERATIONS} iterations"
    # The point whose information is in use, and where it lies.
    informant, informed_at = point, u
    hessian: NDArray | None = None
    measured_at = u
    iteration = 0
    while iteration < MAX_ITERATIONS:
        gradient = point.gradient
        if iteration >= NEWTON_AFTER or not _is_near(informant, u - informed_at):
            informant, informed_at = point, u
        information = informant.information
        # The distance from the middle of an interval, or else from the start.
        position = u + offset
        if unidentified.any() and isinstance(information, np.ndarray):
            ridge = 1e-7 * np.median(information.diagonal())
            information = information + np.diag(ridge * (unidentified & (np.abs(position) < FAR)))
        low, high = _step_limits(position, floor, limited, fixed)
        held = fixed
        if box is not None:
            low = np.clip(box[0] - u, low, 0)
            high = np.clip(box[1] - u, 0, high)
            held = fixed | (np.where(gradient > 0, box[1] - u, u - box[0]) < SHORTEST_STEP)
        model = QuadraticModel(information, gradient, low, high)
        step = model.step()
        gain = float(gradient @ step)
        # Newton steps that do not close in at once show that the Hessian has changed.
        if hessian is not None and (gain > previous_gain / 10 or np.abs(u - measured_at).max() > 2 * LAST_STEP):
            hessian = None
        drifting = limited & ~fixed & ((np.abs(step) > 0.1) | (position >= FURTHEST) | (position <= floor))
        if point.collapsing or not is_finite(information):
            failure = "Σ is becoming singular, so the likelihood has no maximum"
            break
        # Near a bound the transformation shrinks the gradient, even when the maximum is well inside.
        returning = drifting & (np.abs(position) > 7) & (step * position < 0) & (gradient * position < 0)
        if point.value > level + _rounding(point):
            level = point.value
            last_rise = iteration
        returning &= iteration - last_rise < STEPS_TO_RETURN
        small_gradient = gradient**2 <= 10 * ACCEPTABLE_TOLERANCE * (information.diagonal() + 1e-3)
        converged = gain < ACCEPTABLE_TOLERANCE and small_gradient[~held].all() and not returning.any()
        if converged and (gain < TOLERANCE or gain > previous_gain / 2):
            if informant is not point:
                informant, informed_at = point, u
                continue
            failure = None
            break
        previous_gain = gain
        if measure_curvature and gain < LAST_GAIN and np.abs(step).max() < LAST_STEP and not converged:
            measure_curvature = False
            hessian, measured_at = _clear_hessian(objective, u, point.gradient, information), u
            secants = secants if hessian is None else []
        moved = None
        if hessian is not None:
            exact = QuadraticModel(hessian, gradient, low, high)
            newton = exact.corrected_step(secants) if secants else exact.step()
            moved = _line_search(objective, u, point, newton, radius)
        elif iteration >= NEWTON_AFTER and len(u) <= NEWTON_SIZE and not unidentified.any():
            newton = bounded_step(_positive_hessian(objective, u, point, ~held), gradient, low, high)
            moved = _line_search(objective, u, point, newton, radius)
        elif secants and isinstance(information, np.ndarray) and (gain < 4 or iteration > 10):
            moved = _line_search(objective, u, point, model.corrected_step(secants), radius)
        if moved is None:
            secants.clear()
            moved = _line_search(objective, u, point, step, radius)
        if moved is None and informant is not point:
            informant, informed_at = point, u
            continue
        if moved is None:
            failure = None if converged else "no step improves the fit, although the gradient is not small"
            break
        step, point = moved
        u = u + step
        radius = max(3.0, 2 * np.abs(step).max())
        if gain < 4 or iteration >= 10:
            secants = [*secants[1 - SECANT_MEMORY :], Secant(step, gradient - point.gradient)]
        iteration += 1
    if failure is not None:
        nothing = np.zeros(len(u), dtype=bool)
        return Optimum(u, point, iteration, failure, nothing, nothing)
    flat, boundary = classify(coordinates, position, point.information, drifting, ~fixed & ~unidentified)
    return Optimum(u, point, iteration, None, flat, boundary, concave=hessian is not None)


def _is_near(point: Point, step: NDArray) -> bool:
    """Whether a step from the point is too short to change its information much."""
    if not np.abs(step).max(initial=0) < NEAR_COORDINATES:
        return False
    return bool(step @ (point.information @ step) < NEAR_STANDARD_ERRORS**2)


def _step_limits(position: NDArray, floor: NDArray, limited: NDArray, fixed: NDArray) -> tuple[NDArray, NDArray]:
    """The longest steps down and up. Those towards zero lengthen as a parameter gets closer."""
    longest = np.where(floor < -FURTHEST, np.maximum(LONGEST_STEP, -position / 4), LONGEST_STEP)
    low = np.where(limited, np.clip(floor - position, -longest, 0), -np.inf)
    high = np.where(limited, np.clip(FURTHEST - position, 0, longest), np.inf)
    return np.where(fixed, 0, low), np.where(fixed, 0, high)


def solve(information: NDArray, right: NDArray) -> NDArray:
    """information⁻¹·right, with the least ridge that makes the matrix positive definite."""
    return factorise(information)(right)


def relative_curvature(objective: Objective, u: NDArray, point: Point, among: NDArray) -> tuple[NDArray, NDArray]:
    """The observed information's eigenvalues against the scoring one I, and eigenvectors V with V'IV = 1.

    It covers the coordinates ``among``, and differences the gradient where I is the identity.
    """
    return _curvature(objective, u, point.gradient, point.information[np.ix_(among, among)], among)


def _curvature(
    objective: Objective, u: NDArray, gradient: NDArray, information: NDArray, among: NDArray
) -> tuple[NDArray, NDArray]:
    scale = np.sqrt(information.diagonal() + 1e-300)
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    axes = vectors / np.sqrt(np.maximum(values, 100 * RIDGE)) / scale[:, None]
    observed = np.eye(len(among))
    for k, axis in enumerate(axes.T):
        length = min(1e-4, 1e-4 / np.abs(axis).max())
        move = np.zeros(len(u))
        move[among] = length * axis
        if (trial := objective(u + move)) is not None and np.isfinite(trial.gradient).all():
            observed[k] = (gradient - trial.gradient)[among] @ axes / length
    values, vectors = np.linalg.eigh((observed + observed.T) / 2)
    return values, axes @ vectors


def _clear_hessian(objective: Objective, u: NDArray, gradient: NDArray, information: NDArray) -> NDArray | None:
    """The observed information, or None unless it is clearly positive definite."""
    if not (information.diagonal() > NO_INFORMATION).all():
        return None
    values, vectors = _curvature(objective, u, gradient, information, np.arange(len(u)))
    if not values[0] > CLEAR_CURVATURE:
        return None
    inverse = np.linalg.inv(vectors)
    return inverse.T * values @ inverse


def _positive_hessian(objective: Objective, u: NDArray, point: Point, free: NDArray) -> NDArray:
    """The observed information, with upward curvature mirrored so that a Newton step climbs."""
    informed = np.flatnonzero(free & (point.information.diagonal() > NO_INFORMATION))
    values, vectors = relative_curvature(objective, u, point, informed)
    inverse = np.linalg.inv(vectors)
    hessian = point.information.copy()
    hessian[np.ix_(informed, informed)] = inverse.T * np.maximum(np.abs(values), 1e-4) @ inverse
    return hessian


def _rounding(point: Point) -> float:
    """A change in the objective that may be rounding error."""
    return 1e-13 * (abs(point.value) + 100)


def _line_search(
    objective: Objective, u: NDArray, point: Point, step: NDArray, radius: float
) -> tuple[NDArray, Point] | None:
    slope = float(point.gradient @ step)
    rounding = _rounding(point)
    if not slope > 0:
        return None
    length = min(1.0, radius / np.abs(step).max())
    for _ in range(25):
        if length * np.abs(step).max() < SHORTEST_STEP:
            break
        trial = objective(u + length * step)
        rise = -np.inf if trial is None else trial.value - point.value
        if trial is not None and rise >= 0.05 * length * slope - rounding and np.isfinite(trial.gradient).all():
            return length * step, trial
        # Backtrack by quadratic interpolation, to between a tenth and a half of the step.
        length *= np.clip(0.5 * length * slope / max(length * slope - rise, 1e-300), 0.1, 0.5)
    return None
