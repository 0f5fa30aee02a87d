"""A nonlinear mean m(x, β): an expression whose parameters each have a linear formula."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.design.encoding import Encoder
from bayescov.design.expression import Expression
from bayescov.design.mean import MeanDesign

COMPLEX_STEP = 1e-30


@dataclass(frozen=True, eq=False)
class Curve:
    """A row's *inputs* are the columns of each parameter's design, p in all, and then its ``covariates``."""

    expression: Expression
    encoders: dict[str, Encoder]
    covariates: list[str]
    constants: Mapping[str, float]

    @cached_property
    def places(self) -> dict[str, slice]:
        """Where each parameter's coefficients lie in β."""
        ends = np.cumsum([len(encoder.columns) for encoder in self.encoders.values()])
        return {
            name: slice(end - len(each.columns), end)
            for (name, each), end in zip(self.encoders.items(), ends, strict=True)
        }

    @cached_property
    def terms(self) -> list[str]:
        """The names of β: ``top`` for an intercept, and ``top:diet[T.b]`` for any other term."""
        return [
            name if column == "Intercept" else f"{name}:{column}"
            for name, each in self.encoders.items()
            for column in each.columns
        ]

    def inputs(self, frame: pd.DataFrame) -> tuple[NDArray, dict[str, NDArray]]:
        """Those of some rows, and the rows that have none, as `Encoder.partial_matrix` gives them."""
        parts = [encoder.partial_matrix(frame) for encoder in self.encoders.values()]
        outside = {reason: rows for _, found in parts for reason, rows in found.items()}
        return np.hstack([*(matrix for matrix, _ in parts), frame[self.covariates].to_numpy(dtype=float)]), outside

    def evaluate(self, beta: Any, inputs: NDArray, xp: Any = np) -> Any:
        """The mean, (..., R), for β of shape (..., p) and inputs (R, ·)."""
        return self.expression(self._values(beta, inputs), xp)

    def means(self, beta: NDArray, inputs: NDArray) -> NDArray:
        """The mean, (D, ...), for β of shape (D, p) and inputs (..., ·). It is NaN where undefined."""
        with np.errstate(all="ignore"):
            return self.evaluate(beta, inputs.reshape(-1, inputs.shape[-1])).reshape(len(beta), *inputs.shape[:-1])

    def linearise(self, beta: NDArray, inputs: NDArray) -> tuple[NDArray, NDArray]:
        """The mean (...) and its Jacobian (..., p), at one β."""
        rows = inputs.reshape(-1, inputs.shape[-1])
        values = self._values(beta, rows)
        steps = 1j * COMPLEX_STEP * np.eye(len(self.places))[:, :, None]
        with np.errstate(all="ignore"):
            # In real arithmetic, the log or root of a negative number is NaN.
            mean = self.expression(values)
            slopes = self.expression(
                values | {name: values[name] + step for name, step in zip(self.places, steps, strict=True)}
            ).imag
        jacobian = np.hstack(
            [
                rows[:, place] * (slope / COMPLEX_STEP)[:, None]
                for place, slope in zip(self.places.values(), slopes, strict=True)
            ]
        )
        return mean.reshape(inputs.shape[:-1]), jacobian.reshape(*inputs.shape[:-1], len(beta))

    def _values(self, beta: Any, inputs: NDArray) -> dict[str, Any]:
        values = {name: beta[..., place] @ inputs[:, place].T for name, place in self.places.items()}
        return {**self.constants, **dict(zip(self.covariates, inputs[:, len(self.terms) :].T, strict=True)), **values}


@dataclass(frozen=True, eq=False, kw_only=True)
class CurveMean(MeanDesign):
    """X is the curve's Jacobian at the least-squares β. The ``encoder`` only lists the covariates.

    Attributes
    ----------
    inputs : (N, ·)
        The curve's, for the panel's measurements.
    """

    curve: Curve
    inputs: NDArray
    beta: NDArray

    is_linear = False

    @property
    def columns(self) -> list[str]:
        return self.curve.terms

    @property
    def term_places(self) -> dict[str, list[int]]:
        return {
            f"{name}:{term}": [self.curve.places[name].start + k for k in places]
            for name, encoder in self.curve.encoders.items()
            for term, places in encoder.spec.term_indices.items()
        }

    @cached_property
    def linear_response(self) -> NDArray:
        """The response of the model that is linearised at the least-squares β."""
        return self.response - self.curve.means(self.beta[None], self.inputs)[0] + self.rows() @ self.beta

    def as_linear(self) -> tuple[str, dict[str, NDArray]]:
        """A formula for that linearised model, and the columns that it reads."""
        slopes = {f"_slope_{k}": column for k, column in enumerate(self.rows().T)}
        return f"_response ~ 0 + {' + '.join(slopes)}", {"_response": self.linear_response, **slopes}
