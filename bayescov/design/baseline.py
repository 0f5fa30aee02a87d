"""One mean for all arms at the first visit, as a linear constraint on β."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.design.constraints import Constraints
from bayescov.design.mean import MeanDesign
from bayescov.design.rank import independent_columns
from bayescov.errors import SpecificationError, suggestion


def equal_at_baseline(mean: MeanDesign, arm: str, given: Constraints) -> Constraints:
    """The ``given`` constraints, and those that give the arms one mean at the first visit, whatever the covariates."""
    visits = mean.visits
    panel = mean.visits.panel
    in_terms = [name for name in visits.encoder.terms.names.variables if name in panel.table]
    names = list(dict.fromkeys([*in_terms, *visits.offset_columns]))
    if arm not in names or arm == panel.clock.column:
        others = [name for name in names if name != panel.clock.column]
        raise SpecificationError(
            f"equal_at_baseline={arm!r} must be the arm's column in the mean formula. {suggestion(arm, others)}"
        )
    frame = panel.frame(names)
    first = frame[panel.occasion == panel.occasion.min()].drop_duplicates()
    if first[arm].nunique() < 2:
        raise SpecificationError(
            f"equal_at_baseline needs a first visit that the arms share, but only one level of {arm!r} is measured at "
            f"{panel.clock.label(panel.times[[panel.occasion.min()]])[0]}. "
            "If entry was staggered, pass time_origin='subject'."
        )
    levels = frame[arm].drop_duplicates()
    # Each response has its own copy of the terms, and all have the one offset.
    width = len(mean.parts)
    at_first = _differences(visits, first, arm, levels)
    terms = np.kron(np.eye(width), at_first[:, :-1])
    constraints = _tie(terms, np.tile(at_first[:, -1], width), given, arm)

    anywhere = _differences(visits, frame.drop_duplicates(list({arm, panel.clock.column} & set(names))), arm, levels)
    moved = np.kron(np.eye(width), anywhere[:, :-1])
    has_known_effect = arm in visits.offset_columns or moved[:, given.fixed].any()
    if not has_known_effect and np.abs(constraints.rows(moved)).max() <= 1e-9 * np.abs(moved).max():
        raise SpecificationError(
            f"With equal means at the first visit, this formula lets {arm!r} have no effect at any visit. "
            f"Give it an interaction with time, as in {arm} * C({panel.clock.column})."
        )
    return constraints


def _differences(mean: MeanDesign, frame: pd.DataFrame, arm: str, levels: pd.Series) -> NDArray:
    """A triangle that spans the differences between the arms in these rows: of X's columns, and last of the offset."""
    frame = frame.reset_index(drop=True)
    frames = [frame.assign(**{arm: pd.Series(level, frame.index, frame[arm].dtype)}) for level in levels]
    # An offset that does not read the arm cancels, and may have no value for new rows.
    offsets = [mean.formula_offset(each) if arm in mean.offset_columns else np.zeros(len(each)) for each in frames]
    matrices = [np.column_stack([mean.matrix(each), offset]) for each, offset in zip(frames, offsets, strict=True)]
    differences = np.linalg.qr(np.concatenate([matrix - matrices[0] for matrix in matrices[1:]]), mode="r")
    # A difference that is only rounding error constrains nothing.
    return differences * (np.linalg.norm(differences, axis=0) > 1e-9 * np.sqrt(np.square(matrices).sum(axis=(0, 1))))


def _tie(terms: NDArray, offset: NDArray, given: Constraints, arm: str) -> Constraints:
    """Solve ``terms @ coefficients + offset = 0``, for the earliest that can, such as the arm's main effect."""
    free = given.rows(terms)
    known = given.known(terms, offset)
    independent = independent_columns(np.column_stack([free, known]))
    if independent[-1]:
        raise SpecificationError(
            f"An offset or a fixed coefficient makes the levels of {arm!r} differ at the first visit, and no free term "
            "can undo that. Make it zero there, or leave equal_at_baseline out."
        )
    tied = independent[:-1]
    solved = -np.linalg.lstsq(free[:, tied], np.column_stack([free * ~tied, known]))[0]
    ties = solved[:, :-1]
    values = given.values.copy()
    values[tied] = solved[:, -1]
    return replace(given, tied=tied, values=values, ties=np.where(np.abs(ties) > 1e-12, ties, 0.0))
