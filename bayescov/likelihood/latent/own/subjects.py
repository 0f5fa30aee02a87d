"""Some subjects' measurements, laid out with a series each, so that every subject can have its own Σ."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from bayescov.design.covariance import CovarianceDesign
from bayescov.design.design import Design
from bayescov.design.grid import Grid, is_paired
from bayescov.design.layout import Layout, ranges
from bayescov.design.occasions import Patterns
from bayescov.design.random_terms import OF_COVARIANCE
from bayescov.likelihood.solvers.banded import BandedSolver
from bayescov.likelihood.solvers.base import Solver
from bayescov.likelihood.solvers.choice import NARROW_BAND
from bayescov.likelihood.solvers.dense import DenseSolver
from bayescov.likelihood.solvers.diagonal import DiagonalSolver
from bayescov.likelihood.solvers.innovations import InnovationSolver
from bayescov.likelihood.solvers.low_rank import LowRankSolver
from bayescov.structures.declared import CovarianceParameters
from bayescov.structures.flat import FlatLayout
from bayescov.structures.forms import Regression
from bayescov.structures.own_effects import GivenEffects, own_covariance

# Copies of the subjects are solved together up to this many values, which stay in the processor's cache.
VALUES_AT_ONCE = 120_000
MOST_SOLVERS_KEPT = 12


class OwnSubjects:
    """m subjects with M measurements. Subject i has series i and pattern i of the ``design``.

    Attributes
    ----------
    inputs, response, mean_design
        For each measurement: `Design.inputs`, the response less the offset, and Z of the effects in the mean.
    owner, rows : (M,)
        Each measurement's subject and grid row.
    row_owner : (R,)
        Each grid row's subject.
    in_covariance
        The places of the effects that enter Σ.
    copies
        How many values of the effects are best evaluated together.
    """

    def __init__(
        self, declared: CovarianceParameters, design: CovarianceDesign, inputs: NDArray, response: NDArray
    ) -> None:
        self.declared = declared
        self.own = own_covariance(declared)
        self.effects = self.own.grouping
        self.grid = design.grid
        self.patterns = design.patterns
        self.count = len(self.patterns.counts)
        self.bound = GivenEffects(declared, design, np.arange(self.count))
        self.inputs = inputs
        self.response = response
        self.rows = self.patterns.rows
        self.row_owner = np.repeat(np.arange(self.count), self.grid.lengths)
        self.owner = self.row_owner[self.rows]
        self.mean_design = np.asfortranarray(self.effects.mean_design(self.grid)[self.rows])
        self.in_covariance = [k for k, formula in enumerate(self.effects.formulas) if formula in OF_COVARIANCE]
        is_dense = self.kind is DenseSolver
        size = np.sum(self.grid.lengths**2) / 4 if is_dense else self.grid.n_rows + self.grid.n_pairs
        self.copies = max(int(VALUES_AT_ONCE // size), 1)
        self._solvers: dict[int, Solver] = {}

    @classmethod
    def of_model(cls, design: Design, declared: CovarianceParameters, subjects: NDArray) -> OwnSubjects:
        """Some of the model's own, which must be in the order of the structure's groups."""
        rows = ranges(design.panel.starts[subjects], design.panel.counts[subjects])
        own = one_series_each(design.covariance, subjects)
        return cls(declared, own, design.inputs(rows), design.mean.response[rows])

    @cached_property
    def kind(self) -> type[Solver]:
        """The solver of the errors. No two subjects share a Σ, so dense algebra is the last resort."""
        if self.bound.form is not Regression:
            return DenseSolver
        if self.grid.n_pairs == 0:
            return DiagonalSolver
        has_gaps = np.any(self.patterns.reach(self.grid) > self.patterns.lengths)
        if not (has_gaps or self.bound.layout.has_diagonal):
            return InnovationSolver
        return BandedSolver if self.grid.band <= NARROW_BAND else DenseSolver

    def errors_solver(self, kind: type[Solver], copies: int = 1) -> Solver:
        """That of Σ given all the effects, for some copies of the subjects laid end to end."""
        grid = Layout(np.tile(self.grid.lengths, copies), self.grid.band)
        each = np.arange(copies * self.count)
        rows = (self.rows + self.grid.n_rows * np.arange(copies)[:, None]).ravel()
        patterns = Patterns(each, each, np.ones_like(each), np.tile(self.patterns.lengths, copies), rows)
        layout = FlatLayout(grid.n_pairs, grid.n_rows, self.bound.layout.has_diagonal)
        return kind(self.bound.form, grid, patterns, each, layout)

    def solver(self, copies: int) -> Solver:
        """That of Σ with the linear effects integrated out."""
        if (solver := self._solvers.get(copies)) is None:
            solver = self.errors_solver(self.kind, copies)
            if len(self.own.linear):
                solver = LowRankSolver(solver, len(self.own.linear))
            kept = self._solvers if len(self._solvers) < MOST_SOLVERS_KEPT else {}
            self._solvers = {**kept, copies: solver}
        return solver

    def sum_measurements(self, values: NDArray) -> NDArray:
        """(..., M) summed within subjects."""
        return np.add.reduceat(values, self.patterns.starts[:-1], axis=-1)

    def sum_factors(self, values: NDArray) -> NDArray:
        """(..., Z), laid out as the z of ``bound``, summed within subjects."""
        parts = self.bound.layout.split(values)
        by_row = parts.rows if parts.diagonal is None else parts.rows + parts.diagonal
        sums = np.add.reduceat(by_row, self.grid.starts[:-1], axis=-1)
        if self.grid.n_pairs:
            paired = np.flatnonzero(self.grid.lengths > 1)
            sums[..., paired] += np.add.reduceat(parts.pairs, self.grid.pair_starts[self.grid.starts[paired]], axis=-1)
        return sums

    @cached_property
    def owner_of_factors(self) -> NDArray:
        """(Z,) the subject of each entry of z."""
        by_row = [self.row_owner] * (1 + self.bound.layout.has_diagonal)
        return np.concatenate([self.row_owner[self.grid.later], *by_row])


def by_group(design: CovarianceDesign) -> NDArray:
    """The subjects, in the order of the structure's groups."""
    return np.argsort(design.series_group[design.patterns.series[design.patterns.of_subject]], kind="stable")


def one_series_each(design: CovarianceDesign, subjects: NDArray) -> CovarianceDesign:
    """The design of some subjects, in the order of the groups, in which no two share a series."""
    old, pattern = design.grid, design.patterns.of_subject[subjects]
    series = design.patterns.series[pattern]
    rows = ranges(old.starts[series], old.lengths[series])
    pairs = ranges(old.pair_starts[rows], old.predecessors[rows])
    grid = Grid(old.lengths[series], old.band, old.time[rows], old.covariates.iloc[rows], old.schedule)
    grid.terms = old.terms
    grid.designs = {role: matrix[pairs if is_paired(role) else rows] for role, matrix in old.designs.items()}
    lengths = design.patterns.lengths[pattern]
    measured = np.repeat(grid.starts[:-1], lengths) + old.position[design.patterns.rows_of(pattern)]
    each = np.arange(len(subjects))
    patterns = Patterns(each, each, np.ones_like(each), lengths, measured)
    return replace(design, grid=grid, patterns=patterns, series_group=design.series_group[series])
