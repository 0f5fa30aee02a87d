"""The regressogram of subjects who have their own parameters: that of the errors about their own means."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from bayescov.analysis.regressograms.error_draws import ErrorDraws
from bayescov.analysis.regressograms.implied import Implied
from bayescov.analysis.regressograms.source import ErrorSource
from bayescov.base.validation import tail_probability
from bayescov.likelihood.latent.own.rules import even_shares
from bayescov.results.conditioning.shared import one_draw_with_effects
from bayescov.results.fit import Fit
from bayescov.specification.problem import Problem
from bayescov.structures.own_effects import GivenEffects, with_effects

SUBJECTS_FOR_SPREAD = 512


class OwnErrorSource(ErrorSource):
    """A draw of the effects given the data leaves errors that are exactly those of new subjects, if the fit is true."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        assert problem.own is not None
        self.model = problem.own
        self.has_matrices = not self.model.subjects.in_covariance
        self.may_explode = bool(self.model.effects.places("dependence"))

    @property
    def facts(self) -> list[str]:
        return ["less own means"] if self.model.effects.n_in_mean else []

    def of_fit(self, fit: Fit) -> NDArray:
        return self.problem.design.mean.response - self.model.means(one_draw_with_effects(fit))[0]

    def draw(self, values: NDArray, count: int, random: np.random.Generator) -> NDArray:
        if self.has_matrices:
            return super().draw(values, count, random)
        return np.array([self._errors(self.model.with_new_effects(values[None], random), random) for _ in range(count)])

    def replicate(self, values: NDArray, count: int, random: np.random.Generator) -> NDArray:
        return self.draw(values, count, random)

    def replicate_data(self, values: NDArray, count: int, random: np.random.Generator) -> NDArray:
        typical = self.problem.design.means(values[None, self.problem.space.beta], self.problem.design.inputs())
        each = (self.model.with_new_effects(values[None], random) for _ in range(count))
        return np.array([self.model.means(own)[0] + self._errors(own, random) for own in each]) - typical

    def scales(self, theta: NDArray, count: int, random: np.random.Generator) -> NDArray | None:
        """They only widen the points' intervals, as `draw` has the subjects' variances already."""
        effects = self.model.effects
        if not (places := effects.places("variance")):
            return None
        root = self.model.covariance.root(self.problem.bound.declared.unpack(theta))[places]
        variance = np.mean(np.sum((effects.design(self.problem.bound.grid, "variance") @ root) ** 2, axis=1))
        return np.exp(np.sqrt(variance) * random.normal(size=count) - variance / 2)

    def spread(self, values: NDArray, against: str, level: float) -> pd.DataFrame | None:
        if self.has_matrices:
            return None
        problem = self.problem
        tail = tail_probability(level)
        design = problem.design.covariance
        effects = (
            special.ndtri(even_shares(SUBJECTS_FOR_SPREAD, self.model.shape[1])) @ self.model.root(values[None])[0].T
        )
        theta = with_effects(values[problem.space.theta], effects[:, None])
        # Everyone gets the same effects, so that the mean curve is that of one such subject.
        alike = GivenEffects(problem.bound.declared, design, np.zeros(len(design.grid.lengths), dtype=int))
        frames = []
        for group in [None] if design.groups is None else range(len(design.groups)):
            curves = Implied(problem, group, alike).curves(against)
            lower, upper = np.quantile(curves.function(theta), [tail, 1 - tail], axis=0)
            frames.append(curves.index.to_frame(index=False).assign(lower=lower, upper=upper))
        frame = pd.concat(frames, ignore_index=True)
        varies = (frame["upper"] - frame["lower"]).groupby(frame["panel"]).transform("max") > 1e-9
        return frame[varies]

    def _errors(self, values: NDArray, random: np.random.Generator) -> NDArray:
        return self._given.draw(values[0, self.problem.design.p :], 1, random)[0]

    @cached_property
    def _given(self) -> ErrorDraws:
        return ErrorDraws(self.model.bound)
