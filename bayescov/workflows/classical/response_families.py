"""The links and variance functions of estimating equations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from bayescov.data.frames import describe_rows
from bayescov.design import encoding
from bayescov.design.design import Design
from bayescov.errors import DataError, SpecificationError, check_choice, listing

EPSILON = float(np.finfo(float).eps)
# The square of exp(±300) is still a float.
LARGEST_LOG = 300.0

Elementwise = Callable[[NDArray], NDArray]


@dataclass(frozen=True)
class Link:
    """η = ``apply``(μ) and μ = ``inverse``(η), for η above ``least``. ``slope`` is dμ/dη, at η.

    ``ratio`` names the exponential of a difference in η, where that has a meaning.
    """

    name: str
    apply: Elementwise
    inverse: Elementwise
    slope: Elementwise
    least: float = -np.inf
    ratio: str | None = None


def _exp(eta: NDArray) -> NDArray:
    return np.exp(np.clip(eta, -LARGEST_LOG, LARGEST_LOG))


def _probability_link(name: str, quantile: Elementwise, cdf: Elementwise, density: Elementwise) -> Link:
    """Means stop just short of 0 and 1, where rounding would leave no variance."""
    return Link(
        name,
        quantile,
        lambda eta: np.clip(cdf(eta), EPSILON, 1 - EPSILON),
        lambda eta: np.maximum(density(eta), EPSILON),
        ratio="odds ratios" if name == "logit" else None,
    )


LINKS = {
    link.name: link
    for link in (
        Link("identity", np.positive, np.positive, np.ones_like),
        Link("log", np.log, _exp, _exp, ratio="ratios of means"),
        Link("inverse", np.reciprocal, np.reciprocal, lambda eta: -1 / eta**2, least=0.0),
        Link("sqrt", np.sqrt, np.square, lambda eta: 2 * eta, least=0.0),
        _probability_link("logit", special.logit, special.expit, lambda eta: special.expit(eta) * special.expit(-eta)),
        _probability_link(
            "probit", special.ndtri, special.ndtr, lambda eta: np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)
        ),
        _probability_link(
            "cloglog",
            lambda mean: np.log(-np.log1p(-mean)),
            lambda eta: -np.expm1(-_exp(eta)),
            lambda eta: _exp(eta - _exp(eta)),
        ),
    )
}


@dataclass(frozen=True)
class Family:
    """A response whose variance is a scale times ``variance``(μ), with μ between ``lower`` and ``upper``.

    Attributes
    ----------
    links
        Those that it takes. The first, the canonical one, is the default.
    quasi_likelihood
        Of (y, μ), at unit scale. Its derivative by μ is (y − μ)/variance(μ).
    is_discrete
        Whether the response is a whole number, and so can lie on a limit.
    needs
        Its range in words, with a remedy.
    """

    name: str
    links: tuple[str, ...]
    variance: Elementwise
    quasi_likelihood: Callable[[NDArray, NDArray], NDArray]
    lower: float = -np.inf
    upper: float = np.inf
    is_discrete: bool = False
    needs: str = ""


FAMILIES = {
    family.name: family
    for family in (
        Family("normal", ("identity", "log"), np.ones_like, lambda y, mean: -((y - mean) ** 2) / 2),
        Family(
            "poisson",
            ("log", "identity", "sqrt"),
            np.positive,
            lambda y, mean: y * np.log(mean) - mean,
            lower=0.0,
            is_discrete=True,
            needs="counts, which are never negative. If these are codes for a missing value, set them to NaN",
        ),
        Family(
            "binomial",
            ("logit", "probit", "cloglog", "log", "identity"),
            lambda mean: mean * (1 - mean),
            lambda y, mean: y * np.log(mean) + (1 - y) * np.log1p(-mean),
            lower=0.0,
            upper=1.0,
            is_discrete=True,
            needs="a response between 0 and 1. Code no as 0 and yes as 1, or use family='poisson' for counts",
        ),
        Family(
            "gamma",
            ("inverse", "log", "identity"),
            np.square,
            lambda y, mean: -y / mean - np.log(mean),
            lower=0.0,
            needs="a positive response. Correct these rows or, if zeros are real, use family='poisson'",
        ),
    )
}
SYNONYMS = {"gaussian": "normal", "bernoulli": "binomial"}


def read_family(family: str, link: str | None) -> tuple[Family, Link]:
    """The user's ``family`` and ``link``, checked."""
    name = SYNONYMS.get(family.lower(), family.lower()) if isinstance(family, str) else family
    check_choice("family", name, FAMILIES)
    links = FAMILIES[name].links
    chosen = links[0] if link is None else link.lower() if isinstance(link, str) else link
    if not (isinstance(chosen, str) and chosen in links):
        raise SpecificationError(f"link={link!r} does not suit the {name} family. Choose from {listing(links)}.")
    return FAMILIES[name], LINKS[chosen]


def observed_response(design: Design) -> NDArray:
    """The formula's left side, (N,). Adding the offset back would move a 1 off its limit by rounding."""
    mean, panel = design.mean, design.panel
    if mean.offset_encoder is None:
        return mean.response
    frame = panel.frame([name for name in mean.response_terms.names.variables if name in panel.table.columns])
    if mean.response_terms.factors[0].eval_method.value == "lookup":
        return frame.to_numpy(dtype=float)[:, 0]
    return encoding.encode(mean.response_terms, frame, design.context)[0][:, 0]


def check_range(family: Family, response: NDArray, design: Design, index: pd.Index) -> list[str]:
    """Refuse a response outside the family's range, and return any caution. ``index`` names the input's rows."""

    def where(mask: NDArray) -> str:
        values = ", ".join(f"{value:.10g}" for value in np.unique(response[mask])[:3])
        values += ", ..." * (len(np.unique(response[mask])) > 3)
        return f"{design.mean.response_name!r} is {values} in {describe_rows(index, np.sort(design.panel.rows[mask]))}"

    below = response < family.lower if family.is_discrete else response <= family.lower
    if (outside := below | (response > family.upper)).any():
        raise DataError(f"The response {where(outside)}, but the {family.name} family needs {family.needs}.")
    if np.ptp(response) == 0:
        raise DataError(
            f"The response {design.mean.response_name!r} is constant ({response[0]:g}), so there is nothing to "
            "estimate. Check that the formula names the right column."
        )
    if family.is_discrete and (fractional := np.abs(response - np.round(response)) > 1e-9).any():
        return [
            f"The response {where(fractional)}, but the {family.name} family expects whole numbers. The fit takes "
            "rates and shares as they are, whatever their denominators. To weigh those, model the count with "
            "family='poisson' and offset(np.log(denominator))."
        ]
    return []
