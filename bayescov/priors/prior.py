"""A prior: the name of a PyMC distribution, and its arguments."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bayescov.errors import SpecificationError
from bayescov.priors.families import FAMILIES

# The last axis of these distributions' arguments runs over components or points, not over terms.
TABULATED = ("NormalMixture", "Interpolated")
# The argument that locates a sharp peak, where the density has no derivative.
KINKS = {"Laplace": "mu", "AsymmetricLaplace": "mu", "Triangular": "c", "Interpolated": "x_points"}


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Prior:
    """A continuous PyMC distribution, for a block of parameters or for one term.

    It applies on the scale that the parameter is reported on, and is truncated to the values
    that the parameter can take.

    Parameters
    ----------
    name
        As in PyMC: ``"Normal"``, ``"StudentT"``, ``"MvNormal"``, ...
    **arguments
        PyMC's arguments: numbers, or one number per term. Those of ``NormalMixture`` have one per component,
        and those of ``Interpolated`` one per point.

    Examples
    --------
    >>> Prior("Normal", mu=0, sigma=10)
    Normal(mu=0, sigma=10)
    """

    name: str
    arguments: dict[str, NDArray]
    in_numpy: bool
    multivariate: bool
    support: tuple[NDArray, NDArray]

    def __init__(self, name: str, /, **arguments: ArrayLike) -> None:
        values = {key: _numbers(name, key, value) for key, value in arguments.items()}
        family = FAMILIES.get(name) if isinstance(name, str) else None
        complete = {} if family is None else {**family.defaults, **values}
        if family and set(values) <= set(family.defaults) and all(value is not None for value in complete.values()):
            values = {key: np.asarray(value, dtype=float) for key, value in complete.items()}
            for key in family.positive:
                if not np.all(values[key] > 0):
                    raise SpecificationError(f"The {name} prior needs {key} > 0, but got {_show(values[key])}.")
            support = (values.get("lower", family.support[0]), values.get("upper", family.support[1]))
            in_numpy, multivariate = True, False
        else:
            from bayescov.priors.symbolic import inspect_distribution

            in_numpy, (multivariate, support) = False, inspect_distribution(name, values)
        if not np.all(support[0] < support[1]) or (name == "Uniform" and np.isinf(support[1] - support[0]).any()):
            raise SpecificationError(f"The {name} prior needs lower < upper, both finite for a Uniform.")
        fields = dict(name=name, arguments=values, in_numpy=in_numpy, multivariate=multivariate, support=support)
        self.__dict__.update(fields)

    @property
    def is_flat(self) -> bool:
        """Whether the density is constant over an unlimited range."""
        return self.name in ("Flat", "HalfFlat")

    @property
    def table_shape(self) -> tuple[int, ...]:
        """The shape of one term's arguments: (), or the number of components or points."""
        if self.name not in TABULATED:
            return ()
        return np.broadcast_shapes((1,), *(value.shape[-1:] for value in self.arguments.values()))

    def kinks(self, place: int) -> NDArray:
        """The values at which one term's density has no derivative, if there is one argument per term."""
        if self.name not in KINKS:
            return np.empty(0)
        default = 0.5 if self.name == "Triangular" else 0.0
        key = KINKS[self.name]
        return np.atleast_1d(self.arguments[key][place] if key in self.arguments else default)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Prior)
            and (self.name, self.arguments.keys()) == (other.name, other.arguments.keys())
            and all(np.array_equal(value, other.arguments[key]) for key, value in self.arguments.items())
        )

    def __hash__(self) -> int:
        return hash((self.name, frozenset(self.arguments)))

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(f'{key}={_show(value)}' for key, value in self.arguments.items())})"


def _numbers(name: str, key: str, value: Any) -> NDArray:
    try:
        numbers = np.array(value, dtype=float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if np.isnan(numbers).any() or (key not in ("lower", "upper") and np.isinf(numbers).any()):
        raise SpecificationError(
            f"The {name} prior needs finite numbers for {key}, but got {value!r}. "
            "For a hierarchical prior, write the PyMC model with bc.PrecisionNormal."
        )
    numbers.flags.writeable = False
    return numbers


def _show(value: NDArray) -> str:
    flat = value.ravel()
    if len(flat) and np.all(flat == flat[0]):
        return f"{flat[0]:.4g}"
    shown = [f"{number:.4g}" for number in flat[:4]]
    return f"[{', '.join(shown)}{', ...' if len(flat) > 4 else ''}]"
