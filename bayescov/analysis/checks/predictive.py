"""Predictive checks: the data's regressogram among those of data sets that the model generates."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.analysis.regressograms.implied import PANELS, SAME_VISIT
from bayescov.analysis.regressograms.overlay import choose_axis, locate_points
from bayescov.analysis.regressograms.sample_points import SampleRegressogram, sample_regressograms
from bayescov.base.parallel import run_tasks
from bayescov.base.tables import Summarised, Table, with_notes
from bayescov.base.validation import check_count, resolve_seed, tail_probability
from bayescov.errors import DataError, SpecificationError, warn
from bayescov.priors.prior_draws import draw_prior
from bayescov.results.conditioning.standardise import refuse_long_series
from bayescov.results.fit import Fit
from bayescov.specification.problem import Problem

# A regressogram of complete data is one cross-product, and any other is a fit.
REPLICATES_BY_MOMENTS, REPLICATES_BY_FITTING = 1000, 200
MIN_REPLICATES = 10
REPLICATES_PER_TASK = 20
TOLERATED_FAILURES = 0.1


class RegressogramCheck(Summarised):
    """The sample regressogram of the data, against those of replicates with the same subjects and visits.

    Attributes
    ----------
    points
        One row per point: its ``panel``, ``group`` under ``by=``, where it lies, the ``observed`` value,
        the replicates' ``median``, ``lower`` and ``upper``, and the two-sided ``tail_probability``.
    overall
        For ``"dependence"`` and ``"variance"``, the share of data sets whose points lie as far from the
        replicates' as the data's do, by the sum of their squared standardised distances.
    replicates : (replicates, points)
        The replicates' values, in the order of ``points``.
    seed
        The seed that reproduces them.
    """

    def __init__(
        self, samples: list[SampleRegressogram], replicates: NDArray, kind: str, level: float, seed: int
    ) -> None:
        self.samples, self.kind, self.level, self.seed = samples, kind, level, seed
        frame = pd.concat([locate_points(sample) for sample in samples], ignore_index=True)
        # With few subjects the later regressions have no points, in the data and in replicates alike.
        known = np.isfinite(frame["observed"].to_numpy())
        frame, replicates = frame[known].reset_index(drop=True), replicates[:, known]
        usable = np.isfinite(replicates).all(axis=1)
        self.replicates = replicates[usable]
        self.notes = [f"{usable.sum():,} replicates, seed {seed}.", *self._report_failures(usable)]

        observed, tail = frame["observed"].to_numpy(), tail_probability(level)
        frame[["median", "lower", "upper"]] = np.quantile(self.replicates, [0.5, tail, 1 - tail], axis=0).T
        # The data count as one more replicate, so that no probability is zero and each is exact under the model.
        pooled = np.vstack([observed, self.replicates])
        nearer = np.minimum((pooled >= observed).mean(axis=0), (pooled <= observed).mean(axis=0))
        frame["tail_probability"] = np.minimum(2 * nearer, 1.0)
        self.points: Table = with_notes(frame, [f"{100 * level:g}% {kind} intervals.", *self.notes])
        squares = ((pooled - pooled.mean(axis=0)) / pooled.std(axis=0)) ** 2
        panels = [*PANELS, SAME_VISIT] if samples[0].responses else PANELS
        distances = [squares[:, (frame["panel"] == panel).to_numpy()].sum(axis=1) for panel in panels]
        overall = [np.mean(distance >= distance[0]) if distance.any() else np.nan for distance in distances]
        self.overall = pd.Series(overall, pd.Index(panels, name="panel"), name="tail_probability")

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
        return plot_check(self.points, self.overall, label, self.samples[0].source.design.panel.clock, against, axes)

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

    return _check(fit.problem, choose, "posterior predictive" if len(values) > 1 else "plug-in predictive", **options)


def check_prior(problem: Problem, **options: Any) -> RegressogramCheck:
    """See `Model.check_prior`."""
    return _check(problem, partial(draw_prior, problem.space.prior), "prior predictive", **options)


def _check(
    problem: Problem,
    draw: Callable[[int, np.random.Generator], NDArray],
    kind: str,
    *,
    replicates: int | None,
    seed: Any,
    level: float,
    bins: int | None,
    executor: Executor | None,
) -> RegressogramCheck:
    tail_probability(level)
    refuse_long_series(problem.bound)
    for name, count, least in (("replicates", replicates, MIN_REPLICATES), ("bins", bins, 1)):
        if count is not None:
            check_count(name, count, least)
    seed = resolve_seed(seed)
    samples = sample_regressograms(problem, bins)
    if not any(np.isfinite(sample.points.log_variance).any() for sample in samples):
        raise SpecificationError("The mean fits the first visit exactly, so there is no regressogram. Pass bins=.")
    if replicates is None:
        quick = all(sample.method == "moments" for sample in samples)
        replicates = REPLICATES_BY_MOMENTS if quick else REPLICATES_BY_FITTING
    values = draw(replicates, np.random.default_rng(seed))
    chunks = np.split(values, range(REPLICATES_PER_TASK, replicates, REPLICATES_PER_TASK))
    tasks = zip(chunks, np.random.SeedSequence(seed).spawn(len(chunks)), strict=True)
    points = np.concatenate(run_tasks(partial(_replicate, samples), tasks, executor))
    return RegressogramCheck(samples, points, kind, level, seed)


def _replicate(samples: list[SampleRegressogram], task: tuple[NDArray, np.random.SeedSequence]) -> NDArray:
    """The points of one new data set for each row of (β, θ); NaN where there are none."""
    (values, seed), problem = task, samples[0].source
    random = np.random.default_rng(seed)
    points = np.full((len(values), sum(len(sample.pairs) + len(sample.rows) for sample in samples)), np.nan)
    for row, value in zip(points, values, strict=True):
        try:
            with np.errstate(all="ignore"):
                response = problem.draw_response(value, random)
                if np.isfinite(response @ response):
                    estimates = [sample.estimate(response) for sample in samples]
                    row[:] = np.concatenate([np.r_[each.phi, each.log_variance] for each in estimates])
        except (np.linalg.LinAlgError, DataError, SpecificationError):
            continue  # a wide prior can give a Σ that rounds to a singular one; the check reports how often
    return points
