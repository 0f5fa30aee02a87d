"""The arguments of a model, as plain data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import pandas as pd

from bayescov.families.base import Family
from bayescov.structures import Unstructured
from bayescov.structures.base import Structure

# Stands for a covariance that was not given, whose default depends on the formula.
UNSTATED = Unstructured()


@dataclass(frozen=True, eq=False, repr=False)
class Arguments:
    """Those of `Model`, which documents them."""

    formula: str
    data: pd.DataFrame
    subject: str | Sequence[str]
    time: str
    covariance: Structure = field(default_factory=lambda: UNSTATED)
    _: KW_ONLY
    priors: Mapping[str, Any] | str | None = None
    occasions: str = "auto"
    time_origin: str = "study"
    schedule: Sequence[Any] | None = None
    context: Mapping[str, Any] | None = None
    weights: str | None = None
    equal_at_baseline: str | None = None
    family: str | Family = "normal"
    nonlinear: Mapping[str, str] | None = None
    start: Mapping[str, float] | None = None
    link: str | None = None
