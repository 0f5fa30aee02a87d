"""Random effects that are not integrated out, as variables of a PyMC model."""

from __future__ import annotations

from typing import Any

import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayescov.specification.problem import Problem
from bayescov.structures.random_covariance import RandomEffects


def declare_effects(covariance: RandomEffects, levels: pd.Index, problem: Problem, theta: Any) -> Any:
    """``effect_<name>``, (levels, q), from standard normal ``z_<name>``."""
    model = pm.modelcontext(None)
    name = covariance.sd_name.removeprefix("sd_")
    dims = f"{name}_level", f"{name}_term"
    model.add_coord(dims[0], [str(level) for level in levels])
    if dims[1] not in model.coords:
        model.add_coord(dims[1], covariance.grouping.terms)
    standard = pm.Normal(f"z_{name}", dims=dims)
    root = covariance.root(problem.bound.declared.unpack(theta), pt)
    return pm.Deterministic(f"effect_{name}", standard @ root.T, dims=dims)


def shared_means(problem: Problem, theta: Any) -> Any:
    """Zu, (N,), in the panel's order, for the effects that subjects share."""
    total = 0.0
    for addend in problem.bound.declared.addends:
        if isinstance(addend, RandomEffects) and not (grouping := addend.grouping).of_subjects:
            effects = declare_effects(addend, grouping.levels, problem, theta)
            total = total + (effects[grouping.codes] * grouping.values).sum(axis=1)
    return total
