"""The variance functions of estimating equations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.data.frames import describe_rows
from bayescov.design import encoding
from bayescov.design.design import Design
from bayescov.errors import DataError, check_choice
from bayescov.families.links import Elementwise, Link, read_link


@dataclass(frozen=True)
class QuasiFamily:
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

    def __reduce__(self) -> tuple[Callable[[str], QuasiFamily], tuple[str]]:
        return _named, (self.name,)


FAMILIES = {
    family.name: family
    for family in (
        QuasiFamily("normal", ("identity", "log"), np.ones_like, lambda y, mean: -((y - mean) ** 2) / 2),
        QuasiFamily(
            "poisson",
            ("log", "identity", "sqrt"),
            np.positive,
            lambda y, mean: y * np.log(mean) - mean,
            lower=0.0,
            is_discrete=True,
            needs="counts, which are never negative. If these are codes for a missing value, set them to NaN",
        ),
        QuasiFamily(
            "binomial",
            ("logit", "probit", "cloglog", "log", "identity"),
            lambda mean: mean * (1 - mean),
            lambda y, mean: y * np.log(mean) + (1 - y) * np.log1p(-mean),
            lower=0.0,
            upper=1.0,
            is_discrete=True,
            needs="a response between 0 and 1. Code no as 0 and yes as 1, or use family='poisson' for counts",
        ),
        QuasiFamily(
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


def _named(name: str) -> QuasiFamily:
    return FAMILIES[name]


def read_family(family: str, link: str | None) -> tuple[QuasiFamily, Link]:
    """The user's ``family`` and ``link``, checked."""
    name = SYNONYMS.get(family.lower(), family.lower()) if isinstance(family, str) else family
    check_choice("family", name, FAMILIES)
    return FAMILIES[name], read_link(link, FAMILIES[name].links, name)


def observed_response(design: Design) -> NDArray:
    """The formula's left side, (N,). Adding the offset back would move a 1 off its limit by rounding."""
    mean, panel = design.mean, design.panel
    if mean.offset_encoder is None:
        return mean.response
    frame = panel.frame([name for name in mean.response_terms.names.variables if name in panel.table.columns])
    if mean.response_terms.factors[0].eval_method.value == "lookup":
        return frame.to_numpy(dtype=float)[:, 0]
    return encoding.encode(mean.response_terms, frame, design.context)[0][:, 0]


def check_range(family: QuasiFamily, response: NDArray, design: Design, index: pd.Index) -> list[str]:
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
