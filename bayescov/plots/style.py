"""What all figures share: colours, axes, and labels that stay text."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.collections import PathCollection
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from bayescov.data.clock import Clock
from bayescov.errors import SpecificationError

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
# From Paul Tol's muted palette, for several fits of several groups.
FURTHER_COLOURS = ("#882255", "#999933", "#332288", "#44AA99", "#AA4499")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
INK, GUIDE = "#333333", "#AAAAAA"
# The most entries of a legend within a panel, and of one column beside it.
LONG_LEGEND = 8
LEGEND_ROWS = 16


def colour(index: int) -> str:
    """The colour of a series."""
    palette = COLOURS + FURTHER_COLOURS
    return palette[index % len(palette)]


def marker(index: int) -> str:
    """The marker of a series."""
    return MARKERS[index % len(MARKERS)]


class Layer(Artist):
    """An invisible record of one fit on some axes, so that the next takes other colours. Clearing the axes drops it.

    Attributes
    ----------
    number
        How many fits were drawn before it.
    first, count
        The index of its first colour, and how many it has.
    name
        What the key calls it.
    """

    def __init__(self, ax: Any, count: int, title: str, label: str | None = None) -> None:
        super().__init__()
        earlier = [artist for artist in ax.artists if isinstance(artist, Layer)]
        self.number = len(earlier)
        self.first: int = sum(layer.count for layer in earlier)
        self.count: int = count
        repeated = any(layer.name == title for layer in earlier)
        self.name: str = str(label) if label is not None else f"{title} {self.number + 1}" if repeated else title
        # A lone fit goes unnamed, unless the caller names it.
        self.is_named = label is not None or bool(earlier)
        self.set(visible=False, in_layout=False)
        ax.add_artist(self)

    def key(self, series: object) -> str:
        """The label of one of the fit's series."""
        return literal(f"{series}, {self.name}" if self.is_named else series)


def literal(label: object) -> str:
    """A user's label, safe from Matplotlib's reading of $ as mathematics and of a leading _ as hidden."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def panels(axes: Any, count: int, width: float = 4.6, height: float = 3.6, rows: int = 1) -> Any:
    """The caller's axes as a flat array, or ``count`` new ones in so many rows."""
    if axes is None:
        axes = plt.subplots(rows, count // rows, figsize=(width * count / rows, height * rows), layout="constrained")[1]
        for ax in np.ravel(axes):
            ax.spines[["top", "right"]].set_visible(False)
    if np.size(axes) != count:
        raise SpecificationError(f"This figure needs {count} axes, but got {np.size(axes)}.")
    return np.ravel(axes)


def legend(ax: Any, beside: Any = None, **options: Any) -> None:
    """A legend whose markers cannot be taken for data.

    A long one would cover the panel, so it stands to the right of ``beside``, which is by default ``ax`` itself.
    """
    if "handles" not in options:
        options["handles"], options["labels"] = ax.get_legend_handles_labels()
    if len(options["handles"]) > LONG_LEGEND and ax.axison:
        if ax.get_legend() is not None:
            ax.get_legend().remove()
        ax = ax if beside is None else beside
        options |= outside(len(options["handles"]))
    key = ax.legend(**{"fontsize": "small", "edgecolor": GUIDE, "framealpha": 0.85, **options})
    for handle in key.legend_handles:
        if isinstance(handle, PathCollection):  # crowded points are too small and faint to tell apart
            handle.set(sizes=np.maximum(handle.get_sizes(), 20), alpha=1)


def outside(entries: int) -> dict[str, Any]:
    """The options of a legend to the right of its axes."""
    return {"loc": "upper left", "bbox_to_anchor": (1.02, 1), "borderaxespad": 0, "ncols": -(-entries // LEGEND_ROWS)}


def side_by_side(places: pd.Series, share: float) -> NDArray:
    """Spread out the points that share a place, in their order, over this share of the way to the next place."""
    offset = places - places.min()
    rounded = (offset / (offset.max() or 1.0)).round(9)
    alike = places.groupby(rounded)
    distinct = np.sort(places.groupby(rounded).first().to_numpy())
    sizes = alike.transform("size")
    room = share * (np.median(np.diff(distinct)) if len(distinct) > 1 else 1.0)
    return (places + (alike.cumcount() - (sizes - 1) / 2) * room / max(sizes.max(), 4)).to_numpy()


def time_unit(clock: Clock) -> str:
    """What the time axis measures."""
    return literal(clock.column) + (", days" if clock.kind in ("date", "duration") else "")


def label_time_axis(ax: Any, clock: Clock) -> None:
    """Name the x axis after the time column, and its ticks after the visits if they have labels."""
    ax.set_xlabel(time_unit(clock))
    if clock.kind == "label" and len(clock.numbers) <= 12:
        ax.set_xticks(list(clock.numbers.values()), [literal(label) for label in clock.numbers])
        if len(clock.numbers) > 5:
            plt.setp(ax.get_xticklabels(), rotation=45, ha="right")
    else:
        whole_ticks(ax)


def whole_ticks(ax: Any) -> None:
    """Prefer whole numbers on the x axis."""
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=3))
