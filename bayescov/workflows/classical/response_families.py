"""The variance functions of estimating equations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.data.frames import plain_column, refuse_numbers_as_text, require_columns
from bayescov.design.design import Design
from bayescov.errors import DataError, SpecificationError, check_choice
from bayescov.families.interval import describe_values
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
            needs=(
                "a response between 0 and 1. Code no as 0 and yes as 1, give trials= for successes out of a number, "
                "or use family='poisson' for counts"
            ),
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


class Trials(NamedTuple):
    """What each count of successes is out of: a column's name or one number, and its values (N,)."""

    given: str | int
    counts: NDArray


def read_trials(given: str | int, design: Design, data: pd.DataFrame) -> Trials:
    """The user's ``trials``, checked against the successes."""
    rows = design.panel.rows
    successes = design.mean.observed
    if isinstance(given, str):
        require_columns(data, [given], "trials")
        column = plain_column(data[given])
        refuse_numbers_as_text(column, data.index, must_be_numeric=True)
        if column.dtype.kind not in "iuf":
            raise DataError(f"The trials {given!r} must be numbers, not {column.dtype}. Convert the column.")
        counts = column.to_numpy(dtype=float)[rows]
    elif isinstance(given, Integral) and not isinstance(given, bool) and given > 0:
        counts = np.full(len(rows), float(given))
    else:
        raise SpecificationError(f"trials must be a column's name or one positive whole number, not {given!r}.")
    if (bad := ~(_is_whole(counts) & (counts > 0))).any():
        raise DataError(
            f"The number of trials {_located(given, counts, bad, design, data.index)}, but must be a positive whole "
            "number. Correct it or, where there was no trial, set the response to NaN."
        )
    if (bad := ~_is_whole(successes) | (successes < 0) | (successes > counts)).any():
        raise DataError(
            f"The response {_located(design.mean.response_name, successes, bad, design, data.index)}, but successes "
            f"are whole numbers from 0 to trials={given!r}. Correct these rows, or multiply shares by their trials."
        )
    return Trials(given, counts)


def check_range(family: QuasiFamily, response: NDArray, design: Design, index: pd.Index) -> list[str]:
    """Refuse a response outside the family's range, and return any caution. ``index`` names the input's rows."""
    name = design.mean.response_name
    below = response < family.lower if family.is_discrete else response <= family.lower
    if (outside := below | (response > family.upper)).any():
        where = _located(name, response, outside, design, index)
        raise DataError(f"The response {where}, but the {family.name} family needs {family.needs}.")
    if np.ptp(response) == 0:
        raise DataError(
            f"The response {name!r} is constant ({response[0]:g}), so there is nothing to estimate. Check that the "
            "formula names the right column."
        )
    if family.is_discrete and (fractional := ~_is_whole(design.mean.observed)).any():
        remedy = "trials=" if family.name == "binomial" else "offset(np.log(denominator))"
        return [
            f"The response {_located(name, response, fractional, design, index)}, but the {family.name} family "
            "expects whole numbers. The fit takes rates and shares as they are, whatever their denominators. To "
            f"weigh those, model the count, with {remedy}."
        ]
    return []


def _is_whole(values: NDArray) -> NDArray:
    with np.errstate(invalid="ignore"):
        return np.abs(values - np.round(values)) <= 1e-9


def _located(name: str | int, values: NDArray, mask: NDArray, design: Design, index: pd.Index) -> str:
    """Some of the values (N,) in a mask, and their rows."""
    return describe_values(name, values[mask], index, design.panel.rows[mask])
