"""Predicted probabilities, counts and uncensored values. See `Estimate.predict`."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from bayescov.analysis.prediction import visits
from bayescov.analysis.prediction.blocks import gather
from bayescov.analysis.prediction.cases import Cases
from bayescov.analysis.prediction.gaps import Gaps
from bayescov.analysis.prediction.interval_targets import IntervalTargets, known_history
from bayescov.analysis.prediction.request import Request
from bayescov.base.chunks import chunks
from bayescov.families.links import IDENTITY, LOGIT
from bayescov.results.conditioning.within_intervals import latent_ends, predictors
from bayescov.results.fit import Fit, Interval
from bayescov.results.mixture_summary import MOST_DRAWS, TINY, MixtureSummary


class IntervalPredictions:
    """Those of one request. A row has one value or, if the family has categories, a probability for each.

    Attributes
    ----------
    width
        How many values a row has.
    """

    def __init__(self, fit: Fit, request: Request, level: float, every_draw: bool = False) -> None:
        self.fit = fit
        self.problem = fit.problem
        self.request = request
        self.family = fit.problem.interval_family
        is_cheap = every_draw or request.history is None
        self.summary = MixtureSummary(fit, level, len(fit.values) if is_cheap else MOST_DRAWS)
        self.width = len(self.family.categories) or 1
        self.link = LOGIT if self.family.categories else self.family.link
        self.description = self.summary.description

    def intervals(self) -> Iterator[tuple[NDArray, Interval]]:
        """Some cells of the table, and their figures, until all are covered."""
        if self.request.history is None:
            for cells, means in self._population():
                yield cells, self.summary.of_means(means, self.link)
            return
        spread = self.request.kind != "mean"
        for cells, targets in self._blocks():
            if not self.family.is_discrete:
                found = self.summary.of_mixtures(partial(_uncensored, targets), IDENTITY, spread)
            else:
                found = self._of_discrete(targets, spread)
            yield cells[cells >= 0], Interval(*(each[cells >= 0] for each in found))

    def means(self) -> Iterator[tuple[NDArray, NDArray]]:
        """The same cells, and their means at each of the summary's values, (D, cells)."""
        if self.request.history is None:
            yield from self._population()
            return
        summary = self.summary
        for cells, targets in self._blocks():
            if self.family.is_discrete:
                found = self._means(*self._survival(targets))
            else:
                at = zip(summary.values, summary.seeds, strict=True)
                mixtures = (_uncensored(targets, values, summary.points, int(seed)) for values, seed in at)
                found = np.array([np.sum(means * weights, axis=1) for means, _, weights in mixtures])
            yield cells[cells >= 0], found[:, cells >= 0]

    def _cells(self, rows: NDArray) -> NDArray:
        return (rows[:, None] * self.width + np.arange(self.width)).ravel()

    def _population(self) -> Iterator[tuple[NDArray, NDArray]]:
        problem, values, request = self.problem, self.summary.values, self.request
        for some in chunks(len(request.targets), len(values) * self.width):
            part, inputs, offsets = visits.with_mean(problem.design, request.targets.take(some), request.gaps)
            eta = predictors(problem, values, inputs, offsets)
            own = problem.family_values(values[:, problem.space.theta])
            means = self.family.probabilities(own, eta) if self.family.categories else self.link.inverse(eta)
            if len(part):
                yield self._cells(part.rows), means.reshape(len(values), -1)

    def _blocks(self) -> Iterator[tuple[NDArray, IntervalTargets]]:
        problem, request, summary = self.problem, self.request, self.summary
        rows, inputs, offsets = visits.with_mean(problem.design, request.targets, request.gaps)
        if len(rows) == 0:
            return
        assert request.history is not None
        known = known_history(problem, request.history) if request.conditional else None
        cases = Cases(
            problem, rows, request.gaps, request.visits_before(problem), effects_only=request.kind == "subject"
        )
        theta = summary.values[:, problem.space.theta]
        for block in gather(cases, cases.marginal(request.conditional), theta, summary.depth, divide=True):
            wanted = block.wanted
            targets = IntervalTargets(problem, block, known, inputs[wanted], offsets[wanted], summary.typical)
            hidden = targets.hidden()
            request.gaps.add(Gaps.HIDDEN, rows.rows[wanted][hidden])
            # A cell of −1 is none.
            yield np.where(hidden.repeat(self.width), -1, self._cells(rows.rows[wanted])), targets

    def _survival(self, targets: IntervalTargets) -> tuple[NDArray, NDArray]:
        """Rising values of each target, (T, S), and the probability of exceeding each, (D, T, S)."""
        problem, summary = self.problem, self.summary
        eta = targets.eta(summary.values)
        typical = problem.family_values(summary.typical[problem.space.theta])
        steps = self.family.steps(typical, eta.max(axis=0))
        bounds = self.family.bounds(steps.ravel(), pd.DataFrame())
        beyond = np.empty((len(eta), *steps.shape))
        for k, values in enumerate(summary.values):
            means, sd, weights = targets.mixture(values, summary.points, int(summary.seeds[k]))
            ends = latent_ends(problem, values, eta[k].repeat(steps.shape[1]), bounds)[:, 1].reshape(steps.shape)
            for step, end in enumerate(ends.T):
                with np.errstate(over="ignore"):
                    chances = special.ndtr((means - end[:, None]) / (sd[:, None] + TINY))
                beyond[k, :, step] = np.einsum("tp,tp->t", weights, chances)
        # A visit that was observed is certain, whatever the rounding error in its weights.
        return steps, np.where(beyond > 1 - 1e-13, 1.0, beyond)

    def _means(self, steps: NDArray, beyond: NDArray) -> NDArray:
        """(D, T × width)."""
        if self.family.categories:
            return np.maximum(-np.diff(beyond, prepend=1.0), 0).reshape(len(beyond), -1)
        return np.sum(_middles(steps) * -np.diff(beyond, prepend=1.0), axis=-1)

    def _of_discrete(self, targets: IntervalTargets, spread: bool) -> Interval:
        summary = self.summary
        steps, beyond = self._survival(targets)
        found = summary.of_means(self._means(steps, beyond), self.link)
        if not spread:
            return found
        if self.family.categories:  # each category's indicator
            steps = np.tile([0.0, 1.0], (len(found.estimate), 1))
            below = np.column_stack([1 - found.estimate, np.ones(len(steps))])
        else:
            below = 1 - beyond[summary.central].mean(axis=0)
        squares = (_middles(steps) - found.estimate[:, None]) ** 2
        error = np.sqrt(np.maximum(np.sum(squares * np.diff(below, prepend=0.0), axis=-1), 0))
        return Interval(found.estimate, error, *(_quantile(steps, below, p) for p in (summary.tail, 1 - summary.tail)))


def _uncensored(targets: IntervalTargets, values: NDArray, count: int, seed: int) -> tuple[NDArray, NDArray, NDArray]:
    means, sd, weights = targets.mixture(values, count, seed)
    return targets.eta(values[None]).T + means, sd, weights


def _middles(steps: NDArray) -> NDArray:
    """The mean of the whole numbers above one step and up to the next, (T, S)."""
    return steps - np.maximum(np.diff(steps, prepend=steps[:, :1]) - 1, 0) / 2


def _quantile(steps: NDArray, below: NDArray, share: float) -> NDArray:
    """The least whole number with this share at or below it. Between steps the share rises evenly."""
    rows = np.arange(len(steps))
    reached = np.minimum((below < share).sum(axis=1), steps.shape[1] - 1)
    before = np.maximum(reached - 1, 0)
    part = (share - below[rows, before]) / np.maximum(below[rows, reached] - below[rows, before], TINY)
    return steps[rows, before] + np.ceil(np.clip(part, 0, 1) * (steps[rows, reached] - steps[rows, before]))
