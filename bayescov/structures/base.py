"""What every covariance structure provides."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from bayescov.base.arrays import Array, Namespace
from bayescov.design.formulas import parse_terms
from bayescov.design.grid import Grid
from bayescov.design.least_squares import Scale
from bayescov.design.random_terms import RandomTerm
from bayescov.errors import IdentificationError, SpecificationError
from bayescov.structures.forms import Factors
from bayescov.structures.parameter import Parameter, Quantity

Values = Mapping[str, Array]


@dataclass(frozen=True, repr=False)
class Structure(ABC):
    """A family of covariance matrices. A subclass declares `parameters` and maps them to `factors`.

    Parameters
    ----------
    by
        A column, constant within subjects. Each of its groups gets its own parameters.
    nugget
        Add measurement error τ²I, reported as ``nugget_sd``.
    """

    by: str | None = field(default=None, kw_only=True)
    nugget: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if self.by is not None and not isinstance(self.by, str):
            raise SpecificationError(f"by must be the name of one column, not {self.by!r}.")
        for option in dataclasses.fields(self):
            if option.type == "bool" and not isinstance(value := getattr(self, option.name), bool | np.bool_):
                raise SpecificationError(f"{option.name} must be True or False, not {value!r}.")
        self.validate()

    @abstractmethod
    def parameters(self, grid: Grid, scale: Scale) -> list[Parameter]:
        """The parameters, with start values and default priors."""

    @abstractmethod
    def factors(self, values: Values, grid: Grid, xp: Namespace) -> Factors:
        """Σ on the grid, positive definite for all values within the parameters' bounds.

        ``xp`` is NumPy or ``pytensor.tensor``. Each of ``values`` has shape (..., entries), with
        one entry for a scalar, so index it as ``x[..., i]``. Derivatives follow automatically.
        """

    def quantities(self, values: Values, grid: Grid) -> dict[str, Quantity]:
        """Functions of the parameters that people want to read as well."""
        return {}

    def validate(self) -> None:  # noqa: B027
        """Refuse bad arguments when the structure is made."""

    def check_grid(self, grid: Grid) -> None:  # noqa: B027
        """Refuse times, of the model's data or of new data, on which the structure is undefined."""

    def check_values(self, values: Values, grid: Grid) -> None:  # noqa: B027
        """Refuse to extend fitted values to new times at which they give no valid Σ."""

    def other_starts(self, grid: Grid, scale: Scale) -> list[dict[str, ArrayLike]]:
        """Further start values, by parameter, where the likelihood can have several maxima."""
        return []

    def formulas(self) -> dict[str, str]:
        """Formulas whose matrices appear in ``grid.designs``. Only ``"dependence"`` has a row per pair."""
        return {}

    def random_terms(self) -> list[RandomTerm]:
        """The subject's terms in its formulas, which `formulas` leaves out and `predictor` adds."""
        return []

    def variables(self) -> tuple[str, ...]:
        """Names that `factors` reads through ``grid.variable``."""
        return ()

    @property
    def band(self) -> int | None:
        """The most steps back that the grid's pairs need to look, or None for all."""
        return None

    @property
    def per_occasion(self) -> bool:
        """Whether parameters belong to particular occasions, so that new times are impossible."""
        return False

    @property
    def has_ridge(self) -> bool:
        """Whether some parameters can cancel each other, which a sampler can follow only in its smallest steps."""
        return False

    @property
    def counts_steps(self) -> bool:
        """Whether dependence goes by the number of steps between measurements, whatever their spacing."""
        return False

    @property
    def measures_time(self) -> bool:
        """Whether Σ depends on how far apart the times are, and not only on their order."""
        in_formulas = [parse_terms(text, role).names for role, text in self.formulas().items()]
        numeric = {name for names in in_formulas for name in names.variables if name not in names.factors}
        return not numeric.union(self.variables()).isdisjoint(("time", "lag", "earlier_time"))

    @property
    def most_occasions(self) -> int | None:
        """A limit on the occasions that is tighter than the general one, if any."""
        return None

    @property
    def linear(self) -> bool:
        """Whether the factors are a fixed matrix times the parameters, which makes derivatives free."""
        return False

    @property
    def adds_effects(self) -> bool:
        """Whether a subject's own effects add a fixed multiple of themselves to the factors."""
        return self.linear

    @property
    def written(self) -> Structure:
        """The structure as the user wrote it, of which this may be the form for several responses."""
        return self

    def __repr__(self) -> str:
        options = sorted(dataclasses.fields(self), key=lambda option: option.kw_only is True)
        shown = [
            f"{option.name}={_show(getattr(self, option.name))}"
            for option in options
            if isinstance(option.default, str) or repr(getattr(self, option.name)) != repr(option.default)
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


def shift_name(role: str) -> str:
    """The name, among a structure's values, of what the subjects' own effects add to a formula."""
    return f"shift of the {role}"


def predictor(values: Values, name: str, grid: Grid, role: str) -> Array:
    """The values of a formula whose coefficients have this name, with any effects of the subjects."""
    fixed = values[name] @ grid.designs[role].T
    return fixed + values[shift_name(role)] if shift_name(role) in values else fixed


def _show(value: object) -> str:
    if isinstance(value, np.ndarray):
        return f"<array of shape {value.shape}>"
    return getattr(value, "__name__", "<function>") if callable(value) else repr(value)


def refuse_nugget(structure: Structure, reason: str) -> None:
    """Refuse a nugget that the structure could absorb."""
    if structure.nugget:
        raise IdentificationError(
            f"A nugget on {type(structure).__name__} cannot be identified: {reason}. Leave nugget out."
        )
