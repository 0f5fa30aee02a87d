"""The panels of a regressogram: two for one response, and a grid for several."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.ticker import LogLocator, NullLocator

from bayescov.data.clock import Clock
from bayescov.data.panel import RESPONSE
from bayescov.plots import style

DEPENDENCE = "dependence"
VARIANCE = "variance"
SAME_VISIT = "same visit"
PHI_LABEL = "autoregressive coefficient φ"
STEPS_LABEL = "lag (steps)"
# The width and height of one panel of a grid, in inches.
GRID_PANEL = (3.4, 2.9)
# The largest ratio of lags on a linear axis.
WIDEST_LINEAR = 24


class Cell(NamedTuple):
    """One panel. ``across`` is the points' column for its x axis."""

    ax: Any
    panel: str
    across: str
    response: str | None = None
    predictor: str | None = None

    def rows(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The rows that belong in it."""
        for column, name in (("panel", self.panel), (RESPONSE, self.response), ("predictor", self.predictor)):
            frame = frame if name is None else frame[frame[column] == name]
        return frame


def responses_in(frame: pd.DataFrame) -> list[str]:
    """The responses of some points or curves, if there are several."""
    return list(frame[RESPONSE][frame["panel"] == VARIANCE].unique()) if RESPONSE in frame else []


def grid_shape(width: int) -> dict[str, Any]:
    """The ``count`` of axes and of their ``rows``, and each ``panel``'s size, for so many responses."""
    return {"count": 2 * width**2, "rows": width, "panel": GRID_PANEL if width > 1 else (4.6, 3.6)}


def make_cells(axes: Any, frame: pd.DataFrame, against: str) -> tuple[Any, list[Cell]]:
    """The caller's axes or new ones, as a flat array, and what each shows.

    A row of the grid is one response: its Φ on each earlier response, and then its row of the visit's own T and D.
    """
    responses = responses_in(frame)
    shape = grid_shape(len(responses) or 1)
    width, height = shape["panel"]
    axes = style.panels(axes, shape["count"], width, height, shape["rows"])
    if not responses:
        return axes, [Cell(axes[0], DEPENDENCE, against), Cell(axes[1], VARIANCE, "time")]
    cells = []
    for k, (lagged, within) in enumerate(axes.reshape(len(responses), 2, -1)):
        cells += [Cell(ax, DEPENDENCE, against, responses[k], name) for ax, name in zip(lagged, responses, strict=True)]
        cells += [
            Cell(ax, SAME_VISIT, "time", responses[k], name) for ax, name in zip(within[:k], responses, strict=False)
        ]
        cells.append(Cell(within[k], VARIANCE, "time", responses[k]))
        for ax in within[k + 1 :]:
            ax.set_axis_off()
    return axes, cells


def key_axes(axes: Any, otherwise: Any) -> Any:
    """Where the key goes: in a grid's empty corner, if there is one."""
    return next((ax for ax in axes if not ax.axison), otherwise)


def label_cells(cells: list[Cell], clock: Clock, frame: pd.DataFrame) -> None:
    """Titles, axis labels and zero lines, for the points or curves of a frame."""
    for ax, panel, across, response, predictor in cells:
        if panel == DEPENDENCE:
            ax.set(xlabel=f"lag ({style.time_unit(clock)})" if across == "lag" else STEPS_LABEL, ylabel=PHI_LABEL)
            _scale_lags(ax, frame.loc[frame["panel"] == DEPENDENCE, across if across in frame else "position"])
        else:
            ax.set_ylabel("log innovation variance" if panel == VARIANCE else "coefficient")
            style.label_time_axis(ax, clock)
        if panel != VARIANCE:
            ax.axhline(0, color=style.GUIDE, linewidth=0.8, zorder=0)
        if response is None:
            ax.set_title(panel.capitalize())
        else:
            on = {DEPENDENCE: f"on earlier {predictor}", SAME_VISIT: f"on {predictor} at the same visit"}
            ax.set_title(style.literal(f"{response}\n{on.get(panel, 'variance')}"), fontsize="medium")


def _scale_lags(ax: Any, lags: pd.Series) -> None:
    """A logarithmic axis where a linear one would crowd the short lags, which matter most."""
    if ax.get_xscale() == "log" or lags.max() > WIDEST_LINEAR * lags.min():
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if lags.max() < 1000 * lags.min() else (1,)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_locator(NullLocator())
    else:
        style.whole_ticks(ax)


def drawn_against(axes: Any) -> str | None:
    """``"lag"`` or ``"steps"``, if these axes hold a regressogram already."""
    if axes is None or not np.size(axes) or (ax := np.ravel(axes)[0]).get_ylabel() != PHI_LABEL:
        return None
    return {STEPS_LABEL: "steps"}.get(ax.get_xlabel(), "lag" if ax.get_xlabel().startswith("lag (") else None)
