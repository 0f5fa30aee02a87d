"""Equally full bins."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray


def quantile_edges(values: NDArray, bins: int) -> NDArray:
    """Inner edges of up to ``bins`` equally full bins, none empty. A value v is in bin ``searchsorted(edges, v)``."""
    distinct = np.unique(np.round(values / (np.abs(values).max() or 1.0), 9), return_index=True)[1]
    levels = values[distinct]
    if len(levels) > bins:
        cuts = np.quantile(values, np.arange(1, bins) / bins, method="lower")
        below = np.unique(np.searchsorted(levels, cuts, side="right") - 1)
    else:
        below = np.arange(len(levels))
    below = below[(below >= 0) & (below < len(levels) - 1)]
    return (levels[below] + levels[below + 1]) / 2
