"""Reference grids: the rows L for which Lβ are marginal means."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.design import formulas
from bayescov.design.mean import MeanDesign
from bayescov.errors import SizeError, SpecificationError, check_choice, listing, suggestion
from bayescov.inference.terms import factor_values
from bayescov.inference.variables import Variable, determines, joint_codes, read_variable

MAX_NUMERIC_LEVELS = 200
MAX_GRID_VALUES = 50_000_000


class ReferenceGrid:
    """Every combination of the named columns, with other factors averaged over and covariates at their means.

    Columns that the data tie together move together: a visit's label goes with its time, and a
    centre stays in its region.

    Attributes
    ----------
    named
        The columns that label the cells. The last one varies fastest.
    values
        For each named, averaged or fixed column, the values that it takes.
    leaders
        For each other column, those that fix its value.
    """

    def __init__(
        self, mean: MeanDesign, data: pd.DataFrame, named: Sequence[str], weights: str, at: Mapping[str, Any] | None
    ) -> None:
        check_choice("weights", weights, ("equal", "proportional"))
        if not isinstance(at, Mapping | None):
            raise SpecificationError(f"at must be a dict of values by column, such as {{'age': 50}}, not {at!r}.")
        if len(set(named)) < len(named):
            raise SpecificationError(f"A column is named twice among {listing(named)}. Name each once.")
        self.mean, self.named, self.weights, self.at = mean, list(named), weights, dict(at or {})
        names = mean.encoder.terms.names
        self.used = [name for name in names.variables if name in mean.panel.table.columns]
        # Sorted, so that no choice below depends on the order of the formula's terms.
        self.variables = {
            name: read_variable(mean.panel, data, name, name in self._plain_factors())
            for name in dict.fromkeys([*named, *self.at, *sorted(self.used)])
        }
        self.values = {name: self._chosen_values(self.variables[name]) for name in dict.fromkeys([*named, *self.at])}
        self.leaders: dict[str, list[str]] = {}
        self.averaged: list[str] = []
        self.covariates: list[str] = []
        self._place_other_columns()
        for name in dict.fromkeys([*named, *self.at]):
            leads = any(name in leaders for leaders in self.leaders.values())
            holds = name in named and any(self._fixes([inner], self.variables[name]) for inner in self.averaged)
            if not (name in self.used or leads or holds or self.variables[name].is_visit):
                raise SpecificationError(
                    f"The mean formula does not depend on {name!r}. Add it to the formula, or name another column. "
                    + suggestion(name, dict.fromkeys([*self.used, mean.panel.clock.column]))
                )

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of values of each named column."""
        return tuple(len(self.values[name]) for name in self.named)

    def cells(self) -> pd.DataFrame:
        """The named columns, with one row per cell."""
        cells = self._cross(self.named)
        return pd.DataFrame({name: self.variables[name].show(pd.Index(cells[name])) for name in cells}, cells.index)

    def rows(self) -> NDArray:
        """L, (cells, all columns of X). NaN for a cell that the data rule out."""
        rows = np.zeros((int(np.prod(self.shape)), len(self.mean.encoder.columns)))
        # A term is averaged over its own factors only, so the full cross of all factors is never formed.
        columns: dict[tuple[str, ...], list[int]] = {}
        for term, places in self.mean.encoder.spec.term_indices.items():
            inside = {name for factor in term.factors for name in formulas.names_in(factor).variables}
            inside.update(*(self.leaders.get(name, ()) for name in list(inside)))
            columns.setdefault(tuple(name for name in self.averaged if name in inside), []).extend(places)
        for averaged, places in columns.items():
            rows[:, places] = self._average(list(averaged))[:, places]
        return rows

    @property
    def notes(self) -> list[str]:
        """How the columns that are not shown were treated."""
        notes = []
        if averaged := [name for name in self.averaged if len(self.values[name]) > 1]:
            notes.append(f"Averaged over {', '.join(averaged)}, with {self.weights} weights.")
        if self.covariates:
            means = ", ".join(f"{name} = {self.values[name][0]:.5g}" for name in self.covariates)
            notes.append(f"Covariates are at their means over the measurements: {means}.")
        if fixed := [f"{name} = {value}" for name, value in self.at.items() if name not in self.named]:
            notes.append(f"At {', '.join(fixed)}.")
        return notes + [f"{name} follows {' and '.join(by)}, as in the data." for name, by in self.leaders.items()]

    def _plain_factors(self) -> set[str]:
        """Numeric columns that have no meaning between their levels, as in C(visit) but not C(age > 50)."""
        codes = [factor.expr.replace("`", "").replace(",", ")") for factor in self.mean.encoder.terms.factors]
        return {name for name in self.used if any(code.startswith(f"C({name})") for code in codes)}

    def _chosen_values(self, variable: Variable) -> pd.Index:
        if variable.name in self.at:
            return variable.read(self.at[variable.name], "at")
        if not variable.is_label and len(variable.levels) > MAX_NUMERIC_LEVELS:
            raise SpecificationError(
                f"{variable.name!r} has {len(variable.levels):,} distinct values. Choose some, as in "
                f"at={{{variable.name!r}: [...]}}."
            )
        return variable.levels

    def _place_other_columns(self) -> None:
        chosen = list(self.values)
        self.averaged += [name for name in chosen if name not in self.named]
        others = [variable for name, variable in self.variables.items() if name not in chosen]
        factors = self.mean.encoder.terms.names.factors
        # Finer factors come first, since they fix coarser ones.
        others.sort(key=lambda other: (not (other.is_label or other.name in factors), -len(other.levels)))
        for variable in others:
            name = variable.name
            candidates = [[one] for one in dict.fromkeys([*chosen, *self.averaged])] + [chosen] * (len(chosen) > 1)
            if leaders := next((names for names in candidates if self._fixes(names, variable)), None):
                self.leaders[name] = leaders
            elif variable.is_label or name in factors:
                self.averaged.append(name)
                self.values[name] = variable.levels if variable.is_label else self._classes(variable)
            else:
                self.covariates.append(name)
                self.values[name] = pd.Index([variable.levels.to_numpy(dtype=float)[variable.codes].mean()])

    def _fixes(self, names: list[str], other: Variable) -> bool:
        leaders = [self.variables[name] for name in names]
        codes = joint_codes([leader.codes for leader in leaders])
        if len(other.levels) < 2 or not determines(codes, other.codes):
            return False
        # A continuous covariate, or cells of one measurement, would fix every column by accident.
        discrete = all(leader.is_label or leader.is_visit or len(leader.levels) <= 2 for leader in leaders)
        return discrete and 2 * (codes.max() + 1) <= len(codes)

    def _classes(self, variable: Variable) -> pd.Index:
        """One value of a numeric column for each class that a factor such as C(age > 50) makes of it."""
        factors = [f for f in self.mean.encoder.terms.factors if variable.name in formulas.names_in(f).variables]
        found = [factor_values(self.mean, factor) for factor in factors]
        # A bare comparison is one column of zeros and ones.
        found = [
            values[:, 0].astype(int) if values.ndim > 1 and formulas.names_in(factor).factors else values
            for factor, values in zip(factors, found, strict=True)
        ]
        if any(values.ndim > 1 for values in found) or not determines(variable.codes, classes := joint_codes(found)):
            if variable.is_visit:
                return variable.levels
            raise SpecificationError(
                f"{variable.name!r} is both a number and part of a factor in the formula, so it has no natural "
                f"average. Choose its value, as in at={{{variable.name!r}: {variable.levels[0]}}}."
            )
        first = variable.codes[np.unique(classes, return_index=True)[1]]
        self.variables[variable.name] = Variable(
            variable.name, variable.panel, variable.levels[first], classes, True, False
        )
        return variable.levels[first]

    def _cross(self, names: list[str]) -> pd.DataFrame:
        sizes = [len(self.values[name]) for name in names]
        count = int(np.prod(sizes, dtype=float))
        if count * len(self.mean.encoder.columns) > MAX_GRID_VALUES:
            raise SizeError(f"{listing(names)} have {count:,} combinations. Choose fewer values with at=.")
        places = np.indices(sizes).reshape(len(names), count)
        columns = {name: self.values[name][place] for name, place in zip(names, places, strict=True)}
        return pd.DataFrame(columns, index=pd.RangeIndex(count))

    def _average(self, averaged: list[str]) -> NDArray:
        frame = self._cross([*self.named, *averaged])
        weight = self._frequencies(frame, averaged) if self.weights == "proportional" else np.ones(len(frame))
        for name in self.values:
            if name not in frame:
                frame[name] = self.values[name][0]
        for name in (name for name in averaged if name not in self.at):
            for outer in self.named:
                if self._fixes([name], self.variables[outer]):  # a nested factor is averaged within its own cell
                    weight = weight * (self._follow(frame, [name], outer)[0] == pd.Index(frame[outer]))
        for name, leaders in self.leaders.items():
            frame[name], seen = self._follow(frame, leaders, name)
            weight = np.where(seen | (weight == 0), weight, np.nan)
        weight = weight.reshape(int(np.prod(self.shape)), -1)
        matrix = self.mean.matrix(frame).reshape(*weight.shape, -1)
        with np.errstate(invalid="ignore"):
            return np.einsum("ca,caj->cj", weight / weight.sum(axis=1, keepdims=True), matrix)

    def _match(self, frame: pd.DataFrame, names: list[str]) -> tuple[NDArray, NDArray]:
        """Common codes for some columns' combinations: in the data, and in the frame."""
        variables = [self.variables[name] for name in names]
        codes = joint_codes([np.r_[v.codes, v.levels.get_indexer(frame[v.name])] + 1 for v in variables])
        return codes[: -len(frame)], codes[-len(frame) :]

    def _frequencies(self, frame: pd.DataFrame, averaged: list[str]) -> NDArray:
        names = [name for name in averaged if self.variables[name].is_label and len(self.values[name]) > 1]
        if not names:
            return np.ones(len(frame))
        measured, wanted = self._match(frame, names)
        return np.bincount(measured, minlength=wanted.max() + 1)[wanted].astype(float)

    def _follow(self, frame: pd.DataFrame, leaders: list[str], name: str) -> tuple[pd.Index, NDArray]:
        """A column's values in the frame's rows, and whether the data have each row's leaders."""
        for leader in leaders:
            if (self.variables[leader].levels.get_indexer(frame[leader]) < 0).any():
                raise SpecificationError(
                    f"{name!r} goes with {leader!r} in the data, so it is unknown at other values of {leader!r}. "
                    f"Choose values that the data have, or write {name!r} in the formula as a function of {leader!r}."
                )
        measured, wanted = self._match(frame, leaders)
        image = np.full(max(measured.max(), wanted.max()) + 1, -1)
        image[measured] = self.variables[name].codes
        return self.variables[name].levels[image[wanted]], image[wanted] >= 0
