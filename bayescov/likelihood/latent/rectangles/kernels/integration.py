"""What an `Integration` computes."""

from __future__ import annotations

import math

import numpy as np

from bayescov.likelihood.compiled.kernels.compilation import subroutine
from bayescov.likelihood.compiled.kernels.references import reader
from bayescov.likelihood.latent.rectangles.frame import (
    BY_VALUE,
    FIRST,
    LANES,
    LOG_WEIGHT,
    STRIDE,
    VALUE,
    WEIGHT,
    Integration,
    RectanglePlan,
    SweepWork,
)
from bayescov.likelihood.latent.rectangles.kernels.special import exp, log
from bayescov.likelihood.latent.rectangles.kernels.sweep import factorise, pull_back, sweep, sweep_back

# A point never lies on a face of the cube, where a value would be infinite.
MARGIN = 1e-15
# Lanes are filled up to a multiple of this with points of no weight, so that none is left to a scalar loop.
VECTOR = 8
# Up to this many dimensions, a smooth change of variable gains more than its uneven weights lose.
MOST_SMOOTHED = 3

_frame_at = reader(Integration)


@subroutine
def integrate(address: int) -> int:
    """Returns 0, or 1 if a Σ is not positive definite."""
    frame: Integration = _frame_at(address)
    plan = frame.plan
    for subject in range(plan.n_subjects):
        frame.least_variance[subject] = factorise(plan, frame.work, subject, frame.covariance)
        if not frame.least_variance[subject] > 0:
            return 1
        frame.terms[subject] = _log_mean_weight(frame, subject)
        if frame.work.differentiate:
            pull_back(plan, frame.work, subject, frame.by_covariance, subject)
    return 0


@subroutine
def _log_mean_weight(frame: Integration, subject: int) -> float:
    plan = frame.plan
    work = frame.work
    lanes = work.lanes
    points = plan.points[subject]
    # Weights are kept over the largest so far.
    largest = -math.inf
    total = 0.0
    for done in range(0, points, LANES):
        used = min(LANES, points - done)
        count = 1 if used == 1 else (used + VECTOR - 1) // VECTOR * VECTOR
        _lay_points(frame, subject, done, count)
        sweep(plan, work, subject, count)
        before = largest
        for i in range(count):
            largest = max(largest, lanes[LOG_WEIGHT + i])
        if largest > before and done:
            total *= math.exp(before - largest)
            _scale_derivatives(plan, work, subject, math.exp(before - largest))
        added = 0.0
        for i in range(count):
            lanes[WEIGHT + i] = exp(lanes[LOG_WEIGHT + i] - largest) * (i < used)
            added += lanes[WEIGHT + i]
        total += added
        if frame.room:
            _keep(frame, subject, done, used)
        if work.differentiate:
            sweep_back(plan, work, subject, count)
    _scale_derivatives(plan, work, subject, 1 / total)
    return largest + math.log(total / points)


@subroutine
def _lay_points(frame: Integration, subject: int, done: int, count: int) -> None:
    """The next points of the lattice, moved so that the integrand is periodic."""
    plan = frame.plan
    lanes = frame.work.lanes
    start = plan.starts[subject]
    n_placed = plan.n_placed[subject]
    for i in range(count):
        lanes[WEIGHT + i] = 1.0
    for t in range(plan.n_exact[subject], plan.starts[subject + 1] - start):
        axis = t - plan.n_exact[subject]
        at = FIRST + t * STRIDE
        step = frame.generators[subject * plan.width + axis] if axis < n_placed else 0.0
        shift = frame.shifts[start + t] + done * step
        smoothed = axis < n_placed <= MOST_SMOOTHED
        for i in range(count):
            place = shift + np.int32(i) * step
            place -= np.floor(place)
            lanes[WEIGHT + i] *= 6 * place * (1 - place) if smoothed else 1.0
            place = place * place * (3 - 2 * place) if smoothed else abs(2 * place - 1)
            place = min(max(place, MARGIN), 1 - MARGIN)
            lanes[at + VALUE + i] = place
            lanes[at + BY_VALUE + i] = 1 - place
    for i in range(count):
        lanes[LOG_WEIGHT + i] = log(lanes[WEIGHT + i])


@subroutine
def _scale_derivatives(plan: RectanglePlan, work: SweepWork, subject: int, factor: float) -> None:
    start = plan.starts[subject]
    n = plan.starts[subject + 1] - start
    for k in range(n * n):
        work.by_root[k] *= factor
    for k in range(2 * start, 2 * (start + n)):
        work.by_ends[k] *= factor


@subroutine
def _keep(frame: Integration, subject: int, done: int, used: int) -> None:
    """Record the latest points: their log weights, and the latent vector Lx."""
    lanes = frame.work.lanes
    start = frame.plan.starts[subject]
    n = frame.plan.starts[subject + 1] - start
    for i in range(used):
        frame.log_weights[subject * frame.room + done + i] = lanes[LOG_WEIGHT + i]
    for t in range(n):
        first = (start + t) * frame.room + done
        for j in range(t + 1):
            entry = frame.work.root[t * n + j]
            for i in range(used):
                frame.latent[first + i] += entry * lanes[FIRST + j * STRIDE + VALUE + i]
