"""The distributions of a subject's measurements, one to a file, and the names that choose them."""

from __future__ import annotations

from collections.abc import Callable

from bayescov.errors import SpecificationError, listing
from bayescov.families.base import Family
from bayescov.families.normal import Normal
from bayescov.families.student import StudentT

NAMED: dict[str, Callable[[], Family]] = {"normal": Normal, "t": StudentT}


def read_family(family: object) -> Family:
    """A model's ``family`` argument."""
    if isinstance(family, Family):
        return family
    if not isinstance(family, str) or family not in NAMED:
        raise SpecificationError(
            f"family must be one of {listing(NAMED, 10)}, or an object such as bc.StudentT(nu=4), not {family!r}. "
            "For counts and yes/no use bc.gee."
        )
    return NAMED[family]()
