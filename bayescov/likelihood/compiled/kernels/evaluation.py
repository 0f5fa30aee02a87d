"""One evaluation of a `Frame`: its tape, its likelihood, and the chain rule between them."""

from __future__ import annotations

import math

from numpy.typing import NDArray

from bayescov.likelihood.compiled import tape as op
from bayescov.likelihood.compiled.frame import Frame, Work
from bayescov.likelihood.compiled.kernels.compilation import reader, subroutine
from bayescov.likelihood.compiled.kernels.filters import innovations_deviance, markov_deviance
from bayescov.likelihood.compiled.kernels.interpreter import backwards, forwards
from bayescov.likelihood.compiled.kernels.matrices import dense_deviance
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
def evaluate(point: NDArray, gradient: NDArray, value: NDArray, address: int) -> int:
    """What a `Frame` computes. Returns 0, or 1 if it is not finite."""
    frame: Frame = _frame_at(address)
    plan, tape, family, columns, work = frame
    if work.stopped[0]:
        return 1
    differentiate = work.differentiate != 0
    for i in range(tape.n_inputs):
        work.values[op.FIRST_INPUT + i] = point[i]
    forwards(tape, work.values)
    n_registers = tape.n_registers
    first_parameter = n_registers - 1 - work.n_family
    column = first_parameter - (work.n_columns if work.n_columns else plan.size)
    if work.n_columns:
        clear(work.residual, 0, plan.size)
    for j in range(work.n_columns):
        add(work.residual, 0, work.values[column + j], columns, j * plan.size, plan.size)
    deviance = excess = 0.0
    # Any family's score is the normal one of residuals scaled by √w, and a first pass finds the weights.
    for turn in range(1 + work.reweights):
        if turn:
            excess = _reweight(plan, family, work, first_parameter)
        if differentiate:
            clear(work.adjoints, 0, n_registers)
        solves = differentiate or turn < work.reweights
        if plan.form == INNOVATIONS:
            deviance = innovations_deviance(plan, work, solves)
        elif plan.form == MARKOV:
            deviance = markov_deviance(plan, work, solves)
        else:
            deviance = dense_deviance(plan, work, solves)
    value[0] = work.values[n_registers - 1] - (deviance + excess) / 2
    if not math.isfinite(value[0]):
        return 1
    if not differentiate:
        return 0
    if work.reweights:
        _scale_subjects(plan, work, work.solved)
        add(work.adjoints, first_parameter, -0.5, work.family_adjoints, op.FIRST_INPUT + plan.n_subjects, work.n_family)
    if not work.n_columns:
        add(work.adjoints, column, -1.0, work.solved, 0, plan.size)
    for j in range(work.n_columns):
        work.adjoints[column + j] = -dot(columns, j * plan.size, work.solved, 0, plan.size)
    work.adjoints[n_registers - 1] = 1.0
    backwards(tape, work.values, work.adjoints)
    squares = 0.0
    for i in range(tape.n_inputs):
        gradient[i] = work.adjoints[op.FIRST_INPUT + i]
        squares += gradient[i] * gradient[i]
    return 0 if math.isfinite(squares) else 1
