"""How a structure declares its parameters, and the quantities that follow from them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bayescov.base.arrays import Array
from bayescov.errors import SpecificationError
from bayescov.priors import Prior


class Spread(NamedTuple):
    """What a structure multiplies deviations by: the scalars ``name`` · distance^−``decay``, by name."""

    name: str
    decay: str | None = None
    distance: ArrayLike = 1.0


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
    unit : optional
        The size of a large change. By default it is a normal prior's SD, else the range, else the start value.
    prior_root : (k, k), optional
        For a normal ``prior``, the Cholesky factor of a covariance that has its SDs. The entries are then correlated,
        unless ``priors`` names any of them.
    spread : optional
        For deviations, what scales them. The sampler then treats them as it does a nested prior's entries.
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
    unit: ArrayLike | None = None
    prior_root: NDArray | None = None
    spread: Spread | None = None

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

    @property
    def large_change(self) -> ArrayLike:
        """``unit``, or its default."""
        if self.unit is not None:
            return self.unit
        if self.prior.name == "Normal" and "sigma" in self.prior.arguments:
            return self.prior.arguments["sigma"]
        if np.isfinite(self.upper - self.lower):
            return self.upper - self.lower
        size = np.abs(np.asarray(self.start, dtype=float))
        return np.where(size > 0, size, 1.0)


@dataclass(frozen=True, eq=False)
class Quantity:
    """A function of the parameters to report beside them.

    Parameters
    ----------
    values : (..., k)
    lower, upper
        Its range, which intervals keep to.
    """

    values: Array
    labels: Sequence[str] | None = None
    lower: float = -np.inf
    upper: float = np.inf
    dimension: str | None = None
