"""Changes of the coefficients along which a fit improves without end."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

# The least movement that counts, on axes of unit mean square.
MOVEMENT = 1e-6
# Most data are shown not to be separated by this many of their rows.
TRIAL_ROWS = 2_000


def separating_change(rows: NDArray, directions: NDArray) -> NDArray | None:
    """A change that moves each row's value only in its direction, −1 or 1, not at all where that is 0, and some.

    ``rows`` (R, k) has independent columns of a like size. A linear programme finds such a change if there is one.
    """
    if len(rows) > 2 * TRIAL_ROWS:
        some = slice(None, None, len(rows) // TRIAL_ROWS)
        if np.linalg.matrix_rank(rows[some]) == rows.shape[1] and _search(rows[some], directions[some]) is None:
            return None
    return _search(rows, directions)


def _search(rows: NDArray, directions: NDArray) -> NDArray | None:
    held = np.linalg.qr(rows[directions == 0], mode="r")
    signed = np.unique((rows * directions[:, None])[directions != 0], axis=0)
    if not len(signed) or (np.linalg.svd(held, compute_uv=False) > MOVEMENT).sum() == rows.shape[1]:
        return None
    from scipy.optimize import linprog

    found = linprog(-signed.sum(axis=0), -signed, np.zeros(len(signed)), held, np.zeros(len(held)), bounds=(-1, 1))
    return None if found.x is None or not (np.abs(rows @ found.x) > MOVEMENT).any() else found.x
