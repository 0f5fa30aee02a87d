"""Recognise a mean that has no finite estimate, or none inside the family's range."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from bayescov.design.design import Design
from bayescov.design.separation import MOVEMENT, separating_change
from bayescov.errors import IdentificationError, listing
from bayescov.families.links import Link
from bayescov.workflows.classical.response_families import QuasiFamily

# A fitted mean this near a limit, as a share of the response's mean, is suspect.
NEAR_LIMIT = 1e-8


def refuse_limits(design: Design, family: QuasiFamily, link: Link, response: NDArray, means: NDArray) -> None:
    """Raise if the fitted means (N,) are running to a limit of the family's range."""
    if not family.is_discrete:
        return
    directions = np.zeros(len(response))
    is_suspect = False
    for limit, direction in ((family.lower, -1), (family.upper, 1)):
        is_near = np.abs(means - limit) < NEAR_LIMIT * response.mean()
        with np.errstate(divide="ignore"):
            is_at_infinity = np.isinf(link.apply(np.array(limit)))
        if is_at_infinity:
            directions[response == limit] = direction
            is_suspect |= bool(is_near.any())
        elif is_near.any():
            raise outside_range(family, link)
    if is_suspect:
        _refuse_separation(design, family, directions)


def outside_range(family: QuasiFamily, link: Link) -> IdentificationError:
    """The error for a link that lets the means leave the family's range."""
    safe = "logit" if np.isfinite(family.upper) else "log"
    remedy = "Check that the means are positive" if link.name == safe else f"Use link={safe!r}"
    return IdentificationError(
        f"With the {link.name} link, the fitted means reach a limit of their range, so the {family.name} family's "
        f"equations have no solution. {remedy}, or simplify the mean."
    )


def _refuse_separation(design: Design, family: QuasiFamily, directions: NDArray) -> None:
    """Refuse if β can change so that each η moves only in its direction, −1 or 1, and not at all where that is 0."""
    matrix = design.matrix()
    axes = design.ols.inverse * np.sqrt(len(matrix))
    if (found := separating_change(matrix @ axes, directions)) is None:
        return
    change = axes @ found
    moved = np.abs(matrix @ change) > MOVEMENT
    terms = np.array(design.terms)[np.abs(change) * np.abs(matrix).max(axis=0) > MOVEMENT]
    limits = " or ".join(f"{family.lower if sign < 0 else family.upper:g}" for sign in np.unique(directions[moved]))
    raise IdentificationError(
        f"Separation: the terms {listing(terms)} predict a mean of exactly {limits} for "
        f"{design.mean.response_name!r} in {moved.sum():,} of {len(moved):,} measurements, so their coefficients have "
        "no finite estimate. Merge the levels in which the response never varies, or remove the term that "
        "separates them."
    )
