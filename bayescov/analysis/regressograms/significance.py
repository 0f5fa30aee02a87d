"""t and F tests of a regressogram's regressions, and partial correlations given the intervening visits."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import linalg, special

from bayescov.analysis.regressograms.sample_points import SampleRegressogram
from bayescov.base.tables import Table, with_notes
from bayescov.errors import SpecificationError
from bayescov.fitting.optimise.solution import optimise
from bayescov.results.uncertainty import Uncertainty

NOTES = {
    "moments": "Exact if the mean has its own coefficients at each visit, and approximate otherwise.",
    "ml": "From the ML fit. Exact under dropout alone if the mean has its own coefficients at each visit.",
    "binned": "Large-sample tests, from the ML fit in bins.",
}


class Significance:
    """Tests of a sample's points. Row t is the regression of visit t on its t predecessors, counting from 0."""

    def __init__(self, sample: SampleRegressogram) -> None:
        sample.source.require("one_response", "A test of a regressogram's points")
        self.sample, self.problem, self.points = sample, sample.problem, sample.points

    def t_tests(self) -> Table:
        """See `Regressogram.t_tests`."""
        if self.sample.method == "binned":
            variance = self._ml_covariance("gamma").diagonal()
            df = np.full(len(variance), np.inf)
        else:
            variance = np.concatenate([covariance.diagonal() for covariance in self._row_covariances])
            df = np.repeat(self._row_df, np.arange(len(self._row_df)))
        t = self.points.phi / np.sqrt(variance)
        columns = {"phi": self.points.phi, "standard_error": np.sqrt(variance), "t": t, "df": df}
        return self._table(self.sample.pairs.assign(**columns, p_value=_two_sided(t, df)), "each φ is zero")

    def f_tests(self, labels: pd.Index) -> Table:
        """See `Regressogram.f_tests`."""
        self._require_visits("F tests")
        size, df = np.arange(1, len(labels)), self._row_df[1:]
        rows = np.split(self.points.phi, np.cumsum(size)[:-1])
        statistic = np.array(
            [
                phi @ np.linalg.solve(covariance, phi) / len(phi) if np.isfinite(covariance).all() else np.nan
                for phi, covariance in zip(rows, self._row_covariances, strict=True)
            ]
        )
        columns = {"F": statistic, "numerator_df": size, "denominator_df": df}
        frame = pd.DataFrame(columns | {"p_value": special.fdtrc(size, df, statistic)}, labels[1:])
        return self._table(frame, "each visit is independent of all before it")

    def partial_correlations(self) -> Table:
        """See `Regressogram.partial_correlations`."""
        self._require_visits("Partial correlations")
        later, earlier = np.tril_indices(len(self.sample.times), -1)
        partial = intervenor_adjusted(np.asarray(self.points.covariance))[later, earlier]
        df = _positive(self._together[later, earlier] - self._mean_df[later] - (later - earlier))
        t = partial * np.sqrt(df / (1 - partial**2))
        frame = self.sample.pairs.assign(partial_correlation=partial, t=t, df=df, p_value=_two_sided(t, df))
        note = NOTES["moments"] if self.sample.method == "moments" else "Approximate, from the ML unstructured Σ."
        return with_notes(frame, ["Null: each pair is independent given the visits between them.", note])

    def _table(self, frame: pd.DataFrame, null: str) -> Table:
        return with_notes(frame, [f"Null: {null}.", NOTES[self.sample.method]])

    def _require_visits(self, what: str) -> None:
        if self.sample.method == "binned":
            raise SpecificationError(
                f"{what} need visits that subjects share, and this regressogram is binned. Use t_tests(), or round "
                "the times to visits."
            )

    @cached_property
    def _together(self) -> NDArray:
        """(n, n) the subjects measured at both of two visits."""
        panel = self.problem.design.panel
        attended = np.zeros((len(panel.subjects), len(panel.times)))
        attended[panel.subject, panel.occasion] = 1
        return attended.T @ attended

    @cached_property
    def _mean_df(self) -> NDArray:
        """(n,) the mean's coefficients per visit."""
        return np.full(len(self.sample.times), self.problem.design.p / len(self.sample.times))

    @cached_property
    def _row_df(self) -> NDArray:
        """(n,) each regression's residual degrees of freedom."""
        return _positive(self._together.diagonal() - self._mean_df - np.arange(len(self._mean_df)))

    @cached_property
    def _row_covariances(self) -> list[NDArray]:
        """The covariance of each row's φ, for rows 1 to n − 1."""
        rows, df = range(1, len(self._row_df)), self._row_df
        if self.sample.method == "ml":
            whole, counts = self._ml_covariance("phi"), self._together.diagonal()
            places = [slice(t * (t - 1) // 2, t * (t + 1) // 2) for t in rows]
            # ML divides a sum of squares by the subjects, where least squares divides by the df.
            return [whole[place, place] * counts[t] / df[t] for t, place in zip(rows, places, strict=True)]
        sigma, scale = np.asarray(self.points.covariance), np.exp(self.points.log_variance) / df
        return [np.linalg.inv(sigma[:t, :t]) * scale[t] if scale[t] > 0 else np.full((t, t), np.nan) for t in rows]

    def _ml_covariance(self, name: str) -> NDArray:
        uncertainty = Uncertainty(self.problem, optimise(self.problem, "ml"), "observed")
        slopes = uncertainty.slopes(lambda theta: theta[:, self.problem.bound.declared.blocks[name].place])
        return slopes.T @ uncertainty.theta_covariance @ slopes


def intervenor_adjusted(covariance: NDArray) -> NDArray:
    """Below the diagonal of (n, n), each pair's correlation given the visits between; NaN where Σ is singular."""
    n = len(covariance)
    partial = np.full((n, n), np.nan)
    for first in range(n - 1):
        root, failed = linalg.lapack.dpotrf(covariance[first:, first:], lower=True)
        share = root.diagonal()[: failed - 1 if failed else None] ** 2
        size = int(np.cumprod(share > 1e-12 * covariance.diagonal()[first : first + len(share)]).sum())
        if size > 1:
            # With W = L⁻¹, the precision of visits first..t has corners ΣW²ᵢ₀, Wₜ₀Wₜₜ and W²ₜₜ.
            column = linalg.solve_triangular(root[:size, :size], np.eye(size)[0], lower=True)
            partial[first + 1 : first + size, first] = -(column / np.sqrt(np.cumsum(column**2)))[1:]
    return partial


def _positive(df: NDArray) -> NDArray:
    return np.where(df > 0, df, np.nan)


def _two_sided(t: NDArray, df: NDArray | float) -> NDArray:
    return 2 * special.stdtr(df, -np.abs(t))
