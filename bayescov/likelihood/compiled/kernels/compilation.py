"""How Numba compiles the kernel and its parts."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba import types
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., object])

# Sums may be reordered, but NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "_nrt": False}
NUMBERS = types.CPointer(types.float64)


def subroutine(function: Function) -> Function:
    """Compile as part of the kernel."""
    return cast(Function, register_jitable(no_cfunc_wrapper=True, **OPTIONS)(function))


def ordered_subroutine(function: Function) -> Function:
    """A `subroutine` whose sums stay in the order written."""
    return cast(Function, register_jitable(no_cfunc_wrapper=True, **OPTIONS | {"fastmath": {"contract"}})(function))


def compile_function(function: Callable[..., object], signature: Any) -> CFunc:
    """A C function. Its cache is beside the source, else in the user's cache folder, else there is none."""
    cached = numba.cfunc(signature, cache=True, **OPTIONS)
    # A damaged cache raises whatever its bytes lead pickle to. A fault of the function's own recurs at the end.
    with suppress(Exception):
        return cached(function)
    with suppress(Exception):
        FunctionCache(function).flush()
        return cached(function)
    return numba.cfunc(signature, **OPTIONS)(function)
