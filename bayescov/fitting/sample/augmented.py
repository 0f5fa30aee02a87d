"""The posterior density of the parameters and of a model's latent values together."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from bayescov.base.arrays import Array, Namespace
from bayescov.errors import thread_filter
from bayescov.fitting.sample.density import TOLERANCE, PosteriorDensity, ThreadDensity, UnfaithfulTape, traced_prior
from bayescov.fitting.sample.noncentred import NonCentred
from bayescov.fitting.sample.precondition import Preconditioner
from bayescov.likelihood.compiled.program import Evaluator
from bayescov.likelihood.compiled.tracing import trace


def integrated(coordinates: Preconditioner | NonCentred) -> Preconditioner | NonCentred:
    """The same coordinates, on a likelihood whose latent values are integrated out accurately near their centre."""
    problem = coordinates.problem
    if problem.latent is None:
        return coordinates
    rule = problem.latent.for_climbing(coordinates.values(np.zeros(len(coordinates.centre))))
    return replace(coordinates, problem=replace(problem, latent=rule))


class AugmentedDensity(PosteriorDensity):
    """The exact density of v and then the latent coordinates. Raises `UnfaithfulTape` if it cannot be traced.

    Priors that no tape can hold are left to Python.
    """

    def __init__(self, coordinates: Preconditioner | NonCentred) -> None:
        super().__init__(coordinates, traced=False)
        latent = coordinates.problem.latent
        assert latent is not None
        self._n_parameters = len(coordinates.centre)
        self.augmented = latent.augmented(coordinates.values(np.zeros(self._n_parameters)))
        self.size = self._n_parameters + self.augmented.size
        self.n_recorded = self._n_parameters + self.augmented.n_kept
        self.is_compiled = not coordinates.problem.space.prior.needs_graph
        self._lock = threading.Lock()
        try:
            with thread_filter("ignore"):
                self._tape = trace(self._with_prior if self.is_compiled else self._alone, self.size)
        except Exception as error:
            raise UnfaithfulTape from error
        self.for_thread().audit(np.random.default_rng(0).normal(size=self.size) / 10)

    def for_thread(self, differentiate: bool = True) -> ThreadDensity:
        evaluator = self.augmented.evaluator(self._tape)
        density = evaluator if self.is_compiled else partial(self._priors_in_python, evaluator)
        return ThreadDensity(density, partial(self._compare, density, evaluator))

    def _alone(self, point: Array, xp: Namespace) -> Sequence[Array]:
        return self.augmented.outputs(point[: self._n_parameters], point[self._n_parameters :], xp)

    def _with_prior(self, point: Array, xp: Namespace) -> Sequence[Array]:
        values, log_prior = traced_prior(self._preconditioner, point[: self._n_parameters])
        *outputs, constant = self.augmented.outputs(values, point[self._n_parameters :], xp)
        return [*outputs, constant + log_prior]

    @np.errstate(all="ignore")
    def _priors_in_python(self, evaluator: Evaluator, point: NDArray) -> tuple[float, NDArray]:
        v, extra = np.split(point, [self._n_parameters])
        gradient = np.zeros(len(point))

        def likelihood(values: NDArray) -> tuple[float, NDArray]:
            value, gradient[:] = evaluator(np.r_[values, extra])
            return value, gradient[: len(v)].copy()

        value, gradient[: len(v)] = self._preconditioner.log_density(v, likelihood)
        return (value, gradient) if math.isfinite(value + gradient @ gradient) else (-np.inf, np.zeros(len(point)))

    def _compare(
        self, density: Callable[[NDArray], tuple[float, NDArray]], evaluator: Evaluator, point: NDArray
    ) -> None:
        """Raise unless the tape gives the kernel what the model's own code gives in NumPy."""
        if not math.isfinite(density(point)[0]):
            return
        v, extra = np.split(point, [self._n_parameters])
        with self._lock, np.errstate(all="ignore"):
            outputs = self.augmented.outputs(self._preconditioner.values(v), extra, np)[:-1]
        expected = np.concatenate([np.ravel(each) for each in outputs])
        if not np.allclose(evaluator.outputs[: len(expected)], expected, TOLERANCE, TOLERANCE):
            raise UnfaithfulTape
