"""Each measurement's normal distribution given the subject's earlier measurements, or given all their others.

The first gives innovations, Mahalanobis distances and a subject's density. The second leaves one measurement out.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from bayescov.base.chunks import chunks
from bayescov.design.batching import SubjectBatch
from bayescov.errors import SizeError
from bayescov.likelihood.joint import LOG_2PI
from bayescov.likelihood.mixture import log_density_excess
from bayescov.likelihood.solvers.innovations import InnovationSolver
from bayescov.likelihood.subjects import subject_covariances
from bayescov.results.series import MAX_OCCASIONS_SHOWN
from bayescov.specification.problem import Problem
from bayescov.structures.bound import BoundStructure


class Standardised(NamedTuple):
    """Each measurement under the normal with this Σ: (y − conditional mean)/SD, and the log conditional variance.

    Under the t family, the conditional is a t with ``df``, whose scale is that SD times √``inflation``.
    All are (draws, measurements).
    """

    score: NDArray
    log_variance: NDArray
    df: NDArray | None = None
    inflation: NDArray | float = 1.0

    @property
    def log_density(self) -> NDArray:
        """Of each measurement, given those that it is conditioned on."""
        squared = self.score**2 / self.inflation
        excess = squared if self.df is None else log_density_excess(self.df, 1.0, squared) + np.log(self.inflation)
        return -0.5 * (LOG_2PI + self.log_variance + excess)

    @property
    def normal_score(self) -> NDArray:
        """The standard normal value that has the measurement's place in its conditional distribution."""
        if self.df is None:
            return self.score
        return -np.sign(self.score) * special.ndtri(
            special.stdtr(self.df, -np.abs(self.score) / np.sqrt(self.inflation))
        )


def standardise(
    problem: Problem, values: NDArray, *, given_others: bool = False, subjects: range | None = None
) -> Iterator[Standardised]:
    """Successive chunks of the rows of (β, θ), on the measurements of a run of subjects, by default all."""
    panel, design = problem.design.panel, problem.design.covariance
    subjects = range(len(panel.subjects)) if subjects is None else subjects
    rows = slice(panel.starts[subjects.start], panel.starts[subjects.stop])
    patterns = replace(design.patterns, of_subject=design.patterns.of_subject[subjects.start : subjects.stop])
    bound = problem.bound.on(replace(design, patterns=patterns))
    method = _Regressions(bound) if bound.regresses_measurements else _Matrices(bound)
    response = problem.design.mean.response[rows]
    for some in chunks(len(values), 4 * (method.width + len(response) + bound.grid.n_pairs + bound.grid.n_rows)):
        theta, residual = values[some, problem.space.theta], response - problem.means(values[some], rows)
        found = method(theta, residual, given_others)
        if (nu := problem.nu(theta)) is not None:
            squares = (method(theta, residual, False) if given_others else found).score ** 2
            found = _under_t(found, squares, nu, panel.counts[subjects.start : subjects.stop], given_others)
        yield found


def _under_t(normal: Standardised, squares: NDArray, nu: NDArray, counts: NDArray, given_others: bool) -> Standardised:
    """Given k measurements at distance d², the rest are t with ν + k, and a scale times (ν + d²)/(ν + k)."""
    starts = np.cumsum(counts) - counts
    if given_others:
        known = np.repeat(counts - 1, counts)
        distance = np.repeat(np.add.reduceat(squares, starts, axis=1), counts, axis=1) - normal.score**2
    else:
        known = np.arange(counts.sum()) - np.repeat(starts, counts)
        before = np.cumsum(squares, axis=1) - squares
        distance = before - np.repeat(before[:, starts], counts, axis=1)
    return normal._replace(df=nu + known, inflation=(nu + distance) / (nu + known))


def refuse_long_series(bound: BoundStructure) -> None:
    """Refuse work that would form each subject's Σ, where that is too large."""
    if (n := bound.grid.longest) > MAX_OCCASIONS_SHOWN:
        raise SizeError(
            f"This needs each subject's Σ, which has {n:,} rows, and at most {MAX_OCCASIONS_SHOWN:,} can be formed. "
            "Fit a shorter stretch of the series."
        )


class _Regressions:
    """From φ and D directly, at a cost in proportion to the number of pairs."""

    def __init__(self, bound: BoundStructure) -> None:
        patterns = bound.design.patterns
        self.bound = bound
        self.solver = InnovationSolver(bound.form, bound.grid, patterns, patterns.of_subject, bound.layout)
        self.width = len(self.solver.pairs)

    def __call__(self, theta: NDArray, residual: NDArray, given_others: bool) -> Standardised:
        error, precision = self.solver.conditionals(self.bound.flat(theta), residual, given_others)
        return Standardised(error * np.sqrt(precision), -np.log(precision))


class _Matrices:
    """From the Σ of the measurements that each subject has."""

    width = 0

    def __init__(self, bound: BoundStructure) -> None:
        refuse_long_series(bound)
        self.bound = bound

    def __call__(self, theta: NDArray, residual: NDArray, given_others: bool) -> Standardised:
        score, log_variance = np.empty((2, *residual.shape))
        for draws, batch, covariance in subject_covariances(self.bound, theta):
            place = draws, batch.measurements
            if given_others:
                precision = np.linalg.inv(covariance)
                diagonal = np.diagonal(precision, axis1=-2, axis2=-1)[:, batch.pattern]
                score[place], log_variance[place] = _given_others(batch.apply(precision, residual[place]), diagonal)[:2]
            else:
                score[place], log_variance[place] = _given_earlier(batch, covariance, residual[place])[:2]
        return Standardised(score, log_variance)


def _given_others(product: NDArray, diagonal: NDArray) -> Standardised:
    """With g = Σ⁻¹r and c = diag Σ⁻¹, yₜ given the rest has mean yₜ − gₜ/cₜ and variance 1/cₜ."""
    return Standardised(product / np.sqrt(diagonal), -np.log(diagonal))


def _given_earlier(batch: SubjectBatch, covariance: NDArray, residual: NDArray) -> Standardised:
    """L⁻¹r, where LL' = Σ."""
    root = np.linalg.cholesky(covariance)
    sd = np.diagonal(root, axis1=-2, axis2=-1)[:, batch.pattern]
    if root.shape[1] == 1 and residual.shape[1] >= residual.shape[2]:
        return Standardised(batch.apply(np.linalg.inv(root), residual), 2 * np.log(sd))
    score = np.empty(residual.shape)
    for t in range(residual.shape[-1]):
        explained = np.einsum("dsj,dsj->ds", root[:, batch.pattern, t, :t], score[..., :t])
        score[..., t] = (residual[..., t] - explained) / sd[..., t]
    return Standardised(score, 2 * np.log(sd))
