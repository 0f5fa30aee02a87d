"""Heat maps: of correlations, and of partial correlations, in which the order of antedependence shows as a band."""

from __future__ import annotations

from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd

from bayescov.base.tables import joined_labels
from bayescov.base.validation import tail_probability
from bayescov.plots import style

# Up to this many occasions, each has a tick and each cell shows its number.
MAX_LABELLED = 12
MAX_ANNOTATED = 12
MAX_TICKS = 20


def plot_correlation(correlation: pd.DataFrame, axes: Any) -> Any:
    """See `Estimate.plot_correlation`. Entries that the data cannot identify are grey."""
    (ax,) = style.panels(axes, 1, width=5.8, height=4.8)
    values = correlation.to_numpy()
    n = len(correlation)
    image = ax.imshow(values, cmap=mpl.colormaps["RdBu"].with_extremes(bad=style.GUIDE), vmin=-1, vmax=1)
    ax.figure.colorbar(image, ax=ax, label="correlation", shrink=0.85)
    ticks = np.arange(0, n, -(-n // MAX_LABELLED))
    times = joined_labels(correlation.index)
    texts = [f"{time:.4g}" for time in times] if times.dtype.kind == "f" else times.astype(str)
    labels = [style.literal(texts[tick]) for tick in ticks]
    slanted = {"rotation": 45, "ha": "right"} if sum(map(len, labels)) > 36 else {}
    ax.set_xticks(ticks, labels, **slanted)
    ax.set_yticks(ticks, labels)
    ax.set(xlabel=style.literal(times.name), ylabel=style.literal(times.name), title="Fitted correlation")
    ax.spines[:].set_visible(False)
    if n <= MAX_LABELLED:
        for row, column in np.argwhere(np.isfinite(values)):
            value = values[row, column]
            look = {"color": "white" if abs(value) > 0.6 else "black", "fontsize": "x-small" if n > 7 else "medium"}
            ax.text(column, row, f"{value:z.2f}".replace("-", "−"), ha="center", va="center", **look)
    return ax


def plot_partial_correlations(table: pd.DataFrame, labels: pd.Index, ax: Any, level: float) -> Any:
    """See `Regressogram.plot_partial_correlations`."""
    size = 2 * tail_probability(level)
    n = len(labels) - 1
    (ax,) = style.panels(ax, 1, width=6.0, height=5.0)
    rows, columns = np.tril_indices(n)
    values = table["partial_correlation"].to_numpy()
    marked = table["p_value"].to_numpy() < size
    cells = np.full((n, n), np.nan)
    cells[rows, columns] = values
    image = ax.imshow(cells, cmap="RdBu_r", vmin=-1, vmax=1)
    ax.figure.colorbar(image, ax=ax, shrink=0.8, label="correlation given the visits between")
    inks = np.where(np.abs(values) > 0.6, "white", "black")
    if n < MAX_ANNOTATED:
        for row, column, value, mark, ink in zip(rows, columns, values, marked, inks, strict=True):
            text = "" if np.isnan(value) else f"{value:z.2f}".replace("-", "−") + ("*" if mark else "")
            look = {"fontsize": min(10, 70 / n), "fontweight": "bold" if mark else "normal"}
            ax.text(column, row, text, ha="center", va="center", color=ink, **look)
    else:
        ax.scatter(columns[marked], rows[marked], s=min(30, 600 / n), c=list(inks[marked]), marker="*", linewidths=0)
    names = [style.literal(label) for label in labels.astype(str)]
    ticks = np.arange(0, n, -(-n // MAX_TICKS))
    slant = {"rotation": 45, "ha": "right"} if max(map(len, names)) * len(ticks) > 40 else {}
    ax.set_xticks(ticks, [names[k] for k in ticks], **slant)
    ax.set_yticks(ticks, [names[k + 1] for k in ticks])
    time = style.literal(labels.name)
    ax.set(xlabel=f"earlier {time}", ylabel=f"later {time}", title=f"Partial correlations (* p < {size:.2g})")
    return ax
