"""A grouping's random effects, as targets to be conditioned on all the model's measurements."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bayescov.design.groupings import Grouping
from bayescov.likelihood.subjects import subject_covariances
from bayescov.results.conditioning.conditional import Conditional, Observed, Targets
from bayescov.results.conditioning.shared import SharedRows
from bayescov.results.conditioning.standardise import MeasurementTargets
from bayescov.specification.problem import Problem
from bayescov.structures.random_covariance import RandomEffects


def given_data(problem: Problem, grouping: Grouping) -> Conditional:
    """The effects, level by level."""
    observed = Observed.of_model(problem.design)
    if grouping.of_subjects:
        return Conditional(problem, SubjectEffects(problem, grouping), observed)
    rows = SharedRows.of_effects(problem, grouping)
    return Conditional(problem, NoErrors(rows.known.shape[0]), observed, shared=rows)


class SubjectEffects(Targets):
    """The q effects of each subject, whose covariance with the subject's errors is GZ'."""

    def __init__(self, problem: Problem, grouping: Grouping) -> None:
        panel = problem.design.panel
        self.problem = problem
        self.grouping = grouping
        self.observed = np.arange(len(panel.rows))
        self.case = np.repeat(np.argsort(grouping.codes[panel.starts[:-1]]), len(grouping.terms))
        (self.addend,) = (
            each
            for each in problem.bound.declared.addends
            if isinstance(each, RandomEffects) and each.grouping is grouping
        )

    def condition(self, theta: NDArray, values: NDArray) -> tuple[NDArray, NDArray]:
        gains, variances = zip(*map(self._regression, theta), strict=True)
        return np.array([gain @ each for gain, each in zip(gains, values, strict=True)]), np.array(variances)

    def distances(self, theta: NDArray, residuals: NDArray) -> tuple[NDArray, NDArray]:
        measurements = MeasurementTargets(self.problem)
        return measurements.counts, measurements.totals(theta, residuals)

    def gain(self, theta: NDArray, count: int) -> sparse.csr_array:
        return self._regression(theta)[0]

    def _regression(self, theta: NDArray) -> tuple[sparse.csr_array, NDArray]:
        """GZ'Σ⁻¹ for every subject, (levels × q, N), and the diagonal of G − GZ'Σ⁻¹ZG."""
        bound = self.problem.bound
        grouping = self.grouping
        q = len(grouping.terms)
        covariance = self.addend.covariance(bound.declared.unpack(theta))
        cross = grouping.values @ covariance
        weights = np.empty(cross.shape)
        for _, batch, sigma in subject_covariances(bound, theta[None]):
            weights[batch.measurements] = np.linalg.inv(sigma[0])[batch.pattern] @ cross[batch.measurements]
        effect = (grouping.codes[:, None] * q + np.arange(q)).ravel()
        gain = sparse.csr_array((weights.ravel(), (effect, np.repeat(np.arange(len(cross)), q))))
        explained = np.bincount(effect, (weights * cross).ravel())
        return gain, np.maximum(np.tile(covariance.diagonal(), len(grouping.levels)) - explained, 0)


class NoErrors(Targets):
    """Targets that are shared effects and nothing else."""

    def __init__(self, count: int) -> None:
        self.observed = np.zeros(0, dtype=int)
        self.case = np.zeros(count, dtype=int)

    def condition(self, theta: NDArray, values: NDArray) -> tuple[NDArray, NDArray]:
        return np.zeros((len(theta), len(self.case), values.shape[-1])), np.zeros((len(theta), len(self.case)))

    def distances(self, theta: NDArray, residuals: NDArray) -> tuple[NDArray, NDArray]:
        return np.zeros(1, dtype=int), np.zeros((len(theta), 1))

    def gain(self, theta: NDArray, count: int) -> sparse.csr_array:
        return sparse.csr_array((len(self.case), count))
