"""The one module that knows how ArviZ 0.23 differs from 1."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from bayescov.errors import SpecificationError, thread_filter

# A Pareto tail is fitted to a fifth of the draws, and needs five.
MIN_PSIS_DRAWS = 25
POWER_STEP = 0.01


@cache
def arviz() -> Any:
    """ArviZ, imported without its notice about the next major version."""
    with thread_filter("ignore", FutureWarning):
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

    return xarray.DataTree.from_dict({name: _without_slashes(group) for name, group in groups.items()})


def tree_name(name: str) -> str:
    """A variable's name in a DataTree, where a slash would separate the parts of a path."""
    return name.replace("/", "_")


def _without_slashes(dataset: Any) -> Any:
    names = {*dataset.variables, *dataset.dims}
    return dataset.rename({name: tree_name(name) for name in names if "/" in str(name)})


def groups_of(idata: Any) -> dict[str, Any]:
    """One xarray Dataset per group; the inverse of `make_idata`."""
    if hasattr(idata, "children"):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def is_idata(value: object) -> bool:
    """Whether this is the container of either generation."""
    return any(kind.__name__ in ("InferenceData", "DataTree") for kind in type(value).__mro__)


def comparison_columns(elpd: Any, p: Any) -> dict[str, Any]:
    """The further columns that ArviZ 0.23's ``plot_compare`` reads."""
    return {} if uses_datatree() else {"elpd_loo": elpd, "p_loo": p, "scale": "log"}


def convergence(draws: NDArray) -> dict[str, NDArray]:
    """ArviZ's diagnostics for draws of shape (chains, draws, k)."""
    import xarray

    az = arviz()
    data = xarray.Dataset({"x": (("chain", "draw", "entry"), draws)})
    tail = {"prob": (0.05, 0.95)} if uses_datatree() else {}
    with thread_filter("ignore"), np.errstate(all="ignore"):
        return {
            "mcse": az.mcse(data, method="mean")["x"].to_numpy(),
            "ess_bulk": az.ess(data, method="bulk")["x"].to_numpy(),
            "ess_tail": az.ess(data, method="tail", **tail)["x"].to_numpy(),
            "r_hat": az.rhat(data)["x"].to_numpy() if len(draws) > 1 else np.full(draws.shape[-1], np.nan),
        }


def pareto_k_limit(draws: int) -> float:
    """The largest Pareto k at which importance sampling is reliable, as ArviZ sets it."""
    return min(1 - 1 / float(np.log10(draws)), 0.7)


def psis(log_ratios: NDArray, relative_ess: float = 1.0) -> tuple[NDArray, NDArray]:
    """ArviZ's Pareto-smoothed log weights, normalised along the last axis, and each Pareto k."""
    draws = log_ratios.shape[-1]
    if draws < MIN_PSIS_DRAWS:
        raise SpecificationError(f"Importance sampling needs {MIN_PSIS_DRAWS} or more draws, not {draws}. Take more.")
    # The versions round the tail's length in opposite directions, and treat ties differently. Neither arises here.
    tail = max(int(min(draws / 5, 3 * np.sqrt(draws / relative_ess))), 5)
    untied = log_ratios - log_ratios.max(axis=-1, keepdims=True) + np.linspace(0, 1e-9, draws)
    with thread_filter("ignore"), np.errstate(all="ignore"):
        if uses_datatree():
            from arviz_stats.base import array_stats

            # This one takes log likelihoods, which are minus the log ratios.
            weights, k = array_stats.psislw(-untied, r_eff=9 * draws / (tail + 0.5) ** 2)
        else:
            weights, k = arviz().psislw(untied, reff=9 * draws / (tail - 0.5) ** 2)
    # When a few draws have all the weight, the tail underflows and cannot be fitted.
    failed = ~np.isfinite(k) | np.isnan(weights).any(axis=-1)
    return np.where(failed[..., None], special.log_softmax(untied, axis=-1), weights), np.where(failed, np.inf, k)


def power_scaling(draws: NDArray, log_density: NDArray) -> NDArray:
    """ArviZ's sensitivity of each column of ``draws`` to a power of the density that has these logs."""
    sensitivity = np.zeros(draws.shape[1])
    varying = np.flatnonzero(np.ptp(draws, axis=0) != 0)
    if not (len(varying) and np.ptp(log_density) > 0):
        return sensitivity
    # ArviZ 1's own front end smooths these weights differently from 0.23's, so they are made here.
    powers = 1 / (1 + POWER_STEP), 1 + POWER_STEP
    lower, upper = (np.exp(psis((power - 1) * log_density)[0]) for power in powers)
    if uses_datatree():
        from arviz_stats.base import array_stats

        for entry in varying:
            sensitivity[entry] = array_stats.power_scale_sense(draws[None, :, entry], lower[None], upper[None], *powers)
    else:
        with thread_filter("ignore"), np.errstate(all="ignore"):
            data = arviz().from_dict({"x": draws[None, :, varying]}, log_likelihood={"y": log_density[None, :, None]})
            sensitivity[varying] = arviz().psens(data, component="likelihood", delta=POWER_STEP)["x"]
    return sensitivity


def set_group(idata: Any, name: str, dataset: Any) -> None:
    """Add a group to ArviZ's container, or replace it."""
    if uses_datatree():
        idata[name] = _without_slashes(dataset)
        return
    if name in idata.groups():
        delattr(idata, name)
    idata.add_groups({name: dataset})
