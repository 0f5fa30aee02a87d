"""Named blocks of parameters, and the unconstrained coordinates in which they are fitted."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import sparse, special

from bayescov.errors import SpecificationError
from bayescov.priors import Prior


@dataclass(frozen=True, eq=False)
class Parameter:
    """One named block of a structure's parameters, on the scale that people read.

    Parameters
    ----------
    start
        Where fitting begins: a number, or one per label.
    prior
        The default prior.
    lower, upper
        The open interval that the values stay in.
    labels
        One per entry. None makes the block a scalar.
    dimension
        What the labels are, as ArviZ shows it. Blocks with the same labels may share it.
    basis : (k, k), optional
        Columns are directions of comparable effect, for entries that are nearly collinear.
    role
        ``"deviation"`` marks the standardised effects of a hierarchical prior, and ``"spread"`` their scale.
        Both keep their prior under ``priors="flat"``, and rule out ML and REML.
    """

    name: str
    start: ArrayLike
    prior: Prior
    lower: float = -np.inf
    upper: float = np.inf
    labels: Sequence[str] | None = None
    dimension: str | None = None
    basis: NDArray | None = None
    role: str | None = None

    def __post_init__(self) -> None:
        start = np.asarray(self.start, dtype=float)
        if start.size not in (1, self.size) or not np.all((self.lower < start) & (start < self.upper)):
            raise SpecificationError(
                f"Parameter {self.name!r} needs {self.size} start values strictly between {self.lower} and "
                f"{self.upper}, but got {start}."
            )

    @property
    def size(self) -> int:
        """The number of entries."""
        return 1 if self.labels is None else len(self.labels)


@dataclass(frozen=True, eq=False)
class Quantity:
    """A function of the parameters to report beside them.

    Parameters
    ----------
    values : (..., k)
    lower, upper
        Its range, which intervals keep to.
    """

    values: Any
    labels: Sequence[str] | None = None
    lower: float = -np.inf
    upper: float = np.inf
    dimension: str | None = None


@dataclass(frozen=True, eq=False)
class Block:
    """Where a named parameter or quantity lies in a flat vector. ``axes`` maps each dimension to its labels."""

    name: str
    place: slice
    axes: dict[str, list[str]]
    lower: float = -np.inf
    upper: float = np.inf
    role: str | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of the axes."""
        return tuple(len(labels) for labels in self.axes.values())

    @cached_property
    def labels(self) -> list[str]:
        """One per entry. A scalar has the block's name."""
        if not self.axes:
            return [self.name]
        return [", ".join(entry) for entry in product(*self.axes.values())]

    @property
    def titles(self) -> list[str]:
        """The entries as ArviZ names them: ``rho``, ``beta[Intercept]``."""
        return [f"{self.name}[{label}]" for label in self.labels] if self.axes else [self.name]


class Blocks:
    """The blocks of one flat vector, in order."""

    def __init__(self) -> None:
        self.by_name: dict[str, Block] = {}
        self.size = 0

    def add(self, name: str, source: Parameter | Quantity, groups: pd.Index | None = None) -> Block:
        """Append a block, with one copy per group."""
        if name in self.by_name:
            raise SpecificationError(f"Two parameters are called {name!r}. Rename one.")
        axes = {} if groups is None else {"group": [str(group) for group in groups]}
        if source.labels is not None:
            axes[source.dimension or f"{name}_term"] = [str(label) for label in source.labels]
        size = int(np.prod([len(labels) for labels in axes.values()]))
        place = slice(self.size, self.size + size)
        self.by_name[name] = Block(name, place, axes, source.lower, source.upper, getattr(source, "role", None))
        self.size += size
        return self.by_name[name]

    def __iter__(self) -> Iterator[Block]:
        return iter(self.by_name.values())

    def __getitem__(self, name: str) -> Block:
        return self.by_name[name]

    @cached_property
    def titles(self) -> NDArray:
        """Every entry's name."""
        return np.array([title for block in self for title in block.titles], dtype=object)

    def bounds(self) -> tuple[NDArray, NDArray]:
        """Every entry's lower and upper limit."""
        lower, upper = np.empty((2, self.size))
        for block in self:
            lower[block.place], upper[block.place] = block.lower, block.upper
        return lower, upper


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
        self.floor, self.width = lower[self.interval], (upper - lower)[self.interval]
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
        values, slope, gradient = free.copy(), np.ones(len(free)), np.zeros(len(free))
        if len(self.ray):
            slope[self.ray] = reach = self.direction * np.exp(free[self.ray])
            values[self.ray], gradient[self.ray] = self.edge + reach, 1.0
        if len(self.interval):
            inner = free[self.interval]
            share, rest = special.expit(inner), special.expit(-inner)
            values[self.interval] = self.floor + self.width * share
            slope[self.interval], gradient[self.interval] = self.width * share * rest, rest - share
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
            gradient, pulled = gradient.toarray(), pulled.toarray()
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
        if not self.bounds.trivial:
            derivative = derivative * self.bounds.slope(self.free(u))
        return self.pull_back(derivative)

    def tangent(self, u: NDArray) -> sparse.csr_array:
        """∂values/∂u, (K, K)."""
        diagonal = self.bounds.slope(self.free(u)) * self.units
        blocks, done = [], 0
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
