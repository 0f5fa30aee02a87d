"""The log density that samplers follow, with as much of it compiled as can be traced."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from bayescov.base.coordinates import Bounds
from bayescov.errors import thread_filter
from bayescov.fitting.precondition import Density, Preconditioner
from bayescov.likelihood.compiled import CompiledLikelihood, Evaluator, Program
from bayescov.likelihood.tracing import Namespace, Traced
from bayescov.priors.assignment import JointPrior

TOLERANCE = 1e-6


class UnfaithfulTape(Exception):
    """A structure gave other factors than its tape did, so its code does more than the tape recorded."""


class PosteriorDensity:
    """`Preconditioner.log_density`, by the quickest of three routes that agrees with NumPy.

    Attributes
    ----------
    program
        The whole density as a function of v, which threads can run side by side. If it is None, the priors are left
        to Python, and so is the structure if it cannot be traced.
    """

    def __init__(self, preconditioner: Preconditioner, traced: bool = True) -> None:
        self.preconditioner = preconditioner
        self.size = len(preconditioner.centre)
        self._problem = preconditioner.problem
        self._likelihood = CompiledLikelihood(self._problem.likelihood)
        self._lock = threading.Lock()
        self.program: Program | None = None
        self._likelihood_program: Program | None = None
        if not traced or self._likelihood.plan is None:
            return
        prior = self._problem.space.prior
        if getattr(prior, "is_separable", True) and not prior.needs_graph:
            self.program = self._verified(self._outputs, lambda evaluator: evaluator)
        if self.program is None:
            self._likelihood_program = self._verified(self._likelihood.outputs, self._with_priors)

    def for_thread(self, differentiate: bool = True) -> Density:
        """A function for one thread, which gives −inf where the density or its gradient overflows."""
        if self.program is not None:
            return Evaluator(self.program, differentiate)
        if self._likelihood_program is not None:
            return self._with_priors(Evaluator(self._likelihood_program, differentiate))
        return self._with_priors(self._likelihood.joint)

    def audit(self, evaluator: Density, v: NDArray) -> None:
        """Run the structure's own code at v, and raise `UnfaithfulTape` unless the tape gives the same factors."""
        bound = self._problem.bound
        if bound.linear or (self.program is None and self._likelihood_program is None):
            return
        if isinstance(evaluator, _WithPriors):
            tape_runner = evaluator.likelihood
        else:
            tape_runner = evaluator
        assert isinstance(tape_runner, Evaluator)
        if not math.isfinite(evaluator(v)[0]):
            return
        with self._lock, np.errstate(all="ignore"):  # a user's code need not be safe in threads
            expected = bound.flat(self.preconditioner.values(v)[self._problem.space.theta])
        if not _close(tape_runner.frame.work.flat[: len(expected)], expected):
            raise UnfaithfulTape

    def _with_priors(self, likelihood: Density) -> Density:
        return _WithPriors(self.preconditioner, likelihood)

    def _outputs(self, v: Traced, xp: Namespace) -> list[Any]:
        prior = self._problem.space.prior
        values, log_jacobian = _constrain(prior.bounds, self.preconditioner.centre + self.preconditioner.root @ v)
        *outputs, constant = self._likelihood.outputs(values, xp)
        return [*outputs, constant + log_jacobian + _log_prior(prior, values)]

    def _verified(
        self, outputs: Callable[[Traced, Namespace], list[Any]], complete: Callable[[Evaluator], Density]
    ) -> Program | None:
        """The program, if it can be traced and gives NumPy's density and gradient at a random point."""
        try:
            with thread_filter("ignore"):
                program = self._likelihood.program(outputs, self.size)
        except Exception:
            return None  # if the fault is not the tracing's, NumPy meets it too
        density = complete(Evaluator(program))
        v = np.random.default_rng(0).normal(size=self.size)
        for scale in (1.0, 0.1, 0.01):
            with np.errstate(all="ignore"):
                value, gradient = self.preconditioner.log_density(scale * v)
            if math.isfinite(value) and np.isfinite(gradient).all():
                found, slope = density(scale * v)
                same_value = math.isclose(found, value, rel_tol=1e-10, abs_tol=TOLERANCE)
                # NumPy's gradient may itself come from differences.
                return program if same_value and _close(slope, gradient, 100 * TOLERANCE) else None
        return None


class _WithPriors:
    """A likelihood of (β, θ), with the preconditioner, bounds and priors applied in Python."""

    def __init__(self, preconditioner: Preconditioner, likelihood: Density) -> None:
        self.likelihood = likelihood
        self._density = partial(preconditioner.log_density, likelihood=likelihood)

    @np.errstate(all="ignore")
    def __call__(self, v: NDArray) -> tuple[float, NDArray]:
        value, gradient = self._density(v)
        finite = math.isfinite(value) and gradient.dot(gradient) < np.inf
        return (value, gradient) if finite else (-np.inf, np.zeros(len(v)))


def _close(found: NDArray, expected: NDArray, tolerance: float = TOLERANCE) -> bool:
    return bool((np.abs(found - expected) <= tolerance * (1 + np.abs(expected))).all())


def _constrain(bounds: Bounds, free: Any) -> tuple[Traced, Traced]:
    """`Bounds.constrain`, and the log of its Jacobian."""
    values = free.copy()
    values[bounds.ray] = bounds.edge + bounds.direction * np.exp(free[bounds.ray])
    inner = free[bounds.interval]
    share = special.expit(inner)
    values[bounds.interval] = bounds.floor + bounds.width * share
    return values, free[bounds.ray].sum() + np.log(bounds.width * share * special.expit(-inner)).sum()


def _log_prior(prior: JointPrior, values: Any) -> Any:
    return sum(piece.kernel()(values[piece.index])[0].sum() for piece in prior.pieces)
