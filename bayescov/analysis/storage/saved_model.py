"""A model's arguments as JSON, and what `load` must be handed because it is code."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayescov.analysis.storage.allowed import unlisted
from bayescov.analysis.storage.json_values import NotPlain, decode, encode, is_plain
from bayescov.design.formulas import BUILT_INS, FORMAT_1_RULES, Meaning
from bayescov.design.grid import PAIR_VARIABLES, ROW_VARIABLES
from bayescov.errors import (
    BayescovError,
    DataError,
    SpecificationError,
    held_warnings,
    listing,
    suggestion,
)
from bayescov.families.base import Family
from bayescov.families.censored import Censored
from bayescov.families.student import StudentT
from bayescov.specification.arguments import Arguments
from bayescov.specification.problem import Problem
from bayescov.specification.specification import Specification
from bayescov.structures import Structure
from bayescov.structures.registry import STRUCTURES

# The others are stored in ways of their own.
ARGUMENTS = [each.name for each in dataclasses.fields(Arguments) if each.name not in ("data", "covariance", "context")]


def describe_model(model: Specification) -> dict[str, Any]:
    """Everything but the data."""
    context = model.context or {}
    constants = {name: encode(value) for name, value in context.items() if is_plain(value)}
    values = {name: getattr(model, name) for name in ARGUMENTS}
    # A subclass has code of its own, so the type must match exactly.
    if not isinstance(model.family, str) and type(model.family) not in (StudentT, Censored):
        values |= {"family": None, "own_family": repr(model.family)}
    try:
        arguments = {name: encode(value) for name, value in values.items()}
    except NotPlain as error:
        raise DataError(f"The model's arguments hold {error} objects, which cannot be saved. Use text.") from None
    return {
        **arguments,
        "covariance": _describe_structure(model.covariance),
        "constants": constants,
        "functions": [name for name in context if name not in constants],
        "priors_in_force": _priors_in_force(model.problem),
    }


def _describe_structure(structure: Structure) -> dict[str, Any]:
    name = type(structure).__name__
    options = {field.name: getattr(structure, field.name) for field in dataclasses.fields(structure) if field.init}
    stored = STRUCTURES.get(name) is type(structure) and is_plain(options)
    arguments = {key: encode(value) for key, value in options.items()} if stored else None
    return {"name": name, "shown": repr(structure), "arguments": arguments}


def _priors_in_force(problem: Problem) -> dict[str, Any]:
    """Every prior, defaults included: by entry, or under its own key if it ties entries together."""
    plan = problem.space.plan
    priors = {key: encode(value) for key, value in (plan.hierarchies | plan.fixed_by_title).items()}
    for name, piece in plan.pieces:
        if piece.index[0] < plan.declared_size:
            titles = plan.whole.titles[piece.index]
            prior = piece.prior
            for place, title in [(..., name)] if prior.multivariate else enumerate(titles):
                numbers = {key: encode(value[place].tolist()) for key, value in prior.arguments.items()}
                priors[title] = {"prior": {"name": prior.name, "arguments": numbers}}
    return priors


def requirements(description: dict[str, Any], columns: Any) -> dict[str, str]:
    """The arguments that `load` needs, as they would be typed. For ``trusted``, what calls for it."""
    needs = {}
    structure = description["covariance"]
    functions = description["functions"]
    nonlinear = decode(description.get("nonlinear")) or {}
    formulas = [description["formula"], *nonlinear.values()]
    if structure["arguments"] is None:
        needs["covariance"] = f"covariance={structure['shown']}"
    else:
        # A structure parses its formulas when it is made, so it cannot be asked which they are.
        formulas += [text for key, text in structure["arguments"].items() if isinstance(text, str) and key != "by"]
    if "own_family" in description:
        needs["family"] = f"family={description['own_family']}"
    if functions:
        needs["context"] = f"context={{{', '.join(f'{name!r}: {name}' for name in functions)}}}"
    names = {*columns, *description["constants"], *nonlinear, *ROW_VARIABLES, *PAIR_VARIABLES}
    faults = {formula: found for formula in formulas if (found := unlisted(formula, names, functions))}
    if faults:
        needs["trusted"] = "; ".join(f"{listing(found)} in {formula!r}" for formula, found in faults.items())
    return needs


def explain(needs: dict[str, str], path: str) -> str:
    """The call that opens a file, and why."""
    typed = ", ".join("trusted=True" if name == "trusted" else text for name, text in needs.items())
    reasons = []
    if needs.keys() - {"trusted"}:
        reasons.append("A file holds no code, so your own functions, structures and families must be handed back.")
    if "trusted" in needs:
        reasons.append(
            f"Formulas are run as Python, and this is not on the list that is allowed: {needs['trusted']}. "
            "Pass trusted=True only for a file that you saved, or after reading its formulas."
        )
    return " ".join([f"Open it with bc.load({path!r}, {typed}).", *reasons])


def _build_structure(description: dict[str, Any]) -> Structure:
    name = description["name"]
    if name not in STRUCTURES:
        raise DataError(f"The file's structure {name!r} is not in this release. {suggestion(name, STRUCTURES)}")
    return STRUCTURES[name](**{key: decode(value) for key, value in description["arguments"].items()})


def build_model(
    kind: type[Specification],
    description: dict[str, Any],
    data: pd.DataFrame,
    path: str,
    covariance: Structure | None,
    family: Family | None,
    context: Mapping[str, Any],
    trusted: bool,
    version: int,
) -> Specification:
    """The saved model. No formula is parsed until all have passed."""
    needs = requirements(description, data.columns)
    functions = description["functions"]
    given = {
        "covariance": covariance is not None,
        "family": family is not None,
        "context": set(functions) <= set(context),
        "trusted": trusted,
    }
    if lacking := [name for name in needs if not given[name]]:
        raise SpecificationError(f"{path} cannot be loaded without {' and '.join(lacking)}. {explain(needs, path)}")
    names = {name: decode(value) for name, value in description["constants"].items()}
    names |= {name: context[name] for name in (*names, *functions) if name in context}
    # What the file does not list as the user's was a built-in, whatever the caller has by that name.
    names = {**dict.fromkeys(BUILT_INS, Meaning.BUILT_IN), **names}
    # An argument that the file's release did not have takes its default.
    arguments = {name: decode(description[name]) for name in ARGUMENTS if name in description}
    if family is not None:
        arguments["family"] = family
    structure = _build_structure(description["covariance"]) if covariance is None else covariance
    with held_warnings():  # given when the model was made, and kept in its notes
        build = partial(kind, data=data, covariance=structure, **arguments)
        model = _format_1_model(build, names) if version == 1 else build(context=names)
        saved = description["priors_in_force"]
        current = _priors_in_force(model.problem)
        if _titles_known(saved, model.problem) and not _alike(saved, current):
            # The defaults have changed since. The fit belongs to the old ones, but the user did not write them.
            pinned = model.replace(priors={title: decode(prior) for title, prior in saved.items()})
            model.__dict__.update(problem=pinned.problem)
    return model


def _format_1_model(build: Callable[..., Specification], context: dict[str, Any]) -> Specification:
    """The model under the formula rules of format 1, which it keeps only if they make a difference."""
    saved = build(context={**context, FORMAT_1_RULES: True})
    try:
        current = build(context=context)
    except BayescovError:
        return saved
    if list(saved.problem.space.blocks.titles) != list(current.problem.space.blocks.titles):
        return saved
    old, new = (
        [problem.design.ols.triangle, problem.design.mean.response, *problem.design.covariance.grid.designs.values()]
        for problem in (saved.problem, current.problem)
    )
    return current if all(map(np.array_equal, old, new)) else saved


def _titles_known(priors: dict[str, Any], problem: Problem) -> bool:
    plan = problem.space.plan
    return set(priors) <= {*plan.whole.by_name, *plan.whole.titles, *plan.hierarchies, *dict(plan.pieces)}


def _alike(saved: Any, current: Any) -> bool:
    """Whether two stored priors, or sets of them, differ by rounding error at most."""
    if not (isinstance(saved, dict) and isinstance(current, dict)):
        return bool(saved == current)
    if saved.keys() != current.keys():
        return False
    if saved.keys() != {"prior"}:
        return all(_alike(saved[key], current[key]) for key in saved)
    old = saved["prior"]
    new = current["prior"]
    if (old["name"], old["arguments"].keys()) != (new["name"], new["arguments"].keys()):
        return False
    nested = [key for key, value in old["arguments"].items() if isinstance(value, dict) and "prior" in value]
    first, second = (
        np.concatenate(
            [[], *(np.ravel(decode(prior["arguments"][key])) for key in old["arguments"] if key not in nested)]
        )
        for prior in (old, new)
    )
    size = np.abs(first[np.isfinite(first)]).max(initial=0)
    close = first.shape == second.shape and np.allclose(first, second, 1e-6, 1e-12 * size)
    return close and all(_alike(old["arguments"][key], new["arguments"][key]) for key in nested)
