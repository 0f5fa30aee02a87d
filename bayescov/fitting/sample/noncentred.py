"""Coordinates for sampling under a hierarchical prior, in which its scales make no funnel.

If an entry's likelihood is about N(x̂, 1/ℓ) and its prior N(μ, s²), its posterior has mean x̂ + w(μ − x̂) and
SD s√w, with w = 1/(1 + ℓs²). Measuring the entry from that mean in that SD is the non-centred form where the
data say little, and the centred form where they say much.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bayescov.base.coordinates import Bounds
from bayescov.fitting.optimise.hyperparameters import StandardisedLink, marginal_mode, standardised_links
from bayescov.fitting.optimise.integrated import near_the_mode
from bayescov.fitting.sample.precondition import Density, Preconditioner, check_mode, precondition
from bayescov.priors.links import NestedPrior
from bayescov.priors.normalising import LOCATION_AND_SCALE
from bayescov.specification.problem import Problem

# A first guess at the posterior SD of a bounded hyperparameter, on the log or logit scale. Warm-up refines it.
HYPERPARAMETER_SD = 0.7


class Standardiser:
    """The conditional mean and SD of a link's entries, on the unconstrained scale."""

    def __init__(self, link: NestedPrior, values: NDArray, sd: NDArray) -> None:
        self.link = link
        self.bounds = Bounds(link.lower, link.upper)
        self.reference = self.bounds.release(values[link.index])
        location, self.scale = self._prior(link.arguments_at(values))
        self.precision = np.maximum(sd[link.index] ** -2 - self.scale**-2, 1e-6 * self.scale**-2)
        pull = (self.reference - location) / (self.precision * self.scale**2)
        self.estimate = self.reference + np.clip(pull, -5 / np.sqrt(self.precision), 5 / np.sqrt(self.precision))
        self.mean, self.sd = self._posterior(link.arguments_at(values))

    def move(self, free: NDArray, arguments: dict[str, NDArray]) -> tuple[NDArray, NDArray]:
        """The entries under these arguments, from those under the typical ones, and the map's slope."""
        mean, sd = self._posterior(arguments)
        stretch = sd / self.sd
        moved = self.reference + mean - self.mean + stretch * (free - self.reference)
        return moved, np.broadcast_to(stretch, moved.shape)

    def _prior(self, arguments: dict[str, NDArray]) -> tuple[NDArray, NDArray]:
        location, scale = (arguments[key] for key in LOCATION_AND_SCALE[self.link.family])
        if self.bounds.trivial or self.link.family == "LogNormal":
            return location, scale
        # Truncation moves the prior's mass inwards, by about its scale.
        lower, upper = self.link.lower, self.link.upper
        margin = 0.5 / (1 / scale + 2 / (upper - lower))
        free = self.bounds.release(np.clip(location, lower + margin, upper - margin))
        return free, 2 * margin / np.abs(self.bounds.slope(free))

    def _posterior(self, arguments: dict[str, NDArray]) -> tuple[NDArray, NDArray]:
        location, scale = self._prior(arguments)
        weight = 1 / (1 + self.precision * scale**2)
        return self.estimate + weight * (location - self.estimate), scale * np.sqrt(weight)


class DeviationStandardiser(Standardiser):
    """The same for entries that are stored divided by their prior's scale."""

    def __init__(self, link: StandardisedLink, values: NDArray, sd: NDArray) -> None:
        self._typical = link.arguments_at(values)["sigma"]
        super().__init__(link, values, sd)

    def _prior(self, arguments: dict[str, NDArray]) -> tuple[NDArray, NDArray]:
        return arguments["mu"], arguments["sigma"] / self._typical

    def _posterior(self, arguments: dict[str, NDArray]) -> tuple[NDArray, NDArray]:
        mean, sd = super()._posterior(arguments)
        scale = self._prior(arguments)[1]
        return mean / scale, sd / scale


@dataclass(frozen=True, eq=False)
class NonCentred:
    """values = constrain(move(centre + root·v)), where the move changes nothing at typical hyperparameters."""

    problem: Problem
    centre: NDArray
    root: NDArray
    standardisers: list[Standardiser]

    def values(self, v: NDArray) -> NDArray:
        """(β, θ) for v of shape (..., p + K)."""
        return self.problem.space.prior.bounds.constrain(self.moved(v)[0])

    def moved(self, v: NDArray) -> tuple[NDArray, NDArray]:
        """(β, θ) on the unconstrained scale, and the log Jacobian of the move, (...)."""
        free = self.centre + v @ self.root.T
        typical = np.array(self.problem.space.prior.bounds.constrain(free))
        log_stretch = np.zeros(v.shape[:-1])
        for each in self.standardisers:
            index = each.link.index
            free[..., index], stretch = each.move(free[..., index], each.link.arguments_at(typical))
            log_stretch += np.log(stretch).sum(axis=-1)
        return free, log_stretch

    def log_density(self, v: NDArray, likelihood: Density | None = None) -> tuple[float, NDArray]:
        """As `Preconditioner.log_density`."""
        prior = self.problem.space.prior
        free = self.centre + self.root.dot(v)
        typical, moves = np.array(prior.bounds.constrain(free)), []
        for each in self.standardisers:
            arguments, steps = each.link.neighbours(typical)
            moved, stretch = each.move(free[each.link.index], arguments)
            free[each.link.index] = moved[0]
            moves.append((each.link, moved, stretch, steps))
        values, slope, value, by_jacobian = prior.bounds.linearise(free)
        log_likelihood, by_likelihood = (likelihood or self.problem.joint)(values)
        log_prior, by_prior = prior.log_density(values)
        gradient, by_parents = (by_likelihood + by_prior) * slope + by_jacobian, np.zeros(len(v))
        for link, moved, stretch, steps in moves:
            log_stretch = np.log(stretch)
            value += log_stretch[0].sum()
            link.add_slopes(by_parents, gradient[link.index] * (moved - moved[0]) + log_stretch, steps)
            gradient[link.index] *= stretch[0]
        return value + log_likelihood + log_prior, (gradient + by_parents * slope).dot(self.root)


def sampling_coordinates(problem: Problem) -> Preconditioner | NonCentred:
    """Coordinates in which the posterior is close to a standard normal, whatever the kind of prior."""
    problem = near_the_mode(problem)
    is_hierarchical = problem.space.prior.links or standardised_links(problem)
    return noncentre(problem) if is_hierarchical else precondition(problem)


def noncentre(problem: Problem) -> NonCentred:
    """Find typical hyperparameters, and the mode and curvature of the rest given them."""
    prior = problem.space.prior
    standardised = standardised_links(problem)
    mode = marginal_mode(problem, jacobian=True, tolerance=0.05, most=30, standardised=standardised)
    if prior.is_separable:  # otherwise the mode lies in the coordinates of the conditional priors
        check_mode(problem, mode.optimum)
    sd = np.linalg.norm(mode.root, axis=1)
    standardisers = [
        Standardiser(link, mode.values, sd)
        for link in prior.links
        if _has_location(link) and not prior.hyperparameters[link.index].any()
    ]
    standardisers += [DeviationStandardiser(link, mode.values, sd) for link in standardised]
    widths = np.where(prior.bounds.limited, HYPERPARAMETER_SD, problem.space.coordinates.units / 10)
    for each in standardisers:
        if (at := each.link.parents.get(LOCATION_AND_SCALE[each.link.family][0])) is not None:
            precision = np.bincount(at, 1 / (each.scale**2 + sd[each.link.index] ** 2), len(sd))
            located = (precision > 0) & ~prior.bounds.limited
            widths[located] = precision[located] ** -0.5
    root = mode.root + np.diag(widths * mode.hyperparameters)
    centre = prior.bounds.release(mode.values)
    return NonCentred(problem, centre, root, standardisers)


def _has_location(link: NestedPrior) -> bool:
    """Whether the link has a location and a scale that carry over to the unconstrained scale."""
    if link.family == "LogNormal":
        return not link.is_truncated
    return link.family in LOCATION_AND_SCALE and not link.family.startswith("Half")
