"""One subject's rectangle, visit by visit (Geweke, Hajivassiliou and Keane), for many points at once.

With Σ = LL' the latent vector is Lx. Given the earlier x, the next lies in an interval, and a point of the unit cube
says where. The point's weight is the product of the intervals' probabilities and the exact values' densities. Each x
is taken from a normal centred on a tilt, which the weight corrects for (Botev 2017).
"""

from __future__ import annotations

import math

from numpy.typing import NDArray

from bayescov.likelihood.compiled.kernels.compilation import subroutine
from bayescov.likelihood.compiled.kernels.vectors import clear
from bayescov.likelihood.latent.rectangles.frame import (
    BY_LOWER,
    BY_PLACE,
    BY_UPPER,
    BY_VALUE,
    CENTRE,
    FIRST,
    LOG_BY_LOWER,
    LOG_BY_UPPER,
    LOG_WEIGHT,
    STRIDE,
    VALUE,
    WEIGHT,
    RectanglePlan,
    SweepWork,
)
from bayescov.likelihood.latent.rectangles.kernels.special import PEAK, depth, exp, log, scaled_tail

LOG_PEAK = math.log(PEAK)


@subroutine
def factorise(plan: RectanglePlan, work: SweepWork, subject: int, covariance: NDArray) -> float:
    """Put the subject's L in ``work.root``, and return the least conditional variance, or zero on failure."""
    start = plan.starts[subject]
    n = plan.starts[subject + 1] - start
    root = work.root
    least = math.inf
    for t in range(n):
        row = (plan.series[subject] * plan.width + plan.visit[start + t]) * plan.width
        for j in range(t + 1):
            entry = covariance[row + plan.visit[start + j]]
            for k in range(j):
                entry -= root[t * n + k] * root[j * n + k]
            if j < t:
                root[t * n + j] = entry / root[j * n + j]
            elif entry > 0:
                root[t * n + t] = math.sqrt(entry)
                least = min(least, entry)
            else:
                return 0.0
    clear(work.by_root, 0, n * n)
    clear(work.by_ends, 2 * start, 2 * n)
    return least


@subroutine
def pull_back(plan: RectanglePlan, work: SweepWork, subject: int, by_covariance: NDArray, matrix: int) -> None:
    """`factorise` in reverse: add the derivative by Σ to one of the matrices in ``by_covariance``."""
    start = plan.starts[subject]
    n = plan.starts[subject + 1] - start
    root = work.root
    by_root = work.by_root
    for t in range(n - 1, -1, -1):
        later = plan.visit[start + t]
        for j in range(t, -1, -1):
            by_entry = by_root[t * n + j] / root[j * n + j]
            if j < t:
                by_root[j * n + j] -= by_entry * root[t * n + j]
            else:
                by_entry /= 2
            for k in range(j):
                by_root[t * n + k] -= by_entry * root[j * n + k]
                by_root[j * n + k] -= by_entry * root[t * n + k]
            earlier = plan.visit[start + j]
            by_covariance[(matrix * plan.width + later) * plan.width + earlier] += by_entry / 2
            by_covariance[(matrix * plan.width + earlier) * plan.width + later] += by_entry / 2


@subroutine
def sweep(plan: RectanglePlan, work: SweepWork, subject: int, count: int) -> None:
    """Add to each lane's ``LOG_WEIGHT``, and fill its values.

    Each interval's ``VALUE`` must hold the lane's place u in it, and its ``BY_VALUE`` 1 − u.
    """
    start = plan.starts[subject]
    n = plan.starts[subject + 1] - start
    lanes = work.lanes
    for t in range(n):
        at = FIRST + t * STRIDE
        for i in range(count):
            lanes[at + CENTRE + i] = 0.0
        for j in range(t):
            entry = work.root[t * n + j]
            for i in range(count):
                lanes[at + CENTRE + i] += entry * lanes[FIRST + j * STRIDE + VALUE + i]
        inverse = 1 / work.root[t * n + t]
        lower = work.ends[2 * (start + t)]
        if t >= plan.n_exact[subject]:
            _place(lanes, at, count, lower, work.ends[2 * (start + t) + 1], inverse, plan.tilt[start + t])
            continue
        constant = LOG_PEAK + math.log(inverse)
        for i in range(count):
            value = (lower - lanes[at + CENTRE + i]) * inverse
            lanes[at + VALUE + i] = value
            lanes[LOG_WEIGHT + i] += constant - value * value / 2


@subroutine
def _place(lanes: NDArray, at: int, count: int, lower: float, upper: float, inverse: float, tilt: float) -> None:
    """One interval. It is mirrored to lie mostly below zero, and probabilities are kept over its greatest density."""
    for i in range(count):
        left = (lower - lanes[at + CENTRE + i]) * inverse - tilt
        right = (upper - lanes[at + CENTRE + i]) * inverse - tilt
        place = lanes[at + VALUE + i]
        rest = lanes[at + BY_VALUE + i]
        mirrored = left + right > 0
        low = -right if mirrored else left
        high = -left if mirrored else right
        low_share = place if mirrored else rest
        high_share = rest if mirrored else place
        log_scale = -0.5 * min(high, 0.0) ** 2
        low_density = exp(-0.5 * low * low - log_scale)
        high_density = exp(-0.5 * high * high - log_scale)
        below_low = low_density * scaled_tail(-low)
        beyond_high = high_density * scaled_tail(abs(high))
        below_high = 1 - beyond_high if high > 0 else beyond_high
        mass = below_high - below_low
        below = low_share * below_low + high_share * below_high
        is_above = (high > 0) & (below > 0.5)
        tail = low_share * (1 - below_low) + high_share * beyond_high if is_above else below
        size = depth(log_scale + log(tail))
        value = tilt + (size if is_above != mirrored else -size)
        stretch = exp(0.5 * size * size + log_scale)
        by_end = PEAK / mass
        lanes[at + VALUE + i] = value
        lanes[at + BY_VALUE + i] = log_scale + log(mass) + tilt * (tilt / 2 - value)
        lanes[at + LOG_BY_LOWER + i] = -by_end * (high_density if mirrored else low_density)
        lanes[at + LOG_BY_UPPER + i] = by_end * (low_density if mirrored else high_density)
        lanes[at + BY_LOWER + i] = rest * stretch * (high_density if mirrored else low_density)
        lanes[at + BY_UPPER + i] = place * stretch * (low_density if mirrored else high_density)
        lanes[at + BY_PLACE + i] = mass * stretch * (1 / PEAK)
    for i in range(count):
        lanes[LOG_WEIGHT + i] += lanes[at + BY_VALUE + i]


@subroutine
def sweep_back(plan: RectanglePlan, work: SweepWork, subject: int, count: int) -> None:
    """Add the derivatives of Σ ``WEIGHT``·``LOG_WEIGHT`` to those by L and by the ends, and leave those by u."""
    start = plan.starts[subject]
    n = plan.starts[subject + 1] - start
    lanes = work.lanes
    for t in range(n):
        for i in range(count):
            lanes[FIRST + t * STRIDE + BY_VALUE + i] = 0.0
    for t in range(n - 1, -1, -1):
        at = FIRST + t * STRIDE
        m = start + t
        inverse = 1 / work.root[t * n + t]
        lower = work.ends[2 * m]
        upper = work.ends[2 * m + 1]
        tilt = plan.tilt[m]
        by_lower = by_upper = by_scale = 0.0
        # From here on, CENTRE holds the derivative by the centre.
        if t < plan.n_exact[subject]:
            for i in range(count):
                value = lanes[at + VALUE + i]
                by_value = lanes[at + BY_VALUE + i] - lanes[WEIGHT + i] * value
                by_lower += by_value
                by_scale += by_value * value + lanes[WEIGHT + i]
                lanes[at + CENTRE + i] = -by_value * inverse
        else:
            for i in range(count):
                weight = lanes[WEIGHT + i]
                by_value = lanes[at + BY_VALUE + i] - weight * tilt
                by_left = weight * lanes[at + LOG_BY_LOWER + i] + by_value * lanes[at + BY_LOWER + i]
                by_right = weight * lanes[at + LOG_BY_UPPER + i] + by_value * lanes[at + BY_UPPER + i]
                centre = lanes[at + CENTRE + i]
                by_lower += by_left
                by_upper += by_right
                by_scale += (by_left * (lower - centre) + by_right * (upper - centre)) * inverse
                lanes[at + CENTRE + i] = -(by_left + by_right) * inverse
                lanes[at + BY_PLACE + i] *= by_value
        work.by_ends[2 * m] += by_lower * inverse
        work.by_ends[2 * m + 1] += by_upper * inverse
        work.by_root[t * n + t] -= by_scale * inverse
        for j in range(t):
            entry = work.root[t * n + j]
            earlier = FIRST + j * STRIDE
            by_entry = 0.0
            for i in range(count):
                by_entry += lanes[at + CENTRE + i] * lanes[earlier + VALUE + i]
                lanes[earlier + BY_VALUE + i] += entry * lanes[at + CENTRE + i]
            work.by_root[t * n + j] += by_entry
