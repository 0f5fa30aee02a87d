"""A subject's visits as they would be in the reference arm."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from bayescov.analysis.prediction import visits
from bayescov.analysis.prediction.visits import Visits
from bayescov.analysis.trials.trial_data import Arms, Trial
from bayescov.data.frames import plain_column
from bayescov.errors import DataError, SpecificationError, listing, warn
from bayescov.results.inference.variables import determines, is_shared, joint_codes

# With fewer subjects than this, an arm can share one value of a covariate by chance.
TELLING_SUBJECTS = 10


def in_reference_arm(trial: Trial, arms: Arms, own: Visits) -> Visits:
    """The same visits in the reference arm. Columns that the arm and the visit fix, such as a dose, change with it."""
    design = trial.design
    panel = trial.design.panel
    arm = arms.levels.get_indexer(plain_column(trial.model.data[arms.column]).astype(object))[panel.rows]
    members = np.flatnonzero(arm == arms.reference)
    reference = arms.levels[arms.reference]
    if len(members) == 0:
        raise DataError(f"The reference arm {reference!r} has no measurements. Choose another reference.")
    cells = joint_codes([panel.occasion, arm + 1])
    exemplars = np.full(len(panel.times), -1)
    exemplars[panel.occasion[members]] = panel.rows[members]
    at_visit = exemplars[np.searchsorted(panel.times, own.time)]
    is_telling = len(np.unique(panel.subject[members])) >= TELLING_SUBJECTS

    table = own.table.copy()
    changed = []
    for name in dict.fromkeys([*visits.mean_columns(design), *visits.covariance_columns(design)]):
        column = panel.table[name]
        codes = pd.factorize(column)[0][panel.rows]
        if determines(panel.occasion, codes):
            continue
        if determines(arm + 1, codes):
            source = np.full(len(own), panel.rows[members[0]])
        elif is_shared(cells) and determines(cells, codes):
            source = at_visit
        else:
            if is_telling and np.ptp(codes[members]) == 0:
                warn(
                    f"{name!r} has one value in the reference arm, but varies within another, so each subject keeps "
                    "their own in the reference arm's mean. If it is a part of the treatment, take it out of the model."
                )
            continue
        if (source < 0).any():
            raise DataError(
                f"{name!r} follows the arm and the visit, and is unknown where {reference!r} has no measurement. "
                f"Write it in the formula as a function of {arms.column!r} and the time."
            )
        table[name] = column.iloc[source].reset_index(drop=True)
        changed.append(name)
    if not set(changed) & set(visits.mean_columns(design)):
        raise SpecificationError(
            f"The mean formula does not depend on {arms.column!r}, so the reference arm has no mean of its own. "
            f"Add it to the formula, which reads {listing(visits.mean_columns(design))}."
        )
    return replace(own, table=table)
