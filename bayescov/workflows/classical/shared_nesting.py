"""Nesting among the random effects that subjects share, which pseudo-data for one subject cannot show."""

from __future__ import annotations

from dataclasses import fields, is_dataclass, replace

import numpy as np
from numpy.typing import NDArray

from bayescov.design.groupings import Grouping
from bayescov.design.random_terms import split_random, write_random
from bayescov.errors import SpecificationError
from bayescov.families.base import Family
from bayescov.results.point_estimate import PointEstimate
from bayescov.specification.problem import Problem
from bayescov.specification.variants import with_fixed_values
from bayescov.structures.random_covariance import RandomEffects


def within_clusters(fit: PointEstimate) -> Problem:
    """The fit's model as a normal one without shared effects. Its θ is the start of the fit's."""
    if fit.design.shared is None and fit.problem.family.is_normal:
        return fit.problem
    fixed, terms = split_random(fit.model.formula)
    own = [set(each.keys) for each in fit.design.groupings if each.of_subjects]
    formula = fixed + write_random(term for term in terms if set(term.columns) in own)
    return with_fixed_values(fit.model, formula=formula, family="normal").problem


def added_shared_effects(smaller: PointEstimate, larger: PointEstimate, measurements: NDArray) -> list[str]:
    """The larger fit's SDs of shared effects that are zero in the smaller. Refuses effects that are not nested.

    ``measurements`` places the smaller fit's measurements in the larger.
    """
    unmatched = smaller.problem.bound.declared.shared_effects
    values = smaller.problem.bound.declared.unpack(smaller.solution.values[smaller.space.theta])
    added = []
    for effects in larger.problem.bound.declared.shared_effects:
        covariance = np.zeros((effects.size, effects.size))
        kept = np.zeros(effects.size, dtype=bool)
        for each in list(unmatched):
            if (places := _places(each.grouping, effects.grouping, measurements)) is not None:
                covariance[np.ix_(places, places)] += each.covariance(values)
                kept[places] = True
                unmatched.remove(each)
        refuse_other_values(larger, effects, covariance)
        added += list(np.array(larger.space.plan.whole[effects.sd_name].titles, dtype=object)[~kept])
    if unmatched:
        raise SpecificationError(
            f"The fits are not nested: {larger.model.formula!r} lacks random effects of {unmatched[0].grouping.name!r} "
            f"that {smaller.model.formula!r} has. Write the shared terms alike in both, or use bc.compare."
        )
    return added


def refuse_other_values(larger: PointEstimate, effects: RandomEffects, covariance: NDArray) -> None:
    """Refuse a larger fit whose fixed values rule out the smaller fit's covariance of these effects."""
    variances = covariance.diagonal()
    # An effect that is absent may have any correlation.
    is_present = variances > 0
    needed = effects.parameters_of(covariance + np.diag(1e-10 * variances + ~is_present))
    needed[effects.sd_name] = np.sqrt(variances)
    pairs = (is_present[effects.layout.later] & is_present[effects.layout.earlier])[effects.free]
    needed[effects.partial_name] = np.where(pairs, needed[effects.partial_name], np.nan)
    plan = larger.space.plan
    fixed = plan.fixed_by_title
    for parameter in effects.parameters:
        for title, value in zip(plan.whole[parameter.name].titles, needed[parameter.name], strict=True):
            if title in fixed and abs(value - fixed[title]) > 1e-6 * (abs(fixed[title]) or 1.0):
                raise SpecificationError(
                    f"The fits are not nested: the larger one fixes {title} at {fixed[title]:g}, and the other "
                    f"has {value:g}. Fix it in both or in neither, or use bc.compare."
                )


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
    (narrow, held) = _family(smaller)
    (wide, needed) = _family(larger)
    added = wide.limits_to(narrow)
    if added is None or not needed.items() <= held.items():
        raise SpecificationError(
            "The fits are not nested: the larger one cannot have the other's family, link or ν. Use bc.compare."
        )
    return added


def _family(fit: PointEstimate) -> tuple[Family, dict[str, float]]:
    """The family with the values that ``priors`` fixes, as in ``StudentT(nu=4)``, and any that it has no field for."""
    family = fit.problem.family
    plan = fit.space.plan
    titles = {title for each in family.parameters() for title in plan.whole[each.name].titles}
    fixed = {title: value for title, value in plan.fixed_by_title.items() if title in titles}
    if is_dataclass(family) and fixed.keys() <= {each.name for each in fields(family)}:
        return replace(family, **fixed), {}
    return family, fixed
