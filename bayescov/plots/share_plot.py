"""The share of each outcome at each visit, on its predictive interval."""

from __future__ import annotations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import NDArray

from bayescov.plots.style import colour, legend, literal, marker, panels

MOST_COLUMNS = 3
MOST_TICKS = 12


def share_grid(count: int) -> tuple[int, int]:
    """The rows and columns of a figure for so many outcomes."""
    rows = -(-count // MOST_COLUMNS)
    return rows, -(-count // rows)


def plot_shares(points: pd.DataFrame, visit_name: str, level: float, axes: Axes | NDArray | None) -> NDArray:
    """A panel for each outcome of `ShareCheck.points`, with any groups side by side."""
    outcomes = list(points.groupby("outcome", sort=False))
    if axes is None:
        rows, columns = share_grid(len(outcomes))
        axes, spare = np.split(panels(None, rows * columns, 4.0, 3.2, rows), [len(outcomes)])
        for ax in spare:
            ax.remove()
    axes = panels(axes, len(outcomes))
    visits = points["visit"].cat.remove_unused_categories().cat.categories
    ticks = np.arange(0, len(visits), -(-len(visits) // MOST_TICKS))
    for ax, (outcome, own) in zip(axes, outcomes, strict=True):
        groups = list(own.groupby("group", observed=True, dropna=False)) if "group" in own else [("data", own)]
        for k, (name, rows_of_group) in enumerate(groups):
            place = visits.get_indexer(rows_of_group["visit"]) + 0.6 * (k - (len(groups) - 1) / 2) / max(len(groups), 3)
            band = f"{100 * level:g}% predictive" if k == 0 else None
            ax.vlines(place, rows_of_group["lower"], rows_of_group["upper"], colour(k), lw=7, alpha=0.3, label=band)
            ax.scatter(place, rows_of_group["observed"], 24, colour(k), marker=marker(k), zorder=3, label=literal(name))
        ax.set(title=literal(outcome), xlabel=literal(visit_name), ylabel="share", xlim=(-0.5, len(visits) - 0.5))
        ax.set_xticks(ticks, [literal(label) for label in visits[ticks]])
        ax.set_ylim(bottom=0)
        if max(len(str(label)) for label in visits) > 4:
            plt.setp(ax.get_xticklabels(), rotation=45, ha="right")
    axes[0].set_ylim(top=1.2 * axes[0].get_ylim()[1])  # head room for the key
    legend(axes[0], loc="upper left", ncols=3)
    return axes
