"""Each of the model's measurements, given the subject's earlier measurements or given all their others.

The first gives innovations, Mahalanobis distances and a subject's density. The second leaves one measurement out.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayescov.base.chunks import chunks
from bayescov.design.batching import SubjectBatch
from bayescov.errors import SizeError
from bayescov.likelihood.solvers.innovations import InnovationSolver
from bayescov.likelihood.subjects import subject_covariances
from bayescov.results.conditioning.conditional import Conditional, Observed, Targets
from bayescov.results.conditioning.moments import Moments
from bayescov.results.series import MAX_OCCASIONS_SHOWN
from bayescov.specification.problem import Problem
from bayescov.structures.bound import BoundStructure


class Standardised(NamedTuple):
    """Residuals, (draws, measurements), and the distribution of each given those that it is conditioned on."""

    residual: NDArray
    given: Moments

    @property
    def score(self) -> NDArray:
        """Each one's error of prediction, over its SD under the normal."""
        return self.given.score(self.residual)

    @property
    def log_density(self) -> NDArray:
        """Each one's conditional density."""
        return self.given.log_density(self.residual)

    @property
    def normal_score(self) -> NDArray:
        """The standard normal value that has the measurement's place in its conditional distribution."""
        return self.given.evidence.law.to_normal(self.score)


def standardise(
    problem: Problem,
    values: NDArray,
    *,
    given_others: bool = False,
    subjects: range | None = None,
    shifts: NDArray | None = None,
) -> Iterator[Standardised]:
    """Successive chunks of the `Conditional`'s values, on the measurements of a run of subjects, by default all.

    ``shifts`` are as `Fit.mean_shifts`.
    """
    targets = MeasurementTargets(problem, given_others, subjects)
    conditional = Conditional(problem, targets, Observed.of_model(problem.design, targets.rows))
    for some in chunks(len(values), 4 * targets.width):
        if problem.own is None:
            theta = values[some, problem.space.theta]
            residual = conditional.residuals(values[some])
        else:
            theta = values[some, problem.design.p :]
            residual = conditional.observed.response - problem.own.means(values[some], targets.rows)
        if shifts is not None:
            residual = residual - shifts[some, targets.rows]
        yield Standardised(residual, conditional.errors(theta, residual))


def refuse_long_series(bound: BoundStructure) -> None:
    """Refuse work that would form each subject's Σ, where that is too large."""
    if (n := bound.grid.longest) > MAX_OCCASIONS_SHOWN:
        raise SizeError(
            f"This needs each subject's Σ, which has {n:,} rows, and at most {MAX_OCCASIONS_SHOWN:,} can be formed. "
            "Fit a shorter stretch of the series."
        )


class MeasurementTargets(Targets):
    """The errors of a run of subjects. Each measurement is a case of its own.

    Attributes
    ----------
    rows
        Where they lie in the panel.
    counts
        Each subject's number of measurements.
    width
        How many numbers are held for each value of θ.
    """

    def __init__(self, problem: Problem, given_others: bool = False, subjects: range | None = None) -> None:
        panel = problem.design.panel
        whole = (problem.own or problem).bound
        design = whole.design
        chosen = slice(0, len(panel.subjects)) if subjects is None else slice(subjects.start, subjects.stop)
        patterns = replace(design.patterns, of_subject=design.patterns.of_subject[chosen])
        self.given_others = given_others
        self.rows = slice(panel.starts[chosen.start], panel.starts[chosen.stop])
        self.counts = panel.counts[chosen]
        self.observed = self.case = np.arange(self.counts.sum())
        self.bound = bound = whole.on(replace(design, patterns=patterns))
        self.width = len(self.observed) + bound.grid.n_pairs + bound.grid.n_rows
        self._starts = np.cumsum(self.counts) - self.counts
        self._regressions = None
        if bound.regresses_measurements:
            self._regressions = InnovationSolver(bound.form, bound.grid, patterns, patterns.of_subject, bound.layout)
            self.width += len(self._regressions.pairs)
        else:
            refuse_long_series(bound)

    def condition(self, theta: NDArray, values: NDArray) -> tuple[NDArray, NDArray]:
        (residuals,) = np.moveaxis(values, -1, 0)
        error, precision = self._errors(theta, residuals, self.given_others)
        return (residuals - error)[..., None], 1 / precision

    def distances(self, theta: NDArray, residuals: NDArray) -> tuple[NDArray, NDArray]:
        squares = self._squares(theta, residuals, self.given_others)
        if self.given_others:
            whole = np.repeat(self.totals(theta, residuals), self.counts, axis=1)
            return np.repeat(self.counts - 1, self.counts), np.maximum(whole - squares, 0.0)
        before = np.cumsum(squares, axis=1) - squares
        position = self.observed - np.repeat(self._starts, self.counts)
        return position, np.maximum(before - np.repeat(before[:, self._starts], self.counts, axis=1), 0.0)

    def totals(self, theta: NDArray, residuals: NDArray) -> NDArray:
        """Each subject's r'Σ⁻¹r, (D, subjects)."""
        return np.add.reduceat(self._squares(theta, residuals, False), self._starts, axis=1)

    def _squares(self, theta: NDArray, residuals: NDArray, given_others: bool) -> NDArray:
        error, precision = self._errors(theta, residuals, given_others)
        return error**2 * precision

    def _errors(self, theta: NDArray, residuals: NDArray, given_others: bool) -> tuple[NDArray, NDArray]:
        """Each residual less its conditional mean, and that error's precision: from φ and D if it can be."""
        if self._regressions is not None:
            return self._regressions.conditionals(self.bound.flat(theta), residuals, given_others)
        method = _given_others if given_others else _given_earlier
        error, precision = np.empty((2, *residuals.shape))
        for draws, batch, covariance in subject_covariances(self.bound, theta):
            place = draws, batch.measurements
            error[place], precision[place] = method(batch, covariance, residuals[place])
        return error, precision


def _given_others(batch: SubjectBatch, covariance: NDArray, residual: NDArray) -> tuple[NDArray, NDArray]:
    """With g = Σ⁻¹r and c = diag Σ⁻¹, yₜ given the rest has mean yₜ − gₜ/cₜ and variance 1/cₜ."""
    precision = np.linalg.inv(covariance)
    diagonal = np.diagonal(precision, axis1=-2, axis2=-1)[:, batch.pattern]
    return batch.apply(precision, residual) / diagonal, diagonal


def _given_earlier(batch: SubjectBatch, covariance: NDArray, residual: NDArray) -> tuple[NDArray, NDArray]:
    """From the scores L⁻¹r, where LL' = Σ."""
    root = np.linalg.cholesky(covariance)
    sd = np.diagonal(root, axis1=-2, axis2=-1)[:, batch.pattern]
    if root.shape[1] == 1 and residual.shape[1] >= residual.shape[2]:
        return batch.apply(np.linalg.inv(root), residual) * sd, sd**-2
    score = np.empty(residual.shape)
    for t in range(residual.shape[-1]):
        explained = np.einsum("dsj,dsj->ds", root[:, batch.pattern, t, :t], score[..., :t])
        score[..., t] = (residual[..., t] - explained) / sd[..., t]
    return score * sd, sd**-2
