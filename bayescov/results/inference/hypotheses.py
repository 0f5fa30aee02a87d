"""Reduce a hypothesis Qθ = c to rows that can be tested."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from bayescov.design.least_squares import LeastSquares
from bayescov.design.rank import independent_columns
from bayescov.errors import IdentificationError, SpecificationError
from bayescov.results.inference.contrasts import aliasing


def read_values(value: object, count: int) -> NDArray:
    """c, (count,), from one number or one per row."""
    try:
        values = np.broadcast_to(np.asarray(value, dtype=float), count)
    except (TypeError, ValueError):
        values = np.full(count, np.nan)
    if not np.isfinite(values).all():
        raise SpecificationError(f"value must be a finite number, or {count} of them (one per row), not {value!r}.")
    return values


def estimable_part(rows: NDArray, values: NDArray, ols: LeastSquares) -> tuple[NDArray, NDArray]:
    """The combinations of the rows that aliased terms do not affect."""
    mixtures = linalg.null_space(aliasing(rows, ols).T, 1e-9).T
    mixed = mixtures @ rows
    if np.abs(mixed).max(initial=0) <= 1e-9 * np.abs(rows).max():
        raise IdentificationError(
            "The hypothesis is not estimable: it depends on an empty cell or an aliased term. Test another, or see "
            "anova() for what can be tested."
        )
    return mixed, mixtures @ values


def independent_rows(rows: NDArray, values: NDArray) -> NDArray:
    """A mask of the rows that earlier ones do not imply. The others must not contradict them."""
    kept = independent_columns(rows.T)
    implied = np.linalg.lstsq(rows[kept].T, rows[~kept].T)[0].T @ values[kept]
    if np.any(np.abs(implied - values[~kept]) > 1e-6 * np.abs(values).max()):
        raise SpecificationError(
            "The hypothesis contradicts itself: one row follows from the others, but its value does not. Remove it."
        )
    return kept
