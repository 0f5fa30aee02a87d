"""Work on long arrays a part at a time, so that memory stays bounded."""

from __future__ import annotations

# The most numbers that one temporary array should hold.
CHUNK_VALUES = 4_000_000


def chunk_length(values_each: float) -> int:
    """How many items fit in a chunk, if each takes so many numbers. At least one does."""
    return max(int(CHUNK_VALUES // max(values_each, 1)), 1)


def chunks(count: int, values_each: float) -> list[slice]:
    """Slices that cover ``count`` items."""
    step = chunk_length(values_each)
    return [slice(first, min(first + step, count)) for first in range(0, count, step)]
