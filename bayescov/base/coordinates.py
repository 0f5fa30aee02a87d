"""The unconstrained coordinates in which parameters are fitted."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special


class Bounds:
    """An elementwise map from the real line into (lower, upper): identity, exponential or logistic.

    ``kinked`` lists the entries whose prior has a sharp peak.
    """

    def __init__(self, lower: NDArray, upper: NDArray, kinked: Sequence[int] = ()) -> None:
        self.lower, self.upper = lower, upper
        below, above = np.isfinite(lower), np.isfinite(upper)
        self.limited = below | above
        self.kinked = np.isin(np.arange(len(lower)), kinked)
        self.interval = np.flatnonzero(below & above)
        self.ray = np.flatnonzero(below ^ above)
        self.floor = lower[self.interval]
        self.width = (upper - lower)[self.interval]
        self.edge = np.where(below, lower, upper)[self.ray]
        self.direction = np.where(below, 1.0, -1.0)[self.ray]
        self.trivial = not self.limited.any()

    def constrain(self, free: NDArray) -> NDArray:
        """Values inside the bounds, for (..., K) real numbers."""
        if self.trivial:
            return free
        values = np.array(free, dtype=float)
        values[..., self.ray] = self.edge + self.direction * np.exp(free[..., self.ray])
        values[..., self.interval] = self.floor + self.width * special.expit(free[..., self.interval])
        return values

    def release(self, values: NDArray) -> NDArray:
        """The inverse of `constrain`."""
        free = np.array(values, dtype=float)
        free[..., self.ray] = np.log(self.direction * (values[..., self.ray] - self.edge))
        free[..., self.interval] = special.logit((values[..., self.interval] - self.floor) / self.width)
        return free

    def slope(self, free: NDArray) -> NDArray:
        """The derivative of `constrain`."""
        slope = np.ones(free.shape)
        if not self.trivial:
            inner = free[..., self.interval]
            slope[..., self.ray] = self.direction * np.exp(free[..., self.ray])
            slope[..., self.interval] = self.width * special.expit(inner) * special.expit(-inner)
        return slope

    def linearise(self, free: NDArray) -> tuple[NDArray, NDArray, float, NDArray]:
        """At one point: `constrain`, `slope`, the log Jacobian and its gradient, in one pass for the sampler."""
        values = free.copy()
        slope = np.ones(len(free))
        gradient = np.zeros(len(free))
        if len(self.ray):
            slope[self.ray] = reach = self.direction * np.exp(free[self.ray])
            values[self.ray] = self.edge + reach
            gradient[self.ray] = 1.0
        if len(self.interval):
            inner = free[self.interval]
            share = special.expit(inner)
            rest = special.expit(-inner)
            values[self.interval] = self.floor + self.width * share
            slope[self.interval] = self.width * share * rest
            gradient[self.interval] = rest - share
        return values, slope, np.log(np.abs(slope)).sum(), gradient


class Coordinates:
    """Unconstrained u, scaled so that a unit step is large but sane: values = constrain(origin + basis·u).

    u = 0 is the start. Bounded entries move alone, on the log or logit scale. So do kinked ones, which a
    fit may have to hold at their peak.
    """

    def __init__(self, bounds: Bounds, start: NDArray, units: NDArray, bases: list[tuple[slice, NDArray]]) -> None:
        self.bounds = bounds
        self.size = len(start)
        self.units = np.where(bounds.limited, 1.0, units)
        self.bases = [(place, basis) for place, basis in bases if not (bounds.limited | bounds.kinked)[place].any()]
        # A prior may exclude the start, which then moves just inside.
        margin = np.minimum(0.1 * (bounds.upper - bounds.lower), 0.01 * units)
        start = np.where(start <= bounds.lower, bounds.lower + margin, start)
        self.origin = bounds.release(np.where(start >= bounds.upper, bounds.upper - margin, start))

    def stretch(self, u: NDArray) -> NDArray:
        """basis·u, for u of shape (..., K)."""
        moved = u * self.units
        for place, basis in self.bases:
            moved[..., place] = u[..., place] @ basis.T
        return moved

    def pull_back(self, gradient: Any) -> Any:
        """basis'·g, for g of shape (..., K), dense or sparse."""
        pulled = gradient * self.units
        if self.bases and not isinstance(pulled, np.ndarray):
            gradient = gradient.toarray()
            pulled = pulled.toarray()
        for place, basis in self.bases:
            pulled[..., place] = gradient[..., place] @ basis
        return pulled

    def free(self, u: NDArray) -> NDArray:
        """The point before it is constrained."""
        return self.origin + self.stretch(u)

    def values(self, u: NDArray) -> NDArray:
        """The parameters at u."""
        return self.bounds.constrain(self.free(u))

    def chain(self, u: NDArray, derivative: Any) -> Any:
        """Derivatives (..., K) with respect to the values, as derivatives with respect to u."""
        if self.bounds.trivial:
            return self.pull_back(derivative)
        slope = self.bounds.slope(self.free(u))
        return self.pull_back(derivative * slope) if self.bases else derivative * (slope * self.units)

    def tangent(self, u: NDArray) -> sparse.csr_array:
        """∂values/∂u, (K, K)."""
        diagonal = self.bounds.slope(self.free(u)) * self.units
        blocks = []
        done = 0
        for place, basis in [*self.bases, (slice(self.size, self.size), np.empty((0, 0)))]:
            blocks += [sparse.diags_array(diagonal[done : place.start]), sparse.csr_array(basis)]
            done = place.stop
        return sparse.csr_array(sparse.block_diag(blocks))

    def locate(self, values: NDArray) -> NDArray:
        """The inverse of `values`, for one point."""
        moved = self.bounds.release(values) - self.origin
        u = moved / self.units
        for place, basis in self.bases:
            u[place] = np.linalg.solve(basis, moved[place])
        return u
