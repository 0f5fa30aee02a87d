"""Run nutpie's NUTS on a Python log density, a chain at a time, in several processes where that pays."""

from __future__ import annotations

import mmap
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent import futures
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayescov.base import compat
from bayescov.base.progress import progress_bar
from bayescov.errors import thread_filter

Density = Callable[[NDArray], tuple[float, NDArray]]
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
# A run shorter than this many seconds gains nothing from more processes.
WORTH_FORKING = 0.6
TYPICAL_GRADIENTS_PER_DRAW = 7


class Run:
    """The chains of one call. Each has its own seed, so the number of processes changes no draw."""

    def __init__(self, density: Density, size: int, seed: int, chains: int, **settings: Any) -> None:
        self.density, self.size, self.chains, self.settings = density, size, chains, settings
        self.seeds = np.random.SeedSequence(seed).generate_state(chains)
        self.total = chains * (settings["draws"] + settings["tune"])
        # Forked workers share this memory: each chain's count of draws, then a flag that stops them all.
        self.shared = np.frombuffer(mmap.mmap(-1, 8 * (chains + 1)), dtype=np.int64)

    @np.errstate(all="ignore")
    def log_density(self, v: NDArray) -> tuple[float, NDArray]:
        """The density, or −inf where it overflows, which the sampler treats as a divergence."""
        value, gradient = self.density(v)
        return (value, gradient) if gradient.dot(gradient) < np.inf else (-np.inf, np.zeros(self.size))

    def start(self, log_density: Density, seed: int) -> NDArray:
        """Wider than the posterior, so that R-hat can tell chains apart, but not out where Σ overflows."""
        jitter = np.random.default_rng(seed).uniform(-3, 3, self.size)
        floor = log_density(np.zeros(self.size))[0] - 10 * self.size - 50
        while not log_density(jitter)[0] > floor and np.abs(jitter).max() > 1e-3:
            jitter /= 2
        return jitter

    def chain(self, index: int) -> dict[str, NDArray]:
        """One chain's positions ``v`` and statistics, or nothing if it was stopped. An error stops every chain."""
        errors: list[BaseException] = []

        def log_density(v: NDArray) -> tuple[float, NDArray]:
            if not errors:
                try:
                    return self.log_density(v)
                except BaseException as error:
                    errors.append(error)
                    self.shared[-1] = 1
            # An exception would reach the user as a panic in Rust, so nutpie winds down on a standard normal.
            return -0.5 * float(v.dot(v)), -v

        result = {} if self.shared[-1] else self._sample(index, log_density)
        if errors:
            raise errors[0]
        return result

    def _sample(self, index: int, log_density: Density) -> dict[str, NDArray]:
        import nutpie
        from nutpie.compiled_pyfunc import from_pyfunc

        def record(v: NDArray) -> dict[str, NDArray]:
            self.shared[index] += 1
            return {"v": np.array(v)}

        layout = [np.dtype(float)], [(self.size,)], ["v"]
        start = partial(self.start, log_density)
        model = from_pyfunc(self.size, lambda: log_density, lambda *_: record, *layout, make_initial_point_fn=start)
        options = {"chains": 1, "cores": 1, "progress_bar": False, "save_warmup": False, "blocking": False}
        sampler = nutpie.sample(model, seed=int(self.seeds[index]), **self.settings, **options)
        while not self.shared[-1]:
            try:
                trace = sampler.wait(timeout=0.2)
            except TimeoutError:
                continue
            found = {ours: trace["sample_stats"][theirs] for theirs, ours in STATISTICS.items()}
            return {name: np.asarray(values)[0] for name, values in {"v": trace["posterior"]["v"], **found}.items()}
        sampler.cancel()
        return {}

    def all_chains(self, cores: int | None, progress: bool) -> dict[str, NDArray]:
        """Every chain's results, stacked. An interrupt stops them all and returns nothing."""
        compat.arviz()  # nutpie imports it, and workers should inherit it
        import nutpie  # noqa: F401

        workers = self._workers(cores)
        pool: futures.Executor = futures.ThreadPoolExecutor(1)
        if workers > 1:
            # Python callbacks hold the interpreter lock, so threads would only slow each other.
            pool = futures.ProcessPoolExecutor(workers, multiprocessing.get_context("fork"), _adopt, (self,))
        try:
            with thread_filter("ignore", DeprecationWarning, ".*use of fork"):
                running = [pool.submit(_chain if workers > 1 else self.chain, k) for k in range(self.chains)]
            with progress_bar(f"Sampling {self.chains} chains" if progress else None, self.total) as show:
                while futures.wait(running, timeout=0.2).not_done:
                    show(int(self.shared[:-1].sum()))
            results = [future.result() for future in running]
        finally:
            self.shared[-1] = 1
            pool.shutdown(cancel_futures=True)
        if not all(results):
            # A worker's error could not be sent here. The same seeds meet it again in this process.
            self.shared[:] = 0
            return self.all_chains(1, progress)
        return {name: np.stack([result[name] for result in results]) for name in results[0]}

    def _workers(self, cores: int | None) -> int:
        # Forking is safe only on Linux, and a worker of someone else's pool should not start its own.
        nested = multiprocessing.parent_process() or threading.current_thread() is not threading.main_thread()
        if sys.platform != "linux" or nested:
            return 1
        if cores is None:
            began = time.perf_counter()
            for _ in range(5):
                self.log_density(np.zeros(self.size))
            expected = (time.perf_counter() - began) / 5 * TYPICAL_GRADIENTS_PER_DRAW * self.total
            cores = len(os.sched_getaffinity(0)) if expected > WORTH_FORKING else 1
        return min(cores, self.chains)


_inherited: list[Run] = []


def _adopt(run: Run) -> None:
    """Set up a forked worker, which leaves interrupts to its parent and ends with it."""
    _inherited.append(run)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if parent := multiprocessing.parent_process():

        def follow() -> None:
            parent.join()
            os._exit(1)

        threading.Thread(target=follow, daemon=True).start()


def _chain(index: int) -> dict[str, NDArray]:
    try:
        return _inherited[-1].chain(index)
    except Exception as error:
        try:
            pickle.loads(pickle.dumps(error))
        except Exception:
            return {}
        raise
