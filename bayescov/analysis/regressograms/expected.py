"""What a model expects of a regressogram's points. Under gaps, bins or random effects, that is not its own φ."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from bayescov.analysis.regressograms.statistic import Measurements, Statistic
from bayescov.analysis.regressograms.subjects import Subjects
from bayescov.base.chunks import chunks
from bayescov.results.fit import Fit, Interval, summarise

# Where the subjects' distinct Σ hold more numbers than this, simulation is quicker than forming them.
MOST_ENTRIES = 1_000_000
# A mean that takes more than this share of each subject's level leaves residuals whose covariance is far from Σ.
MOST_ABSORBED = 0.15
# The residuals to simulate at the centre, within a range of data sets, and at each other θ.
SIMULATED_VALUES = 3_000_000
FEWEST_DATA_SETS = 30
MOST_DATA_SETS = 1000
NEARBY_VALUES = 20_000
# A posterior is thinned until its draws form about so many numbers, but to no fewer draws than this.
BAND_ENTRIES = 5_000_000
FEWEST_DRAWS = 200


class Expectation:
    """The map from θ (D, K) to the points (D, points) that a statistic tends to on these subjects.

    It is exact, or else simulated, and then most precise at the (β, θ) called ``centre``.
    """

    def __init__(self, statistic: Statistic, subjects: Subjects, centre: NDArray) -> None:
        self.statistic = statistic
        self.subjects = subjects
        # ML is not misled by the mean as least squares is, and its visits are few.
        suits_algebra = statistic.method == "ml" or (
            subjects.size <= MOST_ENTRIES and _absorbed(statistic.measurements) <= MOST_ABSORBED
        )
        self.is_exact = subjects.source.has_matrices and suits_algebra
        self._unscaled = self._exact if self.is_exact else _Simulated(statistic, subjects, centre)

    def __call__(self, theta: NDArray) -> NDArray:
        if not len(theta):  # as in the delta method, when every parameter is fixed
            return np.empty((0, len(self.statistic.pairs) + len(self.statistic.rows)))
        values = self._unscaled(theta)
        # The points come from the covariance, which heavy tails make larger than Σ, where it exists.
        scale = self.subjects.source.mean_scale(theta)
        values[:, len(self.statistic.pairs) :] += np.log(np.where(np.isinf(scale), 1.0, scale))
        return values

    def interval(self, fit: Fit, transform: Callable[[NDArray], NDArray], level: float) -> Interval:
        """A fit's estimate and band, for a transform of the points."""
        if not fit.has_draws:
            return fit.interval(lambda theta: transform(self(theta)), level)
        count = max(BAND_ENTRIES // self._entries, FEWEST_DRAWS) if self.is_exact else FEWEST_DRAWS
        theta = fit.values[:: max(len(fit.values) // count, 1), fit.space.theta]
        return summarise(transform(self(theta)), level)

    @property
    def _entries(self) -> int:
        """Roughly how many numbers one θ takes."""
        grid = self.subjects.problem.bound.grid
        return 4 * self.subjects.size + grid.n_pairs + 10 * grid.n_rows

    def _exact(self, theta: NDArray) -> NDArray:
        batches = (self.subjects.covariances(theta[some]) for some in chunks(len(theta), self._entries))
        return np.concatenate([self.statistic.expected(each).values for each in batches])


class _Simulated:
    """Many data sets give the points at the centre. A few, with the same random numbers, give the change from it."""

    def __init__(self, statistic: Statistic, subjects: Subjects, centre: NDArray) -> None:
        self.statistic = statistic
        self.subjects = subjects
        self.beta, theta = (centre[part] for part in (subjects.problem.space.beta, subjects.problem.space.theta))
        self.size = len(subjects.problem.design.panel.rows)
        many = int(np.clip(SIMULATED_VALUES // self.size, FEWEST_DATA_SETS, MOST_DATA_SETS))
        self.few = int(np.clip(NEARBY_VALUES // self.size, 1, many))
        self.correction = self._at(theta, many) - self._at(theta, self.few)

    def __call__(self, theta: NDArray) -> NDArray:
        return np.array([self._at(each, self.few) for each in theta]) + self.correction

    def _at(self, theta: NDArray, count: int) -> NDArray:
        random = np.random.default_rng(0)
        values = np.r_[self.beta, theta]
        draws = (self.subjects.source.draw(values, k.stop - k.start, random) for k in chunks(count, 4 * self.size))
        batches = map(self.subjects.take, draws)
        if self.subjects.source.may_explode:
            # The mean of the middle half is smoother in θ than the median.
            singly = (self.statistic.average(iter([each[None]])) for batch in batches for each in batch)
            points = np.sort([each.values for each in singly], axis=0)
            return points[count // 4 : count - count // 4].mean(axis=0)
        return self.statistic.average(batches).values


def _absorbed(measurements: Measurements) -> float:
    """The share of the subjects' own levels that the mean can fit, beyond its share of the measurements."""
    basis = measurements.basis
    levels = []
    for own in range(measurements.width):
        rows = measurements.response == own
        starts = np.flatnonzero(np.diff(measurements.subject[rows], prepend=-1))
        counts = np.diff(starts, append=rows.sum())
        levels.append((np.add.reduceat(basis[rows], starts) ** 2).sum(axis=1) / counts)
    return float(np.concatenate(levels).mean() - basis.shape[1] / len(basis))
