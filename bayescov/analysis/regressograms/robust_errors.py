"""Standard errors for a pooled regression, whose errors may differ in variance and depend within subjects."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

# A sandwich over fewer subjects than this is too unsteady, so it is taken over the measurements.
LEAST_SUBJECTS = 10


def coefficient_errors(regressors: NDArray, response: NDArray, subject: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """The residuals (n,) of least squares on (n, k), and its coefficients' sandwich errors and df, (k,)."""
    norm = np.linalg.norm(regressors, axis=0)
    scaled = regressors / np.where(norm > 0, norm, 1.0)
    inverse = np.linalg.pinv(scaled.T @ scaled, 1e-13, hermitian=True)
    # Each coefficient is its column of influence times the response.
    influence = scaled @ inverse
    residuals = response - scaled @ (influence.T @ response)
    left = 1 - (influence * scaled).sum(axis=1)
    adjusted = residuals / np.sqrt(np.where(left > 1e-8, left, np.inf))
    with np.errstate(invalid="ignore", divide="ignore"):
        variance, clusters = _sandwich(influence, adjusted, subject)
        by_row = clusters < LEAST_SUBJECTS
        variance[by_row], clusters[by_row] = _sandwich(influence[:, by_row], adjusted, np.arange(len(subject)))
        return residuals, np.sqrt(variance) / norm, np.maximum(clusters - 1, 1)


def variance_df(innovations: NDArray, subject: NDArray, df: float) -> tuple[float, float]:
    """The df of the χ² that varies as much as their mean square does, and the subjects that they are worth.

    Independent normal innovations with one variance keep all their ``df``, and no other normal ones have more.
    """
    squares = innovations**2
    influence = np.full((len(squares), 1), 1 / len(squares))
    with np.errstate(invalid="ignore", divide="ignore"):
        (variance,), (subjects,) = _sandwich(influence, squares / squares.mean() - 1, subject)
    if subjects < 4:
        return df, subjects
    # The variance is itself an estimate, which widens the interval as a t is wider than a normal.
    return min(df, 2 / (variance * (subjects - 1) / (subjects - 3) + 1e-300)), subjects


def _sandwich(influence: NDArray, residuals: NDArray, cluster: NDArray) -> tuple[NDArray, NDArray]:
    """The variance of each column of ``influence`` times the errors, and its effective number of clusters."""
    starts = np.flatnonzero(np.diff(cluster, prepend=-1))
    scores = np.add.reduceat(influence * residuals[:, None], starts)
    leverage = np.add.reduceat(influence**2, starts) / (influence**2).sum(axis=0)
    return (scores**2 / (1 - leverage)).sum(axis=0), 1 / (leverage**2).sum(axis=0)
