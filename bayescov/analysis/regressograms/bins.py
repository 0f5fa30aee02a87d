"""Bins of lag and of time. Dependence is steepest at short lags, so those get the narrowest."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from bayescov.base.binning import quantile_edges
from bayescov.base.validation import check_count
from bayescov.errors import SpecificationError

# A count of bins, or the edges of those of lag.
Bins = int | Sequence[float] | NDArray
# A schedule's default gives each of its first eight lags a bin, so that a diary shows its weekly rhythm.
DEFAULT_BINS = 8
SCHEDULE_BINS = 14
# The least that earns the first time a bin of its own.
FIRST_VISIT_SUBJECTS = 5


def read_bins(bins: Bins | None, name: str = "bins") -> int | NDArray | None:
    """A user's count, or their edges as an array."""
    if bins is None:
        return None
    if isinstance(bins, str) or not isinstance(bins, Iterable):
        check_count(f"{name}, unless it is a list of edges,", bins, 1)
        return int(bins)
    edges = np.asarray(list(bins))
    if edges.dtype.kind not in "iuf" or edges.ndim != 1 or len(edges) < 2:
        raise SpecificationError(
            f"The edges in {name} must be two or more numbers, such as [0.5, 1.5, 2.5, 7], but got {bins!r}. "
            "They are lags, in the time column's units, or in days if it holds dates."
        )
    if not (edges[0] >= 0 and (edges[1:] > edges[:-1]).all()):
        raise SpecificationError(f"The edges in {name} are lags, so they must rise from 0 or more, but got {bins!r}.")
    return edges.astype(float)


def lag_unit(gaps: NDArray) -> float | None:
    """The spacing of a schedule, if nearly all gaps between successive visits are nearly multiples of one."""
    short = np.quantile(gaps, 0.05, method="lower")
    unit = float(np.median(gaps[gaps < 1.5 * short]))
    multiples = gaps / unit
    return unit if np.mean(np.abs(multiples - np.round(multiples)) < 0.25) >= 0.9 else None


def lag_edges(gaps: NDArray, longest: float, count: int) -> NDArray:
    """Inner edges of up to ``count`` bins for lags up to ``longest``, given the gaps between successive visits.

    About half go to the first lags of a schedule, or else to equal shares of the gaps. The rest widen in proportion.
    """
    narrow = min(round(0.55 * count), count - 1)
    if narrow == 0:
        return np.empty(0)
    if (unit := lag_unit(gaps)) is None:
        edges = quantile_edges(gaps, narrow + 1)
        first = edges[-1] if len(edges) else gaps.min()
        return np.r_[edges, np.geomspace(first, max(longest, first), count - len(edges) + 1)[1:-1]]
    last = max(round(longest / unit), 1)
    ends = list(range(1, min(narrow, last - 1) + 1))
    while ends and len(ends) < count - 1 and ends[-1] < last - 1:
        growth = (last / ends[-1]) ** (1 / (count - len(ends)))
        ends.append(min(max(round(ends[-1] * growth), ends[-1] + 1), last - 1))
    return (np.array(ends) + 0.5) * unit


def time_edges(times: NDArray, count: int) -> NDArray:
    """Inner edges of up to ``count`` equally full bins. A first visit that subjects share stands alone."""
    # It has no predecessor, so its innovation variance is its whole variance.
    later = times[times > times.min()]
    if count == 1 or len(times) - len(later) < FIRST_VISIT_SUBJECTS:
        return quantile_edges(times, count)
    return np.r_[(times.min() + later.min()) / 2, quantile_edges(later - times.min(), count - 1) + times.min()]
