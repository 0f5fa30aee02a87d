"""How Numba compiles the kernel and its parts."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast, get_type_hints

import numba
from numba import types
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc
from numba.extending import intrinsic, register_jitable

from bayescov.likelihood.compiled.frame import entry_type

Function = TypeVar("Function", bound=Callable[..., object])
Layout = TypeVar("Layout")

# Sums may be reordered, but NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "_nrt": False}
NUMBERS = types.CPointer(types.float64)


def subroutine(function: Function) -> Function:
    """Compile as part of the kernel."""
    return cast(Function, register_jitable(no_cfunc_wrapper=True, **OPTIONS)(function))


def ordered_subroutine(function: Function) -> Function:
    """A `subroutine` whose sums stay in the order written."""
    return cast(Function, register_jitable(no_cfunc_wrapper=True, **OPTIONS | {"fastmath": {"contract"}})(function))


def reader(kind: type[Layout]) -> Callable[[int], Layout]:
    """For use in a kernel: the named tuple of this kind that `pack` laid out at an address."""

    @intrinsic
    def read(typing_context: Any, address: Any) -> Any:
        members = _numba_type(kind)

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.load(builder.bitcast(arguments[0], context.get_value_type(members).as_pointer()))

        return members(address), generate

    return cast(Callable[[int], Layout], read)


def _numba_type(kind: Any) -> Any:
    if kind is int:
        return types.int64
    if hasattr(kind, "_fields"):
        return types.BaseTuple.from_types([_numba_type(field) for field in get_type_hints(kind).values()], kind)
    return types.CPointer(numba.from_dtype(entry_type(kind)))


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
