"""A censored or a discrete response in a PyMC model: each latent value's place in its interval is a variable."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import generate_fallback_impl, register_funcify_and_cache_key
from pytensor.tensor import TensorVariable

from bayescov.errors import thread_filter
from bayescov.likelihood.compiled.tracing import trace
from bayescov.likelihood.latent.rectangles.likelihood import Rectangles
from bayescov.likelihood.latent.rectangles.sampler import PlacedIntervals
from bayescov.specification.problem import Problem

Tensors = Sequence[TensorVariable]


def observe_intervals(problem: Problem, name: str, eta: TensorVariable, theta: TensorVariable) -> TensorVariable:
    """Add the standard normals ``name + "_z"``, and the density given them as the potential ``name``.

    η is (N,), in the panel's order. An observed variable would give ArviZ terms that are conditional on the places,
    which no cross-validation may use.
    """
    family = problem.interval_family
    bound = problem.bound
    # A user's mean may tell apart subjects whose data are alike.
    rectangles = Rectangles(problem.design, family, bound, merge=False)
    data = rectangles.measurements
    placed = PlacedIntervals(data, rectangles.rule, rectangles.counts)
    numbers = family.numbers(bound.declared.unpack(theta), eta[data.rows[placed.order]], data.bounds[placed.order], pt)
    covariance = pt.as_tensor(data.of_parts(bound.parts(theta, pt), data.series, pt))
    normals = pm.Normal(f"{name}_z", shape=placed.size) if placed.size else pt.zeros(0)
    point = pt.concatenate([covariance.ravel(), pt.stack(numbers, axis=-1).ravel(), normals])
    # The kernel counts the normals' own density, and so does PyMC.
    return pm.Potential(name, RectangleDensity(placed)(point)[0] + (normals**2).sum() / 2)


class RectangleDensity(Op):
    """The package's kernel, from what `PlacedIntervals.outputs` lists to the log density and its gradient."""

    def __init__(self, placed: PlacedIntervals) -> None:
        self.placed = placed
        data = placed.measurements
        size = len(data.series) * data.bound.grid.longest**2 + 2 * len(data.rows) + placed.size
        self.tape = trace(lambda point, xp: [point, 0.0], size)
        self._threads = threading.local()

    def __reduce__(self) -> tuple[type[RectangleDensity], tuple[PlacedIntervals]]:
        return type(self), (self.placed,)

    def make_node(self, point: TensorVariable) -> Apply:
        return Apply(self, [point.astype("float64")], [pt.dscalar(), pt.dvector()])

    def perform(self, node: Apply, inputs: Sequence[NDArray], outputs: list[list[NDArray]]) -> None:
        if not hasattr(self._threads, "evaluator"):
            self._threads.evaluator = self.placed.evaluator(self.tape)
        value, outputs[1][0] = self._threads.evaluator(inputs[0])
        outputs[0][0] = np.array(value)

    def pullback(self, inputs: Tensors, outputs: Tensors, weights: Tensors) -> list[TensorVariable]:
        if not isinstance(weights[1].type, DisconnectedType):
            raise NotImplementedError("The density of a censored or a discrete response has no second derivative.")
        return [weights[0] * outputs[1]]

    def L_op(self, inputs: Tensors, outputs: Tensors, weights: Tensors) -> list[TensorVariable]:
        """PyTensor 2's name for ``pullback``."""
        return self.pullback(inputs, outputs, weights)


@register_funcify_and_cache_key(RectangleDensity)
def _numba_form(op: RectangleDensity, node: Apply, **options: object) -> tuple[Callable[..., object], None]:
    with thread_filter("ignore", UserWarning):  # that Numba will call Python, which is what is meant
        return generate_fallback_impl(op, node), None
