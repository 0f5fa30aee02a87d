"""Fisher scoring with step control, for any objective that gives a gradient and an information."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack

from bayescov.likelihood.spectra import is_finite, submatrix
from bayescov.parameters import Coordinates

MAX_ITERATIONS = 300
# Twice the gain that the next step predicts: the aim, and the most that counts as converged.
TOLERANCE, LOOSE_TOLERANCE = 1e-12, 1e-7
# On the log or logit scale: the longest step, and how far a parameter may go.
LONGEST_STEP, FURTHEST = 2.0, 24.0
# Floats reach much nearer to zero than to any other bound, and c^(1/100) needs that.
FURTHEST_TOWARDS_ZERO = 400.0
# A shorter step is rounding error, and a fit with no maximum would take them until the last iteration.
SHORTEST_STEP = 1e-12
RIDGE = 1e-13
SECANT_MEMORY = 10
# Past this many iterations a small problem takes Newton steps, which cost a gradient per parameter.
NEWTON_AFTER, NEWTON_SIZE = 30, 16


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
    loose : (K,)
        Bounded parameters that the objective would move further at no gain: it is flat in them.
    boundary : (K,)
        Those of them that have reached a bound.
    """

    u: NDArray
    point: Point
    iterations: int
    failure: str | None
    loose: NDArray
    boundary: NDArray


def maximise(
    objective: Objective,
    coordinates: Coordinates,
    start: NDArray,
    fixed: NDArray | None = None,
    slack: NDArray | None = None,
) -> Optimum | None:
    """Climb from ``start``, holding the ``fixed`` coordinates. None if the objective is undefined there.

    Scoring alone converges slowly when the model misfits, so near the top recent gradients
    correct the information towards the observed one (BFGS). ``slack`` marks coordinates that are
    known to leave the information singular; they take the shortest of the equally good steps.
    """
    u, point = start, objective(start)
    if point is None:
        return None
    limited = coordinates.bounds.limited
    # Distance from the middle of an interval, or from the start on a half-line.
    offset = np.zeros(len(u))
    offset[coordinates.bounds.interval] = coordinates.origin[coordinates.bounds.interval]
    held = np.zeros(len(u), dtype=bool) if fixed is None else fixed
    floor = -np.where(coordinates.bounds.lower == 0, FURTHEST_TOWARDS_ZERO, FURTHEST)
    secants: list[tuple[NDArray, NDArray]] = []
    radius, previous = 3.0, np.inf
    failure: str | None = f"it reached {MAX_ITERATIONS} iterations"
    for iteration in range(MAX_ITERATIONS):
        gradient, information, place = point.gradient, point.information, u + offset
        if slack is not None and slack.any() and isinstance(information, np.ndarray):
            information = information + np.diag(1e-7 * np.median(information.diagonal()) * (slack & (abs(place) < 4)))
        longest = np.where(floor < -FURTHEST, np.maximum(LONGEST_STEP, -place / 4), LONGEST_STEP)
        low = np.where(held, 0, np.where(limited, np.clip(floor - place, -longest, 0), -np.inf))
        high = np.where(held, 0, np.where(limited, np.clip(FURTHEST - place, 0, longest), np.inf))
        step = bounded_step(information, gradient, low, high)
        gain = float(gradient @ step)
        loose = limited & ~held & ((np.abs(step) > 0.1) | (place >= FURTHEST) | (place <= floor))
        if point.collapsing or not is_finite(information):
            failure = "Σ is becoming singular, so the likelihood has no maximum"
            break
        # Far out, the gradient is small even when it points firmly back inside.
        returning = loose & (np.abs(place) > 7) & (step * place < 0) & (gradient * place < 0)
        level = np.all((gradient**2 <= 10 * LOOSE_TOLERANCE * (information.diagonal() + 1e-3))[~held])
        settled = gain < LOOSE_TOLERANCE and level and not returning.any()
        if settled and (gain < TOLERANCE or gain > previous / 2):
            failure = None
            break
        previous = gain
        moved = None
        if iteration >= NEWTON_AFTER and len(u) <= NEWTON_SIZE and (slack is None or not slack.any()):
            newton = bounded_step(_positive_hessian(objective, u, point), gradient, low, high)
            moved = _line_search(objective, u, point, newton, radius)
        elif secants and isinstance(information, np.ndarray) and (gain < 4 or iteration > 10):
            corrected = bounded_step(_correct(information, secants), gradient, low, high)
            moved = _line_search(objective, u, point, corrected, radius)
        if moved is None:
            secants.clear()
            moved = _line_search(objective, u, point, step, radius)
        if moved is None:
            failure = None if settled else "no step improves the fit, although the gradient is not small"
            break
        step, point = moved
        u, radius = u + step, max(3.0, 2 * np.abs(step).max())
        if gain < 4 or iteration >= 10:
            secants = [*secants[1 - SECANT_MEMORY :], (step, gradient - point.gradient)]
    return Optimum(u, point, iteration, failure, loose, loose & (np.abs(place) > 4))


def bounded_step(information: NDArray, gradient: NDArray, low: NDArray, high: NDArray) -> NDArray:
    """The maximiser of g's − ½s'Is within low ≤ s ≤ high, by the active-set method."""
    step, free = np.zeros(len(gradient)), low < high
    for _ in range(3 * int(np.isfinite(low).sum()) + 1):
        move = np.zeros(len(step))
        pull = gradient - information @ step
        move[free] = solve(submatrix(information, free), pull[free])
        with np.errstate(all="ignore"):
            room = np.where(move > 0, (high - step) / move, np.where(move < 0, (low - step) / move, np.inf))
        if len(room) and room.min() < 1:
            blocked = room.argmin()
            step += room[blocked] * move
            step[blocked], free[blocked] = (high if move[blocked] > 0 else low)[blocked], False
            continue
        step += move
        pull = gradient - information @ step
        released = ~free & (low < high) & np.where(step <= low, pull > 0, pull < 0)
        if not released.any():
            break
        free[released.argmax()] = True
    return step


def solve(information: NDArray, right: NDArray) -> NDArray:
    """information⁻¹·right, with the least ridge that makes the matrix positive definite."""
    ridge = RIDGE
    if len(right) == 0:
        return right
    diagonal = np.abs(information.diagonal())
    diagonal = diagonal + 1e-5 * min(diagonal.max(), 1.0) + 1e-300
    if sparse.issparse(information):
        return sparse.linalg.spsolve(sparse.csc_array(information + sparse.diags_array(ridge * diagonal)), right)
    while ridge < 1e20:
        root, failed = lapack.dpotrf(information + np.diag(ridge * diagonal), lower=1)
        if not failed:
            return lapack.dpotrs(root, right, lower=1)[0]
        ridge *= 100
    return np.zeros(len(right))


def relative_curvature(objective: Objective, u: NDArray, point: Point, among: NDArray) -> tuple[NDArray, NDArray]:
    """The observed information's eigenvalues against the scoring one I, and eigenvectors V with V'IV = 1.

    It covers the coordinates ``among``, and differences the gradient where I is the identity.
    """
    information = point.information[np.ix_(among, among)]
    scale = np.sqrt(information.diagonal() + 1e-300)
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    axes = vectors / np.sqrt(np.maximum(values, 100 * RIDGE)) / scale[:, None]
    observed = np.eye(len(among))
    for k, axis in enumerate(axes.T):
        move, length = np.zeros(len(u)), min(1e-4, 1e-4 / np.abs(axis).max())
        move[among] = length * axis
        if (trial := objective(u + move)) is not None and np.isfinite(trial.gradient).all():
            observed[k] = (point.gradient - trial.gradient)[among] @ axes / length
    values, vectors = np.linalg.eigh((observed + observed.T) / 2)
    return values, axes @ vectors


def _positive_hessian(objective: Objective, u: NDArray, point: Point) -> NDArray:
    """The observed information, with upward curvature mirrored so that a Newton step climbs."""
    informed = np.flatnonzero(point.information.diagonal() > 1e-14)
    values, vectors = relative_curvature(objective, u, point, informed)
    hessian, inverse = point.information.copy(), np.linalg.inv(vectors)
    hessian[np.ix_(informed, informed)] = inverse.T * np.maximum(np.abs(values), 1e-4) @ inverse
    return hessian


def _correct(information: NDArray, secants: list[tuple[NDArray, NDArray]]) -> NDArray:
    for step, change in secants:
        predicted = information @ step
        expected, seen = step @ predicted, step @ change
        if expected > 0:
            # Powell's damping keeps the matrix positive definite.
            weight = 1.0 if seen >= 0.1 * expected else 0.9 * expected / (expected - seen)
            change = weight * change + (1 - weight) * predicted
            information = information + np.outer(change, change / (step @ change))
            information -= np.outer(predicted, predicted / expected)
    return information


def _line_search(
    objective: Objective, u: NDArray, point: Point, step: NDArray, radius: float
) -> tuple[NDArray, Point] | None:
    slope, rounding = float(point.gradient @ step), 1e-13 * (abs(point.value) + 100)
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
        # The top of the parabola through both values and the slope, kept within reason.
        length *= np.clip(0.5 * length * slope / max(length * slope - rise, 1e-300), 0.1, 0.5)
    return None
