"""A structure with its scale held fixed, for data that can show only its correlations."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bayescov.base.arrays import Namespace
from bayescov.design.formulas import parse_terms
from bayescov.design.grid import Grid
from bayescov.design.least_squares import Scale
from bayescov.errors import SpecificationError
from bayescov.priors import Prior
from bayescov.structures.antedependence import Antedependence, Unstructured
from bayescov.structures.base import Structure, Values
from bayescov.structures.cholesky import Hyperspherical, TwoRegressions
from bayescov.structures.declarations import WithMarginalVariances
from bayescov.structures.forms import Factors
from bayescov.structures.parameter import Parameter, Quantity
from bayescov.structures.structured_antedependence import StructuredAntedependence
from bayescov.structures.wrapper import Wrapper

# The parameters that set a scale, at the values that make σ, or each innovation variance, one.
HELD = {
    "sigma": 1.0,
    "lambda": 0.0,
    "log_innovation_variance": 0.0,
    "initial_log_variance": 0.0,
    "variance_spread": 0.0,
    "variance_deviation": 0.0,
}
# Those of any other structure may mean anything.
KNOWN = WithMarginalVariances | TwoRegressions | StructuredAntedependence
# With D the identity, a correlation near one takes large φ, so their priors are this many times wider than usual.
WIDENING = {"gamma": 3.0, "phi": 2.0}


@dataclass(frozen=True, repr=False)
class UnitScale(Wrapper):
    """The structure that was written, without the parameters in `HELD`."""

    def parameters(self, grid: Grid, scale: Scale) -> list[Parameter]:
        parameters = self.inner.parameters(grid, scale)
        if not isinstance(self.inner, KNOWN):
            return parameters
        kept = [each for each in parameters if each.name not in HELD]
        return kept if isinstance(self.inner, Hyperspherical) else [_widened(each) for each in kept]

    def factors(self, values: Values, grid: Grid, xp: Namespace) -> Factors:
        return self.inner.factors(self._whole(values, grid, xp), grid, xp)

    def quantities(self, values: Values, grid: Grid) -> dict[str, Quantity]:
        reported = self.inner.quantities(self._whole(values, grid, np), grid)
        return {name: each for name, each in reported.items() if name not in ("sigma", "variance")}

    def check_values(self, values: Values, grid: Grid) -> None:
        self.inner.check_values(self._whole(values, grid, np), grid)

    def _whole(self, values: Values, grid: Grid, xp: Namespace) -> Values:
        """With the held values, which take the batch axes of the others."""
        if not isinstance(self.inner, KNOWN):
            return values
        zero = 0 * next(iter(values.values())).sum(-1, keepdims=True) if values else np.zeros(1)
        sizes = dict.fromkeys(("log_innovation_variance", "variance_deviation"), grid.schedule.size)
        if isinstance(self.inner, StructuredAntedependence):
            sizes["initial_log_variance"] = self.inner.order
        held = {name: zero + np.full(sizes.get(name, 1), value) for name, value in HELD.items()}
        if isinstance(self.inner, Unstructured | Antedependence) and self.inner.heterogeneous:
            del held["sigma"]
        return {**held, **values}

    def check_grid(self, grid: Grid) -> None:
        self.inner.check_grid(grid)

    @property
    def linear(self) -> bool:
        return self.inner.linear


def with_unit_scale(structure: Structure, family: str) -> UnitScale:
    """Refuses a structure that models the variances, with what to write instead."""
    if change := _to_drop_variances(structure):
        ((option, value),) = change.items()
        raise SpecificationError(
            f"Under {family} the data say nothing of the latent variances, which {structure!r} models. "
            f"Write {option}={value!r}, as in {without_variances(structure)!r}."
        )
    return UnitScale(structure, by=structure.by, nugget=structure.nugget)


def without_variances(structure: Structure) -> Structure:
    """The nearest structure that `with_unit_scale` accepts."""
    return replace(structure, **_to_drop_variances(structure))  # type: ignore[arg-type]


def _to_drop_variances(structure: Structure) -> dict[str, object]:
    """The option to change, if any."""
    if (formula := structure.formulas().get("variance")) is not None and isinstance(structure, KNOWN):
        if [str(term) for term in parse_terms(formula, "variance").parsed] != ["1"]:
            return {"variance": "1" if isinstance(structure, TwoRegressions) else None}
    elif isinstance(structure, StructuredAntedependence) and structure.variance_degree:
        return {"variance_degree": 0}
    elif isinstance(structure, WithMarginalVariances) and not isinstance(structure, Unstructured | Antedependence):
        return {"heterogeneous": False} if structure.per_occasion_variances else {}
    return {}


def _widened(parameter: Parameter) -> Parameter:
    if parameter.name not in WIDENING or not parameter.size:
        return parameter
    factor = WIDENING[parameter.name]
    prior = parameter.prior
    root = parameter.prior_root
    wider = Prior(prior.name, **{**prior.arguments, "sigma": factor * prior.arguments["sigma"]})
    return replace(
        parameter, prior=wider, prior_root=None if root is None else factor * root, unit=parameter.large_change
    )
