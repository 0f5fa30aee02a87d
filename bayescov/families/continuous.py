"""What looks amiss in a response that is modelled as continuous."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from bayescov.data.panel import Panel
from bayescov.design.mean import MeanDesign
from bayescov.errors import listing

# Fewer measurements than this may have two values by chance.
FEWEST_ANSWERS = 8


def of_continuous_responses(mean: MeanDesign) -> list[str]:
    """What looks amiss in responses that are modelled as normal, or nearly so."""
    cautions = []
    for part in mean.parts:
        name = part.response_name
        cautions += _two_values(part.observed, name) or zero_baseline(part.panel, part.response, name)
    return cautions


def _two_values(response: NDArray, name: str) -> list[str]:
    low, high = response.min(), response.max()
    if len(response) < FEWEST_ANSWERS or np.any((response != low) & (response != high)):
        return []
    return [
        f"The response {name!r} is only ever {low:g} or {high:g}, but is modelled as continuous, so fitted values may "
        "lie outside that range. For a yes/no (0/1) response, pass family='binomial', to Model or to bc.gee."
    ]


def zero_baseline(panel: Panel, response: NDArray, name: str) -> list[str]:
    """A caution if the response (N,) is zero throughout a visit, or at every subject's first."""
    counts = np.bincount(panel.occasion)
    is_zero = np.bincount(panel.occasion, response != 0) == 0
    visits = np.flatnonzero(is_zero & (counts >= max(3, len(panel.subjects) / 2)))
    if len(visits):
        where = f"{panel.clock.column} {listing(panel.clock.label(panel.times[visits]))}"
    elif len(panel.subjects) >= 3 and not response[panel.position == 0].any():
        where = "each subject's first visit"
    else:
        return []
    return [
        f"The response {name!r} is zero in every row at {where}, as a change from baseline is at baseline. Such rows "
        "have no variance, and distort Σ and the standard errors. Drop them."
    ]
