"""The flags that stand for a model's mean and family, as `Model` takes them."""

from __future__ import annotations

import re
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from bayescov.data.files.cells import tidy
from bayescov.data.files.limits import SIDES, has_limits, limit_columns
from bayescov.design import formulas
from bayescov.design.curve_fitting import covariate_formula
from bayescov.design.expression import Expression
from bayescov.design.random_terms import RandomTerm, split_random, split_terms
from bayescov.errors import SpecificationError
from bayescov.families.base import Family
from bayescov.families.censored import Censored, limit_names
from bayescov.families.student import StudentT

EXAMPLES = {"--nonlinear": "top=diet", "--start": "top=350"}


def model_options(arguments: Namespace, data: pd.DataFrame) -> dict[str, Any]:
    """The keyword arguments of `Model` that describe its mean and its family."""
    if arguments.nu is not None and arguments.family != "t":
        raise SpecificationError("--nu needs --family t. Add it, or leave this out.")
    nonlinear, start = _curve(arguments)
    return {
        "occasions": arguments.occasions,
        "time_origin": arguments.time_origin,
        "weights": arguments.weights,
        "equal_at_baseline": arguments.equal_at_baseline,
        "family": _family(arguments, data),
        "link": arguments.link,
        "nonlinear": nonlinear,
        "start": start,
    }


def _family(arguments: Namespace, data: pd.DataFrame) -> Family | str:
    limits = {side: _as_limit(text) for side in SIDES if (text := getattr(arguments, side)) is not None}
    if limits and arguments.family not in (None, "normal"):
        raise SpecificationError(f"--{next(iter(limits))} is for a normal response, not --family {arguments.family}.")
    if (column := censored_response(arguments, data)) is not None:
        if limits:
            raise SpecificationError(
                f"--censored reads the limits of {column!r} from its cells. Leave out --{next(iter(limits))}."
            )
        limits = _limits_in_cells(arguments, data, column)
    if limits:
        return Censored(**limits)
    return StudentT(arguments.nu) if arguments.family == "t" else arguments.family or "normal"


def _as_limit(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def limit_columns_named(arguments: Namespace) -> dict[str, list[str]]:
    """The columns that ``--lower`` and ``--upper`` read, by flag."""
    limits = {side: _as_limit(text) for side in SIDES if (text := getattr(arguments, side)) is not None}
    return {f"--{side}": limit_names(limit) for side, limit in limits.items() if isinstance(limit, str)}


def censored_response(arguments: Namespace, data: pd.DataFrame) -> str | None:
    """The response's column, if ``--censored`` found limits in it that the model will take as such."""
    if not getattr(arguments, "takes_limits", False) or arguments.method == "gee" or not arguments.censored:
        return None
    has_several = len(formulas.parse_mean(f"{arguments.formula.partition('~')[0]} ~ 1")[0].each) > 1
    if has_several or arguments.family not in (None, "normal"):
        return None
    left, right = formula_columns(arguments)
    found = [name for name in left if name not in right and has_limits(data, name)]
    return found[0] if len(found) == 1 and data[limit_columns(found[0])].notna().any(axis=None) else None


def _limits_in_cells(arguments: Namespace, data: pd.DataFrame, column: str) -> dict[str, float | str]:
    """The formula's left side at each of a column's limits."""
    left = re.sub(r"^I(?=\()", "", arguments.formula.partition("~")[0].strip())
    name = rf"`{re.escape(column)}`|(?<![\w.`]){re.escape(column)}(?![\w(`])"
    texts = [re.sub(name, lambda _, each=each: f"`{each}`", left) for each in limit_columns(column)]  # type: ignore[misc]
    try:
        side = Expression(left)
    except SpecificationError:
        raise SpecificationError(
            f"--censored cannot put the limits of {column!r} on the scale of {left!r}. Write the left side as "
            "arithmetic with functions such as np.log10."
        ) from None
    values = {each: data[each].to_numpy(dtype=float, na_value=np.nan) for each in side.names}
    with np.errstate(all="ignore"):
        rises = (
            np.nanmedian(side(values | {column: values[column] + 1e-6 * np.abs(values[column])}) - side(values)) >= 0
        )
    return dict(zip(SIDES, texts if rises else texts[::-1], strict=True))


def formula_columns(arguments: Namespace) -> tuple[list[str], list[str]]:
    """The columns on the left of the mean formula, and those that its right side reads, random slopes included."""
    fixed = split_random(arguments.formula)[0]
    nonlinear, start = _curve(arguments)
    if nonlinear is not None:
        names = Expression(fixed.partition("~")[2]).names if fixed.count("~") == 1 else []
        fixed = covariate_formula(fixed, nonlinear, start, [name for name in names if name not in nonlinear], None)
    left, right = formulas.parse_mean(fixed)
    slopes = [formulas.parse_terms(term.terms, "A random term") for term in random_terms(arguments)]
    return list(left.names.variables), [name for terms in (right, *slopes) for name in terms.names.variables]


def random_terms(arguments: Namespace) -> list[RandomTerm]:
    """Those of the mean formula, and of a curve's parameters."""
    of_curve = [term for name, text in (_curve(arguments)[0] or {}).items() for term in split_terms(text, name)[1]]
    return [*split_random(arguments.formula)[1], *of_curve]


def _curve(arguments: Namespace) -> tuple[dict[str, str] | None, dict[str, float] | None]:
    """A nonlinear mean's formulas and start values, by parameter."""
    nonlinear = _by_name("--nonlinear", arguments.nonlinear)
    texts = _by_name("--start", arguments.start)
    if not nonlinear:
        if texts:
            raise SpecificationError("--start needs --nonlinear. Add it, or leave this out.")
        return None, None
    start = {}
    for name in {**nonlinear, **texts}:
        try:
            start[name] = float(texts[name])
        except (KeyError, ValueError):
            raise SpecificationError(
                f"The parameter {name!r} needs a number to start from: --start {name}=1."
            ) from None
    return nonlinear, start


def _by_name(flag: str, texts: list[str]) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in texts:
        name, _, value = map(tidy, text.partition("="))
        if not (name and value) or name in found:
            raise SpecificationError(f"{flag} {text!r} must name one parameter, once, as in {flag} {EXAMPLES[flag]}.")
        found[name] = value
    return found
