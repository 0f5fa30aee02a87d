"""The two panels of a regressogram, alone or beneath a fit."""

from __future__ import annotations

from typing import Any

import numpy as np

from bayescov.analysis.regressograms.implied import Implied
from bayescov.analysis.regressograms.sample_points import Sampler, group_samplers
from bayescov.errors import SpecificationError, check_choice
from bayescov.plots import style
from bayescov.results.fit import Fit
from bayescov.specification.problem import Problem


def choose_axis(samplers: list[Sampler], against: str | None) -> str:
    """``"lag"`` or ``"steps"``: the user's choice, or what suits the structure."""
    binned = any(sampler.method == "binned" for sampler in samplers)
    if against is None:
        return "steps" if samplers[0].source.bound.structure.counts_steps and not binned else "lag"
    check_choice("against", against, ("lag", "steps"))
    if binned and against == "steps":
        raise SpecificationError("A binned regressogram has no steps. Plot it against='lag'.")
    return against


def label_panels(axes: Any, problem: Problem, against: str) -> None:
    """Titles, axis labels and the zero line."""
    clock = problem.panel.clock
    lag = f"lag ({style.time_unit(clock)})" if against == "lag" else "lag (steps)"
    axes[0].axhline(0, color=style.GUIDE, linewidth=0.8, zorder=0)
    axes[0].set(xlabel=lag, ylabel="autoregressive coefficient φ", title="Dependence")
    axes[1].set(ylabel="log innovation variance", title="Variance")
    style.whole_ticks(axes[0])
    style.label_time_axis(axes[1], clock)


def draw_points(axes: Any, sampler: Sampler, against: str, **look: Any) -> None:
    """The sample's points on both panels."""
    look = {"s": 20, "color": style.INK, "alpha": 0.75, "linewidths": 0, "zorder": 3, **look}
    axes[0].scatter(sampler.pairs[against], sampler.points.phi, **look)
    axes[1].scatter(sampler.rows["time"], sampler.points.log_variance, **look)


def draw_curves(axes: Any, fit: Fit, group: int | None, against: str, level: float | None, **look: Any) -> None:
    """A fit's mean φ at each lag and log σ² at each time, with a band unless ``level`` is None."""
    function, lags, times = Implied(fit.problem, group).curves(against)
    estimate, _, lower, upper = np.where(
        fit.problem.identification.hidden(function), np.nan, fit.interval(function, level or 0.95)
    )
    for ax, x, part in zip(axes, (lags, times), (slice(len(lags)), slice(len(lags), None)), strict=True):
        (line,) = ax.plot(x, estimate[part], **{"linewidth": 1.8, "marker": "_" if len(x) == 1 else "", **look})
        if level is not None and len(x) == 1:
            ax.vlines(x, lower[part], upper[part], color=line.get_color(), alpha=0.25, linewidth=8)
        elif level is not None:
            ax.fill_between(x, lower[part], upper[part], color=line.get_color(), alpha=0.2, linewidth=0)


def plot_sample(sampler: Sampler, axes: Any, against: str) -> Any:
    """See `Regressogram.plot`."""
    against, axes = choose_axis([sampler], against), style.panels(axes, 2)
    draw_points(axes, sampler, against)
    label_panels(axes, sampler.source, against)
    return axes


def plot_fit(fit: Fit, axes: Any, against: str | None, level: float) -> Any:
    """See `Fit.plot_regressogram`."""
    samplers, groups = group_samplers(fit.problem), fit.problem.design.groups
    against, axes = choose_axis(samplers, against), style.panels(axes, 2)
    for k, sampler in enumerate(samplers):
        if groups is None:
            draw_points(axes, sampler, against, label="sample, binned" if sampler.method == "binned" else "sample")
        else:
            draw_points(
                axes, sampler, against, color=style.colour(k), marker=style.marker(k), label=style.literal(groups[k])
            )
        draw_curves(axes, fit, sampler.group, against, level, color=style.colour(k))
    axes[0].plot(
        [], [], color=style.colour(0) if groups is None else style.INK, label=f"{fit.title}, {100 * level:g}% band"
    )
    label_panels(axes, fit.problem, against)
    style.legend(axes[0])
    return axes
