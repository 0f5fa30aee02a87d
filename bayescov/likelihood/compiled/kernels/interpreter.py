"""Run a `Tape` forwards for values, and backwards for gradients."""

from __future__ import annotations

import math

from numpy.typing import NDArray

from bayescov.likelihood.compiled import tape as op
from bayescov.likelihood.compiled.kernels.compilation import subroutine
from bayescov.likelihood.compiled.kernels.vectors import add, clear, dot
from bayescov.likelihood.compiled.tape import Tape

# A long product is summed this many entries at a time, which stay in the processor's nearest cache.
STRIP = 1024


@subroutine
def forwards(tape: Tape, values: NDArray) -> None:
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
                clear(values, out + done, width)
                for j in range(end - left):
                    row = tape.matrix_starts[step] + j * size
                    add(values, out + done, values[operands[left + j]], tape.matrices, row + done, width)
            continue
        if operation == op.MULTIPLY:  # the commonest steps are spared the choice in `_value`
            for i in range(size):
                values[out + i] = values[operands[left + i]] * values[operands[left + size + i]]
            continue
        if operation <= op.SUBTRACT:
            sign = 1.0 if operation == op.ADD else -1.0
            for i in range(size):
                values[out + i] = values[operands[left + i]] + sign * values[operands[left + size + i]]
            continue
        for i in range(size):
            x = values[operands[left + i]]
            y = values[operands[end - size + i]]
            values[out + i] = _value(operation, x, y)


@subroutine
def _value(operation: int, x: float, y: float) -> float:
    if operation == op.COPY:
        return x
    if operation == op.DIVIDE:
        return x / y
    if operation == op.EXP:
        return math.exp(x)
    if operation == op.EXPM1:
        return math.expm1(x)
    if operation == op.LOG:
        return math.log(x)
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
def backwards(tape: Tape, values: NDArray, adjoints: NDArray) -> None:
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
                adjoints[operands[left + j]] += dot(adjoints, out, tape.matrices, row, size)
            continue
        if operation <= op.SUBTRACT:
            sign = 1.0 if operation == op.ADD else -1.0
            for i in range(size):
                adjoints[operands[left + i]] += adjoints[out + i]
                adjoints[operands[left + size + i]] += sign * adjoints[out + i]
            continue
        for i in range(size):
            adjoint = adjoints[out + i]
            if adjoint != 0:  # the side of a `where` that was not taken may be NaN
                x = operands[left + i]
                y = operands[end - size + i]
                by_x, by_y = _slopes(operation, values[x], values[y], values[out + i])
                # Where nothing moves an operand, as at time 0 in (time / scale) ** 0.5, its adjoint may be infinite.
                if by_x != 0:
                    adjoints[x] += adjoint * by_x
                if operation < op.COPY and by_y != 0:
                    adjoints[y] += adjoint * by_y
