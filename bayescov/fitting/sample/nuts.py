"""Sample a problem: check the settings, precondition and run the chains."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayescov.base.interrupts import interruptible
from bayescov.base.progress import progress_bar
from bayescov.base.validation import check_count, resolve_seed
from bayescov.errors import SpecificationError, check_choice, listing
from bayescov.fitting.sample.augmented import AugmentedDensity, integrated
from bayescov.fitting.sample.chains import run_chains
from bayescov.fitting.sample.density import PosteriorDensity, UnfaithfulTape
from bayescov.fitting.sample.noncentred import NonCentred, sampling_coordinates
from bayescov.specification.problem import Problem

ENGINES = ("pymc", "numpy")
LONG_SERIES = 20
MANY_SUBJECTS = 100


@dataclass(frozen=True, eq=False)
class Chains:
    """Draws of (β, θ), (chains, draws, p + K), with the sampler's statistics and the settings that repeat them.

    ``latent`` holds the draws of any latent values that the model keeps, (chains, draws, ·). ``mean_shifts`` is for a
    trace that brings its own mean: each draw's departure from the model's, (chains, draws, N).
    """

    values: NDArray
    statistics: dict[str, NDArray]
    settings: dict[str, Any]
    latent: NDArray | None = None
    mean_shifts: NDArray | None = None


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
    hierarchical = any(parameter.role for parameter in problem.bound.declared.parameters)
    tune = (500 if hierarchical else 300) if tune is None else tune
    for name, count, least in (
        ("draws", draws, 4),
        ("chains", chains, 1),
        ("tune", tune, 10),
        ("cores", 1 if cores is None else cores, 1),
    ):
        check_count(name, count, least)
    if target_accept is None:
        target_accept = _target_accept(problem, hierarchical)
    if not (isinstance(target_accept, float) and 0 < target_accept < 1):
        raise SpecificationError(f"target_accept must lie strictly between 0 and 1, but got {target_accept!r}.")
    if engine == "numpy" and problem.space.prior.needs_graph:
        raise SpecificationError(
            f"engine='numpy' cannot evaluate the prior {listing(problem.space.prior.needs_graph)}. Use engine='pymc'."
        )
    seed = resolve_seed(seed)
    settings: dict[str, Any] = {"draws": int(draws), "chains": int(chains), "tune": int(tune)}
    settings |= {"target_accept": target_accept, "seed": seed}
    message = f"Sampling {chains} chains" if progress else None
    with interruptible(), progress_bar(message, chains * (draws + tune)) as show:
        preconditioner = sampling_coordinates(problem)
        try:
            density = (PosteriorDensity if problem.latent is None else AugmentedDensity)(preconditioner)
            statistics = run_chains(density, cores, show, **settings)
        except UnfaithfulTape:
            density = PosteriorDensity(integrated(preconditioner), traced=False)
            statistics = run_chains(density, cores, show, **settings)
    v, kept = np.split(statistics.pop("v"), [problem.space.size], axis=-1)
    values = preconditioner.values(v)
    if isinstance(preconditioner, NonCentred):  # lp is to be the model's density, whatever the sampler's coordinates
        statistics["lp"] = statistics["lp"] - preconditioner.moved(v)[1]
    latent = density.augmented.recorded(values, kept) if isinstance(density, AugmentedDensity) and kept.size else None
    return Chains(values, statistics, {**settings, "engine": engine}, latent)


def _target_accept(problem: Problem, hierarchical: bool) -> float:
    if hierarchical or problem.bound.structure.has_ridge:
        return 0.99
    # Long series pin down each subject's own parameters, and many subjects the population's, so all are near normal.
    counts = problem.design.panel.counts
    if problem.own is not None and problem.own.effects.curve is None and np.sum(counts >= LONG_SERIES) >= MANY_SUBJECTS:
        return 0.8
    # An added term trades off against the other variances along a curved ridge, as a curve's parameters do.
    if problem.bound.declared.addends or not problem.design.mean.is_linear:
        return 0.95
    return 0.8 if problem.bound.linear else 0.9
