"""Whether two models describe the same measurements, and the same space of means."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bayescov.design.design import Design
from bayescov.design.layout import ranges
from bayescov.errors import DataError, SpecificationError, listing
from bayescov.specification.problem import Problem

# Unit vectors that leave another space by less than this lie in it, but for rounding error.
SPAN_TOLERANCE = 1e-6
# The same for a difference of offsets, as a share of their length.
OFFSET_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Alignment:
    """Where each subject (m,) and measurement (N,) of the first model lies in the second."""

    subjects: NDArray
    measurements: NDArray


def align(first: Design, second: Design, names: str) -> Alignment:
    """Match two models' measurements, whatever their order and units of time. ``names`` names both in errors."""
    ours, theirs = first.panel, second.panel
    remedy = "Fit both to the same rows; a covariate with missing values drops rows from the model that uses it."
    if ours.responses != theirs.responses:
        raise DataError(
            f"{names} have different responses, {first.mean.response_name!r} and {second.mean.response_name!r}. "
            "Give both the same ones, in the same order."
        )
    subjects = theirs.subjects.get_indexer(ours.subjects)
    if (subjects < 0).any() and (as_text := theirs.subjects.astype(str)).is_unique:
        subjects = as_text.get_indexer(ours.subjects.astype(str))
    if len(ours.rows) != len(theirs.rows) or len(ours.subjects) != len(theirs.subjects):
        raise DataError(
            f"{names} are fitted to different data: {len(ours.rows):,} measurements on {len(ours.subjects):,} "
            f"subjects, and {len(theirs.rows):,} on {len(theirs.subjects):,}. {remedy}"
        )
    if (unlike := (subjects < 0) | (theirs.counts[subjects] != ours.counts)).any():
        raise DataError(
            f"{names} are fitted to different data: the rows of subject {listing(ours.subjects[unlike], 4)} differ. "
            + remedy
        )
    measurements = ranges(theirs.starts[subjects], ours.counts)
    response = first.mean.observed
    other = second.mean.observed[measurements]
    spread = np.array([part.observed.std() for part in first.mean.parts])[ours.response]
    unlike = np.abs(response - other) > 1e-9 * spread + 1e-14 * np.abs(response)
    if unlike.any() and first.mean.response_name != second.mean.response_name:
        raise DataError(
            f"{names} have different responses, {first.mean.response_name!r} and {second.mean.response_name!r}, so "
            "their likelihoods are densities of different data. Use one response, on one scale."
        )
    if (ours.clock.column, ours.clock.per_subject) == (theirs.clock.column, theirs.clock.per_subject):
        unlike |= _ranks(ours.occasion) != _ranks(theirs.occasion[measurements])
    if unlike.any():
        raise DataError(
            f"{names} are fitted to different data: the responses or visits of subject "
            f"{listing(ours.subjects[np.unique(ours.subject[unlike])], 4)} differ. {remedy}"
        )
    return Alignment(subjects, measurements)


def refuse_other_measures(first: Problem, second: Problem, alignment: Alignment, names: str) -> None:
    """Refuse likelihoods of which one is a probability where the other is a density, or is of other intervals."""
    ours = first.family.inexact(first.design.mean)
    theirs = second.family.inexact(second.design.mean)[alignment.measurements]
    if (unlike := (ours != theirs).any(axis=1)).any():
        raise SpecificationError(
            f"{names} have {first.family.title} and {second.family.title}, and differ in which measurements are exact "
            f"or how they are censored ({unlike.sum():,} of {len(unlike):,}). A probability and a density cannot be "
            "compared. Give both the same limits, or both a discrete family."
        )


def place_mean(inner: Design, beta: NDArray, larger: Problem, measurements: NDArray) -> NDArray | None:
    """The larger model's β for the inner's mean at ``beta``. None unless it can have every mean of the inner.

    ``measurements`` places the inner's in the larger.
    """
    outer = larger.design
    # Thresholds stand for a constant, unless one is fixed.
    rising = larger.family.rising
    has_thresholds = bool(rising) and not any(title.startswith(rising) for title in larger.space.plan.fixed_by_title)
    expression, narrow = inner.mean.predictors(inner.ols.kept)
    other, wide = outer.mean.predictors(outer.ols.kept)
    if expression != other or narrow.keys() != wide.keys():
        return None
    placed = np.empty(outer.p)
    for name, (matrix, place, offsets) in narrow.items():
        columns = wide[name].matrix[measurements]
        basis, triangle = np.linalg.qr(np.c_[columns, np.ones(len(columns))] if has_thresholds else columns)
        shift = offsets - wide[name].offsets[measurements]
        if not _spans(basis, matrix, shift, OFFSET_TOLERANCE * np.linalg.norm([offsets, shift])):
            return None
        placed[wide[name].place] = np.linalg.solve(triangle, basis.T @ (matrix @ beta[place] + shift))[
            : columns.shape[1]
        ]
    return placed


def _spans(basis: NDArray, matrix: NDArray, shift: NDArray, rounding: float) -> bool:
    """Whether orthonormal columns span those of a matrix and, but for some rounding error, a shift."""
    columns = np.column_stack([np.linalg.qr(matrix)[0], shift])
    left = np.linalg.norm(columns - basis @ (basis.T @ columns), axis=0)
    return bool((left[:-1] <= SPAN_TOLERANCE).all() and left[-1] <= rounding)


def recoding_constant(first: Design, second: Design, alignment: Alignment, names: str) -> float:
    """What to add to the second's restricted log likelihood to put it in the first's coding of the mean.

    If X₂ = X₁A, then log|X₂'Σ⁻¹X₂| exceeds log|X₁'Σ⁻¹X₁| by 2 log|A| for every Σ. Any other mean is refused.
    """
    rows = alignment.measurements
    response = first.mean.linear_response
    shift = response - second.mean.linear_response[rows]
    # A curve is linearised where least squares stopped, which is known only to a share of the residuals' length.
    rounding = SPAN_TOLERANCE * np.sqrt(first.ols.variance * len(rows)) + 1e-14 * np.linalg.norm([response, shift])
    if first.p != second.p or not _spans(first.matrix() @ first.ols.inverse, second.matrix(rows), shift, rounding):
        raise SpecificationError(
            f"{names} are REML fits with different mean designs or offsets, and restricted likelihoods compare only "
            "under the same mean. Fit them with optimize('ml')."
        )
    return float(np.log(np.abs(second.ols.triangle.diagonal() / first.ols.triangle.diagonal())).sum())


def _ranks(values: NDArray) -> NDArray:
    return np.unique(values, return_inverse=True)[1]
