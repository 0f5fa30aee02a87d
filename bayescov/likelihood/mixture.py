"""The expected information under any family, from its deviance alone.

With w the subject's weight, let a = E[w²d²]/n and b = E[w²d⁴]/(n(n + 2)), which are one under the normal. A subject
gives aX'Σ⁻¹X about β, and b tr(Σ⁻¹ΣₐΣ⁻¹Σᵦ)/2 + (b − 1)tₐtᵦ/4 about Σ's parameters, where tₐ = tr(Σ⁻¹Σₐ).
If u is the score of the family's own parameters, they have E[uu'], and share tₐE[uwd²]/(2n) with Σ's.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayescov.base.chunks import chunks
from bayescov.base.memory import Need, require_memory
from bayescov.design.layout import ranges
from bayescov.design.occasions import Patterns
from bayescov.errors import SizeError
from bayescov.families.base import Family
from bayescov.likelihood.solvers.base import Matrix, as_dense
from bayescov.likelihood.solvers.dense import DenseSolver
from bayescov.likelihood.solvers.footprint import of_matrices
from bayescov.structures.base import Values
from bayescov.structures.bound import BoundStructure

MAX_ENTRIES = 100_000_000
# Expectations are sums over log d² = log n + √(2/n) sinh τ, which is fine near the peak and reaches far into the tails.
NODES = np.linspace(-5.5, 5.5, 331)


class MixingMoments(NamedTuple):
    """For each of some subjects: a, b, E[uwd²]/(2n) of shape (k, subjects), and E[uu'] of shape (k, k, subjects)."""

    of_mean: NDArray
    of_sigma: NDArray
    cross: NDArray
    own: NDArray


def moments(family: Family, values: Values, lengths: NDArray) -> MixingMoments:
    """By quadrature over the law of d², for subjects with these numbers of measurements."""
    n, place = np.unique(lengths, return_inverse=True)
    log_squared = np.log(n) + np.sqrt(2 / n) * np.sinh(NODES)[:, None]
    squared = np.exp(log_squared)
    with np.errstate(all="ignore"):
        log_mass = (n * log_squared - family.deviance(values, squared, n, np)) / 2 + np.log(np.cosh(NODES))[:, None]
        mass = np.nan_to_num(np.exp(log_mass - np.nanmax(log_mass, axis=0)))
        # Far out a density may underflow, and its derivatives then mean nothing.
        weighted = np.where(mass > 0, family.weights(values, squared, n) * squared, 0.0)
        scores = np.where(mass > 0, family.scores(values, squared, n), 0.0)
    mass /= mass.sum(axis=0)
    return MixingMoments(
        of_mean=(np.sum(mass * weighted**2 / squared, axis=0) / n)[place],
        of_sigma=(np.sum(mass * weighted**2, axis=0) / (n * (n + 2)))[place],
        cross=(np.sum(mass * weighted * scores, axis=1) / (2 * n))[:, place],
        own=np.einsum("gn,jgn,kgn->jkn", mass, scores, scores)[..., place],
    )


class MixtureInformation:
    """The information about θ, summed over visit patterns. The family's parameters are the last entries of z."""

    def __init__(self, family: Family, bound: BoundStructure, patterns: Patterns) -> None:
        lengths = patterns.lengths
        if (entries := bound.size * len(lengths) * float(lengths.max()) ** 2) > MAX_ENTRIES:
            raise SizeError(
                f"The information of {family.title} needs {entries:,.0f} numbers here (parameters × visit patterns × "
                f"visits²), and the limit is {MAX_ENTRIES:,}. Use a structure with fewer parameters, or fewer visits."
            )
        products = Need(4 * entries, f"the information of {family.title}", "Use fewer parameters, or fewer visits.")
        require_memory(products, of_matrices(bound, patterns))
        self.family = family
        self.patterns = patterns
        # One subject for each pattern, with the rows of an identity matrix for data.
        self.solver = DenseSolver(bound.form, bound.grid, patterns, np.arange(len(lengths)), bound.layout)
        self.identity = np.eye(lengths.max())[ranges(0 * lengths, lengths)]

    def __call__(self, flat: NDArray, jacobian: Matrix, values: Values) -> NDArray:
        """(K, K), along the columns of ∂z/∂u."""
        counts = self.patterns.counts
        expected = moments(self.family, values, self.patterns.lengths)
        by_sigma, by_family = np.split(as_dense(jacobian), [self.solver.layout.size])
        products = self._products(flat, by_sigma)
        traces = np.trace(products, axis1=2, axis2=3)
        flattened = len(products), int(np.prod(products.shape[1:]))
        weighted = (products * (counts * expected.of_sigma)[:, None, None]).reshape(flattened)
        information = weighted @ products.mT.reshape(flattened).T / 2
        information += traces * (counts * (expected.of_sigma - 1)) @ traces.T / 4
        cross = traces * counts @ expected.cross.T @ by_family
        return information + cross + cross.T + by_family.T @ (expected.own @ counts) @ by_family

    def _products(self, flat: NDArray, jacobian: NDArray) -> NDArray:
        """Σ⁻¹Σₐ of each pattern, padded with zeros: (K, P, n, n)."""
        solver = self.solver
        size = self.identity.shape[1]
        inside = np.arange(size) < self.patterns.lengths[:, None]
        factors = solver.factorise(flat[: solver.layout.size])
        products = np.zeros((jacobian.shape[1], len(inside), size, size))
        for some in chunks(len(products), self.identity.size):
            changes = solver.apply_changes(factors, jacobian[:, some], self.identity)
            products[some][:, inside] = [solver.solve(factors, change) for change in changes]
        return products
