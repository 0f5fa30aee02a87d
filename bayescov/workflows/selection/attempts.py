"""Fit variants of one model, keeping each failure as a reason."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from bayescov.api.estimate import Estimate
from bayescov.api.model import Model
from bayescov.base.parallel import run_tasks
from bayescov.errors import BayescovError, DataError, SpecificationError
from bayescov.fitting.optimise.linearised import find_maximum
from bayescov.fitting.optimise.solution import Solution
from bayescov.specification.problem import Problem
from bayescov.specification.variants import not_held, with_priors


def require_model(model: object) -> None:
    """Refuse anything but a `Model`."""
    if not isinstance(model, Model):
        raise SpecificationError(
            f"The first argument must be a bc.Model, not {type(model).__name__}. For a fit, pass fit.model."
        )


def vary(model: Model, **changes: Any) -> Model:
    """The model with another covariance or mean, on the same measurements; see `with_priors`."""
    other = with_priors(model, **changes)
    mine, theirs = model.problem.design, other.problem.design
    if len(mine.panel.rows) != len(theirs.panel.rows) or np.any(mine.panel.rows != theirs.panel.rows):
        raise DataError(
            f"It would use {len(theirs.panel.rows):,} measurements where the model uses {len(mine.panel.rows):,}, so "
            "their likelihoods do not compare. Drop the rows with missing covariates first."
        )
    if not np.array_equal(mine.mean.observed, theirs.mean.observed):
        raise DataError("It has another response, so its likelihood does not compare. Keep the left side of '~'.")
    return other


def fit_each(
    models: Sequence[Model], method: str, executor: Executor | None = None, progress: str | None = None
) -> list[Estimate | str]:
    """Each model's converged fit, or the reason that it has none."""
    outcomes = run_tasks(_solve, [(model.problem_for(method), method) for model in models], executor, progress)
    return [
        outcome if isinstance(outcome, str) else Estimate(model, outcome)
        for model, outcome in zip(models, outcomes, strict=True)
    ]


def fit_variants(
    model: Model,
    variants: Mapping[Any, Mapping[str, Any]],
    method: str,
    executor: Executor | None,
    progress: str | None,
) -> dict[Any, Estimate | str]:
    """`fit_each` for named changes to a model. A variant that cannot be built has that as its reason."""
    outcomes: dict[Any, Estimate | str] = {}
    models = {}
    for name, changes in variants.items():
        try:
            models[name] = vary(model, **changes)
        except BayescovError as error:
            outcomes[name] = str(error)
    outcomes.update(zip(models, fit_each(list(models.values()), method, executor, progress), strict=True))
    return {name: outcomes[name] for name in variants}


def fixed_value_notes(model: Model, outcomes: Mapping[Any, Estimate | str]) -> list[str]:
    """What the model fixes, and the variants that cannot hold it."""
    lacking: dict[str, list[str]] = {}
    for name, fit in outcomes.items():
        if isinstance(fit, str):
            continue
        if lost := not_held(model, fit.model):
            lacking.setdefault(f"no such parameter, so {', '.join(lost)} is not held.", []).append(str(name))
        if model.problem.design.mean.offset_columns and not fit.design.mean.offset_columns:
            lacking.setdefault("the formula is taken as written, without the model's offset.", []).append(str(name))
    return [*model.problem.space.notes, *(f"{'; '.join(names)}: {text}" for text, names in lacking.items())]


def _solve(task: tuple[Problem, str]) -> Solution | str:
    try:
        solution = find_maximum(*task)
    except BayescovError as error:
        return str(error)
    except np.linalg.LinAlgError:
        return "It did not converge: Σ became singular."
    return solution if solution.failure is None else f"It did not converge: {solution.failure}."
