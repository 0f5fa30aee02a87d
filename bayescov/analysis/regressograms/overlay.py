"""Hand the points and curves of a regressogram to its plot."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.analysis.regressograms.implied import PANELS, SAME_VISIT, Implied
from bayescov.analysis.regressograms.sample_points import SampleRegressogram, sample_regressograms
from bayescov.data.panel import RESPONSE
from bayescov.errors import SpecificationError, check_choice
from bayescov.results.conditioning.shared import fitted_with_effects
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


def locate_points(sample: SampleRegressogram, response: NDArray | None = None) -> pd.DataFrame:
    """A sample's points, or those of another response, φ first. Times are numeric, as on the plot's axis."""
    points = sample.points if response is None else sample.estimate(response)
    parts = [
        sample.pairs.assign(panel=np.where(sample.pairs["lag"] > 0, PANELS[0], SAME_VISIT), observed=points.phi),
        sample.rows.assign(panel=PANELS[1], observed=points.log_variance),
    ]
    names = [RESPONSE, "predictor"] if sample.responses else []
    frame = pd.concat(parts).reindex(columns=["panel", *names, "time", "earlier_time", "lag", "steps", "observed"])
    if (groups := sample.source.design.covariance.groups) is not None:
        frame.insert(1, "group", groups[sample.group])
    return frame


def draw_sample(sample: SampleRegressogram, axes: Any, against: str) -> Any:
    """See `Regressogram.plot`."""
    from bayescov.plots.regressogram_plot import plot_points

    return plot_points(locate_points(sample), sample.source.design.panel.clock, choose_axis([sample], against), axes)


def draw_fit(fit: Fit, axes: Any, against: str | None, level: float, label: str | None = None) -> Any:
    """See `Estimate.plot_regressogram`."""
    from bayescov.plots.regressogram_panels import drawn_against
    from bayescov.plots.regressogram_plot import plot_curves

    samples = sample_regressograms(fit.problem)
    against = choose_axis(samples, drawn_against(axes) if against is None else against)
    response = None
    if (shared := fit.design.shared) is not None:
        # The curves describe Σ within a site, so the points must too.
        effects = fitted_with_effects(fit)[:, fit.space.size :].mean(axis=0)
        response = fit.design.mean.response - shared.matrix @ effects
    points = pd.concat([locate_points(sample, response) for sample in samples])
    curves = pd.concat([Implied(fit.problem, sample.group).curves(against).of(fit, level) for sample in samples])
    sample = "sample, binned" if samples[0].method == "binned" else "sample"
    if shared is not None:
        sample += ", less shared effects"
    has_covariance = np.isfinite(fit.problem.covariance_factor(fit.values[:, fit.space.theta])).all()
    title = fit.title if has_covariance else f"{fit.title} (scale where ν ≤ 2)"
    clock = fit.design.panel.clock
    return plot_curves(
        points, curves.reset_index(), clock, against, axes, sample=sample, title=title, label=label, level=level
    )
