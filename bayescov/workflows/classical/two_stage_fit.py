"""Two-stage least squares: a regression for each subject, then a regression of its coefficients."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.api.model import Model
from bayescov.base.tables import Summarised, Table, with_notes
from bayescov.base.validation import tail_probability
from bayescov.data.panel import Panel
from bayescov.design import encoding, formulas
from bayescov.design.occasions import is_subject_level
from bayescov.design.random_terms import split_random
from bayescov.design.rank import ALIASING_TOLERANCE, independent_columns
from bayescov.errors import IdentificationError, SpecificationError, listing, warn
from bayescov.results.inference.sampling_distribution import t_columns
from bayescov.structures import Independent


@dataclass(frozen=True, eq=False, repr=False)
class TwoStage(Summarised):
    """The result of `two_stage`.

    Attributes
    ----------
    subject_coefficients
        The first stage: subjects by within-subject terms.
    coefficients, standard_errors
        The second stage: between-subject terms by within-subject terms.
    df
        Subjects less between-subject terms.
    """

    title: str
    subject_coefficients: pd.DataFrame
    coefficients: pd.DataFrame
    standard_errors: pd.DataFrame
    df: int
    notes: tuple[str, ...]

    def summary(self, level: float = 0.95) -> Table:
        """A t test and interval for each pair of a within-subject and a between-subject term."""
        estimate = self.coefficients.unstack()
        error = self.standard_errors.unstack()
        columns = t_columns(
            estimate.to_numpy(), error.to_numpy(), np.full(len(error), self.df), tail_probability(level)
        )
        return with_notes(pd.DataFrame(columns, estimate.index), [f"{100 * level:g}% intervals.", *self.notes])

    def _heading(self) -> list[str]:
        return [self.title]


def two_stage(
    formula: str,
    data: pd.DataFrame,
    subject: str | Sequence[str],
    time: str,
    between: str = "1",
    *,
    context: Mapping[str, object] | None = None,
) -> TwoStage:
    """Fit ``formula`` to each subject by least squares, then regress each coefficient on ``between``.

    Parameters
    ----------
    formula
        The response and the within-subject terms, as in ``"distance ~ I(age - 8)"``.
    data, subject, time, context
        As in `Model`.
    between
        Terms that are constant within subjects, as in ``"sex"``. Subjects count equally, and those
        whose measurements cannot determine the first stage are left out with a warning.
    """
    if split_random(formula)[1]:
        raise SpecificationError(
            "two_stage gives each subject their own coefficients, and takes no random terms. Leave them out."
        )
    within = formulas.parse_mean(formula)[1]
    across = formulas.parse_terms(between, "between")
    # One model of both formulas checks the data, and drops the same rows from both stages.
    problem = Model(
        f"{formula} + {between.strip().removeprefix('~')} + 1", data, subject, time, Independent(), context=context
    ).problem
    panel = problem.design.panel
    problem.require("one_response", "two_stage")
    if varying := [
        name for name in across.names.variables if name in panel.table and not is_subject_level(panel, name)
    ]:
        raise SpecificationError(
            f"between names {listing(varying)}, which varies within subjects. Move it to the formula."
        )
    frame = panel.frame([name for name in problem.design.mean.encoder.terms.names.variables if name in panel.table])
    design, inner = encoding.encode(within, frame, problem.design.context)
    if not design.size:
        raise SpecificationError(f"{formula!r} has no terms. For each subject's mean, write 'response ~ 1'.")
    own = _per_subject(panel, design, problem.design.mean.response)
    fitted = np.isfinite(own).all(axis=1)
    notes = list(panel.notes)
    if not fitted.any():
        raise IdentificationError(
            f"No subject's measurements determine {listing(inner.columns)}. Use fewer terms in the formula, and "
            "put those that are constant within subjects in between=."
        )
    if not fitted.all():
        notes.append(
            f"Subjects left out, with too few measurements for the first stage: {listing(panel.subjects[~fitted])}. "
            "A Model would use them."
        )
        warn(notes[-1])
    second, outer = encoding.encode(across, frame.iloc[panel.starts[:-1][fitted]], problem.design.context)
    df = len(second) - second.shape[1]
    if df < 1 or not second.size or not independent_columns(second).all():
        raise IdentificationError(
            f"The {len(second)} subjects with a first stage cannot determine {listing(outer.columns)} and leave a "
            "residual. Change the terms in between=."
        )
    basis, triangle = np.linalg.qr(second)
    inverse = np.linalg.inv(triangle)
    explained = basis.T @ own[fitted]
    variances = np.sum((own[fitted] - basis @ explained) ** 2, axis=0) / df
    rows = pd.Index(outer.columns, name="between")
    columns = pd.Index(inner.columns, name="within")
    return TwoStage(
        f"Two-stage least squares: {formula} within subjects, {between} between",
        pd.DataFrame(own[fitted], panel.subjects[fitted], columns),
        pd.DataFrame(inverse @ explained, rows, columns),
        pd.DataFrame(np.sqrt(np.outer(np.sum(inverse**2, axis=1), variances)), rows, columns),
        df,
        (f"{len(second):,} subjects.", *notes),
    )


def _per_subject(panel: Panel, design: NDArray, response: NDArray) -> NDArray:
    """Each subject's least-squares coefficients, (m, terms); NaN where they are not determined."""
    coefficients = np.full((len(panel.counts), design.shape[1]), np.nan)
    for k in np.unique(panel.counts[panel.counts >= design.shape[1]]):
        subjects = np.flatnonzero(panel.counts == k)
        rows = panel.starts[subjects, None] + np.arange(k)
        basis, triangle = np.linalg.qr(design[rows])
        new = np.abs(triangle.diagonal(axis1=1, axis2=2))
        full = np.all(new > ALIASING_TOLERANCE * np.linalg.norm(triangle, axis=1), axis=1)
        solved = np.linalg.solve(triangle[full], basis[full].mT @ response[rows[full], None])
        coefficients[subjects[full]] = solved[..., 0]
    return coefficients
