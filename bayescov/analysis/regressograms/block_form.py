"""The regressogram of several responses: a matrix Φ for each pair of visits, from the scalar φ."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayescov.data.panel import RESPONSE
from bayescov.design.layout import Layout


def to_blocks(phi: NDArray, layout: Layout, width: int) -> NDArray:
    """φ, (..., pairs), with the same visit's other responses taken out of each regression on earlier visits.

    What is left does not depend on the order of the responses. With A the coefficients within a visit, which stay
    as they are, it is Φ = (I − A)⁻¹φ.
    """
    if width == 1:
        return phi
    response = layout.position[layout.later] % width
    blocks = phi.copy()
    for own in range(1, width):
        pairs = np.flatnonzero((response == own) & (layout.steps > own))
        rows = layout.later[pairs]
        steps = layout.steps[pairs]
        for back in range(1, own + 1):
            blocks[..., pairs] += (
                phi[..., layout.pair(rows, back)] * blocks[..., layout.pair(rows - back, steps - back)]
            )
    return blocks


def name_responses(responses: tuple[str, ...], response: Any, predictor: Any = None) -> dict[str, Any]:
    """The columns that say which response a point is about and, for φ, which predicts it. One response has none."""
    codes = {RESPONSE: response} | ({} if predictor is None else {"predictor": predictor})
    return {column: np.array(responses)[places] for column, places in codes.items()} if responses else {}
