"""Marginal means and their differences, carried from the link's scale to the response's."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.base.tables import Table, with_notes
from bayescov.errors import SpecificationError
from bayescov.families.links import Link
from bayescov.results.inference.contrasts import estimable
from bayescov.results.inference.reference_grid import ReferenceGrid
from bayescov.specification.specification import Specification


class LinearisedGrid(ReferenceGrid):
    """Cells whose Lβ + c is the tangent at β̂ of their mean response. Any contrast of them is the delta method's."""

    def __init__(
        self,
        model: Specification,
        named: Sequence[str],
        weights: str,
        at: Mapping[str, Any] | None,
        link: Link,
        beta: NDArray,
    ) -> None:
        super().__init__(model.problem.design.mean, model.data, named, weights, at)
        self._ols = model.problem.design.ols
        self._link = link
        self._beta = beta

    def rows(self) -> NDArray:
        return self._tangent[0]

    def offsets(self) -> NDArray:
        return self._tangent[1]

    @cached_property
    def _tangent(self) -> tuple[NDArray, NDArray]:
        rows, link = super().rows(), self._link
        linear = rows[:, self._ols.kept] @ self._beta
        eta = linear + super().offsets()
        # A difference of η can be estimable where neither η is, but a difference of means cannot.
        eta[~(estimable(rows, self._ols) & (eta > link.least))] = np.nan
        slope = link.slope(eta)
        return slope[:, None] * rows, link.inverse(eta) - slope * linear


def back_transformed(tabulate: Callable[[float | None], Any], link: Link, threshold: float | None, note: str) -> Table:
    """The table that ``tabulate`` makes for a threshold on the link's scale, passed through the inverse link."""
    table = tabulate(None if threshold is None else _on_link_scale(threshold, link))
    frame = pd.DataFrame(table).copy()
    eta = frame["estimate"].where(frame["estimate"] > link.least).to_numpy()
    with np.errstate(divide="ignore"):
        ends = link.inverse(np.maximum(frame[["lower", "upper"]].to_numpy(), link.least))
    frame["estimate"] = link.inverse(eta)
    frame["standard_error"] *= np.abs(link.slope(eta))
    frame["lower"] = ends.min(axis=1)
    frame["upper"] = ends.max(axis=1)
    notes = [note, *(text for text in table.attrs["notes"] if not text.startswith("probability is"))]
    if threshold is not None:
        if link.slope(np.ones(1))[0] < 0:
            frame[["probability", "probability_below"]] = frame[["probability_below", "probability"]].to_numpy()
        notes.append(
            f"probability is one minus the unadjusted one-sided p-value for exceeding {threshold:g}, and "
            "probability_below the same for lying below it."
        )
    if (outside := frame["estimable"] & np.isnan(eta)).any():
        frame.loc[outside, frame.columns[frame.columns.get_loc("estimate") : -1]] = np.nan
        frame.loc[outside, "estimable"] = False
        notes.append(f"Rows of NaN lie where the {link.name} link gives no positive mean.")
    return with_notes(frame, notes)


def _on_link_scale(threshold: float, link: Link) -> float:
    with np.errstate(all="ignore"):
        eta = float(link.apply(np.array(threshold, dtype=float))) if isinstance(threshold, Real) else np.nan
    if not link.least < eta < np.inf:
        raise SpecificationError(
            f"threshold must be one number inside the range that the {link.name} link gives, not {threshold!r}."
        )
    return eta
