"""A model whose mean is a variable of a trace, in place of its formula's right side."""

from __future__ import annotations

import re
from typing import TypeVar

import numpy as np
import xarray
from numpy.typing import NDArray

from bayescov.design.random_terms import QUOTED, split_random, write_random
from bayescov.errors import DataError, SpecificationError, held_warnings, listing, suggestion
from bayescov.specification.specification import Specification

SAMPLE = ("chain", "draw")
S = TypeVar("S", bound=Specification)


def about_mean(model: S, posterior: xarray.Dataset, name: str) -> tuple[S, NDArray]:
    """The model with the variable's average for its mean, and each draw's departure from that, (chains, draws, N).

    The subjects' own random effects stay, as they are part of Σ. Those that subjects share are part of the mean.
    """
    model.problem.require("given_mean")
    draws = _by_row(model, posterior, name)
    column = re.sub(r"\W|^(?=\d)", "_", name, flags=re.ASCII) + "_mean"
    while column in model.data.columns:
        column += "_"
    average = draws.mean(axis=(0, 1))
    left = model.formula[: QUOTED.sub(lambda quoted: "." * len(quoted[0]), model.formula).index("~")].strip()
    of_subjects = [set(each.keys) for each in model.problem.design.groupings if each.of_subjects]
    own = [term for term in split_random(model.formula)[1] if set(term.columns) in of_subjects]
    with held_warnings():  # they were given when the model was made
        bare = model.replace(
            formula=f"{left} ~ 0 + offset({column}){write_random(own)}",
            data=model.data.assign(**{column: average}),
            priors=_fixed_in_covariance(model) or None,
            nonlinear=None,
            start=None,
            equal_at_baseline=None,
        )
    rows = bare.problem.design.panel.rows
    return bare, draws[..., rows] - average[rows]


def _by_row(model: Specification, posterior: xarray.Dataset, name: str) -> NDArray:
    """(chains, draws, rows of the data)."""
    if not isinstance(name, str):
        raise SpecificationError(f"mean must name a variable of the trace, such as 'mu', not a {type(name).__name__}.")
    if name not in posterior.data_vars:
        raise DataError(
            f"The trace has no variable {name!r}. Record the mean with pm.Deterministic({name!r}, ...) before you "
            f"sample. {suggestion(name, list(map(str, posterior.data_vars)))}"
        )
    if not set(SAMPLE) <= set(posterior[name].dims):
        raise DataError(f"The trace's {name!r} lacks the dimensions 'chain' and 'draw'. Pass it without stacking them.")
    variable = posterior[name].transpose(*SAMPLE, ...)
    values = variable.to_numpy().astype(float)
    design = model.problem.design
    panel = design.panel
    grid = design.covariance.grid
    draws = np.full((*values.shape[:2], len(model.data)), np.nan)
    if variable.ndim == 2 or values.shape[2:] == (len(model.data),):
        draws[:] = values.reshape(*values.shape[:2], -1)
    elif _labels(variable) == [[str(label) for label in panel.subjects], list(grid.schedule.labels)]:
        patterns = design.covariance.patterns
        draws[..., panel.rows] = values[..., panel.subject, grid.position[patterns.rows_of(patterns.of_subject)]]
    else:
        raise DataError(
            f"The mean needs one value for each of the {len(model.data):,} rows of the data, those with no response "
            f"included, but the trace's {name!r} has shape {values.shape[2:]}. Record what you gave RepeatedNormal."
        )
    if len(undefined := panel.rows[~np.isfinite(draws).all(axis=(0, 1))[panel.rows]]):
        raise DataError(
            f"The trace's {name!r} is missing or infinite in rows {listing(model.data.index[np.sort(undefined)], 5)}, "
            "which have a response. Give the model the data that were sampled."
        )
    return draws


def _labels(variable: xarray.DataArray) -> list[list[str]]:
    return [[str(label) for label in variable[dim].to_numpy()] for dim in variable.dims[2:]]


def _fixed_in_covariance(model: Specification) -> dict[str, float]:
    """The fixed values that outlast the mean."""
    shared = model.problem.bound.declared.shared_effects
    gone = {"beta", *(parameter.name for each in shared for parameter in each.parameters)}
    fixed = model.problem.space.plan.fixed_by_title
    return {title: value for title, value in fixed.items() if title.partition("[")[0] not in gone}
