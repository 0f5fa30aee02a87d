"""Adjusted p-values and simultaneous intervals for a family of two-sided t tests."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from bayescov.errors import SizeError, check_choice

METHODS = {
    "holm": "Holm's p-values and Bonferroni's intervals",
    "bonferroni": "Bonferroni's p-values and intervals",
    "dunnett": "Dunnett's (multivariate t) p-values and intervals",
    "tukey": "Tukey's (multivariate t) p-values and intervals",
    "mvt": "Multivariate t p-values and intervals",
}
MAX_FAMILY = 500
DIRECTION_BATCHES = 32
DIRECTIONS_AT_ONCE = 8192
BINS = 2048


@dataclass(frozen=True, eq=False)
class Adjustment:
    """One of `METHODS`, and each row's family, (k,)."""

    method: str
    families: NDArray
    scope: str = ""

    def apply(self, tests: dict[str, NDArray], root: NDArray, tail: float) -> tuple[dict[str, NDArray], str]:
        """A table of t tests with its p-values and intervals adjusted, and a note that says so.

        The estimates' covariance is ``root @ root.T``. ``tail`` lies beyond each end of an unadjusted interval.
        """
        adjusted = {name: column.copy() for name, column in tests.items()}
        # A difference that the model fixes is no test.
        is_test = (tests["standard_error"] > 0) & np.isfinite(tests["p_value"])
        sizes = set()
        for family in np.unique(self.families[is_test]):
            rows = np.flatnonzero(is_test & (self.families == family))
            sizes.add(len(rows))
            if len(rows) == 1:
                continue
            df = tests["df"][rows]
            if self.method in ("holm", "bonferroni"):
                adjusted["p_value"][rows] = _stepped(tests["p_value"][rows], self.method)
                critical = -special.stdtrit(df, tail / len(rows))
            else:
                largest = LargestT(root[rows])
                statistics = np.abs(tests["statistic"][rows])
                adjusted["p_value"][rows] = list(map(largest.survival, statistics, df))
                distinct, place = np.unique(df, return_inverse=True)
                critical = np.array([largest.critical_value(2 * tail, one) for one in distinct])[place]
            width = critical * tests["standard_error"][rows]
            adjusted["lower"][rows] = tests["estimate"][rows] - width
            adjusted["upper"][rows] = tests["estimate"][rows] + width
        if max(sizes, default=0) < 2:
            return adjusted, f"There is at most one test{self.scope}, so nothing is adjusted for multiplicity."
        count = f"up to {max(sizes)}" if len(sizes) > 1 else max(sizes)
        return adjusted, f"{METHODS[self.method]}, for {count} tests{self.scope}."


def read_method(adjust: str | None) -> str | None:
    """The user's ``adjust``, checked; None for no adjustment."""
    method = adjust.lower() if isinstance(adjust, str) else adjust
    if method is None or method == "none":
        return None
    check_choice("adjust", method, tuple(METHODS))
    return method


def _stepped(p_values: NDArray, method: str) -> NDArray:
    """Bonferroni's single step, or Holm's steps down from the smallest p-value."""
    count = len(p_values)
    if method == "bonferroni":
        return np.minimum(count * p_values, 1)
    order = np.argsort(p_values)
    stepped = np.maximum.accumulate(np.arange(count, 0, -1) * p_values[order])
    return np.minimum(stepped, 1)[np.argsort(order)]


class LargestT:
    """The distribution of the largest |t| among k correlated statistics, whose covariance is ``root @ root.T``.

    With a correlation matrix AA' of rank r, the statistics are Au times √(rF), for a uniform direction u and an
    F variable on r and df degrees of freedom. F is integrated exactly, and u over fixed Sobol' points. Unlike
    SciPy's multivariate t, one set of points serves every statistic and df, and small p-values keep their digits.
    """

    def __init__(self, root: NDArray) -> None:
        from scipy.stats import qmc

        self.count = len(root)
        if self.count > MAX_FAMILY:
            raise SizeError(
                f"The multivariate t adjustment takes up to {MAX_FAMILY} tests in a family, and there are "
                f"{self.count:,}. Use adjust='holm'."
            )
        axes, lengths, _ = np.linalg.svd(root / np.linalg.norm(root, axis=1, keepdims=True), full_matrices=False)
        loadings = (axes * lengths)[:, lengths > 1e-7]
        self.rank = loadings.shape[1]
        points = qmc.Sobol(self.rank, seed=0)
        # Histograms of |Au|: of each direction's largest entry, and of all its entries.
        self.largest = np.zeros(BINS + 1)
        self.every = np.zeros(BINS + 1)
        for _ in range(DIRECTION_BATCHES):
            normal = special.ndtri(points.random(DIRECTIONS_AT_ONCE).clip(1e-12))
            directions = normal / np.linalg.norm(normal, axis=1, keepdims=True)
            bins = np.rint(BINS * np.abs(directions @ loadings.T)).astype(int)
            self.largest += np.bincount(bins.max(axis=1), minlength=BINS + 1)
            self.every += np.bincount(bins.ravel(), minlength=BINS + 1)

    def survival(self, value: float, df: float) -> float:
        """The probability that the largest |t| exceeds a value."""
        squares = (value * BINS / np.arange(BINS + 1).clip(0.25)) ** 2
        if np.isinf(df):
            beyond = special.chdtrc(self.rank, squares)
        else:
            beyond = special.fdtrc(self.rank, df, squares / self.rank)
        # Bonferroni's bound is known exactly. Estimating only the ratio to it cancels most of the error.
        bound = 2 * self.count * special.stdtr(df, -value)
        total = self.every @ beyond
        return float(min(bound * (self.largest @ beyond / total if total > 0 else 1), 1))

    def critical_value(self, alpha: float, df: float) -> float:
        """The value that the largest |t| exceeds with probability ``alpha``."""
        unadjusted, bonferroni = -special.stdtrit(df, [alpha / 2, alpha / 2 / self.count])
        return float(
            optimize.brentq(lambda value: self.survival(value, df) - alpha, 0.99 * unadjusted, 1.01 * bonferroni)
        )
