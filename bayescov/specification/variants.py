"""A model with another mean or covariance, which keeps what the user fixed and the priors that still apply."""

from __future__ import annotations

from typing import TypeVar

from bayescov.errors import held_warnings
from bayescov.priors.choices import UnknownParameters
from bayescov.specification.specification import Specification

AnyModel = TypeVar("AnyModel", bound=Specification)


def with_fixed_values(model: AnyModel, **changes: object) -> AnyModel:
    """The changed model under default priors. It holds each fixed value if it has a parameter of that name."""
    fixed = model.problem.space.plan.fixed_by_key
    with held_warnings():  # they stay in the variant's cautions
        try:
            return model.replace(priors=fixed or None, **changes)
        except UnknownParameters as error:
            known = {key: value for key, value in fixed.items() if key not in error.keys}
            return model.replace(priors=known or None, **changes)


def with_priors(model: AnyModel, **changes: object) -> AnyModel:
    """`with_fixed_values`, and each prior whose parameters are unchanged. Another structure has its own."""
    if isinstance(model.priors, str):
        with held_warnings():
            return model.replace(**changes)
    other = with_fixed_values(model, **changes)
    plan = other.problem.space.plan
    replaced = set() if other.covariance == model.covariance else model.problem.bound.declared.structure_names
    priors = {
        each.full_key: each.value
        for each in model.problem.space.plan.choices
        if not each.is_fixed and each.block.name not in replaced and plan.titles_of(each.full_key) == each.titles
    }
    with held_warnings():
        return other.replace(priors={**priors, **plan.fixed_by_key}) if priors else other


def not_held(model: Specification, variant: Specification) -> list[str]:
    """The model's fixed values that a variant has no parameter for."""
    fixed = model.problem.space.plan.fixed_by_key
    return [f"{key} = {value:g}" for key, value in fixed.items() if not variant.problem.space.plan.titles_of(key)]
