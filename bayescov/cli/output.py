"""Standard output that either takes a text whole or says that it did not."""

from __future__ import annotations

import io
import os
import sys
from typing import TextIO


class OutputError(Exception):
    """The results were not written whole. It is no OSError, because argparse would swallow one."""

    def __init__(self, cause: OSError) -> None:
        self.is_closed_pipe = isinstance(cause, BrokenPipeError)
        remedy = "" if self.is_closed_pipe else " Free some space, or send them to another place."
        super().__init__(f"The results are incomplete: standard output cannot be written ({cause.strerror}).{remedy}")


class CheckedOutput(io.StringIO):
    """Passes each text straight on to a stream, which is None if the process has no standard output."""

    def __init__(self, stream: TextIO | None) -> None:
        super().__init__()
        self.stream = stream

    def write(self, text: str) -> int:
        try:
            self._deliver(text)
        except OSError as error:
            raise OutputError(error) from None
        return len(text)

    def _deliver(self, text: str) -> None:
        stream = self.stream
        if stream is None:
            raise OSError(0, "it is closed")
        is_process_output = stream is sys.__stdout__
        if not is_process_output:
            stream.write(text)
            stream.flush()
            return
        # Unbuffered, Python's own stream drops the rest of a partial write in silence. Buffered, it keeps the rest
        # and fails again at exit. A network drive may report a full disk only on closing.
        stream.flush()
        with open(os.dup(stream.fileno()), "w", encoding=stream.encoding, errors=stream.errors) as copy:
            copy.write(text)
