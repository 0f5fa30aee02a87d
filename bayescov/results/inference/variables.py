"""The data's columns as marginal means see them: their levels, in order, and which fix which."""

from __future__ import annotations

from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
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
        return self.panel.clock.label(values.to_numpy(dtype=float)) if self.is_dated else values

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
    def is_dated(self) -> bool:
        """Whether the user writes its values as dates or durations, which formulas read as days."""
        clock = self.panel.clock
        return self.name == clock.column and clock.kind in ("date", "duration") and not clock.per_subject

    def _numbers(self, values: list[Any]) -> pd.Index:
        if self.is_dated:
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
    levels = pd.Index(found.tolist())
    is_text = frames.is_factor(column) and levels.inferred_type != "boolean"

    is_label = is_text or types.is_bool_dtype(column.dtype) or not types.is_numeric_dtype(column.dtype)

    rank = visit_order(panel, codes)
    # Numbers name visits only if they rise with time. Others, such as a dose that tapers, are measurements.
    is_visit = name == panel.clock.column or (rank is not None and (is_text or bool(np.all(np.diff(rank) > 0))))
    if rank is None and is_text and (is_visit or levels.is_monotonic_increasing):
        rank = _phase_order(panel, codes)
    # Text sorts VISIT10 before VISIT2, so visits go by their times unless the user has stated an order.
    if rank is not None and is_text and not column.cat.ordered:
        levels = levels[np.argsort(rank)]
        codes = rank[codes]
    variable = Variable(name, panel, levels, codes, is_label, is_visit)
    return replace(variable, is_label=True) if declared_factor and not variable.is_dated else variable


def visit_order(panel: Panel, codes: NDArray) -> NDArray | None:
    """Each level's place in time, if the levels name the visits.

    They do if they match the times one to one, or if all subjects meet them in one order, and none twice.
    """
    before, after = _steps(panel, codes)
    if not len(before) or np.any(before == after):
        return None
    if determines(panel.occasion, codes) and determines(codes, panel.occasion):
        return _phase_order(panel, codes)
    if not is_shared(codes):
        return None
    count = codes.max() + 1
    steps = {divmod(int(step), int(count)) for step in pd.unique(before * count + after)}
    sorter: TopologicalSorter[int] = TopologicalSorter({level: () for level in range(count)})
    for earlier, later in steps:
        sorter.add(later, earlier)
    try:
        order = list(sorter.static_order())
    except CycleError:
        return None
    # Levels that no subject passes between, such as two arms' treatments, have no order in time.
    return np.argsort(order) if steps.issuperset(pairwise(order)) else None


def _phase_order(panel: Panel, codes: NDArray) -> NDArray | None:
    """Each level's place in time, if subjects pass from one to another and each has a stretch of time to itself."""
    if not changes_within_subjects(panel, codes):
        return None
    stretches = pd.Series(panel.occasion).groupby(codes).agg(["min", "max"]).sort_values("min")
    overlap = stretches["min"].to_numpy()[1:] <= stretches["max"].to_numpy()[:-1]
    return None if overlap.any() else np.argsort(stretches.index.to_numpy())


def _steps(panel: Panel, codes: NDArray) -> tuple[NDArray, NDArray]:
    """The codes before and after each of a subject's steps from one measurement to the next."""
    same_subject = np.diff(panel.subject) == 0
    return codes[:-1][same_subject], codes[1:][same_subject]


def changes_within_subjects(panel: Panel, codes: NDArray) -> bool:
    """Whether any subject has two different codes."""
    return not np.array_equal(*_steps(panel, codes))


def is_shared(codes: NDArray) -> bool:
    """Whether a code has two measurements on average. Codes of one measurement each determine every column."""
    return bool(2 * (codes.max() + 1) <= len(codes))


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
