"""The probabilities of normal rectangles, and weighted points within them, by a lattice rule."""

from __future__ import annotations

import ctypes
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayescov.likelihood.compiled.frame import pack
from bayescov.likelihood.latent.rectangles.adaptation import adapt
from bayescov.likelihood.latent.rectangles.frame import Integration, Margins, RectanglePlan, make_work
from bayescov.likelihood.latent.rectangles.lattice import generators

# Calls through ctypes release the interpreter lock.
KERNEL = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)
# `adapt` holds this many numbers in each of its arrays, at most.
ADAPTED_AT_ONCE = 2_000_000


class Sides(NamedTuple):
    """Where U rectangles with M sides in all lie in their series' Σ.

    Attributes
    ----------
    lengths, series : (U,)
    visit, exact : (M,)
        Each side's row of Σ, and whether it is one value.
    """

    lengths: NDArray
    series: NDArray
    visit: NDArray
    exact: NDArray

    @property
    def owner(self) -> NDArray:
        """(M,) each side's rectangle."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)


class Integral(NamedTuple):
    """The log probability of each rectangle, (U,), and its derivatives by Σ, (U, n, n), and by the ends, (M, 2)."""

    values: NDArray
    by_covariance: NDArray
    by_ends: NDArray
    least_variance: float


@dataclass(frozen=True, eq=False)
class LatticeRule:
    """A fixed set of points for each rectangle. Its methods take Σ, (S, n, n), and the ends, (M, 2).

    Attributes
    ----------
    order : (M,)
        The sides, in the order of ``plan``.
    """

    plan: RectanglePlan
    order: NDArray
    shifts: NDArray

    def with_points(self, points: NDArray, seed: int | np.random.Generator) -> LatticeRule:
        """The same rule with these numbers of points, from `SIZES`, and a new random shift."""
        plan = self.plan._replace(points=np.where(self.plan.n_placed > 0, points, 1).astype(np.int64))
        return replace(self, plan=plan, shifts=np.random.default_rng(seed).uniform(size=plan.size))

    def integrate(self, covariance: NDArray, ends: NDArray, differentiate: bool) -> Integral:
        """Raises LinAlgError if a Σ is not positive definite."""
        frame = self._run(covariance, ends, differentiate, room=0)
        by_ends = np.empty((self.plan.size, 2))
        by_ends[self.order] = frame.work.by_ends
        return Integral(frame.terms, frame.by_covariance, by_ends, float(frame.least_variance.min()))

    def points(self, covariance: NDArray, ends: NDArray) -> tuple[NDArray, NDArray]:
        """Latent values within the rectangles, (M, P), and their weights, (U, P), which sum to one."""
        frame = self._run(covariance, ends, False, room=int(self.plan.points.max()))
        values = np.empty(frame.latent.shape)
        values[self.order] = frame.latent
        weights = np.exp(frame.log_weights - frame.log_weights.max(axis=1, keepdims=True))
        return values, weights / weights.sum(axis=1, keepdims=True)

    def _run(self, covariance: NDArray, ends: NDArray, differentiate: bool, room: int) -> Integration:
        from bayescov.likelihood.latent.rectangles import kernels

        plan, count = self.plan, self.plan.n_subjects
        work = make_work(plan, differentiate)
        work.ends[:] = ends[self.order]
        frame = Integration(
            plan=plan,
            work=work,
            room=room,
            covariance=np.ascontiguousarray(covariance, dtype=float),
            generators=generators(plan.points, plan.width),
            shifts=self.shifts,
            terms=np.empty(count),
            least_variance=np.empty(count),
            by_covariance=np.zeros((count if differentiate else 0, plan.width, plan.width)),
            latent=np.zeros((plan.size, room)),
            log_weights=np.full((count, room), -np.inf),
        )
        if _call(kernels.integral().address, frame) or np.isnan(frame.terms).any():
            raise np.linalg.LinAlgError("a rectangle has no probability")
        return frame


def make_rule(sides: Sides, covariance: NDArray, ends: NDArray, unplaced: int) -> LatticeRule:
    """A rule of one point that suits these rectangles. The last ``unplaced`` intervals of each need no place."""
    count, longest = len(sides.lengths), int(sides.lengths.max())
    starts = np.r_[0, np.cumsum(sides.lengths)]
    present = np.arange(longest) < sides.lengths[:, None]
    index = np.where(present, starts[:-1, None] + np.arange(longest), 0)
    order, tilt = np.empty(present.shape, dtype=int), np.empty(present.shape)
    step = max(ADAPTED_AT_ONCE // longest**2, 1)
    for first in range(0, count, step):
        some = slice(first, first + step)
        visit, here = sides.visit[index[some]], present[some]
        own = covariance[sides.series[some, None, None], visit[:, :, None], visit[:, None, :]]
        own = np.where(here[:, :, None] & here[:, None, :], own, np.eye(longest))
        order[some], tilt[some] = adapt(own, ends[index[some]], sides.exact[index[some]] & here, here)
    order = (starts[:-1, None] + order)[present]
    n_exact = np.bincount(sides.owner, sides.exact, count).astype(np.int64)
    plan = RectanglePlan(
        n_subjects=count,
        size=len(order),
        width=covariance.shape[-1],
        starts=starts.astype(np.int64),
        series=sides.series.astype(np.int64),
        n_exact=n_exact,
        n_placed=np.maximum(sides.lengths - n_exact - unplaced, 0).astype(np.int64),
        points=np.ones(count, dtype=np.int64),
        visit=sides.visit[order].astype(np.int64),
        tilt=np.nan_to_num(tilt[present]),
    )
    return LatticeRule(plan, order, np.full(len(order), 0.5))


def make_margins(margin: int, response: NDArray) -> Margins:
    """Memory for the ends of some measurements."""
    response = np.ascontiguousarray(response, dtype=float)
    return Margins(len(response), margin, response, np.zeros((len(response), 2)), np.zeros((len(response), 2, 2)))


def interval_ends(margin: int, response: NDArray, first: NDArray, second: NDArray) -> tuple[NDArray, NDArray]:
    """From a family's two numbers: the ends, (..., 2), and their derivatives by the numbers, (..., 2, 2)."""
    from bayescov.likelihood.latent.rectangles import kernels

    response, first, second = np.broadcast_arrays(response, first, second)
    margins = make_margins(margin, response.ravel())
    margins.ends[:] = np.column_stack([first.ravel(), second.ravel()])
    _call(kernels.ends().address, margins)
    return margins.ends.reshape(*first.shape, 2), margins.slopes.reshape(*first.shape, 2, 2)


def _call(address: object, frame: tuple[object, ...]) -> int:
    assert isinstance(address, int)
    words = np.array(pack(frame), dtype=np.uint64)
    return int(KERNEL(address)(words.ctypes.data))
