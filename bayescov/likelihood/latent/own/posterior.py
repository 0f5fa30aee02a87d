"""Subjects' effects given their measurements and the parameters: moments by quadrature, and draws by resampling."""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from bayescov.base.chunks import chunk_length
from bayescov.likelihood.latent.own import rules
from bayescov.likelihood.latent.own.density import Population
from bayescov.likelihood.latent.own.modes import EXACT, ROUGH, find_modes
from bayescov.likelihood.latent.own.rules import QuadratureRule
from bayescov.likelihood.latent.own.subjects import OwnSubjects

# A draw is chosen from this many candidates for each nonlinear effect.
CANDIDATES = 16


class Mixture(NamedTuple):
    """The standardised effects (u, e) as k normal components, for D values of the parameters and m subjects.

    Attributes
    ----------
    weights : (k, D, m)
        They sum to one.
    means : (k, D, m, q)
    roots : (k, D, m, l, l)
        Those of the covariance of e. Within a component u is known.
    """

    weights: NDArray
    means: NDArray
    roots: NDArray

    def moments(self) -> tuple[NDArray, NDArray]:
        """The mean (D, m, q) and the covariance (D, m, q, q)."""
        mean = np.einsum("kdm,kdmq->dmq", self.weights, self.means)
        apart = self.means - mean
        covariance = np.einsum("kdmi,kdmj->dmij", self.weights[..., None] * apart, apart)
        d = mean.shape[-1] - self.roots.shape[-1]
        covariance[..., d:, d:] += np.einsum("kdm,kdmij->dmij", self.weights, self.roots @ self.roots.mT)
        return mean, covariance

    def points(self, normals: NDArray) -> NDArray:
        """One value of (u, e) from each component, for standard normals (k, D or 1, l)."""
        points = self.means.copy()
        points[..., points.shape[-1] - normals.shape[-1] :] += (self.roots @ normals[:, :, None, :, None])[..., 0]
        return points


@np.errstate(all="ignore")
def mixture(
    population: Population, rule: QuadratureRule, guess: NDArray | None = None, tolerance: float = EXACT
) -> Mixture:
    """One component for each of the rule's points."""
    u = find_modes(population, guess, tolerance).place(rule.points)
    parts = [(given.log_density(), *given.linear_effects()) for _, given in population.at(u)]
    heights, means, roots = (np.concatenate(each) for each in zip(*parts, strict=True))
    weights = special.softmax(heights + rule.log_weights.reshape(len(u), -1, 1), axis=0)
    return Mixture(weights, np.nan_to_num(np.concatenate([u, means], axis=-1)), np.nan_to_num(roots))


def standard_moments(subjects: OwnSubjects, values: NDArray) -> tuple[NDArray, NDArray]:
    """The mean (D, m, q) and the covariance (D, m, q, q) of (u, e), for D rows of (β, θ)."""
    rule = rules.for_moments(len(subjects.own.nonlinear))
    parts = [mixture(each, rule, guess).moments() for each, guess in _populations(subjects, values, len(rule.points))]
    means, covariances = zip(*parts, strict=True)
    return np.concatenate(means), np.concatenate(covariances)


def effect_moments(subjects: OwnSubjects, values: NDArray) -> tuple[NDArray, NDArray]:
    """The effects' means and variances, each (D, m, q)."""
    mean, covariance = standard_moments(subjects, values)
    root = Population(subjects, values).root
    return mean @ root.mT, np.einsum("dij,dmjk,dik->dmi", root, covariance, root, optimize=True)


def weighted_effects(subjects: OwnSubjects, values: NDArray, shares: NDArray) -> tuple[NDArray, NDArray]:
    """Effects (D, k, m, q) and their weights (D, k, m), for D rows of (β, θ) and k points (k, q) in the unit cube."""
    d = len(subjects.own.nonlinear)
    rule = rules.scattered(shares[:, :d])
    effects, weights = [], []
    for population, guess in _populations(subjects, values, len(shares)):
        found = mixture(population, rule, guess)
        effects.append(found.points(special.ndtri(shares[:, None, d:])) @ population.root.mT)
        weights.append(found.weights)
    return np.concatenate(effects, axis=1).swapaxes(0, 1), np.concatenate(weights, axis=1).swapaxes(0, 1)


def subject_generators(labels: Iterable[object], random: np.random.Generator) -> list[np.random.Generator]:
    """One for each subject, which does not depend on who else is asked for."""
    seed = int(random.integers(2**62))
    return [np.random.default_rng([seed, zlib.crc32(str(label).encode(errors="replace"))]) for label in labels]


def draw_effects(subjects: OwnSubjects, values: NDArray, randoms: list[np.random.Generator]) -> NDArray:
    """One draw for each of D rows of (β, θ), (D, m, q), with a generator for each subject.

    It is chosen by its weight from candidates that all subjects share, in their own coordinates.
    """
    d, q = len(subjects.own.nonlinear), subjects.own.size
    count = max(CANDIDATES * d, 1)
    common = np.random.default_rng(0)
    normals = np.stack([each.normal(size=(len(values), q - d + 1)) for each in randoms], axis=1)
    drawn = np.empty((len(values), subjects.count, q))
    first = 0
    for population, guess in _populations(subjects, values, count):
        some = slice(first, first := first + len(population.beta))
        # A Latin hypercube: each candidate is uniform, and together they leave no part of an axis out.
        noise = common.uniform(size=(len(population.beta), 2, count, d))
        shares = (np.argsort(noise[:, 0], axis=1) + noise[:, 1]).swapaxes(0, 1) / count
        found = mixture(population, rules.scattered(shares), guess, ROUGH)
        chosen = (np.cumsum(found.weights[:-1], axis=0) < special.ndtr(normals[some, :, 0])).sum(axis=0)
        cell = chosen, *np.indices(chosen.shape)
        points = found.means[cell]
        points[..., d:] += (found.roots[cell] @ normals[some, :, 1:, None])[..., 0]
        drawn[some] = points @ population.root.mT
    return drawn


def _populations(subjects: OwnSubjects, values: NDArray, points: int) -> Iterator[tuple[Population, NDArray]]:
    """The values a few at a time, with the modes at their mean."""
    with np.errstate(all="ignore"):
        guess = find_modes(Population(subjects, values.mean(axis=0, keepdims=True))).u
    step = min(subjects.copies, chunk_length(points * subjects.count * subjects.own.size**2))
    for first in range(0, len(values), step):
        yield Population(subjects, values[first : first + step]), guess
