"""Reference grids: the rows L for which Lβ are marginal means."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from graphlib import TopologicalSorter

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.design import formulas
from bayescov.design.mean import MeanDesign
from bayescov.errors import DataError, SizeError, SpecificationError, check_choice, listing
from bayescov.results.inference.roles import Roles

MAX_GRID_VALUES = 50_000_000
# Labels of working columns. They are not text, so that no column of the data has them.
CELL, WEIGHT, SHARE = range(3)


class ReferenceGrid:
    """Every combination of the named columns, with the formula's other columns treated as `Roles` says.

    Attributes
    ----------
    named
        The columns that label the cells. The last one varies fastest.
    values
        The values that each column takes. Working tables hold places in these.
    """

    def __init__(
        self, mean: MeanDesign, data: pd.DataFrame, named: Sequence[str], weights: str, at: Mapping[str, object] | None
    ) -> None:
        check_choice("weights", weights, ("equal", "proportional"))
        if not isinstance(at, Mapping | None):
            raise SpecificationError(f"at must be a dict of values by column, such as {{'age': 50}}, not {at!r}.")
        if len(set(named)) < len(named):
            raise SpecificationError(f"A column is named twice among {listing(named)}. Name each once.")
        self.mean = mean
        self.named = list(named)
        self.weights = weights
        self.roles = Roles(mean, data, named, at or {})
        self.variables = self.roles.variables
        self.values = self.roles.values
        self._known_shares: dict[str, pd.DataFrame] = {}

    def cells(self) -> pd.DataFrame:
        """The named columns, with one row per cell."""
        places = self._cells
        shown = {name: self.variables[name].show(self.values[name][places[name]]) for name in self.named}
        return pd.DataFrame(shown, places.index)

    def rows(self) -> NDArray:
        """L, (cells, all columns of X). NaN for a cell that the data rule out."""
        return np.where(self._ruled_out()[:, None], np.nan, self.mean.constraints.rows(self._formula_rows))

    @cached_property
    def _formula_rows(self) -> NDArray:
        rows = np.zeros((len(self._cells), len(self.mean.encoder.columns)))
        # A term is averaged over its own factors only, so the full cross of all factors is never formed.
        columns: dict[tuple[str, ...], list[int]] = {}
        for term, places in self.mean.encoder.spec.term_indices.items():
            inside = [name for factor in term.factors for name in formulas.names_in(factor).variables]
            columns.setdefault(self._needed(inside), []).extend(places)
        points = [self._points(names) for names in columns]
        sizes = [len(some) for some in points]
        self._require_room(sum(sizes), [*self.named, *self.roles.averaged])
        # Evaluating the formula costs far more than a row does, so it is done once.
        matrix = self.mean.matrix(pd.concat(map(self._frame, points), ignore_index=True)) if points else rows
        for some, block, places in zip(points, np.split(matrix, np.cumsum(sizes)), columns.values(), strict=False):
            rows[:, places] = _average_within_cells(some, block[:, places])
        return rows

    def offsets(self) -> NDArray:
        """The known part of the mean, averaged within each cell as the terms are, (cells,)."""
        return self.mean.constraints.known(self._formula_rows, self._formula_offsets())

    def _formula_offsets(self) -> NDArray:
        if self.mean.offset_encoder is None:
            return np.zeros(len(self._cells))
        points = self._points(self._needed(self.mean.offset_columns))
        offsets = self.mean.formula_offset(self._frame(points))
        if not np.isfinite(offsets).all():
            raise DataError(
                f"The offset is infinite or undefined at these values of {listing(self.mean.offset_columns)}. "
                "Choose others with at=."
            )
        return _average_within_cells(points, offsets[:, None])[:, 0]

    def average(self, function: Callable[[pd.DataFrame], NDArray]) -> NDArray:
        """Each cell's mean, (cells, k), of a function of all the formula's columns. NaN where the data rule it out."""
        points = self._points(self._needed(self.roles.used))
        means = _average_within_cells(points, function(self._frame(points)))
        means[self._ruled_out()] = np.nan
        return means

    def occurs(self, name: str, cells: pd.DataFrame) -> NDArray:
        """A mask of the cells whose level of a factor occurs with their levels of those that it is nested in."""
        outer = [one for one in self.roles.outer.get(name, []) if one in self.named]
        if not outer or name not in self.roles.used or name not in self.roles.factors:
            return np.ones(len(cells), dtype=bool)
        names = [name, *outer]
        places = {one: self.variables[one].show(self.values[one]).get_indexer(cells[one]) for one in names}
        return pd.MultiIndex.from_frame(pd.DataFrame(places)).isin(pd.MultiIndex.from_frame(self._measured[names]))

    @property
    def notes(self) -> list[str]:
        """How the columns that are not shown were treated."""
        roles = self.roles
        notes = []
        averaged = [
            f"{name} within {' and '.join(outer)}" if outer else name
            for name, outer in roles.averaged.items()
            if len(self.values[name]) > 1
        ]
        if averaged:
            notes.append(f"Averaged over {', '.join(averaged)}, with {self.weights} weights.")
        if roles.covariates:
            means = ", ".join(f"{name} = {self.values[name][0]:.5g}" for name in roles.covariates)
            notes.append(f"Covariates are at their means over the measurements: {means}.")
        if fixed := [f"{name} = {value}" for name, value in roles.at.items() if name not in self.named]:
            notes.append(f"At {', '.join(fixed)}.")
        notes += [f"{name} follows {' and '.join(by)}, as in the data." for name, by in roles.followers.items()]
        return notes + [
            f"{name} is held fixed, although {factor} and {visit} determine it. To make it move with them, "
            "write it in the formula as a function of them."
            for name in roles.covariates
            for factor in self.named
            if (visit := roles.fixed_at_each_visit(factor, name))
        ]

    @cached_property
    def _cells(self) -> pd.DataFrame:
        sizes = [len(self.values[name]) for name in self.named]
        count = int(np.prod(sizes, dtype=float))
        self._require_room(count, self.named)
        places = np.indices(sizes).reshape(len(sizes), count)
        cells = pd.DataFrame(dict(zip(self.named, places, strict=True)), pd.RangeIndex(count))
        cells[CELL] = np.arange(count)
        cells[WEIGHT] = 1.0
        return cells

    @cached_property
    def _measured(self) -> pd.DataFrame:
        """Each measurement's places among the values; -1 for a value that the grid leaves out."""
        variables = [self.variables[name] for name in self.values if name not in self.roles.covariates]
        places = {one.name: self.values[one.name].get_indexer(one.levels)[one.codes] for one in variables}
        return pd.DataFrame(places, pd.RangeIndex(len(self.mean.response)))

    def _require_room(self, count: float, names: Sequence[str]) -> None:
        if count * len(self.mean.encoder.columns) > MAX_GRID_VALUES:
            raise SizeError(f"{listing(names)} have {count:,.0f} combinations. Choose fewer values with at=.")

    def _needed(self, names: Iterable[str]) -> tuple[str, ...]:
        """The averaged and following columns among some, with those that they depend on placed before them."""
        graph: dict[str, list[str]] = {}
        waiting = sorted(names)
        while waiting:
            name = waiting.pop()
            if name not in graph:
                graph[name] = self.roles.given(name)
                waiting += graph[name]
        order = TopologicalSorter(graph).static_order()
        return tuple(name for name in order if name in self.roles.averaged or name in self.roles.followers)

    def _ruled_out(self) -> NDArray:
        """A mask of the cells that put a nested factor outside its own group."""
        points = self._points(self._needed(name for name in self.roles.at if name in self.roles.followers))
        ruled_out = np.isnan(np.bincount(points[CELL], points[WEIGHT]))
        cells = self.cells()
        for name in self.named:
            ruled_out |= ~self.occurs(name, cells)
            if name in self.roles.used and name in self.roles.factors:
                for twin in (one for one in self.named if self.roles.fixes(name, one) and self.roles.fixes(one, name)):
                    seen = pd.MultiIndex.from_frame(self._measured[[name, twin]])
                    ruled_out |= ~pd.MultiIndex.from_frame(self._cells[[name, twin]]).isin(seen)
        return ruled_out

    def _points(self, names: Sequence[str]) -> pd.DataFrame:
        """The cells, each split over the values of some columns, with weights. NaN marks a cell with no value."""
        points = self._cells
        for name in names:
            given = self.roles.given(name)
            if name not in self._known_shares:
                self._known_shares[name] = self._shares(name)
            shares = self._known_shares[name]
            branches = len(shares) / max(len(shares.drop_duplicates(given)), 1) if given else len(shares)
            self._require_room(len(points) * branches, [*self.named, *names])
            points = points.merge(shares, how="left", on=given) if given else points.merge(shares, how="cross")
            points[WEIGHT] *= points.pop(SHARE)
            points[name] = points[name].fillna(0).astype(int)
        if self.weights == "proportional" and (crossed := [name for name in names if self._is_counted_jointly(name)]):
            counts = self._counted.groupby(crossed).size().rename(SHARE).reset_index()
            points = points.merge(counts, how="left", on=crossed)
            count = points.pop(SHARE)
            points[WEIGHT] = (points[WEIGHT] * count).where(count.notna(), 0.0)
        return points

    def _shares(self, name: str) -> pd.DataFrame:
        """The values that a column takes with each combination of those it depends on, and their weights."""
        roles = self.roles
        given = roles.given(name)
        if name in roles.averaged and name not in roles.factors:
            return pd.DataFrame({name: np.arange(len(self.values[name])), SHARE: 1.0})
        # Choosing some centres with at= leaves out the regions that have none of them.
        inner = [one for one in roles.at if name in roles.averaged.get(one, ())]
        measured = self._measured[[*given, name, *inner]]
        is_counted = self.weights == "proportional" and name in roles.averaged
        if is_counted and given and not self._is_counted_jointly(name):
            measured = measured.loc[self._counted.index]
        shares = measured[(measured >= 0).all(axis=1)].groupby([*given, name]).size().rename(SHARE).reset_index()
        if shares.empty and not given:
            raise SpecificationError(f"at chooses {listing([name, *inner])} that never occur together. Choose others.")
        if not is_counted or self._is_counted_jointly(name):
            shares[SHARE] = 1.0
        if given and not (is_counted and self._is_counted_jointly(name)):
            shares[SHARE] = shares[SHARE] / shares.groupby(given)[SHARE].transform("sum")
        return shares

    def _is_counted_jointly(self, name: str) -> bool:
        """Whether a factor has the same proportional weights in every cell, which its joint counts then give."""
        is_free = name in self.roles.averaged and name in self.roles.factors
        return is_free and all(map(self._is_counted_jointly, self.roles.given(name)))

    @cached_property
    def _counted(self) -> pd.DataFrame:
        """The measurements behind proportional weights: those at the levels that ``at`` chooses."""
        chosen = self._measured[[name for name in self.roles.at if name in self.roles.factors]]
        return self._measured[(chosen >= 0).all(axis=1)]

    def _frame(self, points: pd.DataFrame) -> pd.DataFrame:
        """The formula's columns at some points. Those that the points lack take their first value."""
        first = np.zeros(len(points), dtype=int)
        columns = {name: self.values[name][points.get(name, first)] for name in self.roles.used}
        return pd.DataFrame(columns, pd.RangeIndex(len(points)))


def _average_within_cells(points: pd.DataFrame, values: NDArray) -> NDArray:
    """The weighted mean of the values, (points, k), within each cell."""
    weights = points[WEIGHT].to_numpy()[:, None]
    starts = np.flatnonzero(np.diff(points[CELL], prepend=-1))
    with np.errstate(invalid="ignore"):
        return np.add.reduceat(weights * values, starts) / np.add.reduceat(weights, starts)
