"""A regressogram's points on their predictive intervals."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D

from bayescov.data.clock import Clock
from bayescov.plots import style
from bayescov.plots.regressogram_panels import DEPENDENCE, Cell, key_axes, label_cells, make_cells, responses_in
from bayescov.plots.regressogram_plot import by_group

# Wide priors give intervals for φ far beyond this, which would flatten the data on a linear axis.
LINEAR_PHI = 10


def plot_check(table: pd.DataFrame, overall: pd.Series, label: str, clock: Clock, against: str, axes: Any) -> Any:
    """See `RegressogramCheck.plot`, whose ``points`` are the table. ``label`` names the intervals.

    Each group has its own pair of panels, unless the caller gives just two axes, or the responses are several.
    """
    groups = by_group(table)
    if responses_in(table):
        axes, cells = make_cells(axes, table, against)
        _draw_cells(cells, table, clock)
        heading = "\n".join(["Tail probabilities", *(f"{panel}: {value:.2g}" for panel, value in overall.items())])
        key = _key(table, label, _groups(table))
        style.legend(key_axes(axes, axes[0]), handles=key, loc="center", title=heading, title_fontsize="small")
        return axes
    if len(groups) == 1 or (axes is not None and np.size(axes) == 2):
        axes = style.panels(axes, 2, width=5.2, height=3.8)
        cells = make_cells(axes, table, against)[1]
        _draw_cells(cells, table, clock)
        for ax, panel, *_ in cells:
            if np.isfinite(overall[panel]):
                ax.set_title(f"{panel.capitalize()}: tail probability {overall[panel]:.2g}")
        _add_key(axes[1], table, label)
        return axes
    axes = style.panels(axes, 2 * len(groups), width=5.2, height=3.2, rows=len(groups))
    pairs = axes.reshape(-1, 2)
    for pair, (group, rows) in zip(pairs, groups, strict=True):
        cells = make_cells(pair, rows, against)[1]
        _draw_cells(cells, rows.drop(columns="group"), clock)
        for ax, panel, *_ in cells:
            together = f"all groups' tail probability {overall[panel]:.2g}"
            ax.set_title(f"{style.literal(group)}: {panel} ({together})", fontsize="medium")
    _add_key(pairs[0, 1], table.drop(columns="group"), label, outside=len(groups) > 2)
    for column in pairs.T:
        _match_scales(column)
    return axes


def _groups(table: pd.DataFrame) -> pd.Index | None:
    return pd.Index(table["group"].unique()) if "group" in table else None


def _draw_cells(cells: list[Cell], table: pd.DataFrame, clock: Clock) -> None:
    groups = _groups(table)
    label_cells(cells, clock, table)
    for cell in cells:
        ax = cell.ax
        points = cell.rows(table)
        if points.empty:
            continue
        x = style.side_by_side(points[cell.across], 0.8)
        group = np.zeros(len(points), dtype=int) if groups is None else groups.get_indexer(points["group"])
        colours = np.array([style.colour(k) for k in group])
        seen = ax.xaxis.get_transform().transform(x)
        spacing = np.median(np.diff(np.sort(seen))) / np.ptp(seen) if len(x) > 1 else 1.0
        width = float(np.clip(250 * spacing, 0.8, 7))
        ax.vlines(x, points["lower"], points["upper"], colors=colours, alpha=0.35, linewidth=width)
        inside = points["observed"].between(points["lower"], points["upper"]).to_numpy()
        observed = points["observed"].to_numpy()
        size = float(np.clip(700 / len(points), 6, 22))
        for k in np.unique(group):
            mine = inside & (group == k)
            colour = style.INK if groups is None else style.colour(k)
            ax.scatter(x[mine], observed[mine], size, colour, marker=style.marker(k), linewidths=0, zorder=3)
        flagged = style.colour(1) if groups is None else colours[~inside]
        ax.scatter(x[~inside], observed[~inside], size + 14, flagged, marker="x", linewidths=1.4, zorder=4)
        # A coefficient between two responses carries their units.
        if (
            cell.panel == DEPENDENCE
            and cell.response == cell.predictor
            and np.abs(points[["lower", "upper"]].to_numpy()).max() > LINEAR_PHI
        ):
            ax.set_yscale("symlog", linthresh=1)


def _add_key(ax: Any, table: pd.DataFrame, label: str, outside: bool = False) -> None:
    key = _key(table, label, _groups(table))
    if outside or len(key) > style.LONG_LEGEND:
        style.legend(ax, handles=key, **style.outside(len(key)))
        return
    # Head room, so that the key hides no interval.
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.12 * (high - low) * -(-len(key) // 2))
    style.legend(ax, handles=key, loc="upper center", ncols=2, columnspacing=1)


def _match_scales(axes: Any) -> None:
    """Give the groups' panels the same ranges, so that they can be compared by eye."""
    logarithmic = any(ax.get_yscale() == "symlog" for ax in axes)
    across = np.array([ax.get_xlim() for ax in axes])
    up = np.array([ax.get_ylim() for ax in axes])
    for ax in axes:
        if logarithmic:
            ax.set_yscale("symlog", linthresh=1)
        ax.set(xlim=(across.min(), across.max()), ylim=(up.min(), up.max()))


def _key(table: pd.DataFrame, intervals: str, groups: pd.Index | None) -> list[Line2D]:
    band, flagged = (style.colour(0), style.colour(1)) if groups is None else (style.INK, style.INK)
    series = [("observed", style.INK)]
    if groups is not None:
        series = [(style.literal(group), style.colour(k)) for k, group in enumerate(groups)]
    cross = Line2D([], [], color=flagged, marker="x", markeredgewidth=1.4, linestyle="", label="outside its interval")
    all_inside = table["observed"].between(table["lower"], table["upper"]).all()
    return [
        Line2D([], [], color=band, alpha=0.35, linewidth=5, label=intervals),
        *(
            Line2D([], [], color=colour, marker=style.marker(k), markersize=4, linestyle="", label=label)
            for k, (label, colour) in enumerate(series)
        ),
        *([] if all_inside else [cross]),
    ]
