"""One evaluation of a `Frame`: its tape, its likelihood, and the chain rule between them."""

from __future__ import annotations

import math
from collections.abc import Callable

from numpy.typing import NDArray

from bayescov.likelihood.compiled import tape as op
from bayescov.likelihood.compiled.frame import SCORE, SOLVE, VALUE, Frame, Work
from bayescov.likelihood.compiled.kernels.clusters import remove_shared_effects
from bayescov.likelihood.compiled.kernels.compilation import subroutine
from bayescov.likelihood.compiled.kernels.interpreter import backwards, forwards
from bayescov.likelihood.compiled.kernels.low_rank import filtered_deviance
from bayescov.likelihood.compiled.kernels.matrices import dense_deviance
from bayescov.likelihood.compiled.kernels.references import reader
from bayescov.likelihood.compiled.kernels.vectors import add, clear, dot, short_dot
from bayescov.likelihood.compiled.plan import INNOVATIONS, MARKOV, Plan
from bayescov.likelihood.compiled.tape import Tape

_frame_at = reader(Frame)


@subroutine
def _scale_subjects(plan: Plan, work: Work, values: NDArray) -> None:
    """Multiply each subject's values by the root of their weight, which is the deviance's derivative by their d²."""
    for subject in range(plan.n_subjects):
        root = math.sqrt(work.family_adjoints[op.FIRST_INPUT + subject])
        for m in range(plan.subject_starts[subject], plan.subject_starts[subject + 1]):
            values[m] *= root


@subroutine
def _reweight(plan: Plan, family: Tape, work: Work, first_parameter: int) -> float:
    """Run the family's tape, and scale the residuals. Returns what the deviance has beyond the normal one of those."""
    values = work.family_values
    for subject in range(plan.n_subjects):
        start = plan.subject_starts[subject]
        n = plan.subject_starts[subject + 1] - start
        values[op.FIRST_INPUT + subject] = short_dot(work.residual, start, work.solved, start, n)
    for k in range(work.n_family):
        values[op.FIRST_INPUT + plan.n_subjects + k] = work.values[first_parameter + k]
    forwards(family, values)
    clear(work.family_adjoints, 0, family.n_registers)
    work.family_adjoints[family.n_registers - 1] = 1.0
    backwards(family, values, work.family_adjoints)
    _scale_subjects(plan, work, work.residual)
    weighted = dot(values, op.FIRST_INPUT, work.family_adjoints, op.FIRST_INPUT, plan.n_subjects)
    return values[family.n_registers - 1] - weighted


@subroutine
def _begin(frame: Frame, point: NDArray) -> None:
    """Run the tape, and form the residual."""
    size = frame.plan.size
    work = frame.work
    for i in range(frame.tape.n_inputs):
        work.values[op.FIRST_INPUT + i] = point[i]
    forwards(frame.tape, work.values)
    if work.n_columns:
        clear(work.residual, 0, size)
    for j in range(work.n_columns):
        add(work.residual, 0, work.values[work.first_column + j], frame.columns, j * size, size)
    if work.differentiate:
        clear(work.adjoints, 0, frame.tape.n_registers)


@subroutine
def _finish(frame: Frame, gradient: NDArray) -> int:
    """Carry the derivatives back to the tape's inputs. Returns 0, or 1 if they are not finite."""
    plan = frame.plan
    tape = frame.tape
    work = frame.work
    if work.reweights:
        _scale_subjects(plan, work, work.solved)
        first = tape.n_registers - 1 - work.n_family
        add(work.adjoints, first, -0.5, work.family_adjoints, op.FIRST_INPUT + plan.n_subjects, work.n_family)
    if not work.n_columns:
        add(work.adjoints, work.first_column, -1.0, work.solved, 0, plan.size)
    for j in range(work.n_columns):
        work.adjoints[work.first_column + j] = -dot(frame.columns, j * plan.size, work.solved, 0, plan.size)
    work.adjoints[tape.n_registers - 1] = 1.0
    backwards(tape, work.values, work.adjoints)
    squares = 0.0
    for i in range(tape.n_inputs):
        gradient[i] = work.adjoints[op.FIRST_INPUT + i]
        squares += gradient[i] * gradient[i]
    return 0 if math.isfinite(squares) else 1


def evaluator(stamp: int) -> Callable[[int, NDArray, NDArray, NDArray, int], int]:
    """The kernel, which computes a `Frame`. It returns 0, or 1 if the result is not finite.

    Numba compiles a subroutine again inside each of its callers, so the large ones are all called from here.
    """

    def evaluate(size: int, point: NDArray, gradient: NDArray, value: NDArray, address: int) -> int:
        # Numba's cache watches no file but this one. It does hash a closure, and so sees any edit to the others.
        _ = stamp
        frame = _frame_at(address)
        plan = frame.plan
        work = frame.work
        if work.stopped[0]:
            return 1
        _begin(frame, point)
        last = frame.tape.n_registers - 1
        task = SCORE if work.differentiate else VALUE
        by_filters = plan.form == INNOVATIONS or plan.form == MARKOV
        deviance = 0.0
        # A first pass solves for the shared effects' design, or for a family's weights: its score is the normal one
        # of residuals scaled by √w.
        if plan.shared.width or work.reweights:
            columns = plan.shared.local if plan.shared.width else work.residual
            if by_filters:
                filtered_deviance(plan, work, columns, max(plan.shared.width, 1), SOLVE)
            else:
                dense_deviance(plan, work, columns, max(plan.shared.width, 1), SOLVE)
        residuals = work.residual
        width = 1
        if work.reweights:
            deviance += _reweight(plan, frame.family, work, last - work.n_family)
        if plan.shared.width:
            deviance += remove_shared_effects(plan, plan.shared, work, work.clusters, task)
            residuals = work.clusters.sides
            width += plan.shared.width * work.differentiate
        if by_filters:
            deviance += filtered_deviance(plan, work, residuals, width, task)
        else:
            deviance += dense_deviance(plan, work, residuals, width, task)
        # Any further columns are there for the gradient alone.
        deviance -= dot(residuals, plan.size, work.solved, plan.size, (width - 1) * plan.size)
        value[0] = work.values[last] - deviance / 2
        if not math.isfinite(value[0]):
            return 1
        return _finish(frame, gradient) if work.differentiate else 0

    return evaluate
