"""The likelihood-ratio test that groups of subjects share one covariance."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.api.estimate import Estimate
from bayescov.api.model import Model
from bayescov.base.parallel import run_tasks
from bayescov.base.tables import Table, with_notes
from bayescov.base.validation import check_count, resolve_seed
from bayescov.errors import IdentificationError, SpecificationError, listing, warn
from bayescov.fitting.optimise.linearised import find_maximum
from bayescov.specification.problem import Problem
from bayescov.specification.variants import not_held
from bayescov.workflows.selection.attempts import fit_each, require_model, vary
from bayescov.workflows.selection.bartlett import CORRECTED, ratio

REPLICATES_PER_TASK = 20


def equal_covariance_test(
    model: Model,
    by: str | None = None,
    *,
    correct: bool = True,
    simulations: int = 0,
    seed: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Table:
    """Test one set of covariance parameters for everyone against a set for each group.

    Both are ML fits of the model's mean and structure, so visits may be missed. Like every test of
    variances, it also reacts to heavy tails.

    Parameters
    ----------
    by
        The column of the groups. The default is the ``by`` of the model's structure.
    correct
        Apply Bartlett's correction to the p value. It is known for `Unstructured` and `Antedependence`.
    simulations, seed
        Also refer the statistic to this many data sets drawn from the null fit, which suits any structure.
    executor, progress
        As in `search`, for those data sets.

    Returns
    -------
    DataFrame
        One row: the uncorrected ``statistic``, ``df``, the ``correction`` that it is divided by, ``p_value``
        and, with simulations, ``simulated_p_value``.

    Examples
    --------
    >>> import bayescov as bc
    >>> model = bc.Model("distance ~ C(age) * sex", bc.datasets.load("dental"), subject="subject", time="age")
    >>> int(bc.equal_covariance_test(model, by="sex").loc["sex", "df"])
    10
    """
    require_model(model)
    model.problem.require("structure_tests", "equal_covariance_test")
    check_count("simulations", simulations, 0)
    if (by := model.covariance.by if by is None else by) is None:
        raise SpecificationError("Name the column of the groups, as in by='arm'.")
    null, alternative = (_fit(model, column) for column in (None, by))
    test = ratio(null, alternative, correct)
    if test.df <= 0:
        raise SpecificationError(
            f"Column {by!r} has one group, or the structure has no free parameter, so there is nothing to compare. "
            "Name another column, or fix less."
        )
    if np.isnan(test.p_value):
        raise IdentificationError("The fit by group stopped below the common fit. Try a simpler structure.")

    frame = pd.DataFrame([test._asdict()], pd.Index([by], name="by"))
    notes = [f"Null: {null.model.covariance!r} is the same in each {by}. Likelihood ratio of ML fits."]
    notes += null.space.notes
    notes.append(CORRECTED if test.correction != 1 else "The p value is a large-sample one; simulations= checks it.")
    if by not in model.problem.design.mean.encoder.terms.names.variables:
        notes.append(f"The mean formula leaves out {by!r}, so a difference in means counts as one in covariance.")
    if null.boundary or alternative.boundary:
        notes.append("A parameter is on its boundary, where χ² is a poor guide.")
    if simulations:
        found = _simulated(null, alternative, simulations, seed, executor, progress)
        found = found[np.isfinite(found)]
        frame["simulated_p_value"] = (1 + np.sum(found >= test.statistic)) / (1 + len(found)) if len(found) else np.nan
        notes.append(f"The simulated p value is from {len(found):,} data sets.")
        if len(found) < simulations:
            warn(f"{simulations - len(found)} of {simulations} simulated data sets did not converge, and are left out.")
    return with_notes(frame, notes)


def _fit(model: Model, by: str | None) -> Estimate:
    structure = replace(model.covariance, by=by)
    variant = vary(model, covariance=structure)
    if lost := not_held(model, variant):
        raise SpecificationError(
            f"priors fixes {listing(lost)}, which {structure!r} cannot hold, so the two fits would not be nested. "
            "Fix it at one value for all the groups, or leave it free."
        )
    (outcome,) = fit_each([variant], "ml")
    if isinstance(outcome, str):
        raise IdentificationError(
            f"{structure!r} could not be fitted. {outcome} Test a structure with fewer parameters, such as "
            "Antedependence(1)."
        )
    return outcome


def _simulated(
    null: Estimate, alternative: Estimate, count: int, seed: int | None, executor: Executor | None, progress: bool
) -> NDArray:
    seeds = np.random.SeedSequence(resolve_seed(seed)).spawn(count)
    tasks = [
        (null.problem, alternative.problem, null.values, seeds[first : first + REPLICATES_PER_TASK])
        for first in range(0, count, REPLICATES_PER_TASK)
    ]
    return np.concatenate(run_tasks(_statistics, tasks, executor, "Simulating" if progress else None))


def _statistics(task: tuple[Problem, Problem, NDArray, list[np.random.SeedSequence]]) -> NDArray:
    null, alternative, values, seeds = task
    statistics = []
    for seed in seeds:
        response = null.draw_response(values[0], np.random.default_rng(seed))
        small, large = (_maximum(problem.variant(response=response)) for problem in (null, alternative))
        statistics.append(2 * (large - small))
    return np.array(statistics)


def _maximum(problem: Problem) -> float:
    solution = find_maximum(problem, "ml")
    return np.nan if solution.failure else problem.joint(solution.values)[0]
