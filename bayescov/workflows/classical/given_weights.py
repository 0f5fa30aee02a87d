"""Weight matrices that the user gives, as whiteners."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.design.batching import SubjectBatch
from bayescov.errors import DataError, listing
from bayescov.likelihood.solvers.triangles import invert_lower
from bayescov.workflows.classical.working import Clusters, Weighting, Whitener


class GivenWeights(Weighting):
    """One matrix for all occasions, or a mapping from subject to matrix."""

    has_scale = True

    def __init__(self, weights: Any, clusters: Clusters, shared: bool) -> None:
        self._whitener = _read_weights(weights, clusters, shared)

    def whitener(self, cluster: SubjectBatch) -> NDArray:
        return self._whitener(cluster)


def _read_weights(weights: Any, clusters: Clusters, shared: bool) -> Whitener:
    panel = clusters.panel
    if isinstance(weights, Mapping):
        if missing := [subject for subject in panel.subjects if subject not in weights]:
            raise DataError(f"weights has no matrix for subject {listing(missing)}. Give one for every subject.")

        def own(places: NDArray) -> NDArray:
            subject = panel.subjects[panel.subject[places[0]]]
            labels = panel.clock.label(panel.times[panel.occasion[places]])
            return _root(weights[subject], labels, f"The weight matrix of subject {subject}").T

        return lambda cluster: np.array([own(places) for places in cluster.measurements])

    labels = panel.clock.label(panel.times) if shared else pd.RangeIndex(1, clusters.size + 1)
    inverse = np.linalg.inv(_root(weights, labels, "The weight matrix"))
    covariance = inverse.T @ inverse

    def common(cluster: SubjectBatch) -> NDArray:
        # A missed visit is marginalised out, so the sub-matrix is taken of W⁻¹.
        parts = covariance[cluster.visits[:, :, None], cluster.visits[:, None, :]]
        return invert_lower(np.linalg.cholesky(parts))[cluster.pattern]

    return common


def _root(given: Any, labels: pd.Index, name: str) -> NDArray:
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
