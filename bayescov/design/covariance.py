"""The covariance side of a design: shared or own occasions, and the structure's formulas on them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.data.panel import Panel
from bayescov.design import encoding, formulas, occasions
from bayescov.design.block_grid import BlockGrid
from bayescov.design.grid import PAIR_VARIABLES, ROW_VARIABLES, Grid, Schedule, is_paired
from bayescov.design.layout import ranges
from bayescov.design.limits import other_structures
from bayescov.design.occasions import Patterns
from bayescov.design.rank import independent_columns
from bayescov.design.weights import WEIGHTS
from bayescov.errors import DataError, IdentificationError, SizeError, SpecificationError, listing

MAX_FULL_OCCASIONS = 2_000
MAX_OCCASIONS = 200_000


class RowValues(Protocol):
    """Numbers that each measurement has of its own, and that no other depends on: a weight, or a row of Z."""

    @property
    def columns(self) -> list[str]:
        """The data's columns that they are made from."""

    def matrix(self, frame: pd.DataFrame) -> NDArray:
        """The numbers, (rows, k)."""


@dataclass(frozen=True)
class Needs:
    """What a structure asks of the design.

    Attributes
    ----------
    formulas
        By role. ``"dependence"`` has a row per pair, and any other role a row per measurement.
    variables
        Names read straight from the grid.
    per_occasion
        Whether parameters belong to particular occasions.
    """

    name: str
    formulas: Mapping[str, formulas.Terms] = field(default_factory=dict)
    variables: tuple[str, ...] = ()
    band: int | None = None
    by: str | None = None
    per_occasion: bool = False
    most_occasions: int | None = None

    def columns(self, data: pd.DataFrame, time: str, context: Mapping[str, Any]) -> list[str]:
        """The data's columns that the structure reads."""
        names = list(self.variables)
        context = formulas.own_objects(context)
        for role, terms in self.formulas.items():
            names += [name for name in terms.names.variables if name not in context or name in data.columns]
            if not is_paired(role) and (misplaced := set(terms.names.variables) & set(PAIR_VARIABLES)):
                raise SpecificationError(
                    f"The {role} formula uses {listing(sorted(misplaced))}, which belongs to a pair of "
                    "measurements. Use 'time' or 'occasion' there."
                )
        reserved = (*ROW_VARIABLES, *PAIR_VARIABLES)
        for name in names:
            if name in reserved and name in data.columns and not name == time == "time":
                raise SpecificationError(
                    f"In a covariance formula {name!r} has a fixed meaning, but the data have a different column "
                    f"of that name. Rename it: data.rename(columns={{{name!r}: '{name}_'}})."
                )
        return [name for name in dict.fromkeys(names) if name not in reserved]


@dataclass(frozen=True, eq=False)
class CovarianceDesign:
    """A grid with its visit patterns and groups.

    Attributes
    ----------
    groups
        The levels of ``by``, or None.
    series_group : (S,)
        Each series' place in ``groups``, in rising order.
    scheduled
        Under shared occasions, the columns that follow time, with their value at each occasion.
    row_values
        By their name among the grid's designs.
    per_visit
        Under shared occasions, the columns that only the row values read, and that may change at any visit.
    unstacked
        With several responses, the design of the visits, whose grid this one's repeats for each.
    """

    needs: Needs
    columns: list[str]
    scheduled: dict[str, pd.Series]
    grid: Grid
    patterns: Patterns
    groups: pd.Index | None
    series_group: NDArray
    encoders: dict[str, encoding.Encoder]
    row_values: Mapping[str, RowValues]
    per_visit: list[str]
    unstacked: CovarianceDesign | None = None

    @property
    def visits(self) -> CovarianceDesign:
        """The design with one row per visit."""
        return self.unstacked or self

    @cached_property
    def sections(self) -> list[tuple[int, Grid]]:
        """Each group that has series, with its part of the grid."""
        present, firsts = np.unique(self.series_group, return_index=True)
        lasts = np.r_[firsts[1:], len(self.series_group)]
        return [(int(g), self.grid.section(a, b)) for g, a, b in zip(present, firsts, lasts, strict=True)]

    @cached_property
    def _unextendable(self) -> list[encoding.Encoder]:
        return [
            encoder
            for role, encoder in self.encoders.items()
            if encoder.depends_on_other_rows(_frame(self.grid, role, encoder.terms), self.grid.designs[role])
        ]

    def on_grid(self, grid: Grid, patterns: Patterns, series_group: NDArray) -> CovarianceDesign:
        """The same design on another grid of visits, whose ``designs`` it fills in."""
        if self.unstacked is not None:
            visits = self.unstacked.on_grid(grid, patterns, series_group)
            blocks = BlockGrid(grid, self.grid.responses, self.row_values)
            return replace(visits, grid=blocks, patterns=blocks.whole_patterns(patterns), unstacked=visits)
        for encoder in self._unextendable:
            encoder.refuse_new_rows()
        for role, terms in self.needs.formulas.items():
            frame = _frame(grid, role, terms)
            grid.terms[role] = self.grid.terms[role]
            empty = len(frame) == 0 or role not in self.encoders
            matrix = np.zeros((len(frame), len(grid.terms[role]))) if empty else self.encoders[role].matrix(frame)
            grid.designs[role] = _finite(matrix, role, terms, grid.terms[role])
        grid.designs |= {role: each.matrix(grid.covariates) for role, each in self.row_values.items()}
        return replace(self, grid=grid, patterns=patterns, series_group=series_group)


def build_covariance_design(
    panel: Panel,
    needs: Needs,
    columns: list[str],
    choice: str,
    context: Mapping[str, Any],
    row_values: Mapping[str, RowValues] | None = None,
) -> CovarianceDesign:
    """Choose between shared and own occasions, and evaluate the structure's formulas."""
    if panel.responses:
        visits = build_covariance_design(panel.visits, needs, columns, choice, context, row_values)
        blocks = BlockGrid(visits.grid, panel.responses, visits.row_values)
        _refuse_many_occasions(needs, blocks.schedule, " (visits × responses)")
        return replace(visits, grid=blocks, patterns=blocks.patterns(visits.patterns, panel), unstacked=visits)
    scheduled = _choose_occasions(panel, needs, columns, choice)
    schedule = occasions.learn_schedule(panel, shared=scheduled is not None)
    _refuse_many_occasions(needs, schedule)
    group, groups = occasions.group_codes(panel, needs.by)
    row_values = row_values or {}
    per_visit = {}
    further = list(dict.fromkeys(name for each in row_values.values() for name in each.columns if name not in columns))
    weights = row_values[WEIGHTS].columns if WEIGHTS in row_values else []
    for name in further if scheduled is not None else []:
        if name == panel.clock.column:
            scheduled = {**(scheduled or {}), name: occasions.on_schedule(panel, name)}
        elif name in weights or not occasions.is_subject_level(panel, name):
            per_visit[name] = occasions.by_visit(panel, name, 1.0 if name in weights else None)
    columns = [*columns, *further]
    grid, patterns, series_group = occasions.arrange(
        panel, schedule, needs.band, columns, scheduled or {}, group, per_visit
    )
    encoders = {}
    for role, terms in needs.formulas.items():
        frame = _frame(grid, role, terms)
        if len(frame) == 0 or len(terms.parsed) == 0:
            grid.designs[role] = np.zeros((len(frame), 0))
            grid.terms[role] = []
            continue
        matrix, encoders[role] = _encode(grid, patterns, role, terms, frame, scheduled or {}, context)
        grid.terms[role] = encoders[role].columns
        grid.designs[role] = _finite(matrix, role, terms, grid.terms[role])
    grid.designs |= {role: each.matrix(grid.covariates) for role, each in row_values.items()}
    design = CovarianceDesign(
        needs, columns, scheduled or {}, grid, patterns, groups, series_group, encoders, row_values, list(per_visit)
    )
    _refuse_aliased_terms(design)
    return design


def _refuse_many_occasions(needs: Needs, schedule: Schedule, counted: str = "") -> None:
    limit = needs.most_occasions or (MAX_FULL_OCCASIONS if needs.band is None else MAX_OCCASIONS)
    if schedule.size <= limit:
        return
    if schedule.size > MAX_OCCASIONS:
        remedy = "Pass occasions='own', or round the times." if schedule.shared else "Fit a shorter stretch."
    else:
        banded = other_structures(needs.name, "Exponential()", "Antedependence(order=1)", "ModifiedCholesky(order=2)")
        remedy = f"If time is continuous, round it to visits. Otherwise use a banded structure: {banded}."
    raise SizeError(
        f"{needs.name} takes at most {limit:,} occasions, and the data have {schedule.size:,}{counted}. {remedy}"
    )


def _choose_occasions(panel: Panel, needs: Needs, columns: list[str], choice: str) -> dict[str, pd.Series] | None:
    """The columns that follow time if occasions are shared, and None if they are the subjects' own."""
    if choice == "own":
        return None
    if choice == "auto" and len(panel.times) > 2 * panel.longest:
        if not needs.per_occasion:
            return None
        others = other_structures(needs.name, "Exponential()", "ModifiedCholesky()")
        raise SizeError(
            f"{needs.name} has parameters for each occasion, but {panel.clock.column!r} has {len(panel.times):,} "
            f"distinct times and no subject has more than {panel.longest}. For continuous time use {others}. "
            "Otherwise round the times to visits, or pass occasions='own' to match each "
            "subject's first, second, ... visit, or occasions='shared' to keep every time."
        )
    scheduled = {}
    for name in columns:
        if name != panel.clock.column and occasions.is_subject_level(panel, name):
            continue
        if (values := occasions.on_schedule(panel, name)) is not None:
            scheduled[name] = values
        elif choice == "shared" or needs.per_occasion:
            raise SpecificationError(
                f"Shared occasions need {name!r} at missed visits too, but it is neither constant within subjects "
                "nor fixed by time. Pass occasions='own', or leave it out of the covariance."
            )
        else:
            return None
    return scheduled


def _frame(grid: Grid, role: str, terms: formulas.Terms) -> pd.DataFrame:
    known = (*ROW_VARIABLES, *PAIR_VARIABLES, *grid.covariates.columns)
    paired = is_paired(role)
    columns = {name: grid.variable(name, paired) for name in terms.names.variables if name in known}
    for name, values in columns.items():
        if isinstance(values, pd.Categorical):
            columns[name] = values.remove_unused_categories()
    return pd.DataFrame(columns, index=pd.RangeIndex(grid.n_pairs if paired else grid.n_rows))


def _encode(
    grid: Grid,
    patterns: Patterns,
    role: str,
    terms: formulas.Terms,
    frame: pd.DataFrame,
    scheduled: Mapping[str, Any],
    context: Mapping[str, Any],
) -> tuple[NDArray, encoding.Encoder]:
    """Stateful transforms see the shared schedule once, or every subject's own rows."""
    bounds = grid.pair_starts[grid.starts] if is_paired(role) else grid.starts
    factors = [factor for factor in terms.factors if formulas.names_in(factor).functions]
    if factors and not grid.schedule.shared:
        series = patterns.series[patterns.of_subject]
        rows = ranges(bounds[series], np.diff(bounds)[series])
        repeated, encoder = encoding.encode(terms, frame.iloc[rows].reset_index(drop=True), context)
        matrix = np.empty((len(frame), repeated.shape[1]))
        matrix[rows] = repeated
        return matrix, encoder
    timed = {*ROW_VARIABLES, *PAIR_VARIABLES, *scheduled, *formulas.own_objects(context)}
    factors = [factor for factor in factors if timed.issuperset(formulas.names_in(factor).variables)]
    state = None
    if factors and bounds[1] < len(frame):
        state = encoding.encode(terms.only(factors), frame.iloc[: bounds[1]], context)[1].spec.transform_state
    return encoding.encode(terms, frame, context, state)


def _finite(matrix: NDArray, role: str, terms: formulas.Terms, names: list[str]) -> NDArray:
    if (bad := ~np.isfinite(matrix).all(axis=0)).any():
        raise DataError(
            f"The {role} formula {terms.text!r} gives infinite or undefined values in "
            f"{listing(np.array(names)[bad])}. Check for the log or root of zero or a negative number, or a value "
            "that falls in no level of a factor."
        )
    return matrix


def _refuse_aliased_terms(design: CovarianceDesign) -> None:
    for group, grid in design.sections:
        for role in design.needs.formulas:
            if (matrix := grid.designs[role]).size and not (kept := independent_columns(matrix)).all():
                where = "" if design.groups is None else f" in group {design.groups[group]}"
                raise IdentificationError(
                    f"The {role} formula {design.needs.formulas[role].text!r} has more terms than the data can "
                    f"identify{where}: {listing(np.array(grid.terms[role])[~kept])} add nothing to the terms "
                    "before them. Remove them, or lower the degree."
                )
