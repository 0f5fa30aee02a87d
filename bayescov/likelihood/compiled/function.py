"""A function of θ and of a vector that is computed elsewhere, for a PyMC model to run in the kernel."""

from __future__ import annotations

import threading
from abc import ABC, abstractmethod

from numpy.typing import NDArray

from bayescov.likelihood.compiled.program import Evaluator, Program
from bayescov.structures.bound import BoundStructure


class KernelFunction(ABC):
    """It maps θ (K,), followed by ``size`` more numbers, to one number. It can be pickled, and used in threads."""

    def __init__(self, bound: BoundStructure, size: int) -> None:
        self.bound = bound
        self.size = size
        self._threads = threading.local()

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_threads"}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _threads=threading.local())

    @property
    @abstractmethod
    def program(self) -> Program | None:
        """None where the kernel does not serve."""

    def total(self, point: NDArray) -> tuple[float, NDArray]:
        """The value and its gradient, or −inf and zeros."""
        if not hasattr(self._threads, "evaluator"):
            assert self.program is not None
            self._threads.evaluator = Evaluator(self.program)
        return self._threads.evaluator(point)
