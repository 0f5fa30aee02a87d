"""A posterior's predictions as draws. See `Posterior.predict`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayescov.analysis.prediction import visits
from bayescov.analysis.prediction.predict import predictions, read_request, values_of_a_row
from bayescov.analysis.prediction.simulation import draw_rows
from bayescov.data.panel import RESPONSE
from bayescov.errors import SpecificationError
from bayescov.families.discrete import as_labels
from bayescov.results.fit import Fit
from bayescov.results.labelled_draws import count_chains, label_draws


def predicted_draws(fit: Fit, new_data: Any, kind: str | None, given: Any) -> Any:
    """One value for each draw and row. Measurements are drawn jointly, from the posterior's own seed."""
    chains = count_chains(fit)
    request = read_request(fit, new_data, kind, given)
    frame, kind, conditional, targets, history, gaps = request
    if kind == "subject" and fit.problem.own is None:
        raise SpecificationError("draws=True gives kind='mean' or 'measurement'. Leave it out for kind='subject'.")
    panel = fit.design.panel
    # A measurement is one category, and a mean is the probability of each.
    axis, labels = (RESPONSE, panel.responses) if kind == "measurement" else values_of_a_row(fit.problem)
    found = np.full((len(fit.values), len(frame) * (len(labels) or 1)), np.nan)
    if kind != "measurement":
        for cells, means in predictions(fit, request, 0.95, every_draw=True).means():
            found[:, cells] = means
    else:
        if (subject := visits.subject_column(fit.design)) not in targets.table:  # each row is then a subject of its own
            targets = replace(targets, table=targets.table.assign(**{subject: targets.rows}))
        random = np.random.default_rng(getattr(fit, "seed", 0))
        targets, drawn = draw_rows(
            fit.problem, fit, fit.values, targets, history if conditional else None, random, gaps, censor=False
        )
        found[:, targets.cells(panel.width)] = drawn
    gaps.refuse_if_empty(found)
    gaps.warn()
    if kind == "measurement" and (categories := fit.problem.family.categories):
        found = np.asarray(as_labels(found.ravel(), categories, None)).reshape(found.shape)
    axes = {"row": frame.index.to_flat_index()} | ({axis: pd.Index(labels)} if labels else {})
    array = label_draws(found.reshape(len(found), *map(len, axes.values())), chains, axes, "prediction")
    names = [name for name in (*fit.design.subject_columns, fit.design.panel.clock.column) if name in frame]
    return array.assign_coords({name: ("row", np.asarray(frame[name])) for name in names if name not in array.dims})
