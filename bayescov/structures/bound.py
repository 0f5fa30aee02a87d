"""A structure on a particular design: groups, the nugget, one flat parameter vector, and derivatives."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bayescov.design.covariance import CovarianceDesign
from bayescov.design.least_squares import Scale
from bayescov.design.limits import other_structures
from bayescov.errors import BayescovError, SizeError, SpecificationError
from bayescov.priors import Prior
from bayescov.priors.parameters import Blocks, Bounds, Coordinates, Parameter, Quantity
from bayescov.structures.base import Structure
from bayescov.structures.forms import Factors, append

MAX_PARAMETERS = 4_000
CHUNK_VALUES = 2_000_000
COMPLEX_STEP = 1e-30


class BoundStructure:
    """The map from θ (K values) to z: the grid's pair values, row values and nugget variances, end to end.

    Attributes
    ----------
    parameters
        As declared, for one group.
    blocks
        Their places in θ.
    start, units : (K,)
        Start values, and the size of a large change in each.
    form
        The class of the structure's factors.
    """

    def __init__(self, structure: Structure, design: CovarianceDesign, scale: Scale) -> None:
        self.structure, self.design, self.grid = structure, design, design.grid
        self.parameters = list(structure.parameters(self.grid, scale))
        if structure.nugget:
            # This prior vanishes at zero, where a sampler would meet a funnel.
            prior = Prior("Gamma", alpha=2, beta=3 / scale.sd)
            self.parameters.append(Parameter("nugget_sd", 0.4 * scale.sd, prior, lower=0.0))
        self.n_groups = 1 if design.groups is None else len(design.groups)
        self.size = self.n_groups * sum(parameter.size for parameter in self.parameters)
        self.linear = structure.linear and not structure.nugget
        if not (self.linear and structure.per_occasion and structure.band is not None):
            self.refuse_many_parameters()
        self.blocks = Blocks()
        for parameter in self.parameters:
            self.blocks.add(parameter.name, parameter, design.groups)
        self.start = self.pack({parameter.name: parameter.start for parameter in self.parameters})
        self.units = self.pack({parameter.name: _unit(parameter) for parameter in self.parameters})
        self.bases = [
            (slice(first, first + parameter.size), parameter.basis)
            for parameter in self.parameters
            if parameter.basis is not None and parameter.size
            for first in range(*self.blocks[parameter.name].place.indices(self.size)[:2], parameter.size)
        ]
        self.coordinates = Coordinates(Bounds(*self.blocks.bounds()), self.start, self.units, self.bases)
        self.form = self._probe()

    def refuse_many_parameters(self) -> None:
        """For work that needs K × K matrices."""
        if self.size > MAX_PARAMETERS:
            name = type(self.structure).__name__
            others = other_structures(name, "StructuredAntedependence()", "ModifiedCholesky(order=1)")
            raise SizeError(
                f"{self.structure!r} has {self.size:,} parameters, and the limit is {MAX_PARAMETERS:,} (except for "
                "optimize() with Antedependence on series without gaps). Use fewer groups, or a structure whose size "
                f"does not grow with the occasions, such as {others}."
            )

    def on(self, design: CovarianceDesign) -> BoundStructure:
        """The same parameters on the design of other subjects or times."""
        self.structure.check_grid(design.grid)
        other = copy(self)
        other.design, other.grid = design, design.grid
        for cached in ("_matrix", "_is_analytic"):
            other.__dict__.pop(cached, None)
        return other

    def pack(self, values: Mapping[str, Any], base: NDArray | None = None) -> NDArray:
        """θ from values by name. One group's values serve all; missing names keep ``base``."""
        theta = np.full(self.size, np.nan) if base is None else base.copy()
        for name, value in values.items():
            block = self.blocks[name]
            value = np.asarray(value, dtype=float)
            whole = value.size == block.place.stop - block.place.start
            theta[block.place] = value.ravel() if whole else np.broadcast_to(value, block.shape or (1,)).ravel()
        return theta

    def unpack(self, theta: Any, group: int = 0) -> dict[str, Any]:
        """One group's values by name, each of shape (..., entries)."""
        values = {}
        for parameter in self.parameters:
            first = self.blocks[parameter.name].place.start + group * parameter.size
            values[parameter.name] = theta[..., first : first + parameter.size]
        return values

    def factors(self, theta: Any, xp: Any = np) -> tuple[Factors, Any]:
        """The factors on the whole grid, and each row's nugget variance or None."""
        pairs, rows, nuggets = [], [], []
        zero = 0 * theta[..., :1] if self.size else np.zeros(1)

        def filled(part: Any, size: int) -> Any:
            """With every batch axis, and a value for each place."""
            if xp is np and getattr(part, "shape", None) == (*zero.shape[:-1], size):
                return part
            return part + (zero + np.zeros(size))

        for group, grid in self.design.sections:
            values = self.unpack(theta, group)
            factors = self.structure.factors(values, grid, xp)
            pairs.append(filled(factors.pairs, grid.n_pairs))
            rows.append(filled(factors.rows, grid.n_rows))
            if self.structure.nugget:
                nuggets.append(values["nugget_sd"] ** 2 + np.zeros(grid.n_rows))

        def join(parts: list[Any]) -> Any:
            return parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=-1)

        return type(factors)(join(pairs), join(rows)), join(nuggets) if nuggets else None

    def matrices(self, theta: Any, series: NDArray, xp: Any = np) -> Any:
        """Σ for some series, (..., series, n, n). Shorter series are padded with the identity."""
        return self.assemble(*self.factors(theta, xp), series, xp)

    def assemble(self, factors: Factors, nugget: Any, series: NDArray, xp: Any = np) -> Any:
        """`matrices`, from the result of `factors`."""
        size = int(self.grid.lengths[series].max())
        pair_index, row_index = self.grid.triangles(series, size)
        covariance = factors.assemble(*factors.arrange(pair_index, row_index, xp), xp)[0]
        if nugget is None:
            return covariance
        return covariance + np.eye(size) * append(nugget, 0.0, xp)[..., row_index][..., None]

    def flat(self, theta: NDArray) -> NDArray:
        """z, of shape (..., Z)."""
        factors, nugget = self.factors(theta)
        return np.concatenate([factors.pairs, factors.rows, *([] if nugget is None else [nugget])], axis=-1)

    def split(self, flat: NDArray) -> tuple[NDArray, NDArray, NDArray | None]:
        """Pair values, row values and nugget variances, from the last axis."""
        pairs, rows = self.grid.n_pairs, self.grid.n_pairs + self.grid.n_rows
        return flat[..., :pairs], flat[..., pairs:rows], flat[..., rows:] if self.structure.nugget else None

    def linearise(self, theta: NDArray) -> tuple[NDArray, Any]:
        """z and its Jacobian (Z, K), which is sparse when z only picks entries from a long θ."""
        if self.linear:
            return self._matrix.dot(theta), self._matrix
        if self._is_analytic:
            return self._complex_step(theta)
        return self.flat(theta), self._differences(theta)

    def quantities(self, theta: NDArray) -> dict[str, Quantity]:
        """The structure's derived quantities, with values of shape (..., groups × entries)."""
        with np.errstate(all="ignore"):
            each = [self.structure.quantities(self.unpack(theta, g), self.grid) for g in range(self.n_groups)]
        joined = {}
        for name, first in each[0].items():
            values = np.concatenate([quantities[name].values for quantities in each], axis=-1)
            joined[name] = Quantity(values, first.labels, first.lower, first.upper, first.dimension)
        return joined

    def check_values(self, theta: NDArray) -> None:
        """Refuse θ, of shape (..., K), if it gives no valid Σ on this grid."""
        for group, grid in self.design.sections:
            self.structure.check_values(self.unpack(theta, group), grid)

    def generic_point(self) -> NDArray:
        """u near the start, but free of its zeros and ties."""
        return np.random.default_rng(0).uniform(0.5, 1, self.size) * min(0.1, 0.3 / max(self.grid.band, 1))

    @property
    def _width(self) -> int:
        return self.grid.n_pairs + self.grid.n_rows * (1 + self.structure.nugget)

    def _in_chunks(self, points: Any) -> NDArray:
        """z for each row of ``points(unit vectors)``, (K, Z)."""
        step = max(CHUNK_VALUES // self._width, 1)
        if self.size <= step:
            return self.flat(points(np.eye(self.size)))
        firsts = range(0, self.size, step)
        return np.concatenate([self.flat(points(np.eye(min(step, self.size - k), self.size, k))) for k in firsts])

    @cached_property
    def _matrix(self) -> Any:
        if self.size * self._width > 50_000:
            picked = self.flat(np.arange(1.0, self.size + 1))
            index = np.clip(picked, 0, self.size).astype(int)
            probe = np.random.default_rng(0).normal(size=self.size)
            if np.array_equal(self.flat(probe), np.r_[0.0, probe][index]):
                rows = np.flatnonzero(index)
                return sparse.csr_array((np.ones(len(rows)), (rows, index[rows] - 1)), (self._width, self.size))
        return self._in_chunks(lambda unit: unit).T

    def _room(self, theta: NDArray) -> NDArray:
        """The scale on which z varies with each entry: its unit, or less near a bound."""
        bounds = self.coordinates.bounds
        return np.maximum(np.minimum(self.units, np.minimum(theta - bounds.lower, bounds.upper - theta)), 1e-250)

    def _complex_step(self, theta: NDArray) -> tuple[NDArray, NDArray]:
        """Im f(θ + ih)/h is the derivative to machine precision, as nothing is subtracted."""
        steps = COMPLEX_STEP * self._room(theta)
        flat = self._in_chunks(lambda unit: theta + 1j * steps * unit)
        return flat[0].real, (flat.imag / steps[:, None]).T

    def _differences(self, theta: NDArray) -> NDArray:
        steps = 1e-6 * self._room(theta)
        ahead, behind = (self._in_chunks(lambda unit, s=sign: theta + s * steps * unit) for sign in (1, -1))
        return (ahead - behind).T / (2 * steps)

    @cached_property
    def _is_analytic(self) -> bool:
        """Whether complex steps agree with differences; a user's abs or special function may prevent it."""
        u = self.generic_point()
        theta, direction = self.coordinates.values(u), u * self.coordinates.units
        direction = direction * self.coordinates.bounds.slope(self.coordinates.free(u))
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", np.exceptions.ComplexWarning)
                exact = self.flat(theta + 1j * COMPLEX_STEP * direction).imag / COMPLEX_STEP
        except (TypeError, ValueError, np.exceptions.ComplexWarning):
            return False
        ahead, behind = self.flat(theta + 1e-6 * np.array([[1], [-1]]) * direction)
        return self.size > 0 and bool(np.allclose((ahead - behind) / 2e-6, exact, 1e-5, 1e-8 * np.abs(ahead).max()))

    def _probe(self) -> type[Factors]:
        """Evaluate once, so that a fault in a user's structure shows up here and plainly."""
        try:
            with np.errstate(all="ignore"):
                factors, _ = self.factors(np.stack([self.start, self.start]))
        except BayescovError:
            raise
        except Exception as error:
            raise SpecificationError(
                f"{self.structure!r} fails at its start values: {error}. It must give one value per pair and one "
                "per row, and index parameters as x[..., i]."
            ) from error
        if not (np.isfinite(factors.pairs).all() and np.isfinite(factors.rows).all()):
            raise SpecificationError(f"{self.structure!r} is not finite at its start values. Choose others.")
        return type(factors)


def _unit(parameter: Parameter) -> Any:
    """The size of a large change: the default prior's SD, else the range, else the start value."""
    if parameter.prior.name == "Normal":
        return parameter.prior.arguments["sigma"]
    size = np.abs(np.asarray(parameter.start, dtype=float))
    if np.isfinite(parameter.upper - parameter.lower):
        return parameter.upper - parameter.lower
    return np.where(size > 0, size, 1.0)
