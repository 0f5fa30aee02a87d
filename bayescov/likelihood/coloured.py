"""Errors Lz with covariance Σ = LL', from white noise z, and their derivatives in the kernel."""

from __future__ import annotations

from functools import cached_property
from types import SimpleNamespace

import numpy as np

from bayescov.base.arrays import Array
from bayescov.design.batching import subject_batches
from bayescov.errors import thread_filter
from bayescov.likelihood.compiled.function import KernelFunction
from bayescov.likelihood.compiled.plan import empty_plan
from bayescov.likelihood.compiled.program import Evaluator, Program
from bayescov.likelihood.compiled.tracing import Namespace, Traced, trace
from bayescov.likelihood.subjects import colour
from bayescov.structures.bound import BoundStructure

# The tape takes one step for each multiplication, so that beyond this many, LAPACK repays the wait for its graph.
MOST_PRODUCTS = 300_000


class WeightedErrors(KernelFunction):
    """w'Lz, as a function of θ, z and w. z and w are (N,), in the panel's order.

    Its gradient by w is the errors themselves. That by θ and z carries any derivative w back through them.
    """

    def __init__(self, bound: BoundStructure) -> None:
        patterns = bound.design.patterns
        super().__init__(bound, 2 * int(patterns.counts @ patterns.lengths))

    @cached_property
    def program(self) -> Program | None:
        """None unless it is short, and gives NumPy's errors at a random point."""
        from numba import config

        grid = self.bound.grid
        patterns = self.bound.design.patterns
        cubes = np.sum(grid.lengths**3.0) + np.sum(patterns.lengths**3.0)
        products = cubes / 3 + patterns.counts @ patterns.lengths**2.0
        if products > MOST_PRODUCTS or config.DISABLE_JIT:  # type: ignore[attr-defined]
            return None
        try:
            with thread_filter("ignore"):
                program = Program(empty_plan(), trace(self._outputs, self.bound.size + self.size), np.empty((0, 0)))
        except Exception:
            return None  # if the fault is not the tracing's, the plain graph meets it too
        theta = self.bound.coordinates.values(self.bound.generic_point())
        white = np.random.default_rng(0).normal(size=self.size // 2)
        found = Evaluator(program)(np.concatenate([theta, white, white]))[1][-len(white) :]
        expected = colour(self.bound, theta[None], white[None])[0]
        return program if np.allclose(found, expected, 1e-8, 1e-8 * np.abs(expected).max()) else None

    def _outputs(self, point: Traced, xp: Namespace) -> list[Array]:
        white = point[self.bound.size : -self.size // 2]
        weights = point[-self.size // 2 :]
        parts = self.bound.parts(point[: self.bound.size], xp)
        # A structure's form inverts nothing but T.
        algebra = Namespace()
        algebra.linalg = SimpleNamespace(inv=_invert_unit_lower)  # type: ignore[attr-defined]
        whole = point.lift(self.bound.assemble(parts, np.arange(len(self.bound.grid.lengths)), algebra))
        total = 0.0
        for batch in subject_batches(self.bound.grid, self.bound.design.patterns):
            root = _cholesky(whole[batch.series[:, None, None], batch.visits[:, :, None], batch.visits[:, None, :]])
            errors = (root[batch.pattern] * white[batch.measurements][:, None, :]).sum(-1)
            total = total + (errors * weights[batch.measurements]).sum()
        return [total]


def _invert_unit_lower(unit: Array) -> Array:
    inverse = 0 * unit + np.eye(unit.shape[-1])
    for t in range(1, unit.shape[-1]):
        inverse[..., t, :t] = -(unit[..., t, :t, None] * inverse[..., :t, :t]).sum(-2)
    return inverse


def _cholesky(covariance: Array) -> Array:
    root = 0 * covariance
    for j in range(covariance.shape[-1]):
        column = covariance[:, j:, j] - (root[:, j:, :j] * root[:, j : j + 1, :j]).sum(-1)
        root[:, j:, j] = column / np.sqrt(column[:, :1])
    return root
