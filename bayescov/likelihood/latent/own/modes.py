"""Each subject's most probable effects, and the normal approximation there, about which a rule is laid."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayescov.likelihood.latent.own.density import Population

MAX_STEPS = 60
# The step in u that gives the Hessian, and the longest of Newton's, both in prior SDs.
DIFFERENCE = 1e-5
LONGEST_STEP = 1.5
# Squared distances from the mode, in its own SDs: one that leaves the likelihood smooth, and one that suits a draw.
EXACT = 1e-14
ROUGH = 1e-2


@dataclass(frozen=True, eq=False)
class Modes:
    """For each of D values of the parameters and m subjects.

    Attributes
    ----------
    u : (D, m, d)
    height : (D, m)
        The log density there.
    curvatures, axes : (D, m, d) and (D, m, d, d)
        The eigenvalues and eigenvectors of minus its Hessian.
    """

    u: NDArray
    height: NDArray
    curvatures: NDArray
    axes: NDArray

    @cached_property
    def precisions(self) -> NDArray:
        """The curvatures, raised smoothly where they fall below the prior's, so that a flat top keeps its points."""
        return self.curvatures + np.maximum(1 - self.curvatures, 0) ** 2 / 2

    @cached_property
    def root(self) -> NDArray:
        """C, the symmetric root of the approximation's covariance, (D, m, d, d)."""
        return self.axes / np.sqrt(self.precisions)[..., None, :] @ self.axes.mT

    @property
    def log_volume(self) -> NDArray:
        """log|C|, (D, m)."""
        return -0.5 * np.log(self.precisions).sum(axis=-1)

    def place(self, points: NDArray) -> NDArray:
        """The u, (k, D, m, d), that standard points (k, d) or (k, D, d) stand for."""
        if points.ndim == 2:
            return self.u + np.moveaxis(self.root @ points.T, -1, 0)
        return self.u + np.einsum("dmij,kdj->kdmi", self.root, points)


class Probe(NamedTuple):
    """The log density at some u, its gradient, and the eigenvalues and eigenvectors of minus its Hessian."""

    height: NDArray
    gradient: NDArray
    curvatures: NDArray
    axes: NDArray


def find_modes(population: Population, guess: NDArray | None = None, tolerance: float = EXACT) -> Modes:
    """By Newton's method for all subjects at once, from zero or from a guess that is better."""
    u, (height, gradient, curvatures, axes) = _start(population, guess)
    if not np.isfinite(height).all():
        raise np.linalg.LinAlgError("the typical subject's likelihood is undefined")
    length = np.ones(height.shape)
    for _ in range(MAX_STEPS):
        along = np.einsum("...ij,...i->...j", axes, gradient)
        scaled = along / np.maximum(np.abs(curvatures), 0.01)
        # A subject that has arrived stays, so that no one's result depends on the others'.
        is_moving = (np.sum(along * scaled, axis=-1) > tolerance) & (length > 1e-6)
        if not is_moving.any():
            break
        step = np.einsum("...ij,...j->...i", axes, scaled)
        share = is_moving * length * LONGEST_STEP / np.maximum(np.linalg.norm(step, axis=-1), LONGEST_STEP)
        trial = u + share[..., None] * step
        try:
            found = _probe(population, trial)
        except np.linalg.LinAlgError:
            length /= 4
            continue
        climbs = is_moving & (found.height > height - 1e-10 * (1 + np.abs(height)))
        for kept, new in zip((u, height, gradient, curvatures, axes), (trial, *found), strict=True):
            kept[climbs] = new[climbs]
        length = np.where(climbs, np.minimum(2 * length, 1.0), length / 4)
    return Modes(u, height, curvatures, axes)


def _start(population: Population, guess: NDArray | None) -> tuple[NDArray, Probe]:
    """A guess that is far off may lie nearer to a lesser mode, and then gives way to zero if that is higher."""
    zero = np.zeros(population.shape)
    if guess is not None and zero.size:
        u = zero + guess
        with suppress(np.linalg.LinAlgError):
            probe = _probe(population, u)
            along = np.einsum("...ij,...i->...j", probe.axes, probe.gradient)
            is_far = ~((along**2 < probe.curvatures).all(axis=-1) & np.isfinite(probe.height))
            if is_far.any():
                is_far &= next(population.at(zero[None]))[1].log_density()[0] >= probe.height
                u[is_far] = 0.0
            return u, _probe(population, u) if is_far.any() else probe
    return zero, _probe(population, zero)


def _probe(population: Population, u: NDArray) -> Probe:
    d = u.shape[-1]
    heights, gradients = [], []
    for _, given in population.at(u + DIFFERENCE * np.eye(d + 1, d, -1)[:, None, None]):
        heights.append(given.log_density(differentiate=d > 0))
        gradients.append(given.gradient if d else given.u)
    gradient = np.concatenate(gradients)
    hessian = np.moveaxis(gradient[0] - gradient[1:], 0, -1) / DIFFERENCE
    curvatures, axes = np.linalg.eigh((hessian + hessian.mT) / 2)
    height = np.concatenate(heights)
    return Probe(np.where(np.isfinite(height).all(axis=0), height[0], -np.inf), gradient[0], curvatures, axes)
