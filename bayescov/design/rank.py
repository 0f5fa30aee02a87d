"""Which columns of a design repeat earlier ones."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

# A column is aliased when less than this share of its length is new.
ALIASING_TOLERANCE = 1e-9


def independent_columns(matrix: NDArray) -> NDArray:
    """A mask of the columns that are not combinations of the columns before them."""
    triangle = np.linalg.qr(matrix, mode="r")
    lengths = np.linalg.norm(triangle, axis=0)
    keep = np.ones(matrix.shape[1], dtype=bool)
    if len(triangle) == len(keep) and np.all(np.abs(np.diag(triangle)) > ALIASING_TOLERANCE * lengths):
        return keep
    basis = np.empty((len(triangle), 0))
    for j, column in enumerate(triangle.T):
        for _ in range(2):  # the second pass removes the first one's rounding error
            column = column - basis @ (basis.T @ column)
        new = np.linalg.norm(column)
        keep[j] = new > ALIASING_TOLERANCE * lengths[j]
        if keep[j]:
            basis = np.column_stack([basis, column / new])
    return keep
