"""The deviance and its gradient from each pattern's dense Σ."""

from __future__ import annotations

import math

from numpy.typing import NDArray

from bayescov.likelihood.compiled.frame import SCORE, Work
from bayescov.likelihood.compiled.kernels.compilation import subroutine
from bayescov.likelihood.compiled.kernels.vectors import add, clear, dot, invert
from bayescov.likelihood.compiled.plan import CORRELATION, REGRESSION, ROOT, Plan


@subroutine
def _assemble(plan: Plan, flat: NDArray, first: int, n: int, root: NDArray, sigma: NDArray) -> None:
    """The lower triangle of Σ for the n rows from ``first``.

    A row of ``root`` has the loadings, then that row of L in Σ = LL'; under a Regression, L = T⁻¹D^½.
    Under a Correlation, L holds only the standard deviations, on its diagonal.
    """
    q, form, pair_starts = plan.n_loadings, plan.form, plan.pair_starts
    width = q + n
    for t in range(n):
        row = first + t
        here = t * width + q
        for j in range(q):
            root[here - q + j] = flat[plan.loadings_start + row * q + j]
        for j in range(t):
            root[here + j] = 0.0
        value = flat[plan.n_pairs + row]
        root[here + t] = value if form == ROOT else math.exp(value / 2)
        pair_zero = pair_starts[row + 1] - t
        earliest = pair_starts[row] - pair_zero
        for j in range(earliest, t):
            if form == REGRESSION:
                add(root, here, flat[pair_zero + j], root, j * width + q, j + 1)
            elif form == ROOT:
                root[here + j] = flat[pair_zero + j]
        for j in range(t + 1):
            entry = dot(root, t * width, root, j * width, q if form == CORRELATION else q + j + 1)
            if form == CORRELATION and j >= earliest:
                entry += root[here + t] * root[j * width + q + j] * (flat[pair_zero + j] if j < t else 1.0)
            sigma[t * n + j] = entry
        if plan.has_diagonal:
            sigma[t * n + t] += flat[plan.n_pairs + plan.n_rows + row]


@subroutine
def _pull_back(
    plan: Plan, flat: NDArray, first: int, n: int, root: NDArray, weight: NDArray, by_root: NDArray, gradient: NDArray
) -> None:
    """The gradient by z of ½ tr(weight·Σ): `_assemble` in reverse, from the lower triangle of ``weight``."""
    q, form, pair_starts = plan.n_loadings, plan.form, plan.pair_starts
    width = q + n
    clear(by_root, 0, n * width)
    if form != CORRELATION or q:
        for t in range(n):
            for j in range(n):
                late, early = (t, j) if t > j else (j, t)
                size = q if form == CORRELATION else q + early + 1
                add(by_root, t * width, weight[late * n + early], root, j * width, size)
    for t in range(n - 1, -1, -1):
        row = first + t
        here = t * width + q
        for j in range(q):
            gradient[plan.loadings_start + row * q + j] = by_root[here - q + j]
        if plan.has_diagonal:
            gradient[plan.n_pairs + plan.n_rows + row] = weight[t * n + t] / 2
        pair_zero = pair_starts[row + 1] - t
        for j in range(pair_starts[row] - pair_zero, t):
            there = j * width + q
            if form == REGRESSION:
                gradient[pair_zero + j] = dot(by_root, here, root, there, j + 1)
                add(by_root, there, flat[pair_zero + j], by_root, here, j + 1)
            elif form == ROOT:
                gradient[pair_zero + j] = by_root[here + j]
            else:
                gradient[pair_zero + j] = weight[t * n + j] * root[here + t] * root[there + j]
                by_root[here + t] += weight[t * n + j] * flat[pair_zero + j] * root[there + j]
                by_root[there + j] += weight[t * n + j] * flat[pair_zero + j] * root[here + t]
        if form == CORRELATION:
            by_root[here + t] += weight[t * n + t] * root[here + t]
        gradient[plan.n_pairs + row] = by_root[here + t] * (1.0 if form == ROOT else root[here + t] / 2)


@subroutine
def dense_deviance(plan: Plan, work: Work, residuals: NDArray, width: int, task: int) -> float:
    """log|Σ| + Σ r'Σ⁻¹r over ``width`` columns of residuals. As the task asks, it fills ``solved`` and ``by_flat``.

    With α = Σ⁻¹r, the log likelihood's derivative by Σ is ½(αα' − Σ⁻¹).
    """
    precision = work.precision
    squares = work.scratch
    alpha = work.by_row
    rows = plan.rows
    total = 0.0
    for turn in range(plan.n_series):
        series = plan.series_order[turn]
        m = plan.series_measurements[series]
        first = plan.series_starts[series]
        n = plan.series_starts[series + 1] - first
        _assemble(plan, work.flat, first, n, work.root, work.sigma)
        clear(work.weight, 0, n * n)
        for pattern in range(plan.series_patterns[series], plan.series_patterns[series + 1]):
            start = plan.pattern_starts[pattern]
            k = plan.pattern_starts[pattern + 1] - start
            count = plan.counts[pattern]
            if plan.members[pattern] == 0:
                continue
            clear(precision, 0, k * k)
            clear(squares, 0, k * k)
            for i in range(k):
                row = (rows[start + i] - first) * n - first
                for j in range(i + 1):
                    precision[i * k + j] = precision[j * k + i] = work.sigma[row + rows[start + j]]
            total += count * invert(precision, 0, k)
            if not math.isfinite(total):
                return total
            for _ in range(plan.members[pattern]):
                for column in range(width):
                    here = column * plan.size + m
                    clear(alpha, 0, k)
                    for i in range(k):
                        add(alpha, 0, residuals[here + i], precision, i * k, k)
                    for i in range(k):
                        work.solved[here + i] = alpha[i]
                        total += alpha[i] * residuals[here + i]
                        if task == SCORE:
                            add(squares, i * k, alpha[i], alpha, 0, i + 1)
                m += k
            for i in range(k):
                row = (rows[start + i] - first) * n - first
                for j in range(i + 1):
                    work.weight[row + rows[start + j]] += squares[i * k + j] - count * precision[i * k + j]
        if task == SCORE:
            _pull_back(plan, work.flat, first, n, work.root, work.weight, work.scratch, work.by_flat)
    return total
