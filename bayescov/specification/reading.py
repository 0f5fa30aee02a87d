"""Parse a model's formulas, and take from its data the measurements that they can use."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bayescov.data.frames import plain_column, require_columns
from bayescov.data.panel import RESPONSE, Panel, build_panel
from bayescov.data.subject_columns import joint_name, subject_columns, with_subject
from bayescov.design import formulas
from bayescov.design.covariance import Needs
from bayescov.design.curve_fitting import covariate_formula
from bayescov.design.expression import Expression
from bayescov.design.own_effects import covariance_terms
from bayescov.design.random_terms import RandomTerm, split_random, split_terms
from bayescov.design.weights import Weights
from bayescov.errors import SpecificationError, listing
from bayescov.families import read_family
from bayescov.families.base import Family
from bayescov.specification.arguments import Arguments
from bayescov.specification.shadows import failing_shadows


class Reading(NamedTuple):
    """The formulas, parsed, and the measurements that they can use."""

    left: formulas.Terms
    right: formulas.Terms
    random: list[RandomTerm]
    needs: Needs
    context: dict[str, Any]
    identifiers: list[str]
    covariates: list[str]
    covariance_columns: list[str]
    columns: list[str]
    panel: Panel
    cautions: list[str]
    family: Family


def read_arguments(arguments: Arguments) -> Reading:
    """Refuse formulas that do not suit the data, and apply one mask of missing values for them all."""
    data = arguments.data
    time = arguments.time
    structure = arguments.covariance
    fixed, random = split_random(arguments.formula)
    if arguments.nonlinear is not None:
        fixed = covariate_formula(fixed, arguments.nonlinear, arguments.start, list(data.columns), arguments.context)
    elif arguments.start is not None:
        raise SpecificationError("start gives the values of a nonlinear mean's parameters. Pass nonlinear= too.")
    left, right = formulas.parse_mean(fixed)
    random += [term for name, text in (arguments.nonlinear or {}).items() for term in split_terms(text, name)[1]]
    slopes = [formulas.parse_terms(term.terms, "A random term") for term in random]
    parsed = {role: formulas.parse_terms(text, role) for role, text in structure.formulas().items()}
    parsed |= covariance_terms(structure.random_terms())
    random += structure.random_terms()
    name = type(structure).__name__
    needs = Needs(
        name,
        parsed,
        structure.variables(),
        structure.band,
        structure.by,
        structure.per_occasion,
        structure.most_occasions,
    )
    sides = [left, right, *parsed.values(), *slopes]
    context = formulas.resolve_functions(sides, arguments.context)
    if arguments.nonlinear is not None:
        named = Expression(split_random(arguments.formula)[0].partition("~")[2]).names
        context |= {name: value for name, value in (arguments.context or {}).items() if name in named}
    identifiers = subject_columns(arguments.subject, data)
    constants = formulas.own_objects(context)
    response, covariates, *varying = (
        [name for name in side.names.variables if name in data.columns or name not in constants]
        for side in (left, right, *slopes)
    )
    covariance_columns = needs.columns(data, time, context)
    by = [] if structure.by is None else [structure.by]
    keys = [name for term in random for name in term.columns]
    random_columns = [*(name for names in varying for name in names), *keys]
    weights = [] if arguments.weights is None else [arguments.weights]
    roles = {
        "subject": identifiers,
        "time": [time],
        "The mean formula": [*response, *covariates],
        "The covariance": covariance_columns,
        "by": by,
        "A random term": random_columns,
        "weights": weights,
    }
    for role, names in roles.items():
        require_columns(data, names, role)
    columns = list(dict.fromkeys(name for names in roles.values() for name in names))
    subject = joint_name(identifiers)
    if len(identifiers) > 1 and time in identifiers:
        raise SpecificationError(f"subject and time both name {time!r}. Leave it out of subject.")
    if len(identifiers) > 1 and subject in columns:
        raise SpecificationError(f"{subject!r} is the name of the joint subject column. Rename the data's column.")
    # In I(score - baseline) ~ baseline, only the score is the response.
    each = {}
    for name, side in left.each.items():
        read = [column for column in side.names.variables if column in response]
        each[name] = [column for column in read if column not in (*covariates, *identifiers, time)] or read
    measured = list(dict.fromkeys(column for read in each.values() for column in read))
    if len(each) > 1:
        _refuse_clashes(each, covariates, [*identifiers, time])
    if own := [name for name in measured if name in (*covariance_columns, *by, *random_columns, *weights)]:
        raise SpecificationError(
            f"The covariance uses the response {listing(own)}, and a Σ that depends on the measurements gives no "
            "likelihood. To let the variance follow the mean, transform the response, or use the mean's covariates."
        )
    for name in weights:
        present = [np.all([plain_column(data[column]).notna() for column in read], axis=0) for read in each.values()]
        Weights(name).check(data, np.any(present, axis=0))
    factors = [name for terms in (right, *parsed.values(), *slopes) for name in terms.names.factors]
    family = read_family(arguments.family, arguments.link)
    if len(each) == 1:
        family = family.learn(left, data)
        data = family.coded(data)
    panel = build_panel(
        with_subject(data, identifiers),
        subject,
        time,
        measured,
        [*response, *covariates, *covariance_columns, *by, *identifiers, *random_columns, *weights],
        declared_factors=[*by, *identifiers, *factors, *keys],
        labelled=formulas.read_as_labels(left, context),
        per_subject_origin=arguments.time_origin == "subject",
        schedule=arguments.schedule,
        several=each if len(each) > 1 else None,
    )
    # A limit may be empty in a row that is used, so it has no part in the mask.
    if limits := {name: plain_column(data[name]) for name in family.columns(data) if name not in columns}:
        panel = replace(panel, table=panel.table.assign(**limits))
        columns += limits
    failing = failing_shadows(sides, panel, context, arguments.context or {})
    context |= dict.fromkeys(failing, formulas.Meaning.BUILT_IN)
    for side in (left, *parsed.values(), *slopes):
        if formulas.calls_offset(side, context):
            raise SpecificationError(
                f"offset() belongs right of '~' in the mean formula only. Take it out of {side.text!r}."
            )
    cautions = list(failing.values())
    return Reading(
        left,
        right,
        random,
        needs,
        context,
        identifiers,
        covariates,
        covariance_columns,
        columns,
        panel,
        cautions,
        family,
    )


def _refuse_clashes(responses: dict[str, list[str]], covariates: list[str], labels: list[str]) -> None:
    """Refuse names that would confuse the results of several responses."""
    if both := [name for read in responses.values() for name in read if name in covariates]:
        raise SpecificationError(
            f"{listing(both)} is on both sides of '~'. Take it out of the terms: Σ already links the responses."
        )
    if RESPONSE in (*covariates, *labels):
        raise SpecificationError(
            f"With several responses, results have a column {RESPONSE!r} of their own. Rename the data's column."
        )
