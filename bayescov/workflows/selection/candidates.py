"""The structures and mean formulas that a search tries."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from formulaic.parser.types import Factor

from bayescov.api.model import Model
from bayescov.base.requirements import Trait
from bayescov.base.validation import check_count
from bayescov.design import formulas
from bayescov.design.random_terms import split_random, write_random
from bayescov.errors import SpecificationError, listing
from bayescov.structures import (
    Antedependence,
    Autoregressive,
    CompoundSymmetry,
    DampedExponential,
    Exponential,
    Independent,
    ModifiedCholesky,
    Structure,
    Toeplitz,
    Unstructured,
)
from bayescov.structures.unit_scale import without_variances

# By default, no parameter per pair beyond the first length, and only banded structures beyond the second.
SHORT_SERIES = 20
LONG_SERIES = 60
# The first measurement has no predecessor, so under strong dependence its variance lies far above the others' line.
FIRST_APART = "I(occasion == 1) + poly(time, 1)"

Degrees = int | str | Iterable[int | str]
Structures = Iterable[Structure] | Mapping[Any, Structure]


def by_name(structures: Structures) -> dict[Any, Structure]:
    """A user's list or dict of structures as a dict, in order."""
    if isinstance(structures, Structure):
        structures = [structures]
    if isinstance(structures, str) or not isinstance(structures, Iterable):
        raise SpecificationError(f"structures must be a list or dict of structures, not {structures!r}.")
    pairs = list(structures.items()) if isinstance(structures, Mapping) else [(repr(s), s) for s in structures]
    if not pairs:
        raise SpecificationError("structures is empty. List at least one, such as [bc.Unstructured()].")
    for _, structure in pairs:
        if not isinstance(structure, Structure):
            raise SpecificationError(
                f"Each candidate must be a structure, such as bc.Unstructured() with its brackets, not {structure!r}."
            )
    names = [name for name, _ in pairs]
    if twice := {name for name in names if names.count(name) > 1}:
        raise SpecificationError(f"{listing(twice)} is listed twice. Remove one, or pass a dict that names them.")
    return dict(pairs)


def default_structures(model: Model) -> dict[str, Structure]:
    """The usual candidates for the model's kind of times, each with the ``by`` of the model's own structure."""
    grid = model.problem.design.covariance.grid.visits
    n = grid.schedule.size
    shared = grid.schedule.shared
    gaps = np.diff(grid.time)[grid.position[1:] > 0]
    even = shared and (n < 2 or np.ptp(gaps) <= 1e-6 * gaps.max())
    visits = shared and n <= SHORT_SERIES
    dense = n <= LONG_SERIES
    band = None if dense else 3
    options: list[tuple[bool, Structure]] = [
        (True, Independent()),
        (n > 1 and dense, CompoundSymmetry()),
        (n > 2 and visits, CompoundSymmetry(heterogeneous=True)),
        (n > 2 and shared, Autoregressive()),
        (n > 2 and visits, Autoregressive(heterogeneous=True)),
        (n > 3 and even, Autoregressive(2)),
        (n > 1 and not even, Exponential()),
        (n > 2, Exponential(nugget=True)),
        (n > 2 and dense, DampedExponential()),
        (n > 2 and visits, Toeplitz()),
        (n > 2 and shared and dense, Antedependence(1)),
        (n > 3 and visits, Antedependence(2)),
        (n > 2, ModifiedCholesky("poly(time, 1)", "poly(lag, 1)", band)),
        (n > 3, ModifiedCholesky("poly(time, 2)", "poly(lag, 2)", band)),
        (n > 4 and dense, ModifiedCholesky("poly(time, 3)", "poly(lag, 3)")),
        # A polynomial in lag cannot fall to zero and stay there, as the φ of most series do.
        (n > 2, ModifiedCholesky(FIRST_APART, "1", 1)),
        (n > 3, ModifiedCholesky(FIRST_APART, "C(steps)", 2)),
        (n > 4, ModifiedCholesky(FIRST_APART, "C(steps)", 3)),
        (n > 3 and visits, ModifiedCholesky("C(occasion)", "1", 1)),
        (n > 3 and visits, ModifiedCholesky("C(occasion)", "C(steps)", 2)),
        (n > 1 and visits, Unstructured()),
    ]
    chosen = [replace(structure, by=model.covariance.by) for suits, structure in options if suits]
    if Trait.DISCRETE in model.problem.traits:
        # Without their variances, some candidates are the same.
        return {repr(structure): structure for structure in map(without_variances, chosen)}
    return by_name(chosen)


def polynomial_structures(model: Model, variance: Degrees | None, dependence: Degrees | None) -> dict[str, Structure]:
    """The model's own two regressions, or else a `ModifiedCholesky`, at each pair of degrees."""
    template: Any = model.covariance
    if not {"variance", "dependence"} <= set(template.formulas()):
        template = ModifiedCholesky(by=template.by)
        if Trait.DISCRETE in model.problem.traits:
            template = without_variances(template)
    sides = []
    for role, degrees, variables in (
        ("variance", variance, ("time", "occasion")),
        ("dependence", dependence, ("lag", "steps")),
    ):
        text = template.formulas()[role]
        terms = formulas.parse_terms(text, role)
        own = write_random(term for term in model.covariance.random_terms() if term.formula == role)
        sides.append(
            {
                choice: choice if isinstance(choice, str) else _with_degree(terms, variables, choice) + own
                for choice in _choices(role, text + own if degrees is None else degrees)
            }
        )
    return {
        f"Poly({first}, {second})": replace(template, variance=sides[0][first], dependence=sides[1][second])
        for first, second in product(*sides)
    }


def mean_formulas(model: Model, mean: Degrees) -> dict[str, str]:
    """The model's mean formula at each degree in time. Formulas are taken as they stand."""
    fixed, random = split_random(model.formula)
    response = " + ".join(map(_source, model.problem.design.mean.response_terms.factors))
    found = {}
    for choice in _choices("mean", mean):
        if isinstance(choice, str):
            found[choice] = choice if "~" in choice else f"{response} ~ {choice}"
        elif model.problem.design.panel.clock.kind == "label":
            raise SpecificationError(
                f"A polynomial mean needs numeric times, but {model.time!r} holds labels. "
                "Use a numeric time column, or list formulas in mean=."
            )
        else:
            model.problem.require("mean_degrees")
            right = formulas.parse_mean(fixed)[1]
            terms = _with_degree(right, (model.time,), choice, _known_terms(model, right))
            found[f"mean {choice}"] = f"{response} ~ {terms}{write_random(random)}"
    return found


def _known_terms(model: Model, terms: formulas.Terms) -> set[str]:
    """The mean's offsets, and the terms that are as good as offsets. No polynomial takes their place."""
    design = model.problem.design
    free = formulas.split_offsets(terms, design.context)[0].parsed
    mean = design.mean
    places = design.mean.term_places
    for term in free:
        fixed = [mean.columns[k] for k in places[str(term)] if mean.constraints.fixed[k]]
        # A factor's coding within an interaction changes when the terms that it contains are replaced.
        is_recoded = len(term.factors) > 1 and any("[T." in name for name in fixed)
        is_timed = any(_is_timed(factor, (model.time,)) for factor in term.factors)
        if fixed and is_timed and (is_recoded or str(term) not in mean.fixed_terms):
            raise SpecificationError(
                f"A polynomial would replace {str(term)!r}, in which priors fixes {listing(fixed)}. "
                "Write that part of the mean as an offset(), or list formulas in mean=."
            )
    return {str(term) for term in terms.parsed if term not in free}.union(mean.fixed_terms)


def _choices(role: str, given: Degrees) -> list[Any]:
    choices = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not choices:
        raise SpecificationError(f"{role} is empty. Give degrees, such as range(4), or formulas.")
    for choice in choices:
        if not isinstance(choice, str):
            check_count(f"Each degree in {role}", choice, 0)
    return choices


def _is_timed(factor: Factor, variables: tuple[str, ...]) -> bool:
    names = set(formulas.names_in(factor).variables)
    return len(names) == 1 and names <= set(variables)


def _with_degree(terms: formulas.Terms, variables: tuple[str, ...], degree: int, known: Collection[str] = ()) -> str:
    """The terms, with one polynomial in place of every function of one of ``variables`` alone, but the ``known``."""
    timed = {
        str(term): [factor for factor in term.factors if str(term) not in known and _is_timed(factor, variables)]
        for term in terms.parsed
    }
    used = [formulas.names_in(factor).variables[0] for factors in timed.values() for factor in factors]
    polynomial = [f"poly({_quoted(used[0] if used else variables[0])}, {degree})"] if degree else []
    written = []
    for term in terms.parsed:
        others = [_source(factor) for factor in term.factors if factor not in timed[str(term)]]
        # poly() has no constant, which a factor such as C(day) did span.
        written += [others, polynomial + others] if timed[str(term)] else [others]
    if not used:
        written += [polynomial] if len(terms.parsed) else [[], polynomial]
    texts = list(dict.fromkeys(":".join(factors) or "1" for factors in written))
    return " + ".join([text for text in texts if text != "1"] or ["1"] if "1" in texts else ["0", *texts])


def _source(factor: Factor) -> str:
    """A parsed factor as formula text."""
    method = factor.eval_method.value
    if method == "lookup":
        return _quoted(factor.expr)
    is_call = re.fullmatch(r"[\w.]+\((?:[^()]|\([^()]*\))*\)", factor.expr)
    return str(factor.expr) if method == "literal" or is_call else f"{{{factor.expr}}}"


def _quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"
