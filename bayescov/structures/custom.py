"""T/D models that the user writes out: as functions, or as known matrices."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bayescov.base.arrays import Array, Namespace
from bayescov.base.validation import check_count
from bayescov.design.grid import PAIR_VARIABLES, Grid
from bayescov.design.least_squares import Scale
from bayescov.design.rank import independent_columns
from bayescov.errors import IdentificationError, SpecificationError, listing
from bayescov.priors import Prior
from bayescov.priors.scaled import LOG_VARIANCE_SD, coefficient_prior, orthonormalising_basis
from bayescov.structures.base import Structure, Values
from bayescov.structures.forms import Regression
from bayescov.structures.parameter import Parameter


@dataclass(frozen=True, repr=False)
class NonlinearCholesky(Structure):
    """TΣT' = D, with φ and log σ² given as functions of named parameters.

    A function's arguments are matched by name to the parameters, to the names that covariance
    formulas see (``lag``, ``steps``, ``time``, the data's columns, ...), and to ``xp``, which
    supplies ``xp.exp`` and the like for both NumPy and PyTensor. Derivatives are automatic.

    Parameters
    ----------
    phi, log_variance
        The two functions.
    start
        Each scalar parameter's start value, or a `Parameter` that also gives bounds and a prior.
        A bare number gets a normal prior about it, with SD 2.5 times its size and at least 2.5.
    order
        φ is zero more than this many steps back.

    Examples
    --------
    >>> decay = NonlinearCholesky(
    ...     phi=lambda gamma, steps: gamma**steps,
    ...     log_variance=lambda level, slope, time: level + slope * time,
    ...     start={"gamma": 0.5, "level": 1.0, "slope": 0.0},
    ... )
    """

    phi: Callable[..., Any]
    log_variance: Callable[..., Any]
    start: Mapping[str, float | Parameter]
    order: int | None = None

    def validate(self) -> None:
        if not (callable(self.phi) and callable(self.log_variance) and isinstance(self.start, Mapping)):
            raise SpecificationError("NonlinearCholesky takes two functions and a dict of start values.")
        if self.order is not None:
            check_count("order", self.order, 0)
        object.__setattr__(self, "start", dict(self.start))
        if unused := set(self.start) - {*_arguments(self.phi), *_arguments(self.log_variance)}:
            raise SpecificationError(f"Neither function takes {listing(sorted(unused))}. Remove it from start.")
        if misplaced := (set(_arguments(self.log_variance)) - set(self.start)) & set(PAIR_VARIABLES):
            raise SpecificationError(f"log_variance cannot use {listing(sorted(misplaced))}, which belongs to a pair.")

    def variables(self) -> tuple[str, ...]:
        names = dict.fromkeys([*_arguments(self.phi), *_arguments(self.log_variance)])
        return tuple(name for name in names if name not in self.start and name != "xp")

    def parameters(self, grid: Grid, scale: Scale) -> list[Parameter]:
        return [
            replace(given, name=name)
            if isinstance(given, Parameter)
            else Parameter(name, given, Prior("Normal", mu=given, sigma=2.5 * max(abs(given), 1.0)))
            for name, given in self.start.items()
        ]

    def factors(self, values: Values, grid: Grid, xp: Namespace) -> Regression:
        def call(function: Callable[..., Any], paired: bool) -> Array:
            known = {"xp": xp, **values}
            names = _arguments(function)
            return function(**{n: known[n] if n in known else np.asarray(grid.variable(n, paired)) for n in names})

        return Regression(call(self.phi, True), call(self.log_variance, False))

    @property
    def band(self) -> int | None:
        return self.order

    @property
    def counts_steps(self) -> bool:
        return "steps" in self.variables() and "lag" not in self.variables()


def _arguments(function: Callable[..., Any]) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [parameter.name for parameter in parameters if parameter.default is parameter.empty]


@dataclass(frozen=True, repr=False, eq=False)
class CovariateMatrices(Structure):
    """The link matrix, with log σ² on its diagonal and φ off it, is Σₖ αₖUₖ for known Uₖ.

    Parameters
    ----------
    matrices : (k, n, n)
        Symmetric or lower triangular, with a row for each occasion. The coefficients are ``alpha``.
    """

    matrices: ArrayLike

    def validate(self) -> None:
        try:
            stack = np.array(self.matrices, dtype=float)
        except (TypeError, ValueError):
            stack = np.empty(0)
        if stack.ndim != 3 or stack.shape[1] != stack.shape[2] or not stack.size or not np.isfinite(stack).all():
            raise SpecificationError("matrices must be a list of square matrices of one size, with finite entries.")
        if not all(np.allclose(matrix, matrix.T) or not np.triu(matrix, 1).any() for matrix in stack):
            raise SpecificationError("Each of matrices must be symmetric or lower triangular.")
        object.__setattr__(self, "matrices", stack)
        if not (kept := independent_columns(self._entries)).all():
            raise IdentificationError(
                f"Matrices {listing(np.flatnonzero(~kept) + 1)} are combinations of those before them. Remove them."
            )

    @property
    def _entries(self) -> NDArray:
        stack = np.asarray(self.matrices)
        return stack[:, *np.tril_indices(stack.shape[1])].T

    def check_grid(self, grid: Grid) -> None:
        size = np.shape(self.matrices)[1]
        if size != grid.schedule.size or grid.longest > size:
            raise SpecificationError(
                f"The matrices are {size} × {size}, but the data have {grid.longest} occasions. Give a row for each."
            )

    def parameters(self, grid: Grid, scale: Scale) -> list[Parameter]:
        entries = self._entries
        diagonal = np.equal(*np.tril_indices(grid.schedule.size))
        centre = np.linalg.lstsq(entries, diagonal * np.log(scale.variance))[0]
        # Unit prior SDs for a typical φ, and the usual ones for a typical log variance.
        weights = np.where(diagonal, 1 / (LOG_VARIANCE_SD * np.sqrt(diagonal.mean())), 1.0)
        basis = orthonormalising_basis(entries * weights[:, None])
        labels = [str(k + 1) for k in range(len(centre))]
        return [Parameter("alpha", centre, coefficient_prior(centre, basis, 1.0), labels=labels, basis=basis)]

    def factors(self, values: Values, grid: Grid, xp: Namespace) -> Regression:
        stack = np.asarray(self.matrices)
        place = grid.position
        alpha = values["alpha"]
        return Regression(alpha @ stack[:, place[grid.later], place[grid.earlier]], alpha @ stack[:, place, place])

    @property
    def per_occasion(self) -> bool:
        return True

    @property
    def linear(self) -> bool:
        return True
