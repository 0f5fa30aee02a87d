"""The deviance and its gradient by recursions along each series, with no matrix."""

from __future__ import annotations

import math

from bayescov.likelihood.compiled.frame import Work
from bayescov.likelihood.compiled.kernels.compilation import subroutine
from bayescov.likelihood.compiled.kernels.vectors import LARGE, short_dot
from bayescov.likelihood.compiled.plan import Plan


@subroutine
def innovations_deviance(plan: Plan, work: Work, differentiate: bool) -> float:
    """log|Σ| + r'Σ⁻¹r straight from T and D. Like the other deviances, it fills ``solved`` and ``by_flat``."""
    flat = work.flat
    gradient = work.by_flat
    residual = work.residual
    total = 0.0
    for row in range(plan.n_rows):
        work.by_row[row] = math.exp(-flat[plan.n_pairs + row])
        total += plan.counts[row] * flat[plan.n_pairs + row]
        if differentiate:
            gradient[plan.n_pairs + row] = -0.5 * plan.counts[row]
    for m in range(plan.size):
        row = plan.rows[m]
        pair = plan.pair_starts[row]
        before = plan.pair_starts[row + 1] - pair
        innovation = residual[m] - short_dot(flat, pair, residual, m - before, before)
        weighted = innovation * work.by_row[row]
        total += weighted * innovation
        if differentiate:
            work.solved[m] = weighted
            gradient[plan.n_pairs + row] += 0.5 * weighted * innovation
            for j in range(before):
                gradient[pair + j] += weighted * residual[m - before + j]
                work.solved[m - before + j] -= weighted * flat[pair + j]
    return total


@subroutine
def markov_deviance(plan: Plan, work: Work, differentiate: bool) -> float:
    """The deviance by a Kalman filter, for a first-order Regression that is seen with gaps or through noise."""
    flat = work.flat
    gradient = work.by_flat
    kept = work.scratch
    noise_start = plan.n_pairs + plan.n_rows
    for row in range(plan.n_rows):
        work.by_row[row] = math.exp(flat[plan.n_pairs + row])
    total = 0.0
    m = 0
    for series in range(plan.n_series):
        first = plan.series_starts[series]
        pair_zero = plan.pair_starts[first] - 1
        for pattern in range(plan.series_patterns[series], plan.series_patterns[series + 1]):
            n = plan.rows[plan.pattern_starts[pattern + 1] - 1] + 1 - first
            count = plan.counts[pattern]
            for _ in range(plan.members[pattern]):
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
                        kept[5 * t + 4] = error = work.residual[m] - mean
                        total += error * error * precision
                        mean += gain * error
                        variance = gain * noise
                        visit += 1
                        m += 1
                total += count * math.log(determinant)
                if differentiate:
                    place = m
                    by_mean = by_variance = 0.0
                    for back in range(n):
                        t = n - 1 - back
                        precision = kept[5 * t + 2]
                        if precision >= 0:
                            gain = kept[5 * t + 3]
                            noise = flat[noise_start + first + t] if plan.has_diagonal else 0.0
                            weighted = kept[5 * t + 4] * precision
                            rest = noise * precision
                            by_total = 0.5 * (weighted * weighted - count * precision)
                            if plan.has_diagonal:
                                by_noise = by_total + gain * (gain * by_variance - weighted * by_mean)
                                gradient[noise_start + first + t] += by_noise
                            place -= 1
                            work.solved[place] = weighted - gain * by_mean
                            by_variance = by_total + rest * (rest * by_variance + weighted * by_mean)
                            by_mean = weighted + rest * by_mean
                        gradient[plan.n_pairs + first + t] += by_variance * work.by_row[first + t]
                        if t:
                            phi = flat[pair_zero + t]
                            gradient[pair_zero + t] += by_mean * kept[5 * t] + 2 * by_variance * phi * kept[5 * t + 1]
                            by_mean *= phi
                            by_variance *= phi * phi
                count = 0.0  # the first member carries the determinants of all the real subjects
    return total
