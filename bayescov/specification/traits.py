"""A model's traits, in the words of its own data."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from bayescov.base.requirements import Trait, Traits
from bayescov.data.panel import Panel
from bayescov.design.groupings import Grouping
from bayescov.design.random_terms import MEAN
from bayescov.errors import listing
from bayescov.families.base import Family


def find_traits(
    panel: Panel, family: Family, groupings: Sequence[Grouping], has_linear_mean: bool, own: Collection[str] = ()
) -> Traits:
    """From what is known before the mean is built. ``own`` names the formulas of subjects' own parameters."""
    traits = {}
    if family.trait is not None:
        traits[family.trait] = family.title
    if panel.responses:
        traits[Trait.RESPONSES] = f"several responses ({listing(panel.responses)})"
    if not has_linear_mean:
        traits[Trait.CURVE] = "a nonlinear mean"
    if shared := [each.name for each in groupings if not each.of_subjects]:
        traits[Trait.SHARED_EFFECTS] = f"random effects of {listing(shared)}, which subjects share"
    if own:
        traits[Trait.OWN_PARAMETERS] = f"subjects' own {listing(name for name in own if name != MEAN)}"
    if MEAN in own or (not own and any(each.of_subjects for each in groupings)):
        traits[Trait.SUBJECT_EFFECTS] = "subjects' random effects"
    return traits
