"""The optional libraries that read binary formats, and their failures."""

from __future__ import annotations

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from bayescov.errors import BayescovError, DataError


@contextmanager
def library(name: str, kind: str) -> Iterator[Any]:
    """Import a library, and turn whatever it raises on a damaged file into a plain error."""
    try:
        module = importlib.import_module(name)
    except ImportError:
        raise DataError(
            f"Reading {kind} files needs the package {name.partition('.')[0]}. "
            "Install it with: pip install 'bayescov[files]'"
        ) from None
    try:
        yield module
    except (BayescovError, MemoryError, Warning):
        raise
    except Exception as error:  # These libraries share no exception class.
        raise DataError(
            f"The file cannot be read as {kind} ({error}). It may be damaged, encrypted or of another kind. "
            "Export it again, or save it as CSV."
        ) from error
