"""The one module that knows how PyMC 5 differs from 6, and ArviZ 0.23 from 1."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray


@cache
def arviz() -> Any:
    """ArviZ, imported without its notice about the next major version."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz


def uses_datatree() -> bool:
    """Whether this is ArviZ 1, whose container is xarray's DataTree."""
    return int(arviz().__version__.split(".")[0]) >= 1


def make_idata(groups: Mapping[str, Any]) -> Any:
    """ArviZ's container, from one xarray Dataset per group."""
    if not uses_datatree():
        return arviz().InferenceData(**groups)
    import xarray

    return xarray.DataTree.from_dict(dict(groups))


def groups_of(idata: Any) -> dict[str, Any]:
    """One xarray Dataset per group; the inverse of `make_idata`."""
    if uses_datatree():
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def convergence(draws: NDArray) -> dict[str, NDArray]:
    """ArviZ's diagnostics for draws of shape (chains, draws, k)."""
    import xarray

    az, data = arviz(), xarray.Dataset({"x": (("chain", "draw", "entry"), draws)})
    tail = {"prob": (0.05, 0.95)} if uses_datatree() else {}
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return {
            "mcse": az.mcse(data, method="mean")["x"].to_numpy(),
            "ess_bulk": az.ess(data, method="bulk")["x"].to_numpy(),
            "ess_tail": az.ess(data, method="tail", **tail)["x"].to_numpy(),
            "r_hat": az.rhat(data)["x"].to_numpy() if len(draws) > 1 else np.full(draws.shape[-1], np.nan),
        }


def gradient_method(op: type) -> str:
    """The name under which a PyTensor operation defines its gradient."""
    return "pullback" if hasattr(op, "pullback") else "L_op"


def compile_mode() -> Any:
    """PyTensor's C back end, or its interpreter without a compiler. PyMC 6's default, Numba, is slower to start."""
    import pytensor

    return pytensor.compile.mode.Mode(linker="cvm" if pytensor.config.cxx else "vm", optimizer="fast_run")
