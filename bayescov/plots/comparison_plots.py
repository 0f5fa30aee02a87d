"""A ranking of fits, and the Pareto k of a cross-validation."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayescov.plots import style

MAX_NAMED = 5


def plot_ranking(table: pd.DataFrame, criteria: Mapping[str, str], axes: Any) -> Any:
    """See `Ranking.plot`. ``criteria`` names the columns that are information criteria."""
    (ax,) = style.panels(axes, 1, width=6.4, height=1.6 + 0.4 * len(table))
    rows = np.arange(len(table))
    ax.axvline(0, color=style.GUIDE, linewidth=0.8, zorder=0)
    names = [style.literal(name) for name in table.index]
    if (criterion := table.attrs["criterion"]) == "loo":
        difference = table["elpd_diff"]
        error = table["dse"]
        doubtful = table["high_pareto_k"] > 0
        for count, width in ((2, 1.0), (1, 3.0)):
            ends = difference - count * error, difference + count * error
            ax.hlines(rows, *ends, color=style.colour(0), linewidth=width)
        ax.scatter(difference[~doubtful], rows[~doubtful], 36, style.INK, zorder=3)
        if doubtful.any():
            look = {"marker": "^", "zorder": 3, "label": "has a high Pareto k"}
            ax.scatter(difference[doubtful], rows[doubtful], 50, style.colour(1), **look)
            style.legend(ax, loc="upper left")
        ax.set(xlabel="elpd minus the best, ± 1 and 2 SE (higher is better)", title="Leave-one-out comparison")
    else:
        for k, (column, label) in enumerate(criteria.items()):
            score = table[column].where(table["converged"] & np.isfinite(table[column]))
            look = {"marker": style.marker(k), "label": label, "zorder": 3}
            ax.scatter(score - score.min(), rows + 0.2 * (k - (len(criteria) - 1) / 2), 30, style.colour(k), **look)
        names = [
            name if good else f"{name} (not converged)" for name, good in zip(names, table["converged"], strict=True)
        ]
        ax.set(xlabel="criterion minus the best (lower is better)", title=f"Ranked by {criteria[criterion]}")
        style.legend(ax)
    ax.set_yticks(rows, names)
    ax.set(ylim=(len(table) - 0.5, -0.5), ylabel="model")
    return ax


def plot_pareto_k(pointwise: pd.DataFrame, good_k: float, unit: str, axes: Any) -> Any:
    """See `Loo.plot`."""
    (ax,) = style.panels(axes, 1, width=6.4)
    k = pointwise["pareto_k"].to_numpy()
    # An infinite k is drawn just above the rest.
    k = np.where(np.isfinite(k), k, np.max(k[np.isfinite(k)], initial=1.0) + 0.2)
    x = np.arange(1, len(k) + 1)
    high = k > good_k
    refitted = pointwise["refitted"].to_numpy()
    ax.axhline(good_k, color=style.colour(1), linewidth=1, linestyle="--", label=f"limit, {good_k:.2f}")
    ax.scatter(x[~high & ~refitted], k[~high & ~refitted], 14, style.INK, alpha=0.75, linewidths=0)
    ax.scatter(x[high], k[high], 30, style.colour(1), marker="^")
    if refitted.any():
        ax.scatter(x[refitted], k[refitted], 24, style.colour(0), marker="s", label="refitted")
    for place in np.argsort(-k)[: min(high.sum(), MAX_NAMED)]:
        label = pointwise.index[place]
        name = style.literal(", ".join(map(str, label)) if unit == "observation" else label)
        ax.annotate(name, (x[place], k[place]), (0, 5), textcoords="offset points", ha="center", fontsize="small")
    ax.margins(y=0.15)
    ax.set(xlabel=f"{unit}, in order", ylabel="Pareto k", title="Reliability of leave-one-out")
    style.whole_ticks(ax)
    style.legend(ax)
    return ax
