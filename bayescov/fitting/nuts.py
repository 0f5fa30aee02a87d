"""Sample a problem: check the settings, precondition and run the chains."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayescov.base.interrupts import interruptible
from bayescov.base.validation import check_count
from bayescov.errors import SpecificationError, check_choice, listing
from bayescov.fitting.chains import Run
from bayescov.fitting.precondition import precondition
from bayescov.specification.problem import Problem

ENGINES = ("pymc", "numpy")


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
    cores: int | None = None,
    progress: bool = False,
) -> Chains:
    """Sample; see `Model.sample`."""
    check_choice("engine", engine, ENGINES)
    hierarchical = any(parameter.role for parameter in problem.bound.parameters)
    tune = (500 if hierarchical else 300) if tune is None else tune
    for name, count, least in (
        ("draws", draws, 4),
        ("chains", chains, 1),
        ("tune", tune, 10),
        ("cores", 1 if cores is None else cores, 1),
    ):
        check_count(name, count, least)
    if target_accept is None:
        # A nugget trades off against the other variances along a curved ridge.
        curved = 0.95 if problem.bound.structure.nugget else 0.9
        target_accept = 0.99 if hierarchical else 0.8 if problem.bound.linear else curved
    if not (isinstance(target_accept, float) and 0 < target_accept < 1):
        raise SpecificationError(f"target_accept must lie strictly between 0 and 1, but got {target_accept!r}.")
    if engine == "numpy" and problem.prior.needs_graph:
        raise SpecificationError(
            f"engine='numpy' cannot evaluate the prior {listing(problem.prior.needs_graph)}. Use engine='pymc'."
        )
    seed = resolve_seed(seed)
    settings: dict[str, Any] = {"draws": int(draws), "chains": int(chains), "tune": int(tune)}
    settings |= {"target_accept": target_accept, "seed": seed}
    with interruptible():
        preconditioner = precondition(problem)
        run = Run(preconditioner.log_density, problem.blocks.size, **settings)
        statistics = run.all_chains(cores, progress)
    return Chains(preconditioner.values(statistics.pop("v")), statistics, {**settings, "engine": engine})
