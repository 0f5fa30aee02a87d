"""A solver's layout as numbers and flat arrays, which is all that the kernels know of a model."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayescov.likelihood.solvers.banded import LatentSolver
from bayescov.likelihood.solvers.base import Solver
from bayescov.likelihood.solvers.innovations import InnovationSolver
from bayescov.structures.forms import Correlation, Regression, Root

REGRESSION, CORRELATION, ROOT, INNOVATIONS, MARKOV = range(5)
FORMS = {Regression: REGRESSION, Correlation: CORRELATION, Root: ROOT}
# The kernel's loops are not blocked, so matrices that outgrow the processor's cache are left to LAPACK.
LONGEST_DENSE_SERIES = 150


class Plan(NamedTuple):
    """Where the series, patterns and measurements lie.

    Attributes
    ----------
    form
        How z gives Σ, or ``INNOVATIONS`` or ``MARKOV`` for a Regression that needs no Σ.
    size
        M, the number of collapsed measurements.
    loadings_start
        Where the loadings begin in z.
    subject_starts : (Q + 1,)
        Each pseudo-subject's first measurement.
    series_order : (S,)
        The series by length, so that the processor can predict where the short loops end.
    series_starts, series_patterns, series_measurements : (S + 1,)
        Each series' first grid row, first pattern and first measurement.
    pair_starts : (R + 1,)
        Each grid row's first pair.
    pattern_starts : (P + 1,)
        Where each pattern begins in ``rows``.
    members : (P,)
        Each pattern's number of pseudo-subjects.
    rows, counts
        The grid rows of each pattern in turn, and each pattern's number of real subjects.
        Under ``INNOVATIONS``, each measurement's grid row, and each grid row's number of real subjects.
    """

    form: int
    n_subjects: int
    size: int
    longest: int
    n_pairs: int
    n_rows: int
    n_series: int
    has_diagonal: int
    n_loadings: int
    loadings_start: int
    subject_starts: NDArray[np.int64]
    series_order: NDArray[np.int64]
    series_starts: NDArray[np.int64]
    series_patterns: NDArray[np.int64]
    series_measurements: NDArray[np.int64]
    pair_starts: NDArray[np.int64]
    pattern_starts: NDArray[np.int64]
    members: NDArray[np.int64]
    rows: NDArray[np.int64]
    counts: NDArray[np.float64]


def make_plan(solver: Solver) -> Plan | None:
    """None where the solver's time is spent in LAPACK, and not in Python."""
    grid, patterns, layout = solver.grid, solver.patterns, solver.layout
    if isinstance(solver, InnovationSolver):
        form, rows, counts = INNOVATIONS, solver.rows, solver.attendance
    elif solver.form is Regression and grid.band == 1 and not layout.n_loadings:
        form, rows, counts = MARKOV, patterns.rows, patterns.counts
    elif solver.form in FORMS and grid.longest <= LONGEST_DENSE_SERIES and not isinstance(solver, LatentSolver):
        form, rows, counts = FORMS[solver.form], patterns.rows, patterns.counts
    else:
        return None
    series_patterns = np.searchsorted(patterns.series, np.arange(len(grid.starts)))
    return Plan(
        form=form,
        n_subjects=len(solver.owner),
        size=solver.size,
        longest=grid.longest,
        n_pairs=layout.n_pairs,
        n_rows=layout.n_rows,
        n_series=len(grid.lengths),
        has_diagonal=int(layout.has_diagonal),
        n_loadings=int(layout.n_loadings),
        loadings_start=int(layout.size - layout.n_rows * layout.n_loadings),
        subject_starts=_indices(solver.starts),
        series_order=_indices(np.argsort(grid.lengths, kind="stable")),
        series_starts=_indices(grid.starts),
        series_patterns=_indices(series_patterns),
        series_measurements=_indices(solver.starts[np.searchsorted(solver.owner, series_patterns)]),
        pair_starts=_indices(grid.pair_starts),
        pattern_starts=_indices(patterns.starts),
        members=_indices(np.bincount(solver.owner, minlength=len(patterns.counts))),
        rows=_indices(rows),
        counts=np.array(counts, dtype=float),
    )


def _indices(values: NDArray) -> NDArray[np.int64]:
    return np.ascontiguousarray(values, dtype=np.int64)
