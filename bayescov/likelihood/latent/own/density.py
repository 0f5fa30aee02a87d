"""Each subject's density at given values of its nonlinear effects, with the linear ones integrated out.

The effects are b = R(u, e), where RR' = G and both u (d values) and e (l values) are standard normal. The nonlinear
effects depend on u alone. Given u the mean is linear in e, which therefore adds LL' to Σ as any random effect does.

Arrays have two leading axes: k values of u, for each of D values of (β, θ).
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from bayescov.design.random_terms import MEAN
from bayescov.families.base import LOG_2PI
from bayescov.likelihood.latent.own.subjects import OwnSubjects
from bayescov.likelihood.solvers.low_rank import LowRankFactors
from bayescov.structures.bound import COMPLEX_STEP
from bayescov.structures.own_effects import with_effects


class Population:
    """Some subjects at D values of (β, θ), and what does not depend on their effects.

    Attributes
    ----------
    root : (D, q, q)
        R.
    shape
        (D, m, d), that of one value of u for everyone.
    """

    def __init__(self, subjects: OwnSubjects, values: NDArray) -> None:
        self.subjects = subjects
        self.beta, self.theta = np.split(values, [values.shape[1] - subjects.declared.size], axis=1)
        self.root = subjects.own.ordered_root(subjects.declared.unpack(self.theta))
        self.shape = (len(values), subjects.count, len(subjects.own.nonlinear))
        self._flat: NDArray | None = None
        self._slopes: dict[bool, NDArray] = {}

    def at(self, u: NDArray) -> Iterator[tuple[slice, GivenNonlinear]]:
        """The densities at values (k, D, m, d), a few at a time."""
        parts = -(-len(u) // max(self.subjects.copies // len(self.beta), 1))
        step = -(-len(u) // parts)
        for first in range(0, len(u), step):
            some = slice(first, first + step)
            yield some, GivenNonlinear(self, u[some])

    def flat(self, effects: NDArray) -> NDArray:
        """z, without the loadings, for effects (k, D, m, q). It has no first axis where it does not depend on them."""
        if self.subjects.in_covariance:
            return self.subjects.bound.flat(with_effects(self.theta, effects))
        if self._flat is None:
            self._flat = self.subjects.bound.flat(self.theta)
        return self._flat

    def flat_slopes(self, effects: NDArray, by_effects: bool) -> NDArray:
        """The derivatives of `flat`, (·, k or 1, D, Z): by each effect that enters Σ, or by each of `structural`."""
        subjects = self.subjects
        is_constant = subjects.bound.structure.adds_effects or not subjects.in_covariance
        if is_constant and by_effects in self._slopes:
            return self._slopes[by_effects]
        point = with_effects(self.theta, effects[:1] if is_constant else effects)
        size, q = self.theta.shape[1], subjects.own.size
        if by_effects:
            places = [(slice(size + k, None, q), subjects.own.start[k]) for k in subjects.in_covariance]
        else:
            places = [(slice(k, k + 1), subjects.bound.room(self.theta[0])[k]) for k in self.structural]
        slopes = np.empty((len(places), *point.shape[:2], subjects.bound.layout.size))
        for slope, (place, unit) in zip(slopes, places, strict=True):
            direction = np.zeros(point.shape[-1])
            direction[place] = unit
            slope[:] = subjects.bound.slope(point, direction) / unit
        self._slopes[by_effects] = slopes
        return slopes

    @cached_property
    def of_effects(self) -> NDArray:
        """The places in θ of G's parameters."""
        blocks = self.subjects.declared.blocks
        return np.concatenate(
            [np.arange(blocks.size)[blocks[each.name].place] for each in self.subjects.own.parameters]
        )

    @cached_property
    def structural(self) -> NDArray:
        """The places in θ of the parameters of Σ. They come before G's."""
        return np.arange(self.subjects.declared.blocks[self.subjects.own.sd_name].place.start)

    @cached_property
    def root_slopes(self) -> NDArray:
        """The derivatives of R by G's parameters, (·, D, q, q)."""
        declared = self.subjects.declared
        steps = COMPLEX_STEP * self.subjects.bound.room(self.theta[0])[self.of_effects, None, None]
        moved = self.theta + 1j * steps * np.eye(declared.size)[self.of_effects, None]
        return self.subjects.own.ordered_root(declared.unpack(moved)).imag / steps[..., None]


class GivenNonlinear:
    """The subjects at values u (k, D, m, d). Raises LinAlgError where a Σ is singular.

    A subject whose mean is undefined there has density zero, and derivatives of zero.
    """

    def __init__(self, population: Population, u: NDArray) -> None:
        self.population = population
        self.subjects = subjects = population.subjects
        self.u = u
        self.batch = u.shape[:2]
        self.effects = u @ population.root[..., : u.shape[-1]].mT
        self._linear_root = population.root[:, subjects.own.linear, u.shape[-1] :]
        self._shifts = subjects.effects.shifts(self.effects, subjects.owner, subjects.mean_design)
        residual = subjects.response - subjects.effects.means(population.beta, subjects.inputs, self._shifts)
        self._residual = np.broadcast_to(residual, (*self.batch, len(subjects.response)))
        self._columns = self._linear_columns()
        self._is_defined: NDArray | bool = True
        if subjects.effects.curve is not None:
            self._drop_undefined()
        self._solver = subjects.solver(self.batch[0] * self.batch[1])
        self.state = self._solver.factorise(self._copies_end_to_end())

    def log_density(self, differentiate: bool = False) -> NDArray:
        """log p(y | u) − ½u'u, (k, D, m). Say so if derivatives will follow, as they share most of the work."""
        subjects = self.subjects
        column = self._residual.reshape(-1, 1)
        solved = self._score[0] if differentiate else self._solver.solve(self.state, column).reshape(*self.batch, -1)
        deviance = self._solver.log_determinants(self.state).reshape(*self.batch, -1)
        deviance = deviance + subjects.sum_measurements(self._residual * solved) + LOG_2PI * subjects.patterns.lengths
        value = -0.5 * (deviance + np.einsum("...d,...d->...", self.u, self.u))
        return np.where(self._is_defined & np.isfinite(value), value, -np.inf)

    @cached_property
    def gradient(self) -> NDArray:
        """That of `log_density` by u."""
        return self._by_effects @ self.population.root[..., : self.u.shape[-1]] - self.u

    def scores(self, weights: NDArray) -> NDArray:
        """Each subject's derivatives of `log_density` by (β, θ), (m, p + K), summed with weights (k, m). D is one."""
        subjects, population = self.subjects, self.population
        by_measurement = weights.take(subjects.owner, axis=-1)
        p = population.beta.shape[1]
        scores = np.zeros((p + population.theta.shape[1], subjects.count))
        curve = subjects.effects.curve
        for name, place in ({MEAN: slice(0, p)} if curve is None else curve.places).items():
            if place.stop > place.start:
                pull = self._score[0] if curve is None else self._by_parameter(name)
                total = _weighted_sum(by_measurement, pull[:, 0])
                scores[place] = subjects.sum_measurements(subjects.inputs[:, place].T * total)
        slopes = population.flat_slopes(self.effects, by_effects=False)[:, :, 0]
        by_flat = self._score[1][:, 0]
        by_factor = weights.take(subjects.owner_of_factors, axis=-1)
        if slopes.shape[1] == 1:
            changes = slopes[:, 0] * _weighted_sum(by_factor, by_flat)
        else:
            changes = np.einsum("akz,kz->az", _finite(slopes), _finite(by_factor * by_flat))
        scores[p + population.structural] = subjects.sum_factors(changes)
        scores[p + population.of_effects] = np.tensordot(population.root_slopes[:, 0], self._by_root(weights), 2)
        return scores.T

    def linear_effects(self) -> tuple[NDArray, NDArray]:
        """The mean of e given u and the data, (k, D, m, l), and a root of its covariance, (k, D, m, l, l)."""
        shape = (*self.u.shape[:-1], len(self._columns))
        if not isinstance(self.state, LowRankFactors):
            return np.empty(shape), np.empty((*shape, 0))
        mean = self.subjects.sum_measurements(self.state.gain.reshape(-1, *self._residual.shape) * self._residual)
        return np.moveaxis(mean, 0, -1), np.moveaxis(self.state.whitener, -1, 0).reshape(*shape, -1)

    @cached_property
    def _parameters(self) -> dict[str, NDArray]:
        return self.subjects.effects.parameters(self.population.beta, self.subjects.inputs, self._shifts)

    def _linear_columns(self) -> list[NDArray]:
        """The mean's derivative by each linear effect."""
        subjects = self.subjects
        slopes = {
            formula: 1.0 if formula == MEAN else slope(self._parameters)
            for formula, slope in subjects.effects.linear.items()
        }
        return [slopes[subjects.effects.formulas[k]] * subjects.mean_design[:, k] for k in subjects.own.linear]

    def _drop_undefined(self) -> None:
        """A banded solve would carry one subject's NaN on to the next."""
        undefined = ~np.isfinite(sum(self._columns, self._residual**2))
        if undefined.any():
            self._is_defined = self.subjects.sum_measurements(undefined) == 0
            self._residual = np.where(undefined, 0.0, self._residual)
            self._columns = [np.where(undefined, 0.0, column) for column in self._columns]

    def _copies_end_to_end(self) -> NDArray:
        """The solver's z."""
        subjects = self.subjects
        flat, parts = self._solver.layout.zeros()
        for whole, own in zip(parts[:3], subjects.bound.layout.split(self.population.flat(self.effects)), strict=False):
            if whole is not None and whole.size:
                whole.reshape(*self.batch, -1)[:] = own
        if parts.loadings is not None:
            loadings = parts.loadings.reshape(*self.batch, subjects.grid.n_rows, -1)
            for j in range(len(self._columns)):
                each = (column * self._linear_root[:, i, j, None] for i, column in enumerate(self._columns))
                loadings[..., self._measured, j] = sum(each)
        return flat

    @property
    def _measured(self) -> NDArray | slice:
        subjects = self.subjects
        return slice(None) if len(subjects.rows) == subjects.grid.n_rows else subjects.rows

    @cached_property
    def _score(self) -> tuple[NDArray, NDArray, NDArray]:
        """The derivatives by the mean (k, D, M), by z (k, D, Z), and by the loadings (k, D, M, l)."""
        score = self._solver.score(self.state, self._residual.reshape(-1, 1))
        parts = self._solver.layout.split(score.gradient)
        by_flat = [part.reshape(*self.batch, -1) for part in parts[:3] if part is not None and part.size]
        by_loadings = np.empty(0) if parts.loadings is None else parts.loadings
        by_loadings = by_loadings.reshape(*self.batch, self.subjects.grid.n_rows, len(self._columns))
        solved = score.solved.reshape(*self.batch, -1)
        return solved, np.concatenate(by_flat, axis=-1), by_loadings[..., self._measured, :]

    @cached_property
    def _by_parameters(self) -> dict[str, NDArray]:
        return {}

    def _by_parameter(self, name: str) -> NDArray:
        """The derivative by a curve's parameter at each measurement. It moves the mean, and the loadings too."""
        if name in self._by_parameters:
            return self._by_parameters[name]
        subjects = self.subjects
        assert subjects.effects.curve is not None
        by_mean, _, by_loadings = self._score
        pull = by_mean * subjects.effects.curve.expression.slope(self._parameters, name)
        for i, k in enumerate(subjects.own.linear):
            slope = subjects.effects.linear[subjects.effects.formulas[k]]
            if name in slope.names:
                by_column = np.einsum("kdmj,dj->kdm", by_loadings, self._linear_root[:, i])
                pull = pull + by_column * subjects.mean_design[:, k] * slope.slope(self._parameters, name)
        self._by_parameters[name] = _finite(pull)
        return self._by_parameters[name]

    @cached_property
    def _by_effects(self) -> NDArray:
        """(k, D, m, q)."""
        subjects = self.subjects
        by_effects = np.empty(self.effects.shape)
        for k, formula in enumerate(subjects.effects.formulas[: subjects.effects.n_in_mean]):
            pull = self._score[0] if formula == MEAN else self._by_parameter(formula)
            by_effects[..., k] = subjects.sum_measurements(pull * subjects.mean_design[:, k])
        if subjects.in_covariance:
            slopes = self.population.flat_slopes(self.effects, by_effects=True)
            by_effects[..., subjects.in_covariance] = np.moveaxis(subjects.sum_factors(slopes * self._score[1]), 0, -1)
        return _finite(by_effects)

    def _by_root(self, weights: NDArray) -> NDArray:
        """The weighted sum of the derivatives by R, (q, q, m)."""
        subjects, d = self.subjects, self.u.shape[-1]
        by_root = np.zeros((subjects.own.size, subjects.own.size, subjects.count))
        by_root[:, :d] = np.einsum("kmq,kmd->qdm", self._by_effects[:, 0] * weights[..., None], self.u[:, 0])
        by_loadings = np.moveaxis(self._score[2], -1, 0)
        for k, column in zip(subjects.own.linear, self._columns, strict=True):
            by_root[k, d:] = _finite(subjects.sum_measurements(by_loadings * column)[:, :, 0] * weights).sum(axis=1)
        return by_root


def _finite(values: NDArray) -> NDArray:
    """With zeros for what overflows, which happens only where the density is zero."""
    return values if np.isfinite(values.sum()) else np.nan_to_num(values, nan=0.0, posinf=0.0, neginf=0.0)


def _weighted_sum(weights: NDArray, values: NDArray) -> NDArray:
    return np.einsum("kz,kz->z", weights, _finite(values))
