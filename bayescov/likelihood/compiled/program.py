"""The likelihood through the compiled kernel, for samplers."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from bayescov.likelihood.compiled.frame import make_frame, pack
from bayescov.likelihood.compiled.outputs import family_tape, residual_columns
from bayescov.likelihood.compiled.plan import Plan, make_plan
from bayescov.likelihood.compiled.tape import Tape
from bayescov.likelihood.compiled.tracing import Namespace, Traced, trace
from bayescov.likelihood.joint import Likelihood

# Calls through ctypes release the interpreter lock.
KERNEL = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *[ctypes.c_void_p] * 4)


@dataclass(frozen=True, eq=False)
class Program:
    """The parts of a `Frame` that threads share."""

    plan: Plan
    tape: Tape
    columns: NDArray
    family: Tape | None = None


class Evaluator:
    """Runs a program, for one thread at a time. The first one made loads Numba and the kernel.

    Attributes
    ----------
    address, words
        The kernel's address and its last argument, for callers in C.
    outputs
        The tape's, as the last call left them.
    """

    def __init__(self, program: Program, differentiate: bool = True) -> None:
        from bayescov.likelihood.compiled import kernels

        self.frame = make_frame(program.plan, program.tape, program.columns, program.family, differentiate)
        self._bind(
            kernels.log_density().address, self.frame, program.tape, self.frame.work.flat, self.frame.work.stopped
        )

    def _bind(self, address: object, frame: tuple[object, ...], tape: Tape, outputs: NDArray, stopped: NDArray) -> None:
        """Join a kernel to its frame. A subclass may bring its own of both."""
        self.outputs = outputs
        self._kept_alive = frame
        self._stopped = stopped
        self.words = np.array(pack(frame), dtype=np.uint64)
        self.address = cast(int, address)
        self._kernel = KERNEL(self.address)
        self._point = np.zeros(tape.n_inputs)
        self._gradient = np.zeros(tape.n_inputs)
        self._value = np.zeros(1)
        self._addresses = [each.ctypes.data for each in (self._point, self._gradient, self._value, self.words)]

    def __call__(self, point: NDArray) -> tuple[float, NDArray]:
        """The value and its gradient, or −inf and zeros unless both are finite."""
        self._point[:] = point
        if self._kernel(len(self._point), *self._addresses):
            return -np.inf, np.zeros(len(self._point))
        return float(self._value[0]), self._gradient.copy()

    def __reduce__(self) -> Any:
        raise TypeError("An Evaluator holds addresses, so it cannot be copied. Make another from its Program.")

    def stop(self) -> None:
        """Make every later call give −inf at once. Any thread may do this."""
        self._stopped[0] = 1


class CompiledLikelihood:
    """A likelihood laid out as the kernel takes it. ``plan`` is None where the kernel does not serve."""

    def __init__(self, likelihood: Likelihood) -> None:
        from numba import config

        self.likelihood = likelihood
        self.plan = None if config.DISABLE_JIT else make_plan(likelihood.solver)  # type: ignore[attr-defined]

    def program(self, outputs: Callable[[Traced, Namespace], Sequence[Any]], size: int) -> Program:
        """The program of a function of ``size`` numbers that gives the outputs which a `Frame` describes."""
        assert self.plan is not None
        return Program(self.plan, trace(outputs, size), self._columns, family_tape(self.likelihood))

    def joint(self, values: NDArray) -> tuple[float, NDArray]:
        """As `Likelihood.joint`, with the map from θ to z left to NumPy. It serves one thread at a time."""
        if self.plan is None or not self.likelihood.is_quadratic:
            return self.likelihood.joint(values)
        p = self.likelihood.n_coefficients
        flat, jacobian = self.likelihood.bound.linearise(values[p:])
        value, gradient = self._from_factors(np.concatenate([flat, self.likelihood.mean.column(values[:p])]))
        if value == -np.inf:
            return -np.inf, np.zeros(len(values))
        return self.likelihood.from_deviance(-2 * value, -gradient[len(flat) :], gradient[: len(flat)] @ jacobian)

    @cached_property
    def _columns(self) -> NDArray:
        return residual_columns(self.likelihood)

    @cached_property
    def _from_factors(self) -> Evaluator:
        return Evaluator(
            self.program(lambda given, xp: [given, 0.0], self.likelihood.solver.n_inputs + len(self._columns))
        )
