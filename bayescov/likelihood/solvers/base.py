"""What the likelihood asks of a solver."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import prod
from typing import Generic, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bayescov.base.chunks import chunks
from bayescov.design.layout import Layout
from bayescov.design.occasions import Patterns
from bayescov.errors import SizeError
from bayescov.structures.flat import FlatLayout
from bayescov.structures.forms import Factors

# Exact information matrices use dense algebra, up to this many occasions or matrix entries.
DENSE_OCCASIONS = 200
DENSE_ENTRIES = 20_000_000
# Banded algebra pays up to this many steps back.
NARROW_BAND = 12
# Second derivatives hold a few arrays of parameters × measurements × columns.
MAX_CHANGES = 100_000_000

Matrix: TypeAlias = NDArray | sparse.csr_array


@dataclass(eq=False)
class Factorisation:
    """Every subject's Σ, ready to apply. Each solver adds its own factors.

    Attributes
    ----------
    log_determinant
        Σᵢ log|Σᵢ|, over the real subjects.
    log_variances
        Those of the innovations, which fall without limit when Σ turns singular.
    """

    log_determinant: float
    log_variances: NDArray


class Score(NamedTuple):
    """For residuals r: tr(r'Σ⁻¹r), Σ⁻¹r, and the gradient by z of −½(log|Σ| + tr(r'Σ⁻¹r))."""

    quadratic: float
    solved: NDArray
    gradient: NDArray


class WeightedSigma(Protocol):
    """The function Σᵢ tr(WᵢΣᵢ) of z, where Wᵢ = ∂ℓ/∂Σᵢ is held fixed: the part of ℓ's Hessian that Σₐᵦ gives."""

    def gradient(self, flat: NDArray) -> NDArray:
        """By z."""

    def hessian(self, jacobian: Matrix) -> NDArray | None:
        """(K, K), at the z of the weights, if z is linear in u. None where differences are as quick."""


State = TypeVar("State", bound=Factorisation)


class Solver(ABC, Generic[State]):
    """Applies Σ⁻¹, where Σ has one block per pseudo-subject and z is the flat factors.

    A solver holds no data. Values and residuals have shape (M, c), in the row order of the collapsed data.
    A Jacobian is ∂z/∂u, (Z, K), and Σₐ = ∂Σ/∂uₐ. A new solver gives the abstract methods, and the rest follow.

    Parameters
    ----------
    owner : (Q,)
        Each pseudo-subject's pattern, in ascending order.

    Attributes
    ----------
    n_inputs
        How many entries of z it reads.
    has_expected_information
        Whether `information` is exactly the expected one.
    """

    has_expected_information = False

    def __init__(
        self, form: type[Factors], grid: Layout, patterns: Patterns, owner: NDArray, layout: FlatLayout
    ) -> None:
        self.form = form
        self.grid = grid
        self.patterns = patterns
        self.owner = owner
        self.layout = layout
        self.n_inputs = layout.size
        self.starts = np.r_[0, np.cumsum(patterns.lengths[owner])]
        self.size = int(self.starts[-1])

    @property
    def shares(self) -> NDArray:
        """(Q,) the real subjects that each pseudo-subject stands for: an equal share of its pattern's."""
        return self.patterns.counts[self.owner] / np.bincount(self.owner)[self.owner]

    @abstractmethod
    def factorise(self, flat: NDArray) -> State:
        """Factorise at z. Raises LinAlgError if a Σ is not positive definite."""

    @abstractmethod
    def whiten(self, state: State, values: NDArray) -> NDArray:
        """W, linear in the values V, with W'W = V'Σ⁻¹V. The number and order of its rows are the solver's own."""

    @abstractmethod
    def solve(self, state: State, values: NDArray) -> NDArray:
        """Σ⁻¹V, of shape (M, c)."""

    @abstractmethod
    def score(self, state: State, residuals: NDArray) -> Score:
        """The quadratic form, summed over the columns, and what the gradient needs."""

    @abstractmethod
    def apply_changes(self, state: State, jacobian: Matrix, values: NDArray) -> NDArray:
        """ΣₐV, of shape (K, M, c)."""

    def information(self, state: State, jacobian: Matrix, residual: NDArray) -> Matrix:
        """The expected information (K, K), or a positive semidefinite estimate of it from the residual (M, 1).

        This one is the average information ½ (Σₐα)'Σ⁻¹(Σᵦα), with α = Σ⁻¹r.
        """
        return 0.5 * self.residual_traces(state, jacobian, residual)

    def residual_traces(self, state: State, jacobian: Matrix, residuals: NDArray) -> NDArray:
        """tr(r'Σ⁻¹ΣₐΣ⁻¹ΣᵦΣ⁻¹r), of shape (K, K)."""
        count = jacobian.shape[1]
        traces = np.zeros((count, count))
        solved = self.solve(state, residuals)
        for some in chunks(solved.shape[1], count * self.size) if count else []:
            white = self.whiten(state, side_by_side(self.apply_changes(state, jacobian, solved[:, some])))
            white = white.reshape(-1, count)
            traces += white.T @ white
        return traces

    def gram_slopes(self, state: State, jacobian: Matrix, values: NDArray) -> NDArray:
        """∂(V'Σ⁻¹V)/∂uₐ = −V'Σ⁻¹ΣₐΣ⁻¹V, of shape (K, c, c)."""
        solved = self.solve(state, values)
        slopes = np.empty((jacobian.shape[1], values.shape[1], values.shape[1]))
        for some in chunks(len(slopes), solved.size):
            slopes[some] = -solved.T @ self.apply_changes(state, jacobian[:, some], solved)
        return slopes

    def gram_products(self, state: State, jacobian: Matrix, values: NDArray, weights: NDArray) -> NDArray:
        """Σ Wₐᵦ V'Σ⁻¹ΣₐΣ⁻¹ΣᵦΣ⁻¹V, of shape (c, c), for Kenward and Roger's adjustment."""
        if (size := jacobian.shape[1] * values.size) > MAX_CHANGES:
            raise SizeError(
                f"Kenward-Roger needs {size:,} numbers here (covariance parameters × measurements × mean terms), and "
                f"the limit is {MAX_CHANGES:,}. Use inference='satterthwaite', which differs little with so much data."
            )
        solved = self.solve(state, values)
        changes = np.empty((jacobian.shape[1], *values.shape))
        for some in chunks(len(changes), solved.size):
            changes[some] = self.apply_changes(state, jacobian[:, some], solved)
        products = np.zeros((values.shape[1],) * 2)
        for change, row in zip(changes, as_dense(weights), strict=True):
            products += change.T @ self.solve(state, np.tensordot(row, changes, 1))
        return products

    def weighted_sigma(self, state: State, residuals: NDArray) -> WeightedSigma | None:
        """None unless the solver forms each Σ. Its observed information then comes from differences of the score."""
        return None

    def log_determinants(self, state: State) -> NDArray:
        """log|Σᵢ| for each pseudo-subject, (Q,), where subjects are independent."""
        raise NotImplementedError(f"{type(self).__name__} has no determinant for a single subject.")

    def quadratic_forms(self, state: State, values: NDArray) -> NDArray:
        """v'Σᵢ⁻¹v for each pseudo-subject and column, of shape (Q, c)."""
        return np.add.reduceat(values * self.solve(state, values), self.starts[:-1])

    def keeps_sparse(self, jacobian: Matrix) -> bool:
        """Whether `information` is a sparse matrix of small blocks, as for free φ and log σ² on a long series."""
        return False


def as_dense(matrix: Matrix) -> NDArray:
    """An array, from one or from a sparse matrix."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def side_by_side(stack: NDArray) -> NDArray:
    """K arrays (M, c) as one of shape (M, c·K), in which K runs fastest."""
    return stack.transpose(1, 2, 0).reshape(stack.shape[1], -1)


def inner_products(left: NDArray, right: NDArray) -> NDArray:
    """The inner product of each array along the first axis of one stack with each of the other's."""
    size = prod(left.shape[1:])
    return left.reshape(len(left), size) @ right.reshape(len(right), size).T
