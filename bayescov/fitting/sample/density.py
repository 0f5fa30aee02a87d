"""The log density that samplers follow, with as much of it compiled as can be traced."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from bayescov.base.coordinates import Bounds
from bayescov.errors import thread_filter
from bayescov.fitting.sample.noncentred import NonCentred
from bayescov.fitting.sample.precondition import Density, Preconditioner
from bayescov.likelihood.compiled.outputs import likelihood_outputs
from bayescov.likelihood.compiled.program import CompiledLikelihood, Evaluator, Program
from bayescov.likelihood.compiled.tracing import Namespace, Traced
from bayescov.priors.assignment import JointPrior
from bayescov.structures.custom import NonlinearCholesky

TOLERANCE = 1e-6
DRAWS_BETWEEN_AUDITS = 10


class UnfaithfulTape(Exception):
    """A structure gave other factors than its tape did, so its code does more than the tape recorded."""


class ThreadDensity(NamedTuple):
    """What one thread calls.

    Attributes
    ----------
    density
        It gives −inf where the density or its gradient overflows.
    audit
        Runs the structure's own code at v, and raises `UnfaithfulTape` unless the tape gives the same factors.
    """

    density: Density
    audit: Callable[[NDArray], None] = lambda v: None


class PosteriorDensity:
    """The log density of v, by the quickest route that agrees with NumPy.

    The whole of it goes on a tape if it can. Failing that, the priors are left to Python, and then the structure too.

    Attributes
    ----------
    is_compiled
        Whether no Python is left in it, so that threads can run it side by side.
    n_recorded
        How many of the first coordinates a chain keeps.
    """

    def __init__(self, coordinates: Preconditioner | NonCentred, traced: bool = True) -> None:
        self.size = len(coordinates.centre)
        self.n_recorded = self.size
        self.is_compiled = False
        self.draws_between_audits = DRAWS_BETWEEN_AUDITS
        self._program: Program | None = None
        self._lock = threading.Lock()
        self._preconditioner = coordinates
        self._problem = coordinates.problem
        structure = self._problem.bound.structure.written
        if isinstance(structure, NonlinearCholesky) or not type(structure).__module__.startswith("bayescov."):
            self.draws_between_audits = 1  # a user's code may do what no tape records, so it sees every draw
        self._density: Density = coordinates.log_density
        if self._problem.latent is not None:
            return
        self._likelihood = CompiledLikelihood(self._problem.likelihood)
        self._density = partial(coordinates.log_density, likelihood=self._likelihood.joint)
        if not traced or self._likelihood.plan is None:
            return
        likelihood_alone = partial(likelihood_outputs, self._problem.likelihood)
        prior = self._problem.space.prior
        if not prior.needs_graph:
            self._program = self._verified(self._outputs, lambda evaluator: evaluator)
            self.is_compiled = self._program is not None
        self._program = self._program or self._verified(likelihood_alone, self._with_priors)

    @property
    def is_traced(self) -> bool:
        """Whether the structure is on a tape."""
        return self._program is not None

    def for_thread(self, differentiate: bool = True) -> ThreadDensity:
        """The density with memory of its own. Without ``differentiate``, its gradient means nothing."""
        if self._problem.latent is not None:
            integral = partial(self._problem.latent.joint, differentiate=differentiate)
            return ThreadDensity(self._with_priors(integral))
        if self._program is None:
            return ThreadDensity(partial(_finite, self._density))
        evaluator = Evaluator(self._program, differentiate)
        density = evaluator if self.is_compiled else self._with_priors(evaluator)
        if self._problem.bound.linear:
            return ThreadDensity(density)
        return ThreadDensity(density, partial(self._audit, density, evaluator))

    def _audit(self, density: Density, evaluator: Evaluator, v: NDArray) -> None:
        if not math.isfinite(density(v)[0]):
            return
        with self._lock, np.errstate(all="ignore"):  # a user's code need not be safe in threads
            expected = self._problem.bound.flat(self._preconditioner.values(v)[self._problem.space.theta])
        size = self._problem.likelihood.solver.n_inputs
        if not _close(evaluator.frame.work.flat[:size], expected[:size], TOLERANCE):
            raise UnfaithfulTape

    def _with_priors(self, likelihood: Density) -> Density:
        return partial(_finite, partial(self._preconditioner.log_density, likelihood=likelihood))

    def _outputs(self, v: Traced, xp: Namespace) -> list[Any]:
        values, log_prior = traced_prior(self._preconditioner, v)
        *outputs, constant = likelihood_outputs(self._problem.likelihood, values, xp)
        return [*outputs, constant + log_prior]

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
        direction = np.random.default_rng(0).normal(size=self.size)
        for v in (direction, direction / 10, direction / 100):
            value, gradient = _finite(self._preconditioner.log_density, v)
            if math.isfinite(value):
                found, slope = density(v)
                same_value = math.isclose(found, value, rel_tol=1e-10, abs_tol=TOLERANCE)
                # NumPy's gradient may itself come from differences.
                return program if same_value and _close(slope, gradient, 100 * TOLERANCE) else None
        return None


def traced_prior(coordinates: Preconditioner | NonCentred, v: Traced) -> tuple[Traced, Traced]:
    """(β, θ), and the log prior density of v, on the tape."""
    prior = coordinates.problem.space.prior
    free: Any = coordinates.centre + coordinates.root @ v
    values, log_jacobian = _constrain(prior.bounds, free)
    if isinstance(coordinates, NonCentred):
        log_stretch = 0.0
        for each in coordinates.standardisers:
            free[each.link.index], stretch = each.move(free[each.link.index], each.link.arguments_at(values))
            log_stretch = log_stretch + np.log(stretch).sum()
        values, log_jacobian = _constrain(prior.bounds, free)
        log_jacobian = log_jacobian + log_stretch
    return values, log_jacobian + _log_prior(prior, values)


@np.errstate(all="ignore")
def _finite(density: Density, v: NDArray) -> tuple[float, NDArray]:
    value, gradient = density(v)
    finite = math.isfinite(value) and gradient.dot(gradient) < np.inf
    return (value, gradient) if finite else (-np.inf, np.zeros(len(v)))


def _close(found: NDArray, expected: NDArray, tolerance: float) -> bool:
    return bool((np.abs(found - expected) <= tolerance * (1 + np.abs(expected))).all())


def _constrain(bounds: Bounds, free: Any) -> tuple[Any, Any]:
    """`Bounds.constrain`, and the log of its Jacobian."""
    values = free.copy()
    values[bounds.ray] = bounds.edge + bounds.direction * np.exp(free[bounds.ray])
    inner = free[bounds.interval]
    share = special.expit(inner)
    values[bounds.interval] = bounds.floor + bounds.width * share
    return values, free[bounds.ray].sum() + np.log(bounds.width * share * special.expit(-inner)).sum()


def _log_prior(prior: JointPrior, values: Any) -> Any:
    own = sum(piece.kernel()(values[piece.index])[0].sum() for piece in prior.pieces)
    return own + sum(link.log_densities(values, link.arguments_at(values))[0].sum() for link in prior.links)
