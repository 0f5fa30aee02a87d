"""One progress line, for a terminal, a notebook or a log. It never touches standard output."""

from __future__ import annotations

import multiprocessing
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from html import escape

_is_busy: ContextVar[bool] = ContextVar("inside a progress line", default=False)


def can_show_in_passing() -> bool:
    """Whether a line that nobody asked for would leave no trace, and disturb no other."""
    is_worker = threading.current_thread() is not threading.main_thread() or multiprocessing.parent_process()
    is_watched = _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())
    return is_watched and not (is_worker or _is_busy.get())


@contextmanager
def progress_bar(message: str | None, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """Show ``message`` while the block runs, and yield a function that takes the count done. None shows nothing."""
    # A block that was told to be quiet keeps the work inside it quiet too.
    token = _is_busy.set(True)
    try:
        with _line(message, total) as show:
            yield show
    finally:
        _is_busy.reset(token)


@contextmanager
def _line(message: str | None, total: int | None) -> Iterator[Callable[[int], None]]:
    if message is None:
        yield lambda done: None
    elif _in_notebook():
        from IPython.display import HTML, display

        def html(done: int) -> HTML:
            state = "" if total is None else f' value="{done}" max="{total}"'
            return HTML(f"<progress{state}></progress> {escape(message)}")

        handle = display(html(0), display_id=True)
        try:
            yield lambda done: handle.update(html(done))
        finally:
            handle.update({"text/html": "", "text/plain": ""}, raw=True)
    elif sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(message, total=total)
            yield lambda done: bar.update(task, completed=done)
    else:
        print(message, file=sys.stderr, flush=True)
        yield lambda done: None


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")
