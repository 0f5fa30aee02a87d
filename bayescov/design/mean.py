"""The mean side of a design: the response, and a mean that is Xβ plus an offset."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from bayescov.base.arrays import Array, Namespace
from bayescov.base.chunks import chunks
from bayescov.data.frames import describe_rows
from bayescov.data.panel import Panel
from bayescov.design import encoding, formulas
from bayescov.design.constraints import Constraints
from bayescov.design.limits import check_design_size
from bayescov.errors import DataError, SizeError, SpecificationError, listing

MAX_MEAN_TERMS = 10_000
# With more rows than this, X is made a chunk at a time and never kept.
CHUNK_ROWS = 200_000


class NewRows(NamedTuple):
    """The mean at R rows that are not the model's own.

    Attributes
    ----------
    matrix : (R, all columns)
        X, which tells whether a mean is estimable. It is not finite where the mean is undefined.
    inputs : (R, ·)
    offsets : (R,)
    outside
        By reason, masks of the rows that have a new level or lie beyond a spline.
    """

    matrix: NDArray
    inputs: NDArray
    offsets: NDArray
    outside: dict[str, NDArray]


class Predictor(NamedTuple):
    """Values (N,) that are linear in some of β: ``matrix @ β[place] + offsets``."""

    matrix: NDArray
    place: slice
    offsets: NDArray


@dataclass(frozen=True, eq=False)
class MeanDesign:
    """The response, and its mean Xβ + offset. X has every column that the formula makes, aliased ones included.

    Another kind of mean overrides `inputs`, `new_rows`, `means`, `evaluate` and `slopes`, and its X is a Jacobian.
    ``kept`` is always the mask of the p columns that have a coefficient in β.

    Attributes
    ----------
    observed : (N,)
        The left side of the formula, in the panel's order.
    offsets : (N,)
        All of the mean that is known: the formula's offset, and what the constraints add.
    column_sums
        The sum of each column of X.
    stored
        The formula's columns or, for large data, the data's columns that they are made from.
    constraints
        They turn the formula's columns into X, which is zero where a coefficient is not free.
    offset_encoder
        For what stands inside each ``offset(...)``, if anything. ``encoder`` leaves those terms out.
    anchors
        Where only priors determine some coefficients, rows of (X, y) that stand in for them in least squares.
        They set start values and axes, and are no part of any likelihood.
    """

    panel: Panel
    response_terms: formulas.Terms
    observed: NDArray
    offsets: NDArray
    encoder: encoding.Encoder
    column_sums: NDArray
    stored: NDArray | pd.DataFrame
    constraints: Constraints
    offset_encoder: encoding.Encoder | None = None
    anchors: NDArray | None = None

    # Whether the mean is exactly Xβ plus the offset, which lets subjects be collapsed.
    is_linear: ClassVar[bool] = True

    @property
    def response_name(self) -> str:
        """The left side of the formula."""
        return " + ".join(str(factor.expr) for factor in self.response_terms.factors)

    @property
    def parts(self) -> Sequence[MeanDesign]:
        """The design of each response alone."""
        return [self]

    @property
    def visits(self) -> MeanDesign:
        """The formula's own columns, with one row per visit."""
        return self

    @property
    def columns(self) -> list[str]:
        """The names of X's columns."""
        return self.encoder.columns

    @property
    def term_places(self) -> dict[str, list[int]]:
        """The columns of each term."""
        return {str(term): list(places) for term, places in self.encoder.spec.term_indices.items()}

    @property
    def fixed(self) -> dict[str, float]:
        """The fixed coefficients, by column."""
        columns = self.columns
        return {columns[k]: float(self.constraints.values[k]) for k in np.flatnonzero(self.constraints.fixed)}

    @property
    def fixed_terms(self) -> list[str]:
        """The terms that are as good as offsets, because all their coefficients are fixed."""
        fixed = self.constraints.fixed
        return [term for term, places in self.term_places.items() if fixed[places].all()] if fixed.any() else []

    @cached_property
    def response(self) -> NDArray:
        """(N,) the left side less the offsets, which β is fitted to."""
        return self.observed - self.offsets if self.offsets.any() else self.observed

    @property
    def linear_response(self) -> NDArray:
        """What X is fitted to."""
        return self.response

    def under(self, constraints: Constraints) -> Self:
        """This mean, which has no constraints yet, with some."""
        if constraints.free.all():
            return self
        some = chunks(len(self.response), len(self.column_sums))
        known = np.concatenate([constraints.known(self.rows(rows)) for rows in some])
        sums = constraints.rows(self.column_sums)
        return replace(self, offsets=self.offsets + known, column_sums=sums, constraints=constraints)

    def rows(self, index: NDArray | slice = slice(None)) -> NDArray:
        """X for some of the panel's measurements."""
        return self.constraints.rows(self._formula_rows(index))

    def inputs(self, index: NDArray | slice, kept: NDArray) -> NDArray:
        """What `means` needs of some of the panel's measurements, (rows, ·)."""
        return self.rows(index)[:, kept]

    def new_rows(self, frame: pd.DataFrame, response: NDArray, kept: NDArray) -> NewRows:
        """The same for rows of plain columns. ``response`` (R,) says which response each row is of."""
        offsets = self.formula_offset(frame)
        matrix, outside = self._partial_matrix(frame, response)
        with np.errstate(invalid="ignore"):
            offsets = self.constraints.known(matrix, offsets)
            matrix = self.constraints.rows(matrix)
        return NewRows(matrix, matrix[:, kept], offsets, outside)

    def means(self, beta: NDArray, inputs: NDArray) -> NDArray:
        """The mean less the offset, (D, ...), for β of shape (D, p) and inputs (..., ·)."""
        return np.moveaxis(inputs @ beta.T, -1, 0)

    def evaluate(self, beta: Array, inputs: NDArray, xp: Namespace) -> Array:
        """`means` at one β, (rows,), on the tape or in PyTensor."""
        return inputs @ beta if inputs.shape[-1] else np.zeros(len(inputs))

    def slopes(self, beta: NDArray, inputs: NDArray) -> NDArray:
        """The derivatives of `means` at one β, (..., p)."""
        return inputs

    def predictors(self, kept: NDArray) -> tuple[str, dict[str, Predictor]]:
        """An expression for the mean, and the values of each name in it."""
        return "mean", {"mean": Predictor(self.rows()[:, kept], slice(None), self.offsets)}

    def linear_parts(self) -> dict[str, MeanDesign]:
        """The linear formulas whose columns make up X, in order, by the prefix of their terms' names."""
        return {"": self}

    def matrix(self, frame: pd.DataFrame) -> NDArray:
        """The formula's own columns for new rows of plain columns, before any constraint."""
        if self._depends_on_other_rows:
            self.encoder.refuse_new_rows()
        return self.encoder.matrix(frame)

    @property
    def offset_columns(self) -> list[str]:
        """The data's columns that the formula's offset reads."""
        return [] if self.offset_encoder is None else _columns(self.offset_encoder.terms, self.panel)

    def formula_offset(self, frame: pd.DataFrame) -> NDArray:
        """The sum of the formula's ``offset(...)`` terms, (rows,), for new rows of plain columns."""
        if self.offset_encoder is None or len(frame) == 0:
            return np.zeros(len(frame))
        if self._offset_depends_on_other_rows:
            self.offset_encoder.refuse_new_rows()
        return self.offset_encoder.partial_matrix(frame)[0].sum(axis=1)

    def _formula_rows(self, index: NDArray | slice) -> NDArray:
        if isinstance(self.stored, np.ndarray):
            return self.stored[index]
        frame = self.stored.iloc[index].reset_index(drop=True)
        return self.encoder.matrix(frame) if len(frame) else np.empty((0, len(self.column_sums)))

    def _partial_matrix(self, frame: pd.DataFrame, response: NDArray) -> tuple[NDArray, dict[str, NDArray]]:
        if self._depends_on_other_rows:
            self.encoder.refuse_new_rows()
        return self.encoder.partial_matrix(frame)

    @cached_property
    def _offset_depends_on_other_rows(self) -> bool:
        encoder = self.offset_encoder
        frame = self.panel.frame(self.offset_columns)
        return encoder is not None and encoder.depends_on_other_rows(frame, encoder.matrix(frame))

    @cached_property
    def _depends_on_other_rows(self) -> bool:
        if not isinstance(self.stored, np.ndarray):
            return False  # or it could not have been made in chunks
        frame = self.panel.frame(_columns(self.encoder.terms, self.panel))
        return self.encoder.depends_on_other_rows(frame, self.stored)


def build_mean_design(
    panel: Panel, left: formulas.Terms, right: formulas.Terms, context: Mapping[str, Any], index: pd.Index
) -> MeanDesign:
    """Evaluate both sides of the mean formula. ``index`` is the input's, for naming rows."""
    response = evaluate_response(panel, left, context, index)
    return design_for(response, panel, left, right, context, index)


def evaluate_response(panel: Panel, left: formulas.Terms, context: Mapping[str, Any], index: pd.Index) -> NDArray:
    """One response on the panel's rows, (N, 1)."""
    if plain := encoding.encode_if_plain(left, panel, context):
        response = plain[0]
    elif left.factors[0].eval_method.value == "lookup":
        response = panel.frame(_columns(left, panel)).to_numpy(dtype=float)
    else:
        response = encoding.encode(left, panel.frame(_columns(left, panel)), context)[0]
    if response.shape[1] != 1:
        raise SpecificationError(f"The left side of {left.text!r} must give one column of numbers.")
    _refuse_undefined(response, [left.factors[0].expr], panel.rows, index)
    return response


def design_for(
    response: NDArray,
    panel: Panel,
    left: formulas.Terms,
    right: formulas.Terms,
    context: Mapping[str, Any],
    index: pd.Index,
) -> MeanDesign:
    """`build_mean_design`, for a response that is evaluated already."""
    right, fixed = formulas.split_offsets(right, context)
    offsets = np.zeros(len(response))
    offset_encoder = None
    if fixed is not None:
        each, offset_encoder = _encode_offsets(fixed, panel, context)
        _refuse_undefined(each, offset_encoder.columns, panel.rows, index)
        offsets = each.sum(axis=1)

    def design(encoder: encoding.Encoder, sums: NDArray, stored: NDArray | pd.DataFrame) -> MeanDesign:
        none = Constraints.none(len(sums))
        return MeanDesign(panel, left, response[:, 0], offsets, encoder, sums, stored, none, offset_encoder)

    def in_memory(matrix: NDArray, encoder: encoding.Encoder) -> MeanDesign:
        _refuse_undefined(matrix, encoder.columns, panel.rows, index)
        return design(encoder, matrix.sum(axis=0), matrix)

    is_large = len(panel.rows) > CHUNK_ROWS
    if not is_large and (plain := encoding.encode_if_plain(right, panel, context)):
        return in_memory(*plain)
    frame = panel.frame(_columns(right, panel))
    _refuse_huge_factors(right, frame)
    encoder = _learn_without_building(right, frame, context) if is_large else None
    if encoder is None:
        return in_memory(*encoding.encode(right, frame, context))
    check_design_size(CHUNK_ROWS, len(encoder.columns))
    mean = design(encoder, np.zeros(len(encoder.columns)), frame)
    for first in range(0, len(frame), CHUNK_ROWS):
        chunk = slice(first, first + CHUNK_ROWS)
        matrix = mean.rows(chunk)
        _refuse_undefined(matrix, encoder.columns, panel.rows[chunk], index)
        mean.column_sums[:] += matrix.sum(axis=0)
    return mean


def _encode_offsets(
    terms: formulas.Terms, panel: Panel, context: Mapping[str, Any]
) -> tuple[NDArray, encoding.Encoder]:
    if not all(set(formulas.names_in(factor).variables) & set(panel.table.columns) for factor in terms.factors):
        raise SpecificationError(f"An offset in {terms.text!r} names no column. Put its values in the data.")
    offsets, encoder = encoding.encode(terms, panel.frame(_columns(terms, panel)), context)
    if offsets.shape[1] != len(terms.factors):
        raise SpecificationError(f"Each offset in {terms.text!r} must give one column of numbers.")
    return offsets, encoder


def _learn_without_building(
    terms: formulas.Terms, frame: pd.DataFrame, context: Mapping[str, Any]
) -> encoding.Encoder | None:
    """The encoder that all rows would give, from one factor at a time. None if a factor depends on other rows."""
    state: dict[str, Any] = {}
    examples = [np.zeros(1, dtype=int)]
    for factor in terms.factors:
        names = formulas.names_in(factor).variables
        if len(names) == 1 and names[0] in frame and factor.expr in (names[0], f"C({names[0]})"):
            if factor.expr != names[0] or not types.is_float_dtype(frame[names[0]]):
                examples.append(np.flatnonzero(~frame[names[0]].duplicated())[: MAX_MEAN_TERMS + 1])
        elif names:
            values, learnt = encoding.encode(terms.only([factor]), frame, context)
            if learnt.depends_on_other_rows(frame, values):
                return None
            examples.append(values.argmax(axis=0))  # a row of each level
            examples.append(np.abs(values).sum(axis=1).argmin(keepdims=True))  # and of the reference level
            state |= learnt.spec.transform_state
    return encoding.encode(terms, frame.iloc[np.concatenate(examples)].reset_index(drop=True), context, state)[1]


def _columns(terms: formulas.Terms, panel: Panel) -> list[str]:
    return [name for name in terms.names.variables if name in panel.table.columns]


def _refuse_huge_factors(terms: formulas.Terms, frame: pd.DataFrame) -> None:
    levels = {f"C({name})": frame[name].nunique() for name in terms.names.factors if name in frame.columns}
    levels |= {name: len(frame[name].cat.categories) for name, kind in frame.dtypes.items() if kind == "category"}
    for term in terms.parsed:
        plain = [re.sub(r"^C\(`?([^,`]+)`?(,.*)?\)$", r"C(\1)", factor.expr) for factor in term.factors]
        cells = np.prod([float(levels.get(name, 1)) for name in plain])
        if cells > MAX_MEAN_TERMS:
            raise SizeError(
                f"The mean term {str(term)!r} has {cells:,.0f} levels, and the limit is {MAX_MEAN_TERMS:,}. "
                "For a continuous variable use poly(x, 3) or bs(x, df=5) in place of a factor."
            )


def _refuse_undefined(matrix: NDArray, names: list[str], positions: NDArray, index: pd.Index) -> None:
    if (bad := ~np.isfinite(matrix)).any():
        rows = np.sort(positions[bad.any(axis=1)])
        whole_rows = len(names) > 1 and bad[bad.any(axis=1)].all()
        culprit = "A term of the mean formula" if whole_rows else listing(np.array(names)[bad.any(axis=0)])
        raise DataError(
            f"{culprit} is infinite or undefined in {describe_rows(index, rows)}. Check for the log or root of zero "
            "or a negative number, a division by zero, or a value that falls in no level of a factor."
        )
