"""The log density and its gradient as one Numba kernel, for samplers.

It knows no structure, prior or data shape, so a machine compiles it once. It is a C function that keeps no state and
needs no interpreter lock. All its parts are in this file because Numba's cache watches only the file of the function
that it stores.

Arrays arrive as bare pointers, which compile fastest, and matrices lie by rows. Importing Numba takes about a second,
so import this module only to sample.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast, get_type_hints

import numba
from llvmlite import ir
from numba import types
from numba.core.ccallback import CFunc
from numba.extending import intrinsic, register_jitable
from numpy.typing import NDArray

from bayescov.likelihood import tape as op
from bayescov.likelihood.frame import LANES, Frame, Work, entry_type
from bayescov.likelihood.plan import CORRELATION, INNOVATIONS, MARKOV, REGRESSION, ROOT, Plan
from bayescov.likelihood.tape import Tape

Function = TypeVar("Function", bound=Callable[..., object])

# Sums may be reordered, but NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "_nrt": False}
NUMBERS = types.CPointer(types.float64)
SIGNATURE = types.int64(types.uint64, NUMBERS, NUMBERS, NUMBERS, types.voidptr)
# Variances are multiplied up to this size, or down to its inverse, before one logarithm serves them all.
LARGE = 1e100
# A long product is summed this many entries at a time, which stay in the processor's nearest cache.
STRIP = 1024


def subroutine(function: Function) -> Function:
    """Compile as part of the kernel."""
    return cast(Function, register_jitable(no_cfunc_wrapper=True, **OPTIONS)(function))


def _numba_type(kind: Any) -> Any:
    """The type of one of a `Frame`'s members."""
    if kind is int:
        return types.int64
    if hasattr(kind, "_fields"):
        return types.BaseTuple.from_types([_numba_type(field) for field in get_type_hints(kind).values()], kind)
    return types.CPointer(numba.from_dtype(entry_type(kind)))


@intrinsic
def _frame_at(typing_context: Any, address: Any) -> Any:
    """The `Frame` that `pack` laid out at an address."""
    frame = _numba_type(Frame)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(builder.bitcast(arguments[0], context.get_value_type(frame).as_pointer()))

    return frame(address), generate


@intrinsic
def _add_lanes(typing_context: Any, y: Any, y_start: Any, scale: Any, x: Any, x_start: Any) -> Any:
    """y += scale·x for `LANES` entries, in one instruction."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.DoubleType(), LANES)
        target, source = (
            builder.bitcast(builder.gep(arguments[k], [arguments[k + 1]]), vector.as_pointer()) for k in (0, 3)
        )
        scales = ir.Constant(vector, None)
        for lane in range(LANES):
            scales = builder.insert_element(scales, arguments[2], ir.IntType(32)(lane))
        product = builder.fmul(scales, builder.load(source, align=8))
        builder.store(builder.fadd(builder.load(target, align=8), product), target, align=8)
        return context.get_dummy_value()

    return types.none(NUMBERS, types.int64, types.float64, NUMBERS, types.int64), generate


@subroutine
def _add_padded(y: NDArray, y_start: int, scale: float, x: NDArray, x_start: int, size: int) -> None:
    """`_add`, for short rows that are padded to a multiple of `LANES`. A loop's set-up would cost more than they do."""
    i = 0
    while i < size:
        _add_lanes(y, y_start + i, scale, x, x_start + i)  # type: ignore[call-arg]
        i += LANES


@subroutine
def _dot(x: NDArray, x_start: int, y: NDArray, y_start: int, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += x[x_start + i] * y[y_start + i]
    return total


@register_jitable(no_cfunc_wrapper=True, **OPTIONS | {"fastmath": {"contract"}})
def _short_dot(x: NDArray, x_start: int, y: NDArray, y_start: int, size: int) -> float:
    """`_dot` in order, so that the compiler sets up no vector loop."""
    total = 0.0
    for i in range(size):
        total += x[x_start + i] * y[y_start + i]
    return total


@subroutine
def _add(y: NDArray, y_start: int, scale: float, x: NDArray, x_start: int, size: int) -> None:
    """y += scale·x."""
    for i in range(size):
        y[y_start + i] += scale * x[x_start + i]


@subroutine
def _clear(x: NDArray, start: int, size: int) -> None:
    for i in range(size):
        x[start + i] = 0.0


@subroutine
def _forwards(tape: Tape, values: NDArray) -> None:
    """Fill the registers, given the inputs."""
    operands = tape.operands
    for step in range(tape.n_steps):
        operation = tape.operations[step]
        out = tape.result_starts[step]
        size = tape.result_sizes[step]
        left = tape.operand_starts[step]
        end = tape.operand_starts[step + 1]
        if operation == op.PRODUCT:
            for done in range(0, size, STRIP):
                width = size - done if size - done < STRIP else STRIP
                _clear(values, out + done, width)
                for j in range(end - left):
                    row = tape.matrix_starts[step] + j * size
                    _add(values, out + done, values[operands[left + j]], tape.matrices, row + done, width)
            continue
        if operation == op.MULTIPLY:  # the commonest step is spared the choice in `_value`
            for i in range(size):
                values[out + i] = values[operands[left + i]] * values[operands[left + size + i]]
            continue
        for i in range(size):
            x = values[operands[left + i]]
            y = values[operands[end - size + i]]
            values[out + i] = _value(operation, x, y)


@subroutine
def _value(operation: int, x: float, y: float) -> float:
    if operation == op.COPY:
        return x
    if operation == op.ADD:
        return x + y
    if operation == op.SUBTRACT:
        return x - y
    if operation == op.DIVIDE:
        return x / y
    if operation == op.EXP:
        return math.exp(x)
    if operation == op.LOG:
        return math.log(x)
    if operation == op.EXPM1:
        # The subtraction is much quicker, and loses digits only near zero.
        return math.expm1(x) if -0.1 < x < 0.1 else math.exp(x) - 1
    if operation == op.LOG1P:
        return math.log1p(x)
    if operation == op.SQRT:
        return math.sqrt(x)
    if operation == op.SIN:
        return math.sin(x)
    if operation == op.COS:
        return math.cos(x)
    if operation == op.ARCTAN:
        return math.atan(x)
    if operation == op.POWER:
        return math.pow(x, y)
    if operation == op.LESS:
        return 1.0 if x < y else 0.0
    return x if y != 0 else 0.0


@subroutine
def _slopes(operation: int, x: float, y: float, value: float) -> tuple[float, float]:
    """The derivatives of an operation's value by x and by y."""
    if operation == op.COPY:
        return 1.0, 0.0
    if operation == op.MULTIPLY:
        return y, x
    if operation == op.ADD:
        return 1.0, 1.0
    if operation == op.SUBTRACT:
        return 1.0, -1.0
    if operation == op.DIVIDE:
        return 1 / y, -value / y
    if operation == op.EXP:
        return value, 0.0
    if operation == op.LOG:
        return 1 / x, 0.0
    if operation == op.EXPM1:
        return value + 1, 0.0
    if operation == op.LOG1P:
        return 1 / (1 + x), 0.0
    if operation == op.SQRT:
        return 0.5 / value, 0.0
    if operation == op.SIN:
        return math.cos(x), 0.0
    if operation == op.COS:
        return -math.sin(x), 0.0
    if operation == op.ARCTAN:
        return 1 / (1 + x * x), 0.0
    if operation == op.POWER:
        return y * math.pow(x, y - 1), value * math.log(x) if x > 0 else 0.0
    return 1.0 if operation == op.KEEP and y != 0 else 0.0, 0.0


@subroutine
def _backwards(tape: Tape, values: NDArray, adjoints: NDArray) -> None:
    """The derivative by every register, given that by the outputs."""
    operands = tape.operands
    for back in range(tape.n_steps):
        step = tape.n_steps - 1 - back
        operation = tape.operations[step]
        out = tape.result_starts[step]
        size = tape.result_sizes[step]
        left = tape.operand_starts[step]
        end = tape.operand_starts[step + 1]
        if operation == op.PRODUCT:
            for j in range(end - left):
                row = tape.matrix_starts[step] + j * size
                adjoints[operands[left + j]] += _dot(adjoints, out, tape.matrices, row, size)
            continue
        for i in range(size):
            adjoint = adjoints[out + i]
            if adjoint != 0:  # the side of a `where` that was not taken may be NaN
                x = operands[left + i]
                y = operands[end - size + i]
                by_x, by_y = _slopes(operation, values[x], values[y], values[out + i])
                adjoints[x] += adjoint * by_x
                if operation < op.COPY:
                    adjoints[y] += adjoint * by_y


@subroutine
def _innovations(plan: Plan, work: Work, differentiate: bool) -> float:
    """log|Σ| + r'Σ⁻¹r straight from T and D. Like `_markov` and `_dense`, it fills ``solved`` and ``by_flat``."""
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
        innovation = residual[m] - _short_dot(flat, pair, residual, m - before, before)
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
def _markov(plan: Plan, work: Work, differentiate: bool) -> float:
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
    _clear(by_root, 0, n * width)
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
def _invert(matrix: NDArray, k: int, width: int) -> float:
    """Invert by Gauss-Jordan elimination, and return the log determinant; NaN unless positive definite."""
    log_determinant = 0.0
    determinant = 1.0
    for j in range(k):
        pivot = matrix[j * width + j]
        if not pivot > 0:
            return math.nan
        determinant *= pivot
        if not 1 / LARGE < determinant < LARGE:
            log_determinant += math.log(determinant)
            determinant = 1.0
        inverse = 1 / pivot
        for i in range(k):
            if i != j:
                factor = -matrix[i * width + j] * inverse
                _add_padded(matrix, i * width, factor, matrix, j * width, k)
                matrix[i * width + j] = factor
        for i in range(k):
            matrix[j * width + i] *= inverse
        matrix[j * width + j] = inverse
    return log_determinant + math.log(determinant)


@subroutine
def _dense(plan: Plan, work: Work, differentiate: bool) -> float:
    """The deviance from each pattern's Σ⁻¹. With α = Σ⁻¹r, the log likelihood's derivative by Σ is ½(αα' − Σ⁻¹)."""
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
        _clear(work.weight, 0, n * n)
        for pattern in range(plan.series_patterns[series], plan.series_patterns[series + 1]):
            start = plan.pattern_starts[pattern]
            k = plan.pattern_starts[pattern + 1] - start
            width = (k + LANES - 1) // LANES * LANES
            count = plan.counts[pattern]
            if plan.members[pattern] == 0:
                continue
            _clear(precision, 0, k * width)
            _clear(squares, 0, k * width)
            for i in range(k):
                row = (rows[start + i] - first) * n - first
                for j in range(i + 1):
                    precision[i * width + j] = precision[j * width + i] = work.sigma[row + rows[start + j]]
            total += count * _invert(precision, k, width)
            if not math.isfinite(total):
                return total
            for _ in range(plan.members[pattern]):
                _clear(alpha, 0, width)
                for i in range(k):
                    _add_padded(alpha, 0, work.residual[m + i], precision, i * width, k)
                for i in range(k):
                    work.solved[m + i] = alpha[i]
                    total += alpha[i] * work.residual[m + i]
                    _add_padded(squares, i * width, alpha[i], alpha, 0, i + 1)
                m += k
            for i in range(k):
                row = (rows[start + i] - first) * n - first
                for j in range(i + 1):
                    work.weight[row + rows[start + j]] += squares[i * width + j] - count * precision[i * width + j]
        if differentiate:
            _pull_back(plan, work.flat, first, n, work.root, work.weight, work.scratch, work.by_flat)
    return total


@subroutine
def _reweight(plan: Plan, work: Work, nu: float) -> tuple[float, float]:
    """Scale the residuals by √w. Returns what the t adds to the deviance of those, and the derivative by ν."""
    excess = by_nu = 0.0
    for subject in range(plan.n_subjects):
        start = plan.subject_starts[subject]
        n = plan.subject_starts[subject + 1] - start
        squared = _short_dot(work.residual, start, work.solved, start, n)
        weight = (nu + n) / (nu + squared)
        log_ratio = math.log1p(squared / nu)
        excess += (nu + n) * log_ratio - weight * squared
        by_nu += (weight * squared / nu - log_ratio) / 2
        work.root_weights[subject] = math.sqrt(weight)
        for m in range(start, start + n):
            work.residual[m] *= work.root_weights[subject]
    return excess, by_nu


def _log_density(size: int, point: NDArray, gradient: NDArray, value: NDArray, address: int) -> int:
    """What a `Frame` computes, with the arguments and status of nutpie's log densities: 0, or 1 if not finite."""
    frame: Frame = _frame_at(address)  # type: ignore[call-arg, assignment]
    plan, tape, columns, work = frame
    if work.stopped[0]:
        return 1
    differentiate = work.differentiate != 0
    for i in range(tape.n_inputs):
        work.values[op.FIRST_INPUT + i] = point[i]
    _forwards(tape, work.values)
    n_registers = tape.n_registers
    column = n_registers - 1 - plan.heavy_tails - (work.n_columns if work.n_columns else plan.size)
    if work.n_columns:
        _clear(work.residual, 0, plan.size)
    for j in range(work.n_columns):
        _add(work.residual, 0, work.values[column + j], columns, j * plan.size, plan.size)
    deviance = excess = by_nu = 0.0
    # The t's score is the normal one of residuals scaled by √w, and a first pass finds the weights.
    for turn in range(1 + plan.heavy_tails):
        if turn:
            excess, by_nu = _reweight(plan, work, work.values[n_registers - 2])
        if differentiate:
            _clear(work.adjoints, 0, n_registers)
        solves = differentiate or turn < plan.heavy_tails
        if plan.form == INNOVATIONS:
            deviance = _innovations(plan, work, solves)
        elif plan.form == MARKOV:
            deviance = _markov(plan, work, solves)
        else:
            deviance = _dense(plan, work, solves)
    value[0] = work.values[n_registers - 1] - (deviance + excess) / 2
    if not math.isfinite(value[0]):
        return 1
    if not differentiate:
        return 0
    if plan.heavy_tails:
        work.adjoints[n_registers - 2] = by_nu
        for subject in range(plan.n_subjects):
            for m in range(plan.subject_starts[subject], plan.subject_starts[subject + 1]):
                work.solved[m] *= work.root_weights[subject]
    if not work.n_columns:
        _add(work.adjoints, column, -1.0, work.solved, 0, plan.size)
    for j in range(work.n_columns):
        work.adjoints[column + j] = -_dot(columns, j * plan.size, work.solved, 0, plan.size)
    work.adjoints[n_registers - 1] = 1.0
    _backwards(tape, work.values, work.adjoints)
    squares = 0.0
    for i in range(tape.n_inputs):
        gradient[i] = work.adjoints[op.FIRST_INPUT + i]
        squares += gradient[i] * gradient[i]
    return 0 if math.isfinite(squares) else 1


def compile_function(function: Callable[..., object], signature: Any) -> CFunc:
    """A C function. Its cache is beside the source, else in the user's cache folder, else there is none."""
    try:
        return numba.cfunc(signature, cache=True, **OPTIONS)(function)
    except (RuntimeError, OSError):
        return numba.cfunc(signature, **OPTIONS)(function)


@cache
def log_density() -> CFunc:
    """The kernel, compiled or read from the cache."""
    return compile_function(_log_density, SIGNATURE)
