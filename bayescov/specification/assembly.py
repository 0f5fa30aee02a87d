"""From a model's arguments to its design, likelihood and parameter space."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, NamedTuple

import pandas as pd

from bayescov.data.frames import require_columns
from bayescov.data.panel import Panel, build_panel
from bayescov.data.subject_columns import joint_name, subject_columns, with_subject
from bayescov.design import formulas
from bayescov.design.collapse import collapse
from bayescov.design.covariance import Needs, build_covariance_design
from bayescov.design.least_squares import fit_least_squares, residual_scale
from bayescov.design.mean import build_mean_design
from bayescov.design.whole import Design
from bayescov.errors import DataError, IdentificationError, SpecificationError, listing
from bayescov.likelihood.identification import Identification, refuse_unless_one_series_suffices
from bayescov.likelihood.normal import Likelihood
from bayescov.specification.data_cautions import shared_identifiers, zero_baseline
from bayescov.specification.notes import describe_data, undetermined
from bayescov.specification.problem import Problem
from bayescov.specification.space import ParameterSpace, covariance_parameters
from bayescov.specification.time_cautions import miscounted_steps, ranked_visits
from bayescov.structures import Unstructured
from bayescov.structures.base import Structure
from bayescov.structures.bound import BoundStructure


@dataclass(frozen=True, eq=False, repr=False)
class Arguments:
    """Those of `Model`, which documents them."""

    formula: str
    data: pd.DataFrame
    subject: str | Sequence[str]
    time: str
    covariance: Structure = field(default_factory=Unstructured)
    _: KW_ONLY
    priors: Mapping[str, Any] | str | None = None
    occasions: str = "auto"
    time_origin: str = "study"
    schedule: Sequence[Any] | None = None
    context: Mapping[str, Any] | None = None


class Reading(NamedTuple):
    """The formulas, parsed, and the measurements that they can use."""

    left: formulas.Terms
    right: formulas.Terms
    needs: Needs
    context: dict[str, Any]
    identifiers: list[str]
    covariates: list[str]
    covariance_columns: list[str]
    columns: list[str]
    panel: Panel


def assemble(arguments: Arguments) -> Problem:
    """Check the arguments against the data, and build what every way of fitting needs. It gives no cautions aloud."""
    reading, structure = _read(arguments), arguments.covariance
    panel = reading.panel
    is_one_series = len(panel.subjects) == 1
    try:
        if is_one_series and structure.per_occasion:
            raise IdentificationError(f"{structure!r} has parameters for each occasion, which need many subjects.")
        design, likelihood = _design_and_likelihood(arguments, reading)
        identification = Identification(likelihood)
        if is_one_series:
            refuse_unless_one_series_suffices(likelihood, design.p)
    except IdentificationError as error:
        if not is_one_series:
            raise
        raise DataError(
            f"The data have one subject ({panel.subjects[0]}). {error} Check that subject={panel.subjects.name!r} is "
            "the right column. One long series suits a structure whose correlation decays, with few parameters."
        ) from None
    space = ParameterSpace(design, likelihood.bound.declared, arguments.priors)
    cautions = [*_doubts(arguments, reading, design), *undetermined(design, identification)]
    return Problem(design, space, likelihood, identification, cautions, [*describe_data(design, structure), *cautions])


def _read(arguments: Arguments) -> Reading:
    data, time, structure = arguments.data, arguments.time, arguments.covariance
    left, right = formulas.parse_mean(arguments.formula)
    parsed = {role: formulas.parse_terms(text, role) for role, text in structure.formulas().items()}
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
    context = formulas.resolve_functions([left, right, *parsed.values()], arguments.context)
    for side in (left, *parsed.values()):
        if formulas.calls_offset(side, context):
            raise SpecificationError(
                f"offset() belongs right of '~' in the mean formula only. Take it out of {side.text!r}."
            )
    identifiers = subject_columns(arguments.subject, data)
    constants = formulas.own_objects(context)
    response, covariates = (
        [name for name in side.names.variables if name in data.columns or name not in constants]
        for side in (left, right)
    )
    covariance_columns = needs.columns(data, time, context)
    by = [] if structure.by is None else [structure.by]
    roles = {
        "subject": identifiers,
        "time": [time],
        "The mean formula": [*response, *covariates],
        "The covariance": covariance_columns,
        "by": by,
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
    measured = [name for name in response if name not in (*covariates, *identifiers, time)] or response
    if own := [name for name in measured if name in (*covariance_columns, *by)]:
        raise SpecificationError(
            f"The covariance uses the response {listing(own)}, and a Σ that depends on the measurements gives no "
            "likelihood. To let the variance follow the mean, transform the response, or use the mean's covariates."
        )
    factors = [name for terms in (right, *parsed.values()) for name in terms.names.factors]
    panel = build_panel(
        with_subject(data, identifiers),
        subject,
        time,
        measured,
        [*response, *covariates, *covariance_columns, *by, *identifiers],
        declared_factors=[*by, *identifiers, *factors],
        per_subject_origin=arguments.time_origin == "subject",
        schedule=arguments.schedule,
    )
    return Reading(left, right, needs, context, identifiers, covariates, covariance_columns, columns, panel)


def _design_and_likelihood(arguments: Arguments, reading: Reading) -> tuple[Design, Likelihood]:
    panel, context, structure = reading.panel, reading.context, arguments.covariance
    occasions = "shared" if arguments.occasions == "auto" and arguments.schedule is not None else arguments.occasions
    covariance = build_covariance_design(panel, reading.needs, reading.covariance_columns, occasions, context)
    structure.check_grid(covariance.grid)
    mean = build_mean_design(panel, reading.left, reading.right, context, arguments.data.index)
    collapsed = collapse(mean, covariance.patterns)
    ols = fit_least_squares(mean, collapsed)
    centred = replace(collapsed, values=ols.centre(collapsed.values))
    scale = residual_scale(centred, covariance.grid, covariance.patterns, ols.variance)
    bound = BoundStructure(covariance_parameters(structure, covariance, scale, [], arguments.priors), covariance)
    bound.check_start()
    design = Design(panel, mean, covariance, ols, scale, reading.columns, reading.identifiers, context)
    return design, Likelihood(bound, covariance.patterns, centred, ols)


def _doubts(arguments: Arguments, reading: Reading, design: Design) -> list[str]:
    """What looks amiss in the data."""
    panel, structure, shared = design.panel, arguments.covariance, design.covariance.grid.schedule.shared
    doubts = [
        *zero_baseline(panel, design.mean.response, design.mean.response_name),
        *shared_identifiers(panel, [*reading.covariates, *reading.covariance_columns], reading.identifiers, shared),
        *ranked_visits(structure, panel),
    ]
    if arguments.schedule is None and arguments.occasions != "own":  # otherwise the user has said what a step is
        doubts += miscounted_steps(structure, panel, shared)
    return doubts
