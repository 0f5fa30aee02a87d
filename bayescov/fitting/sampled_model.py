"""The PyMC model that `sample` runs: collapsed, preconditioned, and small enough to compile quickly.

PyMC supplies the priors. The likelihood is one operation that calls the NumPy solvers, so the
graph is the same for every structure and data set, and the compiler's cache serves them all.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from bayescov import compat
from bayescov.fitting.precondition import Preconditioner
from bayescov.likelihood.normal import Likelihood
from bayescov.parameters import Bounds
from bayescov.priors.symbolic import log_density


class CollapsedLikelihood(Op):
    """(β, θ) to the log likelihood and its gradient."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood

    def make_node(self, values: Any) -> Any:
        return Apply(self, [pt.as_tensor(values)], [pt.dscalar(), pt.dvector()])

    def perform(self, node: Any, inputs: list[NDArray], outputs: list[list[Any]]) -> None:
        value, outputs[1][0] = self.likelihood.joint(inputs[0])
        outputs[0][0] = np.asarray(value)

    def _gradient(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        return [cotangents[0] * outputs[1]]


setattr(CollapsedLikelihood, compat.gradient_method(Op), CollapsedLikelihood._gradient)


def sampled_model(preconditioner: Preconditioner) -> Any:
    """A PyMC model of ``v``, with (β, θ) = constrain(centre + root·v) as the deterministic ``values``."""
    problem = preconditioner.problem
    with pm.Model() as model:
        v = pm.Flat("v", shape=_data(np.array(len(preconditioner.centre))))
        free = _data(preconditioner.centre) + _data(preconditioner.root) @ v
        values, log_jacobian = _constrain(free, problem.prior.bounds)
        pm.Deterministic("values", values)
        total = CollapsedLikelihood(problem.likelihood)(values)[0] + log_jacobian
        for piece in problem.prior.pieces:
            # A flat or uniform density is constant, as the bounds already keep to its support.
            if not (piece.prior.is_flat or piece.prior.name == "Uniform"):
                entries = values if len(piece.index) == problem.blocks.size else values[_data(piece.index)]
                arguments = {key: _data(value) for key, value in piece.prior.arguments.items()}
                total += log_density(piece.prior.name, arguments, entries)
        pm.Potential("posterior", total)
    return model


def compile_density(preconditioner: Preconditioner) -> Callable[[NDArray], tuple[float, NDArray]]:
    """The sampled model's log density and gradient."""
    model = sampled_model(preconditioner)
    (v,) = model.value_vars
    # The priors' arguments were checked when they were made.
    model.check_bounds = False
    with model, warnings.catch_warnings():
        # The heavy algebra runs in NumPy, which brings its own BLAS.
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        density = model.potentiallogp
        function = pm.pytensorf.compile([v], [density, pt.grad(density, v)], mode=compat.compile_mode())
    function.trust_input = True

    def evaluate(position: NDArray) -> tuple[float, NDArray]:
        value, gradient = function(position)
        return float(value), gradient

    return evaluate


def _data(array: NDArray) -> Any:
    """A constant that the compiled code does not depend on, not even by its shape."""
    return pytensor.shared(np.array(array), shape=(None,) * array.ndim)


def _constrain(free: Any, bounds: Bounds) -> tuple[Any, Any]:
    """`Bounds.constrain` and its log Jacobian, as a graph."""
    if bounds.trivial:
        return free, 0.0
    edge, direction, width = np.zeros((3, len(bounds.lower)))
    edge[bounds.ray], edge[bounds.interval] = bounds.edge, bounds.floor
    direction[bounds.ray], width[bounds.interval] = bounds.direction, bounds.width
    on_ray, in_interval = free * _data(np.abs(direction)), _data((width > 0) * 1.0)
    values = _data(1.0 - bounds.limited) * free + _data(edge) + _data(direction) * pt.exp(on_ray)
    log_jacobian = on_ray - in_interval * (pt.softplus(free) + pt.softplus(-free))
    return values + _data(width) * pt.sigmoid(free), log_jacobian.sum()
