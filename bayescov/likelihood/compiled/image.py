"""A program as one array with no address in it, for compiled code that is cached, or run by several threads."""

from __future__ import annotations

import ctypes
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from bayescov.likelihood.compiled.frame import make_frame, pack
from bayescov.likelihood.compiled.program import Program

WORD = 8


def make_image(program: Program) -> NDArray[np.int64]:
    """A frame, with its arrays' offsets in bytes in place of their addresses, and then those arrays.

    Before it stand the number of words that it needs, the number of its offsets, and their places. Its last zeros
    are left off. To run it, copy it to cleared memory, and add that memory's address to each offset.
    """
    frame = make_frame(program.plan, program.tape, program.columns, program.family, True)
    words = np.array(pack(frame), dtype=np.int64)
    arrays = {place: member for place, member in enumerate(_members(frame)) if isinstance(member, np.ndarray)}
    owners = {id(_owner(array)): _owner(array) for array in arrays.values()}
    starts = {}
    memory = bytearray(words.nbytes)
    for owner in sorted(owners.values(), key=lambda owner: not owner.any()):
        starts[id(owner)] = len(memory)
        memory += ctypes.string_at(owner.ctypes.data, owner.nbytes) + bytes(-owner.nbytes % WORD)
    for place, array in arrays.items():
        words[place] += starts[id(_owner(array))] - _owner(array).ctypes.data
    memory[: words.nbytes] = words.tobytes()
    used = np.trim_zeros(np.frombuffer(memory, np.int64), "b")
    return np.concatenate([[len(memory) // WORD, len(arrays), *arrays], used], dtype=np.int64)


def _members(group: tuple) -> Iterator[object]:
    """In the order of `pack`."""
    for member in group:
        yield from _members(member) if isinstance(member, tuple) else [member]


def _owner(array: NDArray) -> NDArray:
    """The array whose memory this one views. Views of one array must go on sharing it."""
    return array.base if isinstance(array.base, np.ndarray) else array
