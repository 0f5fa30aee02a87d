"""One progress line, for a terminal, a notebook or a log. It never touches standard output."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from html import escape


@contextmanager
def progress_bar(message: str | None, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """Show ``message`` while the block runs, and yield a function that takes the count done. None shows nothing."""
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
