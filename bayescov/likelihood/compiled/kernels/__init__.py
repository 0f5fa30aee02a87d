"""The log density and its gradient as one Numba kernel, for samplers.

It knows no structure, prior or data shape, so a machine compiles it once. It is a C function that keeps no state and
needs no interpreter lock.

Arrays arrive as bare pointers, which compile fastest, and matrices lie by rows. Importing Numba takes about a second,
so import this package only to sample.
"""

from __future__ import annotations

import zlib
from functools import cache
from pathlib import Path

from numba import types
from numba.core.ccallback import CFunc

from bayescov.likelihood.compiled.kernels.compilation import NUMBERS, compile_function
from bayescov.likelihood.compiled.kernels.evaluation import evaluator

# That of nutpie's log densities.
SIGNATURE = types.int64(types.uint64, NUMBERS, NUMBERS, NUMBERS, types.voidptr)
# Outside this package, the modules whose constants and layouts are compiled in.
LAYOUTS = ("frame.py", "plan.py", "tape.py")


def source_stamp(folder: Path = Path(__file__).parent) -> int:
    """A checksum of every file that the kernel is made from."""
    paths = [*sorted(folder.glob("*.py")), *(folder.parent / name for name in LAYOUTS)]
    return zlib.crc32(b"".join(path.read_bytes() for path in paths if path.is_file()))


@cache
def log_density() -> CFunc:
    """The kernel, compiled or read from the cache."""
    return compile_function(evaluator(source_stamp()), SIGNATURE)
