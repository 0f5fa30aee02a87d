"""The covariance G of subjects' own parameters, and Σ given each subject's effects."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bayescov.base.arrays import Array, Namespace
from bayescov.design.covariance import CovarianceDesign
from bayescov.design.curve import CurveMean
from bayescov.design.grid import Grid, is_paired
from bayescov.design.least_squares import Scale
from bayescov.design.mean import MeanDesign
from bayescov.design.own_effects import OwnEffects, pick
from bayescov.design.random_terms import MEAN, OF_COVARIANCE
from bayescov.design.rank import independent_columns
from bayescov.errors import IdentificationError, listing
from bayescov.priors.scaled import orthonormalising_basis
from bayescov.structures.base import Values, shift_name
from bayescov.structures.bound import BoundStructure, Parts
from bayescov.structures.declared import CovarianceParameters
from bayescov.structures.random_covariance import RandomEffects

# The prior mean of the SD between subjects: of a log variance, and of the sum of a visit's φ.
TYPICAL_SPREAD = {"variance": 0.7, "dependence": 0.2}
START_SHARE = 0.7


class OwnCovariance(RandomEffects):
    """G, which adds nothing to Σ: the structure alone describes the typical subject, whose effects are zero.

    Attributes
    ----------
    linear, nonlinear
        The places of the effects that integrate out exactly given the others, and of those others.
    """

    grouping: OwnEffects
    is_latent = True

    def __init__(self, effects: OwnEffects, mean: MeanDesign, grid: Grid, scale: Scale) -> None:
        typical = np.concatenate([_typical(effects, formula, mean, grid, scale) for formula in effects.roles])
        super().__init__(effects, scale, typical)
        # The effects in the mean share the residuals between them.
        sharing = np.where(np.arange(self.size) < effects.n_in_mean, effects.n_in_mean, 1)
        self.start = START_SHARE * typical / np.sqrt(sharing)
        self.parameters[0] = replace(self.parameters[0], start=self.start)
        is_linear = np.array([formula in effects.linear for formula in effects.formulas])
        self.linear = np.flatnonzero(is_linear)
        self.nonlinear = np.flatnonzero(~is_linear)

    def loadings(self, values: Values, grid: Grid, xp: Namespace) -> None:
        return None

    def ordered_root(self, values: Values) -> NDArray:
        """R with RR' = G, (..., q, q), in which the ``nonlinear`` effects depend on as many of the first columns."""
        rows = self.root({**values, self.sd_name: np.ones_like(values[self.sd_name])})
        columns = []
        # Gram-Schmidt on the root of the correlations, which an SD of zero leaves regular.
        for k in (*self.nonlinear, *self.linear):
            axis = rows[..., k, :] / np.sqrt((rows[..., k, :] ** 2).sum(axis=-1, keepdims=True))
            columns.append((rows * axis[..., None, :]).sum(axis=-1))
            rows = rows - columns[-1][..., None] * axis[..., None, :]
        return np.stack(columns, axis=-1) * values[self.sd_name][..., None]


def own_covariance(declared: CovarianceParameters) -> OwnCovariance:
    """That of a model whose subjects have their own parameters."""
    (found,) = (each for each in declared.addends if isinstance(each, OwnCovariance))
    return found


class GivenEffects(BoundStructure):
    """Σ of subjects whose effects are known. Its θ is followed by the q effects of each subject in turn.

    Parameters
    ----------
    subject : (S,)
        Whose effects each of the design's series has.
    """

    def __init__(self, declared: CovarianceParameters, design: CovarianceDesign, subject: NDArray) -> None:
        super().__init__(declared, design)
        self._typical = BoundStructure(declared, design)
        self._own = own_covariance(declared)
        self._subject = subject
        self.size += self._own.size * (int(subject.max()) + 1)
        effects = self._own.grouping
        self._terms: dict[int, list[tuple[str, NDArray, NDArray]]] = {}
        for group, grid in design.sections:
            first = declared.size + len(effects.formulas) * np.repeat(
                subject[design.series_group == group], grid.lengths
            )
            self._terms[group] = [
                (shift_name(formula), (first[grid.later] if is_paired(formula) else first) + k, column.copy())
                for formula in OF_COVARIANCE
                if formula in effects.roles
                for k, column in zip(effects.places(formula), effects.design(grid, formula).T, strict=True)
            ]

    def on(self, design: CovarianceDesign) -> GivenEffects:
        """For other patterns of the same series."""
        assert design.grid is self.grid
        return GivenEffects(self.declared, design, self._subject)

    def generic_point(self) -> NDArray:
        return self._typical.generic_point()

    def generic_theta(self) -> NDArray:
        noise = np.random.default_rng(0).uniform(-0.5, 0.5, self.size - self.declared.size)
        return np.r_[self._typical.generic_theta(), (noise.reshape(-1, self._own.size) * self._own.start).ravel()]

    def linearise(self, theta: NDArray) -> tuple[NDArray, sparse.csr_array]:
        size, q = self.declared.size, self._own.size
        by_row = np.repeat(self._subject, self.grid.lengths)
        owner = np.concatenate([by_row[self.grid.later], *[by_row] * (1 + self.layout.has_diagonal)])
        every = np.arange(self.layout.size)
        jacobian = sparse.csr_array((self.layout.size, self.size))
        # An effect reaches only its own subject's part of z, so one step serves all subjects.
        for k, unit in enumerate(np.r_[self.room(theta[:size]), self._own.start]):
            direction = np.zeros(self.size)
            direction[k :: self.size if k < size else q] = unit
            columns = k + q * owner * (k >= size)
            jacobian += sparse.csr_array((self.slope(theta, direction) / unit, (every, columns)), jacobian.shape)
        return self.flat(theta), jacobian

    def values(self, theta: Array, group: int) -> Values:
        values = self.declared.unpack(theta, group)
        for name, place, column in self._terms[group]:
            shift = pick(theta, place) * column
            values[name] = values[name] + shift if name in values else shift
        return values

    @cached_property
    def _at_start(self) -> Parts:
        return self._typical._at_start

    @cached_property
    def _is_analytic(self) -> bool:
        return self._typical._is_analytic


def with_effects(theta: Array, effects: Array, xp: Namespace = np) -> Array:
    """The θ of `GivenEffects`, from θ (..., K) and effects (..., m, q)."""
    if xp is not np:
        return xp.concatenate([theta, effects.ravel()])
    batch = np.broadcast_shapes(theta.shape[:-1], effects.shape[:-2])
    effects = np.broadcast_to(effects, (*batch, *effects.shape[-2:])).reshape(*batch, -1)
    return np.concatenate([np.broadcast_to(theta, (*batch, theta.shape[-1])), effects], axis=-1)


def _typical(effects: OwnEffects, formula: str, mean: MeanDesign, grid: Grid, scale: Scale) -> NDArray:
    """The prior mean of one formula's SDs. In the mean, an effect of that size would account for the residuals."""
    places = effects.places(formula)
    design = effects.design(grid, formula) if formula in OF_COVARIANCE else effects.values[:, places]
    if formula not in (MEAN, *OF_COVARIANCE):
        assert isinstance(mean, CurveMean)
        with np.errstate(all="ignore"):
            slope = mean.curve.expression.slope(mean.curve.values(mean.beta, mean.stored_inputs), formula)
        design = design * np.nan_to_num(slope)[..., None]
    if not (kept := independent_columns(design)).all():
        raise IdentificationError(
            f"The subjects' own {listing(np.array(effects.terms)[places][~kept])} cannot be identified: in the formula "
            f"of {formula!r} it changes nothing, or only what the terms before it do. Remove it; a second term in one "
            f"formula needs '0 +', as in (0 + age | {effects.name})."
        )
    spread = TYPICAL_SPREAD.get(formula, scale.sd)
    if is_paired(formula):
        spread /= np.sqrt(grid.n_pairs / np.count_nonzero(grid.predecessors))
    return spread * np.linalg.norm(orthonormalising_basis(design), axis=1)
