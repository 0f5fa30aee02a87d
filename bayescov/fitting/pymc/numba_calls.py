"""The kernel, called from PyTensor's Numba back end, which nutpie and PyMC 6 use."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import cast

import numba
import numpy as np
from llvmlite import binding
from numba import types
from numpy.typing import NDArray
from pytensor.link.numba.dispatch.basic import numba_njit

from bayescov.likelihood.compiled import kernels

# Cached code cannot hold the kernel's address, so it finds it by this name.
SYMBOL = "bayescov_log_density"
KERNEL = cast("Callable[..., int]", types.ExternalFunction(SYMBOL, kernels.SIGNATURE))


def run_image(theta: NDArray, residual: NDArray, image: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """`Total`, in a copy of the image, so that threads share no memory. Loops compile far sooner than slices."""
    first = 2 + image[1]
    memory = np.empty(image[0], np.int64)
    for k in range(len(image) - first):
        memory[k] = image[numba.uint64(first + k)]
    for k in range(len(image) - first, len(memory)):
        memory[numba.uint64(k)] = 0
    for k in range(2, first):
        memory[image[k]] += np.int64(memory.ctypes.data)
    size = len(theta) + len(residual)
    point = np.empty(size)
    gradient = np.empty(size)
    value = np.empty(())
    for k in range(len(theta)):
        point[k] = theta[k]
    for k in range(len(residual)):
        point[numba.uint64(len(theta) + k)] = residual[k]
    if KERNEL(size, point.ctypes, gradient.ctypes, value.ctypes, memory.ctypes):
        value[()] = -np.inf
        for k in range(size):
            gradient[k] = 0.0
    return value, gradient[: len(theta)], gradient[len(theta) :]


def kernel_call() -> tuple[Callable[..., object], str]:
    """`run_image` for PyTensor to compile, and its key in PyTensor's cache."""
    binding.add_symbol(SYMBOL, kernels.log_density().address)
    return numba_njit(run_image), f"{SYMBOL}_{zlib.crc32(Path(__file__).read_bytes())}"
