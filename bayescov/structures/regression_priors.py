"""The coefficients λ and γ, with default priors under which a series stays on the data's scale."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from bayescov.design.grid import Grid
from bayescov.design.least_squares import Scale, SeriesResiduals
from bayescov.priors import Prior
from bayescov.priors.scaled import LOG_VARIANCE_SD, WEAK, typical_phi, unexplained, within_reach
from bayescov.structures.declarations import log_variance_coefficients, regression_coefficients
from bayescov.structures.parameter import Parameter

# The prior SD that one coefficient gives the sum of a visit's φ. A sum well above one makes a series explode.
ROW_SUM_SD = 0.25
# A rough estimate of γ lies within this many prior SDs of the centre.
FURTHEST_PILOT = 1.5
# The most that the other columns may inflate a coefficient's standard error, if the priors are to be independent.
MOST_INFLATION = 1.2


def variance_coefficients(grid: Grid, scale: Scale, innovations: bool) -> Parameter:
    """λ. With ``innovations``, it describes what is left of a variance after regression on the past."""
    parameter = log_variance_coefficients(grid, scale)
    design = grid.designs["variance"]
    level = np.log(scale.variance) + innovations * (grid.predecessors > 0) * np.log(unexplained(scale.correlation))
    axes = prior_axes(parameter, grid, "variance")
    ones = np.ones(parameter.size)
    widths = within_reach(LOG_VARIANCE_SD * ones, _sizes(design @ axes), LOG_VARIANCE_SD, ones)
    return with_normal_prior(parameter, _nearest(parameter, design, level), axes * widths)


def autoregression_coefficients(grid: Grid, scale: Scale) -> Parameter:
    """γ, for φ = z'γ."""
    if grid.n_pairs == 0 or grid.designs["dependence"].shape[1] == 0:
        return regression_coefficients("gamma", grid, "dependence", 0.0, 1.0)
    design = grid.designs["dependence"]
    predicted = grid.predecessors > 0
    spread = np.sqrt(predicted.sum() / grid.n_pairs)
    parameter = regression_coefficients("gamma", grid, "dependence", 0.0, spread)
    sums = np.column_stack([np.bincount(grid.later, column, grid.n_rows)[predicted] for column in design.T])
    phi = typical_phi(grid.steps, grid.predecessors[grid.later], scale.correlation)
    # A formula cannot follow these φ exactly, and it matters most that it follows their sums.
    centre = _nearest(parameter, np.r_[design, sums], np.r_[phi, np.full(len(sums), scale.correlation)])
    axes = prior_axes(parameter, grid, "dependence")
    widths = np.minimum(spread, ROW_SUM_SD / np.maximum(_sizes(sums @ axes), 1e-300))
    if scale.residuals is not None and (pilot := _pilot_regression(scale.residuals, grid, design @ axes)):
        estimate, error = pilot
        # As for β, it narrows only as far as the data would not notice. Growth can make a series explode in truth.
        distance = np.abs(estimate - np.linalg.solve(axes, centre))
        widths = np.max([widths, np.minimum(WEAK * error, spread), distance / FURTHEST_PILOT], axis=0)
    return with_normal_prior(parameter, centre, axes * widths)


def with_normal_prior(parameter: Parameter, centre: NDArray, root: NDArray) -> Parameter:
    """The parameter, with the default prior centre + root·z for standard normal z."""
    prior = Prior("Normal", mu=centre, sigma=np.linalg.norm(root, axis=1))
    triangle = None
    if np.count_nonzero(root) > len(root):
        # Forming the covariance would square its condition number.
        triangle = np.linalg.qr(root.T, mode="r").T
        triangle *= np.sign(triangle.diagonal())
    return replace(parameter, prior=prior, prior_root=triangle, unit=parameter.large_change)


def prior_axes(parameter: Parameter, grid: Grid, role: str) -> NDArray:
    """As columns, changes of a formula's coefficients that are independent a priori, and move its values by about one.

    Collinear terms need large coefficients that cancel, so theirs are those of the orthogonalised terms.
    """
    basis = np.asarray(parameter.basis)
    lengths = np.linalg.norm(basis, axis=1)
    return basis if np.any(_sizes(grid.designs[role]) * lengths > MOST_INFLATION) else np.diag(lengths)


def _sizes(design: NDArray) -> NDArray:
    """Each column's root mean square."""
    return np.linalg.norm(design, axis=0) / np.sqrt(max(len(design), 1))


def _nearest(parameter: Parameter, design: NDArray, target: NDArray) -> NDArray:
    """The least-squares coefficients, with rounding error about zero removed."""
    basis = np.asarray(parameter.basis)
    centre = basis @ np.linalg.lstsq(design @ basis, target)[0]
    return np.where(np.abs(centre) < 1e-10 * np.linalg.norm(basis, axis=1), 0.0, centre)


def _pilot_regression(series: SeriesResiduals, grid: Grid, design: NDArray) -> tuple[NDArray, NDArray] | None:
    """A rough γ for φ's ``design``, (pairs, k), and its standard errors. None if the data cannot give them.

    It is the least squares of each residual on its predecessors, which default priors must allow.
    """
    residual, subject, row, counts = series
    terms = np.zeros((len(row), design.shape[1]))
    found = np.zeros(len(row), dtype=int)
    later = np.arange(len(row))
    for back in range(1, grid.band + 1):
        later = later[later >= back]
        later = later[(subject[later - back] == subject[later]) & (row[later] - row[later - back] == back)]
        terms[later] += residual[later - back, None] * design[grid.pair(row[later], back)]
        found[later] += 1
    # After a missed visit, the regression is another one.
    used = (found > 0) & (found == grid.predecessors[row])
    terms = terms[used]
    target = residual[used]
    position = grid.position[row[used]]
    if used.sum() <= design.shape[1] or np.linalg.matrix_rank(terms) < design.shape[1]:
        return None
    squares = np.bincount(position, (target - terms @ np.linalg.lstsq(terms, target)[0]) ** 2, len(counts))
    if not (overall := squares.sum() / counts[1:].sum()) > 0:
        return None
    # Each occasion's variance leans a little on the overall one.
    sd = np.sqrt((squares + overall) / (counts + 1))[position]
    inverse = np.linalg.pinv(terms / sd[:, None])
    return inverse @ (target / sd), np.linalg.norm(inverse, axis=1)
