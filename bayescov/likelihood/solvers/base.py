"""What the likelihood asks of a solver."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bayescov.design.layout import Layout
from bayescov.design.occasions import Patterns
from bayescov.structures.flat import FlatLayout
from bayescov.structures.forms import Factors

# Exact information matrices use dense algebra, up to this many occasions or matrix entries.
DENSE_OCCASIONS, DENSE_ENTRIES = 200, 20_000_000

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


State = TypeVar("State", bound=Factorisation)


class Solver(ABC, Generic[State]):
    """Applies Σ⁻¹, where Σ has one block per pseudo-subject and z is the flat factors.

    A solver holds no data. Values and residuals have shape (M, c), in the row order of the collapsed data.

    Parameters
    ----------
    owner : (Q,)
        Each pseudo-subject's pattern, in ascending order.
    """

    def __init__(
        self, form: type[Factors], grid: Layout, patterns: Patterns, owner: NDArray, layout: FlatLayout
    ) -> None:
        self.form = form
        self.grid = grid
        self.patterns = patterns
        self.owner = owner
        self.layout = layout
        self.starts = np.r_[0, np.cumsum(patterns.lengths[owner])]
        self.size = int(self.starts[-1])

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
    def information(self, state: State, jacobian: Matrix, residual: NDArray) -> Matrix:
        """The information (K, K) along the columns of ∂z/∂u.

        It is the expected information, or a positive semidefinite estimate of it from the residual (M, 1).
        """

    def quadratic_forms(self, state: State, values: NDArray) -> NDArray:
        """v'Σᵢ⁻¹v for each pseudo-subject and column, of shape (Q, c)."""
        return np.add.reduceat(values * self.solve(state, values), self.starts[:-1])

    def keeps_sparse(self, jacobian: Matrix) -> bool:
        """Whether `information` is a sparse matrix of small blocks, as for free φ and log σ² on a long series."""
        return False


def as_dense(matrix: Matrix) -> NDArray:
    """An array, from one or from a sparse matrix."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
