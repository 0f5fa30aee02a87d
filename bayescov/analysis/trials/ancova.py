"""The analysis of completed data: least squares on the arm and covariates, at each visit."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bayescov.analysis.trials.adjustment import Covariates, read_adjustment
from bayescov.analysis.trials.trial_data import Arms, Trial
from bayescov.design.rank import independent_columns
from bayescov.errors import IdentificationError, listing

# A subject whose leverage is this near to one has a coefficient to themselves.
OWN_COEFFICIENT = 1e-9
ROUNDING = 1e-11


class Ancova:
    """The c differences from the reference arm at n visits, as linear functions of m subjects' responses.

    Attributes
    ----------
    offset : (m, n)
        What must be taken off completed data to give those responses.
    weights : (n, c, m)
    bases
        For each visit, an orthonormal basis (m, q) of its design.
    df : (n,)
        The residual degrees of freedom.
    """

    def __init__(self, trial: Trial, arms: Arms, covariates: Covariates) -> None:
        self.trial = trial
        self.arms = arms
        self.adjustment = read_adjustment(trial, arms, covariates)
        self.offset = self.adjustment.offset
        m, n = trial.rows.shape
        indicators = (arms.codes[:, None] == arms.others).astype(float)
        self.bases = []
        self.weights = np.empty((n, indicators.shape[1], m))
        for visit, columns in enumerate(self.adjustment.columns):
            # Centred, so that a covariate with a large mean does not pass for the intercept.
            design = np.column_stack([np.ones(m), columns - columns[:1], indicators])
            kept = independent_columns(design)
            if not kept[1 + columns.shape[1] :].all() or kept.sum() >= m:
                raise IdentificationError(
                    f"With the covariates {listing(self.adjustment.names)}, least squares cannot compare the levels "
                    f"of {arms.column!r}: they determine the arm, or leave no residual. Use fewer."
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

    def describe(self) -> str:
        """The analysis, in words."""
        names = dict.fromkeys(self.adjustment.names)
        terms = ", ".join([self.arms.column, *names]) if names else f"{self.arms.column} alone"
        response = self.trial.design.mean.response_name + (", less the offset," if self.offset.any() else "")
        method = "least squares" if self.trial.model.weights is None else "unweighted least squares"
        return " ".join([f"At each visit, {method} of the completed {response} on {terms}.", *self.adjustment.notes])


class LeftOut:
    """The analysis without one subject, of responses ``known + loadings @ values``, at a cost free of m.

    Parameters
    ----------
    known : (m, n)
    loadings : (m, r)
        By default r is zero.
    """

    def __init__(self, ancova: Ancova, known: NDArray, loadings: sparse.csr_array | None = None) -> None:
        self.ancova = ancova
        self.known = known
        self.loadings = sparse.csr_array((len(known), 0)) if loadings is None else loadings
        self.scale = np.abs(known).max()
        self.least_weight = 1e-6 * np.abs(ancova.weights).max()
        # At each visit, the c differences and the q projections on its basis: of the known part, and of the loadings.
        maps = [
            np.column_stack([weights.T, basis]) for weights, basis in zip(ancova.weights, ancova.bases, strict=True)
        ]
        self.of_known = [column @ each for column, each in zip(known.T, maps, strict=True)]
        self.of_loadings = [self.loadings.T @ each for each in maps]

    def differences(self, subjects: NDArray, values: NDArray | None = None) -> NDArray:
        """(k, n, c), when each of k subjects is left out of the responses that their own values, (k, r, n), give."""
        ancova = self.ancova
        n, c, _ = ancova.weights.shape
        values = np.empty((len(subjects), 0, n)) if values is None else values
        own = self.known[subjects] + np.einsum("kr,krn->kn", self.loadings[subjects].toarray(), values)
        differences = np.empty((len(subjects), n, c))
        for visit, basis in enumerate(ancova.bases):
            sums = self.of_known[visit] + values[..., visit] @ self.of_loadings[visit]
            residuals = own[:, visit] - np.sum(basis[subjects] * sums[:, c:], axis=1)
            spare = 1 - np.sum(basis[subjects] ** 2, axis=1)
            weights = ancova.weights[visit][:, subjects].T
            alone = spare < OWN_COEFFICIENT
            if (needed := alone & (np.abs(weights).max(axis=1) > self.least_weight)).any():
                raise IdentificationError(
                    f"The jackknife fails without {ancova.trial.name(subjects[needed])}: the arms cannot be compared "
                    "without them. Use fewer covariates, or leave out an arm that has one subject."
                )
            differences[:, visit] = sums[:, :c] - weights * (residuals / np.where(alone, np.inf, spare))[:, None]
        return _tidy(differences, np.append(own, self.scale))


def _tidy(values: NDArray, responses: NDArray) -> NDArray:
    """Rounding error as zero, so that a baseline that is its own covariate gives no test."""
    return np.where(np.abs(values) < ROUNDING * np.abs(responses).max(initial=0), 0.0, values)
