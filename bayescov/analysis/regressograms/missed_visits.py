"""The regressogram of shared visits that some subjects missed: that of the ML unstructured Σ."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.algebra import compose
from bayescov.analysis.regressograms.block_form import to_blocks
from bayescov.analysis.regressograms.by_visit import ByVisit
from bayescov.analysis.regressograms.statistic import Covariances, Errors, Measurements, Points, mean_of, positive
from bayescov.errors import DataError, SpecificationError, held_warnings
from bayescov.fitting.optimise.saturated import fit_saturated
from bayescov.fitting.optimise.solution import optimise
from bayescov.likelihood.monotone import is_saturated
from bayescov.results.uncertainty import Uncertainty
from bayescov.specification.arguments import Arguments
from bayescov.specification.assembly import assemble
from bayescov.specification.problem import Problem
from bayescov.structures import Unstructured

MAX_ITERATIONS = 200


class MissedVisits(ByVisit):
    """Each regressogram is a fit. Its points are NaN if that does not converge.

    The ``residuals`` that it is made with set only the scale from which the fits start.
    """

    method = "ml"

    def __init__(self, measurements: Measurements, residuals: NDArray) -> None:
        super().__init__(measurements)
        self._typical = residuals
        self._masks, mask = np.unique(self.places >= 0, axis=0, return_inverse=True)
        self._mask = mask.ravel()

    @property
    def is_identified(self) -> bool:
        """Whether every regression has subjects to spare, and every pair was measured together."""
        return bool(np.isfinite(self.df).all() and self.together.all()) and not self._problem.identification.nullity

    @cached_property
    def _problem(self) -> Problem:
        """An unstructured Σ on the slots."""
        basis = {f"x{k}": column for k, column in enumerate(self.measurements.basis.T)}
        frame = pd.DataFrame({"y": self._typical, "subject": self.measurements.subject, "slot": self.slot, **basis})
        formula = " + ".join(["y ~ 0", *basis])
        with held_warnings():  # the user's own model has given those that matter
            return assemble(Arguments(formula, frame, "subject", "slot", Unstructured(), occasions="shared"))

    def estimate(self, residuals: NDArray) -> Points:
        fitted = [self._fit(each) for each in residuals.reshape(-1, residuals.shape[-1])]
        phi, log_variance, covariance = (
            np.reshape(part, (*residuals.shape[:-1], *part[0].shape)) for part in zip(*fitted, strict=True)
        )
        return Points(to_blocks(phi, self.layout, self.measurements.width), log_variance, covariance)

    def errors(self, residuals: NDArray, points: Points) -> Errors:
        uncertainty = self._uncertainty(residuals)
        later = self.layout.later

        def link(theta: NDArray) -> NDArray:
            phi, log_variance = self._unpack(theta)
            return np.hstack([to_blocks(phi, self.layout, self.measurements.width), log_variance])

        of_phi, of_variance = np.split(uncertainty.standard_errors(link), [len(later)])
        subjects = self._worth(of_variance)
        phi_df = positive(subjects[later] - self.mean_df - self.regressors)
        df = positive(subjects - self.mean_df - self.layout.position)
        # ML divides a sum of squares by the subjects, where least squares divides by the df.
        unbiased = points.log_variance + np.log(subjects / df)
        return Errors(of_phi * np.sqrt(subjects[later] / phi_df), phi_df, unbiased, df, df)

    def row_covariances(self, residuals: NDArray, points: Points) -> list[NDArray]:
        uncertainty = self._uncertainty(residuals)
        slopes = uncertainty.slopes(lambda theta: self._unpack(theta)[0])
        whole = slopes.T @ uncertainty.theta_covariance @ slopes
        rows = [slice(*self.layout.pair_starts[t : t + 2]) for t in range(1, self.size)]
        return [whole[row, row] * factor for row, factor in zip(rows, (self.attendance / self.df)[1:], strict=True)]

    def expected(self, covariances: Covariances) -> Points:
        products = sum(
            self._by_mask(each.subjects, each.covariance * each.counts[:, None, None])
            for each in covariances(self.places)
        )
        return self._of_covariance(_closest(np.asarray(products), self._masks, np.bincount(self._mask)))

    def average(self, batches: Iterator[NDArray]) -> Points:
        def products(residuals: NDArray) -> NDArray:
            wide = np.where(self.places >= 0, residuals[:, self.places], 0.0).transpose(1, 2, 0)
            return self._by_mask(np.arange(len(wide)), (wide @ wide.mT)[None] / len(residuals))

        mean = mean_of(map(products, batches))
        return self._of_covariance(_closest(mean[None], self._masks, np.bincount(self._mask))[0])

    def _by_mask(self, subjects: NDArray, products: NDArray) -> NDArray:
        """(D, masks, n, n), from (D, subjects, n, n)."""
        total = np.zeros((len(products), len(self._masks), self.size, self.size))
        np.add.at(total.swapaxes(0, 1), self._mask[subjects], products.swapaxes(0, 1))
        return total

    def _worth(self, standard_error: NDArray) -> NDArray:
        """The complete subjects who would determine each log variance as well. Gaps make them fewer."""
        least = np.minimum(self.attendance, self.layout.position + self.mean_df + 1)
        return np.clip(
            np.divide(2, standard_error**2, out=least * 1.0, where=standard_error > 0), least, self.attendance
        )

    def _fit(self, residuals: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The scalar φ, log σ² and Σ."""
        theta = None
        with suppress(np.linalg.LinAlgError, DataError, SpecificationError):
            theta = self._maximum(self._problem.variant(response=residuals))
        if theta is None:
            return np.full(self.layout.n_pairs, np.nan), np.full(self.size, np.nan), np.full((self.size,) * 2, np.nan)
        phi, log_variance = self._unpack(theta)
        unit = np.eye(self.size)
        unit[self.layout.later, self.layout.earlier] = -phi
        return phi, log_variance, compose(unit, np.exp(log_variance))

    @staticmethod
    def _maximum(problem: Problem) -> NDArray | None:
        # Points need no β and no information matrix, so the quick fit serves any number of visits.
        if is_saturated(problem.likelihood):
            fit = fit_saturated(problem, restricted=False)
            if fit.regular:
                return fit.theta
        solution = optimise(problem, "ml")
        return None if solution.failure else solution.values[problem.space.theta]

    def _unpack(self, theta: NDArray) -> tuple[NDArray, NDArray]:
        values = self._problem.bound.declared.unpack(theta)
        return values["phi"], values["log_innovation_variance"]

    def _uncertainty(self, residuals: NDArray) -> Uncertainty:
        problem = self._problem.variant(response=residuals)
        return Uncertainty(problem, optimise(problem, "ml"), "observed")


def _closest(products: NDArray, masks: NDArray, counts: NDArray) -> NDArray:
    """The Σ, (D, n, n), that ML finds from the sums of products (D, P, n, n) of the subjects with P masks of visits.

    It is the EM algorithm with each gap filled, after which the data have only dropout, and T is least squares.
    """
    n = masks.shape[1]
    both = masks[:, :, None] & masks[:, None, :]
    sigma = products.sum(axis=1) / np.tensordot(counts, both, 1)
    sd = np.sqrt(np.diagonal(sigma, axis1=-2, axis2=-1))
    units = sd[:, :, None] * sd[:, None, :]
    products = products / units[:, None]
    sigma = sigma / units
    if np.allclose(products / counts[:, None, None], sigma[:, None] * both, rtol=0, atol=1e-12):
        return sigma * units  # everyone has this Σ
    followed = np.cumsum(masks[:, ::-1], axis=1)[:, ::-1] > 0
    gapped = np.flatnonzero((followed != masks).any(axis=1))
    sigma = np.broadcast_to(np.eye(n), sigma.shape)
    filled = products.copy()
    for _ in range(MAX_ITERATIONS):
        observed = np.linalg.inv(np.where(both[gapped], sigma[:, None], np.eye(n))) * both[gapped]
        gain = sigma[:, None] @ observed
        left = sigma[:, None] - gain @ sigma[:, None]
        filled[:, gapped] = gain @ products[:, gapped] @ gain.mT + counts[gapped, None, None] * left
        unit = np.tile(np.eye(n), (len(sigma), 1, 1))
        variances = np.empty(sd.shape)
        for t, at_risk in enumerate(followed.T):
            scatter = filled[:, at_risk, : t + 1, : t + 1].sum(axis=1) / counts[at_risk].sum()
            unit[:, t, :t] = -np.linalg.solve(scatter[:, :t, :t], scatter[:, :t, t:])[..., 0]
            variances[:, t] = (unit[:, t, : t + 1] * scatter[:, t]).sum(axis=1)
        inverse = np.linalg.inv(unit)
        previous = sigma
        sigma = (inverse * variances[:, None]) @ inverse.mT
        if not len(gapped) or np.abs(sigma - previous).max() < 1e-7:
            break
    return sigma * units
