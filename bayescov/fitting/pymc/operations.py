"""The density of residuals as PyTensor operations, which leave the algebra to the package's own kernel.

A sampler needs only the sum over subjects and its gradient, so a rewrite turns the sum of `SubjectTerms` into one
`Total`. Whatever else is asked, such as a second derivative or a JAX function, gets the plain graph.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType, grad
from pytensor.graph import Apply, FunctionGraph, Op, graph_replace, node_rewriter, vectorize_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.link.numba.dispatch.basic import generate_fallback_impl, register_funcify_and_cache_key
from pytensor.scalar import Second
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Split
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.math import Sum
from pytensor.tensor.rewriting.basic import register_canonicalize, register_specialize

from bayescov.errors import thread_filter
from bayescov.fitting.pymc.matrices import plain_density
from bayescov.fitting.pymc.numba_calls import kernel_call
from bayescov.likelihood.compiled.function import KernelFunction
from bayescov.likelihood.compiled.image import make_image
from bayescov.likelihood.residuals import ResidualDensity

Tensors = Sequence[TensorVariable]


class KernelOp(Op):
    """Its first two inputs are θ and one more vector, such as the residuals."""

    __props__ = ("function",)

    def __init__(self, function: KernelFunction) -> None:
        self.function = function

    @property
    def size(self) -> int:
        """The length of that vector."""
        return self.function.size

    def __str__(self) -> str:
        return type(self).__name__

    def plain(self, theta: TensorVariable, vector: TensorVariable) -> list[TensorVariable]:
        """The outputs as a plain graph."""
        raise NotImplementedError

    def vectors(self) -> list[TensorVariable]:
        """New variables in the shapes of the two inputs."""
        return [pt.tensor(dtype="float64", shape=(size,)) for size in (self.function.bound.size, self.size)]

    def plain_pullback(self, inputs: Tensors, weights: Tensors) -> list[TensorVariable]:
        """The gradient of the outputs, times their weights, by the two inputs."""
        # One input may depend on the other, and these derivatives are partial.
        free = self.vectors()
        known = dict(zip(self.plain(*free), weights, strict=True))
        known = {output: weight for output, weight in known.items() if not _is_unused(weight)}
        slopes = grad(None, free, known_grads=known, disconnected_inputs="ignore")
        return graph_replace(slopes, dict(zip(free, inputs, strict=False)), strict=False)

    def L_op(self, inputs: Tensors, outputs: Tensors, weights: Tensors) -> list[TensorVariable]:
        """PyTensor 2's name for ``pullback``."""
        return self.pullback(inputs, outputs, weights)


class SubjectTerms(KernelOp):
    """Each subject's log density."""

    function: ResidualDensity
    gufunc_signature = "(k),(r)->(m)"

    def make_node(self, theta: TensorVariable, residual: TensorVariable) -> Apply:
        terms = pt.tensor(dtype="float64", shape=self.function.likelihood.lengths.shape)
        return Apply(self, [theta.astype("float64"), residual.astype("float64")], [terms])

    def perform(self, node: Apply, inputs: Sequence[NDArray], outputs: list[list[NDArray]]) -> None:
        outputs[0][0] = self.function.by_subject(*inputs)

    def plain(self, theta: TensorVariable, vector: TensorVariable) -> list[TensorVariable]:
        return [plain_density(self.function, theta, vector)]

    def pullback(self, inputs: Tensors, outputs: Tensors, weights: Tensors) -> list[TensorVariable]:
        if (weight := _common_value(weights[0])) is None:
            return self.plain_pullback(inputs, weights)
        return [weight * slope for slope in Total(self.function).at(*inputs)[1:]]


class Total(KernelOp):
    """The sum of the subjects' log densities, and its gradients by θ and by the residuals.

    The third input is the program's image, for Numba. It is empty where the kernel does not serve.
    """

    gufunc_signature = "(k),(r),(i)->(),(k),(r)"

    def at(self, theta: TensorVariable, vector: TensorVariable) -> list[TensorVariable]:
        """The outputs."""
        program = self.function.program
        image = np.zeros(0, np.int64) if program is None else make_image(program)
        return self(theta, vector.astype("float64"), pt.constant(image, name="program"))

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, list(inputs), [pt.dscalar(), *self.vectors()])

    def perform(self, node: Apply, inputs: Sequence[NDArray], outputs: list[list[NDArray]]) -> None:
        theta, vector, _ = inputs
        value, gradient = self.function.total(np.concatenate([theta, vector]))
        outputs[0][0] = np.array(value)
        outputs[1][0] = gradient[: len(theta)]
        outputs[2][0] = gradient[len(theta) :]

    def plain_value(self, theta: TensorVariable, vector: TensorVariable) -> TensorVariable:
        """The first output as a plain graph."""
        return SubjectTerms(self.function).plain(theta, vector)[0].sum()

    def plain(self, theta: TensorVariable, vector: TensorVariable) -> list[TensorVariable]:
        value = self.plain_value(theta, vector)
        return [value, *grad(value, [theta, vector], disconnected_inputs="ignore")]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True] * 3, [True] * 3, [False] * 3]

    def pullback(self, inputs: Tensors, outputs: Tensors, weights: Tensors) -> list[TensorVariable]:
        if all(map(_is_unused, weights[1:])):
            return [weights[0] * outputs[1], weights[0] * outputs[2], DisconnectedType()()]
        return [*self.plain_pullback(inputs, weights), DisconnectedType()()]


def _is_unused(weight: TensorVariable) -> bool:
    return isinstance(weight.type, DisconnectedType)


def _common_value(vector: TensorVariable) -> TensorVariable | None:
    """The number that fills a vector, as in the derivative of a sum, or None if that is not how it was made."""
    if vector.owner and isinstance(getattr(vector.owner.op, "scalar_op", None), Second):
        vector = vector.owner.inputs[1]
    return vector[0] if vector.type.shape == (1,) else None


@register_funcify_and_cache_key(KernelOp)
def numba_form(op: KernelOp, node: Apply, **options: object) -> tuple[Callable[..., object], str | None]:
    """A call of the kernel and its key in PyTensor's cache, or else a call back to NumPy, which has none."""
    if isinstance(op, Total) and op.function.program is not None:
        return kernel_call()
    with thread_filter("ignore", UserWarning):  # that Numba will call Python, which is what is meant
        return generate_fallback_impl(op, node), None


@register_canonicalize("fast_compile")
@register_specialize
@node_rewriter([Sum])
def sum_subjects_in_kernel(graph: FunctionGraph, node: Apply) -> list[TensorVariable] | None:
    """The sum of `SubjectTerms`, as a `Total`."""
    terms = node.inputs[0].owner
    if terms is None or not isinstance(terms.op, SubjectTerms) or node.outputs[0].type != pt.dscalar:
        return None
    return Total(terms.op.function).at(*terms.inputs)[:1]


@register_specialize
@node_rewriter([Split])
def slice_gradient(graph: FunctionGraph, node: Apply) -> list[TensorVariable] | None:
    """The gradient of each of θ's blocks as a slice, which Numba compiles seconds sooner than a split."""
    whole, sizes = node.inputs[0], node.inputs[-1]
    if whole.owner is None or not isinstance(whole.owner.op, Total) or not isinstance(sizes, pt.TensorConstant):
        return None
    return [whole[start:end] for start, end in pairwise([0, *np.cumsum(sizes.data).tolist()])]


@node_rewriter([KernelOp, Blockwise])
def write_density_out(graph: FunctionGraph, node: Apply) -> list[TensorVariable] | None:
    """A `KernelOp`, or a batch of them, as its plain graph."""
    if not isinstance(op := getattr(node.op, "core_op", node.op), KernelOp):
        return None
    free = op.vectors()
    given = dict(zip(free, node.inputs, strict=False))
    if node.op is op:
        return graph_replace(op.plain(*free), given, strict=False)
    return vectorize_graph(op.plain(*free), given)


# It comes before the rewrites that simplify a graph.
optdb.register("bayescov_write_density_out", in2out(write_density_out), "jax", position=-0.005)
