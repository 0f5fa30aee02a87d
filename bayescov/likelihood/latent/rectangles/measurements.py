"""A model's distinct subjects as rectangles, and how their ends and their Σ depend on (β, θ)."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayescov.base.arrays import Array, Namespace
from bayescov.base.chunks import chunks
from bayescov.design.design import Design
from bayescov.design.layout import ranges
from bayescov.families.base import COMPLEX_STEP
from bayescov.families.interval import COUNT, IntervalFamily
from bayescov.likelihood.latent.rectangles.rule import Sides, interval_ends
from bayescov.likelihood.solvers.base import as_dense
from bayescov.structures.base import Values
from bayescov.structures.bound import BoundStructure, Parts


class Located(NamedTuple):
    """The rectangles at one (β, θ).

    Attributes
    ----------
    covariance : (S, n, n)
    ends : (M, 2)
    slopes : (M, 2, 2)
        The derivatives of the ends by the family's two numbers.
    flat, jacobian
        z, and ∂z/∂θ if it was asked for.
    """

    beta: NDArray
    eta: NDArray
    covariance: NDArray
    ends: NDArray
    slopes: NDArray
    flat: NDArray
    jacobian: NDArray


class LatentCovariance:
    """The map from z to the covariance of the values that the intervals bound, and to the family's parameters."""

    def __init__(self, family: IntervalFamily, bound: BoundStructure) -> None:
        self.family = family
        self.bound = bound
        self.series = np.arange(len(bound.grid.lengths))

    def of_parts(self, parts: Parts, series: NDArray, xp: Namespace = np) -> Array:
        """Σ of some series, or its correlation matrix if the family is discrete, (..., series, n, n)."""
        covariance = self.bound.assemble(parts, series, xp)
        if not self.family.is_discrete:
            return covariance
        diagonal = np.arange(self.bound.grid.lengths[series].max())
        inverse = 1 / xp.sqrt(covariance[..., diagonal, diagonal])
        return covariance * (inverse[..., :, None] * inverse[..., None, :])

    def matrices(self, flat: NDArray) -> NDArray:
        """Those of every series, for z of shape (..., Z)."""
        pairs, rows, diagonal, loadings = self.bound.layout.split(flat[..., : self.bound.layout.size])
        return self.of_parts(Parts(self.bound.form(pairs, rows), diagonal, loadings), self.series)

    def changes(self, flat: NDArray, jacobian: NDArray) -> Iterator[tuple[NDArray, NDArray]]:
        """The columns of ∂z/∂θ that move Σ, some at a time, and its derivatives along them, (columns, S, n, n)."""
        moving = np.flatnonzero(jacobian[: self.bound.layout.size].any(axis=0))
        for some in chunks(len(moving), 4 * len(self.series) * self.bound.grid.longest**2):
            steps = COMPLEX_STEP / np.abs(jacobian[:, moving[some]]).max(axis=0)
            moved = self.matrices(flat + 1j * (jacobian[:, moving[some]] * steps).T)
            yield moving[some], moved.imag / steps[:, None, None, None]

    def family_values(self, flat: NDArray) -> Values:
        """The family's parameters by name, which end z."""
        values, last = {}, flat.shape[-1]
        for parameter in reversed(self.family.parameters()):
            values[parameter.name] = flat[..., last - parameter.size : last]
            last -= parameter.size
        return values


class IntervalData(LatentCovariance):
    """The M measurements of U subjects who differ in their data, in an order that no label or row order changes.

    Without ``merge``, each subject stands for themselves.

    Attributes
    ----------
    of_subject : (m,)
        Each subject's place among them.
    rows : (M,)
        Places in the panel.
    variance
        The size of a typical variance.
    """

    def __init__(self, design: Design, family: IntervalFamily, bound: BoundStructure, merge: bool = True) -> None:
        super().__init__(family, bound)
        self.design = design
        panel, patterns = design.panel, design.covariance.patterns
        bounds = family.own_bounds(design.mean)
        inputs = design.inputs()
        grid_rows = patterns.rows_of(patterns.of_subject)
        series = patterns.series[patterns.of_subject]
        visit = bound.grid.position[grid_rows]
        # Fitted values do not depend on how factors are coded, and sort before the columns that do.
        fitted = design.means(design.ols.coefficients[None], inputs)[0] + design.mean.offsets
        spread = np.sqrt(design.ols.variance)
        keys = [bounds, visit, panel.time, np.round(fitted / spread, 7), design.mean.offsets, inputs]
        keys += [each[grid_rows] for each in bound.grid.designs.values() if len(each) == bound.grid.n_rows]
        keys += [series[panel.subject]] if merge else [panel.subject]
        examples, self.of_subject = _distinct(panel.counts, np.column_stack(keys))
        self.rows = ranges(panel.starts[examples], panel.counts[examples])
        self.bounds = bounds[self.rows]
        self.inputs = inputs[self.rows]
        self.offsets = design.mean.offsets[self.rows]
        self.sides = Sides(panel.counts[examples], series[examples], visit[self.rows], family.is_exact(self.bounds))
        self.starts = np.cumsum(self.sides.lengths) - self.sides.lengths
        self.variance = 1.0 if family.is_discrete else float(design.scale.variances.min())

    @np.errstate(all="ignore")
    def at(self, values: NDArray, differentiate: bool) -> Located:
        """Raises LinAlgError where an interval is empty or undefined."""
        beta, theta = np.split(values, [self.design.p])
        flat, jacobian = self.bound.linearise(theta) if differentiate else (self.bound.flat(theta), np.empty(0))
        eta = self.design.means(beta[None], self.inputs)[0] + self.offsets
        numbers = self.family.numbers(self.family_values(flat), eta, self.bounds, np)
        ends, slopes = interval_ends(self.family.margin, self.bounds[:, 0], *numbers)
        if not ((ends[:, 0] < ends[:, 1]) | self.sides.exact).all():
            raise np.linalg.LinAlgError("an interval is empty")
        return Located(beta, eta, self.matrices(flat), ends, slopes, flat, as_dense(jacobian))

    def scores(self, at: Located, by_covariance: NDArray, by_ends: NDArray) -> NDArray:
        """Each subject's derivatives by (β, θ), from those by their Σ and by their ends."""
        by_numbers = np.einsum("me,mek->mk", by_ends, at.slopes)
        by_eta, by_family = self.number_slopes(at.eta, at.flat)
        by_beta = np.sum(by_numbers * by_eta, axis=1)[:, None] * self.design.slopes(at.beta, self.inputs)
        by_own = np.add.reduceat(np.einsum("mk,mkf->mf", by_numbers, by_family), self.starts)
        by_theta = by_own @ at.jacobian[len(at.flat) - by_own.shape[1] :]
        weights = by_covariance.reshape(len(by_covariance), -1)
        for columns, changes in self.changes(at.flat, at.jacobian):
            changes = changes.reshape(len(columns), len(self.series), -1)
            if len(self.series) == 1:
                by_theta[:, columns] += weights @ changes[:, 0].T
            else:
                for column, change in zip(columns, changes, strict=True):
                    by_theta[:, column] += np.einsum("ue,ue->u", weights, change[self.sides.series])
        return np.column_stack([np.add.reduceat(by_beta, self.starts), by_theta])

    def number_slopes(self, eta: NDArray, flat: NDArray) -> tuple[NDArray, NDArray]:
        """The derivatives of the family's two numbers by η, (M, 2), and by its own F parameters, (M, 2, F)."""
        size = sum(parameter.size for parameter in self.family.parameters())
        steps = 1j * COMPLEX_STEP * np.eye(size + 1)
        values = self.family_values(flat[len(flat) - size :] + steps[:, 1:])
        numbers = self.family.numbers(values, eta + steps[:, :1], self.bounds, np)
        slopes = np.stack(np.broadcast_arrays(*numbers)).imag.transpose(2, 0, 1) / COMPLEX_STEP
        return slopes[..., 0], slopes[..., 1:]

    @property
    def is_count(self) -> bool:
        return self.family.margin == COUNT


def _distinct(lengths: NDArray, keys: NDArray) -> tuple[NDArray, NDArray]:
    """A subject for each different run of rows, in sorted order, and each subject's place among those."""
    starts = np.cumsum(lengths) - lengths
    examples: list[NDArray] = []
    place = np.empty(len(lengths), dtype=int)
    for length in np.unique(lengths):
        alike = np.flatnonzero(lengths == length)
        runs = keys[starts[alike, None] + np.arange(length)].swapaxes(1, 2).reshape(len(alike), -1)
        runs = runs[:, np.ptp(runs, axis=0) > 0]
        order = np.lexsort(runs.T[::-1]) if runs.shape[1] else np.arange(len(alike))
        is_new = np.r_[True, (runs[order[1:]] != runs[order[:-1]]).any(axis=1)]
        place[alike[order]] = sum(len(each) for each in examples) + np.cumsum(is_new) - 1
        examples.append(alike[order[is_new]])
    return np.concatenate(examples), place
