"""Hand the points and curves of a regressogram to its plot."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.analysis.regressograms.bins import Bins
from bayescov.analysis.regressograms.choice import error_source
from bayescov.analysis.regressograms.expected import Expectation
from bayescov.analysis.regressograms.intervals import Pools, inflated, point_intervals, under_heavy_tails
from bayescov.analysis.regressograms.sample_points import SampleRegressogram, sample_regressograms
from bayescov.analysis.regressograms.statistic import Errors
from bayescov.base.validation import tail_probability
from bayescov.errors import SpecificationError, check_choice
from bayescov.results.fit import Fit


class Picture(NamedTuple):
    """A fit's regressogram, as tables with an ``estimate``, ``lower`` and ``upper``.

    ``points`` also hold what is ``expected`` of each, and the ``curve`` at its place. ``curves`` are the expected
    means of the points at each ``position``, as ``pooled`` are the observed ones.
    """

    points: pd.DataFrame
    pooled: pd.DataFrame
    curves: pd.DataFrame


def choose_axis(samples: list[SampleRegressogram], against: str | None) -> str:
    """``"lag"`` or ``"steps"``: the user's choice, or what suits the structure."""
    if against is None:
        binned = any(sample.method == "binned" for sample in samples)
        return "steps" if samples[0].problem.bound.structure.counts_steps and not binned else "lag"
    check_choice("against", against, ("lag", "steps"))
    if any(against not in sample.statistic.pairs for sample in samples):
        raise SpecificationError("A binned regressogram of irregular times has no steps. Plot it against='lag'.")
    return against


def picture(fit: Fit, samples: list[SampleRegressogram], against: str, level: float) -> Picture:
    """The points and curves of all groups. The intervals allow for what the fit says of unequal subjects."""
    parts = zip(*(_of_group(fit, sample, against, level) for sample in samples), strict=True)
    return Picture(*(pd.concat(frames, ignore_index=True) for frames in parts))


def _of_group(fit: Fit, sample: SampleRegressogram, against: str, level: float) -> Picture:
    centre = fit.values.mean(axis=0)
    theta = centre[None, fit.space.theta]
    errors = _errors_under(sample, theta, level)
    pools = Pools(sample, against)
    expectation = Expectation(sample.statistic, sample.subjects, centre)
    band = expectation.interval(fit, pools.mean, level)
    expected = expectation(theta)[0]
    points = point_intervals(sample, errors, level)
    return Picture(
        points.assign(expected=expected, curve=pools.mean(expected)[pools.of_point]).dropna(subset="estimate"),
        pools.intervals(errors, level),
        pools.frame.assign(estimate=band.estimate, lower=band.lower, upper=band.upper),
    )


def _errors_under(sample: SampleRegressogram, theta: NDArray, level: float) -> Errors:
    source = sample.subjects.source
    errors = sample.errors
    if source.has_matrices:
        errors = inflated(errors, *sample.statistic.design_effect(sample.subjects.covariances(theta)))
    mean = source.mean_scale(theta[0])

    def scales(count: int, random: np.random.Generator) -> NDArray | None:
        drawn = source.scales(theta[0], count, random)
        return None if drawn is None else drawn / np.where(np.isinf(mean), 1.0, mean)

    return under_heavy_tails(errors, scales, level, is_sandwich=sample.method == "binned")


def draw_sample(sample: SampleRegressogram, axes: Any, against: str, level: float) -> Any:
    """See `Regressogram.plot`."""
    from bayescov.plots.regressogram_plot import plot_points

    against = choose_axis([sample], against)
    points = point_intervals(sample, sample.errors, level).dropna(subset="estimate")
    pooled = Pools(sample, against).intervals(sample.errors, level)
    return plot_points(points, pooled, sample.problem.design.panel.clock, against, axes, level)


def draw_fit(
    fit: Fit, axes: Any, against: str | None, level: float, label: str | None = None, bins: Bins | None = None
) -> Any:
    """See `Estimate.plot_regressogram`."""
    from bayescov.plots.regressogram_panels import drawn_against
    from bayescov.plots.regressogram_plot import plot_curves

    tail_probability(level)
    source = error_source(fit.problem)
    samples = sample_regressograms(source, source.of_fit(fit), bins)
    against = choose_axis(samples, drawn_against(axes) if against is None else against)
    drawn = picture(fit, samples, against, level)
    has_covariance = np.isfinite(source.mean_scale(fit.values[:, fit.space.theta])).all()
    title = fit.title if has_covariance else f"{fit.title} (scale where ν ≤ 2)"
    clock = fit.design.panel.clock
    spread = source.spread(fit.values.mean(axis=0), against, level)
    sample = _describe(samples)
    return plot_curves(*drawn, clock, against, axes, level, sample=sample, title=title, label=label, spread=spread)


def _describe(samples: list[SampleRegressogram]) -> str:
    """What the key calls the points."""
    facts = ["sample"]
    if any(sample.method == "binned" for sample in samples):
        facts.append("binned")
    if samples[0].subjects.is_weighted:
        facts.append("at weight 1")
    return ", ".join([*facts, *samples[0].subjects.source.facts])
