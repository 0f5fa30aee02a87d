"""Series whose Σ is spliced from two arms' (Carpenter, Roger and Kenward, 2013).

A row of D^−½T is one visit's regression on the earlier ones. A subject has their own rows before their event, and
the reference arm's from it on.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bayescov.errors import SpecificationError
from bayescov.families.law import Law
from bayescov.results.conditioning.conditional import Targets
from bayescov.structures.bound import BoundStructure


@dataclass(frozen=True, eq=False)
class Kinds:
    """The distinct kinds of series, each of n visits.

    Attributes
    ----------
    places : (n,)
        Each visit's place in a series of ``bound``.
    source : (kinds, n)
        The series of ``bound`` that supplies each visit's row.
    missing : (kinds, n)
    """

    bound: BoundStructure
    places: NDArray
    source: NDArray
    missing: NDArray

    def regressions(self, theta: NDArray) -> tuple[NDArray, NDArray]:
        """−Pₘₘ⁻¹Pₘₒ and a root of Pₘₘ⁻¹, with P = T'D⁻¹T, in the missing rows of arrays (D, kinds, n, n)."""
        n = len(self.places)
        covariance = self.bound.matrices(theta, np.arange(len(self.bound.grid.lengths)))
        covariance = covariance[..., self.places[:, None], self.places]
        rows = self.missing[:, :, None]
        columns = self.missing[:, None, :]
        try:
            whitening = np.linalg.inv(np.linalg.cholesky(covariance))[:, self.source, np.arange(n)]
            precision = whitening.mT @ whitening
            root = np.linalg.inv(np.linalg.cholesky(np.where(rows & columns, precision, np.eye(n)))).mT * rows
        except np.linalg.LinAlgError:
            raise SpecificationError(
                "Σ is singular at these parameters, so nothing can be imputed. Fit a structure with fewer parameters."
            ) from None
        return -root @ root.mT @ (precision * (rows & ~columns)), root


class Spliced(Targets):
    """The missing errors of k series, given the others. Every visit has a place, which is zero where it is measured."""

    def __init__(self, kinds: Kinds, kind: NDArray) -> None:
        self.kinds = kinds
        self.kind = kind
        n = len(kinds.places)
        self.observed = np.arange(len(kind) * n).reshape(-1, n)
        self.case = np.repeat(np.arange(len(kind)), n)

    def condition(self, theta: NDArray, values: NDArray) -> tuple[NDArray, NDArray]:
        slopes, root = self.kinds.regressions(theta)
        means = slopes[:, self.kind] @ values
        variances = np.sum(root**2, axis=-1)[:, self.kind]
        return means.reshape(len(theta), len(self.case), -1), variances.reshape(len(theta), -1)

    def draw(self, theta: NDArray, residuals: NDArray, law: Law, random: np.random.Generator) -> NDArray:
        slopes, root = self.kinds.regressions(theta)
        known = residuals[..., None]
        errors = slopes[:, self.kind] @ known + root[:, self.kind] @ random.normal(size=known.shape)
        return errors.reshape(len(theta), -1)
