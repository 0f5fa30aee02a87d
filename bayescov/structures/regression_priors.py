"""The coefficients λ and γ, with default priors under which a series stays on the data's scale."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from bayescov.design.grid import Grid
from bayescov.design.least_squares import Scale
from bayescov.priors import Prior
from bayescov.priors.scaled import LOG_VARIANCE_SD, typical_phi, unexplained, within_reach
from bayescov.structures.declarations import log_variance_coefficients, regression_coefficients
from bayescov.structures.parameter import Parameter

# The prior SD that one coefficient gives the sum of a visit's φ. A sum well above one makes a series explode.
ROW_SUM_SD = 0.25
# The most that the other columns may inflate a coefficient's standard error, if its prior is to be narrowed.
MOST_INFLATION = 1.5


def variance_coefficients(grid: Grid, scale: Scale, innovations: bool) -> Parameter:
    """λ. With ``innovations``, it describes what is left of a variance after regression on the past."""
    parameter, design = log_variance_coefficients(grid, scale), grid.designs["variance"]
    level = np.log(scale.variance) + innovations * (grid.predecessors > 0) * np.log(unexplained(scale.correlation))
    wide = parameter.prior.arguments["sigma"]
    narrow = within_reach(wide, _sizes(design), LOG_VARIANCE_SD, wide / LOG_VARIANCE_SD)
    widths = wide if _is_collinear(parameter, design) else narrow
    return replace(parameter, prior=Prior("Normal", mu=_nearest(parameter, design, level), sigma=widths), unit=wide)


def autoregression_coefficients(grid: Grid, scale: Scale) -> Parameter:
    """γ, for φ = z'γ."""
    if grid.n_pairs == 0 or grid.designs["dependence"].shape[1] == 0:
        return regression_coefficients("gamma", grid, "dependence", 0.0, 1.0)
    design, predicted = grid.designs["dependence"], grid.predecessors > 0
    parameter = regression_coefficients("gamma", grid, "dependence", 0.0, np.sqrt(predicted.sum() / grid.n_pairs))
    sums = np.column_stack([np.bincount(grid.later, column, grid.n_rows)[predicted] for column in design.T])
    phi = typical_phi(grid.steps, grid.predecessors[grid.later], scale.correlation)
    # A formula cannot follow these φ exactly, and it matters most that it follows their sums.
    centre = _nearest(parameter, np.r_[design, sums], np.r_[phi, np.full(len(sums), scale.correlation)])
    wide = parameter.prior.arguments["sigma"]
    narrow = np.minimum(wide, ROW_SUM_SD / np.maximum(_sizes(sums), 1e-300))
    widths = wide if grid.n_pairs == len(sums) or _is_collinear(parameter, design) else narrow
    return replace(parameter, prior=Prior("Normal", mu=centre, sigma=widths), unit=wide)


def _is_collinear(parameter: Parameter, design: NDArray) -> bool:
    """Collinear terms need large coefficients that cancel, which narrow independent priors would forbid."""
    return bool(np.any(_sizes(design) * np.linalg.norm(np.asarray(parameter.basis), axis=1) > MOST_INFLATION))


def _sizes(design: NDArray) -> NDArray:
    """Each column's root mean square."""
    return np.linalg.norm(design, axis=0) / np.sqrt(max(len(design), 1))


def _nearest(parameter: Parameter, design: NDArray, target: NDArray) -> NDArray:
    """The least-squares coefficients, with rounding error about zero removed."""
    basis = np.asarray(parameter.basis)
    centre = basis @ np.linalg.lstsq(design @ basis, target)[0]
    return np.where(np.abs(centre) < 1e-10 * np.linalg.norm(basis, axis=1), 0.0, centre)
