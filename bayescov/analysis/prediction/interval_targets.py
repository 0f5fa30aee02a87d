"""A block's targets under a censored or a discrete family, given the intervals of each subject's history."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.analysis.prediction.blocks import SubjectBlock
from bayescov.analysis.prediction.history import History
from bayescov.base.chunks import chunks
from bayescov.families.normal import NormalLaw
from bayescov.results.conditioning.within_intervals import Known, WithinIntervals, predictors
from bayescov.specification.problem import Problem


def known_history(problem: Problem, history: History) -> Known:
    """What its measurements say."""
    bounds = problem.interval_family.bounds(history.observed.response + history.offset, history.visits.table)
    return Known(bounds, history.observed.inputs, history.offset)


class IntervalTargets:
    """T targets. Their *latent values* are their errors or, under a discrete family, those over their SDs.

    Attributes
    ----------
    given
        The errors of the block's observed visits, or None if it has none.
    """

    def __init__(
        self,
        problem: Problem,
        block: SubjectBlock,
        known: Known | None,
        inputs: NDArray,
        offsets: NDArray,
        typical: NDArray,
    ) -> None:
        self.problem = problem
        self.family = problem.interval_family
        self.block = block
        self.inputs = inputs
        self.offsets = offsets
        cases, k = block.observed.shape
        self.given = None
        if known is not None and k:
            self.given = WithinIntervals(
                problem,
                known.take(block.observed.ravel()),
                np.full(cases, k),
                np.arange(cases),
                np.tile(np.arange(k), cases),
                lambda theta: block.observed_covariance(theta[None])[0],
                typical,
            )

    def eta(self, values: NDArray) -> NDArray:
        """(D, T)."""
        return predictors(self.problem, values, self.inputs, self.offsets)

    def mixture(self, values: NDArray, count: int, seed: int) -> tuple[NDArray, NDArray, NDArray]:
        """The latent values at one (β, θ), as mixtures of normals: means (T, P), SDs (T,) and weights (T, P)."""
        block, theta = self.block, values[None, self.problem.space.theta]
        if self.given is None:
            errors, weights = np.empty(0), np.ones((len(block.observed), 1))
        else:
            errors, weights = self.given.points(values, count, seed)
        means, variances = block.condition(theta, errors.reshape(1, *block.observed.shape, weights.shape[1]))
        scale = self._scale(theta)[0]
        return means[0] / scale[:, None], np.sqrt(variances[0]) / scale, weights[block.case]

    def draw(self, values: NDArray, random: np.random.Generator, table: pd.DataFrame | None) -> NDArray:
        """The response, jointly, (D, T). Without the ``table`` of the targets' rows, it is not censored."""
        theta = values[:, self.problem.space.theta]
        known = np.empty(0) if self.given is None else self.given.draw(values, random)
        errors = self.block.draw(theta, known.reshape(len(values), *self.block.observed.shape), NormalLaw(), random)
        if table is None and not self.family.is_discrete:
            return self.eta(values) + errors
        latent = errors / self._scale(theta)
        rows = pd.DataFrame() if table is None else table
        return self.family.response(self.problem.family_values(theta), self.eta(values), latent, rows)

    def hidden(self) -> NDArray:
        """A mask (T,) of the targets whose distribution rests on what the data cannot identify."""
        block = self.block
        probe = np.random.default_rng(0).uniform(1, 2, (*block.observed.shape, 1))

        def moments(theta: NDArray) -> NDArray:
            sd = np.sqrt(np.diagonal(block.observed_covariance(theta), axis1=-2, axis2=-1))
            means, variances = block.condition(theta, probe * (sd if self.family.is_discrete else sd**0)[..., None])
            # A variance that is always one must not seem to move by its rounding error.
            scale = self._scale(theta)
            return np.round(np.hstack([means[..., 0] / scale, variances / scale**2]), 12)

        hidden = np.broadcast_to(self.problem.identification.hidden(moments), 2 * len(block.case))
        return hidden.reshape(2, -1).any(axis=0)

    def _scale(self, theta: NDArray) -> NDArray:
        """What the errors are divided by, (D, T)."""
        block = self.block
        scale = np.ones((len(theta), len(block.case)))
        every = np.arange(len(block.bound.grid.lengths))
        for some in chunks(len(theta), len(every) * block.n**2) if self.family.is_discrete else ():
            covariance = block.bound.matrices(theta[some], every)
            scale[some] = np.sqrt(covariance[:, block.series[block.case], block.place, block.place])
        return scale
