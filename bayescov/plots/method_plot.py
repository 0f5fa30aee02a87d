"""The answers of several ways of fitting, for the parameters and on the regressogram."""

from __future__ import annotations

from itertools import cycle
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from bayescov.data.clock import Clock
from bayescov.plots import style
from bayescov.plots.regressogram_panels import GRID_PANEL, key_axes, label_cells, make_cells, responses_in

REFERENCE = "NUTS"
METHODS = ("ML", "REML", "MAP", "Laplace", REFERENCE)
MAX_PARAMETERS = 20
# Among more parameters than this, the mean's are drawn only if they differ, and then at most so many.
FEW_PARAMETERS = 12
MEAN_PARAMETERS = 6
LINE_STYLES: tuple[Any, ...] = ("-", "--", ":", "-.")
RING = {"s": 85, "facecolors": "none", "edgecolors": "black", "linewidths": 0.8, "zorder": 5}


def plot_methods(
    parameters: pd.DataFrame,
    curves: pd.DataFrame,
    clock: Clock,
    against: str,
    level: float,
    max_shift: float,
    axes: Any,
) -> Any:
    """See `MethodComparison.plot`, whose two tables these are."""
    width = len(responses_in(curves)) or 1
    axes = style.panels(_new_axes(width) if axes is None else axes, 1 + 2 * width**2)
    cells = make_cells(axes[1:], curves, against)[1]
    _draw_parameters(axes[0], parameters, level, max_shift)
    groups = curves["group"].unique() if "group" in curves else None
    lines = dict(zip([None] if groups is None else groups, cycle(LINE_STYLES)))
    for cell in cells:
        points = cell.rows(curves)
        for group, line in lines.items():
            _draw_curves(cell.ax, points if groups is None else points[points["group"] == group], line)
    label_cells(cells, clock, curves)
    key = [Line2D([], [], label=method, markersize=4, **_look(method)) for method in curves["method"].unique()]
    ring: dict[str, Any] = {
        "marker": "o",
        "markersize": 9,
        "markerfacecolor": "none",
        "color": "black",
        "linestyle": "",
    }
    band = Patch(color=style.GUIDE, alpha=0.3, linewidth=0, label=f"{REFERENCE}, {100 * level:g}% band")
    style.legend(
        key_axes(axes, axes[1]),
        handles=[*key, band, Line2D([], [], label=f"differs from {REFERENCE}", **ring)],
        ncols=2,
    )
    if groups is not None:
        key = [Line2D([], [], color=style.INK, linestyle=lines[group], label=style.literal(group)) for group in groups]
        style.legend(axes[2], handles=key)
    return axes


def _new_axes(width: int) -> list[Any]:
    """One for the parameters, and beside it those of the regressogram of so many responses."""
    if width == 1:
        axes = list(plt.subplot_mosaic("ab\nac", figsize=(11.5, 8.5), layout="constrained")[1].values())
    else:
        size = GRID_PANEL[0] * 2 * width, GRID_PANEL[1] * (width + 2)
        figure = plt.figure(figsize=size, layout="constrained")
        top, bottom = figure.subfigures(2, squeeze=False, height_ratios=[2, width]).flat
        axes = [top.subplots(), *bottom.subplots(width, 2 * width).flat]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return axes


def _look(method: str) -> dict[str, Any]:
    k = METHODS.index(method)
    return {"color": style.INK if method == REFERENCE else style.colour(k), "marker": style.marker(k)}


def _choose(table: pd.DataFrame) -> tuple[pd.Index, str]:
    """The parameters to draw, and a title that says which are left out. The covariance's come first."""
    by_name = table.groupby("parameter", sort=False)
    differs = by_name["differs"].any()
    if len(differs) <= FEW_PARAMETERS:
        return differs.index, "Parameters"
    distance = by_name["shift"].agg(lambda shifts: shifts.abs().max()) + 1e3 * differs
    of_mean = differs.index.str.startswith("beta[")
    room = max(MEAN_PARAMETERS, MAX_PARAMETERS - (~of_mean).sum())
    beta = distance[of_mean & differs].nlargest(room).index
    others = distance[~of_mean].nlargest(MAX_PARAMETERS - len(beta)).index
    shown = differs.index.isin(beta.union(others))
    names = differs.index[shown & ~of_mean].append(differs.index[shown & of_mean])
    if shown.all():
        return names, "Parameters"
    hidden = differs[~shown].sum()
    return names, f"{len(names)} of {len(differs)} parameters; " + (
        f"{hidden} more differ" if hidden else "the rest agree"
    )


def _draw_parameters(ax: Any, parameters: pd.DataFrame, level: float, max_shift: float) -> None:
    """Every interval on the scale of its posterior, so that one axis serves all parameters."""
    methods = parameters["method"].unique()
    table = parameters.dropna(subset="shift")
    names, title = _choose(table)
    by_method = {method: rows.set_index("parameter").reindex(names) for method, rows in table.groupby("method")}
    centre = by_method[REFERENCE]["estimate"]
    sd = by_method[REFERENCE]["standard_error"]
    ax.axvspan(-max_shift, max_shift, color=style.GUIDE, alpha=0.2, linewidth=0)
    for k, method in enumerate(methods):
        rows = by_method[method]
        look = _look(method)
        y = np.arange(len(names)) + 0.15 * (k - (len(methods) - 1) / 2)
        ax.hlines(y, (rows["lower"] - centre) / sd, (rows["upper"] - centre) / sd, color=look["color"], linewidth=1)
        ax.scatter(rows["shift"], y, 14, zorder=3, **look)
        differs = rows["differs"].eq(True).to_numpy()
        ax.scatter(rows["shift"][differs], y[differs], **RING)
    ax.set_yticks(range(len(names)), [style.literal(name) for name in names], fontsize="small")
    label = f"estimate and {100 * level:g}% interval, in SDs from the {REFERENCE} mean"
    label += f"\n(shaded: within {max_shift:g})"
    # A parameter near its boundary can have an interval so wide that it would hide the rest.
    reach = table["shift"].abs().max() + 5
    ax.set_xlim(np.clip(ax.get_xlim(), -reach, reach))
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel=label, ylabel="parameter", title=title)


def _draw_curves(ax: Any, points: pd.DataFrame, line: Any) -> None:
    for method, rows in points.groupby("method", sort=False):
        x, y = rows["position"], rows["estimate"]
        ax.plot(x, y, linewidth=1.1, linestyle=line, markersize=3.5, **_look(method))
        ax.scatter(x[rows["differs"]], y[rows["differs"]], **RING)
        if method != REFERENCE:
            continue
        if len(rows) == 1:
            ax.vlines(x, rows["lower"], rows["upper"], color=style.GUIDE, alpha=0.3, linewidth=8)
        ax.fill_between(x, rows["lower"], rows["upper"], color=style.GUIDE, alpha=0.3, linewidth=0)
