"""Nesting among subjects' own parameters, which leave no trace in the typical subject's Σ."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from bayescov.design.groupings import Grouping
from bayescov.design.own_effects import OwnEffects
from bayescov.design.random_terms import MEAN, OF_COVARIANCE, split_random, split_terms
from bayescov.errors import SpecificationError, listing
from bayescov.results.point_estimate import PointEstimate
from bayescov.specification.problem import Problem
from bayescov.specification.variants import with_fixed_values
from bayescov.structures.random_covariance import RandomEffects
from bayescov.structures.stationary import Independent
from bayescov.workflows.classical.shared_nesting import refuse_other_values


def typical_subject(fit: PointEstimate) -> Problem:
    """The fit's model without its random terms. Its θ is the start of the fit's."""
    model, structure = fit.model, fit.model.covariance
    if fixed := {term.formula: structure.formulas()[term.formula] for term in structure.random_terms()}:
        structure = replace(structure, **fixed)  # type: ignore[arg-type]
    changes: dict[str, object] = {"formula": split_random(model.formula)[0]}
    if model.nonlinear is not None:
        changes["nonlinear"] = {name: split_terms(text, name)[0] for name, text in model.nonlinear.items()}
    occasions = "shared" if fit.design.covariance.grid.schedule.shared else "own"
    return with_fixed_values(model, covariance=structure, occasions=occasions, **changes).problem


def added_own_effects(smaller: PointEstimate, larger: PointEstimate, measurements: NDArray) -> list[str]:
    """The larger fit's SDs that are zero in the smaller. Refuses effects that are not nested.

    ``measurements`` places the smaller fit's measurements in the larger.
    """
    small, large = _subject_effects(smaller), _subject_effects(larger)
    places = [] if small is None else [_place(k, smaller, larger, measurements) for k in range(small.size)]
    if small is not None and (lost := [term for term, at in zip(small.grouping.terms, places, strict=True) if at < 0]):
        raise SpecificationError(
            f"The fits are not nested: the larger one lacks the subjects' own {listing(lost)}. "
            "Write the terms alike in both, or use bc.compare."
        )
    assert large is not None
    covariance = np.zeros((large.size, large.size))
    if small is not None:
        block = large.grouping.block[places]
        if not (block[:, None] == block)[small.grouping.block[:, None] == small.grouping.block].all():
            raise SpecificationError(
                "The fits are not nested: effects that are correlated in the smaller one are independent in the "
                "larger. Give them one label in both, as in (1 | p | subject), or use bc.compare."
            )
        theta = smaller.solution.values[smaller.space.theta]
        covariance[np.ix_(places, places)] = small.covariance(smaller.problem.bound.declared.unpack(theta))
    refuse_other_values(larger, large, covariance)
    return list(np.delete(np.array(larger.space.plan.whole[large.sd_name].titles, dtype=object), places))


def _subject_effects(fit: PointEstimate) -> RandomEffects | None:
    addends = fit.problem.bound.declared.addends
    return next((each for each in addends if isinstance(each, RandomEffects) and each.grouping.of_subjects), None)


def _formulas_of(fit: PointEstimate) -> list[str]:
    """That of each of the subject's effects."""
    effects = _subject_effects(fit)
    return [] if effects is None else _formulas(effects.grouping)


def _formulas(grouping: Grouping) -> list[str]:
    return grouping.formulas if isinstance(grouping, OwnEffects) else [MEAN] * len(grouping.terms)


def _place(k: int, smaller: PointEstimate, larger: PointEstimate, measurements: NDArray) -> int:
    """Which of the larger fit's effects is the smaller one's k-th, or −1."""
    if not _formulas_of(larger):
        return -1
    small, large = smaller.design.groupings[0], larger.design.groupings[0]
    formula = _formulas(small)[k]
    structures = [type(fit.model.covariance) for fit in (smaller, larger)]
    # One factor on all variances means the same in every structure, and anything else does not. It misses a nugget.
    is_general = formula == "variance" and (small.terms[k] == formula or structures[0] is Independent)
    is_general = is_general and not smaller.model.covariance.nugget
    for j in (j for j, other in enumerate(_formulas(large)) if other == formula):
        if formula in OF_COVARIANCE:
            if small.terms[k] == large.terms[j] and (is_general or structures[0] is structures[1]):
                return j
        elif np.allclose(small.values[:, k], large.values[measurements, j]):
            return j
    return -1
