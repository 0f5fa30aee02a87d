"""Run many independent fits, here or on any ``concurrent.futures.Executor``."""

from __future__ import annotations

import multiprocessing
import os
import threading
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar

from bayescov.base.delayed_progress import progress_if_slow
from bayescov.base.progress import progress_bar
from bayescov.errors import SpecificationError

Task = TypeVar("Task")
Result = TypeVar("Result")


def default_threads() -> int:
    """One for each core that this process may use, but only one in a worker of someone else's pool."""
    if multiprocessing.parent_process() or threading.current_thread() is not threading.main_thread():
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_tasks(
    function: Callable[[Task], Result],
    tasks: Iterable[Task],
    executor: Executor | None = None,
    progress: str | None = None,
    only_if_slow: bool = False,
) -> list[Result]:
    """``function`` of each task, in order. ``progress`` names a bar to show on standard error, at once by default.

    For another process, both must pickle. Tasks carry their own seeds, so the executor changes no result.
    """
    tasks = list(tasks)
    bar = (progress_if_slow if only_if_slow else progress_bar)(progress, len(tasks))
    if executor is None:
        return _collect(map(function, tasks), bar)
    if not isinstance(executor, Executor):
        raise SpecificationError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. "
            "For a Dask client, pass client.get_executor()."
        )
    # pandas and others swap the warning filters, and in overlapping threads they can leave the wrong ones behind.
    in_main_thread = threading.current_thread() is threading.main_thread()
    with warnings.catch_warnings() if in_main_thread else nullcontext():
        futures = [executor.submit(function, task) for task in tasks]
        try:
            return _collect((future.result() for future in futures), bar)
        except BaseException:
            for future in futures:
                future.cancel()
            raise


def _collect(results: Iterable[Result], bar: AbstractContextManager[Callable[[int], None]]) -> list[Result]:
    collected = []
    with bar as show:
        for result in results:
            collected.append(result)
            show(len(collected))
    return collected
