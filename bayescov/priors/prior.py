"""A prior: the name of a PyMC distribution, and its arguments."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bayescov.errors import SpecificationError, listing, suggestion
from bayescov.priors.families import FAMILIES, REAL, PriorFamily

# The last axis of these distributions' arguments runs over components or points, not over terms.
TABULATED = ("NormalMixture", "Interpolated")
# The argument that locates a sharp peak, where the density has no derivative.
KINKS = {"Laplace": "mu", "AsymmetricLaplace": "mu", "Triangular": "c", "Interpolated": "x_points"}
HORSESHOE = "Horseshoe"
_HORSESHOE = PriorFamily(
    {"mu": 0.0, "scale": None, "slab": None, "nu": 1.0}, ("scale", "slab", "nu"), REAL, FAMILIES["Normal"].kernel
)


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Prior:
    """A continuous PyMC distribution, for a block of parameters, a term or one coefficient.

    It applies on the scale that the parameter is reported on, and is truncated to the values
    that the parameter can take.

    Parameters
    ----------
    name
        As in PyMC: ``"Normal"``, ``"StudentT"``, ``"MvNormal"``, ... Or ``"Horseshoe"``, the regularised
        horseshoe: normal about ``mu``, with precision (``scale``·τ·λ)⁻² + ``slab``⁻². The global τ is half-Cauchy,
        and each entry's λ is half-t with ``nu`` degrees of freedom. Both widths default to multiples of the
        default prior's.
    **arguments
        PyMC's arguments: numbers, or one number per term. Those of ``NormalMixture`` have one per component,
        and those of ``Interpolated`` one per point. An argument that is itself a `Prior` becomes a parameter,
        which the entries share; across the groups of ``by=``, each term has its own.

    References
    ----------
    Piironen, J. and Vehtari, A. (2017). Electronic Journal of Statistics 11, 5018–5051.

    Examples
    --------
    >>> Prior("Normal", mu=0, sigma=10)
    Normal(mu=0, sigma=10)
    >>> Prior("Normal", mu=0, sigma=Prior("HalfNormal", sigma=1))
    Normal(mu=0, sigma=HalfNormal(sigma=1))
    """

    name: str
    arguments: dict[str, NDArray]
    nested: dict[str, Prior]
    in_numpy: bool
    multivariate: bool
    support: tuple[NDArray, NDArray]

    def __init__(self, name: str, /, **arguments: ArrayLike | Prior) -> None:
        nested = {key: prior for key, value in arguments.items() if (prior := as_prior(value))}
        values = {key: _numbers(name, key, value) for key, value in arguments.items() if key not in nested}
        family = _HORSESHOE if name == HORSESHOE else FAMILIES.get(name) if isinstance(name, str) else None
        if nested or name == HORSESHOE:
            _check_hierarchy(name, family, arguments, nested)
        complete = {} if family is None else {**family.defaults, **values}
        complete = {key: value for key, value in complete.items() if key not in nested}
        if name == HORSESHOE:  # its widths may wait for the parameter
            complete = {key: value for key, value in complete.items() if value is not None}
        if family and set(values) <= set(family.defaults) and all(value is not None for value in complete.values()):
            values = {key: np.asarray(value, dtype=float) for key, value in complete.items()}
            for key in family.positive:
                if not np.all(values.get(key, 1) > 0):
                    raise SpecificationError(f"The {name} prior needs {key} > 0, but got {show_numbers(values[key])}.")
            support = (values.get("lower", family.support[0]), values.get("upper", family.support[1]))
            in_numpy = True
            multivariate = False
        elif name == "MvNormal" and _is_normal_by_root(values):
            in_numpy = True
            multivariate = True
            support = REAL
        else:
            from bayescov.priors.symbolic import inspect_distribution

            in_numpy = False
            (multivariate, support) = inspect_distribution(name, values)
        if not np.all(support[0] < support[1]) or (name == "Uniform" and np.isinf(support[1] - support[0]).any()):
            raise SpecificationError(f"The {name} prior needs lower < upper, both finite for a Uniform.")
        fields = dict(name=name, arguments=values, in_numpy=in_numpy, multivariate=multivariate, support=support)
        self.__dict__.update(fields, nested=nested)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"nested": {}, **state})

    @property
    def is_hierarchical(self) -> bool:
        """Whether the prior has parameters of its own."""
        return bool(self.nested) or self.name == HORSESHOE

    @property
    def is_correlated_normal(self) -> bool:
        """Whether it is an ``MvNormal`` with ``mu`` and ``chol``, which NumPy evaluates."""
        return self.multivariate and self.in_numpy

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
            and (self.name, self.arguments.keys(), self.nested) == (other.name, other.arguments.keys(), other.nested)
            and all(np.array_equal(value, other.arguments[key]) for key, value in self.arguments.items())
        )

    def __hash__(self) -> int:
        return hash((self.name, frozenset(self.arguments)))

    def __repr__(self) -> str:
        shown = {key: show_numbers(value) for key, value in self.arguments.items()}
        shown |= {key: repr(prior) for key, prior in self.nested.items()}
        order = [*(FAMILIES[self.name].defaults if self.in_numpy and self.name in FAMILIES else ()), *shown]
        return f"{self.name}({', '.join(f'{key}={shown[key]}' for key in sorted(shown, key=order.index))})"


def as_prior(value: object) -> Prior | None:
    """A `Prior` as it is, PyMC's ``dist`` as a `Prior`, and None for anything else."""
    if isinstance(value, Prior):
        return value
    if not type(value).__module__.startswith("pytensor.") or getattr(value, "owner", None) is None:
        return None
    from bayescov.priors.conversion import describe_distribution

    name, arguments = describe_distribution(cast(Any, value))
    return Prior(name, **arguments)


def _is_normal_by_root(arguments: dict[str, NDArray]) -> bool:
    """Whether these are a mean and a Cholesky factor that suit each other. PyMC judges any other arguments."""
    if arguments.keys() != {"mu", "chol"}:
        return False
    mu = arguments["mu"]
    root = arguments["chol"]
    is_square = mu.ndim == 1 and root.shape == 2 * mu.shape
    return is_square and not np.triu(root, 1).any() and bool((root.diagonal() > 0).all())


def _check_hierarchy(name: str, family: PriorFamily | None, given: Collection[str], nested: dict[str, Prior]) -> None:
    if family is None or not family.positive:
        valid = [known for known, each in FAMILIES.items() if each.positive]
        raise SpecificationError(
            f"A prior can be nested only in {listing(valid, 20)} and {HORSESHOE}, not in {name!r}. For any other "
            "hierarchy, supply the parameter to bc.RepeatedNormal in a PyMC model of your own."
        )
    if unknown := [key for key in given if key not in family.defaults]:
        raise SpecificationError(
            f"A hierarchical {name} prior has no argument {unknown[0]!r}. {suggestion(unknown[0], family.defaults)}"
        )
    required = [key for key, default in family.defaults.items() if default is None and name != HORSESHOE]
    if absent := [key for key in required if key not in given]:
        raise SpecificationError(f"The {name} prior needs {listing(absent)}. Give a number or a prior.")
    for key, prior in nested.items():
        if key in ("lower", "upper") or (name == HORSESHOE and key != "slab"):
            raise SpecificationError(f"In the {name} prior, {key} cannot have a prior of its own. Give a number.")
        if prior.multivariate:
            raise SpecificationError(f"In the {name} prior, {key} cannot be multivariate. Use a univariate prior.")


def _numbers(name: str, key: str, value: object) -> NDArray:
    try:
        numbers = np.array(value, dtype=float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if np.isnan(numbers).any() or (key not in ("lower", "upper") and np.isinf(numbers).any()):
        raise SpecificationError(
            f"The {name} prior needs finite numbers for {key}, but got {value!r}. "
            "For a hierarchical prior, give another bc.Prior."
        )
    numbers.flags.writeable = False
    return numbers


def show_numbers(value: NDArray) -> str:
    """One number if all are alike, else the first few."""
    flat = value.ravel()
    if len(flat) and np.all(flat == flat[0]):
        return f"{flat[0]:.4g}"
    shown = [f"{number:.4g}" for number in flat[:4]]
    return f"[{', '.join(shown)}{', ...' if len(flat) > 4 else ''}]"
