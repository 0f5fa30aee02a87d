"""The observed variable: a distribution in the textbook's terms, whose density does not factor Σ⁻¹ again."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, FunctionGraph
from pytensor.tensor import TensorVariable
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.random.basic import MvNormalRV
from pytensor.tensor.random.op import RandomVariable

from bayescov.base.tensors import as_tensor
from bayescov.families.base import LOG_2PI, Family
from bayescov.fitting.distribution import draw_normal, whiten
from bayescov.fitting.pymc.matrices import PatternMatrices, invertible
from bayescov.fitting.pymc.operations import SubjectTerms
from bayescov.likelihood.residuals import ResidualDensity
from bayescov.structures.base import Values


class Textbook(OpFromGraph):
    """The graph from the mean and θ to a distribution's arguments, in one piece, so that its density can go round."""

    density: ResidualDensity

    def do_constant_folding(self, graph: FunctionGraph, node: Apply) -> bool:
        return False


class CommonNormalRV(MvNormalRV):
    """PyMC's multivariate normal, for subjects who all have one Σ."""


class PrecisionRV(RandomVariable):
    """Any family, from each subject's mean, precision and visits made, and then the family's own parameters."""

    __props__ = (*RandomVariable.__props__, "family")

    def __init__(self, family: Family, **properties: object) -> None:
        name = f"Precision{type(family).__name__}"
        signature = f"(n),(n,n),(n){',()' * len(family.parameters())}->(n)"
        super().__init__(**{"name": name, "signature": signature, "dtype": "float64", **properties})
        self.family = family
        self._print_name = name, f"\\operatorname{{{name}}}"

    def __str__(self) -> str:
        return self.name

    def by_name(self, own: Sequence[object]) -> Values:
        """The family's parameters."""
        return {parameter.name: value for parameter, value in zip(self.family.parameters(), own, strict=True)}

    def rng_fn(self, rng: np.random.Generator, mu: NDArray, tau: NDArray, present: NDArray, *rest: NDArray) -> NDArray:
        *own, size = rest
        errors = draw_normal(np.zeros_like(mu), tau, present, rng, size)
        law = self.family.given(self.by_name(own), np.zeros(errors.shape[-2], int), np.zeros(errors.shape[:-1]))
        return mu * present + errors * np.sqrt(law.draw(rng))[..., None]


def subject_variable(density: ResidualDensity, mean: TensorVariable, theta: TensorVariable) -> TensorVariable:
    """The table of measurements, (m, n), as a random variable. ``mean`` lies as the density's residuals do."""
    matrices = PatternMatrices(density.bound)
    family = density.likelihood.family
    m, n = matrices.present.shape
    free_theta, free_mean = SubjectTerms(density).vectors()
    mu = matrices.table(free_mean[density.rows])
    precision = matrices.precisions(free_theta)
    precision.name = "precision"
    is_common = family.is_normal and len(matrices.attended) == 1 and matrices.present.all()
    if is_common:
        # pm.MvNormal inverts its tau too.
        matrix = pt.specify_shape(pt.linalg.inv(invertible(precision[0], n))[None], (1, n, n))
    else:
        matrix = pt.specify_shape(precision[matrices.patterns.of_subject], (m, n, n))
    textbook = Textbook([free_mean, free_theta], [mu, matrix], inline=True, on_unused_input="ignore")
    textbook.density = density
    arguments = textbook(
        pt.specify_shape(as_tensor(mean), density.size), pt.specify_shape(as_tensor(theta), density.bound.size)
    )
    rng = pytensor.shared(np.random.default_rng())
    if is_common:
        # The method serves only to draw, and a Cholesky factor fails at a prior's explosive values of φ.
        return CommonNormalRV(method="svd").make_node(rng, None, *arguments).outputs[1]
    own = [pt.specify_shape(value, 1) for value in density.family_values(theta).values()]
    return PrecisionRV(family).make_node(rng, None, *arguments, matrices.present.astype(float), *own).outputs[1]


@_logprob.register(CommonNormalRV)
@_logprob.register(PrecisionRV)
def _log_density(
    op: CommonNormalRV | PrecisionRV, values: Sequence[TensorVariable], *inputs: TensorVariable, **options: object
) -> TensorVariable:
    (value,) = values
    _, _, mu, matrix, *rest = inputs
    source = mu.owner
    if source and source is matrix.owner and isinstance(source.op, Textbook) and value.ndim >= 2:
        return _from_source(source.op.density, value, *source.inputs)
    # The graph has been changed, so only the arguments can be trusted.
    if isinstance(op, CommonNormalRV):
        return pm.logp(pm.MvNormal.dist(mu, matrix), value)
    present, *own = rest
    counts = present.sum(axis=-1).eval(mode="FAST_COMPILE").ravel().astype(int)
    log_root, squared = whiten(value, mu, matrix, present)
    return log_root - (LOG_2PI * counts + op.family.deviance(op.by_name(own), squared, counts, pt)) / 2


def _from_source(
    density: ResidualDensity, value: TensorVariable, mean: TensorVariable, theta: TensorVariable
) -> TensorVariable:
    cells = np.zeros((2, density.size), dtype=int)
    cells[:, density.rows] = PatternMatrices(density.bound).cells
    # Indexing the data here spares compiling that step.
    value = (value.data if isinstance(value, pt.TensorConstant) else value)[..., *cells]
    terms = SubjectTerms(density)
    return (terms if value.ndim == 1 else Blockwise(terms))(theta, pt.as_tensor(value) - mean)


@_support_point.register(PrecisionRV)
def _centre(op: PrecisionRV, variable: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
    _, _, mu, *_ = inputs
    return pt.zeros_like(variable) + mu
