"""Default priors for regression coefficients and for a free Σ, scaled to the data."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from bayescov.priors.prior import Prior

# Prior SD of a log variance: a factor of 150 either way is within two SDs.
LOG_VARIANCE_SD = 2.5
# Prior SD of the mean, in SDs of the response.
MEAN_SD = 2.5
# The most that β's priors together let the mean vary, as a root mean square in SDs of the response.
MEAN_REACH = 5.0
# A prior this many standard errors wide has a hundredth of the data's weight.
WEAK = 10.0
# The tails of the priors for a free Σ, which let clear data overrule them.
TAIL_DF = 7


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


def within_reach(widths: NDArray, column_sizes: NDArray, reach: float, floor: NDArray) -> NDArray:
    """Prior SDs, narrowed by one factor until the fitted values have root mean square ``reach``, but not below a floor.

    ``column_sizes`` are the root mean squares of the design's columns. If the floor keeps them far from that, as it
    does for nearly collinear columns, narrowing would gain nothing, and they stay as they are.
    """
    size = np.linalg.norm(widths * column_sizes)
    if size <= reach or np.linalg.norm(floor * column_sizes) > 3 * reach:
        return widths
    return np.minimum(widths, np.maximum(widths * reach / size, floor))


def autoregression_prior(ratio: NDArray, steps: NDArray, predecessors: NDArray, correlation: NDArray | float) -> Prior:
    """For free φ: centred on `typical_phi`, and tighter the longer the lag.

    Under a flat prior, the uncertainty of k coefficients adds a share of about 2k/m to a visit's variance with
    m subjects, and intervals for means run wide. ``ratio`` is the later SD over the earlier.
    """
    centre = typical_phi(steps, predecessors, correlation)
    return Prior("StudentT", nu=TAIL_DF, mu=ratio * centre, sigma=ratio * 0.6 / np.sqrt(steps))


def typical_phi(steps: NDArray, predecessors: NDArray, correlation: NDArray | float) -> NDArray:
    """φ that add up to the correlation: half of it on the last predecessor, and half shared among them all."""
    even = 0.5 * (correlation > 0)
    return correlation * ((1 - even) * (steps == 1) + even / predecessors)


def innovation_prior(log_variances: NDArray, predecessors: NDArray, correlation: NDArray | float) -> Prior:
    """For free log σ²: centred on what an AR(1) leaves unexplained, and lower the more predecessors there are."""
    width = 1.8 / np.sqrt(predecessors + 1)
    centre = log_variances + (predecessors > 0) * np.log(unexplained(correlation))
    return Prior("StudentT", nu=TAIL_DF, mu=centre - 0.7 * width * predecessors / (predecessors + 1), sigma=width)


def unexplained(correlation: NDArray | float) -> NDArray:
    """The share of a variance that the previous measurement does not predict."""
    return np.maximum(1 - correlation**2, 1e-10)
