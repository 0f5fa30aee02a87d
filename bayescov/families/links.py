"""Links between a response's mean μ and its linear predictor η."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from bayescov.errors import SpecificationError, listing

# The square of exp(±300) is still a float.
LARGEST_LOG = 300.0

Elementwise = Callable[[NDArray], NDArray]


@dataclass(frozen=True)
class Link:
    """η = ``apply``(μ) and μ = ``inverse``(η), for η above ``least``. ``slope`` is dμ/dη, at η.

    Attributes
    ----------
    ratio
        What the exponential of a difference in η is called, where it has a meaning.
    gives_probability
        Whether ``inverse`` is a distribution function, and ``slope`` its density.
    """

    name: str
    apply: Elementwise
    inverse: Elementwise
    slope: Elementwise
    least: float = -np.inf
    ratio: str | None = None
    gives_probability: bool = False

    def __reduce__(self) -> tuple[Callable[[str], Link], tuple[str]]:
        return _named, (self.name,)


def _exp(eta: NDArray) -> NDArray:
    return np.exp(np.clip(eta, -LARGEST_LOG, LARGEST_LOG))


IDENTITY = Link("identity", np.positive, np.positive, np.ones_like)
LOG = Link("log", np.log, _exp, _exp, ratio="ratios of means")
INVERSE = Link("inverse", np.reciprocal, np.reciprocal, lambda eta: -1 / eta**2, least=0.0)
SQRT = Link("sqrt", np.sqrt, np.square, lambda eta: 2 * eta, least=0.0)
LOGIT = Link(
    "logit",
    special.logit,
    special.expit,
    lambda eta: special.expit(eta) * special.expit(-eta),
    ratio="odds ratios",
    gives_probability=True,
)
PROBIT = Link(
    "probit",
    special.ndtri,
    special.ndtr,
    lambda eta: np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi),
    gives_probability=True,
)
CLOGLOG = Link(
    "cloglog",
    lambda mean: np.log(-np.log1p(-mean)),
    lambda eta: -np.expm1(-_exp(eta)),
    lambda eta: _exp(eta - _exp(eta)),
    gives_probability=True,
)
LINKS = {link.name: link for link in (IDENTITY, LOG, INVERSE, SQRT, LOGIT, PROBIT, CLOGLOG)}


def _named(name: str) -> Link:
    return LINKS[name]


def read_link(link: str | None, choices: Sequence[str], family: str) -> Link:
    """The user's ``link``, checked against those that a family takes. The first is the default."""
    name = choices[0] if link is None else link.lower() if isinstance(link, str) else link
    if not (isinstance(name, str) and name in choices):
        raise SpecificationError(f"link={link!r} does not suit the {family} family. Choose from {listing(choices)}.")
    return LINKS[name]
