"""One chain's density as a model for nutpie: a C function where that is known to be safe, else a Python callback."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayescov.fitting.sample.precondition import Density
from bayescov.likelihood.compiled.program import Evaluator

# nutpie does not document how its Numba back end calls C, and a wrong guess would crash, so only these are trusted.
KNOWN_VERSIONS = ("0.16.",)
SUPPORTED = "nutpie>=0.16.8,<0.17"
RECORD = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, ctypes.c_uint64, *[ctypes.c_void_p] * 3)

Start = Callable[[int], NDArray]
Observer = Callable[[NDArray], None]


def unfamiliar(consequence: str) -> str:
    """What to say of a nutpie whose private parts have changed."""
    import nutpie

    return f"nutpie {nutpie.__version__} {consequence}. Run pip install '{SUPPORTED}', or upgrade bayescov."


def python_model(density: Density, size: int, start: Start, observe: Observer, kept: int | None = None) -> Any:
    """A model that records its first ``kept`` coordinates as ``v``, and shows each draw to ``observe``.

    No callback may raise.
    """

    def record(position: NDArray) -> dict[str, NDArray]:
        v = np.array(position)
        observe(v)
        return {"v": v[:kept]}

    layout = [np.dtype(float)], [(kept or size,)], ["v"]
    try:
        from nutpie.compiled_pyfunc import from_pyfunc

        return from_pyfunc(size, lambda: density, lambda *_: record, *layout, make_initial_point_fn=start)
    except (ImportError, TypeError) as error:
        raise ImportError(unfamiliar("takes no density from Python in the usual way, so it cannot sample")) from error


def native_model(
    evaluator: Evaluator, size: int, start: Start, observe: Observer, kept: int | None = None
) -> Any | None:
    """As `python_model`, with the same draws, but gradients never enter Python. None if nutpie may not take it."""
    import nutpie

    if not nutpie.__version__.startswith(KNOWN_VERSIONS):
        return None
    kept = kept or size
    v = np.zeros(size)
    address = v.ctypes.data

    @RECORD
    def record(n_inputs: int, n_outputs: int, position: int, output: int, frame: int) -> int:
        ctypes.memmove(output, position, v[:kept].nbytes)
        ctypes.memmove(address, position, v.nbytes)
        observe(v)
        return 0

    try:
        kind = nutpie.compile_pymc.CompiledPyMCModel
        # Only later releases have this field.
        newer: dict[str, Any] = {"shared_var_keys": {}} if "shared_var_keys" in kind.__dataclass_fields__ else {}
        model = kind(
            compiled_logp_func=evaluator,
            compiled_expand_func=SimpleNamespace(address=ctypes.cast(record, ctypes.c_void_p).value, owner=record),
            initial_point_func=start,
            user_data=evaluator.words,
            n_expanded=kept,
            shape_info=(["v"], [slice(0, kept)], [(kept,)]),
            _n_dim=size,
            _shapes={"v": (kept,)},
            _coords={},
            dims={},
            shared_data={},
            logp_func=None,
            expand_func=None,
            **newer,
        )
        model._make_model(np.zeros(size))
    except (AttributeError, LookupError, TypeError, ValueError):
        return None
    return model
