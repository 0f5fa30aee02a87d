"""Fisher scoring with step control, for any objective that gives a gradient and an information."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayescov.base.coordinates import Coordinates
from bayescov.fitting.optimise.boundaries import FAR, NO_INFORMATION, classify
from bayescov.fitting.optimise.steps import RIDGE, QuadraticModel, Secant, bounded_step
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
# A step may always be this long in any coordinate, and else twice as long as the last.
LEAST_RADIUS = 3.0
# Secants mislead far from the maximum, so they wait for a gain this small, or for this many iterations.
SECANT_GAIN = 4
SECANTS_AFTER = 10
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
    hessian
        The observed information, if it was measured near here and is clearly positive definite.
    """

    u: NDArray
    point: Point
    iterations: int
    failure: str | None
    flat: NDArray
    boundary: NDArray
    hessian: NDArray | None = None

    @property
    def concave(self) -> bool:
        """Whether the objective curves clearly downwards in every direction, which rules out a saddle."""
        return self.hessian is not None


def maximise(
    objective: Objective,
    coordinates: Coordinates,
    start: NDArray,
    fixed: NDArray | None = None,
    unidentified: NDArray | None = None,
    box: tuple[NDArray, NDArray] | None = None,
    measure_curvature: bool = False,
    hessian: NDArray | None = None,
) -> Optimum | None:
    """Climb from ``start``. None if the objective is undefined there.

    Scoring alone converges slowly when the model misfits, so near the maximum recent gradients
    correct the information towards the observed one (BFGS), and a small problem that is still slow
    turns to Newton steps. After a short step the last information serves again,
    but the verdict always rests on the final point's own.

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
        end to test for a saddle. The same Hessian then gives Newton steps too. It stands for the maximum's
        only if it is clearly positive definite, and those steps close in at once.
    hessian
        The observed information of a like objective at the start. It serves while its steps close in.
    """
    point = objective(start)
    if point is None:
        return None
    nothing = np.zeros(len(start), dtype=bool)
    region = _Region(coordinates, nothing if fixed is None else fixed, box)
    unidentified = nothing if unidentified is None else unidentified
    ascent = _Ascent(objective, region, start, point, unidentified, measure_curvature)
    ascent.hessian = hessian
    return ascent.run()


class _Region:
    """Where the coordinates may go, and how far in one step."""

    def __init__(self, coordinates: Coordinates, fixed: NDArray, box: tuple[NDArray, NDArray] | None) -> None:
        self.coordinates = coordinates
        self.fixed = fixed
        self._box = box
        bounds = coordinates.bounds
        self._limited = bounds.limited
        self._floor = -np.where(bounds.lower == 0, FURTHEST_TOWARDS_ZERO, FURTHEST)
        self._offset = np.zeros(len(fixed))
        self._offset[bounds.interval] = coordinates.origin[bounds.interval]

    def position(self, u: NDArray) -> NDArray:
        """The distance from the middle of an interval, or else from the start."""
        return u + self._offset

    def step_limits(self, u: NDArray) -> tuple[NDArray, NDArray]:
        """The longest steps down and up. Those towards zero lengthen as a parameter gets closer."""
        position = self.position(u)
        longest = np.where(self._floor < -FURTHEST, np.maximum(LONGEST_STEP, -position / 4), LONGEST_STEP)
        low = np.where(self._limited, np.clip(self._floor - position, -longest, 0), -np.inf)
        high = np.where(self._limited, np.clip(FURTHEST - position, 0, longest), np.inf)
        low[self.fixed] = high[self.fixed] = 0
        if self._box is None:
            return low, high
        return np.clip(self._box[0] - u, low, 0), np.clip(self._box[1] - u, 0, high)

    def movable(self, u: NDArray, gradient: NDArray) -> NDArray:
        """A mask of the coordinates that are neither fixed nor pressed against the box."""
        if self._box is None:
            return ~self.fixed
        room = np.where(gradient > 0, self._box[1] - u, u - self._box[0])
        return ~(self.fixed | (room < SHORTEST_STEP))

    def drifting(self, u: NDArray, step: NDArray) -> NDArray:
        """A mask of the bounded coordinates that the step would move far, or that can go no further."""
        position = self.position(u)
        return self._limited & ~self.fixed & ((np.abs(step) > 0.1) | (position >= FURTHEST) | (position <= self._floor))


class _Ascent:
    """One climb: where it stands, and what it has learnt of the curvature. A step's *gain* is g'I⁻¹g."""

    def __init__(
        self, objective: Objective, region: _Region, u: NDArray, point: Point, unidentified: NDArray, measure: bool
    ) -> None:
        self.objective = objective
        self.region = region
        self.unidentified = unidentified
        self.u = u
        self.point = point
        self.iteration = 0
        self.radius = LEAST_RADIUS
        self.previous_gain = np.inf
        self.best_value = point.value
        self.last_rise = 0
        self.secants: list[Secant] = []
        self.will_measure_hessian = measure
        self.hessian: NDArray | None = None
        self.hessian_u = u
        self._renew_information()

    def run(self) -> Optimum:
        while self.iteration < MAX_ITERATIONS:
            model = QuadraticModel(self._information(), self.point.gradient, *self.region.step_limits(self.u))
            step = model.step()
            gain = float(model.gradient @ step)
            if self.point.collapsing or not is_finite(model.information):
                return self._failed("Σ is becoming singular, so the likelihood has no maximum")
            self._drop_outdated_hessian(gain)
            converged = gain < ACCEPTABLE_TOLERANCE and self._is_stationary(model, step)
            moved = None
            # Once converged, go on only while the gain falls quickly.
            if not converged or TOLERANCE <= gain <= self.previous_gain / 2:
                self.previous_gain = gain
                if self.will_measure_hessian and not converged and gain < LAST_GAIN and np.abs(step).max() < LAST_STEP:
                    self._measure_hessian(model)
                moved = self._search(model, step, gain)
            if moved is not None:
                self._advance(*moved, gain)
            elif self.information_point is not self.point:
                self._renew_information()
            elif converged:
                return self._succeeded(step)
            else:
                return self._failed("no step improves the fit, although the gradient is not small")
        return self._failed(f"it reached {MAX_ITERATIONS} iterations")

    def _renew_information(self) -> None:
        self.information_point = self.point
        self.information_u = self.u

    def _information(self) -> Any:
        """That of a recent point if it is near, with a ridge that keeps unidentified coordinates still."""
        if self.iteration >= NEWTON_AFTER or not _is_near(self.information_point, self.u - self.information_u):
            self._renew_information()
        information = self.information_point.information
        if not (self.unidentified.any() and isinstance(information, np.ndarray)):
            return information
        ridge = 1e-7 * np.median(information.diagonal())
        return information + np.diag(ridge * (self.unidentified & (np.abs(self.region.position(self.u)) < FAR)))

    def _is_stationary(self, model: QuadraticModel, step: NDArray) -> bool:
        """Whether the gradient is small in each coordinate, and none is on its way back from a bound."""
        gradient = model.gradient
        small = gradient**2 <= 10 * ACCEPTABLE_TOLERANCE * (model.information.diagonal() + 1e-3)
        # Near a bound the transformation shrinks the gradient, even when the maximum is well inside.
        position = self.region.position(self.u)
        inwards = (np.abs(position) > 7) & (step * position < 0) & (gradient * position < 0)
        still_rising = self.iteration - self.last_rise < STEPS_TO_RETURN
        returning = still_rising and (inwards & self.region.drifting(self.u, step)).any()
        return bool(small[self.region.movable(self.u, gradient)].all() and not returning)

    def _measure_hessian(self, model: QuadraticModel) -> None:
        self.will_measure_hessian = False
        self.hessian = _clear_hessian(self.objective, self.u, model.gradient, model.information)
        self.hessian_u = self.u
        if self.hessian is not None:
            self.secants.clear()

    def _drop_outdated_hessian(self, gain: float) -> None:
        """Newton steps that do not close in at once show that the Hessian has changed."""
        if self.hessian is None:
            return
        if gain > self.previous_gain / 10 or np.abs(self.u - self.hessian_u).max() > 2 * LAST_STEP:
            self.hessian = None

    def _search(self, model: QuadraticModel, step: NDArray, gain: float) -> tuple[NDArray, Point] | None:
        """A step that climbs, and where it leads. The plain scoring step is the last resort."""
        better = self._better_step(model, gain)
        if better is not None and (moved := _line_search(self.objective, self.u, self.point, better, self.radius)):
            return moved
        self.secants.clear()
        return _line_search(self.objective, self.u, self.point, step, self.radius)

    def _better_step(self, model: QuadraticModel, gain: float) -> NDArray | None:
        """A step that uses the observed curvature, measured or from secants, if that is worth while."""
        if self.hessian is not None:
            exact = QuadraticModel(self.hessian, model.gradient, model.low, model.high)
            return exact.corrected_step(self.secants) if self.secants else exact.step()
        if self.iteration >= NEWTON_AFTER and len(self.u) <= NEWTON_SIZE and not self.unidentified.any():
            hessian = _positive_hessian(self.objective, self.u, self.point, self.region.movable(self.u, model.gradient))
            return bounded_step(hessian, model.gradient, model.low, model.high)
        trusts_secants = gain < SECANT_GAIN or self.iteration > SECANTS_AFTER
        if self.secants and trusts_secants and isinstance(model.information, np.ndarray):
            return model.corrected_step(self.secants)
        return None

    def _advance(self, step: NDArray, point: Point, gain: float) -> None:
        if gain < SECANT_GAIN or self.iteration >= SECANTS_AFTER:
            self.secants = [*self.secants[1 - SECANT_MEMORY :], Secant(step, self.point.gradient - point.gradient)]
        self.u = self.u + step
        self.point = point
        self.radius = max(LEAST_RADIUS, 2 * np.abs(step).max())
        self.iteration += 1
        if point.value > self.best_value + _rounding(point):
            self.best_value = point.value
            self.last_rise = self.iteration

    def _succeeded(self, step: NDArray) -> Optimum:
        region = self.region
        eligible = ~region.fixed & ~self.unidentified
        flat, boundary = classify(
            region.coordinates, region.position(self.u), self.point.information, region.drifting(self.u, step), eligible
        )
        return Optimum(self.u, self.point, self.iteration, None, flat, boundary, self.hessian)

    def _failed(self, reason: str) -> Optimum:
        nothing = np.zeros(len(self.u), dtype=bool)
        return Optimum(self.u, self.point, self.iteration, reason, nothing, nothing)


def _is_near(point: Point, step: NDArray) -> bool:
    """Whether a step from the point is too short to change its information much."""
    if not np.abs(step).max(initial=0) < NEAR_COORDINATES:
        return False
    return bool(step @ (point.information @ step) < NEAR_STANDARD_ERRORS**2)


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
