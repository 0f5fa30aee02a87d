"""The normal distribution of shared random effects, given the data and the parameters."""

from __future__ import annotations

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bayescov.likelihood.solvers.clusters import ClusterSolver
from bayescov.results.fit import Fit
from bayescov.specification.problem import Problem


class SharedConditional:
    """The E effects u at one θ. Their mean is linear in β, and their covariance does not depend on it."""

    def __init__(self, problem: Problem, theta: NDArray) -> None:
        self.likelihood, solver = problem.likelihood, problem.likelihood.solver
        assert isinstance(solver, ClusterSolver) and problem.design.shared is not None
        self.solver = solver
        self.place = problem.design.shared.place
        self.state = solver.factorise(problem.bound.flat(theta))

    def mean(self, beta: NDArray) -> NDArray:
        """(E,) the best linear predictions."""
        return self._of(self.likelihood.centred.values @ self.likelihood.column(beta)[:, None])[:, 0]

    @cached_property
    def slopes(self) -> NDArray:
        """∂ mean/∂β, (E, p)."""
        return -self._of(self.likelihood.centred.values)[:, :-1] @ self.likelihood.ols.triangle

    @cached_property
    def root(self) -> sparse.csr_array:
        """A square root of the covariance, with E rows."""
        count = len(self.state.spread)
        return sparse.bsr_array((self.state.spread, np.arange(count), np.arange(count + 1))).tocsr()[self.place]

    def variances(self, weights: sparse.csr_array) -> NDArray:
        """Of the linear functions of u in the rows of ``weights``."""
        return (weights @ self.root).power(2).sum(axis=1)

    def draw(self, beta: NDArray, random: np.random.Generator) -> NDArray:
        """(E,) one draw."""
        spread = self.state.spread
        return self.mean(beta) + (spread @ random.normal(size=(*spread.shape[:2], 1))).ravel()[self.place]

    def _of(self, values: NDArray) -> NDArray:
        return self.solver.effects(self.state, values).reshape(-1, values.shape[1])[self.place]


def with_effects(problem: Problem, values: NDArray, random: np.random.Generator | None) -> NDArray:
    """Each row of (β, θ), followed by a draw of any shared effects given the data; by their mean if not ``random``."""
    if problem.design.shared is None:
        return values
    effects = []
    for beta, theta in zip(*problem.space.split(values), strict=True):
        conditional = SharedConditional(problem, theta)
        effects.append(conditional.mean(beta) if random is None else conditional.draw(beta, random))
    return np.hstack([values, effects])


_of_fits: WeakKeyDictionary[Fit, NDArray] = WeakKeyDictionary()


def fitted_with_effects(fit: Fit) -> NDArray:
    """`with_effects` for a fit: an estimate's predictions, or one draw for each of a posterior's, from its seed."""
    if fit not in _of_fits:
        random = np.random.default_rng(getattr(fit, "seed", 0)) if len(fit.values) > 1 else None
        _of_fits[fit] = with_effects(fit.problem, fit.values, random)
    return _of_fits[fit]
