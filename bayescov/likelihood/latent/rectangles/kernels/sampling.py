"""What a `Sampling` computes."""

from __future__ import annotations

import math

from numpy.typing import NDArray

from bayescov.likelihood.compiled.kernels.compilation import subroutine
from bayescov.likelihood.compiled.kernels.interpreter import backwards, forwards
from bayescov.likelihood.compiled.kernels.references import reader
from bayescov.likelihood.compiled.kernels.vectors import clear
from bayescov.likelihood.compiled.tape import FIRST_INPUT
from bayescov.likelihood.latent.rectangles.frame import (
    BY_PLACE,
    BY_VALUE,
    FIRST,
    LANES,
    LOG_WEIGHT,
    STRIDE,
    VALUE,
    WEIGHT,
    Sampling,
)
from bayescov.likelihood.latent.rectangles.kernels.margins import fill_ends
from bayescov.likelihood.latent.rectangles.kernels.special import PEAK, exp, scaled_tail
from bayescov.likelihood.latent.rectangles.kernels.sweep import factorise, pull_back, sweep, sweep_back

_frame_at = reader(Sampling)


@subroutine
def evaluate(point: NDArray, gradient: NDArray, value: NDArray, address: int) -> int:
    """Returns 0, or 1 if the density or its gradient is not finite."""
    frame: Sampling = _frame_at(address)
    plan = frame.plan
    work = frame.work
    tape = frame.tape
    if frame.stopped[0]:
        return 1
    for i in range(tape.n_inputs):
        frame.values[FIRST_INPUT + i] = point[i]
    forwards(tape, frame.values)
    clear(frame.adjoints, 0, tape.n_registers)
    for k in range(2 * plan.size):
        work.ends[k] = frame.outputs[frame.n_covariances + k]
    fill_ends(frame.margins)
    total = frame.outputs[tape.n_outputs - 1]
    normal = frame.n_covariances + 2 * plan.size
    for subject in range(plan.n_subjects):
        if not factorise(plan, work, subject, frame.outputs) > 0:
            return 1
        for done in range(0, plan.points[subject], LANES):
            count = min(LANES, plan.points[subject] - done)
            total += _alike(frame, subject, count, normal)
            normal += count * plan.n_placed[subject]
        pull_back(plan, work, subject, frame.by_outputs, plan.series[subject])
    value[0] = total
    for m in range(plan.size):
        for k in range(2):
            by_lower = work.by_ends[2 * m] * frame.margins.slopes[4 * m + k]
            by_upper = work.by_ends[2 * m + 1] * frame.margins.slopes[4 * m + 2 + k]
            frame.by_outputs[frame.n_covariances + 2 * m + k] = by_lower + by_upper
    frame.by_outputs[tape.n_outputs - 1] = 1.0
    backwards(tape, frame.values, frame.adjoints)
    squares = 0.0
    for i in range(tape.n_inputs):
        gradient[i] = frame.adjoints[FIRST_INPUT + i]
        squares += gradient[i] * gradient[i]
    return 0 if math.isfinite(squares) and math.isfinite(total) else 1


@subroutine
def _alike(frame: Sampling, subject: int, count: int, first_normal: int) -> float:
    """The log density of some subjects who have the same data, a lane each. A place is Φ of its normal."""
    plan = frame.plan
    lanes = frame.work.lanes
    n_exact = plan.n_exact[subject]
    n_placed = plan.n_placed[subject]
    total = 0.0
    for i in range(count):
        lanes[LOG_WEIGHT + i] = 0.0
        lanes[WEIGHT + i] = 1.0
    for axis in range(plan.starts[subject + 1] - plan.starts[subject] - n_exact):
        at = FIRST + (n_exact + axis) * STRIDE
        if axis >= n_placed:
            for i in range(count):
                lanes[at + VALUE + i] = lanes[at + BY_VALUE + i] = 0.5
            continue
        for i in range(count):
            normal = frame.outputs[first_normal + axis * count + i]
            tail = exp(-normal * normal / 2) * scaled_tail(abs(normal))
            lanes[at + VALUE + i] = tail if normal < 0 else 1 - tail
            lanes[at + BY_VALUE + i] = 1 - tail if normal < 0 else tail
            total -= normal * normal / 2
    sweep(plan, frame.work, subject, count)
    for i in range(count):
        total += lanes[LOG_WEIGHT + i]
    sweep_back(plan, frame.work, subject, count)
    for axis in range(n_placed):
        at = FIRST + (n_exact + axis) * STRIDE
        for i in range(count):
            normal = frame.outputs[first_normal + axis * count + i]
            by_normal = lanes[at + BY_PLACE + i] * PEAK * exp(-normal * normal / 2)
            frame.by_outputs[first_normal + axis * count + i] = by_normal - normal
    return total
