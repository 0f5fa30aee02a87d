"""Directions in θ that no data of this design could inform, and what depends on them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from bayescov.errors import IdentificationError, listing
from bayescov.likelihood.information import Information
from bayescov.likelihood.normal import Likelihood
from bayescov.likelihood.solver import as_dense

NULL_EIGENVALUE = 1e-11


def null_space(information: NDArray, tolerance: float = NULL_EIGENVALUE) -> NDArray:
    """An orthonormal basis (K, nullity) of the directions with no information."""
    if len(information) == 0:
        return np.empty((0, 0))
    scale = equilibration(information)
    scaled = information / scale / scale[:, None]
    try:
        np.linalg.cholesky(scaled - tolerance * np.eye(len(scale)))
        return np.empty((len(scale), 0))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(scaled)
    return np.linalg.qr(vectors[:, values < tolerance] / scale[:, None])[0]


def equilibration(information: NDArray) -> NDArray:
    """Scales that give a unit diagonal, except where that would magnify rounding error."""
    diagonal = np.abs(information.diagonal())
    return np.sqrt(np.maximum(diagonal, 1e-300 + 1e-18 * diagonal.max(initial=0)))


def generalised_inverse(information: NDArray, nullity: int) -> NDArray:
    """The inverse with the ``nullity`` weakest directions left out; NaN if the rest is not positive definite."""
    if not np.isfinite(information).all():
        return np.full(information.shape, np.nan)
    scale = equilibration(information)
    if nullity:  # rounding error on a diagonal that should be zero must stay small
        scale = np.maximum(scale, 1e-4 * np.median(scale))
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    kept = np.argsort(np.abs(values))[nullity:]
    if np.any(values[kept] <= 1e-14):
        return np.full(information.shape, np.nan)
    root = vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]
    return root @ root.T


class Identification:
    """The structural null space, found at a point with no special values.

    Parameters that only reach visits or pairs that nobody has are tolerated, and what depends on
    them is reported as NaN. Parameters that duplicate each other are refused.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self.bound = bound = likelihood.bound
        self.point = bound.generic_point()
        self.null = np.empty((bound.size, 0))
        hierarchical = any(parameter.role for parameter in bound.parameters)
        if hierarchical or bound.size == 0 or (bound.linear and _sees_everything(likelihood)):
            return
        information = Information(likelihood, self.point, restricted=False)
        self.null = null_space(information.fisher)
        if self.nullity:
            self._refuse_redundancy(as_dense(information.jacobian))

    @property
    def nullity(self) -> int:
        """How many parameters the data cannot determine."""
        return self.null.shape[1]

    def hidden(self, function: Callable[[NDArray], NDArray]) -> NDArray | bool:
        """A mask of the values of ``function(θ)``, which takes batches, that the data cannot determine."""
        if not self.nullity:
            return False
        random = np.random.default_rng(0)
        inside = random.normal(size=(2, self.nullity)) @ self.null.T
        directions = 1e-5 * np.concatenate([inside, random.normal(size=(3, self.bound.size))])
        values = self.bound.coordinates.values
        change = np.abs(function(values(self.point + directions)) - function(values(self.point - directions)))
        return change[:2].max(axis=0) > 1e-6 * change[2:].max(axis=0)

    def _refuse_redundancy(self, jacobian: NDArray) -> None:
        bound, titles = self.bound, self.bound.blocks.titles
        if bound.structure.nugget and np.any(self.hidden(lambda theta: theta[:, bound.blocks["nugget_sd"].place])):
            raise IdentificationError(
                f"The nugget cannot be identified: on these visits {bound.structure!r} can absorb τ²I, so every τ "
                "fits equally well. Leave nugget out, or choose a structure with fewer parameters."
            )
        acting = np.abs(jacobian).max(axis=0) > 1e-12
        redundant = null_space((jacobian.T @ jacobian)[np.ix_(acting, acting)])
        if redundant.size:
            involved = titles[acting][np.abs(redundant).max(axis=1) > 1e-4]
            raise IdentificationError(
                f"{bound.structure!r} has more parameters than these visits can identify: {listing(involved)} can "
                "be traded against each other without changing Σ. Fix or remove one of them."
            )


def _sees_everything(likelihood: Likelihood) -> bool:
    """Whether some subject completes each series, and the factors determine the parameters of each group."""
    bound, patterns = likelihood.bound, likelihood.patterns
    complete = patterns.lengths == bound.grid.lengths[patterns.series]
    has_pairs = bound.design.groups is None or all(
        grid.longest == bound.grid.longest for _, grid in bound.design.sections
    )
    return has_pairs and len(np.unique(patterns.series[complete])) == len(bound.grid.lengths)
