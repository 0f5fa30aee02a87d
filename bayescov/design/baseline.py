"""One mean for all arms at the first visit, as a linear constraint on β."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from bayescov.design.mean import MeanDesign
from bayescov.design.rank import independent_columns
from bayescov.errors import SpecificationError, suggestion


def equal_at_baseline(mean: MeanDesign, arm: str) -> MeanDesign:
    """The design in which the arms have equal means at the first visit, whatever the other covariates."""
    panel = mean.panel
    names = [name for name in mean.encoder.terms.names.variables if name in panel.table]
    if arm not in names or arm == panel.clock.column:
        others = [name for name in names if name != panel.clock.column]
        raise SpecificationError(
            f"equal_at_baseline={arm!r} must be the arm's column in the mean formula. {suggestion(arm, others)}"
        )
    frame = panel.frame(names)
    first = frame[panel.occasion == panel.occasion.min()].drop_duplicates().reset_index(drop=True)
    if first[arm].nunique() < 2:
        raise SpecificationError(
            f"equal_at_baseline needs a first visit that the arms share, but only one level of {arm!r} is measured at "
            f"{panel.clock.label(panel.times[[panel.occasion.min()]])[0]}. "
            "If entry was staggered, pass time_origin='subject'."
        )
    levels = frame[arm].drop_duplicates()
    matrices = [mean.matrix(first.assign(**{arm: pd.Series(level, first.index, frame[arm].dtype)})) for level in levels]
    differences = np.linalg.qr(np.concatenate([matrix - matrices[0] for matrix in matrices[1:]]), mode="r")
    # A difference that is only rounding error constrains nothing.
    differences *= np.linalg.norm(differences, axis=0) > 1e-9 * np.sqrt(np.square(matrices).sum(axis=(0, 1)))
    # The earliest columns that can absorb the constraints, such as the arm's main effect, follow from the rest.
    dependent = independent_columns(differences)
    constraint = np.diag(1.0 * ~dependent)
    solved = np.linalg.lstsq(differences[:, dependent], differences[:, ~dependent])[0]
    constraint[np.ix_(dependent, ~dependent)] = -np.where(np.abs(solved) > 1e-12, solved, 0.0)
    constrained = replace(mean, constraint=constraint, column_sums=mean.column_sums @ constraint)
    some = frame.drop_duplicates(list({arm, panel.clock.column} & set(names))).reset_index(drop=True)
    moved = mean.matrix(some) - mean.matrix(
        some.assign(**{arm: pd.Series(levels.iloc[0], some.index, frame[arm].dtype)})
    )
    if np.abs(moved @ constraint).max() <= 1e-9 * np.abs(moved).max():
        raise SpecificationError(
            f"With equal means at the first visit, this formula lets {arm!r} have no effect at any visit. "
            f"Give it an interaction with time, as in {arm} * C({panel.clock.column})."
        )
    return constrained
