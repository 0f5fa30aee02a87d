"""Random effects with their intervals, in order of size."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bayescov.plots import style

MAX_NAMED_LEVELS = 40


def panel_names(effects: pd.DataFrame) -> pd.Series:
    """Each row's term, after its formula if the table names one."""
    return effects["formula"] + ": " + effects["term"] if "formula" in effects else effects["term"]


def plot_caterpillar(effects: pd.DataFrame, group: str, level: float, axes: Any, total: bool = False) -> Any:
    """One panel per ``term``. The columns before that one name the level, and all panels keep the first's order."""
    effects = effects.assign(term=panel_names(effects)).drop(columns="formula", errors="ignore")
    terms = effects["term"].unique()
    count = len(effects) // len(terms)
    named = count <= MAX_NAMED_LEVELS
    axes = style.panels(axes, len(terms), width=4.0, height=max(3.0, 1.2 + 0.17 * count) if named else 4.5)
    first = effects[effects["term"] == terms[0]]
    order, y = np.argsort(first["estimate"].to_numpy(), kind="stable"), np.arange(count)
    keys = first.iloc[order, : list(effects).index("term")].astype(str).agg(":".join, axis=1)
    for ax, term in zip(axes, terms, strict=True):
        rows = effects[effects["term"] == term].iloc[order]
        if not total:
            ax.axvline(0, color=style.GUIDE, linewidth=0.8, zorder=0)
        ax.hlines(y, rows["lower"], rows["upper"], color=style.colour(0), linewidth=1.2 if named else 0.5, alpha=0.7)
        ax.scatter(rows["estimate"], y, 14 if named else 3, style.INK, linewidths=0, zorder=3)
        what = "own coefficient" if total else "effect"
        ax.set(title=style.literal(term), xlabel=f"{what}, with {100 * level:g}% interval", yticks=[])
    if named:
        axes[0].set_yticks(y, [style.literal(key) for key in keys], fontsize="small")
    axes[0].set_ylabel(style.literal(group) + ("" if named else f", {count:,} levels in order"))
    return axes
