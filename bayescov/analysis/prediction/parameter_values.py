"""Values of (β, θ) to simulate from: a fit's uncertainty, or numbers that a user gives."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from bayescov.base.parameter_blocks import Block, Blocks
from bayescov.errors import SpecificationError, listing, suggestion
from bayescov.likelihood.profile import Profile
from bayescov.results.fit import Fit
from bayescov.results.integrated_uncertainty import IntegratedUncertainty
from bayescov.results.point_estimate import PointEstimate
from bayescov.results.reported import Reported
from bayescov.specification.problem import Problem

MAX_REJECTIONS = 200
# A draw is refused if a likelihood-ratio test rejects it at this level.
IMPLAUSIBLE = 1e-4


def fitted_values(fit: Fit, count: int, random: np.random.Generator) -> NDArray:
    """(count, p + K) rows of ``fit.values`` at random, with none repeated until all are used."""
    return fit.values[np.resize(random.permutation(len(fit.values)), count)]


def uncertain_values(fit: Fit, count: int, random: np.random.Generator) -> NDArray:
    """(count, p + K) draws from a posterior, or from the large-sample posterior about an estimate."""
    if not isinstance(fit, PointEstimate):
        return fitted_values(fit, count, random)
    if not (fit.converged and np.isfinite(fit.uncertainty.theta_covariance).all()):
        raise SpecificationError(
            f"The {fit.title} did not converge to a proper maximum, so its uncertainty is unknown. "
            "Fit a simpler structure, or impute from model.sample()."
        )
    if isinstance(fit.uncertainty, IntegratedUncertainty):
        propose = partial(_from_integral, fit, fit.uncertainty, random)
    else:
        propose = partial(_from_profile, fit, _root(fit.uncertainty.theta_covariance), random)
    return np.array([_first_plausible(fit, propose) for _ in range(count)])


def _first_plausible(fit: PointEstimate, propose: Callable[[], NDArray | None]) -> NDArray:
    for _ in range(MAX_REJECTIONS):
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            if (values := propose()) is not None:
                return values
    raise SpecificationError(
        f"The likelihood is too far from normal about this {fit.title} to draw its parameters. "
        "Impute from model.sample()."
    )


def _from_profile(fit: PointEstimate, root: NDArray, random: np.random.Generator) -> NDArray | None:
    """θ from its normal approximation in unconstrained coordinates, and then β given θ. None if it is implausible."""
    problem = fit.problem
    uncertainty = fit.uncertainty
    p = fit.design.p
    theta = problem.bound.coordinates.values(uncertainty.u + root @ random.normal(size=len(root)))
    if fit.method == "map":
        values = np.r_[fit.values[0, :p] + _root(uncertainty.beta_covariance) @ random.normal(size=p), theta]
        return values if _suits_mode(fit, values, problem.likelihood.joint(values)[0]) else None
    profile = Profile(problem.likelihood, theta, fit.method == "reml")
    if not _is_plausible(uncertainty.profile.value - profile.value, len(root)):
        return None
    return np.r_[profile.beta + _root(profile.beta_covariance) @ random.normal(size=p), theta]


def _from_integral(
    fit: PointEstimate, uncertainty: IntegratedUncertainty, random: np.random.Generator
) -> NDArray | None:
    """β and θ together, from their normal approximation. None if they are implausible."""
    size = uncertainty.root.shape[1]
    values = uncertainty.values_at(random.normal(size=(1, size)))[0]
    log_likelihood = uncertainty.rule.joint(values, differentiate=False)[0]
    if fit.method == "map":
        return values if _suits_mode(fit, values, log_likelihood) else None
    return values if _is_plausible(uncertainty.log_likelihood - log_likelihood, size) else None


def _is_plausible(loss: float, size: int) -> bool:
    """Whether a fall in the log likelihood suits so many parameters.

    On the log scale a weakly determined variance has a tail that the likelihood flatly rules out.
    """
    return bool(loss <= special.chdtri(max(size, 1), IMPLAUSIBLE) / 2)


def _suits_mode(fit: PointEstimate, values: NDArray, log_likelihood: float) -> bool:
    """Whether values are plausible about a MAP. A prior may make up for what they lose in the likelihood."""
    prior = fit.space.prior
    if not np.all((prior.bounds.lower <= values) & (values <= prior.bounds.upper)):
        return False
    # Its loss does not count, as a hierarchical prior is far higher at its mode than where its mass lies.
    gain = max(prior.log_density(values)[0] - prior.log_density(fit.values[0])[0], 0.0)
    return _is_plausible(fit.uncertainty.log_likelihood - log_likelihood - gain, len(values))


def _root(covariance: NDArray) -> NDArray:
    """A square root that allows for parameters held fixed, and for very different scales.

    It takes the symmetric root of the correlations. Eigenvectors alone can change sign with rounding, and a
    seed would then give other draws.
    """
    scale = np.sqrt(np.maximum(covariance.diagonal(), 0))
    unit = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariance / unit / unit[:, None])
    return scale[:, None] * vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


def given_values(problem: Problem, parameters: Mapping[str, Any]) -> NDArray:
    """(p + K,) from values by name. Derived quantities may be there too, if they agree."""
    blocks, reported = problem.space.blocks, Reported(problem)
    parameters = _by_block(reported.blocks, parameters)
    required = [block.name for block in blocks if block.labels]
    for name in parameters:
        if name not in reported.blocks.by_name:
            raise SpecificationError(f"No parameter is called {name!r}. {suggestion(name, required)}")
    if absent := [name for name in required if name not in parameters]:
        raise SpecificationError(
            f"parameters lacks {listing(absent)}. This model is set by {listing(required)}, and anything else "
            "that its fits report follows from those."
        )
    values = np.concatenate([_entries(blocks[name], parameters[name]) for name in required])
    lower, upper = blocks.bounds()
    if len(outside := np.flatnonzero(~((lower <= values) & (values <= upper) & np.isfinite(values)))):
        k = outside[0]
        raise SpecificationError(
            f"{blocks.titles[k]} must be a finite number from {lower[k]:g} to {upper[k]:g}, but is {values[k]:g}."
        )
    thresholds = problem.thresholds(values)
    if not (np.diff(thresholds) > 0).all():
        raise SpecificationError(f"The thresholds must rise, but are {listing(thresholds.tolist())}.")
    implied = reported(values)
    for name in set(parameters) - set(blocks.by_name):
        block = reported.blocks[name]
        if not np.allclose(_entries(block, parameters[name]), implied[block.place]):
            raise SpecificationError(
                f"{name!r} follows from {listing(required)}, and the value given disagrees with them. Leave it out."
            )
    return values


def _by_block(blocks: Blocks, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Gather single entries, such as ``"beta[age]"``, into their blocks."""
    gathered = dict(parameters)
    for block in blocks:
        titles = dict(zip(blocks.titles[block.place], block.labels, strict=True))
        entries = {
            label: gathered.pop(title) for title, label in titles.items() if title != block.name and title in gathered
        }
        if entries and block.name in gathered:
            raise SpecificationError(f"parameters gives {block.name!r} both whole and by entry. Keep one of them.")
        if entries:
            gathered[block.name] = entries
    return gathered


def _entries(block: Block, given: Any) -> NDArray:
    """A block's values from a Series or dict by label, or from numbers in order. One group's serve all."""
    labels = block.labels
    if isinstance(given, Mapping) or (isinstance(given, pd.Series) and given.index.inferred_type == "string"):
        by_label = {str(label): value for label, value in given.items()}
        if set(by_label) != set(labels):
            raise SpecificationError(f"{block.name!r} needs the labels {listing(labels, 20)}, not {listing(by_label)}.")
        given = [by_label[label] for label in labels]
    try:
        values = np.asarray(given, dtype=float)
        return values.ravel() if values.size == len(labels) else np.broadcast_to(values, block.shape).ravel()
    except (TypeError, ValueError):
        raise SpecificationError(
            f"{block.name!r} needs one number for each of {listing(labels, 20)}, but got {given!r}."
        ) from None
