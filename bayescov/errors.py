"""The package's exceptions and warnings."""

from __future__ import annotations

import difflib
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from sys import _getframe
from typing import Literal, cast

_held: ContextVar[list[str] | None] = ContextVar("held_warnings", default=None)


class BayescovError(ValueError):
    """Bad input. The message names the cause and a remedy."""


class DataError(BayescovError):
    """A table or file cannot be used as it stands."""


class SpecificationError(BayescovError):
    """A formula, structure, prior or option is invalid."""


class IdentificationError(SpecificationError):
    """The data cannot determine the model's parameters."""


class SizeError(SpecificationError):
    """The model is past a documented size limit."""


class BayescovWarning(UserWarning):
    """A result needs a second look."""


class ConvergenceWarning(BayescovWarning):
    """An optimiser or sampler may not have found the answer."""


def warn(message: str, category: type[BayescovWarning] = BayescovWarning) -> None:
    """Warn, pointing at the caller's own line rather than at the package."""
    if (held := _held.get()) is not None:
        held.append(message)
        return
    package = str(Path(__file__).parent)
    frame = _getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collect the messages that this thread passes to `warn`, in place of showing them."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


@contextmanager
def thread_filter(
    action: Literal["ignore", "error"], category: type[Warning] = Warning, message: str = "", module: str = ""
) -> Iterator[None]:
    """``warnings.filterwarnings`` for a library's warnings, within this block and this thread alone.

    ``warnings.catch_warnings`` swaps the whole process's filters, so threads that overlap restore each other's.
    This adds one filter, which no other thread matches, and removes that one.
    """
    thread: int | None = threading.get_ident()

    class InThread(type):
        def __subclasscheck__(cls, other: type) -> bool:
            return threading.get_ident() == thread and issubclass(other, category)

    matcher = cast(type[Warning], InThread(category.__name__, (Warning,), {}))
    original = warnings.filters
    warnings.filterwarnings(action, message, matcher, module)
    try:
        yield
    finally:
        thread = None
        # A library in another thread may have swapped the list for a copy.
        for filters in (original, warnings.filters):
            for entry in [entry for entry in tuple(filters) if entry[2] is matcher]:
                with suppress(ValueError):
                    cast(list[object], filters).remove(entry)


def listing(items: Iterable[object], limit: int = 8) -> str:
    """Join items for a message, cutting a long list short."""
    texts = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    more = f" and {len(texts) - limit} more" if len(texts) > limit else ""
    return ", ".join(texts[:limit]) + more


def suggestion(name: object, valid: Iterable[object]) -> str:
    """A sentence offering the nearest valid name, then the valid names."""
    names = [str(item) for item in valid]
    folded = {item.strip().casefold(): item for item in names}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    nearest = f"Did you mean {folded[close[0]]!r}? " if close else ""
    if str(name) in names:
        nearest = "Check its type: a number and its text are different labels. "
    return f"{nearest}Choose from {listing(names, 20)}."


def check_choice(name: str, value: object, valid: Iterable[object]) -> None:
    """Refuse an option that is not among the valid ones."""
    choices = list(valid)
    if not any(value is choice or (isinstance(value, str) and value == choice) for choice in choices):
        raise SpecificationError(f"{name}={value!r} is not known. {suggestion(value, choices)}")
