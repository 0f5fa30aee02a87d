"""Default priors for regression coefficients, scaled to their design."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from bayescov.priors.prior import Prior

# Prior SD of a log variance: a factor of 150 either way is within two SDs.
LOG_VARIANCE_SD = 2.5
# Prior SD of the mean, in SDs of the response.
MEAN_SD = 2.5


def orthonormalising_basis(design: NDArray) -> NDArray:
    """B such that the columns of ``design @ B`` are orthogonal, with mean square one."""
    if design.shape[1] == 0:
        return np.empty((0, 0))
    return np.linalg.inv(np.linalg.qr(design, mode="r")) * np.sqrt(len(design))


def coefficient_prior(centre: NDArray, basis: NDArray, spread: float) -> Prior:
    """Independent normals, each as wide as that coefficient can be when the fitted values have size ``spread``.

    The SDs are spread·√diag (X'X/N)⁻¹, so they follow a change of units and allow for collinearity.
    """
    return Prior("Normal", mu=centre, sigma=spread * np.linalg.norm(basis, axis=1))
