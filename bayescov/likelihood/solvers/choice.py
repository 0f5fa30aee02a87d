"""Which solver a model gets: a quick one to fit with, and one for the information that it reports."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from bayescov.base.memory import Need, require_memory
from bayescov.design.collapse import Collapsed, need_of_mean
from bayescov.design.occasions import Patterns
from bayescov.design.shared_effects import SharedEffects
from bayescov.errors import SizeError
from bayescov.likelihood.solvers import footprint
from bayescov.likelihood.solvers.banded import BandedSolver
from bayescov.likelihood.solvers.base import DENSE_ENTRIES, DENSE_OCCASIONS, NARROW_BAND, Solver
from bayescov.likelihood.solvers.clusters import ClusterSolver
from bayescov.likelihood.solvers.crossed import CrossedSolver
from bayescov.likelihood.solvers.dense import DenseSolver
from bayescov.likelihood.solvers.diagonal import DiagonalSolver
from bayescov.likelihood.solvers.innovations import InnovationSolver
from bayescov.likelihood.solvers.links import Links
from bayescov.likelihood.solvers.low_rank import LowRankSolver
from bayescov.structures.bound import BoundStructure
from bayescov.structures.declared import MAX_PARAMETERS
from bayescov.structures.forms import Regression

# Up to this many occasions, batched dense algebra beats the banded kind.
SHORT_SERIES = 32
# Dense algebra is done once for all of a pattern's pseudo-subjects, and wins where they are more than this.
FEW_MEMBERS = 4
# A subject who meets more shared effects than this makes Σ⁻¹Z worth avoiding.
FEW_LINKS = 8
# Where Σ⁻¹Z is formed, it may have this many entries.
MAX_LOCAL_ENTRIES = 20_000_000
# The expected information of shared effects costs Q³ for each parameter. Scoring uses it only in narrow clusters,
# and reports do while its matrices have few enough entries for all parameters. Else the average information serves.
SCORING_WIDTH = 64
REPORTING_WIDTH = 1_000
EXPECTED_ENTRIES = 20_000_000
# Nor does the dense solver give the information where it would hold more numbers than this.
EXPECTED_NUMBERS = 400_000_000


class SolverChoice:
    """The solvers of one model's collapsed data."""

    def __init__(
        self, bound: BoundStructure, patterns: Patterns, collapsed: Collapsed, shared: SharedEffects | None
    ) -> None:
        self._bound = bound
        self._patterns = patterns
        self._collapsed = collapsed
        self._shared = shared
        self._shape = bound.form, bound.grid, patterns, collapsed.pattern
        self._uncorrelated = bound.form is Regression and bound.grid.n_pairs == 0
        sizes = bound.grid.lengths[patterns.series].astype(float)
        self._few_entries = sizes @ sizes <= DENSE_ENTRIES

    @cached_property
    def quick(self) -> Solver:
        """The one to fit with."""
        self._check_links()
        require_memory(*self.needs())
        if self._shared is None:
            return self._within
        if self._is_crossed:
            errors = DiagonalSolver(*self._shape, replace(self._bound.layout, n_loadings=0))
            n_loadings = self._bound.layout.n_loadings
            within = LowRankSolver(errors, n_loadings) if n_loadings else errors
            return CrossedSolver(within, self._links, self._shared.entries, expected=False)
        return ClusterSolver(self._within, self._links, self._shared.entries, self._affords_expected(SCORING_WIDTH))

    def needs(self) -> list[Need]:
        """The memory of a fit and its summary."""
        bound = self._bound
        kind = self._kind_of_errors
        rows, columns = self._collapsed.values.shape
        needs = [need_of_mean(rows, columns)]
        is_long = kind is InnovationSolver and bound.grid.longest > DENSE_OCCASIONS
        # With more parameters than the limit, the information is sparse or the model is refused.
        is_sparse = bound.size > MAX_PARAMETERS or (is_long and bound.linear and self._shared is None)
        if not is_sparse:
            needs.append(footprint.of_derivatives(bound, columns))
        if kind is not DenseSolver:
            lengths = self._patterns.reach(bound.grid) if kind is BandedSolver else self._patterns.lengths
            size = int(lengths[self._collapsed.pattern].sum())
            needs.append(footprint.of_recursions(bound, size, kind is BandedSolver, is_sparse))
        if kind is DenseSolver or (self._reports_by_dense and not self._is_crossed):
            needs.append(footprint.of_matrices(bound, self._patterns))
        if self._shared is not None:
            needs.append(footprint.of_effects(self._links, self._shared.names))
            if not self._is_crossed or self._affords_expected(REPORTING_WIDTH):
                needs.append(footprint.of_links(self._links, self._shared.names))
        return needs

    @cached_property
    def expected(self) -> Solver | None:
        """One whose information is exactly the expected one, or None where that would cost too much."""
        if self._shared is None:
            return self._expected_within
        if self.quick.has_expected_information:
            return self.quick
        if not self._affords_expected(REPORTING_WIDTH) or self._expected_within is None:
            return None
        within = self._within if self._within.has_expected_information else self._expected_within
        return ClusterSolver(within, self._links, self._shared.entries, True)

    @cached_property
    def _within(self) -> Solver:
        """The quickest solver of the subjects' own Σ."""
        kind = self._kind_of_errors
        layout = self._bound.layout
        if kind is DenseSolver:
            return self._dense
        errors = kind(*self._shape, replace(layout, n_loadings=0))
        if not layout.n_loadings:
            return errors
        return LowRankSolver(errors, layout.n_loadings, self._get_dense if self._few_entries else None)

    @cached_property
    def _kind_of_errors(self) -> type[Solver]:
        """The solver of Σ without its loadings, unless the dense one takes all of Σ."""
        grid = self._bound.grid
        layout = self._bound.layout
        if self._bound.form is not Regression:
            return DenseSolver
        gaps = grid.band > 0 and np.any(self._patterns.reach(grid) > self._patterns.lengths)
        direct = not (gaps or layout.has_diagonal)
        banded = grid.band <= NARROW_BAND and (grid.longest > SHORT_SERIES or not self._few_entries)
        if layout.n_loadings or self._shared is not None:
            few_members = len(self._collapsed.pattern) <= FEW_MEMBERS * len(self._patterns.counts)
            if self._uncorrelated and (banded or few_members or self._is_crossed):
                return DiagonalSolver
        elif direct and not (grid.schedule.shared and grid.band > SHORT_SERIES):
            return InnovationSolver
        if not banded:
            return DenseSolver
        return InnovationSolver if direct else BandedSolver

    @property
    def _is_crossed(self) -> bool:
        return self._shared is not None and self._uncorrelated and self._links.width > FEW_LINKS

    @cached_property
    def _reports_by_dense(self) -> bool:
        is_short = self._few_entries and self._bound.grid.longest <= DENSE_OCCASIONS
        return is_short and footprint.of_matrices(self._bound, self._patterns).numbers <= EXPECTED_NUMBERS

    @cached_property
    def _expected_within(self) -> Solver | None:
        if self._reports_by_dense:
            return self._dense
        return self._within if self._within.has_expected_information else None

    @cached_property
    def _dense(self) -> DenseSolver:
        return DenseSolver(*self._shape, self._bound.layout)

    def _get_dense(self) -> DenseSolver:
        return self._dense

    @cached_property
    def _links(self) -> Links:
        assert self._shared is not None and self._collapsed.shared is not None
        starts = np.r_[0, np.cumsum(self._patterns.lengths[self._collapsed.pattern])]
        return Links(self._collapsed.shared, starts, (self._shared.n_clusters, self._shared.width))

    def _affords_expected(self, most_effects: int) -> bool:
        n_clusters, width = self._links.shape
        pairs = self._bound.size * n_clusters * width**2
        return width <= most_effects and max(pairs, self._local_entries) <= EXPECTED_ENTRIES

    @property
    def _local_entries(self) -> int:
        return max(self._links.by_link.shape) * self._links.width

    def _check_links(self) -> None:
        if self._shared is None or self._is_crossed:
            return
        if self._links.width > FEW_LINKS and self._local_entries > MAX_LOCAL_ENTRIES:
            limit = max(MAX_LOCAL_ENTRIES // max(self._links.by_link.shape), FEW_LINKS)
            raise SizeError(
                f"One subject meets {self._links.width:,} random effects of {self._shared.names}, and with these "
                f"measurements and correlated errors the limit is {limit:,}. Use Independent() errors, which have "
                "no such limit, or leave out the subjects who meet the most."
            )
