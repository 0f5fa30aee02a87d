"""The rectangles' Numba kernels: C functions, compiled apart from the normal model's, each when first needed."""

from __future__ import annotations

import zlib
from functools import cache
from pathlib import Path

from numba import types
from numba.core.ccallback import CFunc
from numpy.typing import NDArray

from bayescov.families import interval
from bayescov.likelihood.compiled import kernels as normal_kernels
from bayescov.likelihood.compiled.kernels.compilation import compile_function
from bayescov.likelihood.compiled.kernels.references import reader
from bayescov.likelihood.latent.rectangles import frame
from bayescov.likelihood.latent.rectangles.kernels.integration import integrate
from bayescov.likelihood.latent.rectangles.kernels.margins import fill_ends
from bayescov.likelihood.latent.rectangles.kernels.sampling import evaluate

_margins_at = reader(frame.Margins)


def _source_stamp() -> int:
    """A checksum of every file that the kernels are made from. Numba's cache sees it in each one's closure."""
    paths = [*sorted(Path(__file__).parent.glob("*.py")), Path(frame.__file__), Path(interval.__file__)]
    return zlib.crc32(b"".join(path.read_bytes() for path in paths if path.is_file()), normal_kernels.source_stamp())


@cache
def ends() -> CFunc:
    """Fills in some `Margins`."""
    stamp = _source_stamp()

    def ends_kernel(address: int) -> int:
        _ = stamp
        fill_ends(_margins_at(address))
        return 0

    return compile_function(ends_kernel, types.int64(types.voidptr))


@cache
def integral() -> CFunc:
    """Runs an `Integration`."""
    stamp = _source_stamp()

    def integral_kernel(address: int) -> int:
        _ = stamp
        return integrate(address)

    return compile_function(integral_kernel, types.int64(types.voidptr))


@cache
def log_density() -> CFunc:
    """Runs a `Sampling`, as nutpie calls it."""
    stamp = _source_stamp()

    def density_kernel(size: int, point: NDArray, gradient: NDArray, value: NDArray, address: int) -> int:
        _ = stamp
        return evaluate(point, gradient, value, address)

    return compile_function(density_kernel, normal_kernels.SIGNATURE)
