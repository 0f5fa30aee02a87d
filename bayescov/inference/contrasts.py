"""Labelled linear functions of β: differences of marginal means, a user's own, and whether they are estimable."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from bayescov.design.least_squares import LeastSquares
from bayescov.design.mean import MeanDesign
from bayescov.errors import SpecificationError, listing, suggestion
from bayescov.inference.grid import ReferenceGrid

ESTIMABILITY_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Contrasts:
    """Rows L, (k, all columns of X), with a label for each and notes on their meaning."""

    labels: pd.DataFrame
    rows: NDArray
    notes: tuple[str, ...] = ()

    def minus(self, grid: ReferenceGrid, name: str, level: Any, option: str) -> tuple[Contrasts, Any]:
        """Each row less the one at a level of a named column, or at its first; also that level."""
        variable, shown = grid.variables[name], grid.variables[name].show(grid.values[name])
        if len(shown) < 2:
            raise SpecificationError(f"{name!r} has the one level {shown[0]!r}, so there is nothing to compare.")
        if types.is_list_like(level):
            raise SpecificationError(f"{option} must be one level of {name!r}, not {level!r}.")
        place = 0 if level is None else grid.values[name].get_indexer(variable.read(level, option))[0]
        if place < 0:
            raise SpecificationError(f"{option}={level!r} is not a level of {name!r}. {suggestion(level, shown)}")
        is_base = (self.labels[name] == shown[place]).to_numpy()
        others = [other for other in grid.named if other != name]
        # Cells come in the same order at every level, so numbering them by first appearance pairs them.
        cell = self.labels.groupby(others, sort=False).ngroup().to_numpy() if others else np.zeros(len(is_base), int)
        rows = _subtract(self.rows, self.rows[is_base][cell])
        return Contrasts(self.labels[~is_base].reset_index(drop=True), rows[~is_base], self.notes), shown[place]


def _subtract(left: NDArray, right: NDArray) -> NDArray:
    """The difference, with what cancels exactly kept free of rounding error."""
    return np.where(np.abs(left - right) <= 1e-13 * np.abs(left), 0.0, left - right)


def as_names(names: str | Sequence[str] | None, option: str) -> list[str]:
    """No, one or several column names, as a list."""
    found = [] if names is None else list(names) if types.is_list_like(names) else [names]
    if not all(isinstance(name, str) for name in found):
        raise SpecificationError(f"{option} must be a column name or a list of them, not {names!r}.")
    return found  # type: ignore[return-value]


def grid_means(grid: ReferenceGrid, factors: list[str], change_from: Any) -> Contrasts:
    """The grid's means, or their changes from one visit, with the columns ``factors`` first."""
    order = [*factors, *(name for name in grid.named if name not in factors)]
    means = Contrasts(grid.cells()[order], grid.rows(), tuple(grid.notes))
    if change_from is None:
        return means
    visits = [name for name in grid.named if grid.variables[name].is_visit]
    if len(visits) != 1:
        time = grid.mean.panel.clock.column
        raise SpecificationError(f"change_from needs exactly one column of visits in the table, as in by={time!r}.")
    changes, start = means.minus(grid, visits[0], change_from, "change_from")
    return replace(changes, notes=(f"Changes from {visits[0]} {start}.", *changes.notes))


def grid_differences(grid: ReferenceGrid, factor: str, reference: Any, change_from: Any) -> Contrasts:
    """Each level of a factor less the reference level."""
    if change_from is not None and grid.variables[factor].is_visit:
        raise SpecificationError(f"Differences between visits are changes already. Pass reference={change_from!r}.")
    differences, base = grid_means(grid, [factor], change_from).minus(grid, factor, reference, "reference")
    names = pd.Series([f"{level} - {base}" for level in differences.labels[factor]], name="contrast")
    return replace(differences, labels=pd.concat([differences.labels, names], axis=1))


def mean_columns(mean: MeanDesign) -> tuple[list[str], dict[str, list[int]]]:
    """The names of X's columns, and the places that each accepted name stands for."""
    columns = mean.encoder.columns
    groups = {str(term): list(places) for term, places in mean.encoder.spec.term_indices.items()}
    for term, places in list(groups.items()):
        groups.setdefault(":".join(reversed(term.split(":"))), places)
    return columns, groups | {f"beta[{name}]": [k] for k, name in enumerate(columns)}


def read_rows(
    given: Any, names: Sequence[str], groups: Mapping[str, list[int]], kept: NDArray | None = None
) -> tuple[list[str], NDArray]:
    """Titles and rows of weights (k, names), from any of the forms that `Effects.contrast` takes.

    ``groups`` names sets of entries. An array may leave out the entries that are not ``kept``.
    """
    places = {**groups, **{name: [k] for k, name in enumerate(names)}}

    def locate(name: Any) -> list[int]:
        if name not in places:
            raise SpecificationError(f"No coefficient or term is called {name!r}. {suggestion(name, names)}")
        return places[name]

    def read(item: Any, title: str | None) -> list[tuple[str | None, NDArray]]:
        if isinstance(item, str):
            return [(names[k], np.eye(1, len(names), k)[0]) for k in locate(item)]
        if isinstance(item, pd.DataFrame):
            return [row for label, weights in item.iterrows() for row in read(weights, str(label))]
        if isinstance(item, pd.Series) and not types.is_integer_dtype(item.index):
            item = item.to_dict()
        if not types.is_list_like(item):
            raise SpecificationError(f"Give names, a dict of weights by name, or an array of weights, not {given!r}.")
        if isinstance(item, Mapping):
            if not all(map(types.is_number, item.values())):
                return [row for label, weights in item.items() for row in read(weights, str(label))]
            row = np.zeros(len(names))
            for name, weight in item.items():
                if len(place := locate(name)) != 1:
                    raise SpecificationError(
                        f"{name!r} has several entries. Weight {listing(names[k] for k in place)}."
                    )
                row[place] += weight
            return [(title or _describe(item), row)]
        if len(item) and all(map(types.is_number, item)):
            return [(title, _widen(np.asarray(item, dtype=float), names, kept))]
        return [row for part in item for row in read(part, None)]

    found = read(given, None)
    rows = np.array([row for _, row in found]).reshape(len(found), len(names))
    if not (len(rows) and np.isfinite(rows).all() and rows.any()):
        raise SpecificationError("The weights must be finite, and not all zero. Give at least one row of them.")
    return [title or str(k + 1) for k, (title, _) in enumerate(found)], rows


def _describe(weights: Mapping[str, float]) -> str:
    parts = [f"{'-' if w < 0 else '+'} {'' if abs(w) == 1 else f'{abs(w):g} '}{name}" for name, w in weights.items()]
    return " ".join(parts).removeprefix("+ ")


def _widen(weights: NDArray, names: Sequence[str], kept: NDArray | None) -> NDArray:
    if len(weights) == len(names):
        return weights
    if kept is None or len(weights) != kept.sum():
        raise SpecificationError(f"A row needs {len(names)} weights, for {listing(names, 20)}, not {len(weights)}.")
    row = np.zeros(len(names))
    row[kept] = weights
    return row


def aliasing(rows: NDArray, ols: LeastSquares) -> NDArray:
    """How each row, (k, all columns of X), moves with each aliased coefficient; exactly zero where it does not."""
    lengths = np.linalg.norm(ols.triangle @ ols.aliases, axis=0)
    gap = (rows[:, ~ols.kept] - rows[:, ols.kept] @ ols.aliases) / np.where(lengths > 0, lengths, 1.0)
    size = np.abs(rows[:, ols.kept] / np.linalg.norm(ols.triangle, axis=0)).max(axis=1, initial=0, keepdims=True)
    return np.where(np.abs(gap) <= ESTIMABILITY_TOLERANCE * size, 0.0, gap)


def estimable(rows: NDArray, ols: LeastSquares) -> NDArray:
    """A mask of the rows whose value is the same whichever aliased columns are dropped."""
    return np.isfinite(rows).all(axis=1) & ~aliasing(rows, ols).any(axis=1)
