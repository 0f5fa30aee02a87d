"""What a user asks of a table of effects, beside its rows."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import numpy as np

from bayescov.base.validation import tail_probability
from bayescov.errors import SpecificationError, check_choice
from bayescov.results.labelled_draws import wants_draws

# The kinds of posterior interval, under ArviZ's names.
INTERVALS = {"eti": "equal-tailed", "hdi": "highest-density"}


@dataclass(frozen=True)
class TableOptions:
    """The arguments of `Effects.marginal_means` that bear the same names, checked."""

    threshold: float | None = None
    level: float = 0.95
    inference: str | None = None
    interval: str = "eti"
    draws: bool = False

    def __post_init__(self) -> None:
        threshold = self.threshold
        if threshold is not None and not (isinstance(threshold, Real) and np.isfinite(threshold)):
            raise SpecificationError(f"threshold must be one finite number, not {threshold!r}.")
        tail_probability(self.level)
        check_choice("interval", self.interval, tuple(INTERVALS))
        if not wants_draws(self.draws):
            return
        for name in ("threshold", "level", "interval"):
            if getattr(self, name) != getattr(TableOptions, name):
                raise SpecificationError(f"{name} is for the table, and draws=True gives none. Leave one of them out.")
