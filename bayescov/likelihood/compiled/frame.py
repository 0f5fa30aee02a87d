"""All that one thread hands to the kernel, and its layout in memory."""

from __future__ import annotations

from typing import Any, NamedTuple, get_args, get_type_hints

import numpy as np
from numpy.typing import NDArray

from bayescov.likelihood.compiled.plan import FORMS, Plan
from bayescov.likelihood.compiled.tape import Tape

# The Kalman filter keeps this many numbers for each row of a series.
KEPT_BY_FILTER = 5
# What a pass through the subjects is for: the deviance, Σ⁻¹r as well, or the gradient too.
VALUE, SOLVE, SCORE = range(3)


class ClusterMemory(NamedTuple):
    """Memory for shared effects, in the letters of `ClusterSolver`.

    Attributes
    ----------
    gram, half, covariance : (B, Q, Q)
        H, M⁻¹Λ' and C.
    gathered, standard, mean : (B, Q)
        S'r, and the effects' mean given the data, in standard units and in their own.
    sides : (1 + e, M)
        The residuals that Σ is applied to.
    subject_root : (e, e)
    """

    gram: NDArray[np.float64]
    half: NDArray[np.float64]
    covariance: NDArray[np.float64]
    gathered: NDArray[np.float64]
    standard: NDArray[np.float64]
    mean: NDArray[np.float64]
    sides: NDArray[np.float64]
    subject_root: NDArray[np.float64]


class Work(NamedTuple):
    """One thread's settings, and the memory that the kernel writes to.

    Attributes
    ----------
    reweights
        Whether there is a family's tape. Subjects must then be whole.
    n_family
        How many parameters the family has.
    first_column
        The register where c begins.
    stopped : (1,)
        Another thread may set it, and the kernel then returns at once with no value.
    values, adjoints
        The tape's registers, and the log density's derivative by each.
    flat, by_flat
        Views of those two, from the first output on.
    residual, solved : (M,)
        r and Σ⁻¹r. With shared effects, ``solved`` has room for e more columns.
    unread
        Takes the place of ``by_flat`` in a pass that is not for the gradient.
    rest, effects
        Residuals less the subjects' own effects, and those effects in standard units.
    family_values, family_adjoints
        The registers of the family's tape, and the deviance's derivative by each.
    """

    differentiate: int
    reweights: int
    n_family: int
    n_columns: int
    first_column: int
    stopped: NDArray[np.int64]
    values: NDArray[np.float64]
    adjoints: NDArray[np.float64]
    flat: NDArray[np.float64]
    by_flat: NDArray[np.float64]
    residual: NDArray[np.float64]
    solved: NDArray[np.float64]
    family_values: NDArray[np.float64]
    family_adjoints: NDArray[np.float64]
    by_row: NDArray[np.float64]
    root: NDArray[np.float64]
    sigma: NDArray[np.float64]
    weight: NDArray[np.float64]
    precision: NDArray[np.float64]
    scratch: NDArray[np.float64]
    unread: NDArray[np.float64]
    rest: NDArray[np.float64]
    effects: NDArray[np.float64]
    clusters: ClusterMemory


class Frame(NamedTuple):
    """The tape's outputs are z, c and a number a. The kernel gives a − ½(log|Σ| + r'Σ⁻¹r), for the residual r = Vc.

    If V has no columns, r itself takes the place of c. The parameters of any other family than the normal come
    before a. The ``family``'s tape then maps them, and each subject's d² = r'Σ⁻¹r, to what stands for the sum of d².

    Attributes
    ----------
    columns : (c, M)
        The columns of V.
    """

    plan: Plan
    tape: Tape
    family: Tape
    columns: NDArray[np.float64]
    work: Work


def make_frame(plan: Plan, tape: Tape, columns: NDArray, family: Tape | None, differentiate: bool) -> Frame:
    """A frame with memory of its own."""
    first_output = tape.n_registers - tape.n_outputs
    n_flat = plan.loadings_start + plan.n_rows * plan.n_loadings + plan.shared.n_roots
    n_family = 0 if family is None else family.n_inputs - plan.n_subjects
    n_outputs = n_flat + (len(columns) or plan.size) + n_family + 1
    if columns.shape[1] != plan.size or tape.n_outputs != n_outputs:
        raise ValueError("The tape's outputs do not fit the plan and the columns.")
    if family is not None and plan.shared.width:
        raise ValueError("A family reweights independent subjects, and these share effects.")
    values = _registers(tape)
    family_values = np.zeros(1) if family is None else _registers(family)
    adjoints = np.zeros(tape.n_registers)
    q = plan.n_loadings
    room = (plan.longest + q) * (q + (plan.longest if plan.form in FORMS.values() else KEPT_BY_FILTER))
    sides = (1 + plan.shared.width) * plan.size
    work = Work(
        differentiate=int(differentiate),
        reweights=int(family is not None),
        n_family=n_family,
        n_columns=len(columns),
        first_column=first_output + n_flat,
        stopped=np.zeros(1, dtype=np.int64),
        values=values,
        adjoints=adjoints,
        flat=values[first_output:],
        by_flat=adjoints[first_output:],
        residual=np.zeros(plan.size) if len(columns) else values[first_output + n_flat :],
        solved=np.zeros(sides),
        family_values=family_values,
        family_adjoints=np.zeros(len(family_values)),
        by_row=np.zeros(plan.n_rows),
        root=np.zeros(room),
        sigma=np.zeros(room),
        weight=np.zeros(room),
        precision=np.zeros(room),
        scratch=np.zeros(room),
        unread=np.zeros(plan.loadings_start),
        rest=np.zeros(max(sides, room) if q else 0),
        effects=np.zeros((plan.members.max() + q) * q),
        clusters=_clusters(plan),
    )
    # The layout is fixed, so a tape must stand in the family's place even if it is never run.
    return Frame(plan, tape, tape if family is None else family, columns, work)


def _clusters(plan: Plan) -> ClusterMemory:
    shared = plan.shared
    gram, half, covariance = np.zeros((3, shared.n_effects * shared.cluster_size))
    gathered, standard, mean = np.zeros((3, shared.n_effects))
    sides = np.zeros((1 + shared.width) * plan.size if shared.width else 0)
    return ClusterMemory(gram, half, covariance, gathered, standard, mean, sides, np.zeros(shared.width**2))


def _registers(tape: Tape) -> NDArray:
    registers = np.zeros(tape.n_registers)
    registers[: len(tape.constants)] = tape.constants
    return registers


def entry_type(annotation: Any) -> np.dtype:
    """The dtype of an ``NDArray[...]``."""
    inner = get_args(annotation)[-1]
    return np.dtype(get_args(inner)[0] if get_args(inner) else inner)


def pack(members: tuple[object, ...]) -> list[int]:
    """Each number, or each array's address, in order: a C struct of 64-bit words. The arrays must outlive it."""
    words = []
    for member, (name, kind) in zip(members, get_type_hints(type(members)).items(), strict=True):
        if isinstance(member, tuple):
            words += pack(member)
        elif kind is int and isinstance(member, int | np.integer):
            words.append(int(member))
        elif isinstance(member, np.ndarray) and member.dtype == entry_type(kind) and member.flags.c_contiguous:
            words.append(member.ctypes.data)
        else:
            raise TypeError(f"{name} must be a contiguous array of {entry_type(kind)}.")
    return words
