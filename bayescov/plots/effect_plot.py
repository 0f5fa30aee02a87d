"""Marginal means and their differences, with intervals."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from bayescov.data.panel import RESPONSE
from bayescov.errors import SpecificationError
from bayescov.families.links import IDENTITY
from bayescov.plots import style
from bayescov.results.effects import Effects
from bayescov.results.inference.contrasts import CATEGORY

# Past this many points on a numeric axis, bars would merge, and a band takes their place.
MAX_BARS = 25


def plot_effects(
    fit: Effects,
    table: pd.DataFrame,
    factor: str,
    by: str | None,
    ax: Any,
    options: Mapping[str, Any],
    compared: bool = False,
    label: str | None = None,
) -> Any:
    """See `Estimate.plot_marginal_means` and `Estimate.plot_differences`."""
    if not (isinstance(factor, str) and isinstance(by, str | None)):
        raise SpecificationError("A plot takes one factor and at most one by column. Fix any other with at=.")
    if fit.design.panel.responses and RESPONSE in (factor, by):
        raise SpecificationError("Each response has a panel of its own. Name a column of the data.")
    if not isinstance(table, pd.DataFrame):
        raise SpecificationError("A plot shows the table, and not the draws. Leave out draws=True.")
    if (scale := options.get("scale", "link")) == "ratio":
        raise SpecificationError("Ratios are not drawn. Use scale='link', which shows their logarithms.")
    response = fit.design.mean.response_name
    if fit.design.panel.responses:
        parts = {part.response_name: table[table[RESPONSE] == part.response_name] for part in fit.design.mean.parts}
    elif scale == "response" and fit.problem.family.categories:
        parts = {f"P({response} = {name})": rows for name, rows in table.groupby(CATEGORY, sort=False)}
    elif scale == "link" and fit.mean_link is not IDENTITY:
        parts = {f"{response} ({fit.mean_link.name} scale)": table}
    else:
        parts = {response: table}
    axes = style.panels(ax, len(parts), width=5.6, height=3.8)
    for own, (name, rows) in zip(axes, parts.items(), strict=True):
        _draw(own, fit, rows, name, factor, by, options, compared, label)
    return axes if len(parts) > 1 else axes[0]


def _draw(
    ax: Any,
    fit: Effects,
    table: pd.DataFrame,
    response: str,
    factor: str,
    by: str | None,
    options: Mapping[str, Any],
    compared: bool,
    label: str | None,
) -> None:
    shown = "contrast" if compared else factor
    across = by or shown
    x, spacing = _positions(ax, table[across])
    codes, levels = pd.factorize(table[shown] if by else np.zeros(len(table)))
    joined = _varies_within_subjects(fit, across)
    layer = style.Layer(ax, len(levels), getattr(fit, "title", "fit"), label)
    for k, level in enumerate(levels):
        part = table[codes == k]
        place = x[codes == k]
        look = {"color": style.colour(layer.first + k), "label": layer.key(level) if by else style.literal(layer.name)}
        if len(part) > MAX_BARS and types.is_numeric_dtype(table[across]):
            ax.plot(place, part["estimate"], **look)
            ax.fill_between(place, part["lower"], part["upper"], color=look["color"], alpha=0.2, linewidth=0)
            continue
        # A later fit stands a little to the right, in the gaps between the earlier one's bars.
        shift = k - (len(levels) - 1) / 2 + (layer.number if len(levels) == 1 else 1 - 0.5**layer.number)
        place = place + spacing * min(0.1, 0.5 / len(levels)) * shift
        # Drawn as lines, which the legend avoids.
        ax.plot([place, place], [part["lower"], part["upper"]], color=look["color"], linewidth=1.3)
        ax.plot(
            place, part["estimate"], marker=style.marker(layer.first + k), markersize=5, linewidth=1.3 * joined, **look
        )

    start = options.get("change_from")
    threshold = options.get("threshold")
    if compared or start is not None:
        ax.axhline(0, color=style.GUIDE, linewidth=0.8, zorder=0)
    if threshold is not None:
        named = None if "threshold" in ax.get_legend_handles_labels()[1] else "threshold"
        ax.axhline(threshold, color=style.INK, linewidth=0.8, linestyle="--", zorder=0, label=named)
    quantity = response + ("" if start is None else f", change from {start}")
    kind = (
        "simultaneous intervals"
        if options.get("adjust")
        else "HDIs"
        if options.get("interval") == "hdi"
        else "intervals"
    )
    title = f"{'Differences' if compared else 'Marginal means'}, {100 * options.get('level', 0.95):g}% {kind}"
    ylabel = f"difference in {quantity}" if compared else quantity
    ax.set(xlabel=style.literal(by or factor), ylabel=style.literal(ylabel), title=title)
    if by or threshold is not None or layer.is_named:
        style.legend(ax, title=style.literal(factor) if by else None, title_fontsize="small")


def _varies_within_subjects(fit: Effects, name: str) -> bool:
    data = fit.model.data
    return name in data and bool(data.groupby(fit.model.subject, observed=True)[name].nunique().max() > 1)


def _positions(ax: Any, column: pd.Series) -> tuple[Any, float]:
    """Each row's place on the x axis, whose ticks it sets, and the least distance between places."""
    codes, levels = pd.factorize(column)
    if types.is_numeric_dtype(column) and not types.is_bool_dtype(column):
        if len(levels) <= 12 and np.all(np.diff(np.sort(levels)) > 0.07 * np.ptp(levels)):
            ax.set_xticks(levels, [f"{level:g}" for level in levels])
        else:
            style.whole_ticks(ax)
        return column.to_numpy(dtype=float), float(np.diff(np.sort(levels)).min()) if len(levels) > 1 else 1.0
    labels = [style.literal(label) for label in levels.astype(str)]
    slant = {"rotation": 45, "ha": "right"} if sum(map(len, labels)) > 45 else {}
    step = -(-len(labels) // MAX_BARS)
    ax.set_xticks(range(0, len(labels), step), labels[::step], **slant)
    ax.set_xlim(-0.5, len(labels) - 0.5)
    return codes.astype(float), 1.0
