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
from bayescov.workflows.classical.response_families import QuasiFamily, observed_response
from bayescov.workflows.classical.separation import outside_range, refuse_limits
from bayescov.workflows.classical.working import MAX_ITERATIONS, Clusters, Solved, Weighting, has_settled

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
    """The estimating equations of one response, family and link."""

    def __init__(self, design: Design, family: QuasiFamily, link: Link) -> None:
        self.design = design
        self.family = family
        self.link = link
        self.clusters = Clusters(design)
        self.response = observed_response(design)
        self.offsets = design.mean.offsets

    @property
    def is_linear(self) -> bool:
        """Whether these are the equations of weighted least squares."""
        return self.family.name == "normal" and self.link.name == "identity"

    def at(self, centred: NDArray) -> MeanState | None:
        """The mean at b, or None if any of it is outside the family's range."""
        family, link = self.family, self.link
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
        sd = np.sqrt(family.variance(means))
        quasi_likelihood = float(family.quasi_likelihood(self.response, means).sum())
        return MeanState(centred, means, slopes / sd, (self.response - means) / sd, quasi_likelihood)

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
                if state is previous or not _distance(fit, self.clusters.scale(previous.pearson)) > START_STEP:
                    break
        refuse_limits(self.design, self.family, self.link, self.response, state.means)
        return state

    def solve(self, state: MeanState, weigh: Callable[[NDArray], Weighting], tolerance: float) -> Solved:
        """Alternate a step in β with ``weigh`` of the Pearson residuals. Raises LinAlgError as `iterate` does."""
        clusters, inverse = self.clusters, self.design.ols.inverse
        for _ in range(MAX_ITERATIONS):
            working = weigh(state.pearson)
            fit = clusters.fit(state.pearson, working.weights, state.slopes)
            distance = _distance(fit, 1.0 if working.has_scale else clusters.scale(state.pearson))
            state, is_whole = self._advance(state, fit.shift)
            if not is_whole:
                refuse_limits(self.design, self.family, self.link, self.response, state.means)
            beta = inverse @ state.centred
            settled = is_whole and has_settled(distance, inverse @ fit.shift, beta, tolerance, LAST_STEP)
            if settled:
                break
        refuse_limits(self.design, self.family, self.link, self.response, state.means)
        fit = clusters.fit(state.pearson, working.weights, state.slopes)
        # The sandwich takes the residuals at the estimate, and not one step further.
        fit.shift = np.zeros_like(fit.shift)
        return Solved(beta, fit, working, clusters.scale(state.pearson), settled)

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


def _distance(fit: WeightedFit, scale: float) -> float:
    """The length of a step, in naive standard errors."""
    return float(np.linalg.norm(np.linalg.solve(fit.root, fit.shift)) / np.sqrt(scale))
