"""The deviance of Σ = B + LL', with B left to a filter and the subjects' own effects to Woodbury's identity.

With M = I + L'B⁻¹L, a residual r has the standardised effects u = M⁻¹L'B⁻¹r. Then Σ⁻¹r = B⁻¹(r − Lu), and
r'Σ⁻¹r = u'u + (r − Lu)'B⁻¹(r − Lu). The gradient of log|M| is that of q more residuals, which are zero and have for
their u the columns of a root of M⁻¹.
"""

from __future__ import annotations

import math

from numpy.typing import NDArray

from bayescov.likelihood.compiled.frame import SCORE, SOLVE, Work
from bayescov.likelihood.compiled.kernels.compilation import subroutine
from bayescov.likelihood.compiled.kernels.filters import prepare, run_filter
from bayescov.likelihood.compiled.kernels.vectors import add, cholesky, clear, copy, dot, invert, short_dot
from bayescov.likelihood.compiled.plan import Plan


@subroutine
def _gather_loadings(plan: Plan, work: Work, visit: int, n: int) -> None:
    """Put the columns of L in ``root``."""
    q = plan.n_loadings
    for j in range(q):
        for t in range(n):
            work.root[j * n + t] = work.flat[plan.loadings_start + plan.rows[visit + t] * q + j]


@subroutine
def _invert_inner(work: Work, q: int, n: int) -> float:
    """Put M⁻¹ in ``precision``, given the columns of B⁻¹L in ``sigma``. Returns log|M|."""
    for j in range(q):
        for k in range(q):
            work.precision[j * q + k] = short_dot(work.root, j * n, work.sigma, k * n, n) + (j == k)
    return invert(work.precision, 0, q)


@subroutine
def _remove_effects(work: Work, q: int, n: int, residuals: NDArray, start: int, number: int) -> float:
    """Put each residual's u in ``effects``, and r − Lu at its place in ``rest``. Returns the sum of u'u."""
    total = 0.0
    copy(work.rest, start, residuals, start, number * n)
    for member in range(number):
        for j in range(q):
            work.scratch[j] = dot(work.sigma, j * n, residuals, start + member * n, n)
        for j in range(q):
            work.effects[member * q + j] = effect = short_dot(work.precision, j * q, work.scratch, 0, q)
            add(work.rest, start + member * n, -effect, work.root, j * n, n)
            total += effect * effect
    return total


@subroutine
def _stand_for_determinant(work: Work, q: int, n: int, count: float) -> None:
    """As `_remove_effects`, for the q residuals that stand for ``count`` times log|M|."""
    cholesky(work.precision, q)
    clear(work.rest, 0, q * n)
    for member in range(q):
        for j in range(q):
            work.effects[member * q + j] = effect = math.sqrt(count) * work.precision[j * q + member]
            add(work.rest, member * n, -effect, work.root, j * n, n)


@subroutine
def _score_loadings(plan: Plan, work: Work, visit: int, n: int, solved: NDArray, start: int, number: int) -> None:
    """Add each Σ⁻¹r·u' to the gradient by L."""
    q = plan.n_loadings
    for j in range(q):
        clear(work.scratch, 0, n)
        for member in range(number):
            add(work.scratch, 0, work.effects[member * q + j], solved, start + member * n, n)
        for t in range(n):
            work.by_flat[plan.loadings_start + plan.rows[visit + t] * q + j] += work.scratch[t]


@subroutine
def filtered_deviance(plan: Plan, work: Work, residuals: NDArray, width: int, task: int) -> float:
    """As `dense_deviance`."""
    q = plan.n_loadings
    prepare(plan, work)
    total = 0.0
    m = 0
    for pattern in range(plan.n_patterns):
        number = plan.members[pattern]
        visit = plan.pattern_starts[pattern]
        n = plan.pattern_starts[pattern + 1] - visit
        count = plan.counts[pattern]
        if number == 0:
            continue
        if q:
            _gather_loadings(plan, work, visit, n)
            run_filter(plan, work, pattern, work.root, work.sigma, 0, q, 0.0, SOLVE)
            total += count * _invert_inner(work, q, n)
        for column in range(width):
            start = column * plan.size + m
            if q:
                total += _remove_effects(work, q, n, residuals, start, number)
            vectors = work.rest if q else residuals
            total += run_filter(
                plan, work, pattern, vectors, work.solved, start, number, 0.0 if column else count, task
            )
            if q and task == SCORE:
                _score_loadings(plan, work, visit, n, work.solved, start, number)
        if q and task == SCORE:
            _stand_for_determinant(work, q, n, count)
            run_filter(plan, work, pattern, work.rest, work.sigma, 0, q, 0.0, SCORE)
            _score_loadings(plan, work, visit, n, work.sigma, 0, q)
        m += number * n
    return total
