"""Generalised estimating equations: a mean for any family, a working covariance, and robust errors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize

from bayescov.api.model import Model
from bayescov.data.frames import as_frame
from bayescov.design.formulas import parse_mean
from bayescov.design.quoting import hide_names
from bayescov.design.yes_no import read_yes_no
from bayescov.errors import (
    BayescovError,
    BayescovWarning,
    ConvergenceWarning,
    IdentificationError,
    SpecificationError,
    check_choice,
    held_warnings,
    warn,
)
from bayescov.families.continuous import of_continuous_responses
from bayescov.specification.time_cautions import miscounted_steps
from bayescov.structures import Independent, Structure
from bayescov.workflows.classical.gee_fit import GIVEN_WEIGHTS
from bayescov.workflows.classical.gee_result import GEE
from bayescov.workflows.classical.given_weights import WeightMatrices, read_weights
from bayescov.workflows.classical.quasi_scoring import Equations
from bayescov.workflows.classical.response_families import check_range, read_family, read_trials
from bayescov.workflows.classical.structured_working import structure_fitter
from bayescov.workflows.classical.working import WORKING, Solved, iterate

TOLERANCE = 1e-3
SYNONYMS = {"ar(1)": "ar1", "autoregressive": "ar1", "independent": "independence"}


def gee(
    formula: str,
    data: pd.DataFrame,
    subject: str | Sequence[str],
    time: str,
    working: str | Structure | None = None,
    *,
    family: str = "normal",
    link: str | None = None,
    trials: str | int | None = None,
    weights: WeightMatrices | None = None,
    occasions: str = "auto",
    time_origin: str = "study",
    schedule: Sequence[object] | None = None,
    tolerance: float = TOLERANCE,
    context: Mapping[str, object] | None = None,
) -> GEE:
    """Fit a population mean under a working covariance, with naive and robust standard errors.

    Parameters
    ----------
    formula, data, subject, time, occasions, time_origin, schedule, context
        As in `Model`. Visits are found by their time, never by row position. An ``offset(...)`` in the formula
        is on the link's scale.
    working
        ``"independence"`` (the default), ``"exchangeable"``, ``"ar1"`` or ``"unstructured"``, which are estimated
        by moments; or a structure such as `ModifiedCholesky`, fitted to the Pearson residuals by maximum likelihood.
    family
        ``"normal"``, ``"poisson"`` for counts, ``"binomial"`` for yes and no, or ``"gamma"`` for a positive response.
        Yes and no are 1 and 0, True and False, or the second and first levels of a factor.
    link
        The first is the default. Normal: ``"identity"``, ``"log"``. Poisson: ``"log"``, ``"identity"``, ``"sqrt"``.
        Binomial: ``"logit"``, ``"probit"``, ``"cloglog"``, ``"log"``, ``"identity"``. Gamma: ``"inverse"``,
        ``"log"``, ``"identity"``.
    trials
        For the binomial family, a column or one number. The response then counts the successes in so many trials,
        and the mean is the probability of one.
    weights
        In place of ``working``: the inverse covariance of the Pearson residuals, as one matrix W (n, n) for all
        occasions, or a dict that gives each subject a matrix for their own measurements, in time order. The naive
        covariance then has no scale.
    tolerance
        The iteration ends when no coefficient changes by more than this share of itself, as in R's
        ``gee``, and the step is also under a hundredth of a standard error. With another family or link, or with
        a structure, it must be under 10⁻⁵ of one.

    References
    ----------
    Liang, K.-Y. and Zeger, S. L. (1986). Biometrika 73, 13–22.

    Ye, H. and Pan, J. (2006). Biometrika 93, 927–941.

    Examples
    --------
    >>> import bayescov as bc
    >>> wheeze = bc.datasets.load("wheeze")
    >>> fit = bc.gee("wheeze ~ age * smoke", wheeze, "child", "age", "exchangeable", family="binomial")
    >>> list(fit.summary().columns[:3])
    ['estimate', 'naive_standard_error', 'robust_standard_error']
    """
    name = _name_working(working, weights)
    if not (isinstance(tolerance, Real) and 0 <= tolerance < 1):
        raise SpecificationError(f"tolerance must be at least 0 and below 1, not {tolerance!r}.")
    chosen, chosen_link = read_family(family, link)
    refuse_random_effects(formula)
    if trials is not None and chosen.name != "binomial":
        raise SpecificationError(f"trials is for family='binomial', not {chosen.name!r}. Leave out one of them.")
    answers = None
    if chosen.name == "binomial" and trials is None:
        data = as_frame(data)
        answers = read_yes_no(parse_mean(formula)[0], data)
        data = answers.coded(data)
    structure = working if isinstance(working, Structure) else Independent()
    timing: dict[str, Any] = {"occasions": occasions, "time_origin": time_origin, "schedule": schedule}
    with held_warnings() as messages:
        try:
            model = Model(formula, data, subject, time, structure, context=context, **timing)
        except BayescovError as error:
            raise (error if answers is None else _for_yes_or_no(error)) from None
    design = model.problem.design
    model.problem.require("one_response", "gee")
    equations = Equations(
        design, chosen, chosen_link, None if trials is None else read_trials(trials, design, model.data)
    )
    doubts = _doubts(model, equations, name)
    for message in messages:
        if message not in model.problem.cautions:
            warn(message)
    for doubt in doubts:
        warn(doubt)
    _check_visits(model, name == "unstructured" or not isinstance(weights, Mapping | None))
    try:
        solved = _solve(model, equations, working if isinstance(working, Structure) else name, weights, tolerance)
    except np.linalg.LinAlgError:
        other = "fit a Model and use inference='cr2'" if equations.is_linear else "a structure such as Unstructured()"
        raise IdentificationError(
            f"The {name} working correlation is not positive definite at these residuals, as happens with few "
            f"subjects or unequal variances. Choose a simpler one, or {other}."
        ) from None
    meaning = [] if answers is None else [answers.note]
    if trials is not None:
        meaning = [f"The model is of the probability of a success, with {design.mean.response_name} out of {trials}."]
    result = GEE(model, name, solved, equations, doubts, meaning)
    for caution in result.cautions:
        warn(caution, BayescovWarning if result.converged else ConvergenceWarning)
    return result


def refuse_random_effects(formula: str) -> None:
    """Refuse a formula with a term such as ``(1 | site)``. Any other fault in it is left for `Model` to name."""
    try:
        tokens = [token.token for token in tokenize(hide_names(formula))] if isinstance(formula, str) else []
    except FormulaicError:
        return
    if {"|", "||"} & set(tokens):
        raise SpecificationError(
            f"gee takes no random effects, but the formula {formula!r} has a term with '|'. Leave it out: the working "
            "covariance describes a subject's measurements. For a few sites, add them as a factor; for a normal "
            "response, fit a Model."
        )


def _doubts(model: Model, equations: Equations, working: str) -> list[str]:
    """What looks amiss in the data: those of the model's cautions that suit the family, and the equations' own."""
    design = model.problem.design
    doubts = list(model.problem.cautions)
    if not equations.is_linear:
        idle = of_continuous_responses(design.mean)
        doubts = [doubt for doubt in doubts if doubt not in idle]
        doubts += check_range(equations.family, equations.response, design, model.data.index)
    if working == "ar1":
        doubts += miscounted_steps("working='ar1'", model, design.panel, design.covariance.grid.schedule.shared)
    return doubts


def _for_yes_or_no(error: BayescovError) -> BayescovError:
    """A model's complaint about its data, with what it means for a binomial response."""
    if "The mean formula reproduces" in str(error):
        return IdentificationError(f"Separation: no coefficient has a finite estimate. {error}")
    if "calls 'cbind'" in str(error):
        return SpecificationError(
            "In place of R's cbind(), put the successes left of '~', and their trials in trials=."
        )
    return error


def _name_working(working: str | Structure | None, weights: WeightMatrices | None) -> str:
    if weights is not None and working is not None:
        raise SpecificationError("Give working or weights, not both.")
    if weights is not None:
        return GIVEN_WEIGHTS
    if isinstance(working, Structure):
        return repr(working)
    if not isinstance(working, str | None):
        raise SpecificationError(
            f"working must be one of {', '.join(WORKING)}, or a structure such as bc.ModifiedCholesky() with its "
            "brackets. Pass matrices as weights=."
        )
    name = "independence" if working is None else SYNONYMS.get(working.lower(), working.lower())
    check_choice("working", name, WORKING)
    return name


def _check_visits(model: Model, has_one_matrix: bool) -> None:
    design = model.problem.design
    if has_one_matrix and model.occasions == "auto" and not design.covariance.grid.schedule.shared:
        raise SpecificationError(
            f"One matrix for all subjects needs common visits, but {model.time!r} has {len(design.panel.times):,} "
            "distinct times. Round them to visits, or pass occasions='own' to match each subject's first, second, ... "
            "visit."
        )
    design.panel.require_subjects("A GEE", "Fit a Model with a structure such as Autoregressive().")


def _solve(
    model: Model, equations: Equations, working: str | Structure, weights: WeightMatrices | None, tolerance: float
) -> Solved:
    design = equations.design
    clusters = equations.clusters
    if weights is not None:
        given = read_weights(weights, design)
        if not equations.is_linear:
            return equations.solve(equations.independent_fit(), lambda _: given, tolerance)._replace(scale=1.0)
        fit = clusters.fit(design.mean.response - design.matrix() @ design.ols.coefficients, given.whitener)
        return Solved(design.ols.coefficients + design.ols.inverse @ fit.shift, fit, given, 1.0, True)
    if isinstance(working, Structure):
        start = equations.independent_fit()
        return equations.solve(start, structure_fitter(model, start.pearson), tolerance)
    if equations.is_linear:
        return iterate(clusters, design.mean.response, WORKING[working], tolerance)
    return equations.solve(equations.independent_fit(), partial(WORKING[working].estimated, clusters), tolerance)
