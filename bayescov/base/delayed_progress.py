"""A progress line for work that is usually over too soon to need one."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from bayescov.base.progress import progress_bar

DELAY_SECONDS = 2.0


@contextmanager
def progress_if_slow(message: str | None) -> Iterator[Callable[[], None]]:
    """Yield a function to call often. Once the block has lasted, it shows ``message``. None shows nothing."""
    due = time.monotonic() + DELAY_SECONDS
    waiting = message is not None

    with ExitStack() as stack:

        def tick() -> None:
            nonlocal waiting
            if waiting and time.monotonic() >= due:
                waiting = False
                stack.enter_context(progress_bar(message))

        yield tick
