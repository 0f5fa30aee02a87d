"""Standardised innovations, and subjects' distances and weights, against what the model expects of them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from bayescov.base.binning import quantile_edges
from bayescov.data.clock import Clock
from bayescov.plots import style

TREND_BINS = 20
POINTS_PER_BIN = 20
MAX_NAMED = 5
# A subject who counts for less than this is named.
LOW_WEIGHT = 0.5


def plot_innovations(
    residuals: pd.DataFrame, autocorrelation: pd.DataFrame, clock: Clock, response: str, axes: Any
) -> Any:
    """Four panels, from the columns ``time``, ``fitted`` and ``innovation``."""
    axes = style.panels(axes, 4, height=3.5, rows=2)
    label = "standardised innovation"
    time, fitted, innovation = residuals[["time", "fitted", "innovation"]].to_numpy().T
    _normal_quantiles(axes[0], innovation)
    axes[0].set(ylabel=label, title="Normality")
    for ax, x in zip(axes[1:3], (time, fitted), strict=True):
        _trend(ax, x, innovation)
    style.label_time_axis(axes[1], clock)
    axes[1].set(ylabel=label, title="Against time")
    axes[2].set(xlabel=f"fitted {style.literal(response)}", ylabel=label, title="Against the mean")
    style.legend(axes[1], loc="upper center", ncols=2)

    ax = axes[3]
    lags = autocorrelation.index.to_numpy()
    limit = autocorrelation["limit"].to_numpy()
    ax.bar(lags, 2 * limit, 1.0, -limit, color=style.colour(0), alpha=0.2, linewidth=0, label="95% limits")
    ax.axhline(0, color=style.GUIDE, linewidth=0.8)
    ax.vlines(lags, 0, autocorrelation["autocorrelation"], color=style.INK, linewidth=1.2)
    ax.scatter(lags, autocorrelation["autocorrelation"], 20, style.INK, zorder=3)
    ax.set(xlabel="lag (measurements)", ylabel="autocorrelation of innovations", title="Remaining dependence")
    ax.set_xticks(lags)
    ax.use_sticky_edges = False
    ax.margins(y=0.2)
    style.legend(ax)
    return axes


def plot_distances(distances: pd.DataFrame, axes: Any) -> Any:
    """A Q-Q plot of the table of `Estimate.mahalanobis`."""
    (ax,) = style.panels(axes, 1, height=4)
    # Normal scores put subjects with different numbers of measurements on one scale.
    tail = distances["tail_probability"].to_numpy()
    scores = -special.ndtri(np.clip(tail, 1e-300, 1 - 1e-16))
    expected = _normal_quantiles(ax, scores)
    order = np.argsort(scores)
    for place in range(len(order))[-MAX_NAMED:]:
        if tail[subject := order[place]] < 0.05 / len(order):
            name = style.literal(distances.index[subject])
            point = (expected[place], scores[subject])
            ax.scatter(*point, 34, style.colour(1), marker="D", linewidths=0, zorder=4)
            ax.annotate(name, point, (-6, 0), textcoords="offset points", ha="right", va="center", fontsize="small")
    ax.set(ylabel="Mahalanobis distance, as a normal score", title="Subjects")
    return ax


def _dots(count: int) -> dict[str, Any]:
    """Smaller and fainter as they grow many."""
    size = np.clip(250 / np.sqrt(count), 2, 20)
    alpha = np.clip(12 / np.sqrt(count), 0.1, 0.75)
    return {"s": size, "alpha": alpha, "color": style.INK, "linewidths": 0, "rasterized": count > 5000}


def _normal_quantiles(ax: Any, values: NDArray) -> NDArray:
    """A Q-Q plot with the pointwise band of the order statistics. Returns the expected quantiles."""
    count = len(values)
    ranks = np.arange(1, count + 1)
    expected = special.ndtri((ranks - 0.375) / (count + 0.25))
    knots = np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], 200)))
    band = special.ndtri(special.betaincinv(ranks[knots], count - knots, [[0.025], [0.975]]))
    ax.fill_between(expected[knots], *band, color=style.colour(0), alpha=0.2, linewidth=0, label="95% pointwise band")
    ax.plot(expected[[0, -1]], expected[[0, -1]], color=style.colour(0), linewidth=1)
    ax.scatter(expected, np.sort(values), **{**_dots(count), "alpha": 0.75}, zorder=3)
    ax.set_xlabel("standard normal quantile")
    style.legend(ax, loc="lower right")
    return expected


def _trend(ax: Any, x: NDArray, values: NDArray) -> None:
    """The points, with their mean and spread in bins of x."""
    bins = np.searchsorted(quantile_edges(x, int(np.clip(len(x) // POINTS_PER_BIN, 2, TREND_BINS))), x)
    centre, mean, square = (np.bincount(bins, each) / np.bincount(bins) for each in (x, values, values**2))
    sd = np.sqrt(np.maximum(square - mean**2, 0))
    for height in (-1, 0, 1):
        ax.axhline(height, color=style.GUIDE, linewidth=0.8, linestyle=":" if height else "-", zorder=0)
    ax.scatter(x, values, **_dots(len(x)))
    look = {"color": style.colour(1), "marker": "_" if len(centre) == 1 else ""}
    ax.plot(centre, mean, linewidth=1.8, label="mean", **look)
    ax.plot(centre, mean + sd, linewidth=1, linestyle="--", label="± 1 SD", **look)
    ax.plot(centre, mean - sd, linewidth=1, linestyle="--", **look)
    ax.margins(y=0.15)


def plot_weights(weights: pd.Series, axes: Any) -> Any:
    """The weights from least to greatest, against the one that every subject has under the normal."""
    (ax,) = style.panels(axes, 1, width=6.0)
    ordered = weights.sort_values()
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
