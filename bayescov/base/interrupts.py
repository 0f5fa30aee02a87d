"""Ctrl-C that cannot be lost.

Python discards a ``KeyboardInterrupt`` that is raised in a finaliser, a fork handler or a callback from C, and one
raised while an extension is imported can abort the process. So the ``bayescov`` command exits from the signal handler
itself, which importing this module installs. In anyone else's program, `interruptible` raises until it is heard.
"""

from __future__ import annotations

import _thread
import atexit
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType

INTERRUPTED = 130
SECONDS_BETWEEN_REPEATS = 0.2
IMPORTER = "importlib._bootstrap"
# This module must unwind, to remove its half-written file.
WRITER = "bayescov.base.writing"
SHOW_CURSOR = b"\x1b[?25h\n"


class Interrupt:
    """A handler of SIGINT that records the signal, and repeats it until `close`."""

    def __init__(self) -> None:
        self.received = False
        self.closed = False
        self.lock = threading.Lock()
        self.outer_imports = _frames_in(IMPORTER, sys._getframe())

    def __call__(self, number: int, frame: FrameType | None) -> None:
        first = not self.received
        self.received = True
        if self.closed:
            return
        if first:
            # threading.Thread takes locks, which the interrupted code may hold.
            _thread.start_new_thread(self._repeat, ())
        if _frames_in(IMPORTER, frame) <= self.outer_imports and not _unwinding():
            raise KeyboardInterrupt

    def _repeat(self) -> None:
        while not self.closed:
            time.sleep(SECONDS_BETWEEN_REPEATS)
            with self.lock:
                if not self.closed:
                    _thread.interrupt_main()

    def close(self) -> None:
        """Stop repeating."""
        self.closed = True
        with self.lock:  # wait for a repeat that is under way
            pass


class CommandInterrupt(Interrupt):
    """The command's handler, which ends the process."""

    def __init__(self) -> None:
        super().__init__()
        self.outer_imports = 0
        self.process = os.getpid()

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if _frames_in(WRITER, frame):
            return super().__call__(number, frame)
        # A forked worker leaves the message to its parent, and a command that is unwinding prints its own.
        if os.getpid() == self.process and not _unwinding():
            with suppress(OSError):
                os.write(2, (SHOW_CURSOR if os.isatty(2) else b"") + b"bayescov: interrupted\n")
        os._exit(INTERRUPTED)


@contextmanager
def interruptible() -> Iterator[None]:
    """A Ctrl-C during this block ends it with ``KeyboardInterrupt``. A program's own handler is left in charge."""
    if not _has_default_handler():
        yield
        return
    interrupt = Interrupt()
    try:
        signal.signal(signal.SIGINT, interrupt)
        yield
    except Exception:
        if not interrupt.received:  # a library may turn the interrupt into an error of its own
            raise
    finally:
        interrupt.close()
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if interrupt.received:
        raise KeyboardInterrupt


def _has_default_handler() -> bool:
    in_main_thread = threading.current_thread() is threading.main_thread()
    return in_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler


def _frames_in(module: str, frame: FrameType | None) -> int:
    count = 0
    while frame is not None:
        count += frame.f_globals.get("__name__") == module
        frame = frame.f_back
    return count


def _unwinding() -> bool:
    """Whether the code now running is cleaning up after a ``KeyboardInterrupt``."""
    error = sys.exception()
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error is not None


def _is_the_command() -> bool:
    """Whether this process was started as ``bayescov`` or ``python -m bayescov``."""
    if sys.argv[:1] == ["-m"]:  # Python is still looking for the module
        return sys.orig_argv[-len(sys.argv) :][:1] in (["bayescov"], ["-mbayescov"])
    return bool(sys.argv) and os.path.basename(sys.argv[0]) in ("bayescov", "bayescov.exe")


if _is_the_command() and _has_default_handler():
    signal.signal(signal.SIGINT, CommandInterrupt())
    # Python drops its handlers while it shuts down, and a signal would then replace the finished command's status.
    atexit.register(signal.signal, signal.SIGINT, signal.SIG_IGN)
