"""Run nutpie's NUTS on a preconditioned posterior."""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayescov.errors import SpecificationError, check_choice, listing
from bayescov.fitting.precondition import Preconditioner, precondition
from bayescov.problem import Problem
from bayescov.structures.base import check_count

ENGINES = ("pymc", "numpy")
# nutpie's names for the sampler's statistics, and ArviZ's.
STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
    "maxdepth_reached": "reached_max_treedepth",
}
Density = Callable[[NDArray], tuple[float, NDArray]]


@dataclass(frozen=True, eq=False)
class Chains:
    """Draws of (β, θ), (chains, draws, p + K), with the sampler's statistics and the settings that repeat them."""

    values: NDArray
    statistics: dict[str, NDArray]
    settings: dict[str, Any]


def resolve_seed(seed: Any) -> int:
    """A whole number that reproduces a run: the one given, or a new one."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**31))
    if isinstance(seed, bool) or not isinstance(seed, Integral) or not 0 <= int(seed) < 2**63:
        raise SpecificationError(f"seed must be a whole number from 0 to 2**63 − 1, or None, but got {seed!r}.")
    return int(seed)


def sample_chains(
    problem: Problem,
    *,
    draws: int = 1000,
    chains: int = 4,
    tune: int | None = None,
    seed: Any = None,
    target_accept: float | None = None,
    engine: str = "pymc",
    progress: bool = False,
) -> Chains:
    """Sample; see `Model.sample`."""
    check_choice("engine", engine, ENGINES)
    hierarchical = any(parameter.role for parameter in problem.bound.parameters)
    tune = (1000 if hierarchical else 300) if tune is None else tune
    for name, count, least in (("draws", draws, 4), ("chains", chains, 1), ("tune", tune, 10)):
        check_count(name, count, least)
    if target_accept is None:
        target_accept = 0.95 if hierarchical else 0.8 if problem.bound.linear else 0.9
    if not (isinstance(target_accept, float) and 0 < target_accept < 1):
        raise SpecificationError(f"target_accept must lie strictly between 0 and 1, but got {target_accept!r}.")
    if engine == "numpy" and problem.prior.needs_graph:
        raise SpecificationError(
            f"engine='numpy' cannot evaluate the prior {listing(problem.prior.needs_graph)}. Use engine='pymc'."
        )
    seed = resolve_seed(seed)
    preconditioner = precondition(problem)
    density: Density = preconditioner.log_density
    if engine == "pymc":
        with _status("Compiling the PyMC model (slow only the first time on a machine)", progress):
            from bayescov.fitting.sampled_model import compile_density

            density = compile_density(preconditioner)
    settings = {"draws": int(draws), "chains": int(chains), "tune": int(tune), "target_accept": target_accept}
    positions, statistics = _run(preconditioner, density, seed, progress, settings)
    return Chains(preconditioner.values(positions), statistics, {**settings, "seed": seed, "engine": engine})


def _status(message: str, shown: bool) -> AbstractContextManager[Any]:
    from rich.console import Console

    console = Console(stderr=True)
    if shown and (console.is_terminal or console.is_jupyter):
        return console.status(message)
    if shown:
        print(message, file=sys.stderr)
    return nullcontext()


def _run(
    preconditioner: Preconditioner, density: Density, seed: int, progress: bool, settings: dict[str, Any]
) -> tuple[NDArray, dict[str, NDArray]]:
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    size = len(preconditioner.centre)

    @np.errstate(all="ignore")
    def log_density(v: NDArray) -> tuple[float, NDArray]:
        value, gradient = density(v)
        return (value, gradient) if np.isfinite(gradient @ gradient) else (-np.inf, np.zeros(size))

    def start(chain_seed: int) -> NDArray:
        # Wider than the posterior, so that R-hat can tell chains apart, but not out where Σ overflows.
        jitter = np.random.default_rng(chain_seed).uniform(-3, 3, size)
        floor = log_density(np.zeros(size))[0] - 10 * size - 50
        while not log_density(jitter)[0] > floor and np.abs(jitter).max() > 1e-3:
            jitter /= 2
        return jitter

    compiled = from_pyfunc(
        size,
        lambda: log_density,
        lambda *_: lambda v: {"v": np.array(v)},
        [np.dtype(float)],
        [(size,)],
        ["v"],
        make_initial_point_fn=start,
    )
    # Python callbacks hold the interpreter lock, so a second thread would only slow the first.
    sampler = nutpie.sample(
        compiled, **settings, seed=seed, cores=1, progress_bar=progress, save_warmup=False, blocking=False
    )
    try:
        trace = sampler.wait()
    except BaseException:
        # nutpie's own wait would turn Ctrl-C into a short run that looks complete.
        sampler.cancel()
        raise
    statistics = {ours: np.asarray(trace["sample_stats"][theirs]) for theirs, ours in STATISTICS.items()}
    return np.asarray(trace["posterior"]["v"]), statistics
