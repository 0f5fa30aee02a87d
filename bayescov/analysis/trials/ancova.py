"""The analysis of completed data: least squares on the arm and covariates, at each visit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from bayescov.analysis.prediction.response import Response
from bayescov.analysis.trials.trial_data import Arms, Trial
from bayescov.data import frames
from bayescov.design.rank import independent_columns
from bayescov.errors import DataError, IdentificationError, SpecificationError, listing
from bayescov.results.inference.contrasts import as_names

# A subject whose leverage is this near to one has a coefficient to themselves.
OWN_COEFFICIENT = 1e-9
ROUNDING = 1e-11


class Ancova:
    """The c differences from the reference arm at n visits, as linear functions of m subjects' responses.

    Attributes
    ----------
    weights : (n, c, m)
    bases
        For each visit, an orthonormal basis (m, q) of its design.
    df : (n,)
        The residual degrees of freedom.
    """

    def __init__(self, trial: Trial, arms: Arms, covariates: str | Sequence[str] | None) -> None:
        self.trial = trial
        self.arms = arms
        self.covariates = as_names(covariates, "covariates")
        frames.require_columns(trial.frame, self.covariates, "covariates")
        reserved = {arms.column, trial.model.time, *Response(trial.design).measured}
        if taken := [name for name in self.covariates if name in reserved]:
            raise SpecificationError(
                f"covariates has {listing(taken)}: the arm, the time or the response. Leave it out."
            )
        m, n = trial.rows.shape
        adjustments = np.concatenate([np.ones((m, n, 1)), *(self._encode(name) for name in self.covariates)], axis=-1)
        indicators = (arms.codes[:, None] == arms.others).astype(float)
        self.bases = []
        self.weights = np.empty((n, indicators.shape[1], m))
        for visit in range(n):
            design = np.column_stack([adjustments[:, visit], indicators])
            kept = independent_columns(design)
            if not kept[adjustments.shape[-1] :].all() or kept.sum() >= m:
                raise IdentificationError(
                    f"With the covariates {listing(self.covariates)}, least squares cannot compare the levels of "
                    f"{arms.column!r}: they determine the arm, or leave no residual. Use fewer."
                )
            basis, triangle = np.linalg.qr(design[:, kept])
            self.bases.append(basis)
            self.weights[visit] = np.linalg.solve(triangle, basis.T)[-indicators.shape[1] :]
        self.df = np.array([m - basis.shape[1] for basis in self.bases], dtype=float)

    def estimates(self, responses: NDArray) -> NDArray:
        """The differences (..., n, c), for responses (..., m, n)."""
        return _tidy(np.einsum("ncm,...mn->...nc", self.weights, responses), responses)

    def residuals(self, responses: NDArray) -> NDArray:
        """Those of responses (..., m, n)."""
        fitted = [responses[..., visit] @ basis @ basis.T for visit, basis in enumerate(self.bases)]
        return _tidy(responses - np.stack(fitted, axis=-1), responses)

    def without(self, subjects: NDArray, responses: NDArray) -> NDArray:
        """The differences (k, n, c) when each of k subjects is left out of their own responses, (k, m, n)."""
        spare = np.stack([1 - np.sum(basis[subjects] ** 2, axis=1) for basis in self.bases], axis=-1)
        weights = np.moveaxis(self.weights[..., subjects], -1, 0)
        alone = spare < OWN_COEFFICIENT
        if (needed := alone & (np.abs(weights).max(axis=-1) > 1e-6 * np.abs(self.weights).max())).any():
            raise IdentificationError(
                f"The jackknife fails without {self.trial.name(subjects[needed.any(axis=1)])}: the arms cannot be "
                "compared without them. Use fewer covariates, or leave out an arm that has one subject."
            )
        own = self.residuals(responses)[np.arange(len(subjects)), subjects]
        return self.estimates(responses) - weights * (own / np.where(alone, np.inf, spare))[..., None]

    def describe(self) -> str:
        """The analysis, as a sentence."""
        terms = ", ".join([self.arms.column, *self.covariates]) if self.covariates else f"{self.arms.column} alone"
        return f"At each visit, least squares of the completed {self.trial.design.mean.response_name} on {terms}."

    def _encode(self, name: str) -> NDArray:
        """A covariate's columns, (m, n, k). It is a factor if it holds labels, or if the formula has ``C(name)``."""
        trial = self.trial
        trial.refuse_blank(name, np.arange(len(trial.subjects)), "the analysis adjusts for it")
        column = trial.column(name)
        frames.refuse_infinite(frames.plain_column(trial.frame[name]), trial.frame.index)
        written = [factor.expr.replace("`", "").replace(",", ")") for factor in trial.design.mean.encoder.terms.factors]
        is_declared = any(code.startswith(f"C({name})") for code in written)
        if frames.is_factor(column) or is_declared:
            if not (is_declared or frames.is_factor(trial.frame[name])):
                frames.refuse_numbers_as_text(frames.plain_column(trial.frame[name]), trial.frame.index, False)
            codes, levels = pd.factorize(column)
            return (codes[:, None] == np.arange(1, len(levels))).reshape(*trial.rows.shape, len(levels) - 1)
        if not (types.is_numeric_dtype(column) or types.is_object_dtype(column)):
            raise DataError(f"The covariate {name!r} holds {column.dtype} values. Give numbers or labels.")
        values = column.to_numpy(dtype=float).reshape(*trial.rows.shape, 1)
        return values - values[:1]


def _tidy(values: NDArray, responses: NDArray) -> NDArray:
    """Rounding error as zero, so that a baseline that is its own covariate gives no test."""
    return np.where(np.abs(values) < ROUNDING * np.abs(responses).max(initial=0), 0.0, values)
