"""Checks of the arguments that many functions share."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Integral

import numpy as np

from bayescov.errors import SpecificationError, check_choice

Seed = int | np.random.Generator | None


def check_count(name: str, value: object, least: int) -> None:
    """Refuse anything but a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise SpecificationError(f"{name} must be a whole number, {least} or more, but got {value!r}.")


def tail_probability(level: float) -> float:
    """The probability beyond each end of an interval."""
    if not (isinstance(level, float) and 0 < level < 1):
        raise SpecificationError(f"level must lie strictly between 0 and 1, such as 0.95, but got {level!r}.")
    return (1 - level) / 2


def generator(seed: Seed | np.random.SeedSequence) -> np.random.Generator:
    """A random generator, from a seed that is checked."""
    if seed is not None and not isinstance(seed, np.random.Generator | np.random.SeedSequence):
        check_count("seed", seed, 0)
    return np.random.default_rng(seed)


def resolve_seed(seed: Seed | np.random.SeedSequence) -> int:
    """A whole number that reproduces a run: the one given, or a new one."""
    random = generator(seed)
    if not isinstance(seed, int | np.integer):
        return int(random.integers(2**31))
    if seed >= 2**63:  # a saved fit holds its seed in 64 bits
        raise SpecificationError(f"seed must be a whole number from 0 to 2**63 − 1, or None, but got {seed!r}.")
    return int(seed)


def read_choice(name: str, value: object, valid: Iterable[str]) -> str:
    """One of the ``valid`` options, which the user may write in any case."""
    choice = value.lower() if isinstance(value, str) else value
    check_choice(name, choice, valid)
    return str(choice)
