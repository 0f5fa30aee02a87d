"""A regressogram, alone or beneath a fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from bayescov.data.clock import Clock
from bayescov.plots import style
from bayescov.plots.regressogram_panels import Cell, key_axes, label_cells, make_cells

# The fewest points at a lag whose pooled value is drawn.
POOLED_POINTS = 3
# Points at one place are spread over this share of the way to the next.
SPREAD = 0.45
# An interval more than this many times the usual length may run off its panel.
LONG_INTERVAL = 2.5
SPREAD_LINE = {"linestyle": "--", "linewidth": 1.0}


def by_group(frame: pd.DataFrame) -> list[tuple[Any, pd.DataFrame]]:
    """Each group's rows. A frame with no ``group`` column has one group, None."""
    return list(frame.groupby("group", sort=False)) if "group" in frame else [(None, frame)]


def plot_points(points: pd.DataFrame, pooled: pd.DataFrame, clock: Clock, against: str, axes: Any, level: float) -> Any:
    """A sample regressogram. Both frames have a ``panel``, an ``estimate``, ``lower`` and ``upper``.

    The ``points`` have a ``time`` and the column named by ``against``. The ``pooled`` have a ``position``, and a count
    of their ``points``.
    """
    axes, cells = make_cells(axes, points, against)
    pooled = pooled[pooled["points"] >= POOLED_POINTS]
    _draw_points(cells, _spread(points, cells), pooled, f"sample, {100 * level:g}% interval")
    label_cells(cells, clock, points)
    handles, labels = axes[0].get_legend_handles_labels()
    if len(pooled):
        handles.append(Line2D([], [], color=style.INK, marker="D", markerfacecolor="white", linestyle=""))
        labels.append("pooled at its lag")
    style.legend(key_axes(axes, axes[0]), handles=handles, labels=labels)
    return axes


def plot_curves(
    points: pd.DataFrame,
    pooled: pd.DataFrame,
    curves: pd.DataFrame,
    clock: Clock,
    against: str,
    axes: Any,
    level: float,
    *,
    sample: str,
    title: str,
    label: str | None,
    spread: pd.DataFrame | None = None,
) -> Any:
    """Points as in `plot_points`, beneath curves with the columns of ``pooled``.

    Where what is ``expected`` of a point is not its ``curve``, a dash marks it. In the key the points are called
    ``sample``, and the fit ``label`` or else ``title``. ``spread`` has the range of the subjects' own curves.
    """
    axes, cells = make_cells(axes, points, against)
    points = _spread(points, cells)
    pooled = pooled[pooled["points"] >= POOLED_POINTS]
    groups = by_group(points)
    layer = style.Layer(axes[0], len(groups), title, label)
    dashed = False
    for k, (group, own) in enumerate(groups, layer.first):
        own_pooled, own_curves = (each if group is None else each[each["group"] == group] for each in (pooled, curves))
        look: dict[str, Any] = {"colour": style.colour(k), "marker": style.marker(k), "crowd": len(groups)}
        if group is not None:
            _draw_points(cells, own, own_pooled, layer.key(group), **look)
        elif not layer.number:
            _draw_points(cells, own, own_pooled, sample)
        elif not _has_points(cells[-1], own):  # another mean, or other data
            _draw_points(cells, own, own_pooled, layer.key(sample), **look)
        _draw_curves(cells, own_curves, style.colour(k), len(groups))
        if spread is not None:
            _draw_spread(cells, spread if group is None else spread[spread["group"] == group], style.colour(k))
        dashed |= _draw_expected(cells, own, style.colour(k))
    colour = style.INK if "group" in points else style.colour(layer.first)
    axes[0].plot([], [], color=colour, label=style.literal(f"{layer.name}, {100 * level:g}% band"))
    if spread is not None:
        axes[0].plot([], [], color=colour, label=f"{100 * level:g}% of subjects' own curves", **SPREAD_LINE)
    label_cells(cells, clock, points)
    marks = {f"│ {100 * level:g}% interval": True, "◇ pooled": len(pooled) > 0, "– expected": dashed}
    heading = "   ".join(mark for mark, drawn in marks.items() if drawn)
    handles, labels = axes[0].get_legend_handles_labels()
    style.legend(
        key_axes(axes, axes[0]), axes[-1], handles=handles, labels=labels, title=heading, title_fontsize="x-small"
    )
    return axes


def _spread(points: pd.DataFrame, cells: list[Cell]) -> pd.DataFrame:
    """With an ``x`` for each, so that those at one place show their own intervals."""
    points = points.assign(x=np.nan)
    for cell in cells:
        if len(rows := cell.rows(points)):
            points.loc[rows.index, "x"] = style.side_by_side(rows[cell.across], SPREAD)
    return points


def _has_points(cell: Cell, points: pd.DataFrame) -> bool:
    wanted = cell.rows(points)[["x", "estimate"]].to_numpy()
    drawn = (np.asarray(each.get_offsets()) for each in cell.ax.collections)
    return any(each.shape == wanted.shape and np.allclose(each, wanted) for each in drawn)


def _draw_points(
    cells: list[Cell],
    points: pd.DataFrame,
    pooled: pd.DataFrame,
    label: str,
    colour: str = style.INK,
    marker: str = "o",
    crowd: int = 1,
) -> None:
    for cell in cells:
        rows = cell.rows(points)
        means = cell.rows(pooled)
        count = max(len(rows) * crowd, 1)
        size = float(np.clip(900 / count, 4, 20))
        weight = float(np.clip(8 / np.sqrt(count), 0.25, 1))
        look = {"color": colour, "marker": marker, "alpha": 0.3 + 0.45 * weight, "linewidths": 0, "zorder": 3}
        cell.ax.scatter(rows["x"], rows["estimate"], size, label=label, **look)
        _draw_intervals(cell.ax, rows["x"], rows, color=colour, alpha=0.4 * weight, linewidth=weight, zorder=1)
        if len(means):
            _draw_intervals(cell.ax, means["position"], means, color=colour, linewidth=1.4, zorder=4)
            size = float(np.clip(300 / (len(means) * crowd), 9, 26))
            look = {"marker": "D", "facecolors": "white", "edgecolors": colour, "linewidths": 1.1, "zorder": 5}
            cell.ax.scatter(means["position"], means["estimate"], size, **look)


def _draw_intervals(ax: Any, x: pd.Series, rows: pd.DataFrame, **look: Any) -> None:
    """The few that are very long do not set the axis's range, which would flatten everything else."""
    ends = np.stack([np.column_stack([x, rows[end]]) for end in ("lower", "upper")], axis=1)
    ends = ends[np.isfinite(ends).all(axis=(1, 2))]
    ax.add_collection(LineCollection(list(ends), **look), autolim=False)
    if len(ends):
        length = ends[:, 1, 1] - ends[:, 0, 1]
        ax.update_datalim(ends[length <= LONG_INTERVAL * np.median(length)].reshape(-1, 2))


def _draw_curves(cells: list[Cell], curves: pd.DataFrame, colour: str, crowd: int) -> None:
    alpha, width = (0.2, 1.8) if crowd <= 4 else (0.07, 1.1)
    for cell in cells:
        ax = cell.ax
        x, estimate, lower, upper = cell.rows(curves)[["position", "estimate", "lower", "upper"]].to_numpy().T
        ax.plot(x, estimate, linewidth=width, marker="_" if len(x) == 1 else "", color=colour, zorder=3.5)
        if len(x) == 1:
            ax.vlines(x, lower, upper, color=colour, alpha=alpha, linewidth=8)
        else:
            ax.fill_between(x, lower, upper, color=colour, alpha=alpha, linewidth=0)


def _draw_spread(cells: list[Cell], spread: pd.DataFrame, colour: str) -> None:
    for cell in cells:
        rows = cell.rows(spread)
        for end in ("lower", "upper") if len(rows) else ():
            cell.ax.plot(rows["position"], rows[end], color=colour, marker="_" if len(rows) == 1 else "", **SPREAD_LINE)


def _draw_expected(cells: list[Cell], points: pd.DataFrame, colour: str) -> bool:
    """Whether any panel needed dashes."""
    dashed = False
    for cell in cells:
        rows = cell.rows(points)
        if ((rows["expected"] - rows["curve"]).abs() > 0.1 * (rows["upper"] - rows["lower"])).any():
            size = float(np.clip(1500 / len(rows), 8, 50))
            cell.ax.scatter(rows["x"], rows["expected"], size, colour, marker="_", linewidths=1.2, zorder=2.5)
            dashed = True
    return dashed
