"""Draws from the normal approximation at the posterior's mode, corrected by importance sampling."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent import futures
from dataclasses import replace
from typing import Any

import numpy as np
import scipy  # scipy.stats is slow to import, and loads when first used
from numpy.typing import NDArray

from bayescov.base import compat
from bayescov.base.delayed_progress import progress_if_slow
from bayescov.base.interrupts import interruptible
from bayescov.base.parallel import default_threads
from bayescov.base.validation import check_count, resolve_seed
from bayescov.errors import SpecificationError
from bayescov.fitting.sample.augmented import integrated
from bayescov.fitting.sample.density import PosteriorDensity, UnfaithfulTape
from bayescov.fitting.sample.noncentred import NonCentred, sampling_coordinates
from bayescov.fitting.sample.nuts import Chains
from bayescov.fitting.sample.precondition import Preconditioner
from bayescov.likelihood.information import differentiate
from bayescov.specification.problem import Problem

PROPOSALS_PER_DRAW = 4
# The share and the degrees of freedom of the proposals that come from a t distribution.
HEAVY_SHARE, HEAVY_DF = 0.5, 3
# Any k above one means the same, and a saved setting must be finite.
LARGEST_K = 100.0
PROPOSALS_BETWEEN_AUDITS = 200


def laplace_chains(problem: Problem, draws: int, seed: Any, correct: bool, progress: bool = False) -> Chains:
    """One chain of exchangeable draws; see `Model.laplace`. The statistic ``proposal`` tells repeats apart."""
    check_count("draws", draws, compat.MIN_PSIS_DRAWS)
    if not isinstance(correct, bool | np.bool_):
        raise SpecificationError(f"correct must be True or False, not {correct!r}.")
    seed = resolve_seed(seed)
    random, count = np.random.default_rng(seed), int(draws) * (PROPOSALS_PER_DRAW if correct else 1)
    message = "Drawing from the Laplace approximation" if progress else None
    with interruptible(), progress_if_slow(message) as tick, np.errstate(all="ignore"):
        normal = integrated(sampling_coordinates(problem))
        tick()
        normal = _with_observed_curvature(normal)
        proposals, log_proposal = _propose(count, len(normal.centre), HEAVY_SHARE if correct else 0.0, random)
        try:
            if problem.latent is None:
                density = _densities(PosteriorDensity(normal), proposals, tick)
            else:
                density = _integrated_densities(normal, proposals, tick)
        except UnfaithfulTape:
            density = _densities(PosteriorDensity(normal, traced=False), proposals, tick)
    valid = np.flatnonzero(np.isfinite(density))
    if len(valid) < compat.MIN_PSIS_DRAWS:
        raise SpecificationError(
            "Σ is numerically singular at nearly every draw from the normal approximation. Use sample()."
        )
    log_ratio = density - log_proposal
    log_weights, pareto_k = compat.psis(log_ratio[valid])
    chosen = valid[_resample(np.exp(log_weights), draws, random)] if correct else valid
    statistics = {"lp": density[None, chosen], "log_ratio": log_ratio[None, chosen], "proposal": chosen[None]}
    settings = {
        "method": "laplace",
        "correction": "importance" if correct else "none",
        "draws": len(chosen),
        "chains": 1,
        "proposals": count,
        "pareto_k": min(float(pareto_k), LARGEST_K),
        "seed": seed,
    }
    return Chains(normal.values(proposals[None, chosen]), statistics, settings)


def effective_size(chains: Chains) -> float:
    """Kish's effective sample size, where a proposal's weight is the number of times that it was drawn."""
    repeats = np.bincount(chains.statistics["proposal"].ravel().astype(np.int64))
    return float(repeats.sum() ** 2 / (repeats @ repeats))


def _densities(posterior: PosteriorDensity, proposals: NDArray, tick: Callable[[], None]) -> NDArray:
    """The log posterior at each proposal, on every core if it is compiled."""
    threads = default_threads() if posterior.is_compiled else 1
    values = np.empty(len(proposals))
    stopped = threading.Event()

    def fill(first: int) -> None:
        density, audit = posterior.for_thread(differentiate=False)
        for k in range(first, len(proposals), threads):
            if stopped.is_set():
                return
            values[k] = density(proposals[k])[0]
            if k % PROPOSALS_BETWEEN_AUDITS == 0:
                audit(proposals[k])

    with futures.ThreadPoolExecutor(threads) as pool:
        try:
            running = [pool.submit(fill, first) for first in range(threads)]
            while futures.wait(running, timeout=0.1).not_done:
                tick()
                if any(future.done() and future.exception() for future in running):
                    break
        finally:
            stopped.set()
    for future in running:
        future.result()
    return values


def _integrated_densities(normal: Preconditioner | NonCentred, proposals: NDArray, tick: Callable[[], None]) -> NDArray:
    """`_densities`, where the likelihood is an integral that is quicker for many values together."""
    latent = normal.problem.latent
    assert latent is not None
    flat = 0.0, np.zeros(proposals.shape[1])
    density = np.array([normal.log_density(v, lambda _: flat)[0] for v in proposals])
    for first in range(0, len(proposals), PROPOSALS_BETWEEN_AUDITS):
        some = slice(first, first + PROPOSALS_BETWEEN_AUDITS)
        density[some] += latent.totals(normal.values(proposals[some]))
        tick()
    return density


def _propose(count: int, size: int, heavy_share: float, random: np.random.Generator) -> tuple[NDArray, NDArray]:
    """Draws from a mixture of the standard normal and a t, and its log density at each.

    With few subjects β has t tails. Normal proposals never reach them, so neither the weights nor k would notice.
    """
    proposals = random.normal(size=(count, size))
    heavy = round(heavy_share * count)
    proposals[:heavy] /= np.sqrt(random.chisquare(HEAVY_DF, (heavy, 1)) / HEAVY_DF)
    light_part = scipy.stats.norm.logpdf(proposals).sum(axis=1) + np.log1p(-heavy_share)
    heavy_part = scipy.stats.multivariate_t(np.zeros(size), df=HEAVY_DF).logpdf(proposals) + np.log(heavy_share)
    return proposals, np.logaddexp(light_part, heavy_part)


def _with_observed_curvature(expected: Preconditioner | NonCentred) -> Preconditioner | NonCentred:
    """The posterior's own Hessian in place of the expected information, where it is negative definite."""
    size = len(expected.centre)
    density = PosteriorDensity(expected).for_thread().density
    hessian = differentiate(lambda v: density(v)[1], np.zeros(size), np.full(size, 1e-3))
    if not np.isfinite(hessian).all():
        return expected
    values, vectors = np.linalg.eigh(-(hessian + hessian.T) / 2)
    if values.min() < 1e-2:  # the expected curvature is one in these coordinates
        return expected
    return replace(expected, root=expected.root @ (vectors / np.sqrt(values)) @ vectors.T)


def _resample(weights: NDArray, count: int, random: np.random.Generator) -> NDArray:
    """Systematic resampling, which repeats as few proposals as the weights allow, in random order."""
    cumulative = np.cumsum(weights)
    points = (random.uniform() + np.arange(count)) / count * cumulative[-1]
    return random.permutation(np.searchsorted(cumulative, points))
