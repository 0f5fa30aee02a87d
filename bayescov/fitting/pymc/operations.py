"""The density of residuals as PyTensor operations, which leave the algebra to the package's own kernel.

A sampler needs only the sum over subjects and its gradient, so a rewrite turns the sum of `SubjectTerms` into one
`Total`. Whatever else is asked, such as a second derivative or a JAX function, gets the plain graph.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType, grad
from pytensor.graph import Apply, FunctionGraph, Op, graph_replace, node_rewriter, vectorize_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.scalar import Second
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Split
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.math import Sum
from pytensor.tensor.rewriting.basic import register_canonicalize, register_specialize

from bayescov.fitting.pymc.matrices import plain_density
from bayescov.likelihood.compiled.image import make_image
from bayescov.likelihood.residuals import ResidualDensity

Tensors = Sequence[TensorVariable]


class DensityOp(Op):
    """A function of θ and the residuals, which are its first two inputs."""

    __props__ = ("density",)

    def __init__(self, density: ResidualDensity) -> None:
        self.density = density

    def __str__(self) -> str:
        return type(self).__name__

    def plain(self, theta: TensorVariable, residual: TensorVariable) -> list[TensorVariable]:
        """The outputs as a plain graph."""
        raise NotImplementedError

    def vectors(self) -> list[TensorVariable]:
        """New variables in the shapes of θ and of the residuals."""
        return [pt.tensor(dtype="float64", shape=(size,)) for size in (self.density.bound.size, self.density.size)]

    def plain_pullback(self, inputs: Tensors, weights: Tensors) -> list[TensorVariable]:
        """The gradient of the outputs, times their weights, by θ and the residuals."""
        # One input may depend on the other, and these derivatives are partial.
        free = self.vectors()
        known = dict(zip(self.plain(*free), weights, strict=True))
        known = {output: weight for output, weight in known.items() if not _is_unused(weight)}
        slopes = grad(None, free, known_grads=known, disconnected_inputs="ignore")
        return graph_replace(slopes, dict(zip(free, inputs, strict=False)), strict=False)

    def L_op(self, inputs: Tensors, outputs: Tensors, weights: Tensors) -> list[TensorVariable]:
        """PyTensor 2's name for ``pullback``."""
        return self.pullback(inputs, outputs, weights)


class SubjectTerms(DensityOp):
    """Each subject's log density."""

    gufunc_signature = "(k),(r)->(m)"

    def make_node(self, theta: TensorVariable, residual: TensorVariable) -> Apply:
        terms = pt.tensor(dtype="float64", shape=self.density.likelihood.lengths.shape)
        return Apply(self, [theta.astype("float64"), residual.astype("float64")], [terms])

    def perform(self, node: Apply, inputs: Sequence[NDArray], outputs: list[list[NDArray]]) -> None:
        outputs[0][0] = self.density.by_subject(*inputs)

    def plain(self, theta: TensorVariable, residual: TensorVariable) -> list[TensorVariable]:
        return [plain_density(self.density, theta, residual)]

    def pullback(self, inputs: Tensors, outputs: Tensors, weights: Tensors) -> list[TensorVariable]:
        if (weight := _common_value(weights[0])) is None:
            return self.plain_pullback(inputs, weights)
        return [weight * slope for slope in _total(self.density, *inputs)[1:]]


class Total(DensityOp):
    """The sum of the subjects' log densities, and its gradients by θ and by the residuals.

    The third input is the program's image, for Numba. It is empty where the kernel does not serve.
    """

    gufunc_signature = "(k),(r),(i)->(),(k),(r)"

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, list(inputs), [pt.dscalar(), *self.vectors()])

    def perform(self, node: Apply, inputs: Sequence[NDArray], outputs: list[list[NDArray]]) -> None:
        theta, residual, _ = inputs
        value, gradient = self.density.total(np.concatenate([theta, residual]))
        outputs[0][0] = np.array(value)
        outputs[1][0] = gradient[: len(theta)]
        outputs[2][0] = gradient[len(theta) :]

    def plain(self, theta: TensorVariable, residual: TensorVariable) -> list[TensorVariable]:
        value = plain_density(self.density, theta, residual).sum()
        return [value, *grad(value, [theta, residual], disconnected_inputs="ignore")]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True] * 3, [True] * 3, [False] * 3]

    def pullback(self, inputs: Tensors, outputs: Tensors, weights: Tensors) -> list[TensorVariable]:
        if all(map(_is_unused, weights[1:])):
            return [weights[0] * outputs[1], weights[0] * outputs[2], DisconnectedType()()]
        return [*self.plain_pullback(inputs, weights), DisconnectedType()()]


def _total(density: ResidualDensity, theta: TensorVariable, residual: TensorVariable) -> list[TensorVariable]:
    image = np.zeros(0, np.int64) if density.program is None else make_image(density.program)
    return Total(density)(theta, residual, pt.constant(image, name="program"))


def _is_unused(weight: TensorVariable) -> bool:
    return isinstance(weight.type, DisconnectedType)


def _common_value(vector: TensorVariable) -> TensorVariable | None:
    """The number that fills a vector, as in the derivative of a sum, or None if that is not how it was made."""
    if vector.owner and isinstance(getattr(vector.owner.op, "scalar_op", None), Second):
        vector = vector.owner.inputs[1]
    return vector[0] if vector.type.shape == (1,) else None


@register_canonicalize("fast_compile")
@register_specialize
@node_rewriter([Sum])
def sum_subjects_in_kernel(graph: FunctionGraph, node: Apply) -> list[TensorVariable] | None:
    """The sum of `SubjectTerms`, as a `Total`."""
    terms = node.inputs[0].owner
    if terms is None or not isinstance(terms.op, SubjectTerms) or node.outputs[0].type != pt.dscalar:
        return None
    return _total(terms.op.density, *terms.inputs)[:1]


@register_specialize
@node_rewriter([Split])
def slice_gradient(graph: FunctionGraph, node: Apply) -> list[TensorVariable] | None:
    """The gradient of each of θ's blocks as a slice, which Numba compiles seconds sooner than a split."""
    whole, sizes = node.inputs[0], node.inputs[-1]
    if whole.owner is None or not isinstance(whole.owner.op, Total) or not isinstance(sizes, pt.TensorConstant):
        return None
    return [whole[start:end] for start, end in pairwise([0, *np.cumsum(sizes.data).tolist()])]


@node_rewriter([DensityOp, Blockwise])
def write_density_out(graph: FunctionGraph, node: Apply) -> list[TensorVariable] | None:
    """A `DensityOp`, or a batch of them, as its plain graph."""
    if not isinstance(op := getattr(node.op, "core_op", node.op), DensityOp):
        return None
    free = op.vectors()
    given = dict(zip(free, node.inputs, strict=False))
    if node.op is op:
        return graph_replace(op.plain(*free), given, strict=False)
    return vectorize_graph(op.plain(*free), given)


# Before all that would merge or simplify the plain graph.
optdb.register("bayescov_write_density_out", in2out(write_density_out), "jax", position=-0.005)
