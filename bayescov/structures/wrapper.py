"""A structure that the package builds round the one that the user wrote."""

from __future__ import annotations

from dataclasses import dataclass

from bayescov.structures.base import Structure


@dataclass(frozen=True, repr=False)
class Wrapper(Structure):
    """It takes its formulas, its view of time and its name from ``inner``."""

    inner: Structure

    def formulas(self) -> dict[str, str]:
        return self.inner.formulas()

    @property
    def written(self) -> Structure:
        return self.inner

    @property
    def band(self) -> int | None:
        return self.inner.band

    @property
    def per_occasion(self) -> bool:
        return self.inner.per_occasion

    @property
    def has_ridge(self) -> bool:
        return self.inner.has_ridge

    @property
    def counts_steps(self) -> bool:
        return self.inner.counts_steps

    @property
    def measures_time(self) -> bool:
        return self.inner.measures_time

    def __repr__(self) -> str:
        return repr(self.inner)
