"""Warnings about data that can be fitted, but are probably not what the user meant."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from bayescov.data.frames import is_factor
from bayescov.data.panel import Panel
from bayescov.design.groupings import Grouping, level_labels
from bayescov.errors import listing

# A factor belongs to the subject if it is constant within this share of subjects.
MOSTLY_CONSTANT = 0.75
SUBJECT_TRAITS = ("arm", "group", "sex", "gender", "site", "centre", "center", "cohort")


def pooled_subjects(groupings: Sequence[Grouping], panel: Panel, identifiers: list[str]) -> list[str]:
    """A caution for each factor that is a part of a compound subject, as a number that restarts in each arm is.

    None is given for an outer part, such as a site: it comes first, and has fewer levels than the rest or a term for
    the subjects beside it.
    """
    cautions = []
    has_own_term = any(each.of_subjects for each in groupings)
    for grouping in groupings:
        part = [name for name in identifiers if name in grouping.keys]
        rest = [name for name in identifiers if name not in grouping.keys]
        if not (part and rest):
            continue
        inside, outside = (len(level_labels(panel.frame(names), names)[1]) for names in (part, rest))
        is_outer = part == identifiers[: len(part)] and (has_own_term or inside < outside)
        if inside < len(panel.subjects) and not is_outer:
            cautions.append(
                f"The random effects of {grouping.name!r} are shared by subjects who differ in {listing(rest)}. For "
                f"each subject's own, write {':'.join(identifiers)} right of the bar. If they are meant to be shared, "
                "copy the column under another name to say so."
            )
    return cautions


def shared_identifiers(panel: Panel, covariates: Iterable[str], identifiers: list[str], shared: bool) -> list[str]:
    """A caution for each column that seems to belong to the subject, yet changes within some."""
    cautions = []
    repeated = panel.counts > 1
    for name in dict.fromkeys(covariates):
        if name not in panel.table or name == panel.clock.column:
            continue
        column = panel.column(name)
        codes, levels = column.factorize()
        # Numbers with many values are measurements, unless the column's name says otherwise.
        is_trait = str(name).casefold() in SUBJECT_TRAITS
        if not (is_factor(column) or len(levels) == 2 or is_trait):
            continue
        first = codes[panel.starts[:-1]]
        changes = np.bincount(panel.subject, codes != first[panel.subject]) > 0
        steady = repeated & ~changes
        # Rescue medication is constant for most subjects too, but at one level.
        mostly_constant = steady.sum() >= MOSTLY_CONSTANT * repeated.sum() and len(np.unique(first[steady])) > 1
        # At scattered times, identifiers that restart in each arm give no duplicate rows to be refused.
        if changes.any() and (mostly_constant or (is_trait and not shared)):
            subject = panel.subjects.name
            cautions.append(
                f"Column {name!r} changes within {subject} {listing(panel.subjects[changes], 4)}, as if two subjects "
                f"shared an identifier. If they do, pass subject={[name, *identifiers]!r}. "
                "If it is a slip, correct the data."
            )
    return cautions
