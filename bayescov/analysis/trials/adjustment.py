"""What the analysis of completed data adjusts for: columns, terms as in a formula, and offsets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Term
from numpy.typing import NDArray
from pandas.api import types

from bayescov.analysis.prediction import visits
from bayescov.analysis.prediction.response import Response
from bayescov.analysis.trials.counterfactual import in_reference_arm
from bayescov.analysis.trials.trial_data import Arms, Trial, every_visit
from bayescov.data import frames
from bayescov.design import encoding, formulas
from bayescov.design.formulas import Terms
from bayescov.design.occasions import is_subject_level
from bayescov.errors import DataError, SpecificationError, listing
from bayescov.results.inference.contrasts import as_names
from bayescov.results.inference.variables import determines

# Text with none of these can only be meant as a column's name.
TERM_MARKS = frozenset("(:*+`{/")


class FromModel(Enum):
    """In place of a list of covariates."""

    TERMS = "the mean formula's own terms"


Covariates = str | Sequence[str] | FromModel | None


@dataclass(frozen=True, eq=False)
class CovariateDesign:
    """The covariates of m subjects at n visits.

    Attributes
    ----------
    names
        The terms that have coefficients.
    columns
        Their design at each visit, (m, k), which need not have full rank.
    offset : (m, n)
        What is taken off the response first.
    notes
        What the model has that this analysis leaves out.
    """

    names: list[str]
    columns: list[NDArray]
    offset: NDArray
    notes: list[str]


def read_adjustment(trial: Trial, arms: Arms, covariates: Covariates) -> CovariateDesign:
    """Evaluate the covariates. Terms are evaluated on each visit's rows, so a spline takes its knots from those."""
    if isinstance(covariates, FromModel):
        return _of_model(trial, arms)
    names: list[str] = []
    pieces: list[list[NDArray]] = []
    offset = np.zeros(trial.rows.shape)
    for text in as_names(covariates, "covariates"):
        if is_column(text, list(trial.frame.columns)):
            frames.require_columns(trial.frame, [text], "covariates")
            _refuse_reserved(trial, arms, [text])
            names.append(text)
            pieces.append(_plain_column(trial, text))
            continue
        terms = formulas.parse_terms(text, "covariates")
        for factor in terms.factors:
            _refuse_reserved(trial, arms, formulas.names_in(factor).variables)
        free, fixed = formulas.split_offsets(terms, trial.design.context)
        names += [str(term) for term in free.parsed if str(term) != "1"]
        pieces.append(_evaluate(trial, free))
        if fixed is not None:
            offset += np.column_stack([each.sum(axis=1) for each in _evaluate(trial, fixed)])
    return CovariateDesign(names, _side_by_side(trial, pieces), offset, [])


def is_column(text: str, columns: Sequence[str]) -> bool:
    """Whether a covariate is a column's name, perhaps misspelt, and not terms."""
    return text in columns or TERM_MARKS.isdisjoint(text)


def _of_model(trial: Trial, arms: Arms) -> CovariateDesign:
    """The formula's terms, less their factors of the arm and the visit. A fixed coefficient is part of the offset."""
    design = trial.design
    panel = trial.design.panel
    arm = arms.codes[trial.subject[panel.rows]]
    steady: set[str] = set()
    excluded: set[str] = set()
    varying = []
    for name in visits.columns_of(design, design.mean.encoder.terms):
        codes = pd.factorize(panel.table[name])[0][panel.rows]
        if determines(panel.occasion, codes):
            continue
        if determines(arm, codes) or name == trial.subjects.name:
            excluded.add(name)
        elif is_subject_level(panel, name):
            steady.add(name)
        else:
            excluded.add(name)
            if not determines(arm * len(panel.times) + panel.occasion, codes):
                varying.append(name)

    def is_covariate(variables: Sequence[str]) -> bool:
        return excluded.isdisjoint(variables) and not steady.isdisjoint(variables)

    estimated = {*design.terms, *design.aliased}
    kept: dict[str, Term] = {}
    for term, places in design.mean.encoder.spec.term_indices.items():
        factors = [factor for factor in term.factors if is_covariate(formulas.names_in(factor).variables)]
        if factors and any(design.mean.columns[place] in estimated for place in places):
            kept[":".join(sorted(factor.expr for factor in factors))] = Term(factors)
    terms = Terms(trial.model.formula, formulaic.SimpleFormula(list(kept.values())))
    notes = [f"It does not adjust for {listing(varying)}, which varies within subjects."] if varying else []
    columns = _side_by_side(trial, [_evaluate(trial, terms)])
    return CovariateDesign([str(term) for term in kept.values()], columns, _model_offset(trial, arms), notes)


def _model_offset(trial: Trial, arms: Arms) -> NDArray:
    """In the reference arm, so that a known effect of treatment stays in the differences."""
    design = trial.design
    if not (design.mean.offset_columns or design.mean.fixed):
        return np.zeros(trial.rows.shape)
    own = every_visit(design, trial, np.arange(len(trial.subjects)))
    moved = in_reference_arm(trial, arms, own)
    return design.mean.new_rows(moved.table, moved.response, design.ols.kept).offsets.reshape(trial.rows.shape)


def _refuse_reserved(trial: Trial, arms: Arms, names: Sequence[str]) -> None:
    """For the columns that one factor reads. The time may scale another, as in ``I(dose * week)``."""
    reserved = {arms.column, *Response(trial.design).measured}
    if taken := [name for name in names if name in reserved or set(names) == {trial.model.time}]:
        raise SpecificationError(
            f"covariates has {listing(dict.fromkeys(taken))}: the arm, the time or the response. Leave it out: each "
            "visit has its own least squares, on the arm and the covariates."
        )


def _checked_column(trial: Trial, name: str, is_declared_factor: bool) -> pd.Series:
    """A column for the m × n cells, which holds numbers or labels in all of them."""
    trial.refuse_blank(name, np.arange(len(trial.subjects)), "the analysis adjusts for it")
    whole = frames.plain_column(trial.frame[name])
    frames.refuse_infinite(whole, trial.frame.index)
    column = trial.column(name)
    if frames.is_factor(column):
        if not (is_declared_factor or frames.is_factor(trial.frame[name])):
            frames.refuse_numbers_as_text(whole, trial.frame.index, False)
        return column.cat.remove_unused_categories()
    if not (is_declared_factor or types.is_numeric_dtype(column) or types.is_object_dtype(column)):
        raise DataError(f"The covariate {name!r} holds {column.dtype} values. Give numbers or labels.")
    return column


def _plain_column(trial: Trial, name: str) -> list[NDArray]:
    """A column's design at each visit. It is a factor if it holds labels, or if the formula has ``C(name)``."""
    written = [factor.expr.replace("`", "").replace(",", ")") for factor in trial.design.mean.encoder.terms.factors]
    is_declared = any(code.startswith(f"C({name})") for code in written)
    column = _checked_column(trial, name, is_declared)
    if frames.is_factor(column) or is_declared:
        codes, levels = pd.factorize(column)
        values = codes[:, None] == np.arange(1, len(levels))
    else:
        values = column.to_numpy(dtype=float)[:, None]
    n = len(trial.times)
    return [1.0 * values[visit::n] for visit in range(n)]


def _evaluate(trial: Trial, terms: Terms) -> list[NDArray]:
    """The design of some terms at each visit."""
    m, n = trial.rows.shape
    if not terms.names.variables:
        return [np.empty((m, 0))] * n
    context = {**trial.design.context, **formulas.resolve_functions([terms], trial.design.context)}
    names = [name for name in terms.names.variables if name in trial.frame.columns or name not in context]
    frames.require_columns(trial.frame, names, "covariates")
    table = pd.DataFrame({name: _checked_column(trial, name, name in terms.names.factors) for name in names})
    designs = []
    for visit in range(n):
        matrix = encoding.encode(terms, table.iloc[visit::n].reset_index(drop=True), context)[0]
        if len(undefined := np.flatnonzero(~np.isfinite(matrix).all(axis=1))):
            raise DataError(
                f"A covariate in {terms.text!r} is infinite or undefined for {trial.name(undefined)}. Check for the "
                "log or root of zero or a negative number, or leave the term or those subjects out."
            )
        designs.append(matrix)
    return designs


def _side_by_side(trial: Trial, pieces: list[list[NDArray]]) -> list[NDArray]:
    m, n = trial.rows.shape
    return [np.column_stack([np.empty((m, 0)), *(piece[visit] for piece in pieces)]) for visit in range(n)]
