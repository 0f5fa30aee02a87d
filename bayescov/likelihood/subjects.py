"""Each real subject's own Σ, for what collapsed data cannot give: replicates, residuals, pointwise densities."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from bayescov.base.chunks import chunks
from bayescov.design.batching import SubjectBatch, subject_batches
from bayescov.structures.bound import BoundStructure


def subject_covariances(bound: BoundStructure, theta: NDArray) -> Iterator[tuple[slice, SubjectBatch, NDArray]]:
    """Some rows of θ (draws, K), some subjects, and Σ of their patterns, (draws, P, k, k), until all are covered."""
    grid = bound.grid
    patterns = bound.design.patterns
    batches = subject_batches(grid, patterns)
    for draws in chunks(len(theta), len(patterns.of_subject) * grid.longest**2):
        parts = bound.parts(theta[draws])
        for batch in batches:
            series, place = np.unique(batch.series, return_inverse=True)
            cells = place[:, None, None], batch.visits[:, :, None], batch.visits[:, None, :]
            yield draws, batch, bound.assemble(parts, series)[:, *cells]


def draw_errors(bound: BoundStructure, theta: NDArray, random: np.random.Generator) -> NDArray:
    """One vector of errors (N,) on the design's measurements for each row of θ."""
    patterns = bound.design.patterns
    return colour(bound, theta, random.normal(size=(len(theta), int(patterns.counts @ patterns.lengths))))


def colour(bound: BoundStructure, theta: NDArray, white: NDArray) -> NDArray:
    """Lz for each row of θ and of z, (draws, N), where LL' = Σ."""
    errors = np.empty(white.shape)
    for draws, batch, covariance in subject_covariances(bound, theta):
        place = draws, batch.measurements
        errors[place] = batch.apply(np.linalg.cholesky(covariance), white[place])
    return errors


def error_sd(bound: BoundStructure, theta: NDArray) -> NDArray:
    """That of each of the design's measurements, (N,), at one θ."""
    patterns = bound.design.patterns
    sd = np.empty(int(patterns.counts @ patterns.lengths))
    for _, batch, covariance in subject_covariances(bound, theta[None]):
        sd[batch.measurements] = np.sqrt(covariance[0].diagonal(axis1=1, axis2=2))[batch.pattern]
    return sd


def whiteners(bound: BoundStructure, theta: NDArray) -> Iterator[tuple[SubjectBatch, NDArray]]:
    """Some subjects, and D^(−½)T of their patterns' measurements, (P, k, k), at one θ, until all are covered."""
    for _, batch, covariance in subject_covariances(bound, theta[None]):
        yield batch, np.linalg.inv(np.linalg.cholesky(covariance[0]))
