"""Predictions for subjects with their own parameters, as mixtures over the effects and the parameters."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from bayescov.analysis.prediction import visits
from bayescov.analysis.prediction.blocks import gather
from bayescov.analysis.prediction.cases import Cases
from bayescov.analysis.prediction.gaps import Gaps
from bayescov.analysis.prediction.intervals import unidentified
from bayescov.analysis.prediction.own_effects import TargetSubjects
from bayescov.analysis.prediction.request import Request
from bayescov.base.chunks import chunks
from bayescov.base.validation import tail_probability
from bayescov.likelihood.latent.own.rules import even_shares
from bayescov.results.conditioning.conditional import Conditional
from bayescov.results.conditioning.moments import Evidence, Moments
from bayescov.results.fit import Fit, Interval, summarise
from bayescov.results.integrated_uncertainty import IntegratedUncertainty, delta_variance
from bayescov.results.point_estimate import PointEstimate

# Values of a subject's effects: at an estimate, and at each other value of the parameters.
POINTS_AT_ESTIMATE = 512
POINTS_NEARBY = 32
# Each of those is spread by this share of their variance, so that quantiles do not jump from one to the next.
SMOOTHING = 0.02


class Part(NamedTuple):
    """Some targets: their cells in the result, and their distribution at each of an `OwnSample`'s D values.

    Attributes
    ----------
    mean, scale, weights : (D, T)
        ``scale`` is the variance that is left given the effects.
    """

    cells: NDArray
    mean: NDArray
    scale: NDArray
    weights: NDArray


class OwnSample(ABC):
    """Values of the parameters and of the subjects' effects, which stand for all that is unknown of a prediction."""

    description: str

    def __init__(self, fit: Fit, request: Request, level: float) -> None:
        self.fit = fit
        self.request = request
        self.level = level
        self.tail = tail_probability(level)

    def intervals(self) -> Iterator[tuple[NDArray, Interval]]:
        """Cells of the result, and their intervals."""
        for part in self.parts():
            yield part.cells, self._summarise(part)

    def means(self) -> Iterator[tuple[NDArray, NDArray]]:
        """The same cells, and their means at each of a posterior's draws, (draws, T)."""
        return ((part.cells, self._by_draw(part)) for part in self.parts())

    def _by_draw(self, part: Part) -> NDArray:
        return _weighted(part, part.mean).reshape(len(self.fit.values), -1, len(part.cells)).sum(axis=1)

    def parts(self) -> Iterator[Part]:
        """The targets, a few at a time."""
        problem, request = self.fit.problem, self.request
        assert problem.own is not None
        targets, inputs, offset = visits.with_mean(problem.design, request.targets, request.gaps)
        if len(targets) == 0:
            return
        if request.history is None:
            values = self._parameters()
            for some in chunks(len(targets), 8 * len(values)):
                if request.kind == "typical" or problem.own.effects.keeps_mean:
                    mean = problem.design.means(values[:, problem.space.beta], inputs[some])
                else:
                    design = problem.own.effects.matrix(targets.table.iloc[some].reset_index(drop=True))
                    mean = problem.own.population_means(values, inputs[some], design)
                yield Part(targets.rows[some], mean + offset[some], np.zeros(mean.shape), np.ones(mean.shape))
            return
        subjects = TargetSubjects(problem, targets, request.history if request.conditional else None, apart=False)
        values, effects, weights = self._with_effects(subjects)
        if request.kind == "subject":
            for some in chunks(len(targets), 8 * len(values)):
                mean = subjects.means(values, effects, np.arange(len(targets))[some], inputs[some]) + offset[some]
                yield Part(targets.rows[some], mean, np.zeros(mean.shape), weights[:, subjects.code[some]])
            return
        cases = Cases(problem, targets, request.gaps, request.visits_before(problem), subject=subjects.code)
        theta = self.fit.values[:, problem.space.theta]
        for block in gather(cases, cases.marginal(request.conditional), theta, len(values), divide=True):
            wanted = block.wanted
            typical = Conditional(problem, block, request.history.observed, inputs[wanted])
            hidden = unidentified(self.fit, typical, request.kind != "mean")
            request.gaps.add(Gaps.HIDDEN, targets.rows[wanted][hidden])
            shift, scale = subjects.moments(block, values, effects)
            mean = subjects.means(values, effects, wanted, inputs[wanted]) + shift + offset[wanted]
            own = weights[:, subjects.code[wanted]]
            yield Part(targets.rows[wanted][~hidden], mean[:, ~hidden], scale[:, ~hidden], own[:, ~hidden])

    @abstractmethod
    def _parameters(self) -> NDArray:
        """Rows of (β, θ)."""

    @abstractmethod
    def _with_effects(self, subjects: TargetSubjects) -> tuple[NDArray, NDArray, NDArray]:
        """Rows of (β, θ), with the effects (D, subjects, q) and their weights (D, subjects)."""

    @abstractmethod
    def _summarise(self, part: Part) -> Interval:
        """One interval for each target."""

    @property
    def _is_a_mean(self) -> bool:
        """Whether the effects are averaged over, so that only the parameters are uncertain."""
        return self.request.kind in ("mean", "typical")

    def _around(self, subjects: TargetSubjects, values: NDArray, count: int) -> tuple[NDArray, NDArray, NDArray]:
        """`_with_effects`, with so many weighted effects for each of the values."""
        shares = even_shares(count, subjects.model.shape[1])
        return np.repeat(values, count, axis=0), *subjects.weighted(values, shares)


class OwnDraws(OwnSample):
    """A posterior's draws, each with a draw of the effects or, for a mean, with many."""

    description = "equal-tailed posterior intervals"

    def _parameters(self) -> NDArray:
        return self.fit.values

    def _with_effects(self, subjects: TargetSubjects) -> tuple[NDArray, NDArray, NDArray]:
        values = self.fit.values
        if self._is_a_mean:
            return self._around(subjects, values, POINTS_NEARBY)
        effects = subjects.draw(values, np.random.default_rng(getattr(self.fit, "seed", 0)), self.fit)
        return values, effects, np.ones(effects.shape[:2])

    def _summarise(self, part: Part) -> Interval:
        found = summarise(self._by_draw(part), self.level)
        found.standard_error[found.standard_error <= 1e-12 * np.abs(found.estimate)] = 0.0
        if self.request.kind == "measurement" and len(noisy := np.flatnonzero((part.scale > 0).all(axis=0))):
            moments = _normals(part.mean[:, noisy], part.scale[:, noisy])
            found.standard_error[noisy] = np.sqrt(found.standard_error[noisy] ** 2 + moments.scale.mean(axis=0))
            found.lower[noisy] = moments.mixture_quantile(self.tail)
            found.upper[noisy] = moments.mixture_quantile(1 - self.tail)
        return found


class OwnMaximum(OwnSample):
    """Many effects at the estimate, and a few at each of some values nearby, which give the delta method."""

    description = "intervals that allow for the error in every parameter"

    def _parameters(self) -> NDArray:
        assert isinstance(self.fit, PointEstimate) and isinstance(self.fit.uncertainty, IntegratedUncertainty)
        return self.fit.uncertainty.nearby()

    def _with_effects(self, subjects: TargetSubjects) -> tuple[NDArray, NDArray, NDArray]:
        many = self._around(subjects, self.fit.values, POINTS_AT_ESTIMATE)
        few = self._around(subjects, self._parameters(), POINTS_NEARBY)
        values, effects, weights = (np.concatenate(each) for each in zip(many, few, strict=True))
        return values, effects, weights

    def _summarise(self, part: Part) -> Interval:
        has_effects = self.request.history is not None
        first, size = (POINTS_AT_ESTIMATE, POINTS_NEARBY) if has_effects else (1, 1)
        starts = np.r_[0, np.arange(first, len(part.mean), size)] if has_effects else np.r_[0, : len(part.mean)]
        means = np.add.reduceat(_weighted(part, part.mean), starts)
        estimate = means[0]
        from_parameters = delta_variance(means[1:])
        squares = np.add.reduceat(_weighted(part, (part.mean - estimate) ** 2 + part.scale), starts)
        spread = 0.0 * estimate if self._is_a_mean else squares[0]
        error = np.sqrt(spread + from_parameters)
        error[error <= 1e-10 * np.abs(estimate)] = 0.0
        width = -special.ndtri(self.tail) * error
        found = Interval(estimate, error, estimate - width, estimate + width)
        if self._is_a_mean or not len(noisy := np.flatnonzero(error > 0)):
            return found
        weights = part.weights[:first, noisy]
        apart = np.where(weights > 0, part.mean[:first, noisy] - estimate[noisy], 0.0)
        added = SMOOTHING * np.sum(weights * apart**2, axis=0) + from_parameters[noisy]
        mixture = _normals(np.sqrt(1 - SMOOTHING) * apart, part.scale[:first, noisy] + added)
        # Satterthwaite's allowance for the error in the variance itself.
        df = (
            2
            * error[noisy] ** 4
            / (delta_variance(squares[1:, noisy] - (means[1:] - estimate)[:, noisy] ** 2) + 1e-300)
        )
        for end, probability in ((found.lower, self.tail), (found.upper, 1 - self.tail)):
            widening = special.stdtrit(np.clip(df, 2, 1e9), self.tail) / special.ndtri(self.tail)
            end[noisy] = estimate[noisy] + widening * mixture.mixture_quantile(probability, weights)
        return found


def _weighted(part: Part, values: NDArray) -> NDArray:
    """Where a curve is undefined and the data rule that out, it counts for nothing."""
    return np.where(part.weights > 0, part.weights * values, 0.0)


def _normals(mean: NDArray, variance: NDArray) -> Moments:
    return Moments(mean, variance, Evidence.of_normal(mean.shape))
