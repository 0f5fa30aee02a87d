"""What a reader of any fit should be told about its data."""

from __future__ import annotations

import numpy as np

from bayescov.design.design import Design
from bayescov.errors import listing
from bayescov.families.base import Family
from bayescov.likelihood.identification import Identification
from bayescov.specification.arguments import Arguments
from bayescov.structures.base import Structure
from bayescov.structures.several import Joint


def undetermined(design: Design, identification: Identification) -> list[str]:
    """What the data cannot determine."""
    cautions = []
    if design.aliased:
        cautions.append(
            f"Mean terms dropped, because the data cannot tell them from earlier terms: {listing(design.aliased)}. "
            "An empty cell or a repeated covariate does this."
        )
    # With no pairs at all there is no dependence to speak of, and the fit is a regression.
    if identification.nullity and design.covariance.grid.schedule.size > 1:
        hidden = identification.bound.declared.blocks.titles[identification.hidden(lambda theta: theta)]
        cautions.append(
            f"{_unseen(design)}, so {listing(hidden, 4)} cannot be identified. "
            "What depends on them is shown as NaN; a structure with fewer parameters would avoid this."
        )
    return cautions


def describe_data(design: Design, structure: Structure) -> list[str]:
    """What a reader of any fit should know about the data and their treatment."""
    panel = design.panel.visits
    grid = design.covariance.grid.visits
    schedule = grid.schedule
    size = f"{len(design.panel.rows):,} measurements on {len(panel.subjects):,} subjects"
    if schedule.shared:
        missed = len(panel.subjects) * schedule.size - len(panel.rows)
        gaps = f", and {missed:,} missed visits are marginalised out" if missed else ""
        notes = [f"{size}. Shared occasions: one schedule of {schedule.size}{gaps}."]
    else:
        notes = [f"{size}. Own occasions: Σ is built on each subject's own times, up to {schedule.size}."]
    if isinstance(structure, Joint):
        lacking = len(panel.rows) * len(design.panel.responses) - len(design.panel.rows)
        gaps = f" At the visits made, {lacking:,} missing values are marginalised out." if lacking else ""
        notes.append(f"Responses: {listing(design.panel.responses, 20)}. {structure.description}{gaps}")
    lags = np.diff(grid.time)[grid.position[1:] > 0]
    if structure.counts_steps and len(lags) and np.ptp(lags) > 1e-6 * lags.max():
        remedy = (
            "List any visit that nobody attended in schedule=."
            if schedule.shared
            else "If the visits were planned, occasions='shared' counts missed ones too."
        )
        notes.append(f"Times are unequally spaced, but this structure counts steps, so spacing is ignored. {remedy}")
    return [*notes, *panel.notes]


def describe_options(arguments: Arguments, design: Design, family: Family) -> list[str]:
    """The parts of a model that its table of parameters does not show."""
    notes = []
    if design.groupings:
        sizes = ", ".join(f"{len(each.levels):,} of {each.name}" for each in design.groupings)
        notes.append(f"Random effects are integrated out. Levels: {sizes}.")
    notes += [*family.notes, *family.describe(design)]
    if design.own is not None:
        notes.append("The coefficients describe the typical subject, whose effects are zero.")
    elif not design.mean.is_linear:
        notes.append("The mean is nonlinear. REML, and a maximum's standard errors, are those of its linearisation.")
    if arguments.weights is not None:
        notes.append(f"Each error variance is divided by its weight, {arguments.weights}.")
    if arguments.equal_at_baseline is not None:
        notes.append(f"All levels of {arguments.equal_at_baseline} have the same mean at the first visit.")
    return notes


def _unseen(design: Design) -> str:
    """Which visits leave parameters unidentified, as the start of a sentence."""
    grid = design.covariance.grid
    patterns = design.covariance.patterns
    labels = grid.schedule.labels
    for group, _ in design.covariance.sections if grid.schedule.shared and grid.longest <= 200 else []:
        mine = np.flatnonzero(design.covariance.series_group[patterns.series] == group)
        attended = np.zeros((len(mine), grid.longest))
        attended[np.repeat(np.arange(len(mine)), patterns.lengths[mine]), grid.position[patterns.rows_of(mine)]] = 1
        together = attended.T @ attended
        where = "" if design.covariance.groups is None else f" in group {design.covariance.groups[group]}"
        if len(empty := np.flatnonzero(together.diagonal() == 0)):
            return f"Nobody{where} was measured at {listing(labels[t] for t in empty)}"
        if len(apart := np.argwhere(np.triu(together == 0))):
            pairs = listing(f"{labels[j]} and {labels[t]}" for j, t in apart)
            return f"Visits {pairs} are never seen together{where}"
    return "The visits are too few for this structure"
