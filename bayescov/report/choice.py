"""Which marginal means a reader most likely wants, when nobody says."""

from __future__ import annotations

import pandas as pd

from bayescov.data.frames import is_factor
from bayescov.design.formulas import names_in
from bayescov.errors import SpecificationError, suggestion
from bayescov.specification.specification import Specification

MAX_LEVELS = 12
MAX_VISITS = 25


def choose_effects(model: Specification, factor: str | None, by: str | None) -> list[tuple[str, str | None]]:
    """(factor, by) pairs: each grouping factor of the mean, at each visit if the two interact."""
    panel = model.problem.design.panel
    terms = model.problem.design.mean.encoder.terms
    frame = panel.frame([name for name in terms.names.variables if name in panel.table.columns])
    for role, name in (("factor", factor), ("by", by)):
        if name is not None and name not in frame.columns:
            raise SpecificationError(f"{role}={name!r} is not in the mean formula. {suggestion(name, frame.columns)}")
    if factor is not None and factor == by:
        raise SpecificationError(f"factor and by are both {factor!r}. Name two different columns.")
    sizes = {name: frame[name].nunique() for name in frame}
    labelled = [name for name in frame if is_factor(frame[name]) or frame[name].dtype == bool]
    labelled += [name for name in frame if name in terms.names.factors and name not in labelled]
    # The formula may name the visit by another column than the model's time.
    timed = [name for name in frame if name == model.time or (name in labelled and _follows(frame[name], model))]
    visit = next((name for name in timed if sizes[name] <= MAX_VISITS), None)
    if factor is not None:
        factors = [factor]
    else:
        factors = [
            name
            for name in labelled
            if name not in (*timed, by, *model.problem.design.subject_columns) and sizes[name] <= MAX_LEVELS
        ]
        if not factors and visit in labelled and visit != by:
            factors = [str(visit)]
        # The factor whose effect changes with time is the one under study; the rest are adjustments.
        factors = [name for name in factors if _interact(model, name, by or visit)] or factors
    return [(name, by or (visit if _interact(model, name, visit) else None)) for name in factors]


def _follows(column: pd.Series, model: Specification) -> bool:
    """Whether each visit has one value, which subjects can share."""
    panel = model.problem.design.panel
    return len(panel.times) <= MAX_VISITS and bool((column.groupby(panel.occasion).nunique() == 1).all())


def _interact(model: Specification, first: str, second: str | None) -> bool:
    if first == second or second is None:
        return False
    # In a curve, the effect of one column can change with any other.
    return not model.problem.design.mean.is_linear or any(
        {first, second} <= {name for factor in term.factors for name in names_in(factor).variables}
        for term in model.problem.design.mean.encoder.terms.parsed
    )
