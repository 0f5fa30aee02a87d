"""The two panels of a regressogram, alone or beneath a fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bayescov.data.clock import Clock
from bayescov.plots import style

PANELS = ("dependence", "variance")
PHI_LABEL = "autoregressive coefficient φ"
STEPS_LABEL = "lag (steps)"


def label_panels(axes: Any, clock: Clock, against: str) -> None:
    """Titles, axis labels and the zero line."""
    lag = f"lag ({style.time_unit(clock)})" if against == "lag" else STEPS_LABEL
    axes[0].axhline(0, color=style.GUIDE, linewidth=0.8, zorder=0)
    axes[0].set(xlabel=lag, ylabel=PHI_LABEL, title="Dependence")
    axes[1].set(ylabel="log innovation variance", title="Variance")
    style.whole_ticks(axes[0])
    style.label_time_axis(axes[1], clock)


def by_group(frame: pd.DataFrame) -> list[tuple[Any, pd.DataFrame]]:
    """Each group's rows. A frame with no ``group`` column has one group, None."""
    return list(frame.groupby("group", sort=False)) if "group" in frame else [(None, frame)]


def plot_points(points: pd.DataFrame, clock: Clock, against: str, axes: Any) -> Any:
    """A sample regressogram, from the columns ``panel``, ``time``, ``observed`` and the one named by ``against``."""
    axes = style.panels(axes, 2)
    _draw_points(axes, points, against)
    label_panels(axes, clock, against)
    return axes


def plot_curves(
    points: pd.DataFrame,
    curves: pd.DataFrame,
    clock: Clock,
    against: str,
    axes: Any,
    *,
    sample: str,
    title: str,
    label: str | None,
    level: float,
) -> Any:
    """Points as in `plot_points`, beneath curves with a ``position``, ``estimate``, ``lower`` and ``upper``.

    In the key the points are called ``sample``, and the fit ``label`` or else ``title``.
    """
    axes = style.panels(axes, 2)
    groups = list(zip(by_group(points), by_group(curves), strict=True))
    layer = style.Layer(axes[0], len(groups), title, label)
    for k, ((group, own_points), (_, own_curves)) in enumerate(groups, layer.first):
        look = {"color": style.colour(k), "marker": style.marker(k)}
        if group is not None:
            _draw_points(axes, own_points, against, label=layer.key(group), **look)
        elif not layer.number:
            _draw_points(axes, own_points, against, label=sample)
        elif not _has_points(axes[1], own_points):  # another mean, or other data
            _draw_points(axes, own_points, against, label=layer.key(sample), **look)
        _draw_curves(axes, own_curves, style.colour(k))
    colour = style.INK if "group" in points else style.colour(layer.first)
    axes[0].plot([], [], color=colour, label=style.literal(f"{layer.name}, {100 * level:g}% band"))
    label_panels(axes, clock, against)
    style.legend(axes[0])
    return axes


def drawn_against(axes: Any) -> str | None:
    """``"lag"`` or ``"steps"``, if these axes hold a regressogram already."""
    if axes is None or (ax := style.panels(axes, 2)[0]).get_ylabel() != PHI_LABEL:
        return None
    return {STEPS_LABEL: "steps"}.get(ax.get_xlabel(), "lag" if ax.get_xlabel().startswith("lag (") else None)


def _has_points(ax: Any, points: pd.DataFrame) -> bool:
    wanted = points[points["panel"] == PANELS[1]][["time", "observed"]].dropna().to_numpy()
    drawn = (np.ma.compress_rows(np.ma.masked_invalid(each.get_offsets())) for each in ax.collections)
    return any(each.shape == wanted.shape and np.allclose(each, wanted) for each in drawn)


def _draw_points(axes: Any, points: pd.DataFrame, against: str, **look: Any) -> None:
    look = {"s": 20, "color": style.INK, "alpha": 0.75, "linewidths": 0, "zorder": 3, **look}
    for ax, panel, column in zip(axes, PANELS, (against, "time"), strict=True):
        rows = points[points["panel"] == panel]
        ax.scatter(rows[column], rows["observed"], **look)


def _draw_curves(axes: Any, curves: pd.DataFrame, colour: str) -> None:
    for ax, panel in zip(axes, PANELS, strict=True):
        x, estimate, lower, upper = (
            curves[curves["panel"] == panel][["position", "estimate", "lower", "upper"]].to_numpy().T
        )
        ax.plot(x, estimate, linewidth=1.8, marker="_" if len(x) == 1 else "", color=colour)
        if len(x) == 1:
            ax.vlines(x, lower, upper, color=colour, alpha=0.25, linewidth=8)
        else:
            ax.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0)
