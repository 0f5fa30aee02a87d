"""What the likelihood asks of a solver."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

# Exact information matrices use dense algebra, up to this many occasions or matrix entries.
DENSE_OCCASIONS, DENSE_ENTRIES = 200, 20_000_000


@dataclass(eq=False)
class Factorisation:
    """Every subject's Σ, ready to apply.

    Attributes
    ----------
    log_determinant
        Σᵢ log|Σᵢ|.
    log_variances
        Those of the innovations, which fall without limit when Σ turns singular.
    parts
        The solver's own.
    """

    log_determinant: float
    log_variances: NDArray
    parts: Any


class Solver(ABC):
    """Applies Σ⁻¹ to collapsed values V = (X, y). Below, G = Σᵢ Vᵢ'Σᵢ⁻¹Vᵢ, and z is the flat factors."""

    @abstractmethod
    def factorise(self, flat: NDArray) -> Factorisation:
        """Factorise at z. Raises LinAlgError if a Σ is not positive definite."""

    @abstractmethod
    def whiten(self, state: Factorisation) -> NDArray:
        """W, with W'W = G."""

    @abstractmethod
    def score(self, state: Factorisation, columns: NDArray) -> tuple[float, NDArray, NDArray]:
        """For C of shape (p + 1,) or (p + 1, c): tr(C'GC), GC, and the gradient by z of −½(log|Σ| + tr(C'GC))."""

    @abstractmethod
    def information(self, state: Factorisation, jacobian: Any, column: NDArray) -> Any:
        """The information (K, K) along the columns of ∂z/∂u, at residuals V·column.

        It is the expected information, or a positive semidefinite estimate of it.
        """

    def keeps_sparse(self, jacobian: Any) -> bool:
        """Whether `information` is a sparse matrix of small blocks, as for free φ and log σ² on a long series."""
        return False


def as_dense(matrix: Any) -> NDArray:
    """An array, from one or from a sparse matrix."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
