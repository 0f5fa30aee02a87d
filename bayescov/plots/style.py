"""What all figures share: colours, axes, and labels that stay text."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import MaxNLocator

from bayescov.data.clock import Clock
from bayescov.errors import SpecificationError

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
INK, GUIDE = "#333333", "#AAAAAA"


def colour(index: int) -> str:
    """The colour of a series."""
    return COLOURS[index % len(COLOURS)]


def marker(index: int) -> str:
    """The marker of a series."""
    return MARKERS[index % len(MARKERS)]


def literal(label: object) -> str:
    """A user's label, safe from Matplotlib's reading of $ as mathematics and of a leading _ as hidden."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def panels(axes: Any, count: int, width: float = 4.6, height: float = 3.6) -> Any:
    """The caller's axes as a flat array, or ``count`` new ones in a row."""
    if axes is None:
        axes = plt.subplots(1, count, figsize=(width * count, height), layout="constrained")[1]
        for ax in np.ravel(axes):
            ax.spines[["top", "right"]].set_visible(False)
    if np.size(axes) != count:
        raise SpecificationError(f"This figure needs {count} axes, but got {np.size(axes)}.")
    return np.ravel(axes)


def legend(ax: Any, **options: Any) -> None:
    """A legend whose markers cannot be taken for data."""
    ax.legend(**{"fontsize": "small", "edgecolor": GUIDE, "framealpha": 0.85, **options})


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
