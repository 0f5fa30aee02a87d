"""The data's columns as marginal means see them: their levels, in order, and which fix which."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from bayescov.data import frames
from bayescov.data.panel import Panel
from bayescov.errors import DataError, SpecificationError, suggestion


@dataclass(frozen=True, eq=False)
class Variable:
    """One column, over the N measurements.

    Attributes
    ----------
    levels
        Its distinct values, as formulas read them.
    codes : (N,)
        Each measurement's place in ``levels``.
    is_label
        Whether nothing lies between the levels.
    is_visit
        Whether it is the time, or another name for the visits.
    """

    name: str
    panel: Panel
    levels: pd.Index
    codes: NDArray
    is_label: bool
    is_visit: bool

    def show(self, values: pd.Index) -> pd.Index:
        """Values as the user would write them."""
        return self.panel.clock.label(values.to_numpy(dtype=float)) if self._is_dated else values

    def read(self, given: Any, option: str) -> pd.Index:
        """A user's value, or list of values, as formulas read them."""
        values = list(given) if types.is_list_like(given) else [given]
        if self.is_label:
            place = {level: k for k, level in enumerate(self.levels)}
            if unknown := [value for value in values if value not in place]:
                raise SpecificationError(
                    f"{option} has {unknown[0]!r}, which is not a level of {self.name!r}. "
                    f"{suggestion(unknown[0], self.levels)}"
                )
            found = self.levels[[place[value] for value in values]]
        else:
            try:
                found = self._numbers(values)
            except (TypeError, ValueError) as error:
                raise SpecificationError(
                    f"{option} has {given!r}, which cannot be read as values of {self.name!r}. "
                    f"Give values such as {self.show(self.levels[:1])[0]}."
                ) from error
        if len(found) == 0 or not found.is_unique:
            raise SpecificationError(f"{option} must list one or more distinct values of {self.name!r}, not {given!r}.")
        return found

    @property
    def _is_dated(self) -> bool:
        clock = self.panel.clock
        return self.name == clock.column and clock.kind in ("date", "duration") and not clock.per_subject

    def _numbers(self, values: list[Any]) -> pd.Index:
        if self._is_dated:
            if any(types.is_number(value) for value in values):
                raise TypeError("a bare number has no unit")
            convert = pd.to_datetime if self.panel.clock.kind == "date" else pd.to_timedelta
            return pd.Index(self.panel.clock.read(pd.Series(convert(values))))
        if not all(types.is_number(value) and np.isfinite(value) for value in values):
            raise TypeError("not finite numbers")
        return pd.Index(values)


def read_variable(panel: Panel, data: pd.DataFrame, name: str, declared_factor: bool) -> Variable:
    """A column of the model, or failing that of its data."""
    if name not in panel.table.columns:
        frames.require_columns(data, [name], "The request")
    source = panel.table[name] if name in panel.table.columns else frames.plain_column(data[name])
    column = source.iloc[panel.rows]
    codes, found = pd.factorize(column, sort=True)
    if (codes < 0).any():
        raise DataError(f"Column {name!r} is missing for {(codes < 0).sum()} measurements. Fill it in.")
    levels, is_text = pd.Index(found.tolist()), frames.is_factor(column)

    rank = np.argsort(np.argsort(np.bincount(codes, panel.time) / np.bincount(codes), kind="stable"))
    steps = np.diff(rank[codes])[np.diff(panel.subject) == 0]
    follows_time = len(levels) > 1 and determines(panel.occasion, codes)
    # Visit labels on irregular times: subjects share them, and all meet them in the same order.
    is_shared = 2 * len(levels) <= len(codes) and (is_text or np.all(np.diff(rank) > 0))
    advances = bool(is_shared and len(steps) and np.all(steps > 0))
    is_visit = name == panel.clock.column or advances or (follows_time and determines(codes, panel.occasion))
    # Text sorts VISIT10 before VISIT2, so visits go by their times unless the user has stated an order.
    if is_text and not column.cat.ordered and (is_visit or (follows_time and levels.is_monotonic_increasing)):
        levels, codes = levels[np.argsort(rank)], rank[codes]
    is_label = is_text or types.is_bool_dtype(column.dtype) or not types.is_numeric_dtype(column.dtype)
    variable = Variable(name, panel, levels, codes, is_label, is_visit)
    if declared_factor and not variable._is_dated:
        return Variable(name, panel, levels, codes, True, is_visit)
    return variable


def determines(cause: NDArray, effect: NDArray) -> bool:
    """Whether measurements with the same code of ``cause`` always have the same code of ``effect``."""
    image = np.zeros(cause.max() + 1, dtype=effect.dtype)
    image[cause] = effect
    return bool(np.array_equal(image[cause], effect))


def joint_codes(codes: list[NDArray]) -> NDArray:
    """One code for each distinct combination."""
    joint = codes[0]
    for more in codes[1:]:
        joint = pd.factorize(joint * (more.max() + 1) + more)[0]
    return joint
