"""The likelihood of a free Σ on one schedule, with each subject's gaps filled up to their last visit.

Filled data have dropout alone, and then each row of T is a least-squares regression. That gives the step of
the ECME algorithm (Liu and Rubin 1994), and a block-diagonal information, without a matrix per pattern.
"""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from bayescov.likelihood.joint import Likelihood


def is_saturated(likelihood: Likelihood) -> bool:
    """Whether θ is just the T and D of one unrestricted Σ, and some subject stays to its last visit."""
    bound = likelihood.bound
    n = bound.grid.longest
    if not (
        likelihood.is_quadratic
        and likelihood.shared is None
        and bound.linear
        and bound.is_regression
        and len(bound.grid.lengths) == 1
    ):
        return False
    if not bound.size == bound.layout.size == n * (n + 1) // 2:
        return False
    probe = np.arange(1.0, bound.size + 1)
    picks_entries = np.array_equal(np.sort(bound.flat(probe)), probe)
    return picks_entries and bool(likelihood.patterns.attendance(n)[-1] > 0)


class MonotoneData:
    """The Q pseudo-subjects of a saturated likelihood, by their last visit, latest first.

    Attributes
    ----------
    values : (n, Q, p + 1)
        Zero at missed visits.
    followed : (n, Q)
        One up to each pseudo-subject's last visit.
    at_risk : (n,)
        The real subjects who are seen at each visit or later.
    cohorts
        Runs of pseudo-subjects with the same last visit.
    cohort_of_visit : (n,)
        The last cohort that reaches each visit.
    gapped : (G,)
        The pseudo-subjects with gaps.
    gaps : (G, n, g)
        A unit vector for each one's gaps, padded with zero vectors.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        grid = likelihood.bound.grid
        patterns = likelihood.patterns
        centred = likelihood.centred
        self.size = n = grid.longest
        count = len(centred.pattern)
        reach = patterns.reach(grid)[centred.pattern]
        order = np.argsort(-reach, kind="stable")
        reach = reach[order]
        subject = np.repeat(np.argsort(order), patterns.lengths[centred.pattern])
        visit = patterns.rows_of(centred.pattern)
        self.values = np.zeros((n, count, centred.values.shape[1]))
        self.values[visit, subject] = centred.values
        self.followed = (np.arange(n)[:, None] < reach).astype(float)
        # A pattern's real subjects are shared equally among its pseudo-subjects.
        pattern = centred.pattern[order]
        weights = patterns.counts[pattern] / np.bincount(pattern)[pattern]
        self.at_risk = self.followed @ weights

        starts = np.flatnonzero(np.diff(reach, prepend=0))
        edges = np.r_[starts, count]
        self.cohorts = [slice(*ends) for ends in pairwise(edges)]
        self.cohort_of_visit = self.followed[:, starts].sum(axis=1).astype(int) - 1
        self.cohort_reach = reach[starts]

        missed = self.followed > 0
        missed[visit, subject] = False
        self.gapped = np.flatnonzero(missed.any(axis=0))
        missed = missed[:, self.gapped].T
        rank = np.where(missed, missed.cumsum(axis=1), 0)
        self.gaps = (rank[:, :, None] == np.arange(1, rank.max(initial=0) + 1)).astype(float)
        self.padding = np.eye(self.gaps.shape[2]) * (1 - self.gaps.sum(axis=1))[:, None]
        self.gap_weights = weights[self.gapped]
        gap_edges = np.array(np.searchsorted(self.gapped, edges))
        self.gap_cohorts = [slice(*ends) for ends in pairwise(gap_edges)]
        self.below = np.tri(n, k=-1)


class MonotoneProfile:
    """The profile or restricted log likelihood, less a constant. Raises LinAlgError where Σ is singular.

    Parameters
    ----------
    factors : (n, n)
        φ below the diagonal, and log σ² on it. Gradients and steps have the same layout.
    """

    def __init__(self, data: MonotoneData, factors: NDArray, restricted: bool) -> None:
        self.data = data
        self.factors = factors
        n, _, width = data.values.shape
        self.variances = np.exp(factors.diagonal())
        self.unit = np.eye(n) - factors * data.below
        whitener = self.unit / np.sqrt(self.variances)[:, None]
        white = (whitener @ data.values.reshape(n, -1)).reshape(data.values.shape)
        white *= data.followed[:, :, None]
        deviance = data.at_risk @ factors.diagonal()
        if len(data.gapped):
            # The gaps' conditional mean is the filling that makes the innovations least.
            effects = (whitener @ data.gaps) * data.followed.T[data.gapped, :, None]
            root = np.linalg.cholesky(effects.mT @ effects + data.padding)
            inverse = np.linalg.inv(root).mT
            basis = effects @ inverse
            projection = basis.mT @ white[:, data.gapped].swapaxes(0, 1)
            white[:, data.gapped] -= (basis @ projection).swapaxes(0, 1)
            deviance += 2 * data.gap_weights @ np.log(root.diagonal(axis1=1, axis2=2)).sum(axis=1)
            self._gap_roots = data.gaps @ inverse
            self._projection = projection

        white = white.reshape(-1, width)
        # With R'R = V'Σ⁻¹V, the columns of R⁻¹ give a root of β's covariance, and then the GLS residual.
        triangle = np.linalg.cholesky(white.T @ white).T
        columns = lapack.dtrtri(triangle)[0]
        columns[:, -1] *= triangle[-1, -1]
        self._columns = columns if restricted else columns[:, -1:]
        deviance += np.sum((white @ columns[:, -1]) ** 2)
        if restricted:
            deviance += 2 * np.log(triangle.diagonal()[:-1]).sum()
        self.value = -0.5 * float(deviance)

    @cached_property
    def _scatter(self) -> NDArray:
        """(cohorts, n, n): the expected Σ rr' over each cohort and those that stay longer."""
        data = self.data
        n = self.data.size
        residuals = (data.values.reshape(-1, len(self._columns)) @ self._columns).reshape(n, data.values.shape[1], -1)
        if len(data.gapped):
            residuals[:, data.gapped] -= (self._gap_roots @ (self._projection @ self._columns)).swapaxes(0, 1)
            roots = (self._gap_roots * np.sqrt(data.gap_weights)[:, None, None]).swapaxes(0, 1)
        scatter = np.empty((len(data.cohorts), n, n))
        for total, cohort, gapped in zip(scatter, data.cohorts, data.gap_cohorts, strict=True):
            own = residuals[:, cohort].reshape(n, -1)
            total[:] = own @ own.T
            if gapped.stop > gapped.start:
                own = roots[:, gapped].reshape(n, -1)
                total += own @ own.T
        return scatter.cumsum(axis=0)

    @cached_property
    def _inverse_roots(self) -> NDArray:
        """(n, n, n): for each visit, L⁻¹, where LL' is the scatter of the subjects at risk."""
        inverses = np.zeros(self._scatter.shape)
        for inverse, scatter, reach in zip(inverses, self._scatter, self.data.cohort_reach, strict=True):
            root, failed = lapack.dpotrf(scatter[:reach, :reach], lower=1)
            if failed:
                raise np.linalg.LinAlgError("A visit's regression on the earlier ones fits exactly.")
            inverse[:reach, :reach] = lapack.dtrtri(root, lower=1)[0]
        return inverses[self.data.cohort_of_visit]

    @cached_property
    def gradient(self) -> NDArray:
        """The derivative of ``value``, which is the expected score of the filled data."""
        products = (self.unit[:, None] @ self._scatter[self.data.cohort_of_visit])[:, 0] / self.variances[:, None]
        gradient = products * self.data.below
        np.fill_diagonal(gradient, 0.5 * ((products * self.unit).sum(axis=1) - self.data.at_risk))
        return gradient

    def regressions(self) -> NDArray:
        """The factors that maximise the filled data's expected likelihood, which never lowers ``value``."""
        visits = np.arange(self.data.size)
        rows = self._inverse_roots[visits, visits]
        factors = -rows / rows.diagonal()[:, None]
        np.fill_diagonal(factors, -np.log(rows.diagonal() ** 2 * self.data.at_risk))
        return factors

    def precondition(self, gradient: NDArray) -> NDArray:
        """The inverse of the filled data's information, times a gradient."""
        half = (self._inverse_roots @ gradient[:, :, None])[:, :, 0] * self.data.below
        step = (half[:, None] @ self._inverse_roots)[:, 0] * self.variances[:, None]
        np.fill_diagonal(step, 2 * gradient.diagonal() / self.data.at_risk)
        return step
