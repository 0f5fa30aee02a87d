"""T, D, Σ and Σ⁻¹ of the visit patterns, and the density that they give, as plain PyTensor graphs."""

from __future__ import annotations

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from bayescov.algebra import decompose
from bayescov.likelihood.residuals import ResidualDensity
from bayescov.structures.bound import BoundStructure
from bayescov.structures.forms import transpose


class PatternMatrices:
    """The N measurements as a table of m subjects by n occasions, with a matrix for each of P visit patterns.

    Attributes
    ----------
    cells
        Each measurement's subject and occasion.
    measurement : (m, n)
        Each cell's place in the panel, which is zero at a missed visit.
    present : (m, n)
    attended : (P, n)
    """

    def __init__(self, bound: BoundStructure) -> None:
        self.bound = bound
        self.grid = bound.grid
        self.patterns = patterns = bound.design.patterns
        counts = patterns.lengths[patterns.of_subject]
        subject = np.repeat(np.arange(len(counts)), counts)
        self.cells = subject, self.grid.position[patterns.rows_of(patterns.of_subject)]
        self.measurement = np.zeros((len(counts), self.grid.longest), dtype=int)
        self.measurement[self.cells] = np.arange(len(subject))
        self.present = np.zeros(self.measurement.shape, dtype=bool)
        self.present[self.cells] = True
        self.attended = self.present[np.unique(patterns.of_subject, return_index=True)[1]]

    def table(self, values: TensorVariable) -> TensorVariable:
        """(m, n) from (N,), with zero at a missed visit."""
        return pt.where(self.present, values[self.measurement], 0.0)

    def factors(self, theta: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        """T, and the log of D's diagonal, for all the occasions of each series."""
        series = np.arange(len(self.grid.lengths))
        if not self.bound.is_regression:
            unit, diagonal = decompose(self.bound.matrices(theta, series, pt))
            return unit, pt.log(diagonal.sum(axis=-1))
        triangles = self.grid.triangles(series, self.grid.longest)
        phi, log_variance = self.bound.parts(theta, pt).factors.arrange(*triangles, pt)
        return np.eye(self.grid.longest) - phi, log_variance

    def precisions(self, theta: TensorVariable) -> TensorVariable:
        """Σ⁻¹ of each pattern's measurements, (P, n, n), with the identity's rows for missed visits."""
        if not self.bound.regresses_measurements:
            # A gap needs the sub-matrix of Σ, which is not that of T or of the precision.
            return pt.linalg.inv(self.covariances(theta))
        whitener, _ = self._whiteners(theta)
        return transpose(whitener) @ whitener + self._filler

    def covariances(self, theta: TensorVariable) -> TensorVariable:
        """Each pattern's Σ, (P, n, n), with the identity's rows for missed visits."""
        whole = self.bound.matrices(theta, np.arange(len(self.grid.lengths)), pt)[self.patterns.series]
        seen = self.attended[:, :, None] & self.attended[:, None, :]
        return invertible(whole * seen + self._filler, self.grid.longest)

    def distances(self, theta: TensorVariable, residual: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        """Each subject's log|Σ| and r'Σ⁻¹r, from residuals (N,)."""
        whitener, log_determinant = self._whiteners(theta)
        if len(self.attended) == 1:
            white = self.table(residual) @ whitener[0].T
        else:
            white = (whitener[self.patterns.of_subject] * self.table(residual)[:, None, :]).sum(axis=-1)
        return log_determinant[self.patterns.of_subject], (white**2).sum(axis=-1)

    def correlate(self, theta: TensorVariable, white: TensorVariable) -> TensorVariable:
        """Lz, (N,), where LL' = Σ."""
        root = pt.linalg.cholesky(self.covariances(theta))[self.patterns.of_subject]
        return (root * self.table(white)[:, None, :]).sum(axis=-1)[self.cells]

    @property
    def _filler(self) -> NDArray:
        return np.eye(self.grid.longest) * ~self.attended[:, None]

    def _whiteners(self, theta: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        """D^(−½)T and log|Σ| of each pattern's measurements."""
        if self.bound.regresses_measurements:
            # After a dropout, the leading rows of T and D still factor the leading block of Σ.
            unit, log_variance = (part[self.patterns.series] for part in self.factors(theta))
            scale = pt.exp(-log_variance / 2) * self.attended
            return unit * scale[..., None], (log_variance * self.attended).sum(axis=-1)
        root = pt.linalg.cholesky(self.covariances(theta))
        whitener = pt.linalg.solve_triangular(root, np.eye(self.grid.longest), lower=True, b_ndim=2)
        return whitener, 2 * pt.log(pt.diagonal(root, axis1=-2, axis2=-1)).sum(axis=-1)


def plain_density(density: ResidualDensity, theta: TensorVariable, residual: TensorVariable) -> TensorVariable:
    """`ResidualDensity.by_subject`, in operations that every back end has and can differentiate."""
    distances = PatternMatrices(density.bound).distances(theta, residual[density.rows])
    return density.from_distances(theta, *distances, pt)


def invertible(matrices: TensorVariable, size: int) -> TensorVariable:
    """Raise the diagonal by a few units in the last place, so that an explosive draw is not exactly singular."""
    return matrices * (1 + 16 * np.finfo(float).eps * np.eye(size))
