"""Subjects' weights under heavy tails."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bayescov.plots import style

MAX_NAMED = 5
# A subject who counts for less than this is named.
LOW_WEIGHT = 0.5


def plot_weights(weights: pd.Series, axes: Any) -> Any:
    """The weights from least to greatest, against the one that every subject has under the normal."""
    (ax,), ordered = style.panels(axes, 1, width=6.0), weights.sort_values()
    rank = np.arange(1, len(ordered) + 1)
    low = (ordered.to_numpy() < LOW_WEIGHT) & (rank <= MAX_NAMED)
    ax.axhline(1, color=style.GUIDE, linewidth=0.8, zorder=0)
    ax.scatter(rank, ordered, 16, np.where(low, style.colour(1), style.INK), linewidths=0)
    for x, (name, weight) in zip(rank[low], ordered[low].items(), strict=True):
        # Each name stands a line higher above its point than the last, so that near weights do not overprint.
        line = {"arrowstyle": "-", "color": style.GUIDE, "linewidth": 0.6}
        offset = (16, 11 * x - 22)
        ax.annotate(
            style.literal(name), (x, weight), offset, textcoords="offset points", fontsize="small", arrowprops=line
        )
    ax.set(xlabel="subject, in order of weight", ylabel="weight", ylim=(0, None), title="Subjects' weights")
    style.whole_ticks(ax)
    return ax
