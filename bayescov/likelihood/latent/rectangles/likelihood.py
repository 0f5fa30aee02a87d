"""The likelihood of an `IntervalFamily`: the exact values' density, times the rectangle's probability given them."""

from __future__ import annotations

from copy import copy
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from bayescov.design.design import Design
from bayescov.families.interval import IntervalFamily
from bayescov.likelihood.latent.base import Augmented, IntegratedTerms, Latent
from bayescov.likelihood.latent.rectangles.lattice import SIZES
from bayescov.likelihood.latent.rectangles.measurements import IntervalData
from bayescov.likelihood.latent.rectangles.rule import LatticeRule, make_rule
from bayescov.likelihood.latent.rectangles.sampler import PlacedIntervals
from bayescov.likelihood.latent.rectangles.unbounded import refuse_unbounded
from bayescov.structures.bound import BoundStructure

# The error that is reported is this many standard errors over random shifts, and refinement aims under this error.
STANDARD_ERRORS = 3.0
AIM = 0.03
# An estimate's error, beside its standard error, depends on each subject's error and not on their sum. So past this
# many subjects, the rule that is climbed keeps its points for each, and only the reported likelihood takes more.
SUBJECTS_AT_FULL_ACCURACY = 300
# A rule's variance falls about as this power of its points.
CONVERGENCE = 2.0
# Shifts that measure a rule's error: at least this many, and enough to give its variance this many degrees of freedom.
PILOT_SHIFTS = 6
FEWEST_SHIFTS = 2
DEGREES_OF_FREEDOM = 16
# Refinement stops at this many points × measurements in all or, if that is more, at this many for a subject.
MOST_WORK = 30_000_000
MOST_POINTS_EACH = 4_000
MOST_ROUNDS = 10
# In few dimensions the variance falls faster, so a round multiplies the points by no more than this.
MOST_GROWTH = 4
# Where a discrete response's latent value has this little variance left, beside the least at the start, the integrand
# is nearly a step. A climb then gains only from the rule's error, so the correlation counts as singular.
SINGULAR = 1e-4


class Rectangles(Latent):
    """Each subject's rectangle, by a shifted lattice. Subjects whose rectangle is least certain get most points."""

    def __init__(
        self,
        design: Design,
        family: IntervalFamily,
        bound: BoundStructure,
        subjects: NDArray | None = None,
        merge: bool = True,
    ) -> None:
        self.measurements = IntervalData(design, family, bound, merge)
        self.of_subject = self.measurements.of_subject
        kept = self.of_subject if subjects is None else self.of_subject[subjects]
        self.counts = np.bincount(kept, minlength=len(self.measurements.sides.lengths))

    @cached_property
    def rule(self) -> LatticeRule:
        """Made when it is first needed, so that a model loads no kernel until it is fitted."""
        return self._cheap_rule(self._start)

    @property
    def _start(self) -> NDArray:
        design, bound = self.measurements.design, self.measurements.bound
        return np.r_[design.ols.coefficients, bound.coordinates.values(np.zeros(bound.size))]

    @cached_property
    def _least_at_start(self) -> float:
        at = self.measurements.at(self._start, False)
        return self.rule.integrate(at.covariance, at.ends, False).least_variance

    def terms(self, values: NDArray, differentiate: bool = True) -> IntegratedTerms:
        at = self.measurements.at(values, differentiate)
        found = self.rule.integrate(at.covariance, at.ends, differentiate)
        scores = self.measurements.scores(at, found.by_covariance, found.by_ends) if differentiate else np.empty(0)
        least = found.least_variance / self.measurements.variance
        if self.measurements.family.is_discrete and least < SINGULAR and least < SINGULAR * self._least_at_start:
            least = 0.0
        return IntegratedTerms(found.values, scores, least)

    def adapted(self, values: NDArray) -> Self:
        return self._under(self._cheap_rule(values))

    def for_climbing(self, values: NDArray) -> Self:
        allowance = np.sqrt(max(self.counts.sum() / SUBJECTS_AT_FULL_ACCURACY, 1))
        return self._refined(values, AIM * allowance)

    def settled(self, values: NDArray) -> Self:
        return self._refined(values, AIM)

    def for_curvature(self, values: NDArray) -> Self:
        return self.for_climbing(values) if self.counts.sum() > 2 * SUBJECTS_AT_FULL_ACCURACY else self

    @property
    def description(self) -> str:
        most = self.rule.plan.points.max()
        return "a formula, with no error" if most == 1 else f"quasi-Monte Carlo, with up to {most:,} points a subject"

    def augmented(self, values: NDArray) -> Augmented:
        return PlacedIntervals(self.measurements, self._cheap_rule(values), self.counts)

    def variant(self, design: Design, subjects: NDArray | None) -> Self:
        return type(self)(design, self.measurements.family, self.measurements.bound, subjects)

    def refuse_unbounded(self) -> None:
        refuse_unbounded(self.measurements, self.counts)

    def _under(self, rule: LatticeRule, error: float = np.nan) -> Self:
        other = copy(self)
        other.rule = rule
        other.error = error
        return other

    def _cheap_rule(self, values: NDArray) -> LatticeRule:
        measurements = self.measurements
        at = measurements.at(values, differentiate=False)
        bound = measurements.bound
        is_diagonal = bound.grid.n_pairs == 0 and bound.layout.n_loadings == 0
        rule = make_rule(measurements.sides, at.covariance, at.ends, bound.grid.longest if is_diagonal else 1)
        # The error of subjects who share a term adds up in step, so they share more points.
        return rule.with_points(_next_size(SIZES[0] * np.sqrt(self.counts)), 0)

    def _refined(self, values: NDArray, aim: float) -> Self:
        """Points are shared out by a pilot's variances, and fresh shifts then measure the error of the whole."""
        at = self.measurements.at(values, differentiate=False)
        rule = self._cheap_rule(values)
        if rule.plan.points.max() == 1:
            return self._under(rule, 0.0)
        random = np.random.default_rng(1)

        def variances(points: NDArray, shifts: int) -> NDArray:
            rules = (rule.with_points(points, random) for _ in range(shifts))
            terms = [each.integrate(at.covariance, at.ends, False).values for each in rules]
            return self.counts**2 * np.var(terms, axis=0, ddof=1)

        lengths = self.measurements.sides.lengths
        budget = max(MOST_WORK, MOST_POINTS_EACH * lengths.sum())
        wanted = (aim / STANDARD_ERRORS) ** 2
        points = rule.plan.points
        each = variances(points, PILOT_SHIFTS)
        for _ in range(MOST_ROUNDS):
            # This spends the least work on a given total variance, and aims at half of what is wanted.
            share = (each * points**CONVERGENCE / lengths) ** (1 / (CONVERGENCE + 1))
            best = share * (2 * (share @ lengths) / wanted) ** (1 / CONVERGENCE)
            best *= min(1, budget / max(best @ lengths, 1))
            more = _next_size(np.clip(best / np.sqrt(2), points, MOST_GROWTH * points))
            expected = each * (points / more) ** CONVERGENCE
            contributors = expected.sum() ** 2 / (expected @ expected + 1e-300)
            shifts = max(FEWEST_SHIFTS, 1 + int(np.ceil(DEGREES_OF_FREEDOM / max(contributors, 2))))
            more = np.where(rule.plan.n_placed > 0, more, 1)
            is_last = np.array_equal(more, points)
            points = more
            measured = variances(points, shifts)
            if measured.sum() < wanted or (is_last and each.sum() >= wanted):
                break
            # One subject's variance is poorly measured by a few shifts, so what was expected of it counts too.
            each = (measured + expected * measured.sum() / (expected.sum() + 1e-300)) / 2
        return self._under(rule.with_points(points, 0), STANDARD_ERRORS * float(np.sqrt(measured.sum())))


def _next_size(points: NDArray) -> NDArray:
    return SIZES[np.minimum(np.searchsorted(SIZES, points), len(SIZES) - 1)]
