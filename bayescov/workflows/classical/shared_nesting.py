"""Nesting among the random effects that subjects share, which pseudo-data for one subject cannot show."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from bayescov.design.groupings import Grouping
from bayescov.design.random_terms import split_random, write_random
from bayescov.errors import SpecificationError, held_warnings
from bayescov.results.point_estimate import PointEstimate
from bayescov.specification.problem import Problem
from bayescov.structures.additive import Addend, FamilyParameters
from bayescov.structures.random_covariance import RandomEffects


def within_clusters(fit: PointEstimate) -> Problem:
    """The fit's model as a normal one without shared effects. Its θ is the start of the fit's."""
    if fit.design.shared is None and fit.problem.family.is_normal:
        return fit.problem
    fixed, terms = split_random(fit.model.formula)
    own = [set(each.keys) for each in fit.design.groupings if each.of_subjects]
    names = [
        each.name
        for addend in fit.problem.bound.declared.addends
        if _leaves_sigma(addend)
        for each in addend.parameters
    ]
    priors = fit.model.priors
    if isinstance(priors, Mapping):
        priors = {key: value for key, value in priors.items() if key.partition("[")[0] not in names}
    with held_warnings():
        return fit.model.replace(
            formula=fixed + write_random(term for term in terms if set(term.columns) in own),
            priors=priors,
            family="normal",
        ).problem


def added_shared_effects(smaller: PointEstimate, larger: PointEstimate, measurements: NDArray) -> list[str]:
    """The larger fit's SDs of shared effects that are zero in the smaller. Refuses effects that are not nested.

    ``measurements`` places the smaller fit's measurements in the larger.
    """
    unmatched = [each for each in smaller.design.groupings if not each.of_subjects]
    declared, added = larger.problem.bound.declared, []
    for addend in declared.addends:
        if isinstance(addend, RandomEffects) and not addend.grouping.of_subjects:
            found = [(each, _places(each, addend.grouping, measurements)) for each in unmatched]
            matches = [(each, places) for each, places in found if places is not None]
            kept = [place for _, places in matches for place in places]
            unmatched = [each for each in unmatched if all(each is not match for match, _ in matches)]
            added += [title for k, title in enumerate(declared.blocks[addend.sd_name].titles) if k not in kept]
    if unmatched:
        raise SpecificationError(
            f"The fits are not nested: {larger.model.formula!r} lacks random effects of {unmatched[0].name!r} that "
            f"{smaller.model.formula!r} has. Write the shared terms alike in both, or use bc.compare."
        )
    return added


def _places(small: Grouping, large: Grouping, measurements: NDArray) -> list[int] | None:
    """Where the small grouping's terms lie among the large one's; None unless the levels and correlations allow it."""
    pairs = np.unique(small.codes * len(large.levels) + large.codes[measurements])
    if not len(pairs) == len(small.levels) == len(large.levels):
        return None
    same = np.array(
        [[np.allclose(column, other) for other in large.values[measurements].T] for column in small.values.T]
    )
    if not same.any(axis=1).all():
        return None
    places = same.argmax(axis=1)
    together = small.block[:, None] == small.block
    return places.tolist() if (large.block[places, None] == large.block[places])[together].all() else None


def added_tails(smaller: PointEstimate, larger: PointEstimate) -> list[str]:
    """The larger fit's family parameters that are on a boundary in the smaller. Refuses families not nested."""
    added = larger.problem.family.limits_to(smaller.problem.family)
    if added is None:
        raise SpecificationError(
            "The fits are not nested: the larger one cannot have the other's family, or its ν. Use bc.compare."
        )
    return added


def _leaves_sigma(addend: Addend) -> bool:
    return isinstance(addend, FamilyParameters) or (
        isinstance(addend, RandomEffects) and not addend.grouping.of_subjects
    )
