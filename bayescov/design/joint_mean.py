"""The mean of several responses: one formula, with coefficients for each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.base.chunks import chunks
from bayescov.data.panel import Panel
from bayescov.design.constraints import Constraints
from bayescov.design.formulas import Terms
from bayescov.design.mean import MeanDesign, design_for, evaluate_response
from bayescov.design.rank import independent_columns
from bayescov.errors import DataError, listing


@dataclass(frozen=True, eq=False)
class JointMean(MeanDesign):
    """X has a copy of the formula's columns for each response, which is zero in the rows of the others.

    Attributes
    ----------
    shared
        The formula's own columns at each visit, before any constraint.
    own
        The design of each response alone.
    """

    shared: MeanDesign = field(kw_only=True)
    own: Sequence[MeanDesign] = field(kw_only=True)

    @property
    def parts(self) -> Sequence[MeanDesign]:
        return self.own

    @property
    def visits(self) -> MeanDesign:
        return self.shared

    @property
    def columns(self) -> list[str]:
        return [f"{name}:{column}" for name in self.panel.responses for column in self.shared.columns]

    @property
    def term_places(self) -> dict[str, list[int]]:
        """The columns of each response's terms, and then of each term in all the responses."""
        terms = self.shared.term_places
        width = len(self.shared.columns)
        starts = {name: k * width for k, name in enumerate(self.panel.responses)}
        own = {f"{name}:{term}": [first + k for k in terms[term]] for name, first in starts.items() for term in terms}
        return own | {term: [first + k for first in starts.values() for k in terms[term]] for term in terms}

    def under(self, constraints: Constraints) -> Self:
        width = len(self.shared.columns)
        own = [part.under(constraints.part(slice(k * width, (k + 1) * width))) for k, part in enumerate(self.own)]
        return replace(super().under(constraints), own=own)

    def linear_parts(self) -> dict[str, MeanDesign]:
        return {f"{part.response_name}:": part for part in self.own}

    def matrix(self, frame: pd.DataFrame) -> NDArray:
        return self.shared.matrix(frame)

    def _formula_rows(self, index: NDArray | slice) -> NDArray:
        return by_response(self.shared.rows(self.panel.visit[index]), self.panel.response[index], len(self.own))

    def _partial_matrix(self, frame: pd.DataFrame, response: NDArray) -> tuple[NDArray, dict[str, NDArray]]:
        matrix, outside = self.shared._partial_matrix(frame, response)
        return by_response(matrix, response, len(self.own)), outside


def by_response(matrix: NDArray, response: NDArray, width: int) -> NDArray:
    """Rows of a formula's own columns, each moved to its response's copy of them, of which there are ``width``."""
    if width == 1:
        return matrix
    wide = np.zeros((len(matrix), width, matrix.shape[1]))
    wide[np.arange(len(matrix)), response] = matrix
    return wide.reshape(len(matrix), width * matrix.shape[1])


def build_joint_mean(panel: Panel, left: Terms, right: Terms, context: Mapping[str, Any], index: pd.Index) -> JointMean:
    """Evaluate the terms once for each visit, and each response where it was measured."""
    visits = panel.visits
    shared = design_for(np.zeros((len(visits.rows), 1)), visits, left, right, context, index)
    offsets = shared.offsets[panel.visit]
    response = np.empty(len(panel.rows))
    parts = []
    for k, side in enumerate(left.each.values()):
        mine = panel.response == k
        rows = panel.visit[mine]
        own = visits.take(rows)
        response[mine] = evaluate_response(own, side, context, index)[:, 0]
        stored = shared.stored[rows] if isinstance(shared.stored, np.ndarray) else shared.stored.iloc[rows]
        sums = np.sum([shared.rows(rows[some]).sum(axis=0) for some in chunks(len(rows), len(shared.columns))], axis=0)
        part = replace(shared, panel=own, response_terms=side, column_sums=sums, stored=stored)
        parts.append(replace(part, observed=response[mine], offsets=offsets[mine]))
    _refuse_redundant(panel, response - offsets, shared)
    sums = np.concatenate([part.column_sums for part in parts])
    return JointMean(
        panel,
        left,
        response,
        offsets,
        shared.encoder,
        sums,
        shared.stored,
        Constraints.none(len(sums)),
        shared.offset_encoder,
        shared=shared,
        own=parts,
    )


def _refuse_redundant(panel: Panel, response: NDArray, shared: MeanDesign) -> None:
    """Refuse a response, such as a total, that the others and the terms determine wherever all are measured."""
    values = np.full((len(panel.visits.rows), panel.width), np.nan)
    values[panel.visit, panel.response] = response
    complete = np.flatnonzero(~np.isnan(values).any(axis=1))
    size = len(shared.columns) + panel.width
    if len(complete) <= size:
        return
    triangle = np.empty((0, size))
    for some in chunks(len(complete), size):
        rows = np.column_stack([shared.rows(complete[some]), values[complete[some]] - np.nanmean(values, axis=0)])
        triangle = np.linalg.qr(np.concatenate([triangle, rows]), mode="r")
    # One that the terms alone reproduce has an error of its own.
    terms = triangle[:, : -panel.width]
    own = triangle[:, -panel.width :].T
    varies = np.array([independent_columns(np.column_stack([terms, column]))[-1] for column in own])
    if (redundant := varies & ~independent_columns(triangle)[-panel.width :]).any():
        raise DataError(
            f"The response {listing(np.array(panel.responses)[redundant])} follows exactly from those before it and "
            "the mean's terms, so Σ would be singular. Leave it out."
        )
