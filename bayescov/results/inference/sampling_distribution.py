"""What every kind of inference on β provides: a covariance matrix and degrees of freedom."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, special

from bayescov.design.least_squares import LeastSquares


def t_columns(estimate: NDArray, error: NDArray, df: NDArray, tail: float) -> dict[str, NDArray]:
    """Intervals and two-sided tests. ``tail`` lies beyond each end of an interval."""
    with np.errstate(all="ignore"):
        statistic = estimate / error
        width = np.where(error == 0, 0.0, -special.stdtrit(df, tail) * error)
    columns = {"estimate": estimate, "standard_error": error, "lower": estimate - width, "upper": estimate + width}
    return columns | {"df": df, "statistic": statistic, "p_value": 2 * special.stdtr(df, -np.abs(statistic))}


class Inference:
    """Normal and χ² inference on β. Subclasses supply finite degrees of freedom.

    The algebra is done for b = Rβ, where X = QR, so that collinear columns cost no digits.

    Attributes
    ----------
    centred : (p, p)
        The covariance of b.
    notes
        What a table should say about the method.
    """

    def __init__(self, ols: LeastSquares, centred: NDArray, notes: list[str]) -> None:
        self.ols = ols
        self.centred = centred
        self.notes = notes

    @property
    def covariance(self) -> NDArray:
        """That of β, (p, p)."""
        return self.ols.inverse @ self.centred @ self.ols.inverse.T

    def root(self, rows: NDArray) -> NDArray:
        """A matrix A, (k, p), for which AA' is the covariance of Lβ̂."""
        if not np.isfinite(self.centred).all():
            return np.full(rows.shape, np.nan)
        variances, axes = np.linalg.eigh(self.centred)
        return rows @ self.ols.inverse @ axes * np.sqrt(np.maximum(variances, 0))

    def t_tests(self, rows: NDArray, beta: NDArray, tail: float, offsets: NDArray | float = 0.0) -> dict[str, NDArray]:
        """A table of Lβ + offsets, for L of shape (k, p). ``tail`` lies beyond each end of an interval."""
        estimate = rows @ beta + offsets
        rows = rows @ self.ols.inverse
        error = np.sqrt(np.maximum(np.sum(rows @ self.centred * rows, axis=1), 0))
        with np.errstate(all="ignore"):
            df = self._degrees_of_freedom(rows)
        return t_columns(estimate, error, df, tail)

    def f_test(self, rows: NDArray, departure: NDArray) -> dict[str, float]:
        """The Wald test that Lβ = c, from independent rows L (q, p) and Lβ̂ − c."""
        count = len(rows)
        statistic = np.nan
        df = np.nan
        if count and np.isfinite(self.centred).all():
            # Degrees of freedom would depend on the basis of the hypothesis, so take one that no coding changes.
            basis, triangle = np.linalg.qr((rows @ self.ols.inverse).T)
            variances, axes = np.linalg.eigh(basis.T @ self.centred @ basis)
            if variances[0] > 1e-13 * variances[-1]:
                scale, df = self._f_distribution((basis @ axes).T)
                moved = axes.T @ linalg.solve_triangular(triangle, departure, trans="T")
                statistic = scale * float(np.sum(moved**2 / variances)) / count
        p_value = special.chdtrc(count, count * statistic) if np.isinf(df) else special.fdtrc(count, df, statistic)
        return {"statistic": statistic, "numerator_df": count, "denominator_df": df, "p_value": float(p_value)}

    def _degrees_of_freedom(self, rows: NDArray) -> NDArray:
        """For each row's function of b."""
        return np.full(len(rows), np.inf)

    def _f_distribution(self, rows: NDArray) -> tuple[float, float]:
        """The factor on F and its denominator degrees of freedom, for uncorrelated functions of b.

        qF is a sum of squared t statistics, and the two sides are given the same mean.
        """
        df = self._degrees_of_freedom(rows)
        if not df.min() > 2 or np.isinf(df).all():
            return 1.0, float(df.min())
        return 1.0, float(2 + len(df) / np.sum(1 / (df - 2)))
