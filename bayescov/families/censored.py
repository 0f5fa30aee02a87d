"""A normal response with limits of detection."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.base.arrays import Array, Namespace
from bayescov.base.requirements import Trait
from bayescov.data import frames
from bayescov.design.design import Design
from bayescov.design.expression import Expression
from bayescov.design.mean import MeanDesign
from bayescov.errors import DataError, SpecificationError, listing
from bayescov.families.interval import UNBOUNDED, IntervalFamily
from bayescov.structures.base import Values

Limit = float | str | None

# A value this near a limit, as a share of its size, is at it: 10 ** np.log10(50) is not 50.
ROUNDING = 1e-13
# A logarithm may have been written with ten digits, so up to this size a wider share counts.
LOG_ROUNDING = 1e-9
LARGEST_LOG = 20.0
# In SDs of the response: a limit this far from every value may be on another scale, and one this near may be rounded.
FAR = 20.0
NEAR = 0.01


@dataclass(frozen=True)
class Censored(IntervalFamily):
    """A normal response, of which a value at or beyond a limit is known only to lie there or beyond.

    The mean and Σ are those of the values before censoring.

    Parameters
    ----------
    lower, upper
        A number, a column, or an expression such as ``"np.log10(floor)"``, on the scale of the formula's left side.
        An empty cell is no limit.

    Examples
    --------
    >>> Censored(lower=50, upper="ceiling")
    Censored(lower=50, upper='ceiling')
    """

    lower: Limit = None
    upper: Limit = None

    def __post_init__(self) -> None:
        for side, limit in self._sides.items():
            if isinstance(limit, bool) or not (isinstance(limit, str) or (isinstance(limit, Real) and limit == limit)):
                raise SpecificationError(
                    f"{side} must be a number, a column's name, or an expression such as 'np.log10(floor)', not "
                    f"{limit if np.isscalar(limit) else type(limit).__name__!r}."
                )
        if not self._sides:
            raise SpecificationError(
                "Censored needs a limit, as in bc.Censored(lower=50) or bc.Censored(upper='ceiling')."
            )

    @property
    def _sides(self) -> dict[str, float | str]:
        return {side: limit for side in ("lower", "upper") if (limit := getattr(self, side)) is not None}

    @property
    def trait(self) -> Trait:
        return Trait.CENSORED

    @property
    def title(self) -> str:
        return "a censored response"

    @property
    def notes(self) -> list[str]:
        limits = " or ".join(
            f"{'below' if side == 'lower' else 'above'} {limit}" for side, limit in self._sides.items()
        )
        return [f"Values at or {limits} are censored. The mean and Σ are those of the values before censoring."]

    @property
    def prediction_notes(self) -> list[str]:
        return ["Values are those before censoring."]

    def describe(self, design: Design) -> list[str]:
        _, below, above = self.inexact(design.mean).sum(axis=0)
        return [f"Of {len(design.panel.rows):,} measurements, {below:,} are censored below and {above:,} above."]

    def numbers(self, values: Values, eta: Array, bounds: NDArray, xp: Namespace) -> tuple[Array, Array]:
        return bounds[:, 0] - eta, bounds[:, 1] - eta

    def response(self, values: Values, eta: NDArray, latent: NDArray, table: pd.DataFrame) -> NDArray:
        return np.clip(eta + latent, *self.limits(table))

    def bounds(self, response: NDArray, table: pd.DataFrame) -> NDArray:
        lower, upper = self.limits(table)
        size = np.abs(response)
        margin = np.where(size <= LARGEST_LOG, LOG_ROUNDING, ROUNDING) * size
        is_low = response <= lower + margin
        is_high = ~is_low & (response >= upper - margin)
        value = np.select([is_low, is_high], [lower, upper], response)
        return np.column_stack([np.where(is_low, -UNBOUNDED, value), np.where(is_high, UNBOUNDED, value)])

    def is_exact(self, bounds: NDArray) -> NDArray:
        return bounds[:, 0] == bounds[:, 1]

    def outcomes(self, bounds: NDArray) -> dict[str, NDArray]:
        is_open = {"lower": bounds[:, 0] == -UNBOUNDED, "upper": bounds[:, 1] == UNBOUNDED}
        return {f"at the {side} limit": is_open[side] for side in self._sides}

    def columns(self, data: pd.DataFrame) -> list[str]:
        texts = [limit for limit in self._sides.values() if isinstance(limit, str)]
        names = [name for text in texts for name in ([text] if text in data else limit_names(text))]
        frames.require_columns(data, names, "A limit of Censored")
        return list(dict.fromkeys(names))

    def limits(self, table: pd.DataFrame) -> tuple[NDArray, NDArray]:
        """The lower and the upper limit of each row, infinite where there is none."""
        self.columns(table)
        lower = _evaluate(self.lower, table, -np.inf)
        upper = _evaluate(self.upper, table, np.inf)
        if len(crossed := np.flatnonzero(lower >= upper)):
            raise DataError(
                f"The lower limit {self.lower!r} is not below the upper limit {self.upper!r} in "
                f"{frames.describe_rows(table.index, crossed)}. Check that they are not swapped."
            )
        return lower, upper

    def checked(self, mean: MeanDesign, index: pd.Index) -> MeanDesign:
        table = mean.panel.table.iloc[mean.panel.rows].set_axis(index[mean.panel.rows])
        bounds = self.bounds(mean.observed, table)
        if not self.is_exact(bounds).any():
            raise DataError(
                f"{self!r} censors all {len(bounds):,} values of {mean.response_name!r}, which run from "
                f"{mean.observed.min():.6g} to {mean.observed.max():.6g}. Give the limits on the scale of the "
                "formula's left side: for np.log10(y), write lower=np.log10(50) or lower='np.log10(floor)'."
            )
        # How far beyond its limit a value was written must not reach even the start values or the priors.
        return replace(mean, observed=np.clip(mean.observed, *self.limits(table)))

    def cautions(self, mean: MeanDesign) -> list[str]:
        panel, response, name = mean.panel, mean.observed, mean.response_name
        table = panel.table.iloc[panel.rows]
        bounds = self.bounds(response, table)
        cautions = []
        if len(visits := self.censored_visits(mean)):
            cautions.append(
                f"Every value of {name!r} is censored at {panel.clock.column} {listing(visits)}. A mean or a variance "
                "of that visit's own rests on its prior. Leave the visit out, or let it share terms with others."
            )
        for side, limit, end in zip(("lower", "upper"), self.limits(table), bounds.T, strict=True):
            distance = np.abs(response - limit) / response.std()
            if (np.abs(end) == UNBOUNDED).any() or np.isinf(distance).all():
                continue
            nearest = response[distance.argmin()]
            if distance.min() > FAR:
                cautions.append(
                    f"The {side} limit {getattr(self, side)!r} lies far beyond every value of {name!r}, the nearest "
                    f"being {nearest:.6g}, and censors none. Check that it is on the scale of the formula's left side."
                )
            elif distance.min() < NEAR and (ties := np.sum(response == nearest)) > 1:
                cautions.append(
                    f"The {side} limit {getattr(self, side)!r} censors nothing, but {ties} values of {name!r} lie just "
                    f"inside it, at {nearest:.12g}. If they are censored, give the limit with all its digits."
                )
        return cautions

    def censored_visits(self, mean: MeanDesign) -> list[object]:
        """The scheduled times at which several subjects were measured, and every one was censored."""
        panel = mean.panel
        exact = self.is_exact(self.own_bounds(mean))
        is_censored = (np.bincount(panel.occasion, exact) == 0) & (np.bincount(panel.occasion) > 1)
        is_scheduled = len(panel.times) <= 2 * panel.longest
        return panel.clock.label(panel.times[np.flatnonzero(is_censored)]).tolist() if is_scheduled else []


def limit_names(text: str) -> list[str]:
    """The columns that an expression for a limit reads."""
    try:
        return Expression(text).names
    except SpecificationError:
        raise SpecificationError(
            f"The limit {text!r} is no column of the data, and cannot be read as arithmetic on columns with functions "
            "such as np.log10. Check the name, or compute the limit as a column beforehand."
        ) from None


def _evaluate(limit: Limit, table: pd.DataFrame, none: float) -> NDArray:
    if not isinstance(limit, str):
        return np.full(len(table), none if limit is None else float(limit))
    columns = {}
    for name in [limit] if limit in table else limit_names(limit):
        column = frames.plain_column(table[name])
        if column.notna().any():
            frames.refuse_numbers_as_text(column, table.index, must_be_numeric=True)
        columns[name] = column.to_numpy(dtype=float, na_value=np.nan)
    with np.errstate(all="ignore"):
        values = columns[limit] if limit in table else Expression(limit)(columns) + np.zeros(len(table))
    is_empty = np.isnan(sum(columns.values(), np.zeros(len(table))))
    if len(undefined := np.flatnonzero(np.isnan(values) & ~is_empty)):
        raise DataError(
            f"The limit {limit!r} is undefined in {frames.describe_rows(table.index, undefined)}. Check for the log "
            "of a negative number, and leave a cell empty where there is no limit."
        )
    return np.where(is_empty, none, values)
