"""Hand the points and curves of a regressogram to its plot."""

from __future__ import annotations

from typing import Any

import pandas as pd

from bayescov.analysis.regressograms.implied import PANELS, Implied
from bayescov.analysis.regressograms.sample_points import SampleRegressogram, sample_regressograms
from bayescov.errors import SpecificationError, check_choice
from bayescov.results.fit import Fit


def choose_axis(samples: list[SampleRegressogram], against: str | None) -> str:
    """``"lag"`` or ``"steps"``: the user's choice, or what suits the structure."""
    binned = any(sample.method == "binned" for sample in samples)
    if against is None:
        return "steps" if samples[0].source.bound.structure.counts_steps and not binned else "lag"
    check_choice("against", against, ("lag", "steps"))
    if binned and against == "steps":
        raise SpecificationError("A binned regressogram has no steps. Plot it against='lag'.")
    return against


def locate_points(sample: SampleRegressogram) -> pd.DataFrame:
    """A sample's points, φ first. Times are numeric, as on the plot's axis."""
    parts = [
        sample.pairs.assign(panel=PANELS[0], observed=sample.points.phi),
        sample.rows.assign(panel=PANELS[1], observed=sample.points.log_variance),
    ]
    frame = pd.concat(parts).reindex(columns=["panel", "time", "earlier_time", "lag", "steps", "observed"])
    if (groups := sample.source.design.covariance.groups) is not None:
        frame.insert(1, "group", groups[sample.group])
    return frame


def draw_sample(sample: SampleRegressogram, axes: Any, against: str) -> Any:
    """See `Regressogram.plot`."""
    from bayescov.plots.regressogram_plot import plot_points

    return plot_points(locate_points(sample), sample.source.design.panel.clock, choose_axis([sample], against), axes)


def draw_fit(fit: Fit, axes: Any, against: str | None, level: float) -> Any:
    """See `PlotMethods.plot_regressogram`."""
    from bayescov.plots.regressogram_plot import plot_curves

    samples = sample_regressograms(fit.problem)
    against = choose_axis(samples, against)
    points = pd.concat([locate_points(sample) for sample in samples])
    curves = pd.concat([Implied(fit.problem, sample.group).curves(against).of(fit, level) for sample in samples])
    labels = "sample, binned" if samples[0].method == "binned" else "sample", f"{fit.title}, {100 * level:g}% band"
    return plot_curves(points, curves.reset_index(), labels, fit.design.panel.clock, against, axes)
