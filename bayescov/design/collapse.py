"""Replace the subjects of each visit pattern by a few pseudo-subjects with the same likelihood.

Subjects who share a Σ enter only through Σᵢ rᵢrᵢ'. Lay each one's (Xᵢ, yᵢ) out as a row of A. Any B
with B'B = A'A gives the same sum for every β, and a rank-revealing QR finds the shortest B.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from bayescov.base.chunks import chunk_length
from bayescov.design.layout import ranges
from bayescov.design.limits import check_design_size
from bayescov.design.mean import MeanDesign
from bayescov.design.occasions import Patterns

MAX_COLLAPSED_VALUES = 1_000_000_000
# Columns of unit length; what lies below this is rounding error.
RANK_TOLERANCE = 1e-13


@dataclass(frozen=True, eq=False)
class Collapsed:
    """Q pseudo-subjects, sorted by pattern, with M measurements in all.

    Attributes
    ----------
    values : (M, p + 1)
        X beside y.
    pattern : (Q,)
    """

    values: NDArray
    pattern: NDArray


def collapse(mean: MeanDesign, patterns: Patterns, subjects: NDArray | None = None) -> Collapsed:
    """Collapse all subjects, or those that the mask ``subjects`` keeps."""
    members = np.argsort(patterns.of_subject, kind="stable")
    if subjects is not None:
        members = members[subjects[members]]
    pattern = patterns.of_subject[members]
    counts = np.bincount(pattern, minlength=len(patterns.counts))
    bounds = np.r_[0, np.cumsum(counts)]
    # The responses alone have rank min(subjects, visits), so small patterns cannot shrink.
    large = counts > patterns.lengths + 2
    check_design_size(int((counts * patterns.lengths)[~large].sum()), len(mean.column_sums), MAX_COLLAPSED_VALUES)
    pieces, owners = [_stack(mean, members[~large[pattern]])], [pattern[~large[pattern]]]
    for k in np.flatnonzero(large):
        block = _collapse_pattern(mean, members[bounds[k] : bounds[k + 1]], patterns.lengths[k])
        pieces.append(block.reshape(-1, block.shape[-1]))
        owners.append(np.full(len(block), k))
    owner = np.concatenate(owners)
    lengths = patterns.lengths[owner]
    order = np.argsort(owner, kind="stable")
    rows = ranges((np.cumsum(lengths) - lengths)[order], lengths[order])
    return Collapsed(np.concatenate(pieces)[rows], owner[order])


def _stack(mean: MeanDesign, subjects: NDArray) -> NDArray:
    rows = ranges(mean.panel.starts[subjects], mean.panel.counts[subjects])
    return np.column_stack([mean.rows(rows), mean.response[rows]])


def _collapse_pattern(mean: MeanDesign, subjects: NDArray, visits: int) -> NDArray:
    width = len(mean.encoder.columns) + 1
    step = max(chunk_length(visits * width), 4 * visits)
    block = np.empty((0, visits, width))
    for first in range(0, len(subjects), step):
        chunk = _stack(mean, subjects[first : first + step]).reshape(-1, visits, width)
        block = _shorten(np.concatenate([block, chunk]) if len(block) else chunk)
    return block


def _shorten(block: NDArray) -> NDArray:
    """(subjects, visits, p + 1) to as few subjects as keep every cross-product."""
    count, visits, width = block.shape
    flat = block.reshape(count, -1)
    is_response = np.arange(visits * width) % width == width - 1
    # Dummy coding repeats most columns, and a random projection finds the copies cheaply.
    probe = np.random.default_rng(0).uniform(1, 2, count) @ flat
    _, distinct, source = np.unique(probe[~is_response], return_index=True, return_inverse=True)
    design, response = flat[:, np.flatnonzero(~is_response)[distinct]], flat[:, is_response]

    lengths = np.linalg.norm(design, axis=0)
    basis, triangle, _ = linalg.qr(
        design / np.where(lengths > 0, lengths, 1), mode="economic", pivoting=True, check_finite=False
    )
    basis = basis[:, np.abs(np.diag(triangle)) > RANK_TOLERANCE]
    # The response is never truncated, so a large mean costs no digits of the residuals.
    explained = basis.T @ response
    rest = np.linalg.qr(response - basis @ explained, mode="r")
    rank = basis.shape[1]
    if rank + len(rest) >= count:
        return block
    short = np.zeros((rank + len(rest), visits * width))
    short[:rank, ~is_response] = (basis.T @ design)[:, source]
    short[:, is_response] = np.concatenate([explained, rest])
    return short.reshape(-1, visits, width)
