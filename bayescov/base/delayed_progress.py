"""A progress line for work that is usually over too soon to need one."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar

from bayescov.base.progress import can_show_in_passing, progress_bar

DELAY_SECONDS = 2.0

_outer: ContextVar[Callable[..., None] | None] = ContextVar("outer progress", default=None)


@contextmanager
def progress_if_slow(message: str | None, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Yield a function to call often, with the count done if there is a ``total``.

    Once the block has lasted, it shows ``message``; None shows nothing. Of nested blocks, only the outermost shows.
    """
    if (outer := _outer.get()) is not None:
        yield lambda done=None: outer()
        return
    due = time.monotonic() + DELAY_SECONDS
    show: Callable[[int], None] | None = None
    count = 0

    with ExitStack() as stack:

        def tick(done: int | None = None) -> None:
            nonlocal show, count
            count = count if done is None else done
            if show is None and time.monotonic() >= due:
                show = stack.enter_context(progress_bar(message, total))
            if show is not None and total is not None:
                show(count)

        stack.callback(_outer.reset, _outer.set(tick))
        yield tick


def progress_in_passing(message: str, total: int | None = None) -> AbstractContextManager[Callable[..., None]]:
    """`progress_if_slow` for a call with no ``progress`` argument. It shows only in a terminal or a notebook."""
    return progress_if_slow(message if can_show_in_passing() else None, total)


def pulse() -> None:
    """Tick whichever slow block is running, from deep inside it."""
    if (outer := _outer.get()) is not None:
        outer()
