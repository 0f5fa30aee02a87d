"""Parameters at which a maximum lies on the edge of the parameter space, or in which the criterion is flat."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from bayescov.base.coordinates import Coordinates
from bayescov.likelihood.solvers.base import as_dense

# Information that counts as none: on one coordinate, and on a combination, as a share of the most in its block.
NO_INFORMATION = 1e-14
NO_SHARE_OF_INFORMATION = 1e-12
# A coordinate that the criterion is flat in has reached its limit if it lies this far out.
FAR = 4.0


def classify(
    coordinates: Coordinates,
    position: NDArray,
    information: NDArray | sparse.csr_array,
    drifting: NDArray,
    eligible: NDArray,
) -> tuple[NDArray, NDArray]:
    """Masks of the coordinates to treat as known, and of the parameters on a boundary.

    An unbounded parameter has its boundary at infinity. A log variance goes there when a nugget, or a gap
    between visits, keeps every subject's Σ positive definite without it.

    Parameters
    ----------
    position : (K,)
        The distance from the middle of an interval, or else from the start.
    drifting : (K,)
        Bounded coordinates that scoring would move further, at no gain.
    eligible : (K,)
        The coordinates that were fitted, and that the design identifies.
    """
    uninformed = eligible & (information.diagonal() < NO_INFORMATION)
    for place, _ in coordinates.bases:
        uninformed[place] = False
    flat = drifting | uninformed
    boundary = flat & (np.abs(position) > FAR)
    for place, basis in coordinates.bases:
        if eligible[place].all() and np.linalg.norm(position[place]) > FAR:
            block = as_dense(information[place, place])
            flat[place], boundary[place] = _infinite_coefficients(block, position[place], basis)
    if not boundary.any():
        # Only a boundary can explain why the data say nothing about an unbounded parameter.
        flat &= coordinates.bounds.limited
    return flat, boundary


def _infinite_coefficients(information: NDArray, position: NDArray, basis: NDArray) -> tuple[NDArray, NDArray]:
    """`classify` for a formula's coefficients, several of which may diverge to send one variance to zero.

    One coordinate is held for each direction without information, which leaves the finite combinations free.
    """
    held = np.zeros(len(position), dtype=bool)
    values, vectors = np.linalg.eigh(information)
    null = vectors[:, values < NO_SHARE_OF_INFORMATION * max(values[-1], 1.0)]
    if np.linalg.norm(position @ null) <= FAR:
        return held, held
    diverging = np.linalg.norm(basis @ null, axis=1) > 1e-3 * np.linalg.norm(basis, axis=1)
    pivots = linalg.qr(null[diverging].T, pivoting=True)[2]
    held[np.flatnonzero(diverging)[pivots[: null.shape[1]]]] = True
    return held, diverging
