"""Fisher scoring for estimating equations under any link and variance function.

With slopes s = (dμ/dη)/√v(μ) and Pearson residuals e = (y − μ)/√v(μ), a step is the weighted least squares of
e on diag(s)X. The sandwiches of the linear model then apply as they stand.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayescov.design.design import Design
from bayescov.families.links import Link
from bayescov.results.inference.sandwich import WeightedFit
from bayescov.workflows.classical.response_families import QuasiFamily, Trials
from bayescov.workflows.classical.separation import outside_range, refuse_limits
from bayescov.workflows.classical.working import (
    MAX_ITERATIONS,
    BatchedDesign,
    Solved,
    Weighting,
    has_settled,
    step_length,
)

EPSILON = float(np.finfo(float).eps)
MAX_HALVINGS = 40
# In standard errors: the longest steps that end the fit under independence, and the whole iteration.
START_STEP = 1e-8
LAST_STEP = 1e-5


class MeanState(NamedTuple):
    """The mean at b = Rβ. The other arrays are (N,)."""

    centred: NDArray
    means: NDArray
    slopes: NDArray
    pearson: NDArray
    quasi_likelihood: float


class Equations:
    """The estimating equations of one response, family and link.

    With ``trials``, the response is the share of successes, and the family's variance is divided by their number.
    """

    def __init__(self, design: Design, family: QuasiFamily, link: Link, trials: Trials | None = None) -> None:
        self.design = design
        self.family = family
        self.link = link
        self.clusters = BatchedDesign(design)
        self.trials = trials
        self.sizes = 1.0 if trials is None else trials.counts
        self.response = design.mean.observed / self.sizes
        self.offsets = design.mean.offsets

    @property
    def is_linear(self) -> bool:
        """Whether these are the equations of weighted least squares."""
        return self.family.name == "normal" and self.link.name == "identity"

    def at(self, centred: NDArray) -> MeanState | None:
        """The mean at b, or None if any of it is outside the family's range."""
        family = self.family
        link = self.link
        eta = self.clusters.basis @ centred + self.offsets
        if not np.all(eta > link.least):
            return None
        means = link.inverse(eta)
        slopes = link.slope(eta)
        if link.gives_probability:  # stop just short of 0 and 1, where rounding would leave no variance
            means = np.clip(means, EPSILON, 1 - EPSILON)
            slopes = np.maximum(slopes, EPSILON)
        if not np.all((means > family.lower) & (means < family.upper)):
            return None
        sd = np.sqrt(family.variance(means) / self.sizes)
        quasi_likelihood = float(np.sum(self.sizes * family.quasi_likelihood(self.response, means)))
        return MeanState(centred, means, slopes / sd, (self.response - means) / sd, quasi_likelihood)

    def has_mean(self, eta: NDArray) -> NDArray:
        """A mask of the linear predictors that give a mean in the family's range."""
        means = self.link.inverse(eta)
        return (eta > self.link.least) & (means >= self.family.lower) & (means <= self.family.upper)

    def independent_fit(self) -> MeanState:
        """The generalised linear model that ignores the subjects. Refuses a mean that has no estimate."""
        with np.errstate(all="ignore"):
            state = self._start()
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            for _ in range(MAX_ITERATIONS):
                fit = self.clusters.fit(state.pearson, None, state.slopes)
                # Rounding error must not pass for a fall.
                floor = state.quasi_likelihood - 1e-12 * abs(state.quasi_likelihood)
                previous = state
                state = self._advance(state, fit.shift, floor)[0]
                if state is previous or not step_length(fit, self.clusters.scale(previous.pearson)) > START_STEP:
                    break
        refuse_limits(self.design, self.family, self.link, self.response, state.means)
        return state

    def solve(self, state: MeanState, weigh: Callable[[NDArray], Weighting], tolerance: float) -> Solved:
        """Alternate a step in β with ``weigh`` of the Pearson residuals. Raises LinAlgError as `iterate` does."""
        clusters = self.clusters
        inverse = self.design.ols.inverse
        for _ in range(MAX_ITERATIONS):
            working = weigh(state.pearson)
            fit = clusters.fit(state.pearson, working.weights, state.slopes)
            distance = step_length(fit, 1.0 if working.has_scale else clusters.scale(state.pearson))
            state, is_whole = self._advance(state, fit.shift)
            if not is_whole:
                refuse_limits(self.design, self.family, self.link, self.response, state.means)
            beta = inverse @ state.centred
            settled = is_whole and has_settled(distance, inverse @ fit.shift, beta, tolerance, LAST_STEP)
            if settled:
                break
        refuse_limits(self.design, self.family, self.link, self.response, state.means)
        return Solved(beta, self.weighted_fit(state, working), working, clusters.scale(state.pearson), settled)

    def weighted_fit(self, state: MeanState, working: Weighting) -> WeightedFit:
        """What the sandwiches need, with the residuals at this state and not one step further."""
        fit = self.clusters.fit(state.pearson, working.weights, state.slopes)
        fit.shift = np.zeros_like(fit.shift)
        return fit

    def _start(self) -> MeanState:
        """Least squares on the link of the response, drawn towards its mean until all is within range."""
        response = np.maximum(self.response, 0.0) if self.link.name == "log" else self.response
        for share in (0.9, 0.5, 0.0):
            eta = self.link.apply(share * response + (1 - share) * response.mean())
            if (state := self.at(self.clusters.basis.T @ (eta - self.offsets))) is not None:
                return state
        raise outside_range(self.family, self.link)

    def _advance(self, state: MeanState, step: NDArray, floor: float = -np.inf) -> tuple[MeanState, bool]:
        """Halve a step until it stays in range and above a quasi-likelihood; also whether it was taken whole."""
        for halvings in range(MAX_HALVINGS):
            trial = self.at(state.centred + step / 2**halvings)
            if trial is not None and trial.quasi_likelihood >= floor:
                return trial, halvings == 0
        return state, False
