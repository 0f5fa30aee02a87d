"""Refuse work that would not fit in this machine's memory, before any of it is allocated."""

from __future__ import annotations

import math
import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from bayescov.errors import SizeError

BYTES_PER_NUMBER = 8
# Less than this is not worth asking the system about.
LEAST_CHECKED = 100_000_000
# Room for the temporary arrays of work that is done in chunks.
MARGIN = 250_000_000
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class Need(NamedTuple):
    """How many numbers one part of the work holds at its peak, what for, and a sentence on how to need fewer."""

    numbers: float
    purpose: str
    remedy: str


def require_memory(*needs: Need) -> None:
    """Raise a `SizeError`, with the largest need's remedy, unless all fit together."""
    total = BYTES_PER_NUMBER * sum(need.numbers for need in needs)
    if total > LEAST_CHECKED and total + MARGIN > (room := usable_bytes()):
        largest = max(needs)
        raise SizeError(
            f"This model needs about {(total + MARGIN) / 1e9:,.1f} GB, mostly for {largest.purpose}, and this process "
            f"can have {room / 1e9:,.1f} GB. {largest.remedy}"
        )


def usable_bytes() -> float:
    """The least of the machine's memory, its container's, and the address space left under ``ulimit -v``."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # no limit is written as "max"
            limits.append(int(Path(path).read_text()))
    with suppress(ImportError, OSError):
        import resource

        if (allowed := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            pages = int(Path("/proc/self/statm").read_text().split()[0])
            limits.append(allowed - pages * resource.getpagesize())
    return min(limits)
