"""A posterior with every group that ArviZ's functions read."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from bayescov.analysis.crossvalidation.pointwise import UNITS, log_likelihood
from bayescov.base import compat
from bayescov.base.validation import Seed, generator
from bayescov.errors import SizeError, check_choice, listing, warn
from bayescov.priors.prior_draws import draw_prior
from bayescov.results.conditioning.shared import fitted_with_effects
from bayescov.results.effect_blocks import effect_blocks
from bayescov.results.posterior_draws import PosteriorDraws, label_by_draw, unit_coordinates
from bayescov.specification.problem import Problem

MAX_PRIOR_DRAWS = 1000
MAX_PREDICTED = 250_000_000
# Dimensions that ArviZ adds as it plots.
RESERVED = ("chain", "draw", "sample", "group", "model", "column", "row")


def to_arviz(posterior: PosteriorDraws, unit: str, seed: Seed) -> Any:
    """See `Posterior.to_arviz`."""
    check_choice("unit", unit, UNITS)
    problem, values = posterior.problem, posterior.values
    panel, shape = problem.design.panel, posterior.chains.values.shape[:2]
    if (count := len(values) * len(panel.rows)) > MAX_PREDICTED:
        raise SizeError(
            f"The posterior predictive would hold {count:,} numbers, and the limit is {MAX_PREDICTED:,}. "
            "Take fewer draws, or use idata and compute_log_likelihood()."
        )
    random = generator(posterior.seed if seed is None else seed)
    observations = unit_coordinates(panel, "observation")
    groups = posterior.arviz_groups()
    with_effects = fitted_with_effects(posterior)
    for block in effect_blocks(problem):
        effects = {block.name: with_effects[:, block.place].reshape(-1, *block.shape)}
        axes = {axis: np.array(labels) for axis, labels in block.axes.items()}
        groups["posterior"].update(label_by_draw(effects, shape, axes))
    pointwise = {"y": log_likelihood(problem, with_effects, unit)}
    groups["log_likelihood"] = label_by_draw(pointwise, shape, unit_coordinates(panel, unit))
    groups["posterior_predictive"] = label_by_draw({"y": _replicates(problem, values, random)}, shape, observations)
    groups |= _prior_groups(posterior, observations, random)
    if (by := posterior.model.covariance.by) is not None:
        is_taken = by in RESERVED or by in groups["posterior"].variables
        for name in {"posterior", "prior"} & set(groups):
            if "group" in groups[name].dims:
                groups[name] = groups[name].rename(group=f"by_{by}" if is_taken else by)
    return compat.make_idata(groups)


def _prior_groups(
    posterior: PosteriorDraws, observations: dict[str, NDArray], random: np.random.Generator
) -> dict[str, xarray.Dataset]:
    problem, omitted = posterior.problem, "The groups prior and prior_predictive are left out"
    if not posterior.has_model_priors:
        warn(
            f"{omitted}, as the trace's priors are not this model's. "
            "Use pm.sample_prior_predictive on your own PyMC model."
        )
        return {}
    if (improper := problem.space.prior.improper).any():
        flat = listing(problem.space.blocks.titles[improper], 4)
        warn(f"{omitted}, as nothing can be drawn from the flat prior on {flat}. Give proper priors to have them.")
        return {}
    values = draw_prior(problem.space.prior, min(len(posterior.values), MAX_PRIOR_DRAWS), random)
    replicates = _replicates(problem, values, random)
    usable = np.isfinite(replicates).all(axis=1)
    if not usable.all():
        warn(
            f"{(~usable).sum()} of {len(values):,} draws from the priors give a Σ that is singular to rounding error, "
            "and are left out of prior and prior_predictive. So the priors are wider than those groups show."
        )
    if not usable.any():
        return {}
    return {
        "prior": posterior.label_parameters(posterior.reported(values[None, usable])),
        "prior_predictive": label_by_draw({"y": replicates[usable]}, (1, int(usable.sum())), observations),
    }


def _replicates(problem: Problem, values: NDArray, random: np.random.Generator) -> NDArray:
    """A new response for each row of (β, θ), (rows, N); NaN where Σ cannot be factored."""
    replicates = np.full((len(values), len(problem.design.panel.rows)), np.nan)
    for row, value in zip(replicates, values, strict=True):
        try:
            with np.errstate(all="ignore"):
                row[:] = problem.draw_response(value, random)
        except np.linalg.LinAlgError:
            continue
    replicates += problem.design.mean.offsets
    return replicates
