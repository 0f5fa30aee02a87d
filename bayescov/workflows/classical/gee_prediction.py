"""The population's mean for the rows of a data frame. See `GEE.predict`."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayescov.analysis.prediction import visits
from bayescov.analysis.prediction.gaps import Gaps
from bayescov.base.chunks import chunks
from bayescov.base.tables import Table, with_notes
from bayescov.base.validation import tail_probability
from bayescov.data.frames import as_frame
from bayescov.errors import ConvergenceWarning, check_choice, warn
from bayescov.results.fit import Interval
from bayescov.results.wald import through_inverse
from bayescov.workflows.classical.gee_fit import SolvedEquations


def predict(
    fit: SolvedEquations, new_data: pd.DataFrame | None, scale: str, level: float, inference: str | None
) -> Table:
    """One row for each of ``new_data``."""
    check_choice("scale", scale, ("response", "link"))
    tail = tail_probability(level)
    method = fit._inference(inference)
    design = fit.design
    frame = fit.model.data if new_data is None else as_frame(new_data)
    gaps = Gaps(frame.index, "The prediction is NaN in")
    origins = visits.first_visits(design, fit.model.data, frame)
    targets = visits.read_visits(design, frame, visits.mean_columns(design), origins, gaps)
    gaps.add(Gaps.MISSING, np.setdiff1d(np.arange(len(frame)), targets.rows, assume_unique=True))
    found = np.full((len(frame), len(Interval._fields)), np.nan)
    for some in chunks(len(targets), design.p):
        part, matrix, offsets = visits.with_mean(design, targets.take(some), gaps)
        if len(part) == 0:
            continue
        columns = method.t_tests(matrix, fit._beta, tail, offsets)
        exists = np.ones(len(part), dtype=bool)
        if scale == "response":
            exists = fit._equations.has_mean(columns["estimate"])
            gaps.add(f"the {fit.link} link gives no mean in the {fit.family} family's range there", part.rows[~exists])
            columns = through_inverse(columns, fit.mean_link)
        found[part.rows[exists]] = np.column_stack([columns[name] for name in Interval._fields])[exists]
    gaps.refuse_if_empty(found)
    gaps.warn()
    if not fit.converged:
        warn("The GEE did not converge, so do not rely on what is predicted from it.", ConvergenceWarning)

    what = "probability" if fit.family == "binomial" else f"mean of {design.mean.response_name}"
    where = f", on the {fit.link} scale" if scale == "link" and fit.link != "identity" else ""
    notes = [f"The population's {what}{where}, with {100 * level:g}% intervals.", *fit._meaning, *method.notes]
    return with_notes(pd.DataFrame(found, frame.index, list(Interval._fields)), notes)
