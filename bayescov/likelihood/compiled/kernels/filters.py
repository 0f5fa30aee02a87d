"""Recursions along a series, which apply B⁻¹ with no matrix. B is Σ without the loadings."""

from __future__ import annotations

import math

from numpy.typing import NDArray

from bayescov.likelihood.compiled.frame import SCORE, VALUE, Work
from bayescov.likelihood.compiled.kernels.compilation import ordered_subroutine, subroutine
from bayescov.likelihood.compiled.kernels.vectors import LARGE, short_dot
from bayescov.likelihood.compiled.plan import MARKOV, Plan


@subroutine
def prepare(plan: Plan, work: Work) -> None:
    """Put in ``by_row`` each grid row's σ² for the Kalman filter, or else its 1/σ²."""
    sign = 1.0 if plan.form == MARKOV else -1.0
    for row in range(plan.n_rows):
        work.by_row[row] = math.exp(sign * work.flat[plan.n_pairs + row])


@subroutine
def run_filter(
    plan: Plan, work: Work, pattern: int, vectors: NDArray, out: NDArray, m: int, number: int, count: float, task: int
) -> float:
    """``count`` times log|B|, plus the sum of r'B⁻¹r over ``number`` vectors that lie end to end from place m.

    Unless the task is the value, each B⁻¹r goes to the same place in ``out``. A score is added to ``by_flat``.
    """
    n = plan.pattern_starts[pattern + 1] - plan.pattern_starts[pattern]
    # Writing a gradient that nobody reads costs less than a branch in every loop.
    gradient = work.by_flat if task == SCORE else work.unread
    total = 0.0
    for member in range(number):
        start = m + member * n
        if plan.form == MARKOV:
            total += _kalman(plan, work, pattern, vectors, out, start, count, gradient, task)
        elif plan.band == 1:
            total += _first_order(plan, work, pattern, vectors, out, start, count, gradient)
        else:
            total += _innovations(plan, work, pattern, vectors, out, start, count, gradient, task)
        count = 0.0
    return total


@ordered_subroutine
def _innovations(
    plan: Plan, work: Work, pattern: int, r: NDArray, out: NDArray, m: int, count: float, gradient: NDArray, task: int
) -> float:
    """Straight from T and D, for a series without gaps."""
    flat = work.flat
    total = 0.0
    for visit in range(plan.pattern_starts[pattern], plan.pattern_starts[pattern + 1]):
        row = plan.rows[visit]
        pair = plan.pair_starts[row]
        before = plan.pair_starts[row + 1] - pair
        innovation = r[m] - short_dot(flat, pair, r, m - before, before)
        weighted = innovation * work.by_row[row]
        total += weighted * innovation + count * flat[plan.n_pairs + row]
        if task != VALUE:
            out[m] = weighted
            gradient[plan.n_pairs + row] += 0.5 * (weighted * innovation - count)
            for j in range(before):
                gradient[pair + j] += weighted * r[m - before + j]
                out[m - before + j] -= weighted * flat[pair + j]
        m += 1
    return total


@ordered_subroutine
def _first_order(
    plan: Plan, work: Work, pattern: int, r: NDArray, out: NDArray, m: int, count: float, gradient: NDArray
) -> float:
    """`_innovations` for one φ a row, which takes a third of the time without its inner loops."""
    n = plan.pattern_starts[pattern + 1] - plan.pattern_starts[pattern]
    first = plan.pattern_firsts[pattern]
    pair_zero = plan.pair_starts[first] - 1
    variances = plan.n_pairs + first
    total = carried = 0.0
    for t in range(n - 1, -1, -1):
        phi = work.flat[pair_zero + t] if t else 0.0
        before = r[m + t - 1] if t else 0.0
        innovation = r[m + t] - phi * before
        weighted = innovation * work.by_row[first + t]
        total += weighted * innovation + count * work.flat[variances + t]
        out[m + t] = weighted - carried
        carried = weighted * phi
        gradient[variances + t] += 0.5 * (weighted * innovation - count)
        if t:
            gradient[pair_zero + t] += weighted * before
    return total


@subroutine
def _kalman(
    plan: Plan, work: Work, pattern: int, r: NDArray, out: NDArray, m: int, count: float, gradient: NDArray, task: int
) -> float:
    """By a Kalman filter, for a first-order Regression that is seen with gaps or through noise."""
    flat = work.flat
    kept = work.scratch
    noise_start = plan.n_pairs + plan.n_rows
    first = plan.pattern_firsts[pattern]
    pair_zero = plan.pair_starts[first] - 1
    n = plan.rows[plan.pattern_starts[pattern + 1] - 1] + 1 - first
    total = 0.0
    visit = plan.pattern_starts[pattern]
    mean = variance = 0.0
    determinant = 1.0
    for t in range(n):
        phi = flat[pair_zero + t] if t else 0.0
        kept[5 * t] = mean
        kept[5 * t + 1] = variance
        kept[5 * t + 2] = -1.0  # no precision: the visit was missed
        mean *= phi
        variance = phi * phi * variance + work.by_row[first + t]
        if plan.rows[visit] == first + t:
            noise = flat[noise_start + first + t] if plan.has_diagonal else 0.0
            determinant *= variance + noise
            if not 1 / LARGE < determinant < LARGE:
                total += count * math.log(determinant)
                determinant = 1.0
            kept[5 * t + 2] = precision = 1 / (variance + noise)
            kept[5 * t + 3] = gain = variance * precision
            kept[5 * t + 4] = error = r[m] - mean
            total += error * error * precision
            mean += gain * error
            variance = gain * noise
            visit += 1
            m += 1
    total += count * math.log(determinant)
    by_mean = by_variance = 0.0
    for back in range(0 if task == VALUE else n):
        t = n - 1 - back
        precision = kept[5 * t + 2]
        if precision >= 0:
            gain = kept[5 * t + 3]
            noise = flat[noise_start + first + t] if plan.has_diagonal else 0.0
            weighted = kept[5 * t + 4] * precision
            rest = noise * precision
            by_total = 0.5 * (weighted * weighted - count * precision)
            if plan.has_diagonal:
                gradient[noise_start + first + t] += by_total + gain * (gain * by_variance - weighted * by_mean)
            m -= 1
            out[m] = weighted - gain * by_mean
            by_variance = by_total + rest * (rest * by_variance + weighted * by_mean)
            by_mean = weighted + rest * by_mean
        gradient[plan.n_pairs + first + t] += by_variance * work.by_row[first + t]
        if t:
            phi = flat[pair_zero + t]
            gradient[pair_zero + t] += by_mean * kept[5 * t] + 2 * by_variance * phi * kept[5 * t + 1]
            by_mean *= phi
            by_variance *= phi * phi
    return total
