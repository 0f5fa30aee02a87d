"""Predictive checks: the data's regressogram among those of data sets that the model generates."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.analysis.regressograms.bins import Bins
from bayescov.analysis.regressograms.choice import error_source
from bayescov.analysis.regressograms.discrepancy import describe_points, discrepancy
from bayescov.analysis.regressograms.overlay import choose_axis
from bayescov.analysis.regressograms.sample_points import SampleRegressogram, sample_regressograms
from bayescov.analysis.regressograms.source import ErrorSource
from bayescov.analysis.regressograms.statistic import DEPENDENCE, SAME_VISIT, VARIANCE
from bayescov.base.chunks import chunk_length
from bayescov.base.parallel import run_tasks
from bayescov.base.tables import Summarised, Table, with_notes
from bayescov.base.validation import Seed, check_count, resolve_seed, tail_probability
from bayescov.errors import DataError, SpecificationError, warn
from bayescov.priors.prior_draws import draw_prior
from bayescov.results.fit import Fit
from bayescov.specification.problem import Problem

# By method: a regressogram of complete data is one cross-product, a binned one a regression, and any other a fit.
DEFAULT_REPLICATES = {"moments": 1000, "binned": 400, "ml": 200}
MIN_REPLICATES = 10
REPLICATES_PER_TASK = 20
TOLERATED_FAILURES = 0.1

Replicate = Callable[[NDArray, int, np.random.Generator], NDArray]


class RegressogramCheck(Summarised):
    """The sample regressogram of the data, against those of replicates with the same subjects and visits.

    Attributes
    ----------
    points
        One row per point: its ``panel``, ``group`` under ``by=``, where it lies, the ``observed`` value,
        the replicates' ``median``, ``lower`` and ``upper``, and the two-sided ``tail_probability``.
    overall
        For ``"dependence"`` and ``"variance"``, the share of data sets whose points lie as far from the
        replicates' as the data's do, by the sum of their squared standardised distances. For φ it is
        the most unusual of three such sums: of the points, of their totals at each lag, and of all but lag one's.
    replicates : (replicates, points)
        The replicates' values, in the order of ``points``.
    seed
        The seed that reproduces them.
    """

    def __init__(
        self, samples: list[SampleRegressogram], replicates: NDArray, kind: str, level: float, seed: int
    ) -> None:
        self.samples = samples
        self.kind = kind
        self.level = level
        self.seed = seed
        frame = pd.concat([each.places.assign(observed=each.points.values) for each in samples], ignore_index=True)
        # With few subjects the later regressions have no points, in the data and in replicates alike.
        known = np.isfinite(frame["observed"].to_numpy())
        frame = frame[known].reset_index(drop=True)
        replicates = replicates[:, known]
        usable = np.isfinite(replicates).all(axis=1)
        self.replicates = replicates[usable]
        self.notes = [f"{usable.sum():,} replicates, seed {seed}.", *self._report_failures(usable)]
        self.notes += dict.fromkeys(note for sample in samples for note in sample.statistic.notes)

        observed = frame["observed"].to_numpy()
        tail = tail_probability(level)
        frame[["median", "lower", "upper"]] = np.quantile(self.replicates, [0.5, tail, 1 - tail], axis=0).T
        # The data count as one more replicate, so that no probability is zero and each is exact under the model.
        pooled = np.vstack([observed, self.replicates])
        nearer = np.minimum((pooled >= observed).mean(axis=0), (pooled <= observed).mean(axis=0))
        frame["tail_probability"] = np.minimum(2 * nearer, 1.0)
        self.points: Table = with_notes(frame, [f"{100 * level:g}% {kind} intervals.", *self.notes])
        described = pd.concat(map(describe_points, samples), ignore_index=True)[known].reset_index(drop=True)
        panels = [DEPENDENCE, VARIANCE, *([SAME_VISIT] if samples[0].problem.design.panel.responses else [])]
        overall = dict.fromkeys(panels, np.nan)
        for panel, points in described.groupby("panel"):
            distance = discrepancy(points, pooled[:, points.index])
            overall[panel] = np.mean(distance >= distance[0])
        self.overall = pd.Series(overall, name="tail_probability").rename_axis("panel")

    def summary(self) -> Table:
        """For each panel, its number of points, how many lie outside their intervals, and `overall`."""
        points = self.points
        outside = (~points["observed"].between(points["lower"], points["upper"])).groupby(points["panel"])
        frame = pd.DataFrame({"points": outside.size(), "outside": outside.sum(), "tail_probability": self.overall})
        reading = (
            f"{self.kind.capitalize()} check, with {100 * self.level:g}% intervals. A small tail probability "
            f"means that the model seldom gives such a regressogram; the least is 1/{len(self.replicates) + 1}."
        )
        return with_notes(frame, [reading, *self.notes])

    def plot(self, axes: Any = None, *, against: str | None = None) -> Any:
        """Draw each point on its predictive interval, with φ ``against`` ``"lag"`` or ``"steps"``.

        Takes two axes, or under ``by=`` two for each group, or makes them, and returns them in one flat array.
        Groups that are given only two axes share them. Several responses take the grid of `plot_regressogram`.
        """
        from bayescov.plots.check_plot import plot_check

        against = choose_axis(self.samples, against)
        label = f"{100 * self.level:g}% {self.kind}"
        return plot_check(self.points, self.overall, label, self.samples[0].problem.design.panel.clock, against, axes)

    def _report_failures(self, usable: NDArray) -> list[str]:
        if usable.all():
            return []
        message = (
            f"{(~usable).sum():,} of {len(usable):,} replicates have no regressogram, because Σ was numerically "
            "singular or their fit did not converge"
        )
        remedy = "Try bins=4, or narrower priors if the replicates come from the prior."
        if usable.sum() < MIN_REPLICATES / 2:
            raise DataError(f"{message}. {remedy}")
        if 1 - usable.mean() > TOLERATED_FAILURES:
            warn(f"{message}, so the intervals may be too narrow. {remedy}")
        return [f"{message}, and are left out."]


def check_fit(fit: Fit, **options: Any) -> RegressogramCheck:
    """See `Estimate.check_regressogram`."""
    values = fit.values

    def choose(count: int, random: np.random.Generator) -> NDArray:
        return values[random.choice(len(values), count, replace=count > len(values))]

    kind = "posterior predictive" if fit.has_draws else "plug-in predictive"
    source = error_source(fit.problem)
    return _check(source, source.of_fit(fit), source.replicate, choose, kind, **options)


def check_prior(problem: Problem, **options: Any) -> RegressogramCheck:
    """See `Model.check_prior`."""
    source = error_source(problem)
    draw = partial(draw_prior, problem.space.prior)
    return _check(source, source.of_data(), source.replicate_data, draw, "prior predictive", **options)


def _check(
    source: ErrorSource,
    residuals: NDArray,
    replicate: Replicate,
    draw: Callable[[int, np.random.Generator], NDArray],
    kind: str,
    *,
    replicates: int | None,
    seed: Seed,
    level: float,
    bins: Bins | None,
    executor: Executor | None,
    progress: bool,
) -> RegressogramCheck:
    tail_probability(level)
    if replicates is not None:
        check_count("replicates", replicates, MIN_REPLICATES)
    seed = resolve_seed(seed)
    samples = sample_regressograms(source, residuals, bins)
    if not any(np.isfinite(sample.points.log_variance).any() for sample in samples):
        raise SpecificationError("The mean fits the first visit exactly, so there is no regressogram. Pass bins=.")
    if replicates is None:
        replicates = min(DEFAULT_REPLICATES[sample.method] for sample in samples)
    values = draw(replicates, np.random.default_rng(seed))
    size = min(REPLICATES_PER_TASK, chunk_length(4 * len(residuals)))
    chunks = np.split(values, range(size, replicates, size))
    tasks = zip(chunks, np.random.SeedSequence(seed).spawn(len(chunks)), strict=True)
    message = f"Simulating {replicates:,} regressograms" if progress else None
    points = run_tasks(partial(_points, samples, replicate), tasks, executor, message, only_if_slow=True)
    return RegressogramCheck(samples, np.concatenate(points), kind, level, seed)


def _points(
    samples: list[SampleRegressogram], replicate: Replicate, task: tuple[NDArray, np.random.SeedSequence]
) -> NDArray:
    """The points of one new data set for each row of (β, θ); NaN where there are none."""
    values, seed = task
    random = np.random.default_rng(seed)
    residuals = np.full((len(values), len(samples[0].problem.design.panel.rows)), np.nan)
    points = np.full((len(values), sum(len(sample.points.values) for sample in samples)), np.nan)
    # A wide prior can give a Σ that overflows, or rounds to a singular one. The check reports how often.
    with np.errstate(all="ignore"):
        distinct, which = np.unique(values, axis=0, return_inverse=True)
        for k, value in enumerate(distinct):
            rows = which.ravel() == k
            with suppress(np.linalg.LinAlgError):
                residuals[rows] = replicate(value, rows.sum(), random)
        if (finite := np.isfinite((residuals**2).sum(axis=1))).any():
            points[finite] = np.hstack([sample.estimate(residuals[finite]).values for sample in samples])
    return points
