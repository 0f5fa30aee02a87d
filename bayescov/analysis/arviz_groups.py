"""A posterior with every group that ArviZ's functions read."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from bayescov.analysis.checks.sensitivity import log_priors
from bayescov.analysis.crossvalidation.pointwise import UNITS, log_likelihood
from bayescov.base import compat
from bayescov.base.validation import Seed, generator
from bayescov.errors import SizeError, SpecificationError, check_choice, listing, warn
from bayescov.results.conditioning.shared import fitted_with_effects
from bayescov.results.effect_blocks import effect_blocks
from bayescov.results.posterior_draws import PosteriorDraws, label_by_draw, unit_coordinates
from bayescov.specification.problem import Problem

MAX_PRIOR_DRAWS = 1000
MAX_PREDICTED = 250_000_000
# Dimensions that ArviZ adds as it plots.
RESERVED = ("chain", "draw", "sample", "group", "model", "column", "row")


def to_arviz(posterior: PosteriorDraws, unit: str, seed: Seed, prior: bool | None) -> Any:
    """See `Posterior.to_arviz`."""
    check_choice("unit", unit, UNITS)
    check_choice("prior", prior, [None, True, False])
    obstacle = _why_no_prior_draws(posterior)
    if prior and obstacle:
        raise SpecificationError(f"There are no prior draws. {obstacle}")
    problem = posterior.problem
    values = posterior.values
    panel = problem.design.panel
    shape = posterior.chains.values.shape[:2]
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
    pointwise = {"y": log_likelihood(problem, with_effects, unit, shifts=posterior.mean_shifts)}
    groups["log_likelihood"] = label_by_draw(pointwise, shape, unit_coordinates(panel, unit))
    replicates = _replicates(problem, values, random)
    if posterior.mean_shifts is not None:
        replicates += posterior.mean_shifts
    groups["posterior_predictive"] = label_by_draw({"y": replicates}, shape, observations)
    if posterior.has_model_priors:
        groups["log_prior"] = label_by_draw(log_priors(problem, values), shape, {})
    if prior is not False and obstacle is None:
        groups |= _prior_groups(posterior, observations, random, is_asked=prior is True)
    if (by := posterior.model.covariance.by) is not None:
        is_taken = by in RESERVED or by in groups["posterior"].variables
        for name in {"posterior", "prior"} & set(groups):
            if "group" in groups[name].dims:
                groups[name] = groups[name].rename(group=f"by_{by}" if is_taken else by)
    return compat.make_idata(groups)


def _why_no_prior_draws(posterior: PosteriorDraws) -> str | None:
    problem = posterior.problem
    if not posterior.has_model_priors:
        return "The trace's priors are not this model's. Use pm.sample_prior_predictive on your own PyMC model."
    if (improper := problem.space.prior.improper).any():
        flat = listing(problem.space.blocks.titles[improper], 4)
        return f"Nothing can be drawn from the flat prior on {flat}. Give proper priors."
    return None


def _prior_groups(
    posterior: PosteriorDraws, observations: dict[str, NDArray], random: np.random.Generator, is_asked: bool
) -> dict[str, xarray.Dataset]:
    problem = posterior.problem
    values = problem.draw_prior(min(len(posterior.values), MAX_PRIOR_DRAWS), random)
    with np.errstate(all="ignore"):
        groups = {"prior": posterior.label_parameters(posterior.reported(values[None]))}
    replicates = _replicates(problem, values, random)
    usable = np.flatnonzero(np.isfinite(replicates).all(axis=1))
    predictive = label_by_draw({"y": replicates}, (1, len(values)), observations).isel(draw=usable)
    if len(usable) < len(values):
        predictive.attrs["note"] = (
            f"{len(values) - len(usable)} of {len(values):,} draws from the priors give a Σ that is singular to "
            "rounding error, and are left out of prior_predictive. So the priors are wider than it shows."
        )
        if is_asked:
            warn(predictive.attrs["note"])
    if len(usable):
        groups["prior_predictive"] = predictive
    return groups


def _replicates(problem: Problem, values: NDArray, random: np.random.Generator) -> NDArray:
    """A new response for each row of (β, θ), (rows, N); NaN where Σ cannot be factored."""
    replicates = np.full((len(values), len(problem.design.panel.rows)), np.nan)
    for row, value in zip(replicates, values, strict=True):
        try:
            with np.errstate(all="ignore"):
                row[:] = problem.draw_response(value, random)
        except np.linalg.LinAlgError:
            continue
    return problem.with_offsets(replicates)
