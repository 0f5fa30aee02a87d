"""The log likelihood and its gradient as Numba kernels, for samplers.

They know no structure and no data shape, so a machine compiles them once. They keep no state and release the
interpreter lock, so threads can share a `Plan`. All are in this file because Numba's cache watches only the
file of the function that it stores.

Matrices lie by rows in flat arrays. Importing Numba takes about a second, so import this module only to sample.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from bayescov.likelihood.plan import CORRELATION, INNOVATIONS, REGRESSION, ROOT, Plan

Function = TypeVar("Function", bound=Callable[..., object])

# Sums may be reordered, but NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def kernel(function: Function) -> Function:
    """Compile on first use. The cache is beside the source, else in the user's cache folder, else there is none."""
    try:
        return cast(Function, numba.jit(cache=True, **OPTIONS)(function))
    except RuntimeError:
        return cast(Function, numba.jit(**OPTIONS)(function))


def subroutine(function: Function) -> Function:
    """Compile as part of the kernels that call it. It may not allocate, which spares it all reference counting."""
    return cast(Function, numba.extending.register_jitable(_nrt=False, **OPTIONS)(function))


@subroutine
def _dot(x: NDArray, x_start: int, y: NDArray, y_start: int, size: int) -> float:
    total = 0.0
    for i in range(size):
        # Unsigned indices need no test for wrapping round, so the loop is vectorised.
        total += x[np.uintp(x_start + i)] * y[np.uintp(y_start + i)]
    return total


@subroutine
def _add(y: NDArray, y_start: int, scale: float, x: NDArray, x_start: int, size: int) -> None:
    """y += scale·x."""
    for i in range(size):
        y[np.uintp(y_start + i)] += scale * x[np.uintp(x_start + i)]


@subroutine
def _innovations(
    plan: Plan, flat: NDArray, residual: NDArray, solved: NDArray, gradient: NDArray, precision: NDArray
) -> float:
    """`deviance` straight from T and D."""
    rows, pair_starts, attendance = plan.rows, plan.pair_starts, plan.counts
    total = 0.0
    for row in range(plan.n_rows):
        precision[row] = math.exp(-flat[plan.n_pairs + row])
        total += attendance[row] * flat[plan.n_pairs + row]
        gradient[plan.n_pairs + row] = -0.5 * attendance[row]
    for m in range(len(rows)):
        row = rows[m]
        pair = pair_starts[row]
        before = pair_starts[row + 1] - pair
        innovation = residual[m] - _dot(flat, pair, residual, m - before, before)
        weighted = innovation * precision[row]
        total += weighted * innovation
        solved[m] = weighted
        gradient[plan.n_pairs + row] += 0.5 * weighted * innovation
        _add(gradient, pair, weighted, residual, m - before, before)
        _add(solved, m - before, -weighted, flat, pair, before)
    return total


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
                _add(root, here, flat[pair_zero + j], root, j * width + q, j + 1)
            elif form == ROOT:
                root[here + j] = flat[pair_zero + j]
        for j in range(t + 1):
            entry = _dot(root, t * width, root, j * width, q if form == CORRELATION else q + j + 1)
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
    for j in range(n * width):
        by_root[j] = 0.0
    if form != CORRELATION or q:
        for t in range(n):
            for j in range(n):
                late, early = (t, j) if t > j else (j, t)
                size = q if form == CORRELATION else q + early + 1
                _add(by_root, t * width, weight[late * n + early], root, j * width, size)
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
                gradient[pair_zero + j] = _dot(by_root, here, root, there, j + 1)
                _add(by_root, there, flat[pair_zero + j], by_root, here, j + 1)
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
def _invert(matrix: NDArray, k: int, upper: NDArray) -> float:
    """Replace a lower triangle by the whole inverse, and return the log determinant; NaN unless positive definite."""
    log_determinant = 0.0
    for i in range(k):
        # Row i of the Cholesky factor C, then column i of upper = C⁻ᵀ.
        for j in range(i):
            matrix[i * k + j] = (matrix[i * k + j] - _dot(matrix, i * k, matrix, j * k, j)) * upper[j * k + j]
        variance = matrix[i * k + i] - _dot(matrix, i * k, matrix, i * k, i)
        if not variance > 0:
            return math.nan
        log_determinant += math.log(variance)
        upper[i * k + i] = 1 / math.sqrt(variance)
        for j in range(i):
            upper[j * k + i] = -upper[i * k + i] * _dot(matrix, i * k + j, upper, j * k + j, i - j)
    for i in range(k):
        for j in range(i + 1):
            matrix[i * k + j] = matrix[j * k + i] = _dot(upper, i * k + i, upper, j * k + i, k - i)
    return log_determinant


@subroutine
def _dense(
    plan: Plan, flat: NDArray, residual: NDArray, solved: NDArray, gradient: NDArray, work: tuple[NDArray, ...]
) -> float:
    """`deviance` from each pattern's Σ⁻¹. With α = Σ⁻¹r, the log likelihood's derivative by Σ is ½(αα' − Σ⁻¹)."""
    root, sigma, weight, precision, scratch = work
    rows = plan.rows
    total = 0.0
    for series in plan.series_order:
        m = plan.series_measurements[series]
        first = plan.series_starts[series]
        n = plan.series_starts[series + 1] - first
        _assemble(plan, flat, first, n, root, sigma)
        for j in range(n * n):
            weight[j] = 0.0
        for pattern in range(plan.series_patterns[series], plan.series_patterns[series + 1]):
            start = plan.pattern_starts[pattern]
            k = plan.pattern_starts[pattern + 1] - start
            count = plan.counts[pattern]
            if plan.members[pattern] == 0:
                continue
            for i in range(k):
                for j in range(i + 1):
                    precision[i * k + j] = sigma[(rows[start + i] - first) * n + rows[start + j] - first]
            total += count * _invert(precision, k, scratch)
            if not math.isfinite(total):
                return total
            for j in range(k * k):
                scratch[j] = -count * precision[j]
            for _ in range(plan.members[pattern]):
                for i in range(k):
                    solved[m + i] = _dot(precision, i * k, residual, m, k)
                    total += solved[m + i] * residual[m + i]
                for i in range(k):
                    _add(scratch, i * k, solved[m + i], solved, m, i + 1)
                m += k
            for i in range(k):
                for j in range(i + 1):
                    weight[(rows[start + i] - first) * n + rows[start + j] - first] += scratch[i * k + j]
        _pull_back(plan, flat, first, n, root, weight, scratch, gradient)
    return total


@kernel
def deviance(plan: Plan, flat: NDArray, columns: NDArray, column: NDArray) -> tuple[float, NDArray, NDArray, NDArray]:
    """`Solver.score` for the residual r = Vc. The other results mean nothing unless the first is finite.

    Parameters
    ----------
    flat : (Z,)
    columns : (c·M,)
        The columns of V, end to end. For a residual in hand, pass it with ``column = [1.0]``.
    column : (c,)

    Returns
    -------
    log|Σ| + r'Σ⁻¹r; Σ⁻¹r; V'Σ⁻¹r; and the gradient by z of minus half the first.
    """
    size = plan.size
    residual = np.zeros(size)
    solved = np.zeros(size)
    product = np.zeros(len(column))
    gradient = np.zeros(len(flat))
    for j in range(len(column)):
        _add(residual, 0, column[j], columns, j * size, size)
    if plan.form == INNOVATIONS:
        total = _innovations(plan, flat, residual, solved, gradient, np.zeros(plan.n_rows))
    else:
        room = plan.longest * (plan.longest + plan.n_loadings)
        work = np.zeros(room), np.zeros(room), np.zeros(room), np.zeros(room), np.zeros(room)
        total = _dense(plan, flat, residual, solved, gradient, work)
    for j in range(len(column)):
        product[j] = _dot(columns, j * size, solved, 0, size)
    return total, solved, product, gradient
