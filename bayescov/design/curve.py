"""A nonlinear mean m(x, β): an expression whose parameters each have a linear formula."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.base.arrays import Array, Namespace
from bayescov.design.constraints import Constraints
from bayescov.design.encoding import Encoder
from bayescov.design.expression import COMPLEX_STEP, Expression
from bayescov.design.mean import MeanDesign, NewRows, Predictor


def coefficient_names(encoders: Mapping[str, Encoder]) -> list[str]:
    """``top`` for the intercept of the parameter ``top``, and ``top:diet[T.b]`` for any other of its columns."""
    return [
        name if column == "Intercept" else f"{name}:{column}"
        for name, each in encoders.items()
        for column in each.columns
    ]


@dataclass(frozen=True, eq=False)
class Curve:
    """Each parameter is linear in its own coefficients. β holds the p that the ``constraints`` leave free.

    A row's *inputs* are their columns, then its ``covariates``, and last the known part of each parameter:
    its fixed coefficients, and the ``offset(...)`` terms that ``offset_encoders`` evaluate.
    """

    expression: Expression
    encoders: dict[str, Encoder]
    covariates: list[str]
    constants: Mapping[str, float]
    constraints: Constraints
    offset_encoders: dict[str, Encoder]

    @cached_property
    def columns(self) -> dict[str, slice]:
        """Where each parameter's coefficients lie among all, fixed or free."""
        return _runs({name: len(each.columns) for name, each in self.encoders.items()})

    @cached_property
    def places(self) -> dict[str, slice]:
        """Where each parameter's free coefficients lie in β."""
        return _runs({name: int(self.constraints.free[place].sum()) for name, place in self.columns.items()})

    def inputs(self, frame: pd.DataFrame) -> tuple[NDArray, dict[str, NDArray]]:
        """Those of some rows, and the rows that have none, as `Encoder.partial_matrix` gives them."""
        free = []
        offsets = []
        outside: dict[str, NDArray] = {}
        for name, encoder in self.encoders.items():
            matrix, found = encoder.partial_matrix(frame)
            own = self.constraints.part(self.columns[name])
            free.append(matrix[:, own.free])
            offsets.append(matrix @ own.values)
            outside |= found
            if name in self.offset_encoders:
                offsets[-1] += self.offset_encoders[name].partial_matrix(frame)[0].sum(axis=1)
        return np.column_stack([*free, frame[self.covariates].to_numpy(dtype=float), *offsets]), outside

    def known(self, inputs: NDArray) -> dict[str, NDArray]:
        """The covariates and the parameters' offsets, by name, for inputs (R, ·)."""
        names = [*self.covariates, *self.encoders]
        return dict(zip(names, inputs[:, -len(names) :].T, strict=True))

    def evaluate(self, beta: Array, inputs: NDArray, xp: Namespace = np) -> Array:
        """The mean, (..., R), for β of shape (..., p) and inputs (R, ·). With no free coefficient it is (R,)."""
        return self.expression(self.values(beta, inputs), xp)

    def means(self, beta: NDArray, inputs: NDArray) -> NDArray:
        """The mean, (D, ...), for β of shape (D, p) and inputs (..., ·). It is NaN where undefined."""
        with np.errstate(all="ignore"):
            means = self.evaluate(beta, inputs.reshape(-1, inputs.shape[-1]))
        return (means if beta.size else np.tile(means, (len(beta), 1))).reshape(len(beta), *inputs.shape[:-1])

    def linearise(self, beta: NDArray, inputs: NDArray) -> tuple[NDArray, NDArray]:
        """The mean (...) and its Jacobian (..., p), at one β."""
        rows = inputs.reshape(-1, inputs.shape[-1])
        values = self.values(beta, rows)
        steps = 1j * COMPLEX_STEP * np.eye(len(self.places))[:, :, None]
        with np.errstate(all="ignore"):
            # In real arithmetic, the log or root of a negative number is NaN.
            mean = self.expression(values)
            slopes = self.expression(
                values | {name: values[name] + step for name, step in zip(self.places, steps, strict=True)}
            ).imag
            pairs = zip(self.places.values(), slopes / COMPLEX_STEP, strict=True)
            jacobian = np.hstack([rows[:, place] * slope[:, None] for place, slope in pairs])
        return mean.reshape(inputs.shape[:-1]), jacobian.reshape(*inputs.shape[:-1], len(beta))

    def values(self, beta: Array, inputs: NDArray) -> dict[str, Any]:
        """All that the expression reads, by name."""
        values: dict[str, Any] = {**self.constants, **self.known(inputs)}
        for name, place in self.places.items():
            if place.stop > place.start:
                free = beta[..., place] @ inputs[:, place].T
                has_offset = name in self.offset_encoders or self.constraints.fixed[self.columns[name]].any()
                values[name] = free + values[name] if has_offset else free
        return values


def _runs(sizes: Mapping[str, int]) -> dict[str, slice]:
    ends = np.cumsum(list(sizes.values())).tolist()
    return {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}


@dataclass(frozen=True, eq=False, kw_only=True)
class CurveMean(MeanDesign):
    """X is the curve's Jacobian at the least-squares ``beta``. The encoders only list the covariates.

    Attributes
    ----------
    stored_inputs : (N, ·)
        The curve's, for the panel's measurements.
    """

    curve: Curve
    stored_inputs: NDArray
    beta: NDArray

    is_linear = False

    @classmethod
    def at(
        cls, covariates: MeanDesign, curve: Curve, inputs: NDArray, beta: NDArray, anchors: NDArray | None = None
    ) -> CurveMean:
        """The curve at its least-squares β, for the response of a linear design of its ``covariates``."""
        jacobian = _widened(curve.linearise(beta, inputs)[1], curve.constraints.free)
        return cls(
            covariates.panel,
            covariates.response_terms,
            covariates.observed,
            np.zeros(len(inputs)),
            covariates.encoder,
            jacobian.sum(axis=0),
            jacobian,
            curve.constraints,
            covariates.offset_encoder,
            curve=curve,
            stored_inputs=inputs,
            beta=beta,
            anchors=None if anchors is None else _widened(anchors, np.r_[curve.constraints.free, True]),
        )

    @property
    def columns(self) -> list[str]:
        return coefficient_names(self.curve.encoders)

    @property
    def term_places(self) -> dict[str, list[int]]:
        return {
            f"{name}:{term}": [self.curve.columns[name].start + k for k in places]
            for name, encoder in self.curve.encoders.items()
            for term, places in encoder.spec.term_indices.items()
        }

    @cached_property
    def linear_response(self) -> NDArray:
        """The response of the model that is linearised at the least-squares β."""
        slopes = self.rows()[:, self.constraints.free]
        return self.response - self.means(self.beta[None], self.stored_inputs)[0] + slopes @ self.beta

    def inputs(self, index: NDArray | slice, kept: NDArray) -> NDArray:
        return self.stored_inputs[index]

    def new_rows(self, frame: pd.DataFrame, response: NDArray, kept: NDArray) -> NewRows:
        inputs, outside = self.curve.inputs(frame)
        means, jacobian = self.curve.linearise(self.beta, inputs)
        # No coefficient is aliased, so a mean is estimable wherever it is defined.
        matrix = _widened(np.where(np.isfinite(jacobian), jacobian, 0.0), kept)
        matrix[~np.isfinite(means)] = np.nan
        return NewRows(matrix, inputs, np.zeros(len(frame)), outside)

    def means(self, beta: NDArray, inputs: NDArray) -> NDArray:
        return self.curve.means(beta, inputs)

    def evaluate(self, beta: Array, inputs: NDArray, xp: Namespace) -> Array:
        return self.curve.evaluate(beta, inputs, xp if len(self.beta) else np)

    def slopes(self, beta: NDArray, inputs: NDArray) -> NDArray:
        return self.curve.linearise(beta, inputs)[1]

    def predictors(self, kept: NDArray) -> tuple[str, dict[str, Predictor]]:
        curve = self.curve
        inputs = self.stored_inputs
        known = {name: np.full(len(inputs), value) for name, value in curve.constants.items()} | curve.known(inputs)
        places = dict.fromkeys(known, slice(0)) | curve.places
        return curve.expression.text, {name: Predictor(inputs[:, at], at, known[name]) for name, at in places.items()}

    def linear_parts(self) -> dict[str, MeanDesign]:
        parts = {}
        for name, encoder in self.curve.encoders.items():
            own = self.constraints.part(self.curve.columns[name])
            matrix = _widened(self.stored_inputs[:, self.curve.places[name]], own.free)
            sides = self.response_terms, self.observed, self.offsets
            parts[f"{name}:"] = MeanDesign(self.panel, *sides, encoder, matrix.sum(axis=0), matrix, own)
        return parts


def _widened(matrix: NDArray, free: NDArray) -> NDArray:
    """Columns for the free coefficients, with zeros for the others."""
    wide = np.zeros((len(matrix), len(free)))
    wide[:, free] = matrix
    return wide
