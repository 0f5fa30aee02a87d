"""How far the dropouts must depart from an assumption for the conclusion to turn. See `Estimate.tipping_point`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types
from scipy import optimize

from bayescov.analysis.trials.events import describe_delta, read_delta
from bayescov.analysis.trials.imputed_effects import ImputedEffects
from bayescov.analysis.trials.trial_data import Arms, Trial
from bayescov.base.tables import Table, show_number
from bayescov.base.validation import tail_probability
from bayescov.errors import SpecificationError, listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Turns are bracketed on this many points, whatever values the user asked to see.
SEARCH_POINTS = 60
DEFAULT_STEPS = 12

DeltaRange = Iterable[float] | Mapping[Any, Iterable[float] | float] | None


class TippingPoint(Table):
    """A table of differences at one visit over a range of δ, which knows where the conclusion turns.

    Attributes
    ----------
    boundary : DataFrame
        For each contrast, the δ nearest to zero at which its interval ends at zero; NaN if the range holds none.
        Over a grid, that is the first arm's δ, at each of the second's.
    verdicts : list of str
        The same in words, for one range.
    """

    _metadata = ["boundary", "verdicts", "_labels"]  # noqa: RUF012
    boundary: pd.DataFrame
    verdicts: list[str]
    _labels: dict[str, Any]

    @property
    def tipping_point(self) -> float:
        """The one δ of ``boundary``, for two arms and one range."""
        if len(self.boundary) != 1:
            raise SpecificationError("There is a tipping point for each contrast or second δ. Read them in .boundary.")
        return float(self.boundary[self._labels["deltas"][0]].iloc[0])

    def plot(self, ax: Axes | Sequence[Axes] | None = None) -> Axes | NDArray:
        """The difference and its interval against δ or, over a grid, the p-value with the line at which it turns.

        Over a grid each contrast has its own axes.
        """
        from bayescov.plots.tipping_plot import plot_tipping

        return plot_tipping(pd.DataFrame(self), self.boundary, ax, **self._labels)


@dataclass(frozen=True, eq=False)
class Axis:
    """One range of δ: its column's name, the arms that it applies to, (A,), and its values."""

    column: str
    arms: NDArray
    values: NDArray


def locate_visit(trial: Trial, visit: object) -> int:
    """A visit's place; by default, the last."""
    if visit is None:
        return len(trial.times) - 1
    place = -1 if types.is_list_like(visit) else trial.locate_times(pd.Series([visit]))[0]
    if place < 0 or trial.design.panel.times[place] not in trial.times:
        raise SpecificationError(f"visit={visit!r} is not one visit. Choose from {listing(trial.labels, 20)}.")
    return int(np.searchsorted(trial.times, trial.design.panel.times[place]))


def read_ranges(arms: Arms, delta: DeltaRange) -> tuple[list[Axis], NDArray]:
    """The ranges, of which there are none by default, and each arm's fixed δ."""
    fixed = np.zeros(len(arms.levels))
    if delta is None:
        return [], fixed
    if not isinstance(delta, Mapping):
        return [Axis("delta", read_delta(arms, 1.0), _values(delta))], fixed
    ranges = {level: _values(values) for level, values in delta.items() if types.is_list_like(values)}
    if not 1 <= len(ranges) <= 2:
        raise SpecificationError(f"delta must give a range for one arm or for two, not for {len(ranges)}.")
    axes = [
        Axis("delta" if len(ranges) == 1 else f"delta_{level}", read_delta(arms, {level: 1.0}), values)
        for level, values in ranges.items()
    ]
    numbers: dict[Any, Any] = {level: value for level, value in delta.items() if level not in ranges}
    return axes, read_delta(arms, numbers)


def tip(effects: ImputedEffects, ranges: tuple[list[Axis], NDArray], visit: int, level: float) -> TippingPoint:
    """The table over the ranges, with the turning points."""
    axes, fixed = ranges
    trial = effects.trial
    arms = effects.arms
    tail = tail_probability(level)
    axes = axes or [_default_axis(effects, visit, tail)]
    first = axes[0]
    rest = axes[1:]
    columns = [axis.column for axis in axes]
    if taken := {arms.column, trial.model.time} & set(columns):
        raise SpecificationError(f"The table has its own column {listing(taken)}. Rename that column of the data.")
    points = np.array(list(product(*(axis.values for axis in axes))))
    found = [effects.tests(fixed + point @ [axis.arms for axis in axes], visit, tail) for point in points]
    rows = effects.at_visit(fixed, visit, level)
    table = pd.DataFrame(np.repeat(points, len(rows), axis=0), columns=columns)
    table = table.join(pd.concat([rows] * len(points), ignore_index=True))
    table = table.assign(**{name: np.concatenate([each[name] for each in found]) for name in found[0]})
    table["significant"] = (table["lower"] > 0) | (table["upper"] < 0)

    turns = []
    for contrast, name in enumerate(arms.contrasts):
        for others in product(*(axis.values for axis in rest)):
            origin = fixed + sum(value * axis.arms for value, axis in zip(others, rest, strict=True))
            margin = _margin(effects, origin, first.arms, visit, contrast, tail)
            turns.append((name, *others, _nearest_root(margin, first.values)))
    result = TippingPoint(table)
    result.boundary = pd.DataFrame(turns, columns=["contrast", *columns[1:], columns[0]])
    affected = [" and ".join(map(str, arms.levels[axis.arms > 0])) for axis in axes]
    quantity = f"{trial.design.mean.response_name} at {trial.model.time} {trial.labels[visit]}"
    result._labels = {"deltas": columns, "arms": affected, "quantity": quantity, "level": level}
    result.verdicts = [] if rest else _verdicts(rows, result.boundary, first)
    result.attrs["notes"] = (
        *result.verdicts,
        f"δ is added to each imputed value from the event on, in {' and in '.join(affected)}.",
        *describe_delta(arms, fixed),
        *effects.notes(level),
    )
    return result


def _values(given: Any) -> NDArray:
    try:
        values = np.array(list(given), dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if isinstance(given, str) or values.ndim != 1 or len(set(values)) < 2 or not np.isfinite(values).all():
        raise SpecificationError(
            f"delta must hold two or more finite numbers, as range(11) does, or a dict of such by arm, not {given!r}."
        )
    return np.array(list(dict.fromkeys(values)))


def _margin(
    effects: ImputedEffects, origin: NDArray, direction: NDArray, visit: int, contrast: int, tail: float
) -> Callable[[float], NDArray]:
    """The two ends of a contrast's interval, as a function of δ."""

    def ends(delta: float) -> NDArray:
        tests = effects.tests(origin + delta * direction, visit, tail)
        return np.array([tests["lower"][contrast], tests["upper"][contrast]])

    return ends


def _nearest_root(ends: Callable[[float], NDArray], values: NDArray) -> float:
    """The δ nearest to zero at which either end is zero, between zero and the range's limits."""
    points = np.linspace(min(values.min(), 0), max(values.max(), 0), SEARCH_POINTS)
    positive = np.array([ends(point) > 0 for point in points])
    roots = [
        optimize.brentq(lambda delta, end=end: ends(delta)[end], points[k], points[k + 1], xtol=1e-12 * np.ptp(points))
        for k, end in zip(*np.nonzero(positive[1:] != positive[:-1]), strict=True)
    ]
    return min(roots, key=abs, default=np.nan)


def _default_axis(effects: ImputedEffects, visit: int, tail: float) -> Axis:
    """Round values that reach the δ that erases each significant difference, and past a turn of any other."""
    direction = read_delta(effects.arms, 1.0)
    tests = effects.tests(0 * direction, visit, tail)
    limits = [0.0]
    for contrast, slope in enumerate(direction @ effects.slopes[:, visit]):
        if not effects.shifted[effects.arms.others[contrast], :, visit].any():
            continue
        ends = np.array([tests["lower"][contrast], tests["upper"][contrast]])
        if ends[0] * ends[1] > 0:
            limits.append(-tests["estimate"][contrast] / slope)
        else:
            limits += list(-1.5 * ends / slope)
    if len(limits) == 1:
        raise SpecificationError(
            f"No value is imputed after an event at {effects.trial.model.time} {effects.trial.labels[visit]} outside "
            "the reference arm, so δ changes nothing. Choose another visit=, or give delta by arm."
        )
    rough = np.ptp(limits) / DEFAULT_STEPS
    power = 10.0 ** np.floor(np.log10(rough))
    step = power * min(multiple for multiple in (1, 2, 5, 10) if multiple * power >= 0.7 * rough)
    return Axis(
        "delta", direction, step * np.arange(np.floor(min(limits) / step), np.ceil(max(limits) / step) + 1) + 0.0
    )


def _verdicts(unshifted: pd.DataFrame, boundary: pd.DataFrame, axis: Axis) -> list[str]:
    verdicts = []
    for (_, row), turn in zip(unshifted.iterrows(), boundary[axis.column], strict=True):
        is_significant = row["lower"] > 0 or row["upper"] < 0
        state = f"{row['contrast']} is {'' if is_significant else 'not '}significant at δ = 0"
        if np.isnan(turn):
            span = f"{min(axis.values.min(), 0):g} to {max(axis.values.max(), 0):g}"
            verdicts.append(f"{state}, and that holds from {span}.")
        else:
            verdicts.append(
                f"{state}, and {'ceases to be' if is_significant else 'becomes so'} at δ = {show_number(turn)}."
            )
    return verdicts
