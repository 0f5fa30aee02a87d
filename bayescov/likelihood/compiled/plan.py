"""A solver's layout as numbers and flat arrays, which is all that the kernels know of a model."""

from __future__ import annotations

from typing import Any, NamedTuple, get_type_hints

import numpy as np
from numpy.typing import NDArray

from bayescov.likelihood.solvers.base import Solver
from bayescov.likelihood.solvers.clusters import ClusterSolver
from bayescov.likelihood.solvers.crossed import CrossedSolver
from bayescov.likelihood.solvers.dense import DenseSolver
from bayescov.structures.forms import Correlation, Regression, Root

REGRESSION, CORRELATION, ROOT, INNOVATIONS, MARKOV = range(5)
FORMS = {Regression: REGRESSION, Correlation: CORRELATION, Root: ROOT}
# The kernel's loops are not blocked, so matrices that outgrow the processor's cache are left to LAPACK.
LARGEST_MATRIX = 150
# A banded solver in Python takes as long as the kernel needs for this much of Σ n³: for a call, and for a measurement.
BANDED_CALL = 2_000_000
BANDED_MEASUREMENT = 1_000
# The kernel forms Σ⁻¹Z, which repays its cost beside `CrossedSolver` up to this many entries.
MAX_CROSSED_ENTRIES = 50_000
NO_INDICES = np.zeros(0, dtype=np.int64)


class Shared(NamedTuple):
    """The design of shared effects, as `Links` and `RootEntries` have it. The defaults stand for none.

    Attributes
    ----------
    width
        e, the most effects that one subject meets.
    n_effects, cluster_size
        BQ and Q.
    n_roots
        How many entries of z make up Λ.
    local : (e, M)
    link_starts : (subjects + 1,)
    effects, within_cluster : (links,)
        Each link's effect, counted among all and in its cluster.
    entry_rows, entry_columns, entry_sources
        Λ's entries, and where each lies in z.
    """

    width: int = 0
    n_effects: int = 0
    cluster_size: int = 0
    n_roots: int = 0
    n_entries: int = 0
    local: NDArray[np.float64] = np.zeros(0)
    link_starts: NDArray[np.int64] = NO_INDICES
    effects: NDArray[np.int64] = NO_INDICES
    within_cluster: NDArray[np.int64] = NO_INDICES
    entry_rows: NDArray[np.int64] = NO_INDICES
    entry_columns: NDArray[np.int64] = NO_INDICES
    entry_sources: NDArray[np.int64] = NO_INDICES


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
    members, pattern_firsts : (P,)
        Each pattern's number of pseudo-subjects, and its series' first grid row.
    rows, counts
        The grid rows of each pattern in turn, and each pattern's number of real subjects.
    """

    form: int
    n_subjects: int
    size: int
    longest: int
    band: int
    n_pairs: int
    n_rows: int
    n_series: int
    n_patterns: int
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
    pattern_firsts: NDArray[np.int64]
    rows: NDArray[np.int64]
    counts: NDArray[np.float64]
    shared: Shared


def make_plan(solver: Solver) -> Plan | None:
    """None where the solver's time is spent in LAPACK, and not in Python."""
    grid, patterns, layout = solver.grid, solver.patterns, solver.layout
    form = _form(solver.within if isinstance(solver, ClusterSolver) else solver)
    shared = _shared(solver) if isinstance(solver, ClusterSolver) else Shared()
    if form is None or shared is None:
        return None
    series_patterns = np.searchsorted(patterns.series, np.arange(len(grid.starts)))
    return Plan(
        form=form,
        n_subjects=len(solver.owner),
        size=solver.size,
        longest=grid.longest,
        band=int(grid.band),
        n_pairs=layout.n_pairs,
        n_rows=layout.n_rows,
        n_series=len(grid.lengths),
        n_patterns=len(patterns.counts),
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
        pattern_firsts=_indices(grid.starts[patterns.series]),
        rows=_indices(patterns.rows),
        counts=np.array(patterns.counts, dtype=float),
        shared=shared,
    )


def empty_plan() -> Plan:
    """That of no subjects, under which the kernel runs a tape and nothing else."""
    fields: dict[str, Any] = {
        name: 0 if kind is int else np.zeros(1, dtype=np.int64) for name, kind in get_type_hints(Plan).items()
    }
    return Plan(**fields)._replace(form=ROOT, counts=np.zeros(1), shared=Shared())


def _form(solver: Solver) -> int | None:
    grid, patterns = solver.grid, solver.patterns
    if solver.form is Regression:
        gaps = grid.band > 0 and np.any(patterns.reach(grid) > patterns.lengths)
        if not (gaps or solver.layout.has_diagonal):
            return INNOVATIONS
        if grid.band == 1:
            return MARKOV
    cubes = np.sum(patterns.lengths.astype(float) ** 3)
    is_quicker = isinstance(solver, DenseSolver) or cubes <= BANDED_CALL + BANDED_MEASUREMENT * solver.size
    return FORMS.get(solver.form) if is_quicker and grid.longest <= LARGEST_MATRIX else None


def _shared(solver: ClusterSolver) -> Shared | None:
    links = solver.links
    n_clusters, size = links.shape
    if size > LARGEST_MATRIX or (isinstance(solver, CrossedSolver) and links.width * solver.size > MAX_CROSSED_ENTRIES):
        return None
    return Shared(
        width=links.width,
        n_effects=n_clusters * size,
        cluster_size=size,
        n_roots=solver.entries.size,
        n_entries=len(solver.entries.row),
        local=np.ascontiguousarray(links.local.T, dtype=float),
        link_starts=_indices(np.r_[0, np.cumsum(links.counts)]),
        effects=_indices(links.effect),
        within_cluster=_indices(links.effect % size),
        entry_rows=_indices(solver.entries.row),
        entry_columns=_indices(solver.entries.column),
        entry_sources=_indices(solver.layout.size + solver.entries.source),
    )


def _indices(values: NDArray) -> NDArray[np.int64]:
    return np.ascontiguousarray(values, dtype=np.int64)
