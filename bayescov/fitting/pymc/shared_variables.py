"""Random effects that subjects share, as variables of a PyMC model."""

from __future__ import annotations

from typing import Any

import pymc as pm
import pytensor.tensor as pt

from bayescov.specification.problem import Problem
from bayescov.structures.random_covariance import RandomEffects


def shared_means(problem: Problem, theta: Any) -> Any:
    """Zu, (N,), in the panel's order. Each grouping gets ``effect_<name>``, from standard normal ``z_<name>``."""
    model, declared, total = pm.modelcontext(None), problem.bound.declared, 0.0
    for addend in declared.addends:
        if isinstance(addend, RandomEffects) and not (grouping := addend.grouping).of_subjects:
            name = addend.sd_name.removeprefix("sd_")
            dims = f"{name}_level", f"{name}_term"
            model.add_coord(dims[0], [str(level) for level in grouping.levels])
            if dims[1] not in model.coords:
                model.add_coord(dims[1], grouping.terms)
            standard = pm.Normal(f"z_{name}", dims=dims)
            effects = pm.Deterministic(
                f"effect_{name}", standard @ addend.root(declared.unpack(theta), pt).T, dims=dims
            )
            total = total + (effects[grouping.codes] * grouping.values).sum(axis=1)
    return total
