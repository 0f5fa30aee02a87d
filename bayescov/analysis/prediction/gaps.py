"""The rows that get no prediction or draw, and why."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.data.frames import describe_rows
from bayescov.errors import BayescovError, warn

MAX_REASONS = 3


class Gaps:
    """Collects the rows that get no value, for one warning per reason."""

    MISSING = "a covariate, the time or the subject is missing"
    NO_MEAN = "the mean is not estimable there: it rests on an aliased term, or the formula is undefined"
    HIDDEN = "it rests on a part of Σ that the data cannot identify"

    def __init__(self, index: pd.Index, outcome: str) -> None:
        self.index = index
        self.outcome = outcome
        self._found: dict[str, list[NDArray]] = {}
        self._outside: dict[str, list[NDArray]] = {}
        self._first_error: BayescovError | None = None

    def add(self, reason: str, rows: NDArray) -> None:
        """Note some positions in the frame."""
        if len(rows):
            self._found.setdefault(reason, []).append(rows)

    def add_outside(self, error: BayescovError, rows: NDArray) -> None:
        """Note positions that the model does not cover, such as those with a level that it has not seen."""
        if len(rows):
            self._outside.setdefault(str(error), []).append(rows)
            self._first_error = self._first_error or error

    def refuse_if_empty(self, values: NDArray) -> None:
        """If no row got a value and the model does not cover some, the request itself is the mistake."""
        if self._first_error is not None and np.isnan(values).all():
            raise self._first_error from None

    def warn(self, among: NDArray | None = None) -> None:
        """Give the warnings, if need be only for the positions ``among``."""
        untold = np.full(len(self.index), among is None)
        if among is not None:
            untold[among] = True

        def tell(parts: list[NDArray], ending: str) -> bool:
            rows = np.unique(np.concatenate(parts))
            rows = rows[untold[rows]]
            untold[rows] = False
            if len(rows):
                warn(f"{self.outcome} {describe_rows(self.index, rows)}{ending}")
            return len(rows) > 0

        told = 0
        rest: list[NDArray] = []
        for message, parts in self._outside.items():
            if told < MAX_REASONS:
                told += tell(parts, f". {message}")
            else:
                rest += parts
        if rest:
            tell(rest, ", which the model does not cover either.")
        for reason, parts in self._found.items():
            tell(parts, f", because {reason}.")
