"""Random effects that subjects share: their part in some rows, and their distribution given the data."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from bayescov.base.chunks import chunks
from bayescov.base.delayed_progress import progress_in_passing
from bayescov.design.groupings import Grouping
from bayescov.likelihood.solvers.base import Matrix
from bayescov.likelihood.solvers.clusters import ClusterSolver
from bayescov.results.fit import Fit
from bayescov.specification.problem import Problem


@dataclass(frozen=True, eq=False)
class SharedRows:
    """Z for R rows.

    Attributes
    ----------
    known : (R, E)
        For the effects that the model's data inform.
    new
        For each grouping, the columns of its other levels.
    """

    problem: Problem
    known: sparse.csr_array
    new: list[sparse.csr_array]

    @classmethod
    def of_frame(cls, problem: Problem, frame: pd.DataFrame, response: NDArray, recognise: bool) -> SharedRows | None:
        """None where subjects share no effects. Unless ``recognise``, every level is new."""
        shared = problem.design.shared
        return None if shared is None else cls(problem, *shared.for_rows(frame, response, recognise))

    @classmethod
    def of_effects(cls, problem: Problem, grouping: Grouping) -> SharedRows:
        """A row for each of a grouping's effects."""
        shared = problem.design.shared
        assert shared is not None
        own = shared.effects_of(shared.groupings.index(grouping)).ravel()
        no_new_levels = [sparse.csr_array((len(own), 0)) for _ in shared.groupings]
        return cls(problem, sparse.eye_array(shared.size, format="csr")[own], no_new_levels)

    def take(self, rows: NDArray) -> SharedRows:
        """Some of the rows."""
        return SharedRows(self.problem, self.known[rows], [matrix[rows] for matrix in self.new])

    def new_variance(self, theta: NDArray) -> NDArray:
        """z'Gz over the new levels, (D, R)."""
        variance = np.zeros((len(theta), self.known.shape[0]))
        for root, matrix in zip(self.problem.shared_roots(theta), self.new, strict=True):
            cells = matrix.tocoo()
            values = np.zeros((matrix.shape[0], root.shape[-1]))
            values[cells.row, cells.col % root.shape[-1]] = cells.data
            variance += np.sum((values @ root) ** 2, axis=-1)
        return variance


class SharedGivenData:
    """The E effects u at one θ. Their covariance does not depend on β."""

    def __init__(self, problem: Problem, theta: NDArray) -> None:
        self.likelihood = problem.likelihood
        solver = problem.likelihood.solver
        assert isinstance(solver, ClusterSolver) and problem.design.shared is not None
        self.solver = solver
        self.place = problem.design.shared.place
        self.state = self.likelihood.factorise(solver, problem.bound.flat(theta))

    def mean(self, beta: NDArray) -> NDArray:
        """(E,) the best linear predictions."""
        return self._of(self.likelihood.mean.residual(beta)[:, None])[:, 0]

    def slopes(self, beta: NDArray) -> NDArray:
        """∂ mean/∂β, (E, p)."""
        return -self._of(self.likelihood.mean.values(beta))[:, :-1] @ self.likelihood.ols.triangle

    @cached_property
    def root(self) -> Matrix:
        """A square root of the covariance, with E rows."""
        count = len(self.state.spread)
        if count == 1:
            return self.state.spread[0, self.place]
        return sparse.bsr_array((self.state.spread, np.arange(count), np.arange(count + 1))).tocsr()[self.place]

    def variances(self, weights: sparse.csr_array) -> NDArray:
        """Of the linear functions of u in the rows of ``weights``."""
        variances = np.empty(weights.shape[0])
        for some in chunks(len(variances), self.solver.links.shape[1]):
            variances[some] = ((weights[some] @ self.root) ** 2).sum(axis=1)
        return variances

    def draw(self, beta: NDArray, random: np.random.Generator) -> NDArray:
        """(E,) one draw."""
        spread = self.state.spread
        return self.mean(beta) + (spread @ random.normal(size=(*spread.shape[:2], 1))).ravel()[self.place]

    def _of(self, values: NDArray) -> NDArray:
        return self.solver.effects(self.state, values).reshape(-1, values.shape[1])[self.place]


def with_effects(problem: Problem, values: NDArray, random: np.random.Generator | None) -> NDArray:
    """Each row of (β, θ), followed by a draw of any shared effects given the data; by their mean if not ``random``.

    Subjects' own parameters stand in their place, and are always drawn.
    """
    if problem.own is not None:
        return problem.own.with_drawn_effects(values, random or np.random.default_rng(0))
    if problem.design.shared is None:
        return values
    effects = []
    with progress_in_passing("Drawing the shared random effects", len(values)) as tick:
        for beta, theta in zip(*problem.space.split(values), strict=True):
            conditional = SharedGivenData(problem, theta)
            effects.append(conditional.mean(beta) if random is None else conditional.draw(beta, random))
            tick(len(effects))
    return np.hstack([values, effects])


_of_fits: WeakKeyDictionary[Fit, NDArray] = WeakKeyDictionary()


def fitted_with_effects(fit: Fit) -> NDArray:
    """`with_effects` for a fit: an estimate's predictions, or one draw for each of a posterior's, from its seed."""
    if fit.latent_draws is not None:
        return np.hstack([fit.values, fit.latent_draws])
    if fit not in _of_fits:
        random = np.random.default_rng(getattr(fit, "seed", 0)) if fit.has_draws else None
        _of_fits[fit] = with_effects(fit.problem, fit.values, random)
    return _of_fits[fit]


def one_draw_with_effects(fit: Fit) -> NDArray:
    """The last row of a fit's values with one draw of the effects, (1, ·). It is the same on every call."""
    if fit.latent_draws is not None:
        return np.hstack([fit.values[-1:], fit.latent_draws[-1:]])
    return with_effects(fit.problem, fit.values[-1:], np.random.default_rng(0))
