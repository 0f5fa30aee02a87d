"""t and F tests of a regressogram's regressions, and partial correlations given the intervening visits."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import linalg, special

from bayescov.analysis.regressograms.by_visit import ByVisit
from bayescov.analysis.regressograms.sample_points import SampleRegressogram
from bayescov.analysis.regressograms.statistic import positive
from bayescov.base.tables import Table, with_notes
from bayescov.errors import SpecificationError

NOTES = {
    "moments": "Exact if the mean has its own coefficients at each visit, and approximate otherwise.",
    "ml": "From the ML fit. Exact under dropout alone if the mean has its own coefficients at each visit.",
    "binned": "Approximate, from sandwich standard errors.",
}


def t_tests(sample: SampleRegressogram) -> Table:
    """See `Regressogram.t_tests`."""
    sample.problem.require("one_response", "A test of a regressogram's points")
    phi = sample.points.phi
    error = sample.errors.phi
    df = sample.errors.phi_df
    columns = {"phi": phi, "standard_error": error, "t": phi / error, "df": df, "p_value": _two_sided(phi / error, df)}
    return with_notes(sample.statistic.pairs.assign(**columns), ["Null: each φ is zero.", NOTES[sample.method]])


def f_tests(sample: SampleRegressogram, labels: pd.Index) -> Table:
    """See `Regressogram.f_tests`."""
    visits = _require_visits(sample, "F tests")
    size = np.arange(1, len(labels))
    df = visits.df[1:]
    rows = np.split(sample.points.phi, np.cumsum(size)[:-1])
    statistic = np.array(
        [
            phi @ np.linalg.solve(covariance, phi) / len(phi) if np.isfinite(covariance).all() else np.nan
            for phi, covariance in zip(rows, visits.row_covariances(sample.residuals, sample.points), strict=True)
        ]
    )
    columns = {"F": statistic, "numerator_df": size, "denominator_df": df}
    frame = pd.DataFrame(columns | {"p_value": special.fdtrc(size, df, statistic)}, labels[1:])
    return with_notes(frame, ["Null: each visit is independent of all before it.", NOTES[sample.method]])


def partial_correlations(sample: SampleRegressogram) -> Table:
    """See `Regressogram.partial_correlations`."""
    visits = _require_visits(sample, "Partial correlations")
    later, earlier = visits.layout.later, visits.layout.earlier
    partial = intervenor_adjusted(np.asarray(sample.points.covariance))[later, earlier]
    df = positive(visits.together[later, earlier] - visits.mean_df - (later - earlier))
    t = partial * np.sqrt(df / (1 - partial**2))
    frame = visits.pairs.assign(partial_correlation=partial, t=t, df=df, p_value=_two_sided(t, df))
    note = NOTES["moments"] if sample.method == "moments" else "Approximate, from the ML unstructured Σ."
    return with_notes(frame, ["Null: each pair is independent given the visits between them.", note])


def _require_visits(sample: SampleRegressogram, what: str) -> ByVisit:
    sample.problem.require("one_response", "A test of a regressogram's points")
    if not isinstance(sample.statistic, ByVisit):
        raise SpecificationError(
            f"{what} need visits that enough subjects share, and this regressogram is binned. Use t_tests(), or round "
            "the times to fewer visits."
        )
    return sample.statistic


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


def _two_sided(t: NDArray, df: NDArray | float) -> NDArray:
    return 2 * special.stdtr(df, -np.abs(t))
