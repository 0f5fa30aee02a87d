"""Errors with covariance Σ from white noise, for models in which they are latent, as operations of the kernel."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph import Apply, FunctionGraph, node_rewriter
from pytensor.tensor import TensorVariable
from pytensor.tensor.rewriting.basic import register_specialize

from bayescov.fitting.pymc.matrices import PatternMatrices
from bayescov.fitting.pymc.operations import KernelOp, Tensors, Total
from bayescov.likelihood.coloured import WeightedErrors
from bayescov.structures.bound import BoundStructure


def correlate(bound: BoundStructure, theta: TensorVariable, white: TensorVariable) -> TensorVariable:
    """Lz, (N,), for LL' = Σ and z in the panel's order."""
    function = WeightedErrors(bound)
    if function.program is None:
        return PatternMatrices(bound).correlate(theta, white)
    return Correlated(function)(theta, white)


class WeightedTotal(Total):
    """`WeightedErrors`, and its gradients."""

    def plain_value(self, theta: TensorVariable, vector: TensorVariable) -> TensorVariable:
        half = self.size // 2
        return PatternMatrices(self.function.bound).correlate(theta, vector[:half]) @ vector[half:]


class Correlated(KernelOp):
    """The errors."""

    gufunc_signature = "(k),(r)->(r)"

    @property
    def size(self) -> int:
        return self.function.size // 2

    def make_node(self, theta: TensorVariable, white: TensorVariable) -> Apply:
        return Apply(self, [theta.astype("float64"), white.astype("float64")], self.vectors()[1:])

    def perform(self, node: Apply, inputs: Sequence[NDArray], outputs: list[list[NDArray]]) -> None:
        value, gradient = self.function.total(np.concatenate([*inputs, np.zeros(self.size)]))
        outputs[0][0] = gradient[-self.size :] + value

    def plain(self, theta: TensorVariable, vector: TensorVariable) -> list[TensorVariable]:
        return [PatternMatrices(self.function.bound).correlate(theta, vector)]

    def pullback(self, inputs: Tensors, outputs: Tensors, weights: Tensors) -> list[TensorVariable]:
        theta, white = inputs
        _, by_theta, by_rest = WeightedTotal(self.function).at(theta, pt.concatenate([white, weights[0]]))
        return [by_theta, by_rest[: self.size]]


@register_specialize
@node_rewriter([Correlated])
def correlate_in_kernel(graph: FunctionGraph, node: Apply) -> list[TensorVariable]:
    """`Correlated`, as the operation that Numba can call."""
    theta, white = node.inputs
    value, _, by_rest = WeightedTotal(node.op.function).at(theta, pt.concatenate([white, np.zeros(node.op.size)]))
    # The value is zero, unless Σ is singular. The errors must then not pass for zeros.
    return [by_rest[node.op.size :] + value]
