"""Single subjects, a panel each: the data, the subject's own curve, and a band of forecasts."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayescov.data.clock import Clock
from bayescov.plots import style

MOST_COLUMNS = 4


def plot_subjects(
    data: pd.DataFrame,
    curves: pd.DataFrame,
    forecasts: pd.DataFrame,
    *,
    titles: dict[int, str],
    responses: Sequence[str],
    clock: Clock,
    is_own: bool,
    categories: Sequence[object],
    band: str,
    axes: Any,
) -> Any:
    """The frames are those of `SubjectPictures`. Several responses get a row each, with a column for each subject."""
    cells = [(subject, k) for k in range(len(responses)) for subject in titles]
    is_new = axes is None
    if is_new:
        columns = len(titles) if len(responses) > 1 else min(len(titles), MOST_COLUMNS)
        rows = -(-len(cells) // columns)
        grid = style.panels(None, rows * columns, width=2.9 if columns > 2 else 4.2, height=2.5, rows=rows)
        for spare in grid[len(cells) :]:
            spare.remove()
        axes = grid[: len(cells)]
    axes = style.panels(axes, len(cells))
    for ax, (subject, k) in zip(axes, cells, strict=True):
        _draw(ax, _of(data, subject, k), _of(curves, subject, k), _of(forecasts, subject, k), is_own, band)
        ax.set_title(style.literal(titles[subject]), fontsize="medium")
        style.label_time_axis(ax, clock)
        ax.set_ylabel(style.literal(responses[k]))
        if categories:
            ax.set_yticks(range(len(categories)), [style.literal(each) for each in categories])
    key = {label: handle for ax in axes for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    if not is_new:
        style.legend(axes[0], handles=key.values(), labels=key.keys())
        return axes
    for row in np.split(axes, len(responses)):
        limits = np.array([[*ax.get_xlim(), *ax.get_ylim()] for ax in row])
        for place, ax in enumerate(row):
            ax.set(xlim=(limits[:, 0].min(), limits[:, 1].max()), ylim=(limits[:, 2].min(), limits[:, 3].max()))
            if place % columns:
                ax.set_ylabel("")
    for ax in axes[:-columns]:
        ax.set_xlabel("")
    where = {"loc": "outside upper center", "ncols": 5 if columns > 2 else 2, "frameon": False, "fontsize": "small"}
    axes[0].figure.legend(key.values(), key.keys(), **where)
    return axes


def _of(frame: pd.DataFrame, subject: int, response: int) -> pd.DataFrame:
    return frame[(frame["subject"] == subject) & (frame["response"] == response)].sort_values("time")


def _draw(ax: Axes, data: pd.DataFrame, curves: pd.DataFrame, forecasts: pd.DataFrame, is_own: bool, band: str) -> None:
    ax.scatter(data["time"], data["observed"], 14, style.INK, linewidths=0, zorder=3, label="data")
    ax.plot(
        curves["time"],
        curves["estimate"],
        color=style.colour(0),
        linewidth=1.6,
        label="own curve" if is_own else "mean",
    )
    past = forecasts[~forecasts["is_ahead"]]
    _band(ax, past, style.colour(0), f"{band}, one visit ahead")
    if not is_own:
        ax.plot(
            past["time"], past["estimate"], color=style.colour(0), linewidth=0.9, linestyle="--", label="its centre"
        )
    ahead = forecasts[forecasts["is_ahead"]]
    # One band would run across the measured visits that lie between two gaps.
    for _, run in ahead.groupby(np.searchsorted(data["time"], ahead["time"])):
        _band(ax, run, style.colour(1), f"{band}, visit not measured")
        ax.plot(
            run["time"], run["estimate"], color=style.colour(1), linestyle="--", marker="_" if len(run) == 1 else ""
        )


def _band(ax: Axes, rows: pd.DataFrame, colour: str, label: str) -> None:
    if len(rows) == 1:
        ax.vlines(rows["time"], rows["lower"], rows["upper"], color=colour, alpha=0.25, linewidth=6, label=label)
    elif len(rows):
        ax.fill_between(rows["time"], rows["lower"], rows["upper"], color=colour, alpha=0.18, linewidth=0, label=label)
