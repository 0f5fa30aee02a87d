"""A model's traits, in the words of its own data."""

from __future__ import annotations

from collections.abc import Sequence

from bayescov.base.requirements import Trait, Traits
from bayescov.data.panel import Panel
from bayescov.design.groupings import Grouping
from bayescov.errors import listing
from bayescov.families.base import Family


def find_traits(panel: Panel, family: Family, groupings: Sequence[Grouping], has_linear_mean: bool) -> Traits:
    """From what is known before the mean is built."""
    traits = {}
    if family.trait is not None:
        traits[family.trait] = family.title
    if panel.responses:
        traits[Trait.RESPONSES] = f"several responses ({listing(panel.responses)})"
    if not has_linear_mean:
        traits[Trait.CURVE] = "a nonlinear mean"
    if shared := [each.name for each in groupings if not each.of_subjects]:
        traits[Trait.SHARED_EFFECTS] = f"random effects of {listing(shared)}, which subjects share"
    if any(each.of_subjects for each in groupings):
        traits[Trait.SUBJECT_EFFECTS] = "subjects' random effects"
    return traits
