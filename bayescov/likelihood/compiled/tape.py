"""A function as a list of arithmetic steps, which the kernel runs forwards for values and backwards for gradients."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

# KEEP gives its first operand where the second is not zero, and zero elsewhere. PRODUCT is a vector times a matrix.
ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, LESS, KEEP = range(7)
# These have one operand.
COPY, EXP, EXPM1, LOG, LOG1P, SQRT, SIN, COS, ARCTAN, PRODUCT = range(7, 17)
# The first two registers hold these numbers.
ZERO, ONE = 0, 1
FIRST_INPUT = 2


class Tape(NamedTuple):
    """Steps on a row of registers: zero, one, the inputs, the constants, intermediate results and the outputs.

    Attributes
    ----------
    operations, result_starts, result_sizes : (steps,)
        What each step does, and the run of registers that it fills.
    operand_starts : (steps + 1,)
        Where each step begins in ``operands``.
    operands
        The registers that each step reads: all its first operands, and then any second ones.
    matrix_starts : (steps,)
        Where a ``PRODUCT``'s matrix begins in ``matrices``. It has a row for each operand.
    constants
        The values of the registers before the first result.
    """

    n_inputs: int
    n_outputs: int
    n_registers: int
    n_steps: int
    operations: NDArray[np.int64]
    result_starts: NDArray[np.int64]
    result_sizes: NDArray[np.int64]
    operand_starts: NDArray[np.int64]
    operands: NDArray[np.uint32]
    matrix_starts: NDArray[np.int64]
    matrices: NDArray[np.float64]
    constants: NDArray[np.float64]


class Step(NamedTuple):
    """One operation on many registers. ``operands`` has a row for each argument."""

    operation: int
    results: NDArray
    operands: NDArray
    matrix: NDArray | None = None


class Recorder:
    """Writes a `Tape`. Its methods take and return arrays of register numbers."""

    def __init__(self, n_inputs: int) -> None:
        self.size = FIRST_INPUT
        self.inputs = self._allocate(n_inputs)
        self.constants = [(np.array([ZERO, ONE]), np.array([0.0, 1.0]))]
        self.steps: list[Step] = []

    def _allocate(self, count: int) -> NDArray:
        self.size += count
        return np.arange(self.size - count, self.size)

    def constant(self, values: ArrayLike) -> NDArray:
        """Registers that hold these numbers. Equal numbers share one."""
        values = np.asarray(values).astype(float, casting="same_kind")
        first, which = _distinct(values.ravel())
        distinct = values.ravel()[first]
        registers = self._allocate(len(distinct))
        self.constants.append((registers, distinct))
        return np.where(values == 0, ZERO, np.where(values == 1, ONE, registers[which].reshape(values.shape)))

    def apply(self, operation: int, *arguments: NDArray) -> NDArray:
        """An operation entry by entry, with broadcasting. Entries with the same operands are computed once."""
        arguments = tuple(np.broadcast_arrays(*arguments))
        results = _known_results(operation, arguments[0], arguments[-1])
        unknown = results < 0
        operands = np.stack([argument[unknown] for argument in arguments])
        first, which = _distinct(operands[0] * self.size + operands[-1])
        step = Step(operation, self._allocate(len(first)), operands[:, first])
        self.steps.append(step)
        results[unknown] = step.results[which]
        return results

    def product(self, vector: NDArray, matrix: NDArray) -> NDArray:
        """vector @ matrix, for a matrix of numbers."""
        step = Step(PRODUCT, self._allocate(matrix.shape[1]), vector[None].copy(), matrix)
        self.steps.append(step)
        return step.results.copy()

    def finish(self, outputs: NDArray) -> Tape:
        """The tape that computes these registers, without the work that they do not need."""
        steps, needed = self._needed_for(outputs)
        copies, final = self._copy_outputs(steps, outputs)
        steps += copies
        kept = [(registers[needed[registers]], values[needed[registers]]) for registers, values in self.constants[1:]]
        head = [self.constants[0], (self.inputs, np.zeros(len(self.inputs))), *kept]
        constants = np.concatenate([values for _, values in head])
        is_final = np.zeros(self.size, dtype=bool)
        is_final[final] = True
        intermediate = [step.results for step in steps if not is_final[step.results[0]]]
        order = np.concatenate([*(registers for registers, _ in head), *intermediate, final])
        place = np.zeros(self.size, dtype=np.uint32)
        place[order] = np.arange(len(order))
        matrices = [np.empty(0) if step.matrix is None else step.matrix.ravel() for step in steps]
        return Tape(
            n_inputs=len(self.inputs),
            n_outputs=len(outputs),
            n_registers=len(order),
            n_steps=len(steps),
            operations=np.array([step.operation for step in steps], dtype=np.int64),
            result_starts=np.array([place[step.results[0]] for step in steps], dtype=np.int64),
            result_sizes=np.array([len(step.results) for step in steps], dtype=np.int64),
            operand_starts=_starts([step.operands.size for step in steps]),
            operands=place[np.concatenate([step.operands.ravel() for step in steps])],
            matrix_starts=_starts([len(matrix) for matrix in matrices]),
            matrices=np.concatenate(matrices, dtype=float),
            constants=constants,
        )

    def _copy_outputs(self, steps: list[Step], outputs: NDArray) -> tuple[list[Step], NDArray]:
        """Steps that copy the outputs, and their final registers. Results that are a run of outputs need no copy."""
        position = np.full(self.size, -1)
        position[outputs[::-1]] = np.arange(len(outputs))[::-1]
        copied = np.ones(len(outputs), dtype=bool)
        for step in steps:
            run = slice(position[step.results[0]], position[step.results[0]] + len(step.results))
            if run.start >= 0 and np.array_equal(outputs[run], step.results):
                copied[run] = False
        final = outputs.copy()
        final[copied] = self._allocate(int(copied.sum()))
        gaps = np.flatnonzero(np.diff(copied, prepend=False, append=False)).reshape(-1, 2)
        return [Step(COPY, final[start:end], outputs[None, start:end]) for start, end in gaps], final

    def _needed_for(self, outputs: NDArray) -> tuple[list[Step], NDArray]:
        """The parts of the steps that lead to the outputs, and a mask of the registers that they read."""
        needed = np.zeros(self.size, dtype=bool)
        needed[outputs] = True
        steps = []
        for operation, results, operands, matrix in reversed(self.steps):
            used = needed[results]
            if not used.any():
                continue
            if matrix is None:
                operands = operands[:, used]
            elif not used.all():
                matrix = matrix[:, used]
            needed[operands] = True
            steps.append(Step(operation, results[used], operands, matrix))
        return steps[::-1], needed


def _known_results(operation: int, left: NDArray, right: NDArray) -> NDArray:
    """The register that already holds each result, as for x + 0, or else −1."""
    rules: dict[int, list[tuple[NDArray, ArrayLike]]] = {
        ADD: [(left == ZERO, right), (right == ZERO, left)],
        SUBTRACT: [(right == ZERO, left), (left == right, ZERO)],
        MULTIPLY: [((left == ZERO) | (right == ZERO), ZERO), (left == ONE, right), (right == ONE, left)],
        DIVIDE: [(right == ONE, left)],
        KEEP: [((left == ZERO) | (right == ZERO), ZERO), (right == ONE, left)],
        EXP: [(left == ZERO, ONE)],
        LOG: [(left == ONE, ZERO)],
    }
    results = np.full(left.shape, -1)
    for holds, register in rules.get(operation, []):
        results = np.where(holds, register, results)
    return results


def _distinct(keys: NDArray) -> tuple[NDArray, NDArray]:
    """Where each distinct key first occurs, and which of those each key is. Their order keeps memory reads local."""
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(first)
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    return first[order], rank[which]


def _starts(sizes: list[int]) -> NDArray[np.int64]:
    return np.cumsum([0, *sizes], dtype=np.int64)
