"""Run nutpie's NUTS, with the chains in threads where the density needs no interpreter lock."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent import futures
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayescov.base import compat
from bayescov.base.parallel import default_threads
from bayescov.errors import listing, warn
from bayescov.fitting.sample.density import PosteriorDensity
from bayescov.fitting.sample.nutpie_models import native_model, python_model, unfamiliar
from bayescov.likelihood.compiled.program import Evaluator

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
SECONDS_BETWEEN_LOOKS = 0.1


class Chain:
    """One chain. nutpie calls its methods from Rust, where an exception would be a panic, so they keep errors."""

    def __init__(self, posterior: PosteriorDensity, stopped: threading.Event) -> None:
        self.posterior = posterior
        self.stopped = stopped
        self.density, self.audit = posterior.for_thread()
        self.n_draws = 0
        self.is_slowed = False
        self.error: BaseException | None = None

    def fail(self, error: BaseException) -> None:
        """Keep the first error, and stop every chain."""
        self.error = self.error or error
        self.stopped.set()

    def log_density(self, v: NDArray) -> tuple[float, NDArray]:
        """The density or, once the chains are stopped, a standard normal on which nutpie winds down."""
        if not self.stopped.is_set():
            try:
                return self.density(v)
            except BaseException as error:
                self.fail(error)
        return -0.5 * float(v.dot(v)), -v

    def start(self, seed: int) -> NDArray:
        """Wider than the posterior, so that R-hat can tell chains apart, but not out where Σ overflows."""
        size = self.posterior.size
        jitter = np.random.default_rng(seed).uniform(-3, 3, size)
        floor = self.log_density(np.zeros(size))[0] - 10 * size - 50
        while not self.log_density(jitter)[0] > floor and np.abs(jitter).max() > 1e-3:
            jitter /= 2
        return jitter

    def observe(self, v: NDArray) -> None:
        """Count a draw, and check some of them against the structure's own code."""
        self.n_draws += 1
        if self.n_draws % self.posterior.draws_between_audits == 0 and not self.stopped.is_set():
            try:
                self.audit(v)
            except BaseException as error:
                self.fail(error)

    def sample(self, seed: int, settings: dict[str, Any]) -> dict[str, NDArray]:
        """The positions ``v`` and the statistics, or nothing if the chains were stopped."""
        import nutpie

        layout = self.posterior.size, self.start, self.observe, self.posterior.n_recorded
        compiled = self.density if isinstance(self.density, Evaluator) else None
        model = compiled and native_model(compiled, *layout)
        self.is_slowed = compiled is not None and model is None
        model = model or python_model(self.log_density, *layout)
        options = {"chains": 1, "cores": 1, "progress_bar": False, "save_warmup": False, "blocking": False}
        sampler = nutpie.sample(model, seed=seed, **settings, **options)
        while not self.stopped.is_set():
            try:
                trace = sampler.wait(timeout=SECONDS_BETWEEN_LOOKS)
            except TimeoutError:
                continue
            recorded = trace["sample_stats"]
            found = {
                ours: recorded[name]
                for theirs, ours in STATISTICS.items()
                for name in (ours, theirs)
                if name in recorded
            }
            return {name: np.asarray(values)[0] for name, values in {"v": trace["posterior"]["v"], **found}.items()}
        if compiled:
            compiled.stop()
        sampler.cancel()
        return {}


def run_chains(
    posterior: PosteriorDensity, cores: int | None, show: Callable[[int], None], seed: int, chains: int, **settings: Any
) -> dict[str, NDArray]:
    """Every chain's results, stacked. Each has its own seed, so the number of threads changes no draw.

    An error or an interrupt stops them all. ``show`` is told the number of draws made.
    """
    compat.arviz()  # nutpie imports it
    import nutpie  # noqa: F401

    stopped = threading.Event()
    begun: list[Chain] = []

    def run(chain_seed: int) -> dict[str, NDArray]:
        if stopped.is_set():
            return {}
        chain = Chain(posterior, stopped)
        begun.append(chain)
        try:
            return chain.sample(chain_seed, settings)
        except BaseException as error:
            chain.fail(error)
            return {}

    # Python code holds the interpreter lock, so threads that run it would only slow each other.
    threads = min(cores or default_threads(), chains) if posterior.is_compiled else 1
    with futures.ThreadPoolExecutor(threads) as pool:
        try:
            running = [pool.submit(run, int(each)) for each in np.random.SeedSequence(seed).generate_state(chains)]
            while futures.wait(running, timeout=SECONDS_BETWEEN_LOOKS).not_done:
                show(sum(chain.n_draws for chain in begun))
        finally:
            stopped.set()
    for chain in begun:
        if chain.error is not None:
            raise chain.error
    results = [future.result() for future in running]
    if any(chain.is_slowed for chain in begun):
        warn(unfamiliar("may not take the compiled density, so it was called through Python: same draws, but slower"))
    if missing := [name for name in STATISTICS.values() if name not in results[0]]:
        warn(unfamiliar(f"did not report {listing(missing)}, so the diagnostics lack that"))
    return {name: np.stack([result[name] for result in results]) for name in results[0]}
