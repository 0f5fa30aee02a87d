"""From a model's arguments to its design, likelihood and parameter space."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from bayescov.base.requirements import refuse_clashes, require
from bayescov.design.baseline import equal_at_baseline
from bayescov.design.collapse import collapse
from bayescov.design.covariance import RowValues, build_covariance_design
from bayescov.design.curve_fitting import fit_curve
from bayescov.design.design import Design
from bayescov.design.groupings import build_groupings
from bayescov.design.joint_mean import build_joint_mean
from bayescov.design.least_squares import fit_least_squares, residual_scale, weighted_scale
from bayescov.design.mean import MeanDesign, build_mean_design
from bayescov.design.own_effects import separate_own
from bayescov.design.random_terms import split_random
from bayescov.design.shared_effects import SharedEffects
from bayescov.design.weights import WEIGHTS, Weights
from bayescov.errors import DataError, IdentificationError
from bayescov.families.interval import IntervalFamily
from bayescov.families.normal import Normal
from bayescov.likelihood.identification import Identification, refuse_fixed_groupings, refuse_unless_one_series_suffices
from bayescov.likelihood.joint import Likelihood
from bayescov.likelihood.latent.base import Latent
from bayescov.likelihood.latent.own.identification import refuse_unidentified
from bayescov.likelihood.latent.own.integral import OwnIntegral
from bayescov.likelihood.latent.rectangles.identification import CorrelationIdentification
from bayescov.likelihood.latent.rectangles.likelihood import Rectangles
from bayescov.likelihood.mean import make_mean
from bayescov.specification.arguments import Arguments
from bayescov.specification.data_cautions import pooled_subjects, shared_identifiers
from bayescov.specification.notes import describe_data, describe_options, undetermined
from bayescov.specification.problem import Problem
from bayescov.specification.reading import Reading, read_arguments
from bayescov.specification.space import ParameterSpace, coefficients_with_priors, fixed_coefficients, mean_coefficients
from bayescov.specification.time_cautions import miscounted_steps, ranked_visits
from bayescov.specification.traits import find_traits
from bayescov.structures.additive import Addend, FamilyParameters
from bayescov.structures.bound import BoundStructure
from bayescov.structures.declared import CovarianceParameters
from bayescov.structures.own_effects import OwnCovariance
from bayescov.structures.random_covariance import RandomEffects
from bayescov.structures.several import for_several_responses


def assemble(arguments: Arguments) -> Problem:
    """Check the arguments against the data, and build what every way of fitting needs. It gives no cautions aloud."""
    reading = read_arguments(arguments)
    panel = reading.panel
    structure = arguments.covariance
    is_one_series = len(panel.subjects) == 1
    try:
        if is_one_series and structure.per_occasion:
            raise IdentificationError(f"{structure!r} has parameters for each occasion, which need many subjects.")
        design, likelihood = _design_and_likelihood(arguments, reading)
        identification = _identify(design, likelihood)
    except IdentificationError as error:
        if not is_one_series:
            raise
        raise DataError(
            f"The data have one subject ({panel.subjects[0]}). {error} Check that subject={panel.subjects.name!r} is "
            "the right column. One long series suits a structure whose correlation decays, with few parameters."
        ) from None
    latent: Latent | None = None
    if design.own is not None:
        latent = OwnIntegral(design, likelihood.bound.declared)
        refuse_unidentified(latent.subjects, design)
    elif isinstance(likelihood.family, IntervalFamily):
        latent = Rectangles(design, likelihood.family, likelihood.bound)
    space = ParameterSpace(design, likelihood.bound.declared, arguments.priors)
    cautions = [*reading.cautions, *_doubts(arguments, reading, design), *undetermined(design, identification)]
    return Problem(
        design,
        space,
        likelihood,
        identification,
        cautions,
        [
            *describe_data(design, likelihood.bound.structure),
            *space.notes,
            *describe_options(arguments, design, likelihood.family),
            *cautions,
        ],
        latent,
    )


def _identify(design: Design, likelihood: Likelihood) -> Identification:
    """What the design cannot determine. Censoring hides nothing by design."""
    family = likelihood.family
    if not isinstance(family, IntervalFamily):
        identification = Identification(likelihood)
        if len(design.panel.subjects) == 1:
            refuse_unless_one_series_suffices(likelihood, design.p)
        return identification
    if family.is_discrete:
        return CorrelationIdentification(family, likelihood.bound)
    return Identification(Likelihood(likelihood.mean, Normal(), likelihood.bound, likelihood.patterns))


def _design_and_likelihood(arguments: Arguments, reading: Reading) -> tuple[Design, Likelihood]:
    panel = reading.panel
    context = reading.context
    structure = arguments.covariance
    occasions = "shared" if arguments.occasions == "auto" and arguments.schedule is not None else arguments.occasions
    own, random = separate_own(panel, reading.random, reading.identifiers, context)
    groupings = build_groupings(panel, random, reading.identifiers, context)
    family = reading.family
    traits = find_traits(panel, family, groupings, arguments.nonlinear is None, own.formulas if own else ())
    refuse_clashes(traits)
    if arguments.equal_at_baseline is not None:
        require("equal_at_baseline", traits)
    if arguments.weights is not None:
        require("weights", traits)
    structure = family.identified(structure)
    if panel.responses:
        structure = for_several_responses(structure)
    row_values: dict[str, RowValues] = {each.role: each for each in groupings if each.of_subjects}
    if own is not None:
        row_values |= own.in_mean
    if arguments.weights is not None:
        row_values[WEIGHTS] = Weights(arguments.weights)
    covariance = build_covariance_design(
        panel, reading.needs, reading.covariance_columns, occasions, context, row_values
    )
    structure.check_grid(covariance.grid)
    family.check_grid(covariance.grid)
    above = [each for each in groupings if not each.of_subjects]
    shared = SharedEffects(panel, above, len(covariance.patterns.counts)) if above else None
    mean = _mean(arguments, reading)
    collapsed = collapse(mean, covariance.patterns, shared=shared, shorten=family.is_normal and mean.is_linear)
    ols = fit_least_squares(mean, collapsed)
    centred = replace(collapsed, values=ols.centre(collapsed.values))
    scale = family.error_scale(residual_scale(centred, covariance.grid, covariance.patterns, mean, ols), mean)
    family = family.started(mean, ols, arguments.priors)
    addends: list[Addend] = [RandomEffects(each, scale) for each in groupings]
    if own is not None:
        effects = own.on(covariance.grid, mean)
        groupings = [effects]
        addends.append(OwnCovariance(effects, mean, covariance.grid, scale))
    if parameters := family.parameters():
        addends.append(FamilyParameters(parameters))
    coefficients = mean_coefficients(mean, ols, scale)
    # Weights scale the errors, and neither the mean nor the random effects.
    errors = scale
    if (weights := covariance.grid.designs.get(WEIGHTS)) is not None:
        errors = weighted_scale(centred, covariance.grid, covariance.patterns, mean, ols, weights[:, 0])
    declared = CovarianceParameters(structure, covariance, errors, addends, arguments.priors, coefficients)
    bound = BoundStructure(declared, covariance)
    bound.check_start()
    design = Design(
        panel, mean, covariance, ols, scale, reading.columns, reading.identifiers, context, groupings, shared
    )
    design = replace(design, limit_columns=family.columns(arguments.data))
    refuse_fixed_groupings(design)
    return design, Likelihood(make_mean(design, centred), family, bound, covariance.patterns, shared)


def _mean(arguments: Arguments, reading: Reading) -> MeanDesign:
    sides = reading.panel, reading.left, reading.right, reading.context, arguments.data.index
    mean = build_joint_mean(*sides) if reading.panel.responses else build_mean_design(*sides)
    mean = reading.family.checked(mean, arguments.data.index)
    fixing = partial(fixed_coefficients, arguments.priors)
    if arguments.nonlinear is not None:
        formula = split_random(arguments.formula)[0]
        has_prior = partial(coefficients_with_priors, arguments.priors)
        return fit_curve(mean, formula, arguments.nonlinear, arguments.start or {}, reading.context, fixing, has_prior)
    constraints = fixing(mean.columns)
    if arguments.equal_at_baseline is not None:
        constraints = equal_at_baseline(mean, arguments.equal_at_baseline, constraints)
    return reading.family.linked(mean.under(constraints))


def _doubts(arguments: Arguments, reading: Reading, design: Design) -> list[str]:
    """What looks amiss in the data."""
    panel = design.panel.visits
    structure = arguments.covariance
    shared = design.covariance.grid.schedule.shared
    doubts = [
        *reading.family.cautions(design.mean),
        *pooled_subjects(design.groupings, panel, reading.identifiers),
        *shared_identifiers(panel, [*reading.covariates, *reading.covariance_columns], reading.identifiers, shared),
        *ranked_visits(structure, panel),
    ]
    if structure.counts_steps:
        doubts += miscounted_steps(type(structure).__name__, arguments, panel, shared)
    return doubts
