"""A trial's dropout, and its estimates under several assumptions."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from bayescov.data.clock import Clock
from bayescov.plots import style


def plot_dropout(
    attendance: pd.DataFrame, means: pd.DataFrame, times: NDArray, clock: Clock, response: str, axes: Sequence[Axes]
) -> None:
    """The share of each arm still in the trial, and the observed means of those who left after each visit."""
    staying, profiles = style.panels(axes, 2)
    for k, (arm, rows) in enumerate(attendance.groupby("arm", sort=False)):
        look = {"color": style.colour(k), "marker": style.marker(k), "markersize": 5}
        staying.plot(times, 100 * (1 - rows["dropped out"] / rows["subjects"]), label=style.literal(arm), **look)
        for last, pattern in means[means["arm"] == k].groupby("last"):
            left = {} if last == len(times) - 1 else {"linestyle": ":", "markevery": [-1], "markerfacecolor": "white"}
            profiles.plot(times[pattern["place"]], pattern["mean"], **look, **left)
    staying.set(ylim=(0, 104), ylabel="% of the arm", title="Measured at this visit or a later one")
    profiles.set(ylabel=style.literal(f"mean {response}"), title="Observed means, by last visit")
    style.legend(staying, loc="lower left")
    completers = Line2D([], [], color=style.INK, marker="o", label="reached the end")
    leavers = Line2D([], [], color=style.INK, marker="o", markerfacecolor="white", linestyle=":", label="left after")
    style.legend(profiles, handles=[completers, leavers])
    for ax in (staying, profiles):
        style.label_time_axis(ax, clock)


def plot_strategies(table: pd.DataFrame, quantity: str, ax: Axes) -> None:
    """A forest plot, with a line for each ``strategy`` and a colour for each ``contrast``."""
    line, strategies = pd.factorize(table["strategy"])
    series, contrasts = pd.factorize(table["contrast"])
    for k, contrast in enumerate(contrasts):
        rows = table[series == k]
        place = line[series == k] + min(0.2, 0.6 / len(contrasts)) * (k - (len(contrasts) - 1) / 2)
        ax.plot([rows["lower"], rows["upper"]], [place, place], color=style.colour(k), linewidth=1.3)
        ax.plot(rows["estimate"], place, style.marker(k), color=style.colour(k), label=style.literal(contrast))
    ax.axvline(0, color=style.GUIDE, linewidth=0.8, zorder=0)
    ax.set_yticks(np.arange(len(strategies)), list(strategies))
    ax.set(ylim=(len(strategies) - 0.5, -0.5), xlabel=style.literal(f"difference in {quantity}"))
    style.legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
