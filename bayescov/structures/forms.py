"""The three ways to hand over a Σ: one value per pair of a grid, and one per row.

Each form builds Σ in NumPy or PyTensor, and knows Σ's derivatives in NumPy.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from bayescov.base.arrays import Array, Namespace
from bayescov.design.layout import Layout


def append(values: Array, fill: float, xp: Namespace) -> Array:
    """``values`` with one more entry on its last axis, for indices that point past the end."""
    batch = [values.shape[axis] for axis in range(values.ndim - 1)]
    return xp.concatenate([values, xp.zeros((*batch, 1)) + fill], axis=-1)


def transpose(matrices: Array) -> Array:
    """Swap the last two axes."""
    return matrices.swapaxes(-1, -2)


@dataclass(frozen=True, eq=False)
class Factors(ABC):
    """Values of shape (..., pairs) and (..., rows). Either may have length one, and is then repeated."""

    pairs: Array
    rows: Array

    # The row value that makes an unused place a unit variance.
    padding: ClassVar[float] = 0.0

    def arrange(self, pair_index: NDArray, row_index: NDArray, xp: Namespace = np) -> tuple[Array, Array]:
        """Strictly lower triangles (..., S, n, n) and diagonals (..., S, n); see `Layout.triangles`."""
        return append(self.pairs, 0.0, xp)[..., pair_index], append(self.rows, self.padding, xp)[..., row_index]

    @abstractmethod
    def scaled(self, scale: NDArray, grid: Layout) -> Factors:
        """The factors of SΣS, where S has ``scale`` (rows,) on its diagonal."""

    @staticmethod
    @abstractmethod
    def assemble(lower: Array, diagonal: Array, xp: Namespace = np) -> tuple[Array, tuple[Array, ...]]:
        """Σ from arranged values, and the by-products that its derivatives need."""

    @staticmethod
    @abstractmethod
    def pull_back(weight: NDArray, covariance: NDArray, *kept: NDArray) -> tuple[NDArray, NDArray]:
        """The derivatives of tr(weight·Σ) by the triangle and by the diagonal. ``weight`` is symmetric."""

    @staticmethod
    @abstractmethod
    def half_change(lower: NDArray, diagonal: NDArray, covariance: NDArray, *kept: NDArray) -> NDArray:
        """A such that dΣ = A + A', for small changes of the triangle and the diagonal."""


class Regression(Factors):
    """TΣT' = D: ``Regression(phi, log_innovation_variance)``. Banded φ costs O(n) per subject."""

    def scaled(self, scale: NDArray, grid: Layout) -> Factors:
        return Regression(self.pairs * (scale[grid.later] / scale[grid.earlier]), self.rows + 2 * np.log(scale))

    @staticmethod
    def assemble(lower: Array, diagonal: Array, xp: Namespace = np) -> tuple[Array, tuple[Array, ...]]:
        inverse = xp.linalg.inv(xp.eye(lower.shape[-1]) - lower)
        scaled = inverse * xp.exp(diagonal)[..., None, :]
        return scaled @ transpose(inverse), (inverse, scaled)

    @staticmethod
    def pull_back(weight: NDArray, covariance: NDArray, *kept: NDArray) -> tuple[NDArray, NDArray]:
        inverse, scaled = kept
        weighted = weight @ inverse
        return 2 * weighted.mT @ covariance, np.einsum("...tj,...tj->...j", weighted, scaled)

    @staticmethod
    def half_change(lower: NDArray, diagonal: NDArray, covariance: NDArray, *kept: NDArray) -> NDArray:
        inverse, scaled = kept
        return inverse @ (lower @ covariance + 0.5 * diagonal[..., None] * scaled.mT)


class Correlation(Factors):
    """Σ = SRS: ``Correlation(correlation, log_variance)``."""

    def scaled(self, scale: NDArray, grid: Layout) -> Factors:
        return Correlation(self.pairs, self.rows + 2 * np.log(scale))

    @staticmethod
    def assemble(lower: Array, diagonal: Array, xp: Namespace = np) -> tuple[Array, tuple[Array, ...]]:
        sd = xp.exp(diagonal / 2)
        outer = sd[..., :, None] * sd[..., None, :]
        return (xp.eye(lower.shape[-1]) + lower + transpose(lower)) * outer, (outer,)

    @staticmethod
    def pull_back(weight: NDArray, covariance: NDArray, *kept: NDArray) -> tuple[NDArray, NDArray]:
        return 2 * weight * kept[0], (weight * covariance).sum(axis=-1)

    @staticmethod
    def half_change(lower: NDArray, diagonal: NDArray, covariance: NDArray, *kept: NDArray) -> NDArray:
        return lower * kept[0] + 0.5 * diagonal[..., None] * covariance


class Root(Factors):
    """Σ = LL': ``Root(below_the_diagonal, diagonal)`` of a lower-triangular L."""

    padding = 1.0

    def scaled(self, scale: NDArray, grid: Layout) -> Factors:
        return Root(self.pairs * scale[grid.later], self.rows * scale)

    @staticmethod
    def assemble(lower: Array, diagonal: Array, xp: Namespace = np) -> tuple[Array, tuple[Array, ...]]:
        root = lower + xp.eye(lower.shape[-1]) * diagonal[..., None]
        return root @ transpose(root), (root,)

    @staticmethod
    def pull_back(weight: NDArray, covariance: NDArray, *kept: NDArray) -> tuple[NDArray, NDArray]:
        change = 2 * weight @ kept[0]
        return change, np.diagonal(change, axis1=-2, axis2=-1)

    @staticmethod
    def half_change(lower: NDArray, diagonal: NDArray, covariance: NDArray, *kept: NDArray) -> NDArray:
        return (lower + np.eye(lower.shape[-1]) * diagonal[..., None]) @ kept[0].mT
