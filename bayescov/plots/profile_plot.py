"""Each subject's measurements over time, with the fitted mean."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.patheffects import withStroke
from numpy.typing import NDArray

from bayescov.data.frames import is_factor, plain_column, require_columns
from bayescov.design.mean import MeanDesign
from bayescov.design.occasions import is_subject_level
from bayescov.errors import SpecificationError
from bayescov.plots import style
from bayescov.plots.mean_profile import MEAN_POINTS, mean_profile
from bayescov.results.fit import Fit

MAX_PROFILES = 300
MAX_GROUPS = 20


def plot_profiles(fit: Fit, axes: Any, by: str | None, label: str | None = None) -> Any:
    """See `Estimate.plot_profiles`."""
    by = _default_grouping(fit) if by is None else by
    panel = fit.design.panel
    grouping = (np.zeros(len(panel.subjects), dtype=int), ["fitted mean"]) if by is None else _groups(fit, by)
    axes = style.panels(axes, panel.width, width=6.4, height=4.2)
    for k, (ax, part) in enumerate(zip(axes, fit.design.mean.parts, strict=True)):
        _draw(ax, fit, part, np.flatnonzero(panel.response == k), by, grouping, label)
    return axes if panel.responses else axes[0]


def _draw(
    ax: Any,
    fit: Fit,
    mean: MeanDesign,
    rows: NDArray,
    by: str | None,
    grouping: tuple[NDArray, list[Any]],
    label: str | None,
) -> None:
    panel = mean.panel
    time = mean.panel.time
    (group, labels) = grouping
    layer = style.Layer(ax, len(labels), fit.title, label)
    shown = np.sort(np.random.default_rng(0).permutation(len(group))[:MAX_PROFILES])
    points = np.column_stack([time, mean.observed])
    profiles = [points[panel.starts[subject] : panel.starts[subject + 1]] for subject in shown]
    colours = np.array([style.INK if by is None else style.colour(layer.first + k) for k in group[shown]])
    alpha = float(np.clip(2 / np.sqrt(len(shown)), 0.12, 0.4))
    ax.add_collection(LineCollection(profiles, colors=list(colours), linewidths=0.7, alpha=alpha))
    if (single := panel.counts[shown] == 1).any():
        ax.scatter(*points[panel.starts[shown[single]]].T, 6, colours[single], alpha=2 * alpha, linewidths=0)

    for k, name in enumerate(labels, layer.first):
        if not len(mine := rows[group[panel.subject] == k - layer.first]):
            continue
        curve = mean_profile(fit, mine)
        look = {"color": style.colour(k), "marker": style.marker(k), "markersize": 4 * (len(curve) <= MEAN_POINTS)}
        halo = [withStroke(linewidth=4, foreground="white")]
        ax.plot(curve["time"], curve["fitted"], linewidth=2, label=layer.key(name), path_effects=halo, **look)
    ax.autoscale_view()
    if len(labels) <= style.LONG_LEGEND:
        low, high = ax.get_ylim()
        ax.set_ylim(low, high + 0.14 * (high - low) * -(-len(labels) // 4))  # head room for the key
    style.label_time_axis(ax, panel.clock)
    title = "Profiles" if len(shown) == len(group) else f"Profiles of {len(shown)} of {len(group):,} subjects"
    ax.set(ylabel=style.literal(mean.response_name), title=title)
    heading = None if by is None else f"fitted mean, by {style.literal(by)}"
    style.legend(ax, title=heading, title_fontsize="small", loc="upper left", ncols=2 if layer.is_named else 4)


def _default_grouping(fit: Fit) -> str | None:
    panel = fit.design.panel
    names = fit.design.mean.encoder.terms.names
    for name in (fit.model.covariance.by, *names.variables):
        if name is None or name not in panel.table.columns or name == panel.clock.column:
            continue
        factor = name in (fit.model.covariance.by, *names.factors) or is_factor(panel.table[name])
        if factor and panel.table[name].nunique() <= len(style.COLOURS) and is_subject_level(panel, name):
            return name
    return None


def _groups(fit: Fit, by: str) -> tuple[NDArray, list[Any]]:
    """Each subject's group, and the groups' labels. The column need not be in the model."""
    panel = fit.design.panel
    require_columns(fit.model.data, [by], "by")
    codes, labels = pd.factorize(plain_column(fit.model.data[by]).iloc[panel.rows], sort=True)
    group = codes[panel.starts[:-1]]
    if (codes < 0).any() or (codes != group[panel.subject]).any() or len(labels) > MAX_GROUPS:
        raise SpecificationError(
            f"by={by!r} must have one value for each subject, none missing, and at most {MAX_GROUPS} in all. "
            "Choose a column such as the treatment arm."
        )
    return group, list(labels)
