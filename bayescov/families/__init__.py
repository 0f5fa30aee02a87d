"""The distributions of a subject's measurements, one to a file, and the names that choose them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from bayescov.errors import SpecificationError, listing
from bayescov.families.base import Family
from bayescov.families.binomial import Binomial
from bayescov.families.counts import NegativeBinomial, Poisson
from bayescov.families.links import read_link
from bayescov.families.normal import Normal
from bayescov.families.ordinal import Ordinal
from bayescov.families.student import StudentT

NAMED: dict[str, Callable[[], Family]] = {
    "normal": Normal,
    "t": StudentT,
    "binomial": Binomial,
    "ordinal": Ordinal,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
}


def read_family(family: object, link: str | None = None) -> Family:
    """A model's ``family`` and ``link`` arguments."""
    if not (isinstance(family, Family) or (isinstance(family, str) and family in NAMED)):
        raise SpecificationError(
            f"family must be one of {listing(NAMED, 10)}, or an object such as bc.StudentT(nu=4) or "
            f"bc.Censored(lower=50), not {family!r}."
        )
    found = family if isinstance(family, Family) else NAMED[family]()
    name = family if isinstance(family, str) else type(family).__name__
    if isinstance(found, Binomial | Ordinal) and link is not None:
        return replace(found, link=read_link(link, ("logit", "probit"), name))
    if link is not None:
        read_link(link, (found.link.name,), name)
    return found
