"""The memory that a fit and its summary take at their peak, by part.

Each multiplier counts the arrays of one shape that are alive at once, in an optimiser that holds two points.
tests/likelihood/test_memory.py holds them to what is really allocated.
"""

from __future__ import annotations

import numpy as np

from bayescov.base.memory import Need
from bayescov.design.occasions import Patterns
from bayescov.likelihood.solvers.base import NARROW_BAND
from bayescov.likelihood.solvers.links import Links
from bayescov.structures.bound import BoundStructure
from bayescov.structures.forms import Regression

FEWER_ROWS = "Fit a part of the subjects."


def of_derivatives(bound: BoundStructure, columns: int) -> Need:
    """The Jacobian of z, which is found in complex numbers, matrices over the parameters, and the slopes of X'Σ⁻¹X."""
    return Need(
        bound.size * ((4.0 if bound.linear else 9.0) * bound.layout.size + 16 * bound.size + 3 * columns**2),
        f"the derivatives of {bound.layout.size:,} values of the covariance by its {bound.size:,} parameters",
        "Use a structure with fewer parameters, or fit fewer rows."
        if bound.grid.schedule.shared
        else "Round the times so that subjects share them, or fit fewer rows.",
    )


def of_matrices(bound: BoundStructure, patterns: Patterns) -> Need:
    """The dense solver's factors for each pattern, and one series' changes for each parameter."""
    grid = bound.grid
    sizes = grid.lengths[patterns.series].astype(float)
    numbers = 15 * sizes @ sizes + 12 * np.sum(grid.lengths.astype(float) ** 2)
    # A parameter for each entry of z needs no matrix of its own.
    if not (bound.is_regression and bound.layout.size <= 2 * bound.size):
        numbers += 6 * bound.size * float(grid.longest) ** 2
    return Need(numbers, f"the matrices of {len(sizes):,} visit patterns", fewer_matrices(bound.form, grid.band))


def fewer_matrices(form: type, band: int) -> str:
    """The remedy for too many entries of dense matrices."""
    if form is Regression and band <= NARROW_BAND:
        return FEWER_ROWS
    return (
        f"Use a structure that looks at most {NARROW_BAND} steps back, such as Autoregressive() or Exponential(), "
        "or fit fewer occasions."
    )


def of_recursions(bound: BoundStructure, size: int, fills_gaps: bool, is_sparse: bool) -> Need:
    """A banded solver's arrays along ``size`` occasions, over all pseudo-subjects."""
    band = min(bound.grid.band, bound.grid.longest - 1)
    each = 40 + 10 * band + 24 * bound.layout.n_loadings
    if fills_gaps:
        each += 40 + 2 * (band + 1) ** 3  # the system behind `banded_inverse`
    if not is_sparse:
        each += 7 * bound.size
    remedy = "Use a lower order, or fit fewer rows." if band > 1 else FEWER_ROWS
    return Need(float(size) * each, f"recursions along {size:,} occasions", remedy)


def of_effects(links: Links, names: str) -> Need:
    """The square matrices over each cluster's effects, and over those of each measurement."""
    n_clusters, width = links.shape
    own = np.diff(links.design.indptr).astype(float)
    return Need(
        14.0 * n_clusters * width**2 + 4 * own @ own,
        f"the {n_clusters * width:,} random effects of {names}",
        "Give the factor with the most levels fewer levels or terms, or fit a part of the data.",
    )


def of_links(links: Links, names: str) -> Need:
    """Σ⁻¹Z, where it is formed."""
    return Need(
        13.0 * max(links.by_link.shape) * links.width,
        f"the random effects of {names}, of which one subject meets {links.width:,}",
        FEWER_ROWS,
    )
