"""Weight matrices that the user gives, as whiteners."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from bayescov.design.batching import SubjectBatch
from bayescov.design.design import Design
from bayescov.errors import DataError, listing
from bayescov.likelihood.solvers.triangles import invert_lower
from bayescov.workflows.classical.working import Weighting

WeightMatrices = ArrayLike | Mapping[Hashable, ArrayLike]


class CommonWeights(Weighting):
    """One matrix for all occasions, held as its inverse."""

    has_scale = True

    def __init__(self, covariance: NDArray) -> None:
        self.covariance = covariance

    def whitener(self, cluster: SubjectBatch) -> NDArray:
        # A missed visit is marginalised out, so the sub-matrix is taken of W⁻¹.
        parts = self.covariance[cluster.visits[:, :, None], cluster.visits[:, None, :]]
        return invert_lower(np.linalg.cholesky(parts))[cluster.pattern]


class OwnWeights(Weighting):
    """A matrix for each subject. ``roots`` (N, most visits) has each measurement's row of its Cholesky factor."""

    has_scale = True

    def __init__(self, roots: NDArray) -> None:
        self.roots = roots

    def whitener(self, cluster: SubjectBatch) -> NDArray:
        return self.roots[cluster.measurements, : cluster.measurements.shape[1]].mT


def read_weights(weights: WeightMatrices, design: Design) -> Weighting:
    """The user's ``weights``, checked."""
    panel = design.panel
    schedule = design.covariance.grid.schedule
    if not isinstance(weights, Mapping):
        labels = panel.clock.label(panel.times) if schedule.shared else pd.RangeIndex(1, schedule.size + 1)
        inverse = np.linalg.inv(_root(weights, labels, "The weight matrix"))
        return CommonWeights(inverse.T @ inverse)
    if missing := [subject for subject in panel.subjects if subject not in weights]:
        raise DataError(f"weights has no matrix for subject {listing(missing)}. Give one for every subject.")
    labels = panel.clock.label(panel.time)
    roots = np.zeros((len(labels), panel.counts.max()))
    for subject, first, count in zip(panel.subjects, panel.starts[:-1], panel.counts, strict=True):
        own = slice(first, first + count)
        roots[own, :count] = _root(weights[subject], labels[own], f"The weight matrix of subject {subject}")
    return OwnWeights(roots)


def _root(given: ArrayLike, labels: pd.Index, name: str) -> NDArray:
    """The Cholesky factor of a weight matrix for the visits ``labels``."""
    if isinstance(given, pd.DataFrame) and set(given.index) == set(given.columns) == set(labels):
        given = given.loc[labels, labels]
    elif isinstance(given, pd.DataFrame) and not isinstance(given.index, pd.RangeIndex):
        raise DataError(f"{name} is labelled {listing(given.index)}, but the visits are {listing(labels)}. Relabel it.")
    try:
        matrix = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"{name} must hold numbers. Give one matrix, or a dict of them by subject.") from None
    if matrix.shape != (len(labels),) * 2:
        raise DataError(
            f"{name} has shape {matrix.shape}, but needs a row and a column for each of {listing(labels)}. "
            "Give one matrix for all occasions, or a dict with a matrix for each subject's own measurements."
        )
    if np.isfinite(matrix).all() and np.abs(matrix - matrix.T).max() <= 1e-8 * np.abs(matrix).max():
        try:
            return np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            pass
    raise DataError(f"{name} is not symmetric and positive definite. Give the inverse of a covariance matrix.")
