"""Run a command, and turn whatever happens into plain lines and an exit status."""

from __future__ import annotations

import io
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import redirect_stdout, suppress
from typing import Any, TextIO

from bayescov.base.interrupts import INTERRUPTED, interruptible
from bayescov.cli.flags import build_parser
from bayescov.cli.messages import with_flags
from bayescov.cli.output import CheckedOutput, OutputError
from bayescov.errors import BayescovError, BayescovWarning

FAILED = 2
NOT_CONVERGED = 3
PIPE_CLOSED = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``bayescov`` with these arguments, or with the process's own. Returns the exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A console's code page may lack Σ; a file or a pipe gets UTF-8 whatever the locale.
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")
    try:
        return _status(argv)
    except OSError:
        # Not even the message could be written. Python would try again at exit, and change the status.
        with suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())
        return FAILED


def _status(argv: Sequence[str] | None) -> int:
    results = CheckedOutput(sys.stdout)
    try:
        with interruptible():
            with redirect_stdout(results):
                arguments = build_parser().parse_args(argv)
            return _run(arguments, results)
    except SystemExit as finished:  # --help and --version
        return int(finished.code or 0)
    except BayescovError as error:
        _say("error", error)
        return FAILED
    except MemoryError:
        _say("error", "There is not enough memory. Try fewer draws, or a structure with fewer parameters.")
        return FAILED
    except KeyboardInterrupt:
        print("bayescov: interrupted", file=sys.stderr)
        return INTERRUPTED
    except OutputError as error:
        _say("error", error)
        return PIPE_CLOSED if error.is_closed_pipe else FAILED
    except OSError as error:  # A library's cache or scratch file, say.
        _say("error", f"The system refused an operation: {error}. Check the free space and the permissions.")
        return FAILED


def _run(arguments: Namespace, results: TextIO) -> int:
    said: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            _say("warning", message)

    # Whatever a library prints must not get into a CSV or JSON result.
    with warnings.catch_warnings(), redirect_stdout(sys.stderr):
        warnings.simplefilter("always", BayescovWarning)
        warnings.showwarning = show
        converged = arguments.run(arguments, results)
    return 0 if converged else NOT_CONVERGED


def _say(kind: str, message: object) -> None:
    print(f"bayescov: {kind}: {with_flags(str(message))}", file=sys.stderr)
