"""Whether chains agree: each one's histogram of its draws' ranks among all the chains'."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from bayescov.plots import style

RANK_BINS = 20


def rank_counts(draws: NDArray) -> NDArray:
    """(chains, RANK_BINS), from one quantity's draws, (chains, draws). Ties share their mean rank."""
    ranks = stats.rankdata(draws).reshape(draws.shape)
    return np.array([np.histogram(chain, RANK_BINS, (0.5, draws.size + 0.5))[0] for chain in ranks])


def plot_ranks(draws: Mapping[str, NDArray], axes: Any) -> Any:
    """One panel per quantity, whose title is its key, with one row of bars per chain."""
    axes = style.panels(axes, len(draws))
    for ax, (title, values) in zip(axes, draws.items(), strict=True):
        counts = rank_counts(values)
        unit = 0.9 / counts.max()
        edges = np.linspace(0, values.size, RANK_BINS + 1)
        for chain, row in enumerate(counts):
            ax.stairs(chain + unit * row, edges, baseline=chain, fill=True, color=style.colour(chain), alpha=0.7)
            ax.axhline(chain + unit * row.mean(), color=style.INK, linewidth=0.8, linestyle="--")
        ax.set(xlabel="rank among all draws", ylabel="chain", yticks=range(len(counts)))
        ax.set_title(style.literal(title), fontsize="medium")
    return axes
