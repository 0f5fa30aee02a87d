"""The functions that formulas may call, where they add to formulaic's or correct them."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, poly
from formulaic.utils.stateful_transforms import stateful_transform
from numpy.typing import ArrayLike, NDArray

from bayescov.errors import IdentificationError, SpecificationError


@stateful_transform
def _checked_poly(x: Any, degree: int = 1, raw: bool = False, _state: Any = None) -> Any:
    # Past the number of distinct values, formulaic's basis is rounding noise scaled to look real.
    if not _state and not raw and (distinct := len(pd.unique(np.asarray(x)))) <= degree:
        raise IdentificationError(
            f"poly({getattr(x, 'name', 'x')}, {degree}) has more terms than the data can identify: it needs "
            f"{degree + 1} distinct values and there are {distinct}. Use a degree below {distinct}."
        )
    return poly(x, degree, raw=raw, _state=_state)


def _whole_levels(data: Any, *args: Any, **options: Any) -> Any:
    # Integers reach formulas as floats, but a level should still be called 14, not 14.0.
    if getattr(data, "dtype", None) == np.float64 and np.all((data == np.round(data)) & (np.abs(data) < 2**53)):
        data = data.astype(np.int64)
    return TRANSFORMS["C"](data, *args, **options)


@stateful_transform
def natural_spline(
    x: ArrayLike,
    df: int | None = None,
    knots: ArrayLike | None = None,
    intercept: bool = False,
    boundary_knots: Sequence[float] | None = None,
    _state: Any = None,
) -> dict[int, NDArray]:
    """The basis of R's ``splines::ns``: cubic between the boundary knots, and linear beyond them."""
    from scipy.interpolate import BSpline

    values = np.asarray(x, dtype=float)
    if not _state:
        _state["knots"] = _place_knots(values[np.isfinite(values)], df, knots, intercept, boundary_knots)
    sequence = _state["knots"]
    ends = sequence[[0, -1]]
    splines = BSpline(sequence, np.eye(len(sequence) - 4)[:, 0 if intercept else 1 :], 3)
    nearest = np.clip(values, *ends)
    basis = splines(nearest) + (values - nearest)[:, None] * splines(nearest, nu=1)
    # Keep the combinations that have no curvature at either end.
    straight = np.linalg.qr(splines(ends, nu=2).T + 0.0, mode="complete")[0][:, 2:]
    return dict(enumerate((basis @ straight).T, start=1))


def _place_knots(
    values: NDArray, df: int | None, knots: ArrayLike | None, intercept: bool, boundary: Sequence[float] | None
) -> NDArray:
    """The knot sequence of the cubic B-splines, with each boundary knot four times."""
    ends = np.sort(np.asarray([values.min(), values.max()] if boundary is None else boundary, dtype=float))
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise SpecificationError("ns() needs a variable that varies, and two different boundary_knots if any.")
    least = 1 + bool(intercept)
    if df is not None and (not isinstance(df, Integral) or df < least):
        raise SpecificationError(f"In ns(), df must be a whole number, {least} or more, not {df!r}.")
    if knots is None:
        inside = values[(ends[0] <= values) & (values <= ends[1])]
        inner = _off_the_ends(np.quantile(inside, np.linspace(0, 1, (df or least) - least + 2)[1:-1]), ends)
    else:
        inner = np.sort(np.asarray(knots, dtype=float).ravel())
        if df is not None and df != len(inner) + least:
            raise SpecificationError(f"In ns(), these knots give {len(inner) + least} columns, not {df}. Leave df out.")
    if not np.all((ends[0] < inner) & (inner < ends[1])):
        raise SpecificationError(
            f"The knots of ns() must lie strictly between {ends[0]:g} and {ends[1]:g}, but are {inner.tolist()}. "
            "Lower df, or give other knots, as in ns(x, knots=[2, 5])."
        )
    return np.r_[np.repeat(ends[0], 4), inner, np.repeat(ends[1], 4)]


def _off_the_ends(knots: NDArray, ends: NDArray) -> NDArray:
    """Move a quantile that ties with a boundary an eighth of the way to the next knot, as R does."""
    for end in ends:
        others = knots[knots != end]
        if len(others):
            knots = np.where(knots == end, end + (others[np.abs(others - end).argmin()] - end) / 8, knots)
    return knots


def _exp10(x: Any) -> Any:
    return 10.0**x  # formulaic's own computes x**10


OWN_TRANSFORMS = {"poly": _checked_poly, "C": _whole_levels, "exp10": _exp10, "ns": natural_spline}
