"""Terms that are added to a structure's Σ."""

from __future__ import annotations

from typing import Any

import numpy as np

from bayescov.base.arrays import Array, Namespace
from bayescov.design.grid import Grid
from bayescov.design.least_squares import Scale
from bayescov.priors import Prior
from bayescov.structures.base import Values
from bayescov.structures.parameter import Parameter, Quantity


class Addend:
    """Adds diag(`diagonal`) + `loadings`·`loadings`' to Σ. Values and ``xp`` are as in `Structure.factors`.

    Attributes
    ----------
    by_group
        Whether each group of the structure's ``by`` gets its own parameters.
    is_latent
        Whether its parameters describe latent values, so that Σ alone says nothing of them.
    """

    parameters: list[Parameter]
    by_group: bool = True
    is_latent: bool = False

    def diagonal(self, values: Values, grid: Grid, xp: Namespace) -> Array:
        """Variances, (..., rows), or None."""
        return None

    def loadings(self, values: Values, grid: Grid, xp: Namespace) -> Array:
        """(..., rows, q), or None."""
        return None

    def extra(self, values: Values, xp: Namespace) -> Array:
        """Values (..., k) that the likelihood reads beside Σ, or None."""
        return None

    def quantities(self, values: Values) -> dict[str, Quantity]:
        """Functions of the parameters that people want to read as well."""
        return {}


class Nugget(Addend):
    """Measurement error τ²I, with a τ for each of several responses."""

    def __init__(self, scale: Scale, responses: tuple[str, ...] = ()) -> None:
        sd = np.array([own.sd for own in scale.responses]) if responses else scale.sd
        labelling: dict[str, Any] = {"labels": responses, "dimension": "response"} if responses else {}
        # This prior vanishes at zero, where a sampler would meet a funnel.
        prior = Prior("Gamma", alpha=2, beta=3 / sd)
        self.parameters = [Parameter("nugget_sd", 0.4 * sd, prior, lower=0.0, **labelling)]

    def diagonal(self, values: Values, grid: Grid, xp: Namespace) -> Array:
        return (values["nugget_sd"] ** 2)[..., grid.response]


class FamilyParameters(Addend):
    """A family's own parameters, which add nothing to Σ and are handed to the likelihood."""

    by_group = False

    def __init__(self, parameters: list[Parameter]) -> None:
        self.parameters = parameters

    def extra(self, values: Values, xp: Namespace) -> Array:
        return xp.concatenate([values[parameter.name] for parameter in self.parameters], axis=-1)
