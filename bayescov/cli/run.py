"""Run a command, and turn whatever happens into plain lines and an exit status."""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from typing import Any

from bayescov.base.interrupts import INTERRUPTED, interruptible
from bayescov.cli.flags import build_parser
from bayescov.cli.messages import with_flags
from bayescov.errors import BayescovError, BayescovWarning

BAD_INPUT = 2
NOT_CONVERGED = 3
PIPE_CLOSED = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``bayescov`` with these arguments, or with the process's own. Returns the exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A console's code page may lack Σ; a file or a pipe gets UTF-8 whatever the locale.
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")
    try:
        with interruptible():
            return _run(build_parser().parse_args(argv))
    except SystemExit as finished:  # --help and --version
        return int(finished.code or 0)
    except BayescovError as error:
        _say("error", error)
        return BAD_INPUT
    except MemoryError:
        _say("error", "There is not enough memory. Try fewer draws, or a structure with fewer parameters.")
        return BAD_INPUT
    except KeyboardInterrupt:
        print("bayescov: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        # Python would otherwise complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED


def _run(arguments: Any) -> int:
    said: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            _say("warning", message)

    results = sys.stdout
    # Whatever a library prints must not get into a CSV or JSON result.
    with warnings.catch_warnings(), redirect_stdout(sys.stderr):
        warnings.simplefilter("always", BayescovWarning)
        warnings.showwarning = show
        converged = arguments.run(arguments, results)
    results.flush()
    return 0 if converged else NOT_CONVERGED


def _say(kind: str, message: object) -> None:
    print(f"bayescov: {kind}: {with_flags(str(message))}", file=sys.stderr)
