"""A structure on a particular design: the map from θ to the factors of Σ, and its derivatives."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bayescov.base.arrays import Array, Namespace
from bayescov.base.chunks import chunks
from bayescov.design.covariance import CovarianceDesign
from bayescov.design.weights import WEIGHTS
from bayescov.errors import BayescovError, SpecificationError, thread_filter
from bayescov.structures.base import Values
from bayescov.structures.declared import CovarianceParameters
from bayescov.structures.flat import FlatLayout
from bayescov.structures.forms import Factors, Regression, append
from bayescov.structures.parameter import Quantity

COMPLEX_STEP = 1e-30


class Parts(NamedTuple):
    """Σ = factors + diag(diagonal) + loadings·loadings', on the whole grid. Either addend may be None."""

    factors: Factors
    diagonal: Array
    loadings: Array


class BoundStructure:
    """The map from θ (K values) to the flat vector z that ``layout`` describes. It needs no mean.

    Attributes
    ----------
    form
        The class of the structure's factors.
    """

    def __init__(self, declared: CovarianceParameters, design: CovarianceDesign) -> None:
        self.declared = declared
        self.structure = declared.structure
        self.size = declared.size
        self.linear = declared.linear and WEIGHTS not in design.grid.designs
        self.coordinates = declared.coordinates
        self.design = design
        self.grid = design.grid

    def on(self, design: CovarianceDesign) -> BoundStructure:
        """The same parameters on the design of other subjects or times."""
        self.structure.check_grid(design.grid)
        return BoundStructure(self.declared, design)

    @property
    def form(self) -> type[Factors]:
        return type(self._at_start.factors)

    @cached_property
    def layout(self) -> FlatLayout:
        """Where each of the `Parts` lies in z."""
        _, diagonal, loadings = self._at_start
        return FlatLayout(
            self.grid.n_pairs, self.grid.n_rows, diagonal is not None, 0 if loadings is None else loadings.shape[-1]
        )

    @property
    def is_regression(self) -> bool:
        """Whether the factors are the T and D of Σ itself, with nothing added."""
        return self.form is Regression and not self.layout.additive

    @cached_property
    def regresses_measurements(self) -> bool:
        """Whether they are also the T and D of the measurements that were made, as after a dropout but not a gap."""
        patterns = self.design.patterns
        return self.is_regression and (
            self.grid.band == 0 or np.array_equal(patterns.reach(self.grid), patterns.lengths)
        )

    def values(self, theta: Array, group: int) -> Values:
        """What the structure reads for one group."""
        return self.declared.unpack(theta, group)

    def parts(self, theta: Array, xp: Namespace = np) -> Parts:
        """The factors and addends for θ of shape (..., K), in NumPy or PyTensor."""
        pairs = []
        rows = []
        diagonals = []
        loadings = []
        zero = 0 * theta[..., :1] if self.size else np.zeros((*theta.shape[:-1], 1) if xp is np else 1)

        def filled(part: Array, size: int) -> Array:
            """With every batch axis, and a value for each place."""
            if xp is np and getattr(part, "shape", None) == (*zero.shape[:-1], size):
                return part
            return part + (zero + np.zeros(size))

        def join(parts: list[Any], axis: int = -1) -> Array:
            return xp.concatenate(parts, axis=axis) if len(parts) > 1 else next(iter(parts), None)

        for group, grid in self.design.sections:
            values = self.values(theta, group)
            factors = self.structure.factors(values, grid, xp)
            pairs.append(filled(factors.pairs, grid.n_pairs))
            rows.append(filled(factors.rows, grid.n_rows))
            addends = self.declared.addends
            if added := [part for each in addends if (part := each.diagonal(values, grid, xp)) is not None]:
                diagonals.append(sum(added[1:], added[0]))
            if added := [part for each in addends if (part := each.loadings(values, grid, xp)) is not None]:
                loadings.append(join(added))
        factors = type(factors)(join(pairs), join(rows))
        diagonal = join(diagonals)
        if (weights := self.grid.designs.get(WEIGHTS)) is not None:
            # As in lme4 and nlme, weights scale the errors and not the random effects.
            factors = factors.scaled(weights[:, 0] ** -0.5, self.grid)
            diagonal = None if diagonal is None else diagonal / weights[:, 0]
        return Parts(factors, diagonal, join(loadings, -2))

    def matrices(self, theta: Array, series: NDArray, xp: Namespace = np) -> Array:
        """Σ for some series, (..., series, n, n). Shorter series are padded with the identity."""
        return self.assemble(self.parts(theta, xp), series, xp)

    def assemble(self, parts: Parts, series: NDArray, xp: Namespace = np) -> Array:
        """`matrices`, from the result of `parts`."""
        factors, diagonal, loadings = parts
        size = int(self.grid.lengths[series].max())
        pair_index, row_index = self.grid.triangles(series, size)
        covariance = factors.assemble(*factors.arrange(pair_index, row_index, xp), xp)[0]
        if diagonal is not None:
            covariance = covariance + np.eye(size) * append(diagonal, 0.0, xp)[..., row_index][..., None]
        if loadings is not None:
            inside = row_index < self.grid.n_rows
            own = loadings[..., row_index * inside, :] * inside[..., None]
            covariance = covariance + own @ own.swapaxes(-1, -2)
        return covariance

    def flat(self, theta: NDArray) -> NDArray:
        """z, of shape (..., Z): what ``layout`` describes, and then whatever the addends hand to the likelihood."""
        factors, diagonal, loadings = self.parts(theta)
        by_row = (
            None if loadings is None else loadings.reshape(*loadings.shape[:-2], self.grid.n_rows * loadings.shape[-1])
        )
        extras = [addend.extra(self.declared.unpack(theta), np) for addend in self.declared.addends]
        parts = factors.pairs, factors.rows, diagonal, by_row, *extras
        return np.concatenate([part for part in parts if part is not None], axis=-1)

    def linearise(self, theta: NDArray) -> tuple[NDArray, Any]:
        """z and its Jacobian (Z, K), which is sparse when z only picks entries from a long θ."""
        if self.linear:
            return self._matrix.dot(theta), self._matrix
        if self._is_analytic:
            return self._complex_step(theta)
        return self.flat(theta), self._differences(theta)

    def slope(self, theta: NDArray, direction: NDArray) -> NDArray:
        """The derivative of z along a direction whose length is a large change, for θ of shape (..., K)."""
        if self._is_analytic:
            return self.flat(theta + 1j * COMPLEX_STEP * direction).imag / COMPLEX_STEP
        return (self.flat(theta + 1e-6 * direction) - self.flat(theta - 1e-6 * direction)) / 2e-6

    def quantities(self, theta: NDArray) -> dict[str, Quantity]:
        """The structure's derived quantities, with values of shape (..., groups × entries)."""
        with np.errstate(all="ignore"):
            each = [
                self.structure.quantities(self.declared.unpack(theta, g), self.grid)
                for g in range(self.declared.n_groups)
            ]
        joined = {}
        for name, first in each[0].items():
            values = np.concatenate([quantities[name].values for quantities in each], axis=-1)
            joined[name] = Quantity(values, first.labels, first.lower, first.upper, first.dimension)
        for addend in self.declared.addends:
            joined |= addend.quantities(self.declared.unpack(theta))
        return joined

    def check_values(self, theta: NDArray) -> None:
        """Refuse θ, of shape (..., K), if it gives no valid Σ on this grid."""
        for group, grid in self.design.sections:
            self.structure.check_values(self.declared.unpack(theta, group), grid)

    def generic_point(self) -> NDArray:
        """u near the start, but free of its zeros and ties."""
        return np.random.default_rng(0).uniform(0.5, 1, self.size) * min(0.1, 0.3 / max(self.grid.band, 1))

    def generic_theta(self) -> NDArray:
        """θ at `generic_point`."""
        return self.coordinates.values(self.generic_point())

    def _in_chunks(self, points: Callable[..., NDArray]) -> NDArray:
        """z for each row of ``points(unit vectors)``, (K, Z)."""
        runs = chunks(self.size, 2 * self.layout.size)
        units = (np.eye(some.stop - some.start, self.size, some.start) for some in runs)
        flats = [self.flat(points(unit)) for unit in units] or [np.empty((0, len(self.flat(self.declared.start))))]
        return flats[0] if len(flats) == 1 else np.concatenate(flats)

    @cached_property
    def _matrix(self) -> Array:
        if self.size * self.layout.size > 50_000:
            picked = self.flat(np.arange(1.0, self.size + 1))
            index = np.clip(picked, 0, self.size).astype(int)
            probe = np.random.default_rng(0).normal(size=self.size)
            if np.array_equal(self.flat(probe), np.r_[0.0, probe][index]):
                rows = np.flatnonzero(index)
                return sparse.csr_array((np.ones(len(rows)), (rows, index[rows] - 1)), (self.layout.size, self.size))
        return self._in_chunks(lambda unit: unit).T

    def room(self, theta: NDArray) -> NDArray:
        """The scale on which z varies with each entry: its unit, or less near a bound."""
        bounds = self.coordinates.bounds
        return np.maximum(
            np.minimum(self.declared.units, np.minimum(theta - bounds.lower, bounds.upper - theta)), 1e-250
        )

    def _complex_step(self, theta: NDArray) -> tuple[NDArray, NDArray]:
        """Im f(θ + ih)/h is the derivative to machine precision, as nothing is subtracted."""
        steps = COMPLEX_STEP * self.room(theta)
        flat = self._in_chunks(lambda unit: theta + 1j * steps * unit)
        return flat[0].real, (flat.imag / steps[:, None]).T

    def _differences(self, theta: NDArray) -> NDArray:
        steps = 1e-6 * self.room(theta)
        ahead, behind = (self._in_chunks(lambda unit, s=sign: theta + s * steps * unit) for sign in (1, -1))
        return (ahead - behind).T / (2 * steps)

    @cached_property
    def _is_analytic(self) -> bool:
        """Whether complex steps agree with differences; a user's abs or special function may prevent it."""
        u = self.generic_point()
        theta = self.coordinates.values(u)
        direction = u * self.coordinates.units
        direction = direction * self.coordinates.bounds.slope(self.coordinates.free(u))
        try:
            with thread_filter("error", np.exceptions.ComplexWarning), np.errstate(all="ignore"):
                exact = self.flat(theta + 1j * COMPLEX_STEP * direction).imag / COMPLEX_STEP
        except (TypeError, ValueError, np.exceptions.ComplexWarning):
            return False
        ahead, behind = self.flat(theta + 1e-6 * np.array([[1], [-1]]) * direction)
        return self.size > 0 and bool(np.allclose((ahead - behind) / 2e-6, exact, 1e-5, 1e-8 * np.abs(ahead).max()))

    @cached_property
    def _at_start(self) -> Parts:
        """Evaluate once, so that a fault in a user's structure shows up here and plainly."""
        try:
            with np.errstate(all="ignore"):
                parts = self.parts(np.stack([self.declared.start] * 2))
        except BayescovError:
            raise
        except Exception as error:
            raise SpecificationError(
                f"{self.structure!r} fails at its start values: {error}. It must give one value per pair and one "
                "per row, and index parameters as x[..., i]."
            ) from error
        return parts

    def check_start(self) -> None:
        """Refuse a structure that has no Σ at its start values."""
        factors = self._at_start.factors
        if not (np.isfinite(factors.pairs).all() and np.isfinite(factors.rows).all()):
            raise SpecificationError(f"{self.structure!r} is not finite at its start values. Choose others.")
