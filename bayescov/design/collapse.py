"""Replace the subjects of each visit pattern by a few pseudo-subjects with the same likelihood.

Subjects who share a Σ enter only through Σᵢ rᵢrᵢ'. Lay each one's (Xᵢ, yᵢ) out as a row of A. Any B
with B'B = A'A gives the same sum for every β, and a rank-revealing QR finds the shortest B.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from bayescov.base.chunks import chunk_length
from bayescov.base.memory import Need, require_memory
from bayescov.design.layout import ranges
from bayescov.design.mean import MeanDesign
from bayescov.design.occasions import Patterns
from bayescov.design.shared_effects import SharedEffects
from bayescov.design.twins import means_and_contrasts, twin_labels

# Columns of unit length; what lies below this is rounding error.
RANK_TOLERANCE = 1e-13
# Clusters are many, and a factorisation for each must save at least this many subjects to repay its cost.
MIN_SAVING = 20


class SharedColumns(NamedTuple):
    """Z of the shared effects: each measurement's r ``values`` and their ``places``, both (M, r)."""

    values: NDArray
    places: NDArray


@dataclass(frozen=True, eq=False)
class Collapsed:
    """Q pseudo-subjects, sorted by pattern, with M measurements in all.

    Attributes
    ----------
    values : (M, p + 1)
        X beside y.
    pattern : (Q,)
    rows : (M,)
        Each measurement's place in the panel, if the subjects were kept whole.
    """

    values: NDArray
    pattern: NDArray
    shared: SharedColumns | None = None
    rows: NDArray | None = None


def collapse(
    mean: MeanDesign,
    patterns: Patterns,
    subjects: NDArray | None = None,
    shared: SharedEffects | None = None,
    shorten: bool = True,
) -> Collapsed:
    """Collapse all subjects, or those that the mask ``subjects`` keeps. Only those who meet the same effects mix.

    Without ``shorten``, the subjects themselves are put in order of pattern.
    """
    panel = mean.panel
    kind = patterns.of_subject if shared is None else patterns.of_subject * len(shared.alike) + shared.alike
    members = np.argsort(kind, kind="stable")
    if subjects is not None:
        members = members[subjects[members]]

    def rows_of(some: NDArray) -> NDArray:
        return ranges(panel.starts[some], panel.counts[some])

    def stack(some: NDArray) -> NDArray:
        rows = rows_of(some)
        effects = [] if shared is None else [shared.values(rows)]
        return np.column_stack([mean.rows(rows), *effects, mean.linear_response[rows]])

    # Each pseudo-subject has an example: a real subject of its kind.
    pieces = []
    examples = []
    if shared is not None and shorten:
        twins = twin_labels(panel, shared, kind)
        pooled = _worth_pooling(patterns, members, kind, twins)
        width = stack(members[:1]).shape[1]
        used, firsts = np.unique(patterns.of_subject[members[pooled]], return_index=True)
        for k, alike in zip(used, np.split(members[pooled], firsts)[1:], strict=True):
            for block, some in _pool_pattern(stack, alike, twins, patterns.lengths[k], width):
                pieces.append(block.reshape(-1, width))
                examples.append(some)
        members = members[~pooled]
    firsts, counts = np.unique(kind[members], return_index=True, return_counts=True)[1:]
    visits = panel.counts[members[firsts]]
    # The responses alone have rank min(subjects, visits), so small patterns cannot shrink.
    large = shorten & (counts > visits + (2 if shared is None else MIN_SAVING))
    whole = members[~np.repeat(large, counts)]
    require_memory(need_of_mean(int(panel.counts[whole].sum()), stack(members[:1]).shape[1]))
    pieces.append(stack(whole))
    examples.append(whole)
    for k in np.flatnonzero(large):
        block = _collapse_pattern(stack, members[firsts[k] : firsts[k] + counts[k]], visits[k], pieces[0].shape[1])
        pieces.append(block.reshape(-1, block.shape[-1]))
        examples.append(np.full(len(block), members[firsts[k]]))
    example = np.concatenate(examples)
    lengths = panel.counts[example]
    order = np.argsort(kind[example], kind="stable")
    values = np.concatenate(pieces)[ranges((np.cumsum(lengths) - lengths)[order], lengths[order])]
    pattern = patterns.of_subject[example[order]]
    rows = None if shorten else rows_of(whole)
    if shared is None:
        return Collapsed(values, pattern, rows=rows)
    places = shared.places(rows_of(example[order]))
    effects = slice(-1 - places.shape[1], -1)
    columns = SharedColumns(values[:, effects].copy(), places)
    return Collapsed(np.delete(values, effects, axis=1), pattern, columns, rows)


def need_of_mean(rows: int, columns: int) -> Need:
    """The memory that a fit takes for X beside y, once they are collapsed."""
    return Need(
        9.0 * rows * columns + 12.0 * columns**2,
        f"a mean of {columns - 1:,} columns on {rows:,} rows",
        "Use fewer terms in the mean, or fit a part of the subjects.",
    )


def _worth_pooling(patterns: Patterns, members: NDArray, kind: NDArray, twins: NDArray) -> NDArray:
    """A mask of the members whose kind has few sets of twins, and whose pattern has many twins."""
    pattern = patterns.of_subject[members]
    limits = patterns.lengths + MIN_SAVING
    leads = np.zeros(len(members), dtype=bool)
    leads[np.unique(twins[members], return_index=True)[1]] = True
    own_kind = np.unique(kind[members], return_inverse=True)[1]
    few_sets = np.bincount(own_kind, leads)[own_kind] <= limits[pattern]
    return few_sets & (np.bincount(pattern, few_sets & ~leads, len(limits)) > limits)[pattern]


def _pool_pattern(
    stack: Callable[[NDArray], NDArray], subjects: NDArray, twins: NDArray, visits: int, width: int
) -> Iterator[tuple[NDArray, NDArray]]:
    """Blocks of the twins' means, and last of the collapsed contrasts, each with its examples."""
    subjects = subjects[np.argsort(twins[subjects], kind="stable")]
    step = max(chunk_length(visits * width), 4 * visits)
    pool = np.empty((0, visits, width))
    for some in np.split(subjects, np.arange(step, len(subjects), step)):
        firsts = np.unique(twins[some], return_index=True)[1]
        means, contrasts = means_and_contrasts(stack(some).reshape(-1, visits, width), firsts)
        yield means, some[firsts]
        if len(contrasts):
            pool = _shorten(np.concatenate([pool, contrasts]))
    yield pool, np.full(len(pool), subjects[0])


def _collapse_pattern(stack: Callable[[NDArray], NDArray], subjects: NDArray, visits: int, width: int) -> NDArray:
    step = max(chunk_length(visits * width), 4 * visits)
    block = np.empty((0, visits, width))
    for first in range(0, len(subjects), step):
        chunk = stack(subjects[first : first + step]).reshape(-1, visits, width)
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
    design = flat[:, np.flatnonzero(~is_response)[distinct]]
    response = flat[:, is_response]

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
