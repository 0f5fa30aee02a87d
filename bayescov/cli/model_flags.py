"""The flags that stand for a model's mean and family, as `Model` takes them."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from bayescov.data.files.cells import tidy
from bayescov.design import formulas
from bayescov.design.curve_fitting import covariate_formula
from bayescov.design.expression import Expression
from bayescov.design.random_terms import RandomTerm, split_random, split_terms
from bayescov.errors import SpecificationError
from bayescov.families.student import StudentT

EXAMPLES = {"--nonlinear": "top=diet", "--start": "top=350"}


def model_options(arguments: Namespace) -> dict[str, Any]:
    """The keyword arguments of `Model` that need no data to be read."""
    if arguments.nu is not None and arguments.family != "t":
        raise SpecificationError("--nu needs --family t. Add it, or leave this out.")
    nonlinear, start = _curve(arguments)
    return {
        "occasions": arguments.occasions,
        "time_origin": arguments.time_origin,
        "weights": arguments.weights,
        "equal_at_baseline": arguments.equal_at_baseline,
        "family": StudentT(arguments.nu) if arguments.family == "t" else "normal",
        "nonlinear": nonlinear,
        "start": start,
    }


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
